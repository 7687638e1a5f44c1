"""The bound ahead of time, for fleets of which no meter has told anything."""

import numpy as np
from scipy import stats

from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.seeds import Stream, sequence
from pp_netsafe.loads import Sites
from pp_netsafe.messages import CommandSet
from pp_netsafe.utility.certificate import ChanceConstraint, ScenarioFlows, Workspace, exact_bound
from pp_netsafe.utility.estimation import CountFilter, Dependence
from pp_netsafe.utility.sampling import distribution_of
from pp_netsafe.utility.settings import Settings


def steady_state_bound(
    sites: Sites, settings: Settings, time_s: float, duty: Floats, counter: int
) -> CommandSet:
    """Return the safe commands at `time_s`, if each fleet's devices are on with the chance `duty`.

    Each on-count is then Binomial(n, duty), and no thermostat switches. Calls with the same
    `counter` use the same random numbers.
    """
    count_filter, loads, groups = CountFilter(sites), sites.loads, sites.groups
    group = count_filter.group
    n_devices = np.where(group < 0, 0, groups.n_devices[group])
    chances = stats.binom.pmf(count_filter.count, n_devices, groups.mean(duty).clip(0, 1)[group])
    belief = np.outer(chances.prod(axis=0), [1, 0, 0, 1, 1])
    dependence = Dependence(0.0, loads.correlation, loads.pq_correlation)
    ahead = distribution_of(
        sites, count_filter, belief, sites.table(time_s), np.zeros((4, len(groups))), dependence
    )
    keys = sequence(settings.seed, Stream.UTILITY, counter).generate_state(4).reshape(2, 2)
    # Four times the live sample: a plan has time for a tighter bound.
    size = min(4 * settings.most_scenarios, max(settings.most_scenarios, 20_000))
    flows = ScenarioFlows(sites.limits, ahead, ahead, Workspace())
    return exact_bound(flows, keys, ChanceConstraint(settings.epsilon, settings.beta, size))
