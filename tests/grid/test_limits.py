"""Limits that are read from a net's own columns."""

import numpy as np
import pandapower as pp
import pytest
from cases import chain

import pp_netsafe as ns
from pp_netsafe.study import CaseOptions, choose_limits


def test_the_placeholders_that_create_bus_writes_keep_the_default():
    net = chain()
    pp.create_bus(net, 10.0, min_vm_pu=0.97, max_vm_pu=1.03)
    pp.create_bus(net, 10.0)
    assert net.bus.max_vm_pu[3] == 2
    limits = ns.Limits.from_net(net)
    assert limits.min_vm_pu.tolist() == [0.95, 0.95, 0.97, 0.95]
    assert limits.max_vm_pu.tolist() == [1.05, 1.05, 1.03, 1.05]


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ((0, 0), (0.95, 1.05)),
        ((0.9, 99999), (0.9, 1.05)),
        ((0.8, 1.2), (0.8, 1.2)),
        ((1.06, 2), (1.06, np.nan)),
        ((0, 0.94), (np.nan, 0.94)),
        ((1, 1), (1, 1)),
    ],
)
def test_each_end_of_a_voltage_range_is_stated_or_the_default_or_off(stated, expected):
    net = chain()
    net.bus[["min_vm_pu", "max_vm_pu"]] = stated
    limits = ns.Limits.from_net(net)
    assert (limits.min_vm_pu[1], limits.max_vm_pu[1]) == pytest.approx(expected, nan_ok=True)


def test_a_loading_that_stands_for_none_keeps_the_default_and_a_negative_one_is_refused():
    net = chain(5)
    net.line["max_loading_percent"] = [80, 0, np.inf, np.nan]
    assert ns.Limits.from_net(net).max_line_loading_percent.tolist() == [80, 100, 100, 100]
    net.line.loc[1, "max_loading_percent"] = -5
    with pytest.raises(ns.NetSafeError, match=r"max_line_loading_percent\[1\] is -5"):
        ns.Limits.from_net(net)


def test_a_loading_from_the_command_line_replaces_that_of_a_three_winding_transformer():
    net = chain(3)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", max_loading_percent=120)
    limits = choose_limits(net, CaseOptions(net_limits=True, max_loading=70))[0]
    assert (limits.max_loading_percent, limits.max_trafo3w_loading_percent) == (70, None)
