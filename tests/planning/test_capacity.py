import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, VOLTAGE_ONLY, chain, reference_net
from scipy import optimize, stats

import pp_netsafe as ns


def test_one_bus_has_its_closed_form():
    net = chain(load_mw=0.6)
    ns.create_tcl_fleet(net, 1, 200, spec=FIXED)
    loads = ns.NormalLoads(net, mean=pd.Series([1.0, 1.0, 1.9], [0, 3600, 3601]))
    table, baseline = ns.regulation_capacity(net, loads, hours=2), ns.baseline_mw(net)
    most, counts = 0.95 * 0.05 / 0.04, np.arange(201)

    def risk(p_mw):
        return stats.binom.pmf(counts, 200, p_mw / 1.2) @ stats.norm.sf(
            most - 0.006 * counts, 0.6, 0.06
        )

    first = table.loc[0]
    assert 0.04 < risk(baseline + first.up_mw) <= 0.05
    assert first.up_mw == pytest.approx(
        optimize.brentq(lambda p: risk(p) - 0.05, 0.1, 1) - baseline, abs=0.01
    )
    assert first.worst_case_up_mw == pytest.approx(most - 0.6 * 1.3 - baseline, abs=0.002)
    assert (first.down_mw, first.up_limit, first.down_limit) == (
        pytest.approx(baseline),
        "min_vm_pu at bus 1",
        "every device off",
    )
    assert table.loc[1, ["baseline_safe", "offer_mw"]].tolist() == [False, 0]


@pytest.mark.slow
def test_the_offer_is_rarely_cut_and_half_as_much_again_often_is():
    net = reference_net()
    loads = ns.NormalLoads(net, mean=0.5, persistence=0.9)
    offer_mw = ns.regulation_capacity(net, loads, hours=1, limits=VOLTAGE_ONLY).offer_mw[0]
    wave = np.clip(1.3 * np.sin(np.arange(700) / 8), -1, 1)
    cut = [
        ns.simulate(
            net, ns.baseline_mw(net) + factor * offer_mw * wave, loads=loads, limits=VOLTAGE_ONLY
        ).steps.cut.mean()
        for factor in (1, 1.5)
    ]
    assert offer_mw > 0.1
    assert cut[0] < 0.07
    assert cut[1] > max(4 * cut[0], 0.1)


@pytest.mark.parametrize("way", ["down", "up"])
def test_the_mending_change_is_the_least_that_keeps_the_risk(way):
    net = chain(load_mw=0.9 if way == "down" else 0.6)
    sgen_mw = 0.0 if way == "down" else 2.35
    pp.create_sgen(net, 1, sgen_mw)
    ns.create_tcl_fleet(net, 1, 200, spec=FIXED)
    loads = ns.NormalLoads(net, sgen_std=0.0)
    hour, counts = ns.regulation_capacity(net, loads, hours=1).loc[0], np.arange(201)

    def risk(change_mw):
        load = stats.norm(net.load.p_mw[0] - sgen_mw + 0.006 * counts, net.load.p_mw[0] / 10)
        unsafe = load.sf(0.95 * 0.05 / 0.04) + load.cdf(-1.05 * 0.05 / 0.04)
        return stats.binom.pmf(counts, 200, (hour.baseline_mw + change_mw) / 1.2) @ unsafe

    assert risk(0) > 0.1
    assert 0.04 < risk(hour.mend_up_mw - hour.mend_down_mw) <= 0.05
    assert hour[f"mend_{way}_mw"] == hour.mend_up_mw + hour.mend_down_mw
    assert hour.mend_limit == f"{'min' if way == 'down' else 'max'}_vm_pu at bus 1"
    assert not np.signbit(hour.filter(like="_mw").to_numpy(float)).any()
    assert hour.offer_mw == 0


def test_a_load_that_breaks_the_limit_by_itself_has_no_mending_change():
    net = chain(load_mw=1.3)
    ns.create_tcl_fleet(net, 1, 200, spec=FIXED)
    hour = ns.regulation_capacity(net, hours=1).loc[0]
    assert hour[["mend_down_mw", "mend_up_mw"]].isna().all()
    assert hour.mend_limit == "min_vm_pu at bus 1"
