"""A second flexibility, to show that the certificate needs no devices: one range of power.

It prints the certified kW. Only because its class is outside the package, it needs a process and a
kernel cache of its own.
"""

from typing import NamedTuple

import numpy as np
from cases import chain

import pp_netsafe as ns
from pp_netsafe.loads import Sites, active_fleets
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import converted, filled, load
from pp_netsafe.simd.random import F32
from pp_netsafe.utility.certificate import ChanceConstraint, ScenarioFlows, Workspace, exact_bound
from pp_netsafe.utility.estimation import CountRows
from pp_netsafe.utility.sampling import Forecast, add_range


@kernel
def _set_sizes(box, most_mw, low, high):
    most_mw[0] = box.largest_mw * (high + 1) / 2


@kernel
def _add_flexible_power(box, most_mw, words, drawn, block, spread):
    none = filled(converted(load(drawn.now[0].high), F32), 0)  # zeros, one for each lane
    add_range((none, none), (none + most_mw[0], none), block[box.node], spread[box.node])


class Box(NamedTuple):
    """Any power from 0 up to a limit, which grows from 0 to `largest_mw` with the size."""

    node: int
    largest_mw: float

    n_ticks, n_words, work = 1024, 0, 0
    set_sizes = staticmethod(_set_sizes)
    add_flexible_power = staticmethod(_add_flexible_power)

    def new_buffers(self):
        return np.zeros(1, "f4")


if __name__ == "__main__":
    net = chain(load_mw=0.7)
    sites = Sites(net, ns.NormalLoads(net, std=0.1), active_fleets(net), ns.Limits(0.95))
    sites.allow_for(np.eye(len(sites.fixed))[sites.node[0]])
    rows = CountRows(sites)  # without fleets, `blank` is the load model alone
    forecast = Forecast.of(rows.outlook(rows.blank, sites.table(0.0)))
    flows = ScenarioFlows(
        sites.limits, forecast, forecast, Box(int(sites.node[0]), 1.0), Workspace()
    )
    found = exact_bound(
        flows, np.arange(4, dtype="u4").reshape(2, 2), ChanceConstraint(0.05, 1e-3, None)
    )
    print(found.low, (found.high + 1) / 2, sites.limits.binding(found.high_limit))
