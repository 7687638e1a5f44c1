"""The DistFlow solver, for balanced trees and weak meshes.

`tree` lays the net out as arrays, `distflow` sweeps over them, and `batch` does so for many rows of
power. For the utility, `sensitivity` and `enclosure` prove a whole range of power safe, and
`solver` puts that behind the interface of margins. `circuit` gives the slopes of readings. The
imports below are what it offers.
"""

from pp_netsafe.grid.sweep.batch import new_batch_buffers, solve_rows
from pp_netsafe.grid.sweep.circuit import Circuit, solve_phasors
from pp_netsafe.grid.sweep.solver import sweep_solvers
from pp_netsafe.grid.sweep.tree import MAX_LOOPS, Tree, build_tree
