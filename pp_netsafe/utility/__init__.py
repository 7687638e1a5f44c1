"""The utility: from a meter reading to a command set or to envelopes. It never sees a device.

`core` takes one step through `estimation`, `sampling`, `flexibility` and `certificate`, with the
options of `settings`. `commands` joins those four for the broadcast command, and `envelopes` for
ranges of kW, which `sharing` shapes and `live_envelopes` fits to a command set. `party` is the
public face, and `steady_state` answers the same questions ahead of time. The imports below are what
it offers.
"""

from pp_netsafe.utility.core import UtilityCore
from pp_netsafe.utility.estimation import Memory, claimed_time
from pp_netsafe.utility.party import Utility
from pp_netsafe.utility.settings import FAIRNESS, Settings
from pp_netsafe.utility.steady_state import SteadyEnvelopes, steady_state_bound
