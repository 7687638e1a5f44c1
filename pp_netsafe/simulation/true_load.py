"""The load and the source of the simulated world. They share no random numbers with the utility."""

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.loads import SCORE_LIMIT, SCORE_STEP, SOURCE_DRIFT_S, LoadView, Sites


class LoadProcess:
    """The scores of a view's sites, (2, sites), from the step before `first_step` on."""

    def __init__(self, view: LoadView, dt_s: float, seed: int, first_step: int = 0) -> None:
        self._view, self._seed = view, seed
        self._keep = view.model.persistence_over(dt_s, dt_s)
        self.scores = fresh_scores(view, generator(seed, Stream.LOADS, first_step), 1)[:, 0]

    def following(self, rng: np.random.Generator, n_replays: int) -> Floats:
        """Return draws of the next scores: (2, replays, sites)."""
        fresh = fresh_scores(self._view, rng, n_replays)
        return self._keep * self.scores[:, None] + np.sqrt(1 - self._keep**2) * fresh

    def advance(self, step: int) -> None:
        """Move on to `step`."""
        self.scores = self.following(generator(self._seed, Stream.LOADS, step + 1), 1)[:, 0]

    def power(self, sites: Sites, time_s: float) -> Floats:
        """Return the uncontrolled power by site that the scores stand for at `time_s`."""
        return power_at(sites.table(time_s), self.scores[:, None])[:, 0]

    def replays(self, sites: Sites, time_s: float, rng: np.random.Generator, size: int) -> Floats:
        """Return draws of the power at the next step, which is at `time_s`: (2, size, sites)."""
        return power_at(sites.table(time_s), self.following(rng, size))


class SourceDrift:
    """The relative shift of each source's voltage: an AR(1) process, or None if it is steady."""

    def __init__(self, sites: Sites, std_pu: float, dt_s: float, seed: int) -> None:
        self._std, self._seed = std_pu / abs(sites.grid.topology.source_pu), seed
        self._keep = np.exp(-dt_s / SOURCE_DRIFT_S)
        self.shift = generator(seed, Stream.SOURCE).normal(0, self._std) if std_pu else None

    def following(self, rng: np.random.Generator, n_replays: int) -> Floats | None:
        """Return draws of the next shift: (replays, sources)."""
        if self.shift is None:
            return None
        fresh = rng.normal(0, self._std, (n_replays, len(self._std)))
        return self._keep * self.shift + np.sqrt(1 - self._keep**2) * fresh

    def advance(self, step: int) -> None:
        """Move on to `step`."""
        if self.shift is not None:
            self.shift = np.ravel(self.following(generator(self._seed, Stream.SOURCE, step + 1), 1))  # type: ignore[arg-type]


def fresh_scores(view: LoadView, rng: np.random.Generator, n_draws: int) -> Floats:
    """Return standard normal scores with the model's correlations: (2, draws, sites)."""
    model, own = view.model, rng.standard_normal((2, n_draws, len(view.bus)))
    own[1] = model.pq_correlation * own[0] + np.sqrt(1 - model.pq_correlation**2) * own[1]
    shared = rng.standard_normal((n_draws, 2))[:, view.is_sgen.astype(int)]
    correlation = np.array(model.correlations())[view.is_sgen.astype(int)]
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def power_at(table: Floats, scores: Floats) -> Floats:
    """Read a `Sites.table` at (2, draws, view's sites) scores. Return (2, draws, all sites)."""
    place = np.clip((scores + SCORE_LIMIT) / SCORE_STEP, 0, table.shape[2] - 1 - 1e-9)
    knot, size = place.astype(int), scores.shape[2]
    flat = knot + table.shape[2] * (np.arange(size) + table.shape[1] * np.arange(2)[:, None, None])
    left, right = table.take(flat), table.take(flat + 1)
    power = np.zeros((2, scores.shape[1], table.shape[1]))
    power[..., :size] = left + (place - knot) * (right - left)
    return power
