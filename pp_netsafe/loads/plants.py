"""A net's *plants*: its static generators and batteries. Their power counts as generation."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.errors import listed
from pp_netsafe.grid import in_service, set_power
from pp_netsafe.loads.model import LoadModel, uncontrolled_rows

TABLES = ("sgen", "asymmetric_sgen", "storage")


def plants_of(net: pandapowerNet, model: LoadModel) -> pd.DataFrame:
    """Return a row for each plant that a model covers.

    It has the `table`, `row`, `name`, `bus`, `site` and `in_service`; the `sign` that turns its own
    power into generation; the generation that the net has `stated_mw`; the `rated_mw`, and the
    range from `low_mw` to `high_mw` that this allows; and whether it `is_pv`.
    """
    parts = []
    for table in TABLES[: 2 + (model.storage_bus is not None)]:
        if table == "asymmetric_sgen" and len(model.row_bus) < 4:  # it was saved without them
            continue
        rows, sign = uncontrolled_rows(net, table), -1.0 if table == "storage" else 1.0
        own, used = net[table].iloc[rows], in_service(net, table)[rows]
        stated = sign * set_power(net, table).real[rows]
        # A scaling below 1 describes a moment, and not the plant.
        unscaled = own.filter(regex=r"^p(_[abc])?_mw$").sum(axis=1).to_numpy(float)
        ratings = own.reindex(columns=["sn_mva", "min_p_mw", "max_p_mw"]).to_numpy(float)
        ratings = np.nan_to_num(np.column_stack([ratings, unscaled, stated]), posinf=0, neginf=0)
        rated = abs(ratings).max(axis=1, initial=0) * used
        low = -rated if table == "storage" else np.minimum(stated, 0)
        kind = own["type"].astype(str) if "type" in own else pd.Series("", own.index)
        columns = {
            "table": table, "row": own.index, "name": own.name, "bus": own.bus, "in_service": used,
            "site": model.site_of_row(table), "sign": sign, "stated_mw": stated, "rated_mw": rated,
            "low_mw": low, "high_mw": rated, "is_pv": kind.str.contains("pv|solar", case=False),
        }  # fmt: skip
        parts.append(pd.DataFrame(columns, own.index))
    found = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    generates = found.sign > 0
    # A net that calls none of its generators PV may not say what they are.
    return found.assign(is_pv=generates & (found.is_pv | ~(found.is_pv & generates).any()))


def names(plants: pd.DataFrame) -> str:
    """Return words such as "net.sgen row 0 and 3"."""
    by_table = plants.groupby("table", sort=False).row
    return ", and ".join(f"net.{table} row {listed(rows)}" for table, rows in by_table)
