"""The nodal solver as a `MarginSolver`: a net's program, and the checks of its limits."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Records
from pp_netsafe.grid import model
from pp_netsafe.grid.model import MarginBuffers
from pp_netsafe.grid.nodal import enclosure
from pp_netsafe.grid.nodal.checks import lay_out_checks
from pp_netsafe.grid.nodal.equations import equations_near
from pp_netsafe.grid.nodal.iteration import new_flow
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.reduction import Reduction
from pp_netsafe.simd.compiled import lane_floats, single_precision


class NodalSolver(NamedTuple):
    """A net and its limits, all in double precision or all in single."""

    program: Program
    checks: Records  # these three as in `checks.Checks`
    groups: Records
    sources: Records
    rounding: float  # of one operation

    find_margins = staticmethod(enclosure.enclose)  # type: ignore[misc]
    mean_voltage = staticmethod(enclosure.mean_of_block)  # type: ignore[misc]
    set_centre = staticmethod(enclosure.centre_on)  # type: ignore[misc]

    @property
    def idle_voltage(self) -> Complexes:
        return self.program.idle_centre

    def new_buffers(self) -> MarginBuffers:
        program, is_single = self.program, self.checks["low"].dtype == np.float32
        size, sizes = program.source_inputs[-1] + 1, (program.n_rows, *[len(program.ports)] * 2)
        found = model.margin_buffers(size, size, is_single=is_single)
        rows = (lane_floats(n, "x", "y", is_single=is_single) for n in sizes)
        return found._replace(progress=enclosure.Work(new_flow(program, found.progress), *rows))


def nodal_solvers(
    network: Network, usual: Complexes, active: Bools, low: Floats, high: Floats
) -> tuple[NodalSolver, NodalSolver]:
    """Return the solver in single and in double precision, for inputs like the `usual` ones.

    Only the `active` inputs carry power. `low` and `high` limit the `result_columns`, or are NaN.
    """
    used = np.flatnonzero(active[: len(network.held_vm_pu)] | (network.held_vm_pu > 0))
    core = Reduction(network, equations_near(network, usual), used)
    checks, groups, sources, sums = lay_out_checks(network, core, low, high)
    program = Program.of(core, sums)
    checks["row"] += program.n_rows
    checks["base"] += program.n_rows * (checks["base"] >= 0)
    groups["row"] += program.n_rows
    single = (one.astype(single_precision(one.dtype)) for one in (checks, groups, sources))
    return (
        NodalSolver._make([program.copy(is_single=True), *single, 2.0**-23]),
        NodalSolver._make([program.copy(), checks, groups, sources, 2.0**-46]),
    )
