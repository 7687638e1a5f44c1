"""Values that follow a tap or a step: from a table of steps, or from a spline."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.grid.model.support import in_service, optional, refuse_rows, required

_SHORT_CIRCUIT_COLUMNS = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{vk}_{side}_percent" for vk in ("vk", "vkr") for side in ("hv", "mv", "lv")),
}


def characteristic_rows(
    net: pandapowerNet, table: str, flag: str, step: str, used: Bools
) -> tuple[Bools, pd.DataFrame]:
    """Return which elements take their values from a table of steps, and each one's row there."""
    tabled = used & (optional(net, table, flag, 0.0) != 0)
    if not tabled.any():
        return tabled, pd.DataFrame()
    name, keys = f"{table}_characteristic_table", ["id_characteristic", "step"]
    steps = net.get(name, pd.DataFrame(columns=keys)).astype(dict.fromkeys(keys, float))
    wanted = np.column_stack([optional(net, table, c) for c in ("id_characteristic_table", step)])
    found = pd.DataFrame(wanted, columns=keys).merge(
        steps.drop_duplicates(keys, keep="last"), how="left", on=keys, indicator=True
    )
    problem = f"{flag} is set, but net.{name} has no row for its {step}. Add one, or clear {flag}."
    refuse_rows(net, table, tabled & (found["_merge"] != "both").to_numpy(), problem)
    return tabled, found


def spline_values(net: pandapowerNet) -> dict[tuple[str, str], Floats]:
    """Return, by table and column, the short-circuit voltages that `net.characteristic` gives.

    They are NaN in the rows that follow no spline. As in `runpp`, no row follows one if its table
    has the column `tap_dependency_table`, which came to replace them.
    """
    found = {}
    for table, columns in _SHORT_CIRCUIT_COLUMNS.items():
        if "tap_dependent_impedance" not in net[table] or "tap_dependency_table" in net[table]:
            continue
        used = in_service(net, table) & (optional(net, table, "tap_dependent_impedance", 0.0) != 0)
        position = required(net, table, "tap_pos", used)
        splines = net.get("characteristic", pd.DataFrame(columns=["object"]))["object"]
        has_spline = np.zeros(len(used), bool)
        for column in columns:
            index = optional(net, table, f"{column}_characteristic")
            own, values = used & ~np.isnan(index), np.full(len(used), np.nan)
            for row in np.flatnonzero(own & np.isin(index, splines.index)):
                if callable(spline := splines.loc[int(index[row])]):
                    values[row] = np.asarray(spline(position[row])).item()
            problem = (
                f"tap_dependent_impedance is set, but {column}_characteristic names nothing in "
                "net.characteristic that has a value at its tap_pos. Correct or clear it."
            )
            refuse_rows(net, table, own & ~np.isfinite(values), problem)
            found[table, column] = values
            has_spline |= own
        problem = (
            f"tap_dependent_impedance is set, but no column such as {columns[0]}_characteristic "
            "names a spline. Name one, or clear tap_dependent_impedance."
        )
        refuse_rows(net, table, used & ~has_spline, problem)
    return found


def at_tap(net: pandapowerNet, table: str, column: str, *, positive: bool = False) -> Floats:
    """Return a column of transformers, with a spline's value where a row follows one."""
    stated = required(net, table, column, in_service(net, table), positive=positive)
    followed = spline_values(net).get((table, column), np.nan)
    return np.where(np.isnan(followed), stated, followed)
