"""The operating envelopes' way through one interval: from outlooks to a certified box, as a table.

The shape comes from a pilot sample, so the boxes are fixed before the certifying one is drawn. They
are nested, and the certificate finds the largest that few enough scenarios fail.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import FlexibleRows, Sites
from pp_netsafe.messages import BINDING_COLUMNS, SHARED_COLUMNS
from pp_netsafe.utility.certificate import (
    ChanceConstraint,
    ScenarioFlows,
    Workspace,
    nested_bound,
)
from pp_netsafe.utility.estimation import Outlook
from pp_netsafe.utility.flexibility import Boxes, Broadcast, Family
from pp_netsafe.utility.sampling import Forecast
from pp_netsafe.utility.sharing import Pilot, find_shape

_PILOT = 128  # scenarios, which give a margin's deviation within 6 %


class Fleets(NamedTuple):
    """What the fleets on the same net may do."""

    shares: Floats  # as `Groups.shares`
    commands: tuple[float, float]
    is_trusted: bool = True


class Granted(NamedTuple):
    """One interval's envelopes."""

    box: Floats  # (rows, [least, most]) in MW of consumption
    is_feasible: bool
    risk_bound: float
    binding: np.ndarray  # (rows, [below, above]) words for the limit that holds each back


def holds(outer: Floats, inner: Floats) -> Bools:
    """Return the rows whose range in one box holds that in another."""
    return (outer[:, 0] <= inner[:, 0] + 1e-12) & (outer[:, 1] >= inner[:, 1] - 1e-12)


def least_box(rows: FlexibleRows, asked: Floats, firm: Floats | None = None) -> Floats:
    """Return the box that must be granted: each guarantee, and what is `firm`, as far as `asked`.

    A row that asks for much may still draw less, so the box reaches to its least power.
    """
    idle = np.clip(0, *rows.whole.T)[:, None]
    owed = np.column_stack([idle, rows.table.sign * rows.table.guaranteed_mw])
    owed = owed if firm is None else np.column_stack([owed, firm])
    owed = owed.clip(np.minimum(asked[:, :1], idle), np.maximum(asked[:, 1:], idle))
    return np.column_stack([owed.min(axis=1), owed.max(axis=1)])


def certify(
    sites: Sites, outlooks: tuple[Outlook, Outlook], fleets: Fleets, least: Floats, asked: Floats,
    *, fairness: str, constraint: ChanceConstraint, keys: Ints, workspace: Workspace,
) -> Granted:  # fmt: skip
    """Return the box between `least` and `asked` that is safe for any use, and fairly shared.

    `keys` is (2, 2): for the sample, and for the pilot.
    """
    rows, (low, high) = sites.flexible, Forecast.at_both_ends(*outlooks)
    broadcast = Broadcast.of(
        sites, outlooks[1], high, fleets.shares, is_trusted=fleets.is_trusted,
        is_range=low is not high,
    )  # fmt: skip

    def flows_of(family: Family) -> ScenarioFlows:
        boxes = Boxes.of(rows, family, broadcast, fleets.commands)
        return ScenarioFlows(sites.limits, low, high, boxes, workspace)

    none, most = np.zeros(least.shape), ((asked - least) * [-1, 1]).clip(min=0)
    others = flows_of(Family(none, none, none))
    pilot = Pilot(*others.powers(others.scenarios(keys[1]), _PILOT, sites.grid.n_inputs))
    shape = find_shape(sites, pilot, least, most, fairness, constraint.epsilon)
    family = Family(least, shape.widths, most)
    found = nested_bound(flows_of(family), keys[0], constraint)

    box = family.box(found.high)
    binding = np.full(least.shape, "", object)
    of_all = "" if found.high_limit is None else str(sites.limits.binding(found.high_limit))
    for at in zip(*np.nonzero((box - least) * [-1, 1] < most - 1e-12), strict=True):
        is_own = found.is_feasible and shape.limit[at] >= 0
        binding[at] = str(sites.limits.margin_name(shape.limit[at])) if is_own else of_all
    if not found.is_feasible:
        binding[:] = of_all
    return Granted(box, found.is_feasible, found.risk_bound, binding)


def envelope_table(
    rows: FlexibleRows, granted: Granted, asked: Floats, start_s: float, end_s: float
) -> pd.DataFrame:
    """Return a row for each flexible row. It has no more than was asked for, if any of that."""
    table, box = rows.table, granted.box
    is_whole = holds(box, asked)
    overlap = np.column_stack([np.maximum(box, asked)[:, 0], np.minimum(box, asked)[:, 1]])
    overlap = np.where(overlap[:, :1] <= overlap[:, 1:], overlap, box)
    least, most = rows.consumed(np.where(is_whole[:, None], asked, overlap)).T
    status = np.where(is_whole, "free", "bounded") if granted.is_feasible else "infeasible"
    binding = np.where(table.sign[:, None] > 0, granted.binding, granted.binding[:, ::-1])
    cells = (
        float(start_s), float(end_s), table.aggregator, table.element_type, table.element, least,
        most, status, granted.risk_bound, *binding.T,
    )  # fmt: skip
    return pd.DataFrame(dict(zip(SHARED_COLUMNS + BINDING_COLUMNS, cells, strict=True)))
