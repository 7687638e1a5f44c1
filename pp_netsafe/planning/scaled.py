"""Any load model, with another level, spread or correlation."""

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import LoadModel


class ScaledLoads(LoadModel):
    """The power level · (median + spread · (quantile − median)) of another model.

    The level is `load` at load sites and `sgen` at generation sites.
    """

    def __init__(
        self,
        model: LoadModel,
        *,
        load: float = 1.0,
        sgen: float = 1.0,
        spread: float = 1.0,
        correlation: float | None = None,
    ) -> None:
        self.__dict__.update(vars(model))  # the same sites, whatever the net has become
        self._model, self._spread = model, spread
        self._level = np.where(model.is_sgen, sgen, load)[:, None]
        self._correlation = correlation
        self.correlation = model.correlation if correlation is None else correlation
        if model.unknown_mw is not None:
            self.unknown_mw = model.unknown_mw * self._level[:, 0] * spread

    def correlations(self, time_s: float | None = None) -> tuple[float, float]:
        if self._correlation is None:
            return self._model.correlations(time_s)
        return super().correlations()

    def quantiles(self, time_s: float, scores: Floats) -> tuple[Floats, Floats]:
        return self._scaled(time_s, self._model.quantiles(time_s, scores))

    def extremes(self, time_s: float) -> tuple[Floats, Floats]:
        return self._scaled(time_s, self._model.extremes(time_s))

    def _scaled(self, time_s: float, power: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        median = np.array(self._model.quantiles(time_s, np.zeros(1)))
        p_mw, q_mvar = self._level * (median + self._spread * (np.array(power) - median))
        return p_mw, q_mvar
