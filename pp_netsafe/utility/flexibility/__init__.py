"""The third question of a step: what may the aggregators do?

`base` is the interface, which is all that the certificate knows. `broadcast` is the paper's
flexibility, thermostats under one command. It draws their switching with `devices`, and `phases`
ties together the phases of one device. `box` is a range of power for each flexible row. The imports
below are what it offers.
"""

from pp_netsafe.utility.flexibility.base import Flexibility, add_flexible_power, set_sizes
from pp_netsafe.utility.flexibility.box import Boxes, Family
from pp_netsafe.utility.flexibility.broadcast import Broadcast
