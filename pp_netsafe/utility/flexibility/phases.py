"""What ties the three groups of a bus's phases together in a scenario.

A balanced device switches on all three phases at once, so those groups share its random numbers.
They share those of a device of unknown phase too, one of which puts it on exactly one of them.
"""

import numpy as np

from pp_netsafe.common.arrays import Records
from pp_netsafe.loads import Groups
from pp_netsafe.utility.estimation import Outlook

_N_DRAWS = 2**16


def tie_phases(records: Records, groups: Groups, outlook: Outlook) -> None:
    """Fill in the fields on phases of `devices.DEVICES`.

    A device of unknown phase that is off is on each phase with equal chances, or in proportion to
    the number that the outlook expects there.
    """
    twin, is_unknown = groups.twin, groups.is_unknown_phase
    if not len(later := np.flatnonzero(twin != np.arange(len(groups)))):
        return
    place = np.zeros(len(groups) + 1, int)  # each group's record; the last stands for no group
    place[outlook.group] = np.arange(len(records))
    records["owner"][place[later]] = place[twin[later]]
    balanced = later[~is_unknown[later]]
    records["first_word"][place[balanced]] = records["first_word"][place[twin[balanced]]]
    unknown = np.flatnonzero(is_unknown)
    has = np.arange(3) < groups.n_ways[np.unique(twin[unknown]), None]  # a bus may have two phases
    triples = np.full(has.shape, -1)
    triples[has] = place[unknown[np.argsort(twin[unknown], kind="stable")]]
    weights = has * (1.0 if outlook.n_off is None else outlook.n_off[triples] + 1e-9)
    ends = np.cumsum(np.pad(weights, ((0, 0), (1, 0))), axis=1)
    ends = np.maximum(np.round(_N_DRAWS * ends / ends[:, -1:]), [0, 1, 1, 1])
    records["phase_range"][triples[has]] = np.stack([ends[:, :-1], ends[:, 1:]], axis=2)[has]
    records["phase_records"][triples[has]] = triples[np.nonzero(has)[0]]
