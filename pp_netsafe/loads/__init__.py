"""Models of the uncontrolled load and generation.

`model` defines a load model. `normal`, `fitted` and `profiles` are the three that are built in.
`meters` matches a table of meters to the net's loads and `plants`, `record` adds them up by site,
and `pattern` fits that. `view` reads a model by bus or by phase, and `sites` places that and the
fleets on the grid, where `groups` sorts their devices by rating. `flexible` places the flexible
rows. The imports below are what it offers.
"""

from pp_netsafe.loads import meters
from pp_netsafe.loads.fitted import LEAST_HISTORY_DAYS, FittedLoads, as_series
from pp_netsafe.loads.flexible import FlexibleRows
from pp_netsafe.loads.groups import Groups, natural_duty
from pp_netsafe.loads.model import (
    SCORE_LIMIT,
    SCORE_STEP,
    SCORES,
    SOURCE_DRIFT_S,
    LoadModel,
    uncontrolled_rows,
)
from pp_netsafe.loads.normal import NormalLoads
from pp_netsafe.loads.pattern import DAY_S
from pp_netsafe.loads.profiles import ProfileLoads
from pp_netsafe.loads.record import NONE, Record
from pp_netsafe.loads.sites import (
    NO_FLEXIBLE_ROWS,
    Sites,
    active_fleets,
    on_three_phases,
    require_fleets,
    require_flexible,
)
from pp_netsafe.loads.view import LoadView, PhaseView
