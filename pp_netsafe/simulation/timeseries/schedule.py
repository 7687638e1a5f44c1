"""A schedule of envelopes, looked up by time step and by the flexible rows' numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import InputError, listed, rows
from pp_netsafe.messages import FlexibleTable, Ranges

_SAME_S = 1e-6


class Schedule(NamedTuple):
    """Each field has one entry for each envelope."""

    number: Ints  # of its flexible row
    start_s: Floats
    end_s: Floats
    min_p_mw: Floats
    max_p_mw: Floats
    risk_bound: Floats  # NaN where the table does not say

    @classmethod
    def of(cls, given: pd.DataFrame, flexible: FlexibleTable, number: Ints) -> "Schedule":
        """Check a user's table against the flexible rows, which have these numbers."""
        Ranges("schedule", given, flexible)
        if not len(given):
            raise InputError("schedule is empty. Pass the table from operating_envelopes.")
        cells = given.reindex(columns=cls._fields[1:]).astype(float)
        if (bad := cells.start_s.isna() != cells.end_s.isna()).any():
            raise InputError(
                f"schedule row {listed(given.index[bad])} has only one of start_s and end_s. Give "
                "both, or neither for an envelope that holds at all times."
            )
        blanks = {"start_s": -np.inf, "end_s": np.inf, "min_p_mw": -np.inf, "max_p_mw": np.inf}
        keys = [given.element_type, pd.to_numeric(given.element).astype(int)]
        row = flexible.keys.get_indexer(pd.MultiIndex.from_arrays(keys))
        return cls(number[row], *cells.fillna(blanks).to_numpy().T.copy())

    @property
    def interval_s(self) -> float:
        """The length of the shortest interval."""
        return float((self.end_s - self.start_s).min())

    def during(
        self, start_s: float, end_s: float, flexible: FlexibleTable, number: Ints
    ) -> tuple[Floats, Floats]:
        """Return the range that each row may use all through a step, and its risk bound.

        Both are NaN for a row whose envelopes do not cover the step.
        """
        length_s = np.minimum(self.end_s, end_s) - np.maximum(self.start_s, start_s)
        at = np.flatnonzero(length_s > _SAME_S)
        row = pd.Index(number).get_indexer(self.number[at])
        # An envelope for some time takes the place of one for all times, as in `Ranges`.
        is_timed = np.isfinite(self.start_s[at])
        holds = (row >= 0) & (is_timed | ~np.isin(row, row[is_timed]))
        at, row = at[holds], row[holds]
        least, most, risk = np.full((3, len(number)), np.nan)
        np.fmax.at(least, row, self.min_p_mw[at])
        np.fmin.at(most, row, self.max_p_mw[at])
        np.fmax.at(risk, row, self.risk_bound[at])
        if (bad := np.flatnonzero(least > most)).size:
            raise InputError(
                f"{rows(flexible.element_type[bad[0]], flexible.element[bad[:1]])}: no power is in "
                f"all its envelopes from {start_s:g} to {end_s:g} s. Use a shorter dt_s."
            )
        found = np.column_stack([least, most]).clip(*flexible.range_mw.T[..., None])
        has_gap = np.bincount(row, length_s[at], len(number)) < end_s - start_s - 2 * _SAME_S
        found[has_gap], risk[has_gap] = np.nan, np.nan
        return found, risk
