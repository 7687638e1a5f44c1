"""The compiled draws have the mean and the covariance of the Kalman filter's belief."""

import numpy as np
import pytest
from cases import FIXED, chain, drawn_ranges
from scipy import linalg
from sensor_cases import HEAD, METERS, VOLTAGES, from_results, solved, table

import pp_netsafe as ns
from pp_netsafe.utility.estimation.kalman.outlook import ahead

N_DRAWS = 20_000


def drawn_and_believed(rows, source_std_pu):
    """Return draws of each bus's p, each one's q, and the source's shift; and their moments."""
    net = chain(9, r_ohm=0.3, x_ohm=0.2, load_mw=0.3)
    net.load.q_mvar = 0.1
    for bus in (2, 5, 8):
        ns.create_tcl_fleet(net, bus, 150, spec=FIXED)
    utility = ns.Utility(
        net, ns.NormalLoads(net, std=0.15, persistence=0.9999, correlation=0.2),
        limits=ns.Limits(0.5), sensors=(sensors := table(rows)), source_std_pu=source_std_pu,
    )  # fmt: skip
    net.load.loc[net.load.tcl_id.notna(), ["p_mw", "q_mvar"]] = 0.45, 0.0
    measured = from_results(solved(net), sensors)
    noise = np.random.default_rng(0).normal(0, sensors.std_dev, (3, len(sensors)))
    for time_s in range(0, 30, 10):  # until the counts are too narrow to be cut off at their ends
        reading = ns.MeterReading(time_s, measured=measured + noise[time_s // 10])
        utility.bound(reading, ns.FleetReport(0.4, 0.4, command=0))
    reading, report = ns.MeterReading(30, measured=measured), ns.FleetReport(0.0, 0.0, command=0)
    _, update, flows, _ = utility._core._look_ahead(reading, report)

    scenarios = flows.scenarios(np.array([1, 2], np.uint32))
    p, q = drawn_ranges(flows, scenarios, N_DRAWS, 0.0, 0.0)[0]
    draws = np.hstack([p[:, 1:9], q[:, 1:9], p[:, 9:10]]).T

    core, memory = utility._core, update.memory.kalman
    dynamics = core.tracker._filters[0].channels.dynamics
    belief = ahead(dynamics, memory.belief, memory.calibration.fast, core.sites.table(40))
    rated = dynamics.states.rated[..., 0]
    factors = belief.factors.reshape(belief.mean.size, -1)
    covariance = linalg.block_diag(*belief.own) + factors @ belief.weights @ factors.T
    p, q = (
        linalg.block_diag(*([part == 0, part == 1, each] for each in rated[part]))
        for part in (0, 1)
    )
    power = np.vstack([p[:8], q[:8], p[8:9]])
    return draws, power @ belief.mean.ravel(), power @ covariance @ power.T


@pytest.mark.parametrize("rows", [HEAD, HEAD + VOLTAGES, HEAD + METERS[:2]])
def test_draws_have_the_moments_of_the_belief(rows):
    draws, mean, covariance = drawn_and_believed(rows, 0.003)
    std = np.sqrt(np.diag(covariance))
    assert abs((draws.mean(axis=1) - mean) / std).max() < 0.05
    assert abs((np.cov(draws) - covariance) / np.outer(std, std)).max() < 0.06


def test_under_a_head_sensor_the_sum_is_narrow_though_each_bus_is_wide():
    draws, _, covariance = drawn_and_believed(HEAD, 0.0)
    total, believed = draws[:8].sum(axis=0).std(), np.sqrt(covariance[:8, :8].sum())
    assert total < 0.4 * np.sqrt(draws[:8].var(axis=1).sum())
    assert 0.97 * believed < total < 1.25 * believed
