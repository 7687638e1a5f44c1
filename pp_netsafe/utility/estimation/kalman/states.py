"""What the Kalman filter estimates, and how that moves from step to step.

Each bus, or on three phases each terminal, has a block of states: its on-count N, and three
deviations for each of its load's p, its load's q and its generation. In units of the load's spread,

    power = N·p̄ + mean(t) + spread(t)·(lasting + slow + fast).

The *slow* deviation is the load model's score. The *lasting* one is the error of the model's mean,
which a few days of history leave. The *fast* one is what the model lacks, and is calibrated. Each
is an AR(1) process, with a part of its own and a part that all buses share.

Each source has a block too, whose "power" is the relative shift of its voltage. The running sums
for late readings follow the deviations, and fill further blocks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import SCORES, SOURCE_DRIFT_S, Sites
from pp_netsafe.utility.estimation.counts import CONCENTRATION, switch_chances
from pp_netsafe.utility.estimation.kalman.belief import Belief

COUNT = 0
LOAD_P, LOAD_Q, SGEN = 1, 4, 7  # the first of each one's three deviations
LASTING, SLOW, FAST = range(3)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()  # for means over SCORES

_LASTING_S, _FAST_S = 7 * 86400.0, 180.0  # time constants; the second is only a first guess
_OWN_ERROR = 0.5  # of a bus's mean, in units of its spread
_Q_ERROR = 0.3  # of its q for a given p, in the same units, where q is measured
_COMMON_ERROR = 0.15  # of all means together, as a share of them
_FIRST_FAST = 0.5  # the fast variance before it is calibrated, in units of the slow
_DUTY, _DUTY_STD = 0.4, 0.3  # of the share of devices on, when nothing is known of it
_BLUR = 0.25  # the share of a count that is forgotten in a step, if nothing can confirm it
_SWING_OF_DUTY = 0.4  # by which regulation then moves the count, relative to its usual value
_SOURCE_STD, _SOURCE_ERROR = 0.003, 0.01  # the first guess of a measured source's drift and level
# Without a load model: the spreads as shares of the net's own power, and their dependence.
_STATED_SPREAD, _STATED_SGEN_SPREAD, _STATED_COMMON_ERROR = 0.3, 0.1, 0.5
_STATED_SLOW_S, _STATED_CORRELATION, _STATED_TIE = _LASTING_S, 0.3, 0.9


@dataclass(frozen=True)
class Assumptions:
    """What the user has said about the load and the source."""

    dt_s: float
    has_model: bool
    source_std_pu: float
    forecast_std: float | None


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
    doubt: Floats  # how far off that may be


class Switching(NamedTuple):
    """The fleets' last step: `Sites.shares`, the expected command, and any others that may be."""

    shares: Floats
    commands: tuple[float, ...]


def stated_table(stated: Floats, is_sgen: Bools) -> Floats:
    """Return a wide `Sites.table` about the net's own power, for a utility with no load model."""
    spread = np.where(is_sgen, _STATED_SGEN_SPREAD, _STATED_SPREAD) * stated
    least = 0.1 * _STATED_SPREAD * abs(stated[0]).mean()
    spread[0] = np.copysign(np.maximum(abs(spread[0]), least * ~is_sgen), spread[0])
    return stated[..., None] + spread[..., None] * SCORES


class States:
    """The layout of the states, and their dynamics."""

    def __init__(
        self,
        sites: Sites,
        assumed: Assumptions,
        *,
        measures_q: bool,
        measured_sources: Bools,
        n_local_sums: int,
        n_wide_sums: int,
    ) -> None:
        self.sites, self.assumed, self.measures_q = sites, assumed, measures_q
        self.block_of_site, self.first_site = site_blocks(sites)
        self.n_buses, self.n_loads = (
            len(self.first_site),
            len(self.first_site) + len(measured_sources),
        )
        self.sources = slice(self.n_buses, self.n_loads)
        self.n_deviations = SGEN + 3 * bool(sites.is_sgen.any())
        size = self.n_deviations + n_local_sums
        self.shape = self.n_loads + -(-n_wide_sums // size), size
        self.n_devices = self.by_block(sites.n_devices)
        self.rated, self.rated_std = self.by_block(sites.rated), self.by_block(sites.rated_std)
        self._measured_sources, self._is_bus = (
            measured_sources,
            np.arange(self.shape[0]) < self.n_buses,
        )

        loads, dt_s = sites.loads, assumed.dt_s
        self._slow_keep: float
        self._slow_keep, self._correlation, self._tie = (
            (loads.persistence_over(dt_s, dt_s), loads.correlation, loads.pq_correlation)
            if assumed.has_model
            else (np.exp(-dt_s / _STATED_SLOW_S), _STATED_CORRELATION, _STATED_TIE)
        )
        self.first_keep = float(min(self._slow_keep, np.exp(-dt_s / _FAST_S)))
        self.swings = self._swings()

    def by_block(self, by_site: Floats | Ints, is_sgen: bool = False) -> Floats:
        """Return the values of the load sites, or of the generation sites, along the blocks."""
        found, own = np.zeros((*by_site.shape[:-1], self.shape[0])), self.sites.is_sgen == is_sgen
        found[..., self.block_of_site[own]] = by_site[..., own]
        return found

    def pair(self, timescale: int, p: float, q: float, sgen: float = 0.0) -> Floats:
        """Return a vector over a block's states, with these values at one timescale."""
        found = np.zeros(self.shape[1])
        found[timescale + LOAD_P : self.n_deviations : 3] = (p, q, sgen)[: self.n_deviations // 3]
        return found

    def _tied(self, timescale: int, tie: float) -> Floats:
        """Return a square root of the covariance of a load's p and q: (states, 2)."""
        return np.column_stack(
            [self.pair(timescale, 1, tie), self.pair(timescale, 0, (1 - tie**2) ** 0.5)]
        )

    def _swings(self) -> Swings:
        """List the kinds. Where q is measured, how far it follows p is calibrated too."""

        def single(*values: float) -> Floats:
            return np.column_stack([self.pair(FAST, *values), np.zeros(self.shape[1])])

        tie, unit, shared = self._tie, 1 - self.first_keep**2, self._correlation
        own, common = [(self._tied(FAST, tie), 1.0)], [(single(1, 1), 1.0)]
        if self.measures_q:
            own = common = [(single(1, 1), tie), (single(1, 0), 1 - tie), (single(0, 1), 1 - tie)]
        if self.n_deviations > SGEN:
            own, common = ([*kinds, (single(0, 0, 1), 1.0)] for kinds in (own, common))
        # One sensor cannot tell the two apart. It is then the own swings, the riskier, that grow.
        doubt = max(shared, 0.3 / self.n_buses)
        kinds = [
            (
                shape,
                self._is_bus,
                False,
                _FIRST_FAST * unit * share * (1 - shared),
                unit * max(share, 0.3),
            )
            for shape, share in own
        ] + [
            (shape, self._is_bus, True, _FIRST_FAST * unit * share * shared, unit * doubt)
            for shape, share in common
        ]
        drift = 1 - np.exp(-2 * self.assumed.dt_s / SOURCE_DRIFT_S)
        is_source = ~self._is_bus & (np.arange(self.shape[0]) < self.n_loads)
        kinds.append((single(1, 0), is_source, False, drift, 2 * drift))
        return Swings(*map(np.array, zip(*kinds, strict=True)))

    def frame(self, table: Floats) -> Frame:
        """Return how the states make up the power, when the load model's quantiles are `table`."""
        mean = table @ WEIGHTS
        spread = np.sqrt((table - mean[..., None]) ** 2 @ WEIGHTS)
        way = np.where(table[..., -1] == table[..., 0], mean, table[..., -1] - table[..., 0])
        # A model may claim no spread at all, and must still be able to learn one.
        size = np.maximum(spread, 0.02 * abs(mean))
        of_device = np.hypot(self.sites.rated_std[0], self.sites.phase_std)
        size[0] = np.hypot(size[0], of_device * np.sqrt(self.sites.n_devices) / 2)
        size[0] = np.maximum(size[0], 0.02 * self.sites.rated[0] + 1e-7)
        size[1] = np.maximum(size[1], 0.2 * size[0] * (self.measures_q & ~self.sites.is_sgen))
        scales = np.copysign([size, spread, size], way)
        rows = np.zeros((self.shape[0], 4, self.shape[1]))
        rows[:, :2, COUNT] = self.rated.T
        load = self.by_block(scales).T
        rows[:, 0, LOAD_P:LOAD_Q], rows[:, 1, LOAD_Q:SGEN] = load[:, 0], load[:, 1]
        if self.n_deviations > SGEN:
            rows[:, 2:, SGEN : SGEN + 3] = self.by_block(scales, is_sgen=True).T
        measured, vm_pu = self._measured_sources, abs(self.sites.grid.topology.source_pu)
        rows[self.sources, 0, LOAD_P + LASTING] = measured * _SOURCE_ERROR / _OWN_ERROR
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

    def aged(
        self,
        belief: Belief,
        frame: Frame,
        steps: float,
        variance: Floats,
        keep: float,
        scale: Floats,
    ) -> Belief:
        """Return the belief with the deviations `steps` further on, which may be infinite.

        The fast swings have the `variance` of each kind, and persist by `keep` a step. Each bus's
        own are `scale` times as large in variance.
        """
        seconds, swings = steps * self.assumed.dt_s, self.swings
        lasting, slow = np.exp(-seconds / _LASTING_S), min(self._slow_keep, 1 - 1e-12) ** steps
        fast = np.where(self._is_bus, keep, np.exp(-self.assumed.dt_s / SOURCE_DRIFT_S))
        kept = np.ones(self.shape)
        for timescale, value in enumerate((lasting, slow, fast[: self.n_loads, None] ** steps)):
            kept[: self.n_loads, LOAD_P + timescale : self.n_deviations : 3] = value

        def of_all(timescale: int, tie: float) -> Floats:
            root = np.column_stack([self._tied(timescale, tie), self.pair(timescale, 0, 0, 1)])
            return root @ root.T

        of_q = self.measures_q * self.pair(LASTING, 0, _Q_ERROR)
        steady = (1 - lasting**2) * (_OWN_ERROR**2 * of_all(LASTING, 1.0) + np.outer(of_q, of_q))
        fresh, shared = np.full(self.shape[0], 1 - slow**2), self._correlation
        if self.assumed.forecast_std is not None and np.isfinite(steps):
            load = frame.power(belief.mean)[:, 0] - belief.mean[:, COUNT] * self.rated[0]
            share = load / (frame.rows[:, 0, LOAD_P + SLOW] + 1e-30) * self._is_bus
            fresh = np.maximum(fresh, steps * (self.assumed.forecast_std * share) ** 2)
        fresh *= self._is_bus
        added = variance[:, None] * swings.where * (1 - fast ** (2 * steps)) / (1 - fast**2)
        own_shape = swings.shape[~swings.is_common]
        own = np.tensordot(
            (added[~swings.is_common] * scale).T, own_shape @ own_shape.transpose(0, 2, 1), 1
        )
        own += (1 - shared) * fresh[:, None, None] * of_all(SLOW, self._tie)
        own[: self.n_loads] += steady

        error = _COMMON_ERROR if self.assumed.has_model or steps < np.inf else _STATED_COMMON_ERROR
        of_mean, lasts = error * self.shares_of_mean(frame, LASTING), (1 - lasting**2) ** 0.5
        common = [
            lasts * of_mean * self.pair(LASTING, 1, 1),
            lasts * of_mean * self.pair(LASTING, 0, self.measures_q),
            lasts * np.outer(self._is_bus, self.pair(LASTING, 0, 0, _OWN_ERROR)),
            np.outer(np.sqrt(shared * fresh), self.pair(SLOW, 1, 1)),
            np.outer(np.sqrt(shared * fresh), self.pair(SLOW, 0, 0, 1)),
            *np.sqrt(added[swings.is_common, :, None]) * swings.shape[swings.is_common, None, :, 0],
        ]
        columns = np.stack(common, axis=2)
        return belief.decayed(kept).widened(own, columns[..., columns.any(axis=(0, 1))])

    def understatement(self, variance: Floats) -> float:
        """Return how many times as far the load's p moves in a step as the model says it does."""
        fast = variance[:-1] @ self.swings.shape[:-1, LOAD_P + FAST, 0] ** 2
        return float(np.sqrt(1 + fast / max(1 - self._slow_keep**2, 1e-6)))

    def switched(self, belief: Belief, frame: Frame, switching: Switching | None) -> Belief:
        """Return the belief after the fleets' step, the paper's equation (8), by its two moments.

        Without `switching`, the counts start afresh about a share of devices on that is unknown.
        """
        n, count = self.n_devices, belief.mean[:, COUNT]
        if switching is None:
            keep, following = 0 * n, n * np.array([[_DUTY], [_DUTY + _DUTY_STD]])
            variance = n / 4 * (n + CONCENTRATION) / (1 + CONCENTRATION)
        else:
            shares = self.by_block(switching.shares)
            # Without a model, the effect of another command is calibrated as a swing of load.
            commands = switching.commands[: None if self.assumed.has_model else 1]
            chances = [switch_chances(shares, slice(None), u) for u in commands]
            on, off = np.transpose(chances, (1, 0, 2))
            keep, following = (1 - on - off)[0], count * (1 - on - off) + n * on
            # A count that is believed to be at an end may not be.
            known = np.clip(count, 0.05 * n, 0.95 * n)
            variance = (known * off * (1 - off) + (n - known) * on * (1 - on)).mean(axis=0)
        kept, own, others = np.ones(self.shape), np.zeros(belief.own.shape), following[1:]
        common = np.zeros((*self.shape, len(others)))
        kept[: self.n_buses, COUNT], own[:, COUNT, COUNT] = keep[: self.n_buses], variance
        common[:, COUNT] = (others - following[0]).T / np.sqrt(max(len(others), 1))
        mean = belief.mean.copy()
        mean[: self.n_buses, COUNT] = following[0, : self.n_buses]
        belief = replace(belief.decayed(kept).widened(own, common), mean=mean)
        if self.assumed.has_model or switching is None or len(set(switching.commands)) == 1:
            return belief
        return self._blurred(belief, frame, shares)

    def _blurred(self, belief: Belief, frame: Frame, shares: Floats) -> Belief:
        """Forget some of how each bus's power splits into devices and other load, but not its sum.

        With neither a load model nor the command, no reading can tell the two apart. The share of
        devices on tends to that at which the reported thermostats switch as many on as off.
        """
        duty = np.clip((shares[0] + 1e-4 * _DUTY) / (shares[0] + shares[1] + 1e-4), 0.15, 0.85)
        duty, std = duty[:, None], _SWING_OF_DUTY * np.minimum(duty, 1 - duty)[:, None]
        trade, n = np.zeros(self.shape), self.n_devices[:, None]
        trade[: self.n_buses, COUNT] = 1
        for part, place in enumerate((LOAD_P + LASTING, LOAD_Q + LASTING)):
            size = frame.rows[:, part, place]
            np.divide(-self.rated[part], size, trade[:, place], where=size != 0)
        unit = np.eye(self.shape[1])
        moved = belief.mapped(unit - _BLUR * trade[..., None] * unit[COUNT])
        noise = np.sqrt(1 - (1 - _BLUR) ** 2) * std * n * trade
        moved = replace(moved, mean=moved.mean + _BLUR * duty * n * trade)
        return moved.widened(0 * moved.own, noise[..., None])


def site_blocks(sites: Sites) -> tuple[Ints, Ints]:
    """Return each site's block, and a site of each block."""
    _, first, block = np.unique(sites.key, return_index=True, return_inverse=True)
    return block, first
