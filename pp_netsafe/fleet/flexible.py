"""Puts loads, generators and batteries under an aggregator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed, rows
from pp_netsafe.messages import connection_words, flexible_table, is_fleet


def set_flexible(
    net: pandapowerNet,
    element_type: str,
    index: int | Sequence[int] | pd.Index,
    *,
    aggregator: str | Sequence[str] | None,
    min_p_mw: ArrayLike,
    max_p_mw: ArrayLike,
    guaranteed_p_mw: ArrayLike = 0,
    power_factor: ArrayLike = 1,
    phase: str | Sequence[str] | None = None,
) -> None:
    """Put rows of `net[element_type]` under an aggregator, which may set their power in a range.

    Each option is one value, or one for each row, and is kept in the column of its name. Make load
    models afterwards, as a flexible row is no part of one.

    Args:
        element_type: "load", "sgen", "storage", "asymmetric_load" or "asymmetric_sgen".
        aggregator: its name. `None` makes the rows ordinary ones again.
        min_p_mw: the least power, in the element's own sign: generation is positive for an `sgen`.
        max_p_mw: the most.
        guaranteed_p_mw: a power that is always granted, with all between it and 0.
        power_factor: q has the sign of p, and the opposite one if this is negative.
        phase: "a", "b" or "c"; "ab", "bc" or "ca"; "abc"; or "unknown", which covers each single
            phase. By default a row stays on the phases that it has.
    """
    checks.net(net)
    table = checks.choice("element_type", element_type, flexible_table.FLEXIBLE_TABLES)
    labels = pd.Index(np.atleast_1d(np.asarray(index)))
    if len(unknown := labels[~labels.isin(net[table].index)]):
        raise InputError(f"{rows(table, unknown)} is not in the net. Give an index of net.{table}.")
    if labels.has_duplicates:
        raise InputError(f"index has {listed(labels[labels.duplicated()])} twice. Give each once.")
    at = net[table].index.get_indexer(labels)
    if (of_fleet := is_fleet(net, table)[at]).any():
        raise InputError(f"{rows(table, labels[of_fleet])}: {flexible_table.FLEET_ROW}")
    given: dict[str, Any] = {
        "aggregator": aggregator, "min_p_mw": min_p_mw, "max_p_mw": max_p_mw,
        "guaranteed_p_mw": guaranteed_p_mw, "power_factor": power_factor, "phase": phase,
    }  # fmt: skip
    frame = net[table].iloc[at].copy()
    for name, values in given.items():
        if np.ndim(values) and np.shape(values) != (len(at),):
            raise InputError(f"{name} has {len(values)} values for {len(at)} rows. Give one each.")
        is_aligned = isinstance(values, pd.Series) and values.index.is_unique
        if is_aligned and labels.isin(values.index).all():
            values = values[labels]
        if name != "phase" or values is not None or name not in frame:
            frame[name] = np.broadcast_to(np.asarray(values, object), len(at))
    if aggregator is not None:
        if not all(isinstance(name, str) and name.strip() for name in frame.aggregator):
            raise InputError("aggregator must be a name, or one for each row.")
        found = flexible_table.checked_rows(net, table, frame)
        words = ["abc" if has.sum() == 3 else connection_words(has) for has in found.connections]
        frame["phase"] = np.where(found.is_unknown_phase, "unknown", words).astype(object)
        frame["aggregator"] = found.aggregator
    for name in given if aggregator is not None else ["aggregator"]:
        kind = object if name in ("aggregator", "phase") else float
        blank = np.full(len(net[table]), None if kind is object else np.nan, kind)
        cells = np.array(net[table][name], kind) if name in net[table] else blank
        cells[at] = frame[name].to_numpy(kind)
        net[table][name] = pd.Series(cells, net[table].index, kind)
