"""The second question of a step: what may the next step bring?

`distribution` derives that from the estimate, with `joint` for the Kalman filter's. `layout` lays
it out as records, and `phases` ties together those of one bus's phases. `scenarios` draws from
them, with `devices` for the fleets, `factors` for a joint distribution, and `words` for the random
numbers. The imports below are what it offers.
"""

from pp_netsafe.utility.sampling.distribution import distribution_of, next_step
from pp_netsafe.utility.sampling.layout import NextStepDistribution
from pp_netsafe.utility.sampling.scenarios import (
    DrawBuffers,
    Scenarios,
    draw_block,
    new_draw_buffers,
    set_commands,
)
from pp_netsafe.utility.sampling.words import new_words
