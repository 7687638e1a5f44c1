"""What a net holds, whichever solver is used.

`support` and `options` refuse what is not modelled. `branches` and `equivalents` turn lines and
transformers into two-ports, with the values that `characteristics` finds for their taps, and
`sequences` adds what three phases need. A net from OpenDSS has `primitives` in their place, and
`terminals` for its loads. `topology` joins the branches into a graph, `layout` holds both, and
`injections` sums the power at each terminal. `progress` says when an iteration has converged, and
`margins` is the interface that a solver gives the utility. The imports below are what it offers.
"""

from pp_netsafe.grid.model import injections, primitives, sequences
from pp_netsafe.grid.model.branches import Branches, closed_bus_switches, read_branches
from pp_netsafe.grid.model.characteristics import spline_values
from pp_netsafe.grid.model.equivalents import WINDINGS
from pp_netsafe.grid.model.injections import (
    CONNECTIONS,
    POWER_TABLES,
    ZIP_COLUMNS,
    connections,
    is_delta,
    phase_power,
    power_by_terminal,
    scaling,
    set_power,
    shunt_power,
    sum_at,
)
from pp_netsafe.grid.model.layout import RATED_TABLES, Grid, Layout
from pp_netsafe.grid.model.margins import (
    DIVERGENCE,
    LOADING_TO_PU,
    N_KINDS,
    OVER_VOLTAGE,
    OVERLOAD,
    ROUGH,
    SHARP,
    THOROUGH,
    UNBALANCE,
    UNDER_VOLTAGE,
    MarginBuffers,
    MarginSolver,
    find_margins,
    margin_buffers,
    mean_voltage,
    set_centre,
    zip_sizes,
)
from pp_netsafe.grid.model.options import check_options
from pp_netsafe.grid.model.primitives import EARTH, ENDS, Primitive
from pp_netsafe.grid.model.progress import MAX_SWEEPS, is_settled, new_block, note_step
from pp_netsafe.grid.model.sequences import MissingSequenceDataError
from pp_netsafe.grid.model.support import (
    MODELLED,
    UNMODELLED,
    in_service,
    is_slack,
    optional,
    positions,
    refuse_rows,
    refuse_unsupported,
    required,
)
from pp_netsafe.grid.model.terminals import Terminals, read_terminals
from pp_netsafe.grid.model.topology import Topology, by_table
