import numpy as np
import pandas as pd
import pytest
from cases import chain
from hypothesis import given
from hypothesis import strategies as st
from phase_cases import street

import pp_netsafe as ns
from pp_netsafe.loads import Sites, natural_duty, require_fleets


def spec(kw):
    return ns.TclSpec(p_transfer_kw=-2.5 * kw, cop=2.5, power_factor=1.0)


def groups_of(net):
    return Sites(net, ns.NormalLoads(net), require_fleets(net), ns.Limits()).groups


def with_fleets(fleets):
    net = chain()
    for n_devices, kw in fleets:
        ns.create_tcl_fleet(net, 1, n_devices, spec=spec(kw))
    return net


@pytest.mark.parametrize(
    ("fleets", "expected"),
    [
        ([(1, 8.0), (1, 2.0)], [1, 1]),
        ([(3, 6.0), (4, 6.3)], [7]),
        ([(300, 0.2), (1, 9.0)], [300, 1]),
        ([(100, 4.5), (200, 6.4)], [300]),
        ([(1, 0.2), (2, 2.0), (3, 2.6), (4, 9.0)], [1, 5, 4]),
    ],
)
def test_fleets_are_pooled_only_if_alike_or_too_many(fleets, expected):
    assert groups_of(with_fleets(fleets)).n_devices.tolist() == expected


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(1, 40), st.floats(0.1, 12)), min_size=1, max_size=5))
def test_groups_keep_the_number_the_sum_and_the_squares_of_the_ratings(fleets):
    groups = groups_of(with_fleets(fleets))
    ratings = np.repeat([kw / 1e3 for _, kw in fleets], [n for n, _ in fleets])
    n, mean, std = groups.n_devices, groups.rated[0], groups.rated_std[0]
    assert (n.sum(), n @ mean, n @ (mean**2 + std**2)) == pytest.approx(
        (len(ratings), ratings.sum(), ratings @ ratings)
    )


def test_pooled_shares_keep_the_fleets_total_at_rest():
    net = with_fleets([(100, 4.5), (100, 6.4)])
    report = ns.FleetReport(pd.Series([0.0003, 0.004]), pd.Series([0.0057, 0.006]))
    duty = natural_duty(groups_of(net).shares(report))
    assert duty == pytest.approx((0.05 * 4.5 + 0.4 * 6.4) / 10.9, abs=1e-3)


def test_only_groups_with_the_same_devices_are_twins():
    groups = groups_of(street((3, 4, "abc"), (3, 2, "unknown"), (3, 1, "c")))
    sizes = pd.Series(groups.n_devices).groupby(groups.twin).agg(list)
    assert sorted(size for size in sizes if any(size)) == [[1], [2, 2, 2], [4, 4, 4]]
    assert groups.is_unknown_phase.tolist() == (groups.n_devices == 2).tolist()
