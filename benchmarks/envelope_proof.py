"""How tight and how fast the envelopes are, on one thread: python benchmarks/envelope_proof.py.

The parts are tightness, speed and area. Devices and load are synthetic.
"""

import copy
import sys
import time
import warnings
from functools import partial

import numba
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from peers import machine, race
from three_phases import peak_mb
from workloads import AREA, say, simbench_net

import pp_netsafe as ns
from pp_netsafe.grid import solve, sum_at
from pp_netsafe.loads import SCORES, Sites, active_fleets

EPSILON = 0.05


def european(seed=0):
    """70 % of the homes have an 11 kW charger and 60 % have 10 kW of PV, on the home's phase."""
    net, rng = pn.ieee_european_lv_asymmetric(), np.random.default_rng(seed)
    homes = net.asymmetric_load.copy()
    phases = np.array(list("abc"))[homes[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().argmax(axis=1)]
    for table, share, most in (("asymmetric_load", 0.7, 0.011), ("asymmetric_sgen", 0.6, 0.01)):
        has = rng.random(len(homes)) < share
        rows = [getattr(pp, f"create_{table}")(net, bus) for bus in homes.bus[has]]
        ns.set_flexible(
            net, table, rows, aggregator=table, min_p_mw=0, max_p_mw=most, phase=phases[has]
        )
    return net, ns.NormalLoads(net, std=0.3), ns.Limits(0.94, 1.1)


def low_voltage(code, *, with_export, n_devices=None):
    """Chargers of 22 kW at half of the loads, and perhaps as many batteries of 15 kW."""
    net = copy.deepcopy(simbench_net(code))
    buses = np.unique(net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1])
    spaced = np.linspace(0, len(buses) - 1, n_devices or len(buses)).astype(int)
    chargers, batteries = buses[spaced[::2]], buses[spaced[1::2]]
    rows = pp.create_loads(net, chargers, 0.0)
    ns.set_flexible(net, "load", rows, aggregator="cars", min_p_mw=0, max_p_mw=0.022)
    if with_export:
        rows = pp.create_storages(net, batteries, 0.0, 0.02)
        ns.set_flexible(net, "storage", rows, aggregator="homes", min_p_mw=-0.015, max_p_mw=0.015)
    return net, ns.NormalLoads(net, mean=0.4, std=0.15, sgen_mean=0.3), ns.Limits()


def share_of_exact(net, loads, limits, envelopes, size=600):
    """Return the envelopes' kW over those of the same shape that exact flows allow at ε.

    The flows are at the worst corner of each of the limits that are nearest to binding.
    """
    sites, rng = Sites(net, loads, active_fleets(net), limits), np.random.default_rng(1)
    rows, n_inputs = sites.flexible, sites.grid.n_inputs
    box = rows.consumed(envelopes[["min_p_mw", "max_p_mw"]].to_numpy())
    p, q = (
        np.array([np.interp(rng.standard_normal(size), SCORES, curve) for curve in part]).T
        for part in sites.table(0.0)
    )
    other = sites.fixed + [sum_at(sites.node, one, n_inputs) for one in p + 1j * q]

    def margins(other, power):
        inputs = other + [sum_at(rows.node, rows.per_mw * one[rows.row], n_inputs) for one in power]
        flow = solve(sites.grid, 0 * sites.fixed, np.arange(n_inputs), inputs.real, inputs.imag)
        return sites.limits.margins(flow)

    corners = {(True,) * len(rows), (False,) * len(rows)}
    for end in (0, 1):
        nudged = box[:, end] + 1e-4 * np.eye(len(rows) + 1, len(rows), -1)
        found = margins(other.mean(axis=0), nudged)
        slopes = (found[1:] - found[0]) / 1e-4
        worst = found[0] + np.minimum(*(slopes.T * (side - box[:, end]) for side in box.T)).sum(1)
        near = dict.fromkeys(map(tuple, (slopes < 0).T[np.argsort(worst)[:400]]))
        corners |= set(list(near)[:15])

    def scaled(factor):
        return np.clip(factor * box, rows.whole[:, :1], rows.whole[:, 1:])

    def risk(factor):
        powers = (np.where(corner, *scaled(factor).T[::-1])[None] for corner in corners)
        return np.mean(~np.all([margins(other, one).min(axis=1) >= 0 for one in powers], axis=0))

    low, high = 1.0, 1.64
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (middle, high) if risk(middle) <= EPSILON else (low, middle)
    return np.ptp(box, axis=1).sum() / np.ptp(scaled(low), axis=1).sum(), risk(1.0)


def tightness():
    cases = {
        f"`{code}`, chargers{' and batteries' * export}": (
            low_voltage(code, with_export=export),
            93,
        )
        for code in (
            "1-LV-rural2--0-sw",
            "1-LV-rural3--0-sw",
            "1-LV-semiurb4--0-sw",
            "1-LV-urban6--0-sw",
        )
        for export in (False, True)
    }
    cases["the European feeder, chargers and PV"] = european(), 85
    for name, ((net, loads, limits), target) in cases.items():
        found = ns.operating_envelopes(net, loads, hours=0.25, limits=limits)
        share, risk = share_of_exact(net, loads, limits, found)
        say(name, f"{share:.0%} of the kW, at a risk of {risk:.3f}", f"≥ {target} %")


def speed(n_intervals=4):
    net, _, limits = european()
    loads = Drifting(net, std=0.3)
    ours = partial(ns.operating_envelopes, net, loads, hours=n_intervals / 4, limits=limits)
    seconds = race({"ours": ours, "peer": partial(pp.runpp_3ph, copy.deepcopy(net))}, 3)
    ratio = seconds["ours"] / n_intervals / seconds["peer"]
    figure = f"{ratio:.1f} times `runpp_3ph` ({seconds['ours'] / n_intervals:.2f} s)"
    say("an interval on the European feeder", figure, "≤ 3")


class Drifting(ns.NormalLoads):
    """Load that changes in every interval, so that none can take the last one's envelopes."""

    def quantiles(self, time_s, scores):
        level = 1 + 0.2 * np.sin(time_s / 13_751)
        return tuple(level * part for part in super().quantiles(time_s, scores))


def area(n_intervals=4):
    net, _, _ = low_voltage(AREA, with_export=True, n_devices=2000)
    loads, limits = Drifting(net, mean=0.3, std=0.05, sgen_mean=0.3), ns.Limits(0.9, 1.1)
    started = time.perf_counter()
    found = ns.operating_envelopes(net, loads, hours=n_intervals / 4, limits=limits)
    minutes = (time.perf_counter() - started) * 96 / n_intervals / 60
    figure = (
        f"{minutes:.1f} minutes, from {n_intervals} intervals, in {peak_mb()}. The mean range is "
        f"{1e3 * (found.max_p_mw - found.min_p_mw).mean():.1f} kW"
    )
    say(f"a day on {len(net.bus):,} buses with 2,000 devices", figure, "≤ 15 minutes, 1 GB")


if __name__ == "__main__":
    numba.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(machine())
    for part in sys.argv[1:] or ("area", "speed", "tightness"):
        globals()[part]()
