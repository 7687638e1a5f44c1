"""The checks of what the utility is told. Each keeps a small record from step to step.

`clock` checks the times, `screen` the values, `watchdog` the aggregator's reports, and `misfit` the
load model. `bus_screen` applies the screen to bus meters. The imports below are what it offers.
"""

from pp_netsafe.utility.estimation.checks import screen
from pp_netsafe.utility.estimation.checks.bus_screen import BusScreen, History
from pp_netsafe.utility.estimation.checks.clock import Clock, Tick, claimed_time
from pp_netsafe.utility.estimation.checks.misfit import Misfit
from pp_netsafe.utility.estimation.checks.watchdog import Watchdog
