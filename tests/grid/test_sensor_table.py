import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import assert_unchanged
from sensor_cases import HEAD, METERS, VOLTAGES, street, table

import pp_netsafe as ns
from pp_netsafe.grid import checked_sensors, in_steps

NET = street()


@pytest.mark.parametrize(
    ("row", "column", "value"),
    [
        (11, "element", 99),
        (11, "element", 0.5),
        (11, "element", None),
        (12, "element", "north"),
        (11, "element_type", "load"),
        (11, "measurement_type", "va"),
        (11, "side", "hv"),
        (11, "side", None),
        (11, "side", 3),
        (12, "side", "from"),
        *((13, "std_dev", value) for value in (0, -0.1, np.nan, np.inf, "small", 1e-200, 1e200)),
        *((10, "delay_s", value) for value in (-1, np.inf, "15min")),
        (10, "interval_s", 1e9),
    ],
)
def test_a_bad_cell_is_named_by_its_row(row, column, value):
    sensors = table(HEAD + VOLTAGES, interval_s=0, delay_s=0).astype(object)
    sensors.loc[row, column] = value
    with pytest.raises(ns.NetSafeError, match=f"sensors row {row}: {column} is"):
        checked_sensors(NET, sensors)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        (table([*HEAD, ("i", "bus", 1, None, 0.1)]), "row 12.*on a branch or an ext_grid"),
        (table([("p", "trafo", 0, "hv", 0.1)]), "row 10.*net.trafo"),
        (table([("p", "ext_grid", 0, "hv", 0.1)]), "row 10.*Only a branch has sides"),
        (table(HEAD).drop(columns="side"), "rows 10 and 11: side"),
        (table(HEAD).drop(columns="std_dev"), "no column std_dev"),
        (table(HEAD).set_axis([4, 4]), "row 4 more than once"),
        (pd.concat([table(HEAD), table(HEAD).side], axis=1), "column side more than once"),
        (table(HEAD)[:0], "at least one row"),
        (HEAD, "a table like net.measurement"),
    ],
)
def test_every_entry_point_refuses_a_bad_table_and_changes_nothing(sensors, message):
    before = copy.deepcopy(NET)
    for call, more in ((ns.Utility, ()), (ns.simulate, [[0.1]]), (ns.NetSafeController, [[0.1]])):
        with pytest.raises(ns.NetSafeError, match=message):
            call(NET, *more, sensors=sensors)
    assert_unchanged(NET, before)


def test_pandapowers_own_table_is_taken_as_it_is_and_left_alone():
    net = street()
    pp.create_measurement(net, "p", "line", 1.0, 0.01, 1, side="to")
    pp.create_measurement(net, "i", "line", 1.0, 0.01, 1, side=1)  # the bus at its from-end
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 4)
    net.measurement["delay_s"] = [np.nan, 30, None]
    before = copy.deepcopy(net)
    for each in (net, pp.from_json_string(pp.to_json(net))):
        found = checked_sensors(each, each.measurement)
        assert found.side.tolist() == ["to", "from", ""]
        assert found.delay_s.tolist() == [0, 30, 0]
        pd.testing.assert_frame_equal(checked_sensors(each, found), found)
    ns.simulate(net, [0.4], sensors=net.measurement)
    assert_unchanged(net, before)


@pytest.mark.parametrize("call", [ns.Utility, ns.simulate, ns.NetSafeController])
def test_bus_sensors_that_leave_out_an_impedance_are_named_once(call):
    net = street()
    pp.create_shunt(net, 1, 0.01)
    pp.create_ward(net, 2, 0.01, 0, 0, 0.01)
    pp.create_ward(net, 3, 0.01, 0, 0, 0)
    pp.create_shunt(net, 4, 0.01, in_service=False)
    sensors = table([*METERS, ("v", "bus", 1, None, 0.1), ("p", "line", 1, "from", 0.1)])
    with pytest.warns(ns.NetSafeWarning) as caught:
        call(net, *([] if call is ns.Utility else [[0.4]]), sensors=sensors)
    (warning,) = caught
    assert "sensor 10 (p at bus 1) and 11 (p at bus 2), the bus has" in str(warning.message)
    assert warning.filename == __file__


def test_times_are_rounded_to_steps():
    sensors = table(HEAD * 2, delay_s=[0, 4, 6, 900], interval_s=[0, 10, 26, 900])
    assert in_steps(checked_sensors(NET, sensors), 10).tolist() == [[0, 0, 1, 90], [1, 1, 3, 90]]
