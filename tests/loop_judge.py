"""Run a random closed loop, and hold each of the utility's sets against the world's true state.

The promise is conditional on what the utility knows, so one step, or one loop, may well be above
ε. Only a mean over loops can be compared with it.
"""

import warnings

import numpy as np
import pandas as pd
from loop_cases import N_STEPS
from loop_messages import reading, report, utility_options

import pp_netsafe as ns

EPSILON, N_REPLAYS = 0.05, 200
KINDS = ("start", "after a gap", "calm")
N_FIRST = 5  # the steps after a start or a gap that count by themselves
COMMANDS = np.linspace(-1, 1, 17) * abs(np.linspace(-1, 1, 17))  # closer together near 0


class Aggregator:
    """It knows its devices' state, and keeps to the last set that it was given."""

    def __init__(self, case):
        self._behaviour, self._rng = case.aggregator, np.random.default_rng([case.seed, 2])
        self._period, self._angle = self._rng.uniform(12, 40), self._rng.uniform(0, 2 * np.pi)
        self._way, self._swing = self._rng.choice([-1.0, 1.0]), self._rng.uniform(0.1, 0.8)

    def command(self, world, allowed):
        wanted, rests = 0.0, self._rng.random() < 0.2
        if self._behaviour == "pushes":
            if (allowed.u_min > -1) != (allowed.u_max < 1):  # it leans on the end that binds
                self._way = 1.0 if allowed.u_max < 1 else -1.0
            wanted = -0.3 * self._way if rests else self._way
        elif self._behaviour == "swings":
            signal = np.sin(2 * np.pi * world.step / self._period + self._angle)
            baseline_mw = world.devices.duty @ world.devices.ratings.real
            reference_mw = baseline_mw * (1 + self._swing * signal)
            wanted = np.interp(reference_mw, world.expected_mw([-1, 0, 1]), [-1, 0, 1])
        return float(np.clip(wanted, allowed.u_min, allowed.u_max))


def run_loop(case, slack=0.0, **options):
    """Return one row for each call of `bound`. `options` replace arguments of `Utility`."""
    options = utility_options(case, slack) | {"epsilon": EPSILON} | options
    world, aggregator = case.world(), Aggregator(case)
    rng = np.random.default_rng([case.seed, 3])
    utility, allowed, command, event, age, rows = None, None, None, "first start", 0, []
    while world.step < N_STEPS:
        if case.events.get(world.step, "nothing") != "nothing":
            event, age = case.events[world.step], 0
            # While the utility is down, no set holds the aggregator back from a push.
            push = {"restart after a push up": 0.5, "restart after a push down": -0.5}.get(event)
            n_missed = {"one missed step": 1, "restart": 0}.get(event, rng.integers(3, 7))
            for _ in range(n_missed):
                command = push or aggregator.command(world, allowed)
                world.advance(command)
        is_start = "start" in event
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", ns.NetSafeWarning)
            if is_start and age == 0:
                utility = ns.Utility(**{"seed": N_STEPS * case.seed + world.step} | options)
            allowed = utility.bound(reading(case, world), report(case, world, command))
        command = aggregator.command(world, allowed)
        kind = "calm" if age >= N_FIRST else "start" if is_start else "after a gap"
        rows.append(
            {"seed": case.seed, "step": world.step, "kind": kind, "event": event, "age": age}
            | _verdict(world, allowed, options["epsilon"])
            | {"command": command, "on_share": world.on.mean(), "warned": bool(warned)}
        )
        world.advance(command)
        age += 1
    return pd.DataFrame(rows).assign(**case.attributes)


def _verdict(world, allowed, epsilon):
    """Return the true risk at the set's ends, and the kW that it and the true state allow."""
    ends, infeasible = [allowed.u_min, allowed.u_max], allowed.status == "infeasible"
    commands = np.union1d(COMMANDS, ends)
    risks = world.true_risks(commands, N_REPLAYS)
    risk_min, risk_max = risks[np.searchsorted(commands, ends)]
    fine = np.linspace(-1, 1, 401)
    safe = fine[np.interp(fine, commands, risks) <= epsilon]
    return {
        "status": allowed.status,
        "degraded": allowed.degraded,
        "u_min": allowed.u_min,
        "u_max": allowed.u_max,
        "risk_min": risk_min,
        "risk_max": risk_max,
        "infeasible": infeasible,
        "needless": infeasible and risks.min() < epsilon / 5,
        "allowed_kw": 1e3 * np.ptp(world.expected_mw(ends)),
        "possible_kw": 1e3 * np.ptp(world.expected_mw(safe[[0, -1]])) if len(safe) else 0.0,
        "notes": "; ".join(allowed.notes),
    }


def certified_ends(steps):
    """Return two rows for each feasible step, with that `end`, its `risk` and whether it `binds`.

    The ends are kept apart because the promise is for each command. The larger of two true risks
    is chosen with knowledge that the utility lacks, and its mean may be above ε.
    """
    steps = steps[~steps.infeasible]
    lower = steps.assign(end="u_min", risk=steps.risk_min, binds=steps.u_min > -1)
    upper = steps.assign(end="u_max", risk=steps.risk_max, binds=steps.u_max < 1)
    return pd.concat([lower, upper], ignore_index=True)


def mean_risk(ends):
    """Return the mean risk of these ends, and its standard error as a ratio over loops."""
    by_loop, mean = ends.groupby("seed").risk.agg(["sum", "size"]), ends.risk.mean()
    return mean, (by_loop["sum"] - mean * by_loop["size"]).sem() / by_loop["size"].mean()


def tightness(steps):
    """Return the kW that the sets span over those that the true state allows, by loop."""
    by_loop = steps.groupby("seed")[["allowed_kw", "possible_kw"]].sum()
    return (by_loop.allowed_kw / by_loop.possible_kw)[by_loop.possible_kw > 0]
