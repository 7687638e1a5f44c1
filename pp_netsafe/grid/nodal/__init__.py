"""Current injection on the admittance matrix, for three phases and for any balanced net.

`network` builds that matrix, and `order` picks the order of its elimination. `equations` factorises
it and writes the solve as a list of sums, over which `iteration` runs, for the results that `columns`
lays out. `ports` turns power into current. `newton` finds a start where generators hold voltages, and
takes over where the iteration fails; `batch` ties these together. `slopes` linearises a flow.

For the utility, `enclosure` proves a whole range of power safe. `reduction` removes the places that
draw no power, and `factors` factorises the rest, anew whenever the `centre` has moved. `checks` turns
limits into sums, and `solver` puts both into one `walk`. The imports below are what it offers.
"""

from pp_netsafe.grid.nodal.batch import solve_columns, solve_voltages
from pp_netsafe.grid.nodal.columns import result_columns
from pp_netsafe.grid.nodal.network import TO_SEQUENCES, Network, build_network
from pp_netsafe.grid.nodal.slopes import input_slopes
from pp_netsafe.grid.nodal.solver import nodal_solvers
