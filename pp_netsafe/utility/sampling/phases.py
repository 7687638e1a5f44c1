"""What ties the three sites of a bus together in a scenario.

A balanced device switches on all three phases at once, so those sites share its random numbers.
They share those of a device of unknown phase too, one of which puts it on exactly one of them.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.loads import Groups
from pp_netsafe.utility.sampling.layout import NextStepDistribution

_N_DRAWS = 2**16


def with_phases(
    found: NextStepDistribution, groups: Groups, place: Ints, n_off: Floats | None = None
) -> NextStepDistribution:
    """Fill in the fields on phases, in the record at each group's `place`.

    A device of unknown phase that is off is on each phase with equal chances, or in proportion to
    `n_off`, the number that each group is expected to have.
    """
    records, twin, is_unknown = found.sites, groups.twin, groups.is_unknown_phase
    if not len(later := np.flatnonzero(twin != np.arange(len(groups)))):
        return found
    records["owner"][place[later]] = place[twin[later]]
    balanced = later[~is_unknown[later]]
    records["first_device"][place[balanced]] = records["first_device"][place[twin[balanced]]]
    if not is_unknown.any():
        return found
    unknown = np.flatnonzero(is_unknown)
    triples = unknown[np.argsort(twin[unknown], kind="stable")].reshape(-1, 3)
    weights = np.ones(triples.shape) if n_off is None else n_off[triples] + 1e-9
    ends = np.cumsum(np.pad(weights, ((0, 0), (1, 0))), axis=1)
    ends = np.maximum(np.round(_N_DRAWS * ends / ends[:, -1:]), [0, 1, 1, 1])
    records["phase_range"][place[triples]] = np.stack([ends[:, :-1], ends[:, 1:]], axis=2)
    records["phase_records"][place[triples]] = place[triples][:, None]
    return found._replace(has_unknown_phases=True)
