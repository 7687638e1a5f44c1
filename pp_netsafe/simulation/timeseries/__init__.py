"""The closed loop inside pandapower's time series, where other controllers change the net too.

`net_binding` takes each step on the net, and `rows` writes it into the tables. `interference`
notices changes within a step, and `recycling` keeps pandapower from reusing stale matrices.

For operating envelopes, `curtailment` takes each step. It gets them from a `schedule` or from the
`live_binding`, and `set_points` reads and writes the flexible rows. The imports below are what it
offers.
"""

from pp_netsafe.simulation.timeseries.curtailment import Curtailment
from pp_netsafe.simulation.timeseries.live_binding import LiveBinding
from pp_netsafe.simulation.timeseries.net_binding import NetBinding
from pp_netsafe.simulation.timeseries.recycling import RecycleGuard, recycle_setting
from pp_netsafe.simulation.timeseries.schedule import Schedule
from pp_netsafe.simulation.timeseries.set_points import SetPoints, number_rows
