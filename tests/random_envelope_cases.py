"""Random cases with flexible rows, and a judge of their envelopes under the worst use.

A scenario counts as unsafe if any of the uses that are tried breaks a limit in it.
"""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
from random_cases import EPSILON, RandomCase
from random_nodal_cases import ThreePhaseCase

import pp_netsafe as ns

MOST_FOR_ALL_CORNERS = 32
COLUMNS = ["element_type", "element", "min_p_mw", "max_p_mw"]


class _WithFlexibleRows:
    """Each device has `places`: for each phase that it may be on, its power per MW at each bus."""

    def __init__(self, seed, *, is_live=False):
        self.is_live = is_live
        super().__init__(seed)

    def _add_power(self):
        super()._add_power()
        net, rng = self.net, self.rng
        if not self.is_live:
            for table in ("load", "asymmetric_load"):
                if "tcl_id" in net[table]:
                    net[table] = net[table][net[table].tcl_id.isna()]
            net.tcl, net.tcl_device = net.tcl[:0], net.tcl_device[:0]
            self.n[:] = self.n_on[:] = 0
        self.places, n_devices = {}, rng.choice([1, 2, 3, 4, 12])
        for number in range(n_devices):
            table, rating = rng.choice(["load", "sgen", "storage"]), rng.uniform(0.3, 2) / n_devices
            bus, factor = rng.integers(1, len(net.bus)), rng.choice([1, 0.9, -0.9])
            index = self._create(table, bus)
            phase, places = self._connect(bus)
            ns.set_flexible(
                net, table, index, aggregator="AB"[number % 2], max_p_mw=rating, phase=phase,
                min_p_mw=-rating * (table == "storage"), power_factor=factor,
            )  # fmt: skip
            per_mw = (1 + 1j * np.sqrt(1 - factor**2) / factor) * (-1 if table == "sgen" else 1)
            self.places[table, index] = per_mw * places

    def _create(self, table, bus):
        if table == "storage":
            return pp.create_storage(self.net, bus, 0.0, 1.0)
        if table == "sgen":
            return pp.create_sgen(self.net, bus, 0.0)
        return pp.create_load(self.net, bus, 0.0, **self._zip_at(bus))

    def uses(self, table):
        """Return the power at each bus for the corners, or the worst ones, and points inside."""
        rng, rows = np.random.default_rng(self.seed), table[COLUMNS].itertuples(index=False)
        ends = [np.multiply.outer(range_mw, self.places[kind, at]) for kind, at, *range_mw in rows]
        inside = [
            sum(low + rng.random() * (high - low) for low, high in picked)
            for picked in ([one[:, rng.integers(one.shape[1])] for one in ends] for _ in range(4))
        ]
        ends = [one.reshape(-1, len(self.load)) for one in ends]
        if np.prod([len(one) for one in ends], dtype=float) <= MOST_FOR_ALL_CORNERS:
            return np.array([*map(sum, itertools.product(*ends)), *inside])
        now = self.load - self.pv + self.n_on * self.rated
        middle = now + sum(one.mean(axis=0) for one in ends)
        effects = [(one, np.hstack(self.flow(middle - one.mean(axis=0) + one))) for one in ends]
        has_limit = ~np.isnan(np.append(np.fmin(self.low, self.high), self.most))
        worst = [
            sum(one[(way * effect[:, column]).argmax()] for one, effect in effects)
            for column in np.flatnonzero(has_limit)
            for way in (-1, 1)
        ]
        drawn = [sum(one[rng.integers(len(one))] for one in ends) for _ in range(4)]
        return np.unique([*worst, *drawn, *inside], axis=0)

    def _set_limits(self):
        """The limits are drawn as before, but with the devices at one use inside their ranges."""
        whole = self.ranges()
        self.low = self.high = np.full(len(self.load), np.nan)
        self.most = np.full(self.flow(self.load[None])[1].shape[1], np.nan)
        whole[["min_p_mw", "max_p_mw"]] *= self.rng.uniform(0.1, 0.8)
        uses, plain = self.uses(whole), self.sample
        self.sample = lambda u, size: plain(u, size) + uses[self.rng.integers(len(uses), size=size)]
        super()._set_limits()
        self.sample = plain

    def ranges(self):
        rows = [
            (table, index, *self.net[table].loc[index, ["min_p_mw", "max_p_mw"]])
            for table, index in self.places
        ]
        return pd.DataFrame(rows, columns=COLUMNS)

    def worst_risk(self, table, command=0.0, size=1500):
        """Return the share of unsafe scenarios, from many more where it may be above epsilon."""
        power, broken = self.sample(command, size), np.zeros(size, bool)
        for use in self.uses(table):
            vm, loading = self.flow(power + use)
            broken |= ((vm < self.low) | (vm > self.high)).any(axis=1)
            broken |= (loading > self.most).any(axis=1)
        if size < 30_000 and abs(broken.mean() - 1.1 * EPSILON) < 0.35 * EPSILON:
            return self.worst_risk(table, command, 30_000)
        return broken.mean()

    def findings(self):
        """Return the envelopes' status, their true risk, and the bound that they state."""
        loads, commands = ns.NormalLoads(self.net, std=self.std), [0.0]
        fairness = ("equal", "proportional", "total")[self.seed % 3]
        if self.is_live:
            table, commands = self._live(loads, fairness)
        else:
            table = ns.operating_envelopes(
                self.net, loads, hours=0.25, limits=self.limits, fairness=fairness, seed=self.seed
            )
        status = max(table.status, key=["free", "bounded", "infeasible"].index)
        highest = max(self.worst_risk(table, u) for u in commands)
        return {"status": status, "highest": highest, "risk_bound": table.risk_bound.max()}

    def _live(self, loads, fairness):
        """Ask for the command set and the envelopes, in either order."""
        utility = ns.Utility(self.net, loads, limits=self.limits, estimator="flat", seed=self.seed)
        reading, report = self.reading(), ns.FleetReport(self.w_on, self.w_off)
        options = {"requests": self.ranges().assign(p_mw=0.0), "fairness": fairness}
        table = utility.envelopes(reading, commands=(0.0, 0.0), **options)
        allowed = utility.bound(reading, report)
        if self.seed % 2:
            table = utility.envelopes(reading, **options)
        if allowed.status == "infeasible":
            table["status"] = "infeasible"
        return table, np.unique(np.linspace(allowed.u_min, allowed.u_max, 3))


class BalancedCase(_WithFlexibleRows, RandomCase):
    """Loads, generators and batteries under two aggregators, on a `RandomCase`."""

    def _zip_at(self, bus):
        shares = zip("iz", 100 * self.zip[:, bus], strict=True)
        return {f"const_{kind}_{part}_percent": share for kind, share in shares for part in "pq"}

    def _connect(self, bus):
        return None, np.eye(len(self.load))[[bus]]


class PhaseCase(_WithFlexibleRows, ThreePhaseCase):
    """The same on a `ThreePhaseCase`: each is on one phase, on all three, or on an unknown one."""

    def _zip_at(self, bus):
        return {}

    def _connect(self, bus):
        own = np.eye(len(self.load))[3 * bus : 3 * bus + 3]
        choices = {"a": own[:1], "b": own[1:2], "c": own[2:], "unknown": own}
        choices["abc"] = own.mean(axis=0, keepdims=True)
        phase = str(self.rng.choice(list(choices)))
        return phase, choices[phase]
