"""The second question of a step: what may the other load do next?

`forecast` lays a filter's outlook out as records. `scenarios` draws from them, with `factors` for a
joint distribution, and `words` for the random numbers. The imports below are what it offers.
"""

from pp_netsafe.utility.sampling.forecast import Forecast
from pp_netsafe.utility.sampling.scenarios import (
    DrawBuffers,
    Scenarios,
    add_range,
    draw_loads,
    new_draw_buffers,
)
from pp_netsafe.utility.sampling.words import SPARE, first_free_word, new_words, site_bits
