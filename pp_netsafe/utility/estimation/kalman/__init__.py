"""The state of a feeder that has few sensors, or whose load is not as its model says.

`filter` runs one step of a Kalman filter. `states` says what is estimated, `dynamics` how it moves,
and `belief` holds the normal distribution over it. `channels` says what each reading should be, and
`windows` keeps the sums that late readings refer to. `innovations` compares readings with their
prediction. From that, `frozen` finds sensors that repeat themselves, `currents` decides which way a
current flows, `faults` tells a bad sensor from a jump in load, and `calibration` learns the size of
the fast swings. The imports below are what it offers.
"""

from pp_netsafe.utility.estimation.kalman.belief import Belief, eigenpairs
from pp_netsafe.utility.estimation.kalman.channels import BusChannels, SensorChannels
from pp_netsafe.utility.estimation.kalman.dynamics import Switching
from pp_netsafe.utility.estimation.kalman.filter import (
    KalmanEstimate,
    KalmanFilter,
    KalmanMemory,
    Prediction,
)
from pp_netsafe.utility.estimation.kalman.states import (
    WEIGHTS,
    Assumptions,
    States,
    stated_table,
)
