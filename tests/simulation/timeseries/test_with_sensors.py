"""The controller on few sensors: in `run_timeseries`, saved and resumed, and reindexed."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY
from pandapower import toolbox
from pandapower.control import ConstControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from sensor_cases import HEAD, METERS, VOLTAGES, street, table

import pp_netsafe as ns
from pp_netsafe.common import stored

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format2"
REFERENCE = np.minimum(np.linspace(0.5, 4, 30), 1.1)
SENSORS = table(
    HEAD + VOLTAGES + METERS[2:], interval_s=[0, 0, 0, 20, 40, 40], delay_s=[0, 0, 0, 10, 40, 30]
)


def controlled(has_model=True, sensors=SENSORS):
    net = street()
    loads = ns.NormalLoads(net, std=0.05, persistence=0.95) if has_model else None
    options = {"loads": loads, "limits": VOLTAGE_ONLY, "sensors": sensors, "seed": 3}
    ns.NetSafeController(net, REFERENCE, **options)
    return net, options


def go_on(net, n_steps):
    rows = []
    for _ in range(n_steps):
        run_control(net, run=ns.run_distflow)
        rows.append(net.res_tcl.loc[0, ["command", "u_max"]].tolist())
    return np.array(rows)


def reloaded(net):
    return pp.from_json_string(pp.to_json(net))


def controller_of(net):
    return net.controller["object"].iloc[-1]


def test_run_timeseries_gives_the_commands_of_simulate():
    net, options = controlled()
    expected = ns.simulate(street(), REFERENCE[:16], **options).steps
    writer = OutputWriter(net, output_path=None, log_variables=[("res_tcl", "command")])
    run_timeseries(net, range(16), verbose=False, numba=False)
    assert expected.cut.sum() > 5
    found = writer.output["res_tcl.command"][0].to_numpy()
    assert found == pytest.approx(expected.command.to_numpy(), abs=1e-9)
    assert controller_of(net).command_set.account.n_readings == expected.n_readings.iloc[-1] > 45


@pytest.mark.slow
@pytest.mark.parametrize("has_model", [True, False])
@pytest.mark.parametrize("saved_at", [0, 11])
def test_a_saved_run_goes_on_as_if_never_stopped(has_model, saved_at):
    named = SENSORS if has_model else SENSORS.set_axis(list("abcdef"))
    go_on(net := controlled(has_model, named)[0], saved_at)
    copies = reloaded(reloaded(net)), copy.deepcopy(net)
    if saved_at:
        progress = stored.unpack(controller_of(net).to_dict())["progress"]
        assert len(progress["sensors"]["in_transit"]) >= 2
    expected = go_on(net, 10)
    for each in copies:
        assert go_on(each, 10) == pytest.approx(expected, abs=1e-9)
        assert controller_of(each).command_set.account == controller_of(net).command_set.account


@pytest.mark.slow
@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("name", ["bus", "line"])
def test_sensors_follow_their_elements_through_a_reindexing(name, is_saved):
    go_on(net := controlled(has_model=False)[0], 10)
    index = net[name].index.tolist()
    lookup = dict(zip(index, index[::-1], strict=True))
    toolbox.reindex_elements(net, name, lookup=lookup)
    net = reloaded(net) if is_saved else net
    for _ in range(10):
        assert go_on(net, 1)[0, 1] > -0.5
        assert not controller_of(net).command_set.degraded
    found = pd.DataFrame(**stored.unpack(controller_of(net).to_dict())["sensors"]).element
    expected = SENSORS.element.mask(SENSORS.element_type == name, index[-1] - SENSORS.element)
    assert found.to_dict() == expected.to_dict()


@pytest.mark.parametrize("name", ["ext_grid", "trafo3w"])
def test_sensors_at_the_substation_follow_a_reindexing(name):
    net = street()
    high, spare = pp.create_buses(net, 2, [110.0, 20.0])
    pp.create_transformer3w(net, high, spare, 0, "63/25/38 MVA 110/20/10 kV")
    net.ext_grid.bus = high
    sensors = table([("p", "ext_grid", 0, None, 0.002), ("q", "trafo3w", 0, "lv", 0.002)])
    ns.NetSafeController(net, REFERENCE, limits=VOLTAGE_ONLY, sensors=sensors)
    go_on(net, 2)
    toolbox.reindex_elements(net, name, lookup={0: 5})
    go_on(net, 2)
    found = pd.DataFrame(**stored.unpack(controller_of(net).to_dict())["sensors"]).element
    assert found.tolist() == ([5, 0] if name == "ext_grid" else [0, 5])
    assert not controller_of(net).command_set.degraded


def test_a_diverged_step_under_the_users_profiles_leaves_no_trace():
    lowest = []
    for peak in (0.36, 500.0):
        net, profile = street(), pd.DataFrame({3: np.linspace(0.3, 0.4, 20)})
        profile.loc[12] = peak
        ConstControl(net, "load", "p_mw", [3], [3], DFData(profile))
        controller = ns.NetSafeController(net, REFERENCE, limits=VOLTAGE_ONLY, sensors=SENSORS)
        writer = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu")])
        options = {"run": ns.run_distflow, "continue_on_divergence": True}
        run_timeseries(net, range(20), verbose=False, **options)
        lowest.append(writer.output["res_bus.vm_pu"][4][13:].to_numpy())
        assert not controller.command_set.degraded
    assert writer.output["Parameters"].powerflow_failed.sum() == 1
    assert lowest[1] == pytest.approx(lowest[0], abs=0.002)
    assert 0.95 < np.median(lowest[1]) < 0.956


@pytest.mark.parametrize("name", ["modelled", "sensors"])
def test_nets_saved_in_format_2_open_whole_and_go_on(name):
    text = (FIXTURES / f"{name}.json").read_text()
    net, expected = pp.from_json_string(text), json.loads((FIXTURES / "commands.json").read_text())
    assert "at step 23 of 40" in repr(controller_of(net))
    before = stored.unpack(controller_of(net).to_dict())["progress"]
    assert (
        (before["memory"]["kalman"] is None) == (before["sensors"] is None) == (name != "sensors")
    )
    assert go_on(net, 8) == pytest.approx(np.array(expected[name]), abs=0.15)
    after = stored.unpack(controller_of(net).to_dict())["progress"]["memory"]
    assert after["step"] == 31
    assert after["account"]["n_readings"] > before["memory"]["account"]["n_readings"] > 20
    assert not controller_of(net).command_set.degraded


@pytest.mark.parametrize("name", ["unlike", "unlike_current"])
@pytest.mark.parametrize(("version", "tolerance"), [(2, 0.15), (3, 0.02)])
def test_saved_nets_with_unlike_fleets_at_a_bus_go_on(name, version, tolerance):
    folder = FIXTURES.with_name(f"format{version}")
    net = pp.from_json_string((folder / f"{name}.json").read_text())
    expected = json.loads((folder / "unlike_commands.json").read_text())[name]
    assert "at step 23 of 40" in repr(controller_of(net))
    assert go_on(net, 8) == pytest.approx(np.array(expected), abs=tolerance)
    assert not controller_of(net).command_set.degraded


def test_a_spike_with_late_meters_in_flight_is_outlived():
    go_on(net := controlled(has_model=False)[0], 10)
    uncontrolled = net.load.tcl_id.isna()
    for factor, n_steps in ((3, 1), (1 / 3, 15)):
        net.load.loc[uncontrolled, ["p_mw", "q_mvar"]] *= factor
        go_on(net, n_steps)
    assert not controller_of(net).command_set.degraded
    assert 0.9495 < net.res_bus.vm_pu.min() < 0.958
