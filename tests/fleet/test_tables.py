import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import assert_unchanged, chain, reference_net
from pandapower import toolbox

import pp_netsafe as ns


def test_a_fleet_is_a_load_row_with_tables_behind_it():
    net = chain(x_ohm=1.0)
    assert [ns.create_tcl_fleet(net, 1, 40, name=name) for name in ("a", None)] == [0, 1]
    own = net.tcl_device[net.tcl_device.tcl_id == net.tcl.tcl_id[0]]
    rated = -own.p_transfer_kw / own.cop / 1e3
    assert net.load.controllable.tolist() == [False, True, True]
    assert net.tcl.p_rated_mw[0] == pytest.approx(rated.mean())
    assert net.load.p_mw[1] == net.res_tcl.p_mw[0] == pytest.approx(rated[own.on].sum())
    assert net.tcl.p_rated_mw[0] != net.tcl.p_rated_mw[1]
    pp.create_loads(net, [1], 0.1)  # our columns must not break this
    pp.runpp(net)


def test_populating_meets_the_share_and_leaves_the_loads():
    net, plain = reference_net(), ns.networks.feeder56()
    assert ns.baseline_mw(net) == pytest.approx(0.25 * 3.49, abs=0.003)
    assert 480 < net.tcl.n_devices.sum() < 560
    pd.testing.assert_frame_equal(net.load[plain.load.columns][:52], plain.load)
    ns.populate_tcl_fleets(plain)
    assert_unchanged(plain, net)


def test_low_voltage_buses_share_their_few_devices():
    net = pn.create_kerber_landnetz_kabel_1()
    net.load.p_mw = 0.002
    ns.populate_tcl_fleets(net)
    assert ns.baseline_mw(net) == pytest.approx(0.25 * 0.002 * 8, abs=0.002)


def test_a_fleet_does_not_dilute_the_voltage_dependence_of_its_bus():
    net = chain(x_ohm=1.0)
    net.load.const_z_p_percent = 80.0
    pp.runpp(net)
    before = net.res_bus.vm_pu[1]
    ns.create_tcl_fleet(net, 1, 5, spec=ns.TclSpec(ambient_c=10.0))  # all off
    pp.runpp(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(before, abs=1e-10)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda net: ns.create_tcl_fleet(net, 99, 5), "bus 99"),
        (lambda net: ns.create_tcl_fleet(net, 1, 0), "n_devices"),
        (lambda net: ns.create_tcl_fleet(net, 1, 2.5), "n_devices"),
        (lambda net: ns.create_tcl_fleet(net, 1, 10**9), "limit is 2,000,000"),
        (lambda net: ns.create_tcl_fleet(net, 1, 5, spec="fridge"), "TclSpec"),
        (lambda net: ns.create_tcl_fleet(net, 1, 5, seed=-1), "seed"),
        (lambda net: ns.populate_tcl_fleets(net, 1e9), "limit is 2,000,000"),
        (lambda net: ns.populate_tcl_fleets(net, 1e-5), "less than one device"),
        (lambda net: ns.populate_tcl_fleets(net, np.nan), "share"),
        (lambda net: ns.TclSpec(cop=(3, 2)), "cop"),
        (lambda net: ns.TclSpec(p_transfer_kw=(-1, 1)), "p_transfer_kw"),
        (lambda net: ns.create_tcl_fleets_from_list(net, pd.DataFrame({"bus": [1, 8]})), "'8'"),
        (
            lambda net: ns.create_tcl_fleets_from_list(
                net, pd.DataFrame({"bus": 1, "cop": [2, -1]})
            ),
            "row 1: cop",
        ),
        (
            lambda net: ns.create_tcl_fleets_from_list(
                net, pd.DataFrame({"bus": [1], "kind": "kettle"})
            ),
            "kettle",
        ),
    ],
)
def test_bad_input_is_named_and_changes_nothing(add, message):
    before = copy.deepcopy(net := chain())
    with pytest.raises(ns.NetSafeError, match=message):
        add(net)
    assert_unchanged(net, before)


def test_a_device_list_becomes_fleets(tmp_path):
    (file := tmp_path / "devices.csv").write_text(
        "Bus;Kind;Count;COP\nfar;heat pump;3;4,5\nfar;heat pump;;\nnear;refrigerator;2;\n"
    )
    net = chain(3)
    net.bus.name = ["source", "near", "far"]
    ns.create_tcl_fleets_from_list(net, ns.read_device_list(file))
    assert net.tcl[["bus", "n_devices"]].to_numpy().tolist() == [[2, 4], [1, 2]]
    assert net.tcl_device.cop.tolist() == [4.5, 4.5, 4.5, 3.5, 2.0, 2.0]


def test_buses_that_fit_both_as_names_and_as_indices_are_not_guessed():
    net, devices = chain(3), pd.DataFrame({"bus": ["1", "2"]})
    net.bus.name = ["1", "2", "3"]
    with pytest.raises(ns.NetSafeError, match="bus_by"):
        ns.create_tcl_fleets_from_list(net, devices)
    ns.create_tcl_fleets_from_list(net, devices, bus_by="name")
    assert net.tcl.bus.tolist() == [0, 1]


def merged(net):
    return toolbox.merge_nets(net, copy.deepcopy(net), validate=False, net2_reindex_log_level=None)


@pytest.mark.parametrize(
    ("change", "buses"),
    [
        (lambda net: toolbox.reindex_buses(net, {1: 30, 2: 20, 3: 10}), [30, 20, 10]),
        (lambda net: toolbox.create_continuous_bus_index(net, start=5), [6, 7, 8]),
        (lambda net: toolbox.reindex_elements(net, "load", [9, 4, 7, 1, 30, 2]), [1, 2, 3]),
        (lambda net: toolbox.fuse_buses(net, 2, [3]), [1, 2, 2]),
        (lambda net: toolbox.drop_buses(net, [3]), [1, 2]),
        (lambda net: toolbox.select_subnet(net, [0, 1, 2], keep_everything_else=True), [1, 2]),
        (lambda net: net.load.__setitem__("in_service", [True] * 3 + [False, True, True]), [2, 3]),
        (merged, [1, 2, 3, 5, 6, 7]),
    ],
)
def test_fleets_survive_pandapowers_tools(change, buses):
    net = chain(4, r_ohm=0.2, x_ohm=0.2)
    for bus in (1, 2, 3):
        ns.create_tcl_fleet(net, bus, 10 * bus)
    changed = change(net)
    net = changed if isinstance(changed, pp.pandapowerNet) else net
    ns.NetSafeController(net, [100.0])  # so high that every device goes on
    pp.control.run_control(net)
    running = net.res_tcl.n_on > 0
    assert net.tcl.bus[running].tolist() == buses
    assert (net.res_tcl.n_on >= net.tcl.n_devices - 2)[running].all()
    own = net.res_load.p_mw[net.load.tcl_id.notna() & net.load.in_service]
    assert own.to_numpy() == pytest.approx(net.res_tcl.p_mw[running].to_numpy())
    assert ns.simulate(net, [0.1]).n_devices == net.tcl.n_devices[running].sum()


def test_a_plain_subnet_draws_its_fleets_again_or_says_how_to_keep_them():
    net = chain(3, r_ohm=0.2, x_ohm=0.2)
    ns.create_tcl_fleet(net, 2, 7)
    ns.create_tcl_fleet(net, 1, 9)
    subnet = toolbox.select_subnet(net, [0, 1])
    with pytest.warns(ns.NetSafeWarning, match="drawn again"):
        ns.NetSafeController(subnet, [0.01])
    pd.testing.assert_frame_equal(subnet.tcl_device, net.tcl_device[7:].reset_index(drop=True))
    ns.create_tcl_fleets_from_list(net, pd.DataFrame({"bus": [1]}))
    with pytest.raises(ns.NetSafeError, match="keep_everything_else=True"):
        ns.simulate(toolbox.select_subnet(net, [0, 1]), [0.01])
