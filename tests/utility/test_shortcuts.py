"""The screen, the search and the threads give the bound that solving everything gives."""

import numba
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY, chain, peak_loads, random_net, reading_of, reference_net
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pp_netsafe as ns
from pp_netsafe.compiled import LANES, WIDE_LANES, lane_records
from pp_netsafe.grid.feeder import solve
from pp_netsafe.lanes import load, store
from pp_netsafe.utility import draws, scenarios
from pp_netsafe.utility.certificates import allowed_failures
from pp_netsafe.utility.exact import WALKS, Sample, top_tick

REPORT = ns.FleetReport(0.01, 0.02)


def drawn_power(flows, keys, size, command):
    """Each scenario's power at each node."""
    (*_, block, progress), _, _, outlook, _ = flows.job(1)
    dice, parts = scenarios.cast_dice(outlook, keys, command), []
    for first in range(0, size, WIDE_LANES):
        scenarios.draw_block(outlook, dice, np.arange(size), first, block, progress)
        parts.append(np.array([block["p"].T, block["q"].T])[..., : len(outlook[-1])])
    return np.concatenate(parts, axis=1)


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


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_bound_is_that_of_solving_every_scenario_in_full(seed):
    net, limits = stressed(seed)
    utility = ns.Utility(
        net, ns.NormalLoads(net, std=0.04), limits=limits, seed=seed, n_scenarios=640
    )
    core, reading = utility._core, reading_of(net)
    flows, keys = core.preview(0.0, core.sites.metered(reading), REPORT)
    allowed = allowed_failures(640, 0.05, 1e-3 / (1 if flows.only_side() else WALKS))
    found, tree = utility.bound(reading, REPORT), core.sites.tree

    def unsafe(command):
        p, q = drawn_power(flows, keys[0], 640, command)
        flow = solve(tree, np.zeros(len(tree.nodes), complex), np.arange(len(tree.nodes)), p, q)
        return ~core.sites.limits.safe(flow)

    if found.status == "infeasible":
        assert unsafe(found.u_max).sum() > allowed
        return
    tick = 1 / top_tick(flows.n_devices)
    assert all(unsafe(u).sum() <= allowed for u in np.linspace(found.u_min, found.u_max, 7))
    for end, way in ((found.u_min, -1), (found.u_max, 1)):
        assert end == way or (unsafe(end) | unsafe(end + way * tick)).sum() > allowed


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_a_count_that_skips_or_stops_early_agrees_with_a_full_one(seed, lose_a_meter):
    net, limits = stressed(seed)
    core = ns.Utility(net, ns.NormalLoads(net, std=0.04), limits=limits, seed=seed)._core
    power = core.sites.metered(reading_of(net))
    if lose_a_meter:  # each side then has an outlook of its own
        power[:, core.sites.n_devices.argmax()] = np.nan
    flows, keys = core.preview(0.0, power, REPORT)
    sample, rng = Sample(flows, keys[0], 640), np.random.default_rng(seed)
    for tick in np.round(rng.uniform(-1, 1, 10) ** 3 * sample.top).astype(int):
        truth, most = flows.n_unsafe(keys[0], 640, tick / sample.top), int(rng.choice([9, 99, 640]))
        found = sample.count(tick, most)
        assert found == truth or most < found <= truth


def test_a_limit_that_the_source_only_just_meets_costs_nothing_and_one_it_breaks_counts():
    net = chain(3, r_ohm=2.0, vm_pu=1.03)
    net.ext_grid["va_degree"] = 17.0
    ns.create_tcl_fleet(net, 2, 200)

    def bound(highest):
        limits = ns.Limits(0.985, highest and pd.Series({0: highest}), None)
        return ns.Utility(net, ns.NormalLoads(net), limits=limits).bound(reading_of(net), REPORT)

    assert bound(1.03) == bound(None)
    assert (bound(1.03).status, bound(1.0299).status) == ("bounded", "infeasible")


def test_the_bound_does_not_depend_on_the_thread_count():
    net, threads, found = reference_net(), numba.get_num_threads(), []
    for count in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(count)
        for limits in (VOLTAGE_ONLY, ns.Limits(0.95, 1.0 + 1e-9, 100), ns.Limits(0.99, 1.001, 100)):
            utility = ns.Utility(net, peak_loads(net), limits=limits, epsilon=0.01)
            found.append(utility.bound(reading_of(net, share=0.55), REPORT))
    numba.set_num_threads(threads)
    assert found[:3] == found[3:]
    assert [one.status for one in found[:3]] == ["bounded", "bounded", "infeasible"]


@numba.njit
def fill_with_normals(key, lanes, out):
    for first in range(0, len(out), LANES):
        for lane in range(LANES):
            lanes.word[lane] = draws.keyed(key, first + lane)
        for pair in range(0, out.shape[1], 2):
            one = draws.bits(load(lanes.word), draws.keyed(key ^ 1234567, pair))
            two = draws.bits(load(lanes.word), draws.keyed(key ^ 1234567, pair + 1))
            for part, value in enumerate(draws.normals(one, two)):
                store(lanes.value, value)
                for lane in range(LANES):
                    out[first + lane, pair + part] = lanes.value[lane]


def test_the_generator_is_normal_and_independent():
    values = np.empty((100_000, 20))
    lanes = lane_records(1, {"word": "u4", "value": "f4"}, narrow=True)[0]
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
    flows, keys = core.preview(0.0, core.sites.metered(reading_of(net, share=0.55)), REPORT)
    p_mw = drawn_power(flows, keys[0], 64_000, 0.0)[0][:, core.sites.node[[10, 11]]]
    shares = p_mw / net.load.p_mw[[10, 11]].to_numpy()
    truth = stats.truncnorm(-6, 0.025 / 0.15, 0.65, 0.15)
    assert stats.kstest(shares[:, 0], truth.cdf).statistic < 0.01
    assert np.corrcoef(stats.norm.ppf(truth.cdf(shares).clip(1e-9, 1 - 1e-9)).T)[
        0, 1
    ] == pytest.approx(0.4, abs=0.02)
