"""Devices of a stated electrical rating, and where each of a list's parameters comes from."""

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.fleet.spec import PARAMETERS

RATED = "rated_kw"
MAX_RATED_KW = 500.0  # above this, a thermostatic load's rating is nearly always in watts
_ROUNDING = 0.05  # a nameplate gives each of its three figures to two digits
_LOWEST_COP, _HIGHEST_COP = 0.5, 10.0  # wider than any appliance's, so only a slip is outside


def rating_faults(given: dict[str, Floats]) -> list[tuple[Bools, str]]:
    """Return the rows whose `rated_kw` cannot be, each time with words for what it must be.

    `given` holds a list's columns, with NaN where a cell is blank.
    """
    rated_kw, heat_kw, cop = given[RATED], abs(given["p_transfer_kw"]), given["cop"]
    return [
        (
            (rated_kw <= 0) | (rated_kw > MAX_RATED_KW),
            f"one device's electrical power in kW, above 0 and at most {MAX_RATED_KW:g}",
        ),
        (
            abs(heat_kw / cop - rated_kw) > _ROUNDING * rated_kw,
            f"|p_transfer_kw| / cop, to within {100 * _ROUNDING:g} %. Correct one of the three, "
            "or leave it blank",
        ),
        (
            np.isnan(cop)
            & ((heat_kw < _LOWEST_COP * rated_kw) | (heat_kw > _HIGHEST_COP * rated_kw)),
            f"|p_transfer_kw| over a cop of {_LOWEST_COP:g} to {_HIGHEST_COP:g}. Correct one of "
            "the two, or leave it blank",
        ),
    ]


def with_listed(drawn: dict[str, np.ndarray], given: dict[str, Floats]) -> dict[str, np.ndarray]:
    """Return the `drawn` parameters, with the `given` ones in their place where those are not NaN.

    A device with a `rated_kw` draws just that. If its heat flow is s times the drawn one, it serves
    a space s times as large: the drawn c is multiplied by s, and the drawn r divided by it. That
    keeps r·p_transfer and r·c, and with them the duty and the period of its cycle.
    """

    def listed_or(name: str, assumed: Floats) -> Floats:
        return np.where(np.isnan(given[name]), assumed, given[name])

    columns = drawn | {name: listed_or(name, drawn[name]) for name in PARAMETERS}
    rated_kw, usual_kw = given[RATED], drawn["p_transfer_kw"]
    heat_kw = listed_or("p_transfer_kw", np.sign(usual_kw) * rated_kw * columns["cop"])
    size = abs(heat_kw / usual_kw)
    sized = {
        "p_transfer_kw": heat_kw,
        "cop": abs(heat_kw) / rated_kw,
        "r_c_per_kw": listed_or("r_c_per_kw", drawn["r_c_per_kw"] / size),
        "c_kwh_per_c": listed_or("c_kwh_per_c", drawn["c_kwh_per_c"] * size),
    }
    return columns | {
        name: np.where(np.isnan(rated_kw), columns[name], cells) for name, cells in sized.items()
    }


def parameter_sources(devices: pd.DataFrame) -> dict[str, dict[str, int]]:
    """Return, by parameter, how many of a list's devices have it from each source.

    The sources are "list", "derived" (from listed values alone), "scaled" (the preset's, fitted to
    the listed rating) and "preset".
    """
    table = devices.reindex(columns=["count", RATED, *PARAMETERS])
    count, has = table["count"].fillna(1), table.notna()
    derived = {
        RATED: has["p_transfer_kw"] & has["cop"],
        "p_transfer_kw": has[RATED] & has["cop"],
        "cop": has[RATED] & has["p_transfer_kw"],
    }
    scaled = dict.fromkeys(("p_transfer_kw", "r_c_per_kw", "c_kwh_per_c"), has[RATED])
    found = {}
    for name in (RATED, *PARAMETERS):
        cases = [has[name], derived.get(name, has[name]), scaled.get(name, has[name])]
        source = np.select(cases, ["list", "derived", "scaled"], "preset")
        found[name] = {
            one: int(count[source == one].sum()) for one in ("list", "derived", "scaled", "preset")
        }
    return found
