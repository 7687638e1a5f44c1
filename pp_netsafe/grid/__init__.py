"""From a pandapower net to power flows, and to margins from its limits.

`model` reads the net. `sweep` solves a balanced tree and `nodal` any other net, and `choice` picks
between them. `feeder` offers batch flows; `results` and `results_3ph` write one flow into
pandapower's tables, which `comparison` holds against its own, or against the `reference` that
OpenDSS left. `limits` lays the limits over the net, and `identity` keeps them on their elements
through a reindexing. `sensing` says what sensors read. The imports below are what it offers.
"""

from pp_netsafe.grid.choice import grid_of
from pp_netsafe.grid.comparison import common_ground_3ph, cross_check
from pp_netsafe.grid.feeder import Feeder, FlowResult, node_power, solve
from pp_netsafe.grid.identity import PinnedLimits, by_element
from pp_netsafe.grid.limits import Limits, NetLimits, warn_if_unbalanced
from pp_netsafe.grid.model import (
    CONNECTIONS,
    EARTH,
    ENDS,
    MODELLED,
    POWER_TABLES,
    RATED_TABLES,
    ROUGH,
    SHARP,
    THOROUGH,
    UNMODELLED,
    ZIP_COLUMNS,
    Grid,
    MarginBuffers,
    MarginSolver,
    MissingSequenceDataError,
    Primitive,
    connections,
    find_margins,
    in_service,
    is_delta,
    mean_voltage,
    phase_power,
    positions,
    power_by_terminal,
    read_branches,
    refuse_unsupported,
    scaling,
    set_centre,
    set_power,
    shunt_power,
    sum_at,
)
from pp_netsafe.grid.reference import keep_reference
from pp_netsafe.grid.results import NotConvergedError, run_distflow
from pp_netsafe.grid.results_3ph import run_distflow_3ph
from pp_netsafe.grid.sensing import (
    SENSOR_TABLES,
    Sensors,
    checked_sensors,
    in_steps,
    sensor_names,
    sensors_on,
    shunt_readings,
)
