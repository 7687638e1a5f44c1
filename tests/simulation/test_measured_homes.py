"""The promise on measured household load, of which the utility has seen only other days."""

import pandas as pd
import pytest
from replay_cases import Evening, figures, measured_homes, sensors_of

import pp_netsafe as ns

pytestmark = pytest.mark.slow

EPSILON = 0.05


@pytest.mark.parametrize("layout", ["every bus", "head"])
def test_the_promise_holds_on_measured_homes(data_file, layout):
    # Against the load that really came, a step's risk is often near 0 or 1, so evenings are pooled.
    runs = []
    for seed, source in enumerate(["uci", "smart"] * 2):
        evening = Evening(measured_homes(data_file("homes.csv.gz"), source), seed, hours=2)
        options = evening.options(ns.synthetic_signal(3, seed=seed))
        sensors = sensors_of(evening.net, layout)
        runs.append(figures(ns.simulate(**options, sensors=sensors, epsilon=EPSILON)))
    total = pd.DataFrame(runs).sum()
    assert total.n_binding >= 50
    assert total.risk_sum / total.n_binding <= EPSILON
