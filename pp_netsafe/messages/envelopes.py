"""The two tables of operating envelopes: what aggregators ask for, and what they get."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.messages.flexible_table import FlexibleTable

SHARED_COLUMNS = (
    "start_s", "end_s", "aggregator", "element_type", "element", "min_p_mw", "max_p_mw", "status",
    "risk_bound",
)  # fmt: skip
BINDING_COLUMNS = ("binding_min", "binding_max")  # for the utility's eyes


class Asked(NamedTuple):
    """What each flexible row wants in one interval, in its own sign."""

    range_mw: Floats  # (rows, [least, most]), inside its own range
    now_mw: Floats  # (rows,) NaN where it is not told


class Ranges:
    """A table of ranges of power, checked against the flexible rows. The user knows it as `name`.

    With `start_s`, a row holds from then until its `end_s`, or else for one interval. Without, it
    holds at all times.
    """

    def __init__(self, name: str, given: pd.DataFrame | None, flexible: FlexibleTable) -> None:
        self._flexible = flexible
        needed = ["element_type", "element", "min_p_mw", "max_p_mw"]
        given = pd.DataFrame(columns=needed) if given is None else given
        if not isinstance(given, pd.DataFrame):
            raise InputError(f"{name} is a {type(given).__name__}; pass a DataFrame.")
        if len(given) and (lacking := [column for column in needed if column not in given]):
            raise InputError(f"{name} has no column {listed(lacking)}. It needs {listed(needed)}.")

        def refuse(bad: np.ndarray, problem: str) -> None:
            if bad.any():
                first = given[bad].iloc[0]
                where = (
                    f"{name} row {listed(given.index[bad])} ({first.element_type} {first.element})"
                )
                raise InputError(f"{where}: {problem}")

        def number(column: str) -> Floats:
            cells = given[column] if column in given else pd.Series(np.nan, given.index)
            values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            refuse(np.isnan(values) & cells.notna().to_numpy(), f"{column} is not a number.")
            return values

        self._row: Ints = np.zeros(0, int)
        if len(given):
            keys = zip(given.element_type, number("element"), strict=True)
            rows = {key: row for row, key in enumerate(flexible.keys)}
            self._row = np.array([rows.get(key, -1) for key in keys], int)
        problem = "is not a flexible row in service. Drop it, or call set_flexible for it."
        refuse(self._row < 0, problem)
        least, most = number("min_p_mw"), number("max_p_mw")
        refuse(least > most, "min_p_mw is above max_p_mw. Swap or correct them.")
        own = flexible.range_mw[self._row]
        asked = np.where(np.isnan(both := np.column_stack([least, most])), own, both)
        self._range_mw, self._now_mw = asked.clip(own[:, :1], own[:, 1:]), number("p_mw")
        self._start_s, self._end_s = number("start_s"), number("end_s")
        refuse(np.isinf(self._now_mw), "p_mw is not finite. Leave it blank if it is not known.")
        refuse(self._end_s <= self._start_s, "end_s is not after start_s. Correct it.")
        repeats = pd.DataFrame({"row": self._row, "start_s": self._start_s}).duplicated()
        refuse(repeats.to_numpy(), "repeats an earlier row's element and time. Keep one of them.")

    def to_columns(self) -> dict[str, np.ndarray | list[str]]:
        """Return the columns of a table that gives the same ranges."""
        table, (least, most) = self._flexible, self._range_mw.T
        return {
            "element_type": table.element_type[self._row].tolist(),
            "element": table.element[self._row], "min_p_mw": least, "max_p_mw": most,
            "p_mw": self._now_mw, "start_s": self._start_s, "end_s": self._end_s,
        }  # fmt: skip

    def during(self, start_s: float, end_s: float, absent_mw: Floats | None = None) -> Asked:
        """Return the least range that holds each row's in an interval.

        Where a flexible row has none, it gets `absent_mw`, by default its whole range.
        """
        ends = np.where(np.isnan(self._end_s), self._start_s + 1e-3, self._end_s)
        is_timed = (self._start_s < end_s - 1e-6) & (ends > start_s + 1e-6)
        span_s = self._end_s.clip(max=end_s) - self._start_s.clip(min=start_s)
        span_s, size = np.where(np.isnan(span_s), end_s - start_s, span_s), len(self._flexible)
        has_gap = np.bincount(self._row, span_s * is_timed, size) < end_s - start_s - 1e-6
        is_usual = np.isnan(self._start_s) & has_gap[self._row]  # it fills the others' gaps
        has_gap[self._row[is_usual]], holds = False, is_timed | is_usual
        absent_mw = self._flexible.range_mw if absent_mw is None else absent_mw
        found, now_mw = np.where(has_gap[:, None], absent_mw, np.nan), np.full(size, np.nan)
        row = self._row[holds]
        np.fmin.at(found[:, 0], row, self._range_mw[holds, 0])
        np.fmax.at(found[:, 1], row, self._range_mw[holds, 1])
        now_mw[row] = self._now_mw[holds]
        return Asked(found, now_mw)


def envelopes_for(envelopes: pd.DataFrame, aggregator: str) -> pd.DataFrame:
    """Return one aggregator's own envelopes, with nothing that tells of the net or the others."""
    if not isinstance(envelopes, pd.DataFrame) or not set(SHARED_COLUMNS) <= set(envelopes):
        raise InputError("Pass the table that operating_envelopes or Utility.envelopes returned.")
    own = envelopes.loc[envelopes.aggregator == aggregator, list(SHARED_COLUMNS)]
    if not len(own):
        raise InputError(f"There are no envelopes for aggregator {aggregator!r}. Check its name.")
    own = own.reset_index(drop=True)
    own.attrs = {}
    return own
