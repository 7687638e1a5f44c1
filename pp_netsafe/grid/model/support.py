"""What is modelled, and checked access to the net's columns."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, UnsupportedElementError, listed, rows
from pp_netsafe.grid.model.options import check_options

MODELLED = (
    "bus", "ext_grid", "line", "trafo", "impedance", "switch", "load", "sgen", "storage",
    "motor", "ward", "shunt", "asymmetric_load", "asymmetric_sgen", "gen", "trafo3w", "xward",
)  # fmt: skip

# Each with its remedy.
UNMODELLED = {
    "dcline": "replace each with a load and an sgen",
    **dict.fromkeys(("svc", "ssc"), "replace them with shunts"),
    "tcsc": "replace them with impedances",
    **dict.fromkeys(
        ("vsc", "b2b_vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc"),
        "replace the DC part with loads and sgens",
    ),
}


def refuse_unsupported(net: pandapowerNet) -> None:
    """Raise if the net holds an element or a stored option that is not modelled."""
    checks.net(net)
    found = {
        table: net[table].index[in_service(net, table)].tolist()
        for table in UNMODELLED
        if table in net and len(net[table]) and in_service(net, table).any()
    }
    if found:
        lines = [
            f"{rows(table, index)}: in service, and pp-netsafe does not model {table}. "
            f"Take them out of service, or {UNMODELLED[table]}."
            for table, index in found.items()
        ]
        raise UnsupportedElementError("\n".join(lines), found)
    check_options(net, net.get("user_pf_options") or {}, "net.user_pf_options")


def in_service(net: pandapowerNet, table: str) -> Bools:
    """Return the table's `in_service` column."""
    return flags(net, table, "in_service")


def is_slack(net: pandapowerNet, table: str) -> Bools:
    """Return which rows of "ext_grid" or "gen" are in service and balance the net's power."""
    return in_service(net, table) & (table == "ext_grid" or optional(net, table, "slack", 0.0) != 0)


def flags(net: pandapowerNet, table: str, column: str) -> Bools:
    """Return a column of booleans that has no blanks."""
    cells = net[table][column].to_numpy()
    if cells.dtype != bool:
        refuse_rows(net, table, pd.isna(cells), f"{column} is blank. Set it to True or False.")
    return cells.astype(bool)


def refuse_rows(net: pandapowerNet, table: str, bad: Bools, problem: str) -> None:
    """Raise if any row is `bad`, naming those rows."""
    if bad.any():
        raise InputError(f"{rows(table, net[table].index[bad])}: {problem}")


def optional(net: pandapowerNet, table: str, column: str, default: float = np.nan) -> Floats:
    """Return a numeric column, with `default` where it is blank or absent."""
    frame = net[table]
    if column not in frame:
        return np.full(len(frame), default)
    cells = frame[column]
    if cells.dtype == object:
        cells = pd.to_numeric(cells, errors="coerce")
    values = cells.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def required(
    net: pandapowerNet, table: str, column: str, used: Bools, *, positive: bool = False
) -> Floats:
    """Return a numeric column that is finite in the `used` rows. Other rows may read 1."""
    values = optional(net, table, column)
    bad = ~np.isfinite(values) | (positive & (values <= 0))
    wanted = "a number above 0" if positive else "a finite number"
    problem = f"{column} is not {wanted}. Set it, or take it out of service."
    refuse_rows(net, table, bad & used, problem)
    return np.where(bad, 1.0, values)


def positions(net: pandapowerNet, table: str, column: str = "bus") -> Ints:
    """Return the row positions in `net.bus` of the buses that a column names."""
    labels = net[table][column].to_numpy()
    found = net.bus.index.get_indexer(labels)
    if (found < 0).any():
        problem = f"{column} {listed(labels[found < 0])} is not in net.bus. Correct or drop it."
        refuse_rows(net, table, found < 0, problem)
    return found
