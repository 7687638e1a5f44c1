import numpy as np
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY
from sensor_cases import HEAD, METERS, VOLTAGES, from_results, solved, street, table

import pp_netsafe as ns


def run(rows, spoil, n_steps=25, **timing):
    """Return the sets of a steady street whose load swings by 1 %."""
    net, sensors, rng = street(), table(rows, **timing), np.random.default_rng(0)
    loads = ns.NormalLoads(net, std=0.01)
    utility = ns.Utility(net, loads, limits=VOLTAGE_ONLY, sensors=sensors, n_scenarios=320)
    exact, found = from_results(solved(net), sensors), []
    for step in range(n_steps):
        values = spoil(step, exact + rng.normal(0, sensors.std_dev))
        report = ns.FleetReport(0.0, 0.0, command=0.0)
        found.append(utility.bound(ns.MeterReading(10 * step, measured=values), report))
    return found


def frozen_between(row, first, stop):
    held = {}

    def spoil(step, values):
        if first <= step < stop:
            values[row] = held.setdefault(row, values[row])
        return values

    return spoil


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 10])
@pytest.mark.parametrize("row", [10, 13, 16], ids=["head", "voltage", "bus meter"])
def test_a_frozen_sensor_is_named_until_it_moves_again(row, first):
    found = run(HEAD + VOLTAGES + METERS, frozen_between(row, first, 20))
    assert not any(allowed.degraded for allowed in found[: first + 3] + found[20:])
    for allowed in found[first + 6 : 20]:
        assert allowed.degraded
        assert f"frozen, for it repeats its last value: sensor {row} (" in allowed.notes[0]


def test_a_frozen_sensor_counts_as_a_silent_one():
    def silent(step, values):
        return values.mask((values.index == 10) & (step > 0))

    ends = [run(HEAD, spoil)[-1].u_max for spoil in (frozen_between(10, 0, 99), silent)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-3)


def test_a_late_meter_is_judged_by_the_values_that_it_sends():
    freeze = frozen_between(12, 0, 99)

    def spoil(step, values):
        return freeze(step, values).mask((values.index == 12) & (step % 3 != 0))

    found = run(HEAD + METERS[:1], spoil, interval_s=[0, 0, 30])
    assert "frozen" in found[-1].notes[0]


def test_a_sensor_that_rounds_may_repeat_itself():
    seen = []

    def rounded(step, values):
        seen.append(values.round(3))
        return seen[-1]

    found = run([*HEAD, ("v", "bus", 4, None, 0.0004)], rounded, n_steps=60)
    assert (pd.DataFrame(seen)[12].diff() == 0).sum() > 20
    assert not any(allowed.degraded for allowed in found)
