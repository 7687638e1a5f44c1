"""Current injection on the admittance matrix, for three phases and for any balanced net.

`network` builds that matrix, or `conductors` does for a net from OpenDSS, and `equations` writes
the flow in real numbers. `order` picks an order of elimination, and `reduction` and `factors`
factorise by it. `program` lays the factors out as one `walk`. Over that runs the `iteration`, in
which `ports` turns power into current, and `centre` renews the factors for the load at hand.

`batch` and `rows` solve plain flows, for the results that `columns` lays out. `newton` finds a
start where generators hold voltages, and takes over where the iteration fails. `slopes` linearises
a flow. For the utility, `enclosure` proves that the `checks` hold over a range of power,
`corners` tightens that for a wide range, and `solver` offers it as a `MarginSolver`. The imports
below are what the folder offers.
"""

from pp_netsafe.grid.nodal.batch import solve_columns, solve_voltages
from pp_netsafe.grid.nodal.columns import result_columns
from pp_netsafe.grid.nodal.conductors import build_from_conductors
from pp_netsafe.grid.nodal.network import TO_SEQUENCES, Network, build_network
from pp_netsafe.grid.nodal.slopes import input_slopes
from pp_netsafe.grid.nodal.solver import nodal_solvers
