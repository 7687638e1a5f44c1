"""A `Utility` with sensors, fed as a user would: from the result tables of a power flow."""

import copy
import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY
from scipy import optimize
from sensor_cases import HEAD, METERS, VOLTAGES, from_results, solved, street, table

import pp_netsafe as ns

ALL = HEAD + VOLTAGES + METERS
MIXED = [("i", "line", 0, "to", 1e-4), ("p", "bus", 0, None, 0.002), ("v", "line", 3, "to", 2e-4)]
SETTLED = 20


class Street:
    """A steady street with 40 of each fleet's 100 devices on, and the utility that watches it."""

    def __init__(self, rows, has_model=True, source_std_pu=0.0, **timing):
        self.net, self.sensors, self._time_s, self._command = (
            street(),
            table(rows, **timing),
            0,
            0.0,
        )
        self._is_fleet, self._rng = np.arange(6) >= 4, np.random.default_rng(0)
        self.net.load.loc[self._is_fleet, ["p_mw", "q_mvar"]] = 0.24, 0.0
        loads = ns.NormalLoads(self.net, std=0.1, persistence=0.99) if has_model else None
        self.utility = ns.Utility(
            self.net, loads, limits=VOLTAGE_ONLY, sensors=self.sensors, source_std_pu=source_std_pu
        )

    def run(self, n_steps, spoil=lambda values: values):
        """Return the sets of that many steps, and leave in `room` how far each ends from the edge.

        The fleets keep to 40 devices on where the set allows it, and switch by their mean.
        """
        found, self.room, exact = [], [], None
        for _ in range(n_steps):
            if exact is None or self._command:
                exact, edge = from_results(solved(self.net), self.sensors), self._edge()
            self._time_s += 10
            values = spoil(exact + self._rng.normal(0, self.sensors.std_dev))
            report = ns.FleetReport(0.0, 0.0, command=self._command)
            found.append(self.utility.bound(ns.MeterReading(self._time_s, measured=values), report))
            self.room.append(edge - found[-1].u_max)
            now = self.net.load.p_mw.iloc[-1]
            wanted = max(round((0.24 - now) / (0.6 - now), 9), 0.0)
            self._command = float(np.clip(wanted, found[-1].u_min, found[-1].u_max))
            self.net.load.p_mw = self._after(self._command)
        return found

    def _after(self, command):
        p_mw = self.net.load.p_mw.to_numpy()
        return p_mw + self._is_fleet * command * (0.6 - p_mw if command > 0 else p_mw)

    def _edge(self):
        """The command whose mean effect takes the lowest voltage to 0.95 pu."""
        feeder = ns.Feeder(self.net)

        def margin(command):
            return np.nanmin(feeder.solve(self._after(command), self.net.load.q_mvar).vm_pu) - 0.95

        if margin(-1) * margin(1) > 0:
            return np.sign(margin(1))
        return optimize.brentq(margin, -1, 1, xtol=1e-4)


@cache
def _settled(rows, has_model):
    (place := Street(list(rows), has_model)).run(SETTLED - 1)
    return place, place.run(1)[0].u_max


def settled(rows, has_model=True):
    """A street that has been watched for a while, and its last u_max."""
    return copy.deepcopy(_settled(tuple(rows), has_model))


def notes(allowed):
    return "; ".join(allowed.notes)


@pytest.mark.slow
@pytest.mark.parametrize("has_model", [True, False])
@pytest.mark.parametrize("rows", [HEAD, MIXED, ALL], ids=["head", "mixed", "all"])
def test_runpps_results_give_a_bound_just_short_of_the_true_edge(rows, has_model):
    found = (place := Street(rows, has_model)).run(SETTLED)
    assert not any(allowed.degraded for allowed in found)
    assert 0 < min(place.room) <= place.room[-1] < 0.45
    assert found[-1].status == "bounded"


def test_silence_narrows_the_set_by_degrees_and_a_reading_restores_it():
    place, before = settled(HEAD + VOLTAGES)
    found = place.run(30, lambda values: values[:0])
    u_max = np.array([before, *(allowed.u_max for allowed in found)])
    assert np.diff(u_max).min() > -0.1
    early, middle, late = u_max[1:].reshape(3, -1).mean(axis=1)
    assert late < middle < early < before
    assert {allowed.status for allowed in found} == {"bounded"}
    assert not found[0].degraded
    assert "nothing usable has come from sensor 10 (p at line 0)" in notes(found[-1])
    after = place.run(2)[-1]
    assert not after.degraded
    assert after.u_max == pytest.approx(before, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "wrong"),
    [
        (10, lambda p: 0.6 * p),
        (10, lambda p: -p),
        (10, lambda p: 0.0),
        (13, lambda v: v + 0.02),
        (13, lambda v: 10 * v),
        (17, lambda p: 0.3 * p),
        (17, lambda p: 1e300),
    ],
)
def test_a_sensor_that_contradicts_the_others_is_set_aside_and_named(row, wrong):
    place, before = settled(ALL)
    for allowed in place.run(
        10, lambda values: values.mask(values.index == row, wrong(values[row]))
    ):
        assert allowed.degraded
        assert f"sensor {row} (" in notes(allowed)
        assert "set aside" in notes(allowed)
        assert allowed.u_max > before - 0.1
    assert min(place.room) > 0
    assert not place.run(2)[-1].degraded


@pytest.mark.slow
@pytest.mark.parametrize("rows", [HEAD, HEAD + VOLTAGES, ALL], ids=["head", "voltages", "all"])
@pytest.mark.parametrize("loads", [[3], [0, 1, 2, 3]], ids=["one bus", "every bus"])
def test_a_real_jump_in_load_is_believed_at_once(rows, loads):
    place, _ = settled(rows)
    place.net.load.loc[loads, ["p_mw", "q_mvar"]] *= 1 + 0.8 / len(loads)
    found = place.run(10)
    assert not any("set aside" in notes(allowed) for allowed in found)
    assert min(place.room) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "factor", "is_first", "has_model"),
    [
        (HEAD[:1], 1e3, False, True),  # kW for MW
        (HEAD, 1e3, True, False),
        (ALL, 1e3, True, True),
        (ALL, 1e3, False, True),
        (ALL, 1e3, False, False),
        (HEAD, 8, False, True),  # these could be real, and are believed for a step
        (HEAD, 3, False, False),
        (HEAD + VOLTAGES, 0.2, False, True),
        (ALL, 3, False, True),
        (ALL, 30, True, True),
    ],
)
def test_one_reading_of_the_wrong_size_is_outlived(rows, factor, is_first, has_model):
    place, usual = settled(rows, has_model)
    place = Street(rows, has_model) if is_first else place
    is_power = place.sensors.measurement_type != "v"
    assert place.run(1, lambda values: values.mask(is_power, factor * values))[0].degraded
    found = place.run(15)
    assert min(place.room) > 0
    assert not any(allowed.degraded for allowed in found[5:])
    assert found[-1].u_max > usual - 0.15


def test_a_sensor_that_stays_in_kw_stays_set_aside():
    place, usual = settled(HEAD)
    found = place.run(12, lambda values: values * [1, 1e3])
    assert all("the others: sensor 11 (q at line 0)" in notes(allowed) for allowed in found)
    assert found[-1].u_max == pytest.approx(usual, abs=0.1)


@pytest.mark.slow
def test_late_meters_that_arrive_off_the_clock_still_place_the_load():
    room = {}
    for is_sent in (False, True):
        place = Street(
            HEAD[:1] + METERS, interval_s=[0, 30, 30, 30, 30], delay_s=[0, 20, 20, 20, 20]
        )
        place.net.load.loc[[0, 3], "p_mw"] = 0.36, 0.24  # nearer to the source than the model says
        for step in range(30):
            found = place.run(1, lambda values: values[: 5 if is_sent and step % 3 == 0 else 1])  # noqa: B023
        room[is_sent] = place.room[0]
    assert not found[0].degraded
    assert 0 < room[True] < room[False] - 0.02


def test_a_utility_that_is_pickled_goes_on_alike():
    place, _ = settled(ALL)
    place.run(1)
    assert pickle.loads(pickle.dumps(place)).run(2) == place.run(2)


@pytest.mark.slow
@pytest.mark.parametrize("way", [-1, 1])
def test_a_drifting_source_is_followed_by_its_voltages(way):
    place = Street(HEAD + VOLTAGES, source_std_pu=0.003)
    place.run(SETTLED)
    room = place.room[-1]
    for _ in range(10):
        place.net.ext_grid.vm_pu += way * 0.0005
        found = place.run(2)
        assert not any(allowed.degraded for allowed in found)
        assert place.room[-1] == pytest.approx(room, abs=0.08)
        assert min(place.room) > 0


def test_a_source_that_is_not_measured_costs_its_stated_spread():
    steady, drifting = (Street(HEAD, source_std_pu=x).run(5)[-1].u_max for x in (0.0, 0.004))
    assert drifting < steady - 0.05


def test_sensors_that_a_switch_cuts_off_do_no_harm():
    place = Street([*ALL, ("i", "line", 3, "from", 1e-4), ("p", "line", 3, "to", 0.002)])
    place.run(3)
    pp.create_switch(place.net, 3, 3, "l", closed=False)
    place.utility.update_net(place.net)
    found = place.run(10)[-1]
    assert found.status == "free"
    assert "set aside" not in notes(found)


def test_the_order_of_the_values_does_not_matter():
    assert Street(ALL).run(3) == Street(ALL).run(3, lambda values: values[::-1].astype("Float64"))


def test_a_reading_of_the_wrong_form_is_refused():
    report, one = ns.FleetReport(0.0, 0.0), pd.Series({1: 0.5})
    for utility, reading, message in (
        (Street(HEAD).utility, ns.MeterReading(0, one, one), "has sensors"),
        (Street(HEAD).utility, ns.MeterReading(0, measured=one), "row 1, which is not in sensors"),
        (ns.Utility(street()), ns.MeterReading(0, measured=one), "sensors"),
    ):
        with pytest.raises(ns.NetSafeError, match=message):
            utility.bound(reading, report)


def test_an_overload_that_the_voltages_deny_orders_the_devices_off():
    place, _ = settled(ALL)
    (found,) = place.run(1, lambda v: v.mask(place.sensors.measurement_type != "v", 8 * v))
    assert (found.status, found.u_max) == ("infeasible", -1)


def test_a_covariance_that_rounding_has_spoilt_is_dropped():
    place, usual = settled(HEAD)
    place.utility._core.memory.kalman.belief.own[:] *= -1e3
    found = place.run(10)
    assert "starts afresh" in notes(found[0])
    assert min(place.room) > 0
    assert found[-1].u_max > usual - 0.15


@pytest.mark.parametrize("q_mvar", [0.15, -0.15])
def test_a_bus_sensor_that_also_sees_the_shunt_is_set_aside(q_mvar):
    net, sensors = street(), table([*HEAD, ("q", "bus", 4, None, 0.001)])
    pp.create_shunt(net, 4, q_mvar)
    measured, found = from_results(solved(net), sensors), []
    for value in (measured[12], net.res_bus.q_mvar[4]):
        with pytest.warns(ns.NetSafeWarning, match="has a shunt"):
            utility = ns.Utility(net, ns.NormalLoads(net, std=0.03), sensors=sensors)
        reading = ns.MeterReading(0, measured=measured.mask(measured.index == 12, value))
        found.append(utility.bound(reading, ns.FleetReport(0.01, 0.01)))
    assert not found[0].degraded
    assert "set aside as implausible or contradicting the others: sensor 12" in notes(found[1])
