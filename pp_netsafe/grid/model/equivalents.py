"""Three-winding transformers and extended wards, as two-ports around buses of their own.

Those inner buses come after the rows of `net.bus`: first each transformer's star point, then each
extended ward's generator bus.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import UnsupportedElementError, rows
from pp_netsafe.grid.model.branches import Branches, read_trafos, refuse_old_taps, series, unrated
from pp_netsafe.grid.model.characteristics import at_tap
from pp_netsafe.grid.model.support import (
    flags,
    in_service,
    optional,
    positions,
    refuse_rows,
    required,
)

WINDINGS = ("hv", "mv", "lv")
_IS_OUTER = np.array([[True, False], [False, True], [False, True]])  # by leg and end


def home_buses(net: pandapowerNet) -> Ints:
    """Return the position of each bus, and then that of the bus which each inner one belongs to."""
    own = np.arange(len(net.bus))
    return np.concatenate([own, positions(net, "trafo3w", "hv_bus"), positions(net, "xward")])


def read_equivalents(net: pandapowerNet, base_kv: Floats) -> list[Branches]:
    """Return the two-ports of those of the two tables that have a row in service."""
    readers = {"trafo3w": _star, "xward": _internal_branches}
    return [read(net, base_kv) for table, read in readers.items() if in_service(net, table).any()]


def _internal_branches(net: pandapowerNet, base_kv: Floats) -> Branches:
    used, bus = in_service(net, "xward"), positions(net, "xward")
    r, x = (required(net, "xward", name, used) for name in ("r_ohm", "x_ohm"))
    ends = np.column_stack([bus, len(net.bus) + len(net.trafo3w) + np.arange(len(bus))])
    return unrated("xward", ends, used, series((r + 1j * x) / base_kv[bus] ** 2))


def _star(net: pandapowerNet, base_kv: Floats) -> Branches:
    """Return all hv legs, then all mv legs, then all lv legs. The hv one ends at the star point."""
    frame, used, size = net.trafo3w, in_service(net, "trafo3w"), len(net.trafo3w)
    loss_side = frame.get("loss_side", pd.Series("hv", frame.index)).to_numpy(object, na_value="")
    tabled = optional(net, "trafo3w", "tap_dependency_table", 0.0) != 0
    if (bad := used & (tabled | ~np.isin(loss_side, (*WINDINGS, "")))).any():
        raise UnsupportedElementError(
            f"{rows('trafo3w', frame.index[bad])}: tap_dependency_table, and a loss_side that is "
            "not a winding, are not modelled. Clear them.",
            {"trafo3w": frame.index[bad].tolist()},
        )

    def by_winding(name: str, positive: bool = True) -> Floats:
        names = (name.format(side) for side in WINDINGS)
        return np.array([at_tap(net, "trafo3w", one, positive=positive) for one in names])

    sn_mva, rated_kv = by_winding("sn_{}_mva"), by_winding("vn_{}_kv")
    vk, vkr = by_winding("vk_{}_percent"), by_winding("vkr_{}_percent", False)
    problem = "a vkr_percent exceeds its vk_percent. Correct one of them."
    refuse_rows(net, "trafo3w", used & (abs(vkr) > vk).any(axis=0), problem)
    # The three tests are between hv and mv, mv and lv, and lv and hv, on the smaller rating.
    pairs = (vkr + 1j * np.sqrt(np.maximum(vk**2 - vkr**2, 0))) / np.minimum(
        sn_mva, np.roll(sn_mva, -1, axis=0)
    )
    legs = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * sn_mva
    outer = np.array([positions(net, "trafo3w", f"{side}_bus") for side in WINDINGS])
    star, is_hv = len(net.bus) + np.arange(size), np.arange(3)[:, None] == 0
    has_losses = loss_side == np.array(WINDINGS)[:, None]  # as in runpp, a blank leaves them out
    shifts = [required(net, "trafo3w", f"shift_{side}_degree", used) for side in WINDINGS[1:]]
    columns = {
        "hv_bus": np.where(is_hv, outer, star),
        "lv_bus": np.where(is_hv, star, outer),
        "sn_mva": sn_mva,
        "vn_hv_kv": rated_kv[0],
        "vn_lv_kv": rated_kv,
        "vk_percent": np.where(legs.imag < 0, -1, 1) * abs(legs),
        "vkr_percent": legs.real,
        "shift_degree": np.array([np.zeros(size), *shifts]),
        **{n: required(net, "trafo3w", n, used) * has_losses for n in ("pfe_kw", "i0_percent")},
        **{"in_service": used, "parallel": 1, "df": 1},
        **_taps(net, is_hv),
    }
    table = pd.DataFrame({k: np.broadcast_to(v, (3, size)).ravel() for k, v in columns.items()})
    all_kv = base_kv[home_buses(net)]
    view = {"trafo": table, "bus": pd.DataFrame(index=range(len(all_kv))), "switch": net.switch[:0]}
    found = read_trafos(pandapowerNet(dict(net) | view), all_kv)

    # Only the current at a winding's own terminal counts as its loading.
    rated_pu = np.where(np.repeat(_IS_OUTER, size, axis=0), found.rated_pu, np.inf)
    return replace(found, table="trafo3w", is_open=open_windings(net), rated_pu=rated_pu)


def open_windings(net: pandapowerNet) -> Bools:
    """Return which ends of the three-winding transformers' legs have an open switch."""
    index, size = net.trafo3w.index, len(net.trafo3w)
    outer = np.array([positions(net, "trafo3w", f"{side}_bus") for side in WINDINGS])
    opened = (net.switch.et.to_numpy() == "t3") & ~flags(net, "switch", "closed")
    row, at = index.get_indexer(net.switch.element[opened]), positions(net, "switch")[opened]
    is_open = np.isin(outer * size + np.arange(size), (at * size + row)[row >= 0]).reshape(-1, 1)
    return is_open & np.repeat(_IS_OUTER, size, axis=0)


def _taps(net: pandapowerNet, is_hv: np.ndarray) -> dict[str, np.ndarray]:
    """Return the tap columns of the legs. At the star point, a tap's ratio acts inversely."""
    refuse_old_taps(net, "trafo3w")
    frame = net.trafo3w
    side, kind = (
        frame.get(name, pd.Series("", frame.index)).to_numpy(object, na_value="")
        for name in ("tap_side", "tap_changer_type")
    )
    position, neutral, percent, degree = (
        optional(net, "trafo3w", f"tap_{name}")
        for name in ("pos", "neutral", "step_percent", "step_degree")
    )
    at_star = optional(net, "trafo3w", "tap_at_star_point", 0.0) != 0
    step = np.nan_to_num(percent / 100 * np.exp(1j * np.deg2rad(degree)))
    inverse = -step / (1 + step * np.nan_to_num(position - neutral))
    degree = np.where(at_star, np.angle(inverse, deg=True), np.nan_to_num(degree))
    percent = np.where(at_star, 100 * abs(inverse), np.nan_to_num(percent))
    is_moved = np.isin(side, WINDINGS) & (np.nan_to_num(position - neutral) != 0)
    has_both = (kind == "Ideal") & is_moved & (at_star | ((percent != 0) & (degree != 0)))
    problem = (
        "an ideal phase shifter cannot have tap_at_star_point, nor both tap_step_percent and "
        "tap_step_degree. Clear one."
    )
    refuse_rows(net, "trafo3w", in_service(net, "trafo3w") & has_both, problem)
    return {
        "tap_side": np.where(is_hv != at_star, "hv", "lv"),
        "tap_pos": np.where(side == np.array(WINDINGS)[:, None], position, np.nan),
        "tap_neutral": neutral,
        "tap_step_percent": percent,
        "tap_step_degree": degree,
        "tap_changer_type": kind,
    }
