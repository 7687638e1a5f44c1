"""A built-in case for envelopes: synthetic homes and devices on the European LV feeder."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.grid import Limits
from pp_netsafe.loads import DAY_S, NormalLoads
from pp_netsafe.study.basis import Assumption

NAME = "the European LV feeder, with synthetic homes and devices"
LIMITS = Limits(min_vm_pu=0.94, max_vm_pu=1.10)
SOURCE = "the built-in example"
# A home's mean power in kW, by the hour of the day.
_HOME_KW = {0: 0.35, 4: 0.25, 6: 0.35, 8: 0.8, 11: 0.55, 16: 0.65, 18: 1.3, 20: 1.2, 22: 0.7}
_STD_KW, _CORRELATION = 0.4, 0.1
# By kind: which homes have one, its name, and its least, most and guaranteed kW.
_DEVICES = {
    "charger": (slice(0, None, 3), "Charger", 0.0, 7.4, 1.4),
    "pv": (slice(1, None, 3), "PV", 0.0, 5.0, 0.0),
    "battery": (slice(1, None, 9), "Battery", -5.0, 5.0, 0.0),
    "heat_pump": (slice(2, None, 9), "Heat pump", 0.0, 3.0, 1.4),
}
LOAD_BASIS = (
    Assumption("Load level", "synthetic: from 0.25 kW a home at night to 1.3 kW at 18:00", SOURCE),
    Assumption("Spread", f"a standard deviation of {_STD_KW:g} kW a home, cut off at 0", SOURCE),
    Assumption("Correlation", f"{_CORRELATION:g} between homes", SOURCE),
)
REQUEST_BASIS = Assumption(
    "Requests", "synthetic: PV follows a clear day, and chargers ask from 17:00 to 07:00", SOURCE
)


def feeder() -> tuple[pandapowerNet, pd.DataFrame]:
    """Return the net with 1 kW at each home, and its devices as `read_flexible_list` gives them."""
    from pandapower.networks import ieee_european_lv_asymmetric  # slow to import

    net = ieee_european_lv_asymmetric("on_peak_566")
    homes = net.asymmetric_load
    phase = np.array(list("abc"))[homes[[f"p_{one}_mw" for one in "abc"]].to_numpy().argmax(axis=1)]
    for one in "abc":
        homes[f"p_{one}_mw"], homes[f"q_{one}_mvar"] = np.outer([1e-3, 0.3e-3], phase == one)
    rows = [
        {
            "aggregator": "Sunny Roofs" if kind in ("pv", "battery") else "Plug and Heat",
            "kind": kind, "name": f"{name} {home + 1}", "bus": str(homes.bus.iloc[home]),
            "element": "", "phase": str(phase[home]), "count": 1, "power_factor": 1.0,
            "min_kw": least, "max_kw": most, "guaranteed_kw": guaranteed,
        }
        for kind, (which, name, least, most, guaranteed) in _DEVICES.items()
        for home in range(len(homes))[which]
    ]  # fmt: skip
    listing = pd.DataFrame(rows)
    listing.attrs = {"file": SOURCE, "ignored": [], "has_phases": True}
    return net, listing


def requests(listing: pd.DataFrame) -> pd.DataFrame:
    """Return what the devices ask for, as `read_requests` gives it."""
    hours = np.arange(6, 19)
    sun = np.sin(np.pi * (hours - 5.5) / len(hours))
    # By kind: from which hour to which it asks for which share of its rating, and else for none.
    spans: dict[str, list[tuple[float, float, float]]] = {"charger": [(17, 7, 1.0)]}
    spans["pv"] = list(zip(hours, hours + 1, sun, strict=True))
    rows = [
        (one.name, one.aggregator, one.kind, 0.0, round(share * one.max_kw, 1), 3600 * a, 3600 * b)
        for one in listing[listing.kind.isin(list(spans))].itertuples()
        for a, b, share in [(np.nan, np.nan, 0.0), *spans[one.kind]]
    ]
    names = ["name", "aggregator", "kind", "min_kw", "max_kw", "start_s", "end_s"]
    asked = pd.DataFrame(rows, columns=names)
    asked.attrs = {"file": SOURCE, "has_dates": False}
    return asked


def loads(net: pandapowerNet, start_s: float, duration_s: float) -> NormalLoads:
    """Return the homes' load, from `start_s` after midnight on."""
    times_s = np.arange(0, duration_s + 1800, 900.0)
    knots_s = 3600.0 * np.array(list(_HOME_KW))
    mean = np.interp(start_s + times_s, knots_s, list(_HOME_KW.values()), period=DAY_S)
    return NormalLoads(
        net, mean=pd.Series(mean, times_s), std=_STD_KW, low=0.0, correlation=_CORRELATION
    )
