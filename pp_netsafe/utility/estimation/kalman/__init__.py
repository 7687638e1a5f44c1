"""The state of a feeder that has few sensors, or whose load is not as its model says.

`filter` runs one step of a Kalman filter. `states` says what is estimated, `dynamics` how it moves,
and `belief` holds the normal distribution over it. `channels` says what each reading should be, and
`windows` keeps the sums that late readings refer to. `innovations` compares readings with their
prediction. From that, `frozen` finds sensors that repeat themselves, `currents` decides which way a
current flows, `faults` tells a bad sensor from a jump in load, and `calibration` learns the size of
the fast swings. `outlook` looks a step ahead. `whitening` inverts small covariances for them all.
The imports below are what it offers.
"""

from pp_netsafe.utility.estimation.kalman.channels import BusChannels, SensorChannels
from pp_netsafe.utility.estimation.kalman.filter import KalmanFilter, KalmanMemory
from pp_netsafe.utility.estimation.kalman.states import stated_table
