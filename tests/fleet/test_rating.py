import copy

import numpy as np
import pandas as pd
import pytest
from cases import assert_unchanged, chain

import pp_netsafe as ns
from pp_netsafe.errors import InputError, NetSafeWarning


def fleet_of(**cells):
    net = chain()
    ns.create_tcl_fleets_from_list(net, pd.DataFrame({"bus": [1], "count": 200, **cells}))
    return net


@pytest.mark.parametrize("kind", ["air_conditioner", "heat_pump", "water_heater", "refrigerator"])
def test_a_rated_device_draws_its_rating_and_cycles_like_its_preset(kind):
    rated, usual = fleet_of(kind=kind, rated_kw=1.4), fleet_of(kind=kind)
    assert rated.load.p_mw.iloc[-1] == pytest.approx(0.0014 * rated.tcl_device.on.sum())
    assert rated.tcl.p_rated_mw[0] == pytest.approx(0.0014)
    ours, theirs = rated.tcl_device, usual.tcl_device
    for other in ("p_transfer_kw", "c_kwh_per_c"):  # equation (2) has only these two products
        np.testing.assert_allclose(ours.r_c_per_kw * ours[other], theirs.r_c_per_kw * theirs[other])


def test_ten_small_heat_pumps_offer_no_more_than_they_draw():
    net = fleet_of(kind="heat_pump", count=10, rated_kw=1.4)
    hour = ns.regulation_capacity(net, hours=1).loc[0]
    assert hour.up_mw + hour.down_mw == pytest.approx(0.014)
    assert hour.baseline_mw == pytest.approx(0.007, abs=0.002)


@pytest.mark.parametrize(
    ("cells", "heat_kw", "cop"),
    [
        ({"cop": 3}, -6, 3),
        ({"p_transfer_kw": -8}, -8, 4),
        ({"p_transfer_kw": -6.2, "cop": 3}, -6.2, 3.1),
    ],
)
def test_the_rating_completes_heat_flow_and_cop(cells, heat_kw, cop):
    devices = fleet_of(rated_kw=2, c_kwh_per_c=0.7, **cells).tcl_device
    found = devices[["p_transfer_kw", "cop", "c_kwh_per_c"]]
    np.testing.assert_allclose(found, [[heat_kw, cop, 0.7]] * 200)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"rated_kw": [2, 3], "p_transfer_kw": 6, "cop": 3}, "to within 5 %"),
        ({"rated_kw": [2, 0.1], "p_transfer_kw": 6}, "a cop of"),
        ({"rated_kw": [2, 2000]}, "in kW"),
        ({"rated_kw": [2, -2]}, "above 0"),
    ],
)
def test_a_rating_that_cannot_be_is_refused_by_its_row(cells, words):
    net = chain()
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match=f"row 1: rated_kw.*{words}"):
        ns.create_tcl_fleets_from_list(net, pd.DataFrame({"bus": 1, **cells}))
    assert_unchanged(net, before)


def test_a_device_too_small_for_its_listed_house_is_pointed_out():
    with pytest.warns(NetSafeWarning, match="row 0.*always on"):
        net = fleet_of(kind="heat_pump", rated_kw=1, r_c_per_kw=2)
    assert ns.baseline_mw(net) == pytest.approx(0.2)
