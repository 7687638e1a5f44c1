"""The controller for operating envelopes, judged by pandapower's own results."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, assert_unchanged
from envelope_loop_cases import LIMITS, N_STEPS, depot, follow, live_depot, series
from numpy.testing import assert_allclose
from pandapower.control import run_control
from pandapower.control.basic_controller import Controller
from phase_cases import P_COLUMNS, street

import pp_netsafe as ns
from pp_netsafe.loads import Sites, active_fleets
from pp_netsafe.simulation.sensors import EveryBus

FLOW = {"run": ns.run_distflow}


def by_hand(depot_mw=(0.4, 0.0, 0.3), battery_mw=(0.1, 0.2, 1.0)):
    """A schedule of half hours."""
    limits = {("load", 9): depot_mw, ("sgen", 4): (1.0,) * 3, ("storage", 0): battery_mw}
    rows = [
        (1800.0 * k, 1800.0 * (k + 1), *key, -most * (key[0] == "storage"), most)
        for key, values in limits.items()
        for k, most in enumerate(values)
    ]
    names = ["start_s", "end_s", "element_type", "element", "min_p_mw", "max_p_mw"]
    return pd.DataFrame(rows, columns=names)


@pytest.mark.slow
def test_runpp_sees_the_curtailed_power_with_its_scaling_and_power_factor():
    net = depot()
    follow(net, "load", 9, [1.6, 1.0, 0.0])  # the last is just what the step before was cut to
    follow(net, "sgen", 4, [0.5, 2.0, 4.0])  # the last is beyond the plant's own range
    controller = ns.EnvelopeController(net, by_hand())
    logged = [("res_load", "p_mw"), ("res_load", "q_mvar"), ("res_sgen", "p_mw")]
    logged += [("res_storage", "p_mw"), ("res_envelope", "curtailed_mwh")]
    p, q, solar, battery, curtailed = series(net, range(3), *logged, run=pp.runpp)
    assert_allclose([p[:, -1], q[:, -1]], [[0.4, 0, 0], [0.3, 0, 0]])
    assert_allclose(solar[:, 0], [0.5, 1, 1])
    assert_allclose(battery[:, 0], [0.1, 0.2, 0.6])  # no profile rewrites its 0.6 MW
    assert_allclose(curtailed, [[0.2, 0, 0.25], [0.25, 0.5, 0.2], [0, 1, 0]])
    assert_allclose(controller.totals(net).curtailed_mwh, [0.45, 1.5, 0.45])
    series(net, range(1))
    assert_allclose(controller.totals(net).iloc[0, 3:].astype(float), [0.4, 0.2, 0.2])


def test_run_control_keeps_the_wanted_power_until_it_is_rewritten():
    net = depot()
    controller = ns.EnvelopeController(net, by_hand())
    run_control(net, **FLOW)
    assert net.storage.p_mw[0] == 0.1
    run_control(net, **FLOW)
    assert net.storage.p_mw[0] == 0.2
    controller.release(other := copy.deepcopy(net))
    assert other.storage.p_mw[0] == 0.6
    net.storage.p_mw = -0.3
    run_control(net, **FLOW)
    assert net.res_storage.p_mw[0] == -0.3
    with pytest.raises(ns.NetSafeError, match=r"no envelope for net.load row 9 in time step 3"):
        run_control(net, **FLOW)


def test_a_step_over_two_intervals_keeps_to_both():
    net = depot()
    ns.EnvelopeController(net, by_hand(battery_mw=(0.5, 0.2, 1)), dt_s=3600)
    run_control(net, **FLOW)
    assert net.res_storage.p_mw[0] == 0.2
    with pytest.raises(ns.NetSafeError, match="no envelope"):  # half of it is covered
        run_control(net, **FLOW)


def test_a_schedule_follows_its_rows_through_reindexing_and_outages():
    net = depot()
    net.load.loc[9, "p_mw"] = 2.0
    controller = ns.EnvelopeController(net, by_hand(depot_mw=(0.4, 0.1, 0.3)))
    run_control(net, **FLOW)
    pp.toolbox.reindex_elements(net, "load", lookup={0: 9, 9: 0, 1: 1, 2: 2})
    pp.toolbox.create_continuous_bus_index(net, start=50)
    net.storage.in_service = False
    run_control(net, **FLOW)
    assert_allclose(net.res_load.p_mw[[0, 9]], [0.1, 0.2])
    assert controller.totals(net).element.tolist() == [0, 4, 0]
    assert_allclose(controller.totals(net).wanted_mwh, [1.0, 0, 0.3])
    net.storage.loc[1] = net.storage.loc[0]
    with pytest.raises(ns.NetSafeError, match="envelope_id of another row"):
        run_control(net, **FLOW)


@pytest.mark.parametrize("phase", ["b", "unknown"])
def test_a_row_on_one_phase_is_held_there(phase):
    net = street()
    row = pp.create_asymmetric_load(net, 3, p_b_mw=0.09)
    ns.set_flexible(
        net, "asymmetric_load", row, aggregator="cars", min_p_mw=0, max_p_mw=0.1, phase=phase
    )
    ns.EnvelopeController(net, loads=ns.NormalLoads(net, std=0.02))
    for _ in range(2):
        run_control(net, run=ns.run_distflow_3ph)
    pp.runpp_3ph(net, numba=False)
    a, b, c = net.asymmetric_load.loc[row, P_COLUMNS]
    assert a == c == 0 < b < 0.09
    assert 0.95 < net.res_bus_3ph.vm_b_pu.min() < (0.96 if phase == "b" else 0.99)


@pytest.mark.parametrize(
    "options", [{}, {"with_sensors": False}, {"with_sensors": False, "loads": None}], ids=str
)
def test_live_envelopes_keep_the_limits_and_use_the_room(options):
    net, controller = live_depot(**options)
    vm, cut = series(net, range(N_STEPS), ("res_bus", "vm_pu"), ("res_envelope", "curtailed_mwh"))
    assert 0.95 < vm.min() < 0.96
    assert vm.max() < 1.02
    assert (cut.sum(axis=0) > 0).all()
    assert not controller.envelopes.attrs["degraded"]
    assert controller.envelopes.start_s[0] == 900 * (N_STEPS - 1)


def test_a_live_controller_grants_at_least_its_schedule():
    firm = pd.DataFrame({"element_type": ["storage"], "element": 0, "min_p_mw": 0, "max_p_mw": 0.5})
    alone, kept = (series(live_depot(schedule=one)[0], range(2))[0][:, 2] for one in (None, firm))
    assert alone.max() < 0.5 <= kept.min()


def test_reports_of_the_flexible_power_buy_room():
    told, hidden = (
        series(live_depot(with_sensors=False, report_power=one)[0], range(3))[0][:, 2].sum()
        for one in (True, False)
    )
    assert told > hidden


def test_a_bus_meter_sees_flexible_loads_and_generators_but_no_battery():
    net = depot()
    pp.create_sgen(net, 2, 0.05)
    net.load.loc[9, "p_mw"], net.sgen.loc[4, "p_mw"] = 0.8, 1.0
    sites = Sites(net, ns.NormalLoads(net), active_fleets(net), LIMITS)
    reading = EveryBus(sites).read(0.0, sites.median(0.0), None)
    assert_allclose([reading.p_mw[3], reading.q_mvar[3], reading.sgen_p_mw[2]], [0.6, 0.3, 1.05])


def test_sensors_follow_a_reindexing_and_a_load_model_refuses_one_of_its_buses():
    (net, _), (other, _) = live_depot(), live_depot()
    (unbroken,) = series(other, range(4))
    series(net, range(2))
    pp.toolbox.reindex_elements(net, "line", lookup={0: 2, 1: 1, 2: 0})
    assert_allclose(series(net, range(2, 4))[0], unbroken[2:], atol=1e-6)
    pp.toolbox.create_continuous_bus_index(net, start=50)
    with pytest.raises(ns.NetSafeError, match="since the load model was made"):
        run_control(net, **FLOW)


@pytest.mark.parametrize("options", [{}, {"with_sensors": False, "loads": None}], ids=str)
def test_a_saved_run_goes_on_as_an_unbroken_one(options):
    net, controller = live_depot(**options)
    series(net, range(3))
    resumed = pp.from_json_string(pp.to_json(net))
    assert resumed.controller.object.iloc[-1] == controller
    assert_allclose(series(resumed, range(3, 7))[0], series(net, range(3, 7))[0], atol=1e-9)
    pd.testing.assert_frame_equal(
        resumed.controller.object.iloc[-1].totals(resumed), controller.totals(net)
    )


@pytest.mark.slow
def test_a_saved_run_goes_on_in_a_fresh_process(tmp_path):
    net, controller = live_depot()
    series(net, range(3))
    run_control(net, **FLOW)
    pp.to_json(net, str(tmp_path / "net.json"))
    program = (
        "import sys, pandapower as pp, pandapower.timeseries as ts\n"
        "net = pp.from_json(sys.argv[1])\n"
        "ts.run_timeseries(net, range(4, 8), verbose=False, numba=False)\n"
        "print(net.controller.object.iloc[-1].totals(net).curtailed_mwh.tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "net.json"], capture_output=True, text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, check=True,
    )  # fmt: skip
    series(net, range(4, 8))
    assert_allclose(json.loads(done.stdout), controller.totals(net).curtailed_mwh, atol=1e-9)


def test_a_controller_of_format_3_goes_on():
    net = pp.from_json(str(Path(__file__).parent / "fixtures" / "format3" / "envelopes.json"))
    assert net.storage.p_mw[0] < 0.6
    run_control(net, **FLOW)
    controller = net.controller.object.iloc[-1]
    assert controller.envelopes.start_s[0] == 4 * 900
    assert controller.totals(net).wanted_mwh[2] == pytest.approx(5 * 0.6 / 4)
    assert 0.95 < net.res_bus.vm_pu.min() < 0.97


class Meddler(Controller):
    def __init__(self, net, table, column, value):
        super().__init__(net)
        self.cell, self.value = (table, column), value

    def is_converged(self, net):
        return (net[self.cell[0]][self.cell[1]] == self.value).all()

    def control_step(self, net):
        net[self.cell[0]][self.cell[1]] = self.value


@pytest.mark.parametrize(
    ("change", "words"),
    [(("storage", "p_mw", 0.9), "outside its envelope"), (("ext_grid", "vm_pu", 0.99), "the grid")],
)
def test_a_change_within_the_step_withdraws_the_risk_bound(change, words):
    net, _ = live_depot()
    Meddler(net, *change)
    with pytest.warns(ns.NetSafeWarning, match=words):
        run_control(net, **FLOW)
    assert (net.res_envelope.risk_bound == 1).all()


@pytest.mark.slow
def test_a_schedule_runs_beside_the_fleets_controller_and_live_envelopes_refuse_to():
    net = depot()
    ns.create_tcl_fleet(net, 1, 10, spec=FIXED)
    with pytest.raises(ns.NetSafeError, match="fleets in service"):
        ns.EnvelopeController(net)
    ns.NetSafeController(net, [0.03] * 3, limits=ns.Limits(0.8, 1.2, None))
    ns.EnvelopeController(net, by_hand(), dt_s=10)
    battery, risk = series(net, range(3), ("res_storage", "p_mw"), ("res_tcl", "risk_bound"))
    assert (battery == 0.1).all()
    assert risk.max() <= 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"schedule": by_hand().assign(element=77)}, "not a flexible row"),
        ({"schedule": by_hand().assign(min_p_mw=5)}, "above max_p_mw"),
        ({"schedule": by_hand().drop(columns="end_s")}, "only one of start_s and end_s"),
        ({"schedule": by_hand()[:0]}, "is empty"),
        ({"schedule": by_hand(), "limits": LIMITS}, "for a live controller"),
        ({"live": False}, "give a schedule"),
        ({"fairness": "mine"}, "fairness"),
        ({"dt_s": 0}, "dt_s"),
    ],
)
def test_bad_options_are_refused_and_leave_the_net_alone(options, words):
    before = copy.deepcopy(net := depot())
    with pytest.raises(ns.NetSafeError, match=words):
        ns.EnvelopeController(net, **options)
    assert_unchanged(net, before)


def test_a_second_controller_is_refused():
    ns.EnvelopeController(net := depot(), by_hand())
    with pytest.raises(ns.NetSafeError, match="another EnvelopeController"):
        ns.EnvelopeController(net, by_hand())


def test_saved_nets_can_name_the_class():
    assert ns.EnvelopeController.__module__ == "pp_netsafe.envelope_control"
