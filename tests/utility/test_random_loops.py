"""The promise in random closed loops on synthetic feeders, and the judge that measures it."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from loop_cases import N_STEPS, LoopCase
from loop_judge import EPSILON, KINDS, certified_ends, run_loop
from loop_messages import bare_net

PLAIN = {"phases": "one", "voltages": False, "meters": "none", "reports_power": False}
FEW_DEVICES = {"layout": "every bus", "devices": "1 to 3", "fleet_buses": "one", "load_std": 0.01}
# A few loops would miss the hard cases by chance. So each family has a number of loops and the
# attributes that make it hard, and the seeds, counted from 0, draw the rest.
FAMILIES = {
    "unlike duties seen from the head": (5, PLAIN | {
        "layout": "head p and q", "duties": "high far away", "devices": "10 to 30",
        "fleet_buses": "all", "aggregator": "idles", "room": "little", "limit": "under-voltage",
        "pv": "none",
    }),
    "a current whose flow reverses": (5, PLAIN | {
        "layout": "head current", "pv": "fading", "has_model": False, "room": "ample",
    }),
    "few unlike devices at a bus": (4, PLAIN | FEW_DEVICES | {"fleets_at_a_bus": "several"}),
    "few devices of unknown phase": (4, FEW_DEVICES | {"phases": "unknown", "pv": "none"}),
    "anything": (10, {}),
}  # fmt: skip


@pytest.fixture(scope="module")
def steps():
    names = [name for name, (n_loops, _) in FAMILIES.items() for _ in range(n_loops)]
    return pd.concat(
        run_loop(LoopCase(seed, **FAMILIES[name][1])).assign(family=name)
        for seed, name in enumerate(names)
    )


@pytest.mark.slow
def test_the_promise_holds_at_starts_after_gaps_and_in_calm_steps(steps):
    ends = certified_ends(steps)
    risks = {
        "u_min": ends[ends.end == "u_min"].groupby("kind").risk.mean(),
        "u_max": ends[ends.end == "u_max"].groupby("kind").risk.mean(),
        "binding ends": ends[ends.binds].groupby("kind").risk.mean(),
    }
    risks = pd.DataFrame(risks, KINDS)
    assert (risks <= EPSILON).all(axis=None), f"the mean true risks are\n{risks}"


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_promise_holds_in_each_family_of_loops(steps, family):
    ends = certified_ends(steps[steps.family == family]).query("binds")
    assert len(ends) >= 50
    assert ends.risk.mean() <= EPSILON, f"by seed: {ends.groupby('seed').risk.mean().to_dict()}"


@pytest.mark.slow
def test_most_steps_of_each_kind_have_a_binding_end(steps):
    bounded = (steps.status == "bounded").groupby(steps.kind)
    assert (bounded.sum().reindex(KINDS) >= 50).all()
    assert (bounded.mean() > 0.5).all()


@pytest.mark.slow
def test_the_judge_catches_a_utility_that_is_told_too_loose_a_limit():
    cases = [LoopCase(seed, phases="one", layout="every bus") for seed in range(3)]
    ends = certified_ends(pd.concat(run_loop(case, slack=0.1) for case in cases))
    assert ends[ends.binds].risk.mean() > 2 * EPSILON


def solved_like(case, world):
    net = bare_net(case, *world.metered())
    (pp.runpp_3ph if case.three_phase else pp.runpp)(net, numba=False)
    return net


@pytest.mark.parametrize("level", ["LV", "MV"])
def test_the_worlds_balanced_flow_is_that_of_runpp(level):
    case = LoopCase(0, phases="one", level=level, pv="steady")
    world = case.world()
    net, (vm_pu, i_ka, head) = solved_like(case, world), case.feeder.flow(world.net_power())
    np.testing.assert_allclose(vm_pu[:, 0], net.res_bus.vm_pu[1:], atol=1e-6)
    np.testing.assert_allclose(i_ka[:, 0], net.res_line.i_ka, atol=1e-6)
    theirs = net.res_line.p_from_mw[0] + 1j * net.res_line.q_from_mvar[0]
    np.testing.assert_allclose(head, theirs, rtol=1e-5)


@pytest.mark.parametrize("phases", ["stated", "unknown", "balanced devices"])
def test_the_worlds_three_phase_flow_is_that_of_runpp_3ph(phases):
    case = LoopCase(1, phases=phases, pv="steady")
    world = case.world()
    net, (vm_pu, i_ka, head) = solved_like(case, world), case.feeder.flow(world.net_power())

    def by_phase(table, column):
        return net[table][[column.format(phase) for phase in "abc"]].to_numpy()

    np.testing.assert_allclose(vm_pu, by_phase("res_bus_3ph", "vm_{}_pu")[1:], atol=1e-5)
    np.testing.assert_allclose(i_ka, by_phase("res_line_3ph", "i_{}_ka"), atol=1e-5)
    np.testing.assert_allclose(head.real, by_phase("res_line_3ph", "p_{}_from_mw")[0], atol=1e-6)
    np.testing.assert_allclose(head.imag, by_phase("res_line_3ph", "q_{}_from_mvar")[0], atol=1e-6)


def test_the_replays_give_the_share_of_the_worlds_own_steps_that_are_unsafe():
    case = LoopCase(2, phases="one", pv="none", limit="under-voltage", fleet_buses="all")
    world, (limit,) = case.world(), case.limits
    commands = np.linspace(-1, 1, 21)
    risks, state = world.true_risks(commands, 4000), (world.on, world.scores, world.step)
    middle, unsafe = abs(risks - 0.5).argmin(), []
    for _ in range(2000):
        world.on, world.scores, world.step = state
        world.advance(commands[middle])
        unsafe.append(limit.stress(*case.feeder.flow(world.net_power())[:2]) > limit.most)
    assert 0.2 < risks[middle] < 0.8
    assert np.mean(unsafe) == pytest.approx(risks[middle], abs=0.05)  # 3.6 standard errors


def test_fading_pv_reverses_the_flow_at_the_head():
    world = LoopCase(3, phases="one", pv="fading").world()
    at_first = world.net_power().real.sum()
    for _ in range(N_STEPS):
        world.advance(0.0)
    assert at_first < 0 < world.net_power().real.sum()
