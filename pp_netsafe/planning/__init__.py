"""Capacity and operating envelopes, ahead of time.

`capacity` asks the utility about each hour, and `hold` asks the devices. `scaled` varies the load,
`obstacle` says why an hour offers nothing, and `level` picks a load for a net that comes without
one. `envelopes` makes a schedule. The imports below are what it offers.
"""

from pp_netsafe.planning.capacity import MAX_HOURS, UNNAMED_LIMIT, Planner, regulation_capacity
from pp_netsafe.planning.envelopes import each_interval, operating_envelopes
from pp_netsafe.planning.hold import MAX_HOLD_S
from pp_netsafe.planning.level import USUAL_SHARE, USUAL_STD, demonstration_levels, fitting_levels
from pp_netsafe.planning.obstacle import Breach, Obstacle, element_words, find_obstacle
from pp_netsafe.planning.scaled import ScaledLoads
