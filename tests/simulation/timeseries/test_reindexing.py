"""Limits by index stay on their elements, or are refused."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import assert_unchanged, chain, random_net, reading_of
from pandapower import toolbox
from pandapower.control import run_control

import pp_netsafe as ns
from pp_netsafe.grid.identity import PinnedLimits

FIELDS = {
    "bus": "min_vm_pu",
    "line": "max_line_loading_percent",
    "trafo": "max_trafo_loading_percent",
}


def reloaded(net):
    return pp.from_json_string(pp.to_json(net))


def reverse(net, table):
    index = net[table].index.tolist()
    toolbox.reindex_elements(net, table, lookup=dict(zip(index, index[::-1], strict=True)))


def feeder():
    """Two transformers of different size in parallel, then three equal lines. Nothing is named."""
    net = chain(4, r_ohm=1.0, x_ohm=0.3, load_mw=0.3, max_i_ka=0.2)
    net.ext_grid.bus = high = pp.create_bus(net, 20.0)
    for sn_mva in (2, 3):
        pp.create_transformer_from_parameters(net, high, 0, sn_mva, 20, 10, 1, 6, 0, 0)
    ns.create_tcl_fleet(net, 3, 200)
    return net


def limit_on(table):
    """A limit that the fleet breaks with all devices on."""
    index, value = {"bus": (3, 0.955), "line": (0, 50.0), "trafo": (0, 34.0)}[table]
    unlimited = {"min_vm_pu": None, "max_vm_pu": None, "max_loading_percent": None}
    return ns.Limits(**unlimited | {FIELDS[table]: pd.Series({index: value})})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_limits_follow_a_marker_column_through_every_tool(seed):
    net, rng = random_net(seed, n_loops=seed % 2), np.random.default_rng(seed)
    for table in FIELDS:
        net[table]["marker"] = rng.uniform(0.8, 0.9, len(net[table]))
    limits = ns.Limits(**{name: net[table].marker.copy() for table, name in FIELDS.items()})
    pinned = PinnedLimits(limits).on(net)
    for table in FIELDS:
        reverse(net, table)
    for tool in (
        None,
        toolbox.create_continuous_bus_index,
        toolbox.create_continuous_elements_index,
    ):
        if tool:
            tool(net)
        for start in (pinned, pinned := pinned.on(net)):
            for table, name in FIELDS.items():
                found = getattr(start.on(net).limits, name)
                assert found.to_dict() == net[table].marker.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("table", FIELDS)
@pytest.mark.parametrize("saved", ["never", "before", "after"])
def test_the_controller_keeps_the_limit_of_the_same_element(table, saved):
    net = feeder()
    ns.NetSafeController(net, [2.0] * 4, limits=limit_on(table))
    run_control(net, run=ns.run_distflow)
    plain = copy.deepcopy(net)
    net = reloaded(net) if saved == "before" else net
    reverse(net, table)
    net[table] = net[table].sort_index()  # the index is now what it was
    net = reloaded(net) if saved == "after" else net
    for _ in range(3):
        for each in (net, plain):
            run_control(each, numba=False)
    assert plain.res_tcl.u_max[0] < 0.5
    assert net.res_tcl.p_mw[0] == pytest.approx(plain.res_tcl.p_mw[0], abs=0.06)
    index, value = next(getattr(limit_on(table), FIELDS[table]).items())
    result = net[f"res_{table}"].loc[len(net[table]) - 1 - index]
    assert result.vm_pu >= value if table == "bus" else result.loading_percent <= value


@pytest.mark.parametrize("table", FIELDS)
def test_update_net_gives_the_bound_of_a_utility_made_for_the_new_indices(table):
    net, report = feeder(), ns.FleetReport(0.0, 0.0)
    utility = ns.Utility(net, limits=(limits := limit_on(table)))
    reverse(net, table)
    utility.update_net(net)
    limit = getattr(limits, FIELDS[table])
    moved = vars(limits) | {FIELDS[table]: limit.set_axis(len(net[table]) - 1 - limit.index)}
    expected = ns.Utility(net, limits=ns.Limits(**moved)).bound(reading_of(net), report)
    assert expected.status == "bounded"
    assert utility.bound(reading_of(net), report) == expected


def test_edits_that_keep_the_indices_keep_the_limits():
    net = feeder()
    pinned = PinnedLimits(limits := limit_on("bus")).on(net)
    net.line.loc[1, "length_km"] = 2.0
    net.bus.loc[3, "name"] = "far end"
    net.load.loc[0, "bus"] = 3
    net.trafo = net.trafo.drop(1)
    pp.create_line_from_parameters(net, 3, pp.create_bus(net, 10.0, "new"), 0.5, 1, 1, 0, 0.2)
    assert pinned.on(net).limits is limits


def test_a_reindexing_together_with_an_edit_is_refused():
    net = feeder()
    utility = ns.Utility(net, limits=limit_on("bus"))
    ns.NetSafeController(net, [2.0], limits=limit_on("bus"))
    reverse(net, "bus")
    pp.create_load(net, 2, 0.01)
    before = copy.deepcopy(net)
    for call in (utility.update_net, run_control):
        with pytest.raises(ns.NetSafeError, match=r"min_vm_pu.*edited as well.*Make a new"):
            call(net)
    assert_unchanged(net, before)


def test_twins_with_different_limits_are_refused_unless_they_have_names():
    net = feeder()
    net.trafo.sn_mva = 2.0
    unnamed = PinnedLimits(limit_on("trafo")).on(net)
    reverse(net, "trafo")
    with pytest.raises(ns.NetSafeError, match="trafo 1 and 0 cannot be told apart"):
        unnamed.on(net)
    net.trafo["name"] = ["east", "west"]
    named = PinnedLimits(limit_on("trafo")).on(net)
    reverse(net, "trafo")
    assert named.on(net).limits.max_trafo_loading_percent.dropna().to_dict() == {1: 34.0}


def test_a_controller_saved_without_its_elements_warns_of_a_reindexing():
    net = pp.from_json(str(Path(__file__).parents[2] / "fixtures" / "format1" / "forecast.json"))
    toolbox.reindex_buses(net, {1: 2, 2: 1})
    with pytest.warns(ns.NetSafeWarning, match="without a record"):
        run_control(net, run=ns.run_distflow)
