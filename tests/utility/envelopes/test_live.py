"""Envelopes from the sensors, on a line whose voltage has a closed form."""

import pickle

import pandas as pd
import pytest
from cases import FIXED
from envelope_cases import LOAD_MW, ROOM_MW, STD, asking, one_interval, true_risk, with_chargers

import pp_netsafe as ns


def utility_of(net, persistence=0.99):
    return ns.Utility(net, ns.NormalLoads(net, std=STD, persistence=persistence))


def metered(p_mw, time_s=0.0):
    return ns.MeterReading(time_s, pd.Series({1: p_mw}), pd.Series({1: 0.0}))


@pytest.mark.parametrize("load_mw", [0.55, 0.85])
def test_power_that_is_told_is_taken_off_the_reading(load_mw):
    told = asking({1: 1.0}, p_mw=0.2)
    found = utility_of(with_chargers(1.0)).envelopes(metered(load_mw + 0.2), requests=told)
    assert 0.005 < ROOM_MW - load_mw - found.max_p_mw[0] < 0.03  # a step's deviation is 0.01


def test_a_meter_that_sees_untold_power_is_not_believed():
    found = utility_of(with_chargers(1.0)).envelopes(metered(LOAD_MW - 0.15))
    assert 0.02 < true_risk(found.max_p_mw[0]) <= 0.05
    assert "no p_mw is told for 1" in found.attrs["notes"][-1]


def test_a_live_envelope_holds_the_schedule_that_an_aggregator_falls_back_on():
    net, told = with_chargers(1.0, 1.0), asking({1: 1.0, 2: 1.0}, p_mw=0.0)
    schedule = one_interval(net, requests=asking({2: 0.0}))
    found = utility_of(net).envelopes(metered(LOAD_MW), requests=told, schedule=schedule)
    assert (found.max_p_mw >= schedule.max_p_mw).all()
    assert set(found.status) == {"bounded"}
    assert found.max_p_mw.sum() < ROOM_MW - LOAD_MW


def test_a_schedule_that_is_no_longer_safe_is_curtailed_and_says_so():
    net, told = with_chargers(1.0), asking({1: 1.0}, p_mw=0.0)
    found = utility_of(net).envelopes(metered(0.87), requests=told, schedule=one_interval(net))
    assert found.status[0] == "curtailed"
    assert found.max_p_mw[0] < ROOM_MW - 0.87


def test_fleets_and_a_charger_do_not_both_get_the_same_room():
    net, report = with_chargers(0.3), ns.FleetReport(0.0, 0.0)
    ns.create_tcl_fleet(net, 1, 100, spec=FIXED)
    reading, told = metered(LOAD_MW + 0.15), asking({1: 0.3}, p_mw=0.0)

    def u_max(most_mw):
        utility = utility_of(net)
        utility.envelopes(reading, requests=told.assign(max_p_mw=most_mw), commands=(0, 0))
        return utility.bound(reading, report).u_max

    assert u_max(0.0) > u_max(0.1) + 0.1  # 0.1 MW is 17 of about 75 devices that are off
    assert utility_of(net).bound(reading, report).u_max < u_max(0.1)  # it allows for 0.3 MW


def test_a_utility_with_flexible_rows_is_pickled_and_goes_on_alike():
    net, told = with_chargers(1.0), asking({1: 1.0}, p_mw=0.0)
    utility = utility_of(net)
    utility.envelopes(metered(0.6), requests=told)
    again = pickle.loads(pickle.dumps(utility))
    ours, theirs = (one.envelopes(metered(0.61, 10.0), requests=told) for one in (utility, again))
    assert ours.equals(theirs)
