"""What the utility believes at a start and after a gap, and what it says of itself."""

import numpy as np
import pandas as pd
import pytest
from cases import FIXED, chain
from scipy import stats
from sensor_cases import HEAD, from_results, solved, table

import pp_netsafe as ns

N, RATED_MW, RATE = 100, 0.006, 0.01


class TwoFleets:
    """One fleet next to the source, and one at the far end, where only its count matters."""

    def __init__(self, natural, actual, sensors, load_std=0.05):
        self.net = chain(3, r_ohm=5.0, x_ohm=1e-3, load_mw=0.3)
        self.net.line.loc[0, "r_ohm_per_km"] = 1e-3
        for bus in (1, 2):
            ns.create_tcl_fleet(self.net, bus, N, spec=FIXED)
        self._load, self._n_far = stats.norm(0.3, 0.3 * load_std), round(N * actual[1])
        self._room_mw, self._sensors = 0.3 + RATED_MW * 95, sensors
        self._command = None
        limit = 0.5 + np.sqrt(0.25 - 0.05 * self._room_mw)
        self.utility = ns.Utility(
            self.net, ns.NormalLoads(self.net, std=load_std), limits=ns.Limits(limit, None, None),
            sensors=sensors,
        )  # fmt: skip
        self.net.load.loc[[2, 3], "p_mw"] = N * RATED_MW * np.array(actual)
        self._w = RATE * pd.Series(natural), RATE * (1 - pd.Series(natural))
        self._exact, self._rng = solved(self.net), np.random.default_rng(0)

    def bound(self, time_s):
        """The counts stand still, so the report claims a command of 0 where that was allowed."""
        allowed = self._bound(time_s)
        self._command = 0.0 if allowed.u_max >= 0 else None
        return allowed

    def _bound(self, time_s):
        report, swings = (
            ns.FleetReport(*self._w, command=self._command),
            self._load.rvs(2, self._rng) - 0.3,
        )
        if self._sensors is None:
            p_mw = self.net.res_bus.p_mw[1:] + swings * (time_s > 0)
            return self.utility.bound(ns.MeterReading(time_s, p_mw, 0 * p_mw), report)
        values = from_results(self._exact, self._sensors) + self._rng.normal(0, 0.002, 2)
        values.iloc[0] += swings.sum()
        return self.utility.bound(ns.MeterReading(time_s, measured=values), report)

    def risk(self, command):
        counts, on = np.arange(N + 1), self._w[0][1] + (1 - self._w[0][1]) * max(command, 0)
        stay = stats.binom.pmf(counts, self._n_far, (1 - self._w[1][1]) * (1 - max(-command, 0)))
        chances = np.convolve(stay, stats.binom.pmf(counts, N - self._n_far, on))[: N + 1]
        return chances @ self._load.sf(self._room_mw - RATED_MW * counts)


@pytest.mark.parametrize(
    ("sensors", "load_std"), [(table(HEAD), 0.05), (None, 0.3)], ids=["head", "every bus"]
)
@pytest.mark.parametrize(
    ("natural", "actual"),
    [((0.05, 0.8), (0.05, 0.8)), ((0.05, 0.5), (0.5, 0.75)), ((0.8, 0.1), (0.9, 0.55))],
    ids=["at rest", "pushed up", "pushed up, and the near one is usually on"],
)
def test_unlike_duties_are_covered_from_the_start_and_after_gaps(
    natural, actual, sensors, load_std
):
    place = TwoFleets(natural, actual, sensors, load_std)
    found = [place.bound(time_s) for time_s in (0, 10, 20, 40, 50, 400, 410)]
    assert {(allowed.status, allowed.degraded) for allowed in found} == {("bounded", False)}
    assert np.mean([place.risk(allowed.u_max) for allowed in found]) <= 0.05


def test_an_infeasible_start_says_that_the_utility_is_still_learning():
    net = chain(load_mw=1.5)
    ns.create_tcl_fleet(net, 1, 10, spec=FIXED)
    utility, p_mw = ns.Utility(net, ns.NormalLoads(net, std=0.01)), pd.Series({1: 1.5})
    report = ns.FleetReport(0.0, 0.0, command=-1.0)
    found = [utility.bound(ns.MeterReading(10 * k, p_mw, 0 * p_mw), report) for k in range(35)]
    assert {allowed.status for allowed in found} == {"infeasible"}
    assert "still learning the feeder's state, from 1 reading so far" in found[0].notes[0]
    assert not found[-1].notes


@pytest.mark.slow
@pytest.mark.parametrize(("true_std", "is_noted"), [(0.1, False), (0.3, True)])
def test_the_spread_is_called_too_small_only_if_it_is(true_std, is_noted):
    net = chain(5, r_ohm=0.4, load_mw=0.2)
    ns.create_tcl_fleet(net, 4, 150)
    assumed = ns.NormalLoads(net, std=0.1, persistence=0.99)
    sensors, notes = table(HEAD), []
    utility = ns.Utility(net, assumed, sensors=sensors, n_scenarios=320)
    rng, scores = np.random.default_rng(0), np.zeros(4)
    n_on = 50
    for step in range(120):
        scores = 0.99 * scores + np.sqrt(1 - 0.99**2) * rng.normal(size=4)
        n_on += rng.binomial(150 - n_on, 0.01) - rng.binomial(n_on, 0.02)
        net.load.p_mw = [*0.2 * (1 + true_std * scores), n_on * net.tcl.p_rated_mw[0]]
        net.load.loc[4, "q_mvar"] = n_on * net.tcl.q_rated_mvar[0]
        ns.run_distflow(net)
        measured = from_results(net, sensors) + rng.normal(0, 0.002, 2)
        reading = ns.MeterReading(10 * step, measured=measured)
        notes += utility.bound(reading, ns.FleetReport(0.01, 0.02, command=0.0)).notes
    assert any("spread is too small" in note for note in notes) == is_noted
