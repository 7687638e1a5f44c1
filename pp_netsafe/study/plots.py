"""The released import path of `pp_netsafe.pages.plots`."""

import sys

from pp_netsafe.pages import plots

sys.modules[__name__] = plots
