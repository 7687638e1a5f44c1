"""The bound and the envelopes ahead of time, when no meter has told anything."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.loads import Sites
from pp_netsafe.messages import CommandSet
from pp_netsafe.utility.certificate import Workspace, exact_bound
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.envelopes import Fleets, Granted, certify, envelope_table, least_box
from pp_netsafe.utility.estimation import STANDARD, CountRows, Outlook
from pp_netsafe.utility.settings import Settings

_SLICE_S = 900  # an interval's load is the mean of slices no longer than this


def steady_state_bound(
    sites: Sites, settings: Settings, time_s: float, duty: Floats, counter: int
) -> CommandSet:
    """Return the safe commands at `time_s`, if each fleet's devices are on with the chance `duty`.

    Each on-count is then Binomial(n, duty), and no thermostat switches. Calls with the same
    `counter` use the same random numbers.
    """
    groups, (low, high) = sites.groups, _outlooks(sites, sites.table(time_s), time_s, duty)
    flows = broadcast_flows(sites, (low, high), np.zeros((4, len(groups))), Workspace())
    keys = sequence(settings.seed, Stream.UTILITY, counter).generate_state(4).reshape(2, 2)
    # Four times the live sample: a plan has time for a tighter bound.
    size = min(4 * settings.most_scenarios, max(settings.most_scenarios, 20_000))
    found = exact_bound(flows, keys, settings.constraint._replace(n_scenarios=size))
    return command_set(found, sites.limits)


class SteadyEnvelopes:
    """Gives the envelopes of one interval after another, with the fleets at their baseline.

    From there, the fleets may get one command of at most the size `room`.
    """

    def __init__(self, sites: Sites, settings: Settings, fairness: str, room: float = 0.0) -> None:
        self._sites, self._settings, self._fairness = sites, settings, fairness
        self._fleets = Fleets(np.zeros((4, len(sites.groups))), (-room, room))
        self._workspace = Workspace()
        self._last: tuple[tuple[object, ...], Granted] | None = None

    def during(self, start_s: float, end_s: float, duty: Floats, asked_mw: Floats) -> pd.DataFrame:
        """Return the envelopes for an interval's mean load, and for ranges in the rows' own signs.

        All intervals use the same random numbers, so equal ones get equal envelopes.
        """
        sites, settings, middle_s = self._sites, self._settings, (start_s + end_s) / 2
        n_slices = math.ceil((end_s - start_s) / _SLICE_S - 1e-9)
        times = start_s + (end_s - start_s) * (np.arange(n_slices) + 0.5) / n_slices
        table: Floats = np.mean([sites.table(time_s) for time_s in times.tolist()], axis=0)
        asked = sites.flexible.consumed(asked_mw)
        key = tuple(part.tobytes() for part in (table, duty, asked, sites.correlations(middle_s)))
        if self._last is None or self._last[0] != key:
            granted = certify(
                sites, _outlooks(sites, table, middle_s, duty), self._fleets,
                least_box(sites.flexible, asked), asked, fairness=self._fairness,
                constraint=settings.constraint, workspace=self._workspace,
                keys=sequence(settings.seed, Stream.UTILITY, 0).generate_state(4).reshape(2, 2),
            )  # fmt: skip
            self._last = key, granted
        return envelope_table(sites.flexible, self._last[1], asked, start_s, end_s)


def _outlooks(sites: Sites, table: Floats, time_s: float, duty: Floats) -> tuple[Outlook, Outlook]:
    """Return the outlooks for a load of `table`, with each on-count Binomial(n, duty)."""
    rows = CountRows(sites)
    chances = stats.binom.pmf(rows.count, rows.n, sites.groups.mean(duty).clip(0, 1)[rows.group])
    outlook = rows.outlook(np.outer(chances.prod(axis=0), STANDARD), table)
    low = high = outlook._replace(correlation=sites.correlations(time_s))
    if sites.unknown is not None:
        low, high = (high._replace(table=table) for table in sites.ends(high.table))
    return low, high
