"""The bound ahead of time, for fleets of which no meter has told anything."""

import numpy as np
from scipy import stats

from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.loads import Sites
from pp_netsafe.messages import CommandSet
from pp_netsafe.utility.certificate import Workspace, exact_bound
from pp_netsafe.utility.commands import broadcast_flows, command_set
from pp_netsafe.utility.estimation import STANDARD, CountRows
from pp_netsafe.utility.settings import Settings


def steady_state_bound(
    sites: Sites, settings: Settings, time_s: float, duty: Floats, counter: int
) -> CommandSet:
    """Return the safe commands at `time_s`, if each fleet's devices are on with the chance `duty`.

    Each on-count is then Binomial(n, duty), and no thermostat switches. Calls with the same
    `counter` use the same random numbers.
    """
    rows, groups = CountRows(sites), sites.groups
    chances = stats.binom.pmf(rows.count, rows.n, groups.mean(duty).clip(0, 1)[rows.group])
    outlook = rows.outlook(np.outer(chances.prod(axis=0), STANDARD), sites.table(time_s))
    low = high = outlook._replace(correlation=sites.correlations(time_s))
    if sites.unknown is not None:
        low, high = (high._replace(table=table) for table in sites.ends(high.table))
    flows = broadcast_flows(sites, (low, high), np.zeros((4, len(groups))), Workspace())
    keys = sequence(settings.seed, Stream.UTILITY, counter).generate_state(4).reshape(2, 2)
    # Four times the live sample: a plan has time for a tighter bound.
    size = min(4 * settings.most_scenarios, max(settings.most_scenarios, 20_000))
    found = exact_bound(flows, keys, settings.constraint._replace(n_scenarios=size))
    return command_set(found, sites.limits)
