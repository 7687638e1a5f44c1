"""Who gets how much of the room: the shape of the operating envelopes, before it is certified.

`cuts` turns the limits into linear rows, from flows at the corners of a box. `fairness` shares the
room of those rows out, and `shape` takes turns between the two. Nothing here needs a proof: a
mistake costs kW, and never safety. The imports below are what it offers.
"""

from pp_netsafe.utility.sharing.cuts import Pilot
from pp_netsafe.utility.sharing.fairness import RULES
from pp_netsafe.utility.sharing.shape import Shape, find_shape
