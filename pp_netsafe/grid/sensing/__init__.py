"""Sensors on a net.

`table` checks the user's table, and `base` lays it over a grid. `on_sweep` and `on_nodal` say what
the sensors read, and their slopes, for each solver. The imports below are what it offers.
"""

from pp_netsafe.grid.sensing.base import Sensors
from pp_netsafe.grid.sensing.choice import sensors_on
from pp_netsafe.grid.sensing.table import (
    SENSOR_TABLES,
    checked_sensors,
    in_steps,
    sensor_names,
    shunt_readings,
)
