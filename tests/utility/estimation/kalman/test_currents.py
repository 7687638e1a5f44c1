"""A current at the head, whose reading does not say which way the power flows."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, VOLTAGE_ONLY, chain
from hypothesis import given
from hypothesis import strategies as st
from sensor_cases import table

import pp_netsafe as ns
from pp_netsafe.utility.estimation.kalman.currents import half_circle

CURRENT = ("i", "line", 0, "from", 2e-4)
ROOM_MW = (0.95 - 0.95**2) / 0.04  # the net power at which the voltage is 0.95 pu


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.02, 2), st.floats(-0.9, 0.9), st.booleans())
def test_the_moments_on_a_half_circle_are_those_of_a_fine_sum(x, y, std, rho, is_positive):
    mean, covariance = np.array([x, y]), std**2 * np.array([[1, rho / 2], [rho / 2, 1 / 4]])
    angles, way = np.linspace(-np.pi / 2, np.pi / 2, 200_001), 1 if is_positive else -1
    points = 1.5 * np.column_stack([way * np.cos(angles), np.sin(angles)])
    logs = -((points - mean) @ np.linalg.inv(covariance) * (points - mean)).sum(axis=1) / 2
    weights = np.exp(logs - logs.max())
    expected = logs.max() + np.log(weights.mean() * np.pi / np.sqrt(np.linalg.det(covariance)))
    weight, centre, _ = half_circle(mean, covariance, 1.5, way)
    assert weight == pytest.approx(expected, abs=0.3)
    assert centre == pytest.approx(weights @ points / weights.sum(), abs=0.1)


def run(pv_mw, *, has_model=False, swing=0.0, more=(), seed=0):
    """Return the sets, and the mean power at each u_max. The aggregator swings within the set."""
    net, rng = chain(load_mw=0.7), np.random.default_rng(seed)
    net.load.q_mvar = 0.1
    pp.create_sgen(net, 1, pv_mw[0])
    ns.create_tcl_fleet(net, 1, 150, spec=FIXED)
    loads = ns.NormalLoads(net, std=0.01, sgen_std=0.1, persistence=0.98) if has_model else None
    sensors = table([CURRENT, *more])
    utility = ns.Utility(net, loads, limits=VOLTAGE_ONLY, sensors=sensors, seed=seed)
    n_on, command, found, at_most = 50, 0.0, [], []
    for step, generation in enumerate(pv_mw):
        p_mw = rng.normal(0.7, 0.003) - generation + 0.006 * n_on
        vm_pu = 0.5 + np.sqrt(0.25 - 0.04 * p_mw)
        exact = [np.hypot(p_mw, 0.1) / vm_pu / (10 * np.sqrt(3)), p_mw / vm_pu][: len(sensors)]
        measured = pd.Series(rng.normal(exact, sensors.std_dev), sensors.index)
        report = ns.FleetReport(0.01, 0.02, command=command)
        found.append(
            allowed := utility.bound(ns.MeterReading(10 * step, measured=measured), report)
        )
        change = allowed.u_max * (150 - n_on if allowed.u_max > 0 else n_on)
        at_most.append(p_mw + 0.006 * change)
        command = float(np.clip(swing * (-1) ** step, allowed.u_min, allowed.u_max))
        n_on += rng.binomial(150 - n_on, 0.01 + 0.99 * max(command, 0)) - rng.binomial(
            n_on, 0.02 + 0.98 * max(-command, 0)
        )
    return found, np.array(at_most)


def says_both(allowed):
    return any("both directions of the flow at sensor 10" in note for note in allowed.notes)


SUNSET = np.append(np.linspace(1.8, 0, 60), np.zeros(10))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("swing", [0.0, 0.2])
def test_the_bound_holds_when_the_flow_reverses(swing, seed):
    found, at_most = run(SUNSET, swing=swing, seed=seed)
    assert any(map(says_both, found[20:40]))
    assert {allowed.status for allowed in found[-10:]} == {"bounded"}
    assert np.count_nonzero(at_most > ROOM_MW) <= 2  # of the last 25 or so, which can bind
    assert at_most.max() < ROOM_MW + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_slow_trend_does_not_decide_the_direction(seed):
    found, at_most = run(np.linspace(1.6, 0, 200), seed=seed)
    assert says_both(found[-1])
    assert ROOM_MW - 0.3 < at_most[-40:].mean() < at_most.max() < ROOM_MW


def test_the_fleets_response_decides_the_direction():
    found, at_most = run(SUNSET, swing=0.2)
    assert not any(map(says_both, found[-20:]))
    assert at_most[-10:].mean() > ROOM_MW - 0.15


def test_a_power_beside_the_current_leaves_no_doubt():
    found, _ = run(SUNSET, more=[("p", "line", 0, "from", 0.002)])
    assert sum(map(says_both, found)) <= 2  # where the power is all but zero
    assert not any(allowed.degraded for allowed in found)


def test_a_current_that_stays_near_zero_is_used():
    found, _ = run(1.0 + 0.03 * np.sin(np.arange(40) / 3), has_model=True)
    assert {(allowed.status, allowed.degraded) for allowed in found} == {("free", False)}
