"""The first question of a step: what is the state now?

`tracker` steps the `memory` on, with what `readings` and `checks` let through. Where every bus is
metered and the load model fits, `count_filter` moves the on-counts on (`counts`), estimates what
all buses share (`pooling`), and applies Bayes' rule (`bayes`). In every other case `kalman`
estimates the state. Both start their counts from `duty`. The imports below are what it offers.
"""

from pp_netsafe.utility.estimation.checks import Screen, claimed_time
from pp_netsafe.utility.estimation.count_filter import CountFilter, Dependence
from pp_netsafe.utility.estimation.counts import GROUP, switch_chances
from pp_netsafe.utility.estimation.kalman import WEIGHTS, Assumptions, SensorChannels, eigenpairs
from pp_netsafe.utility.estimation.memory import (
    CountPosterior,
    KalmanPosterior,
    Memory,
    StateUpdate,
)
from pp_netsafe.utility.estimation.readings import BusMeters
from pp_netsafe.utility.estimation.tracker import Tracker
