"""Fleets whose devices are on one phase each."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import select_subnet
from phase_cases import P_COLUMNS, street

import pp_netsafe as ns
from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.fleet import restore_lost_fleets
from pp_netsafe.messages import ABC, read_fleets


def test_a_fleet_on_one_phase_is_an_asymmetric_load():
    net = street((3, 20, "b"), (3, 20, "abc"), (2, 60, "unknown"))
    net = pp.from_json_string(pp.to_json(net))
    assert net.tcl.phase.tolist() == ["b", "abc", "unknown"]
    assert net.load.tcl_id.dropna().tolist() == [net.tcl.tcl_id[1]]
    on_b, unknown = net.asymmetric_load[P_COLUMNS].to_numpy()[2:]
    assert on_b == pytest.approx([0, net.res_tcl.p_mw[0], 0])
    on = net.tcl_device[net.tcl_device.on & net.tcl_device.phase.notna()]
    assert unknown == pytest.approx(0.005 * on.phase.value_counts().sort_index().to_numpy())


def test_fleets_on_phases_are_drawn_again_after_select_subnet():
    net = street((3, 4, "b"), (2, 9, "unknown"))
    part = select_subnet(net, net.bus.index)
    with pytest.warns(NetSafeWarning, match="asymmetric_load"):
        restore_lost_fleets(part)
    assert part.tcl.phase.tolist() == ["b", "unknown"]
    pd.testing.assert_frame_equal(part.tcl_device, net.tcl_device)


def test_a_net_of_an_earlier_release_has_balanced_fleets():
    net = street((3, 4, "abc"))
    del net.tcl["phase"]
    assert read_fleets(net).phase.tolist() == [ABC]
    ns.create_tcl_fleet(net, 2, 3, phase="c")
    assert read_fleets(net).phase.tolist() == [ABC, 2]
    net.tcl.loc[0, "phase"] = "a"
    with pytest.raises(InputError, match="Make the fleet again"):
        read_fleets(net)


def test_devices_follow_the_phases_of_the_load():
    net = street()
    ns.populate_tcl_fleets(net, 0.5, spec=ns.TclSpec.preset("refrigerator"), phase="load")
    n_devices = net.tcl.set_index(["bus", "phase"]).n_devices
    assert n_devices.index.tolist() == [(1, "a"), (1, "b"), (1, "c"), (2, "a"), (2, "b"), (3, "c")]
    assert n_devices[2, "a"] / n_devices[2, "b"] == pytest.approx(3, rel=0.25)
    assert ns.baseline_mw(net) == pytest.approx(0.012, rel=0.03)


def test_a_list_is_grouped_by_phase():
    net = street()
    devices = pd.DataFrame({"bus": 2, "phase": ["L1", 1.0, "B", np.nan, "abc"]})
    ns.create_tcl_fleets_from_list(net, devices)
    found = dict(zip(net.tcl.phase, net.tcl.n_devices, strict=True))
    assert found == {"a": 2, "b": 1, "unknown": 1, "abc": 1}
    with pytest.raises(InputError, match="phase is N"):
        ns.create_tcl_fleets_from_list(net, devices.assign(phase="N")[:1])


def test_a_fleet_between_two_phases_is_a_delta_load():
    net = street((3, 6, "bc"))
    row, drawn = net.asymmetric_load.iloc[-1], net.res_tcl.p_mw.iloc[0]
    assert (row.type, row.p_a_mw, row.p_b_mw, row.p_c_mw) == ("delta", 0, drawn, 0)
    assert ns.cross_check(net).max_vm_error_pu < 1e-5
    result = ns.simulate(net, [0.03] * 3, limits=ns.Limits(0.9))
    assert result.steps.safe.all()
