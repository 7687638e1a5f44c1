"""The utility: from a meter reading to a command set. It never sees a device.

`core` takes one step through `estimation`, `sampling`, `flexibility` and `certificate`, with the
options of `settings`. `commands` joins those four for the broadcast command. `party` is the public
face, and `steady_state` answers the same question ahead of time. The imports below are what it
offers.
"""

from pp_netsafe.utility.core import UtilityCore
from pp_netsafe.utility.estimation import Memory, claimed_time
from pp_netsafe.utility.party import Utility
from pp_netsafe.utility.settings import FAIRNESS, Settings
from pp_netsafe.utility.steady_state import SteadyEnvelopes, steady_state_bound
