"""The screen, the search and the threads agree with solving every scenario in full."""

import numba
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import (
    VOLTAGE_ONLY,
    chain,
    drawn_ranges,
    peak_loads,
    random_net,
    reading_of,
    reference_net,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pp_netsafe as ns
from pp_netsafe.grid import ROUGH, SHARP, THOROUGH
from pp_netsafe.grid.feeder import solve
from pp_netsafe.simd import random, threads
from pp_netsafe.simd.compiled import LANES, lane_records
from pp_netsafe.simd.lanes import load, store
from pp_netsafe.utility.certificate.confidence import allowed_failures
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.verdicts import VERDICT

REPORT = ns.FleetReport(0.01, 0.02)


def drawn_power(flows, keys, size, command):
    """Each scenario's power at each node."""
    sample = flows.scenarios(keys)
    return drawn_ranges(flows, sample, size, command, command)[0][..., : len(sample.high.fixed)]


def is_unsafe(sites, p_mw, q_mvar):
    """By the batch flow, which converges fully at single points."""
    size = sites.grid.n_nodes
    flow = solve(sites.grid, np.zeros(size, complex), np.arange(size), p_mw, q_mvar)
    return ~sites.limits.safe(flow)


def stressed(seed):
    """A random net with fleets, and limits that its own flows just about reach."""
    rng, net = np.random.default_rng(seed), random_net(seed, n_loops=seed % 3 // 2)
    ns.run_distflow(net)
    for bus in rng.choice(net.bus.index[net.res_bus.vm_pu.notna()], 4):
        ns.create_tcl_fleet(net, int(bus), 6 if net.bus.vn_kv[bus] < 1 else 90, seed=seed)
    ns.run_distflow(net)
    vm, limits = net.res_bus.vm_pu, {}
    for table in ("line", "trafo"):
        limits[f"max_{table}_loading_percent"] = net[
            f"res_{table}"
        ].loading_percent * 1.3 + rng.uniform(3, 9)
    return net, ns.Limits(
        vm - rng.uniform(0.004, 0.01), vm + rng.uniform(0.003, 0.02), None, **limits
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_bound_is_that_of_solving_every_scenario_in_full(seed):
    net, limits = stressed(seed)
    utility = ns.Utility(
        net,
        ns.NormalLoads(net, std=0.04),
        limits=limits,
        three_phase=False,
        seed=seed,
        n_scenarios=640,
    )
    core, reading = utility._core, reading_of(net)
    flows, keys = core.preview(reading, REPORT)
    found = utility.bound(reading, REPORT)

    def n_unsafe(command):
        return is_unsafe(core.sites, *drawn_power(flows, keys[0], 640, command)).sum()

    fewest, most = (allowed_failures(640, 0.05, beta) for beta in (4e-5, 1e-3))
    if found.status == "infeasible":
        assert min(map(n_unsafe, np.linspace(-1, 1, 21))) > fewest / 2
        return
    assert all(n_unsafe(u) <= most for u in np.linspace(found.u_min, found.u_max, 15))
    for end, way in ((found.u_min, -1), (found.u_max, 1)):
        assert end == way or n_unsafe(np.clip(end + way * 0.01, -1, 1)) > 0.7 * fewest


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([ROUGH, SHARP, THOROUGH]))
def test_a_scenario_proven_safe_on_a_stretch_is_safe_at_every_command_in_it(seed, effort):
    net, limits = stressed(seed)
    core = ns.Utility(
        net, ns.NormalLoads(net, std=0.04), limits=limits, seed=seed, three_phase=False
    )._core
    flows, keys = core.preview(reading_of(net), REPORT)
    rng, found = np.random.default_rng(seed), np.empty(320, VERDICT)
    low, high = np.sort(rng.uniform(-1, 1, 2) ** 3)
    flows.judge(flows.scenarios(keys[0]), np.arange(320), low, high, effort, found)
    for command in np.linspace(low, high, 9):
        unsafe = is_unsafe(core.sites, *drawn_power(flows, keys[0], 320, command))
        assert not (unsafe & (found["margin"] >= 0)).any()
    at_high = flows.at(flows.scenarios(keys[0]), 320, high)
    assert ((at_high["margin"] < 0) == unsafe).all()


def test_with_a_meter_lost_the_set_lies_within_the_one_that_all_meters_give():
    net, limits = reference_net(), ns.Limits(0.95, pd.Series({32: 0.964}), None)
    whole = reading_of(net, share=0.55)
    lost = ns.MeterReading(0.0, whole.p_mw.drop(31), whole.q_mvar.drop(31))
    wide, narrow = (
        ns.Utility(net, peak_loads(net), limits=limits).bound(one, REPORT) for one in (whole, lost)
    )
    assert (narrow.status, narrow.degraded) == ("bounded", True)
    assert -1 < wide.u_min < narrow.u_min < narrow.u_max < wide.u_max


@pytest.mark.parametrize(("highest", "passes"), [(None, 2), (pd.Series({32: 0.964}), 3)])
def test_a_binding_bound_solves_its_sample_only_a_few_times(highest, passes, monkeypatch):
    net, limits, solved = reference_net(), ns.Limits(0.95, highest, None), []
    judge = ScenarioFlows.judge

    def counting(flows, scenarios, numbers, *rest):
        solved.append(len(numbers))
        judge(flows, scenarios, numbers, *rest)

    monkeypatch.setattr(ScenarioFlows, "judge", counting)
    found = [
        ns.Utility(net, peak_loads(net), limits=limits, seed=seed).bound(
            reading_of(net, share=0.55), REPORT
        )
        for seed in range(8)
    ]
    assert {(one.u_min > -1, one.u_max < 1) for one in found} == {(highest is not None, True)}
    assert 1 < sum(solved) / sum(one.n_scenarios for one in found) < passes


def test_a_limit_that_the_source_only_just_meets_costs_nothing_and_one_it_breaks_counts():
    net = chain(3, r_ohm=2.0, vm_pu=1.03)
    net.ext_grid["va_degree"] = 17.0
    ns.create_tcl_fleet(net, 2, 200)

    def bound(highest):
        limits = ns.Limits(0.985, highest and pd.Series({0: highest}), None)
        return ns.Utility(net, ns.NormalLoads(net), limits=limits).bound(reading_of(net), REPORT)

    assert bound(1.03) == bound(None)
    assert (bound(1.03).status, bound(1.0299).status) == ("bounded", "infeasible")


def test_the_bound_does_not_depend_on_the_thread_count(monkeypatch):
    net, found, used, worker = reference_net(), [], set(), ScenarioFlows.worker

    def noting(flows, thread, **options):
        used.add(thread)
        return worker(flows, thread, **options)

    monkeypatch.setattr(ScenarioFlows, "worker", noting)
    for count in (1, 3):  # whatever number of cores this machine has
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        for limits in (VOLTAGE_ONLY, ns.Limits(0.95, 1.0 + 1e-9, 100), ns.Limits(0.99, 1.001, 100)):
            utility = ns.Utility(net, peak_loads(net), limits=limits, epsilon=0.01)
            found.append(utility.bound(reading_of(net, share=0.55), REPORT))
        assert (len(used) > 1) == (count > 1)
    assert found[:3] == found[3:]
    assert [one.status for one in found[:3]] == ["bounded", "bounded", "infeasible"]


@numba.njit
def fill_with_normals(key, lanes, out):
    for first in range(0, len(out), LANES):
        for lane in range(LANES):
            lanes.word[lane] = random.keyed(key, first + lane)
        for pair in range(0, out.shape[1], 2):
            one = random.bits(load(lanes.word), random.keyed(key ^ 1234567, pair))
            two = random.bits(load(lanes.word), random.keyed(key ^ 1234567, pair + 1))
            for part, value in enumerate(random.normals(one, two)):
                store(lanes.value, value)
                for lane in range(LANES):
                    out[first + lane, pair + part] = lanes.value[lane]


def test_the_generator_is_normal_and_independent():
    values = np.empty((100_000, 20))
    lanes = lane_records(1, {"word": "u4", "value": "f4"}, is_single=True)[0]
    fill_with_normals(np.uint32(7), lanes, values)
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.001
    assert (abs(values) > 3.5).mean() == pytest.approx(2 * stats.norm.sf(3.5), rel=0.12)
    for part in (values, values**2, np.hstack([values[1:], values[:-1]])):
        assert abs(np.corrcoef(part.T) - np.eye(part.shape[1])).max() < 5 / np.sqrt(100_000)


def test_scenarios_have_the_models_mean_spread_and_correlation():
    net = reference_net()
    pp.create_sgens(net, [1, 2], 0.3)
    net.load.loc[net.load.tcl_id.notna() & (net.load.index > 52), "in_service"] = False
    core = ns.Utility(net, peak_loads(net, correlation=0.4, sgen_std=0.0))._core
    flows, keys = core.preview(reading_of(net, share=0.55), REPORT)
    p_mw = drawn_power(flows, keys[0], 64_000, 0.0)[0][:, core.sites.node[[10, 11]]]
    shares = p_mw / net.load.p_mw[[10, 11]].to_numpy()
    truth = stats.truncnorm(-6, 0.025 / 0.15, 0.65, 0.15)
    assert stats.kstest(shares[:, 0], truth.cdf).statistic < 0.01
    assert np.corrcoef(stats.norm.ppf(truth.cdf(shares).clip(1e-9, 1 - 1e-9)).T)[
        0, 1
    ] == pytest.approx(0.4, abs=0.02)
