"""The world outside both parties, and the closed loop through it.

`plant` has the devices, `true_load` or `replay` the other load, and `sensors` reads both. `loop`
takes one step, and `opf` is the paper's benchmark in its place. `run` takes many, which `audit`
replays, and `result` and `metrics` sum up. `timeseries` fits the loop into pandapower's own, and
`warming` has every kernel compiled. The imports below are what it offers.
"""

from pp_netsafe.simulation.loop import refuse_unless_aggregator
from pp_netsafe.simulation.plant import Plant
from pp_netsafe.simulation.result import SimulationResult
from pp_netsafe.simulation.run import POLICIES, simulate
from pp_netsafe.simulation.timeseries import (
    Curtailment,
    LiveBinding,
    NetBinding,
    RecycleGuard,
    Schedule,
    SetPoints,
    number_rows,
    recycle_setting,
)
from pp_netsafe.simulation.warming import warm_up
