"""The schedule of operating envelopes, against closed forms and pandapower."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, assert_unchanged, chain
from envelope_cases import ROOM_MW, asking, one_interval, true_risk, with_chargers

import pp_netsafe as ns
from pp_netsafe.errors import InputError


@pytest.mark.parametrize("fairness", ["equal", "proportional", "total"])
def test_the_sum_of_the_ranges_has_a_risk_just_below_epsilon(fairness):
    net = with_chargers(1.0, 1.0)
    before, found = copy.deepcopy(net), one_interval(net, fairness=fairness)
    assert 0.025 < true_risk(found.max_p_mw.sum()) <= 0.05
    assert set(found.status) == {"bounded"}
    assert set(found.binding_max) == {"min_vm_pu at bus 1"}
    assert_unchanged(net, before)


def test_each_rule_shares_between_a_near_and_a_far_charger_in_its_own_way():
    net = chain(3, r_ohm=2.0, load_mw=0.2)  # a MW at bus 2 drops its voltage twice as far
    index = pp.create_loads(net, [1, 2], 0.0)
    ns.set_flexible(net, "load", index, aggregator="A", min_p_mw=0, max_p_mw=3.0)
    equal, proportional, total = (
        one_interval(net, fairness=rule).max_p_mw for rule in ("equal", "proportional", "total")
    )
    assert equal[0] == pytest.approx(equal[1])
    assert proportional[0] == pytest.approx(2 * proportional[1], rel=0.05)
    assert total[1] < 0.01 * total[0]
    assert equal.sum() < proportional.sum() < total.sum()


def test_a_charger_on_another_feeder_is_not_held_back():
    net = with_chargers(1.0)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 10.0), 1.0, 0.5, 0.0, 0.0, 1.0)
    ns.set_flexible(
        net, "load", pp.create_load(net, 2, 0.0), aggregator="B", min_p_mw=0, max_p_mw=2
    )
    found = one_interval(net)
    assert (list(found.status), found.max_p_mw[1]) == (["bounded", "free"], 2)


def test_a_generator_is_limited_in_its_own_sign():
    net = chain(x_ohm=1.0, load_mw=0.0)
    ns.set_flexible(
        net, "sgen", pp.create_sgen(net, 1, 0.0), aggregator="A", min_p_mw=0, max_p_mw=3
    )
    found = one_interval(net).iloc[0]
    assert (found.min_p_mw, found.binding_min, found.binding_max) == (0, "", "max_vm_pu at bus 1")
    net.sgen.p_mw = found.max_p_mw
    pp.runpp(net, numba=False)
    assert 1.049 < net.res_bus.vm_pu[1] <= 1.05


def test_room_that_one_charger_does_not_ask_for_goes_to_the_other():
    net = with_chargers(1.0, 1.0)
    found = one_interval(net, requests=asking({1: 0.05}))
    assert (list(found.status), found.max_p_mw[0]) == (["free", "bounded"], 0.05)
    assert 0.025 < true_risk(found.max_p_mw.sum()) <= 0.05


def test_a_request_with_a_time_holds_for_that_interval_alone():
    requests = asking({1: 0.05}, start_s=900.0)
    found = ns.operating_envelopes(with_chargers(0.2), hours=0.75, requests=requests)
    assert list(found.start_s) == [0, 900, 1800]
    assert list(found.max_p_mw) == [0.2, 0.05, 0.2]


def test_a_request_for_part_of_an_interval_leaves_the_rest_its_usual_range():
    net, short = with_chargers(0.2), asking({1: 0.0}, start_s=0.0, end_s=300.0)
    assert one_interval(net, requests=short).max_p_mw[0] == 0.2
    both = pd.concat([short, asking({1: 0.1})])
    assert one_interval(net, requests=both).max_p_mw[0] == 0.1


def test_a_guarantee_is_granted_before_anything_is_shared():
    found = one_interval(with_chargers(1.0, 1.0, guaranteed_p_mw=[0.3, 0]), fairness="total")
    assert found.max_p_mw[0] >= 0.3
    assert true_risk(found.max_p_mw.sum()) <= 0.05


def test_a_guarantee_that_cannot_be_certified_is_granted_with_its_risk():
    owed = ROOM_MW - 0.75
    found = one_interval(with_chargers(1.0, 1.0, guaranteed_p_mw=[owed, 0]))
    assert list(found.max_p_mw) == [owed, 0]
    assert set(found.status) == {"infeasible"}
    assert true_risk(owed) < found.risk_bound[0] < true_risk(owed) + 0.07


def test_a_schedule_leaves_room_for_the_fleets_baseline():
    net = with_chargers(1.0)
    ns.create_tcl_fleet(net, 1, 60, spec=FIXED)
    alone, beside = one_interval(with_chargers(1.0)), one_interval(net)
    assert (alone.max_p_mw - beside.max_p_mw)[0] == pytest.approx(ns.baseline_mw(net), rel=0.2)


def test_an_aggregator_sees_its_own_ranges_and_nothing_else():
    found = one_interval(with_chargers(1.0, 1.0, 1.0))
    found.attrs["notes"] = ("the sensor at bus 1 is frozen",)
    own = ns.envelopes_for(found, "B")
    assert (list(own.element), own.attrs) == ([2, 3], {})
    assert "bus" not in own.to_csv()
    with pytest.raises(InputError, match="no envelopes for aggregator 'C'"):
        ns.envelopes_for(found, "C")


def test_flexible_rows_are_saved_with_the_net():
    net = with_chargers(1.0, 0.1, guaranteed_p_mw=0.0042, power_factor=0.95)
    assert one_interval(pp.from_json_string(pp.to_json(net))).equals(one_interval(net))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"min_p_mw": [0, 2]}, r"load\D*2.*min_p_mw is above max_p_mw"),
        ({"guaranteed_p_mw": [0, 2]}, r"load\D*2.*guaranteed_p_mw is not from"),
        ({"max_p_mw": [1, np.nan]}, r"load\D*2.*max_p_mw is not a finite"),
        ({"index": [1, 9]}, r"load\D*9 is not in the net"),
        ({"phase": ["a", "x"]}, r"load\D*2.*phase is not known"),
        ({"max_p_mw": [1, 1, 1]}, "3 values for 2 rows"),
        ({"aggregator": " "}, "must be a name"),
    ],
)
def test_a_bad_row_is_named_and_the_net_stays_as_it_was(change, words):
    net = chain()
    pp.create_loads(net, [1, 1], 0.0)
    before, good = copy.deepcopy(net), {"aggregator": "A", "min_p_mw": 0, "max_p_mw": 1}
    with pytest.raises(InputError, match=words):
        ns.set_flexible(net, "load", **({"index": [1, 2]} | good | change))
    assert_unchanged(net, before)


@pytest.mark.parametrize(
    ("requests", "words"),
    [
        (asking({1: 0.1, 0: 0.1}), r"row 1 \(load 0\): is not a flexible row"),
        (asking({1: -0.1}), r"row 0 \(load 1\): min_p_mw is above"),
        (asking({1: "much"}), "max_p_mw is not a number"),
        (asking({1: 0.1}).drop(columns="min_p_mw"), "has no column"),
    ],
)
def test_a_bad_request_is_named(requests, words):
    with pytest.raises(InputError, match=words):
        one_interval(with_chargers(1.0), requests=requests)


def test_a_net_with_no_flexible_row_and_a_schedule_too_long_are_refused():
    with pytest.raises(InputError, match="set_flexible"):
        one_interval(chain())
    with pytest.raises(InputError, match="fewer hours"):
        ns.operating_envelopes(with_chargers(1.0), hours=1e7)
