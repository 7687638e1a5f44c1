"""What the Kalman filter estimates.

Each bus, or on three phases each terminal, has a block of states: the on-count N of each group of
devices, and three deviations for each of its load's p, its load's q and its generation. In units of
the load's spread,

    power = Σ N·p̄ + mean(t) + spread(t)·(lasting + slow + fast).

The *slow* deviation is the load model's score. The *lasting* one is the error of the model's mean,
which a few days of history leave. The *fast* one is what the model lacks, and is calibrated. Each
is an AR(1) process, with a part of its own and a part that all buses share.

A group of unknown phase has one more state: how many of its devices are on this phase, less the
share that is expected. Each source has a block too, whose "power" is the relative shift of its
voltage. The running sums for late readings come last in a block, and fill further blocks.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import SCORES, SOURCE_DRIFT_S, Sites
from pp_netsafe.utility.estimation.step import Assumptions

LOAD_P, LOAD_Q, SGEN = 1, 4, 7  # the first of each one's three deviations, after the first count
LASTING, SLOW, FAST = range(3)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()  # for means over SCORES

# The priors. Readings correct each, so they are chosen wide rather than fitted.
LASTING_S, _FAST_S = 7 * 86400.0, 180.0  # a week, and about as long as a kettle runs
OWN_ERROR = 0.5  # of a bus's mean, in units of its spread, as if fitted to four independent days
_FIRST_FAST = 0.5  # the fast variance before it is calibrated, in units of the slow
_SOURCE_STD, _SOURCE_ERROR = 0.003, 0.01  # a measured source's drift, and its level: about a tap
# Without a load model: the spreads as shares of the net's own power, and their correlation.
_STATED_SPREAD, _STATED_SGEN_SPREAD, _STATED_CORRELATION = 0.3, 0.1, 0.3
# The first guess is then at least that the load moves by a third of its spread in any step. With
# less, the first steps of random loops on restless load have a risk above ε.
_STATED_FIRST_STEP = (1 / 3) ** 2 / _FIRST_FAST
# The most that a real load's q follows its p. Were the tie exact, readings of both would give the
# on-count, and a slight drift of the load's power factor would pass for many devices that switch.
_MOST_TIE = 0.9
# The least spread that a site is given, so that one can be learnt where a model claims none: as a
# share of its mean or of a device's rating, and for a measured q, as a share of the spread of p.
_LEAST_SPREAD, _LEAST_Q_SPREAD = 0.02, 0.2
_LEAST_ERROR = 0.3  # of a first guess at a kind of swing, relative to all kinds


class Frame(NamedTuple):
    """The power at one time is `base` + `rows`·states: for load p, load q, sgen p and sgen q."""

    base: Floats  # (blocks, 4)
    rows: Floats  # (blocks, 4, states)

    def power(self, mean: Floats) -> Floats:
        """Return the four parts of each block's power, if the states are `mean`."""
        return self.base + (self.rows @ mean[..., None])[..., 0]


class Swings(NamedTuple):
    """The kinds of fast swing. One step of kind k has the covariance variance[k]·shape·shapeᵀ."""

    shape: Floats  # (kinds, states, 2)
    where: Floats  # (kinds, blocks) 1 at the blocks that it reaches
    is_common: Bools  # one swing for all blocks, or one for each
    first: Floats  # the variance before any calibration
    first_error: Floats  # how far off that may be


def stated_table(stated: Floats, is_sgen: Bools) -> Floats:
    """Return a wide `Sites.table` about the net's own power, for a utility with no load model."""
    spread = np.where(is_sgen, _STATED_SGEN_SPREAD, _STATED_SPREAD) * stated
    least = 0.1 * _STATED_SPREAD * abs(stated[0]).mean()
    spread[0] = np.copysign(np.maximum(abs(spread[0]), least * ~is_sgen), spread[0])
    return stated[..., None] + spread[..., None] * SCORES


class States:
    """The layout of the states, and how the load persists and is correlated.

    `counts` has the state of the on-count in each slot of a block's groups. `on_phase` has the
    further state of each of the `phase_slots`, in which some block has a group of unknown phase.
    Each slot's `group`, its `n_devices`, and the `n_expected` of those on the block's own phase,
    are (blocks, slots).
    """

    def __init__(
        self,
        sites: Sites,
        assumed: Assumptions,
        *,
        kinds: set[str],
        measured_sources: Bools,
        n_local_sums: int,
        n_wide_sums: int,
    ) -> None:
        """`kinds` are those that the sensors read: "p", "q", "v" or "i"."""
        self.sites, self.assumed = sites, assumed
        self.measures_q = measures_q = bool(kinds & {"q", "i"})
        # Currents alone would let a change of p pass for one of q.
        self.parts_q_from_p = "q" in kinds or {"i", "p"} <= kinds
        self.block_of_site, self.first_site = site_blocks(sites)
        self.n_buses = len(self.first_site)
        self.n_loads = self.n_buses + len(measured_sources)  # the blocks that have deviations
        self.sources = slice(self.n_buses, self.n_loads)
        self.n_deviations = SGEN + 3 * bool(sites.is_sgen.any())
        groups = sites.groups
        self.phase_slots = np.unique(groups.slot[groups.is_unknown_phase])
        n_slots = groups.by_slot.shape[1]
        self.counts = np.append(0, self.n_deviations + np.arange(n_slots - 1))
        self.first_sum = self.n_deviations + n_slots - 1 + len(self.phase_slots)
        self.on_phase = np.arange(self.first_sum - len(self.phase_slots), self.first_sum)
        size = self.first_sum + n_local_sums
        self.shape = self.n_loads + -(-n_wide_sums // size), size
        self._kinds = [
            (own := np.flatnonzero(sites.is_sgen == is_sgen), self.block_of_site[own])
            for is_sgen in (False, True)
        ]
        self._last: tuple[Floats, Frame] | None = None
        self.group = np.full((self.shape[0], n_slots), -1)
        self.group[self._kinds[0][1]] = groups.by_slot[self._kinds[0][0]]
        self.n_devices, self.rated = self.by_slot(groups.n_devices), self.by_slot(groups.rated)
        self.is_unknown_phase = self.by_slot(groups.is_unknown_phase) > 0
        self.n_expected = self.n_devices / self.by_slot(groups.n_ways).clip(1)
        # Of each site's p, as the devices that are on are not of their groups' mean ratings.
        spread = groups.rated_std[0] ** 2 * groups.n_devices / (4 * groups.n_ways)
        self.ratings_variance = np.bincount(groups.site, spread, len(sites))
        self._measured_sources = measured_sources
        self.is_bus = np.arange(self.shape[0]) < self.n_buses

        loads, dt_s = sites.loads, assumed.dt_s
        # The error of a fit lasts, so it belongs to the lasting deviation. These weights undo the
        # widening that a model has made for it.
        weights = WEIGHTS ** (loads.widening**2)
        self._weights = weights / weights.sum()
        self.slow_keep: float
        self.slow_keep, self.correlation, self.tie = (
            (loads.persistence_over(dt_s, dt_s), loads.correlation, loads.pq_correlation)
            if assumed.has_model
            else (np.exp(-dt_s / LASTING_S), _STATED_CORRELATION, _MOST_TIE)
        )
        if measures_q:
            self.tie = min(self.tie, _MOST_TIE)
        # Means over longer than a step do not show how much of one step's change the buses share.
        # The model's figure is then only a first guess for the fast swings, which are calibrated.
        self.slow_correlation = 0.0 if sites.loads.is_coarser_than(dt_s) else self.correlation
        # Generation has a correlation of its own only where the model states one.
        stated = loads.sgen_correlation if assumed.has_model else None
        self.sgen_correlation = self.correlation if stated is None else stated
        self.sgen_slow_correlation = self.slow_correlation if stated is None else stated
        self.first_keep = float(min(self.slow_keep, np.exp(-dt_s / _FAST_S)))
        self.swings = self._swings()

    def by_block(self, by_site: Floats | Ints, is_sgen: bool = False) -> Floats:
        """Return the values of the load sites, or of the generation sites, along the blocks."""
        found, (own, block) = np.zeros((*by_site.shape[:-1], self.shape[0])), self._kinds[is_sgen]
        if len(own):
            found[..., block] = by_site[..., own]
        return found

    def by_site(self, power: Floats) -> Floats:
        """Return the four parts of each block's power as ([p, q], sites)."""
        block, first = self.block_of_site, 2 * self.sites.is_sgen
        return np.array([power[block, first], power[block, first + 1]])

    def by_slot(self, by_group: np.ndarray) -> Floats:
        """Return values that end in an axis of groups as (..., blocks, slots), and 0 for none."""
        return np.where(self.group < 0, 0.0, by_group[..., self.group])

    def of_counts(self, by_slot: Floats) -> Floats:
        """Return (..., blocks, states) with these values at the on-counts, and 0 elsewhere."""
        found = np.zeros((*by_slot.shape[:-1], self.shape[1]))
        found[..., self.counts] = by_slot
        return found

    def deviations(self, timescale: int, p: float, q: float, sgen: float = 0.0) -> Floats:
        """Return a block's states, with the deviations of one timescale set to these values."""
        found = np.zeros(self.shape[1])
        found[timescale + LOAD_P : self.n_deviations : 3] = (p, q, sgen)[: self.n_deviations // 3]
        return found

    def tied(self, timescale: int, tie: float) -> Floats:
        """Return a square root of the covariance of a load's p and q: (states, 2)."""
        return np.column_stack(
            [self.deviations(timescale, 1, tie), self.deviations(timescale, 0, (1 - tie**2) ** 0.5)]
        )

    def _swings(self) -> Swings:
        """List the kinds. Where the sensors tell q from p, how far it follows is calibrated too."""

        def single(*values: float) -> Floats:
            return np.column_stack([self.deviations(FAST, *values), np.zeros(self.shape[1])])

        tie, unit, shared = self.tie, 1 - self.first_keep**2, self.correlation
        if not self.assumed.has_model:
            unit = max(unit, _STATED_FIRST_STEP)
        own, common = [(self.tied(FAST, tie), 1.0)], [(single(1, 1), 1.0)]
        if self.parts_q_from_p:
            own = common = [(single(1, 1), tie), (single(1, 0), 1 - tie), (single(0, 1), 1 - tie)]
        first, fresh, kinds = _FIRST_FAST * unit, 1 - self.slow_keep**2, []
        parts = [(own, common, shared, self.slow_correlation)]
        if self.n_deviations > SGEN:
            of_sgen = [(single(0, 0, 1), 1.0)]
            parts.append((of_sgen, of_sgen, self.sgen_correlation, self.sgen_slow_correlation))
        for own, _, shared, _ in parts:
            kinds += [
                (shape, self.is_bus, False, first * w * (1 - shared), unit * max(w, _LEAST_ERROR))
                for shape, w in own
            ]
        for _, common, shared, of_slow in parts:
            # One sensor cannot tell own swings from shared ones. The shared ones' first guess is
            # the firmer, so that it is the own swings, the riskier, that grow.
            variance = first * shared + (shared - of_slow) * fresh
            error = unit * max(shared, _LEAST_ERROR / self.n_buses)
            kinds += [(shape, self.is_bus, True, variance * w, error) for shape, w in common]
        drift = 1 - np.exp(-2 * self.assumed.dt_s / SOURCE_DRIFT_S)
        is_source = ~self.is_bus & (np.arange(self.shape[0]) < self.n_loads)
        kinds.append((single(1, 0), is_source, False, drift, 2 * drift))
        return Swings(*map(np.array, zip(*kinds, strict=True)))

    def frame(self, table: Floats) -> Frame:
        """Return how the states make up the power, when the load model's quantiles are `table`."""
        if (last := self._last) is None or not (last[0] is table or np.array_equal(last[0], table)):
            self._last = last = table, self._frame(table)
        return last[1]

    def _frame(self, table: Floats) -> Frame:
        mean = table @ self._weights
        spread = np.sqrt((table - mean[..., None]) ** 2 @ self._weights)
        way = np.where(table[..., -1] == table[..., 0], mean, table[..., -1] - table[..., 0])
        size = np.maximum(spread, _LEAST_SPREAD * abs(mean))
        size[0] = np.sqrt(size[0] ** 2 + self.ratings_variance)
        size[0] = np.maximum(size[0], _LEAST_SPREAD * self.sites.rated[0] + 1e-7)
        is_q_read = self.measures_q & ~self.sites.is_sgen
        size[1] = np.maximum(size[1], _LEAST_Q_SPREAD * size[0] * is_q_read)
        scales = np.copysign([size, spread, size], way)
        rows = np.zeros((self.shape[0], 4, self.shape[1]))
        rows[:, :2, self.counts] = self.rated.swapaxes(0, 1)
        load = self.by_block(scales).T
        rows[:, 0, LOAD_P:LOAD_Q], rows[:, 1, LOAD_Q:SGEN] = load[:, 0], load[:, 1]
        if self.n_deviations > SGEN:
            rows[:, 2:, SGEN : SGEN + 3] = self.by_block(scales, is_sgen=True).T
        measured, vm_pu = self._measured_sources, abs(self.sites.grid.topology.source_pu)
        rows[self.sources, 0, LOAD_P + LASTING] = measured * _SOURCE_ERROR / OWN_ERROR
        rows[self.sources, 0, LOAD_P + FAST] = (
            self.assumed.source_std_pu or measured * _SOURCE_STD
        ) / vm_pu
        return Frame(np.vstack([self.by_block(mean), self.by_block(mean, is_sgen=True)]).T, rows)

    def shares_of_mean(self, frame: Frame, timescale: int) -> Floats:
        """Return the deviations that double the mean power at each bus: (blocks, states)."""
        found = np.zeros(self.shape)
        for part, first in enumerate(range(LOAD_P, self.n_deviations, 3)):
            size = frame.rows[:, part, first + timescale]
            np.divide(frame.base[:, part], size, found[:, first + timescale], where=size != 0)
        return found


def site_blocks(sites: Sites) -> tuple[Ints, Ints]:
    """Return each site's block, and a site of each block."""
    _, first, block = np.unique(sites.key, return_index=True, return_inverse=True)
    return block, first
