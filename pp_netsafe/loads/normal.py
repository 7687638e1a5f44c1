"""Normal load, truncated if need be, as in the paper's case study (Section V)."""

import math
from functools import lru_cache

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import special

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.series import timeline
from pp_netsafe.errors import InputError
from pp_netsafe.grid import set_power, sum_at
from pp_netsafe.loads.model import LoadModel, uncontrolled_rows, unknown_share
from pp_netsafe.loads.plants import plants_of


class NormalLoads(LoadModel):
    """Uncontrolled load that is normal, in shares of each load's power at this call.

    p and q are drawn separately. `mean` is a number, or a Series over seconds that is interpolated.
    `low` and `high` truncate the share; `mean` and `std` are those before truncation. Static
    generators have `sgen_mean` and `sgen_std` (by default `std`), truncated at 0. See `LoadModel`
    for `correlation` and `persistence`. Fleets' rows are left out. Batteries stay at the net's
    power, or with `cover_storage` may be anywhere between full charge and full discharge.
    """

    def __init__(
        self,
        net: pandapowerNet,
        *,
        mean: float | pd.Series = 1.0,
        std: float = 0.1,
        low: float | None = None,
        high: float | None = None,
        correlation: float = 0.0,
        persistence: float = 0.0,
        sgen_mean: float | pd.Series = 1.0,
        sgen_std: float | None = None,
        sgen_correlation: float | None = None,
        cover_storage: bool = False,
    ) -> None:
        super().__init__(
            net, correlation=correlation, persistence=persistence,
            sgen_correlation=sgen_correlation, storage=cover_storage,
        )  # fmt: skip
        if self.storage_bus is not None:
            batteries, site = plants_of(net, self).query("sign < 0"), self.site_of_row("storage")
            self.unknown_mw = np.bincount(site, 2 * batteries.rated_mw, len(self.bus)).astype(float)
            self.unknown_plants = [("storage", row) for row in batteries.row[batteries.in_service]]
            stated = sum_at(
                site, set_power(net, "storage")[uncontrolled_rows(net, "storage")], len(self.bus)
            )
            self.p_mw, self.q_mvar = self.p_mw + stated.real, self.q_mvar + stated.imag
        self.mean, self.sgen_mean = timeline("mean", mean), timeline("sgen_mean", sgen_mean)
        self.std = checks.number("std", std, 0)
        self.sgen_std = self.std if sgen_std is None else checks.number("sgen_std", sgen_std, 0)
        self.low = -math.inf if low is None else checks.number("low", low)
        self.high = math.inf if high is None else checks.number("high", high)
        if self.low >= self.high:
            raise InputError(f"low is {low} and high is {high}; low must be below high.")

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        mean = float(np.interp(time_s, *self.mean))
        share = truncated_normal(scores, mean, self.std, self.low, self.high)
        if self.is_sgen.any():
            mean = float(np.interp(time_s, *self.sgen_mean))
            generated = truncated_normal(scores, mean, self.sgen_std, 0.0, math.inf)
            share = np.where(self.is_sgen[:, None], generated, share)
        p_mw = self.p_mw[:, None] * share
        if self.unknown_mw is not None:
            p_mw += np.outer(self.unknown_mw, unknown_share(scores))
        return p_mw, self.q_mvar[:, None] * share

    def extremes(self, time_s: float) -> tuple[Floats, Floats]:
        p_mw, q_mvar = super().extremes(time_s)
        for end, share in enumerate((self.low, self.high)):
            if math.isfinite(share):
                p_mw[~self.is_sgen, end] = share * self.p_mw[~self.is_sgen]
                q_mvar[~self.is_sgen, end] = share * self.q_mvar[~self.is_sgen]
        return p_mw, q_mvar


def truncated_normal(scores: Floats, mean: float, std: float, low: float, high: float) -> Floats:
    """Return the quantiles of a truncated normal at Φ(scores).

    scipy.stats.truncnorm gives the same, but takes longer than a whole bound.
    """
    return _truncated_normal(np.asarray(scores, float).tobytes(), mean, std, low, high).copy()


@lru_cache(maxsize=8)
def _truncated_normal(
    raw_scores: bytes, mean: float, std: float, low: float, high: float
) -> Floats:
    scores = np.frombuffer(raw_scores)
    if std == 0:
        return np.full(len(scores), min(max(mean, low), high))
    if low - mean > mean - high:  # work in the lower tail, where Φ keeps its digits
        return -truncated_normal(-scores, -mean, std, -high, -low)
    below, above = special.log_ndtr((low - mean) / std), special.log_ndtr((high - mean) / std)
    log_chance = np.logaddexp(below + special.log_ndtr(-scores), above + special.log_ndtr(scores))
    return np.minimum(np.maximum(mean + std * special.ndtri_exp(log_chance), low), high)
