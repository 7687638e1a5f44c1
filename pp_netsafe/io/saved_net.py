"""The utility's own copy of a net, and a form of it from which every number comes back exactly."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet


def own_copy(net: pandapowerNet, *, with_devices: bool = False) -> pandapowerNet:
    """Return a net that no edit of the first one's tables reaches, without results."""
    copy = pandapowerNet(dict(net))
    for name, table in net.items():
        if name == "tcl_device" and not with_devices:
            del copy[name]
        elif isinstance(table, pd.DataFrame):
            copy[name] = table.iloc[:0] if name.startswith("res_") else table.copy()
    return copy


def net_to_state(net: pandapowerNet) -> dict[str, Any]:
    """Return a net for `stored.pack`.

    pandapower's JSON rounds to 15 decimals and may sort the rows, so their order and the floats are
    kept beside it.
    """
    tables = {
        name: {"index": table.index.to_numpy()}
        | {"floats": {key: table[key].to_numpy() for key in _float_columns(table)}}
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith("_")
        if table.index.dtype.kind in "iu" and table.index.is_unique and table.columns.is_unique
    }
    return {"pandapower": pp.to_json(net), "tables": tables}


def net_from_state(state: dict[str, Any]) -> pandapowerNet:
    """Read what `net_to_state` wrote."""
    net = pp.from_json_string(state["pandapower"], convert=True)
    for name, exact in state["tables"].items():
        net[name] = net[name].loc[exact["index"]].assign(**exact["floats"])
    return net


def _float_columns(table: pd.DataFrame) -> list[str]:
    return [key for key, kind in table.dtypes.items() if kind == np.float64 and type(key) is str]
