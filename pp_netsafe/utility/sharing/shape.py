"""The shape of one interval's envelopes: linearise the limits, share their room, and repeat."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.loads import Sites
from pp_netsafe.utility.sharing.cuts import Corners, Pilot
from pp_netsafe.utility.sharing.fairness import share_out, touching

_MOST_ROUNDS = 4
_SETTLED = 0.03  # a round that moves the widths by less than this share is the last
_TIGHT = 0.9  # the share of its room from which a limit counts as binding
_AIM = 0.75  # of ε, which is about what the certificate leaves of it


class Shape(NamedTuple):
    """Each field is (rows, [below, above])."""

    widths: Floats  # in MW. One that no limit holds back is more than was asked for.
    limit: Ints  # the limit that holds each back, as `NetLimits.margins` numbers them, or -1


def find_shape(
    sites: Sites, pilot: Pilot, least: Floats, most: Floats, fairness: str, epsilon: float
) -> Shape:
    """Return the widths by which a `least` box may grow, at about the risk `epsilon`."""
    found = Shape(most.copy(), np.full(most.shape, -1))
    if not (is_open := most.ravel() > 0).any():
        return found
    corners, cap = Corners(sites, pilot, least, most), most.ravel()[is_open]
    n_deviations = -float(special.ndtri(min(_AIM * epsilon, 0.4)))
    widths, margins = _start(corners, most, n_deviations)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(margins).all():
            break
        cuts = corners.cuts(widths, margins, n_deviations)
        deviation = corners.deviation[cuts.limit]
        room = np.maximum(cuts.room - n_deviations * deviation, 0.02 * deviation + 1e-7)
        use = cuts.cost[:, is_open] / room.astype("f4")[:, None]
        before, widths = widths, np.zeros(most.shape)
        widths.ravel()[is_open] = shared = share_out(fairness, use, cap)

        used = use @ shared.astype("f4")
        near = np.flatnonzero(used > 0.5)
        nearest = np.where(touching(use[near], cap), used[near, None], np.float32(0))
        busiest = nearest.max(axis=0, initial=0.5)
        shape = shared / np.where(shared < cap, 1, busiest.clip(max=1))
        if len(near):
            own, level = nearest.argmax(axis=0), np.zeros(len(near))
            found.limit.ravel()[is_open] = np.where(busiest > 0.5, cuts.limit[near[own]], -1)
            # A small request stays whole until the larger ones at its limit have shrunk to it.
            np.maximum.at(level, own[shared < cap], shared[shared < cap])
            shape = np.where(shared < cap, shape, np.maximum(shape, level[own]))
        found.widths.ravel()[is_open] = shape

        # Limits that fail apart from each other share the risk, so each must keep further off.
        aimed, is_tight = n_deviations, (used > _TIGHT) & (deviation > 0)
        if is_tight.any():
            worst = (-corners.swings[:, cuts.limit[is_tight]] / deviation[is_tight]).max(axis=1)
            n_deviations = max(float(np.quantile(worst, 1 - min(_AIM * epsilon, 0.4))), 0.0)
        is_steady = abs(n_deviations - aimed) < 0.5
        if is_steady and abs(widths - before).sum() <= _SETTLED * widths.sum():
            break
        for _ in range(6):  # a box that has no flow at a corner is too far out to linearise at
            if np.isfinite(margins := corners.margins(widths)).all():
                break
            widths = (widths + before) / 2
    return found


def _start(corners: Corners, most: Floats, n_deviations: float) -> tuple[Floats, Floats]:
    """Return equal widths that about fill the tightest limit, and the margins at their corners."""
    reserve, level = n_deviations * corners.deviation, float(most.max())
    room = corners.margins(0 * most).min(axis=0) - reserve
    for _ in range(8):
        margins = corners.margins(widths := most.clip(max=level))
        share = (room + reserve - margins.min(axis=0)) / np.maximum(room, 0.1 * reserve + 1e-7)
        if (share := share.max(initial=0)) <= 1.1:
            break
        level /= min(share, 4.0) if np.isfinite(share) else 4.0
    return widths, margins
