"""The controller beside pandapower's recycling, and beside controllers that change the net."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_netsafe as ns

RECYCLING = {"bus_pq": True, "trafo": True, "gen": False}
LOGGED = [("res_bus", "vm_pu"), ("res_trafo", "loading_percent")]


def substation(open_at=()):
    """Two transformers in parallel. The second has open switches at the buses `open_at`."""
    net = chain(2, r_ohm=1.0, x_ohm=1.0)
    net.ext_grid.bus = high = pp.create_bus(net, 20.0)
    for _ in range(2):
        pp.create_transformer_from_parameters(
            net, high, 0, 2, 20, 10, 1, 6, 2, 0.1, tap_side="hv", tap_neutral=0, tap_min=-4,
            tap_max=4, tap_pos=0, tap_step_percent=1.0, tap_changer_type="Ratio",
        )  # fmt: skip
    for bus in open_at:
        pp.create_switch(net, bus, 1, "t", closed=False)
    ns.create_tcl_fleet(net, 1, 50)
    return net


def profile(net, table, column, values, **options):
    ConstControl(net, table, column, 0, "x", DFData(pd.DataFrame({"x": values})), **options)


def assert_logs_a_fresh_flow(net, **options):
    writer = OutputWriter(net, output_path=None, log_variables=list(LOGGED))
    run_timeseries(net, range(3), verbose=False, numba=False, **options)
    fresh = copy.deepcopy(net)
    pp.runpp(fresh, numba=False)
    for table, column in LOGGED:
        logged = writer.output[f"{table}.{column}"].iloc[-1].to_numpy()
        assert logged == pytest.approx(fresh[table][column].to_numpy(), abs=1e-4, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("open_at", [(0,), (2,), (0, 2)])
@pytest.mark.parametrize("saved_with_recycling", [False, True])
def test_a_standby_transformer_is_logged_right(open_at, saved_with_recycling):
    net = substation(open_at)
    profile(net, "load", "p_mw", [0.5, 0.6, 0.7])
    controller = ns.NetSafeController(net, [0.1] * 3)
    if saved_with_recycling:
        net.controller.at[controller.index, "recycle"] = dict(RECYCLING)
        net = pp.from_json_string(pp.to_json(net))
    assert_logs_a_fresh_flow(net)


def test_a_controller_out_of_service_does_not_spoil_the_results():
    net = substation((0, 2))
    net.switch.closed = True
    profile(net, "load", "p_mw", [0.5, 0.6, 0.7])
    ns.NetSafeController(net, [0.1] * 3, in_service=False)
    net.switch.closed = False
    assert_logs_a_fresh_flow(net)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("line", "length_km", 2.0), ("load", "in_service", False), ("ext_grid", "vm_pu", 1.02)],
)
def test_a_change_between_steps_reaches_the_flow(table, column, value):
    def change(count, *_, **__):
        if count == 2:
            net[table].loc[0, column] = value

    ns.NetSafeController(net := substation(), [0.1] * 3)
    assert_logs_a_fresh_flow(net, progress_function=change)


def test_recycled_flows_that_are_out_of_reach_stop_the_run_and_the_next_is_right():
    ns.NetSafeController(net := substation(), [0.1] * 3)
    pp.create_switch(net, 0, 1, "t", closed=False)
    DiscreteTapControl(net, 0, 0.9, 1.1)
    with pytest.raises(ns.NetSafeError, match=r"net\.switch row 0.*net\.controller row 1.*again"):
        assert_logs_a_fresh_flow(net)
    assert_logs_a_fresh_flow(net)


class Change(Controller):
    """Sets one cell within time step 1."""

    def __init__(self, net, table, row, column, value):
        super().__init__(net)
        self.cell, self.due = (table, row, column, value), False

    def time_step(self, net, time):
        self.due = time == 1

    def is_converged(self, net):
        return not self.due

    def control_step(self, net):
        table, row, column, value = self.cell
        net[table].loc[row, column], self.due = value, False


def risk_bounds(net):
    writer = OutputWriter(net, output_path=None, log_variables=[("res_tcl", "risk_bound")])
    run_timeseries(net, range(3), verbose=False, run=ns.run_distflow)
    return writer.output["res_tcl.risk_bound"][0]


@pytest.mark.parametrize(
    ("cell", "modelled", "words"),
    [
        (("trafo", 0, "tap_pos", 1), False, "the grid"),
        (("storage", 0, "p_mw", 0.1), False, "net.storage"),
        (("load", 1, "p_mw", 0.3), False, "net.load"),
        (("load", 0, "p_mw", 0.6), True, "net.load"),
    ],
)
def test_a_change_within_a_step_withdraws_that_steps_bound(cell, modelled, words):
    net = substation()
    pp.create_storage(net, 1, 0.0, 1.0)
    ns.NetSafeController(net, [0.1] * 3, loads=ns.NormalLoads(net) if modelled else None)
    Change(net, *cell)
    with pytest.warns(ns.NetSafeWarning, match=f"time step 1.*{words}"):
        risk = risk_bounds(net)
    assert risk[1] == 1
    assert risk[[0, 2]].max() <= 0.05


def test_changes_that_the_bound_or_the_forecast_covers_leave_it_standing():
    net = substation()
    ns.NetSafeController(net, [0.1] * 3)
    profile(net, "trafo", "tap_pos", [0, 1, 0])
    Change(net, "load", 0, "p_mw", 0.51)
    assert risk_bounds(net).max() <= 0.05


def test_running_the_controllers_twice_a_step_is_refused():
    ns.NetSafeController(net := substation(), [0.1] * 9)
    OutputWriter(net, output_path=None)
    with pytest.raises(ns.NetSafeError, match="Remove run_control=True"):
        run_timeseries(net, range(3), verbose=False, run=ns.run_distflow, run_control=True)
