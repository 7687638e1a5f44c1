"""The nodal solver as a `MarginSolver`: a net's program, and the checks of its limits."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Records
from pp_netsafe.grid import model
from pp_netsafe.grid.model import MarginBuffers
from pp_netsafe.grid.nodal import enclosure
from pp_netsafe.grid.nodal.checks import lay_out_checks
from pp_netsafe.grid.nodal.corners import Corners
from pp_netsafe.grid.nodal.equations import equations_near
from pp_netsafe.grid.nodal.iteration import new_flow
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.reduction import Reduction
from pp_netsafe.simd.compiled import lane_floats, single_precision


class NodalSolver(NamedTuple):
    """A net and its limits, all in double precision or all in single."""

    program: Program
    corners: Corners
    idle_voltage: Complexes  # the program's centre and the corners' box, with no load
    checks: Records  # these three as in `checks.Checks`
    groups: Records
    sources: Records
    rounding: float  # of one operation

    find_margins = staticmethod(enclosure.enclose)  # type: ignore[misc]
    mean_voltage = staticmethod(enclosure.mean_of_block)  # type: ignore[misc]
    set_centre = staticmethod(enclosure.centre_on)  # type: ignore[misc]

    def new_buffers(self) -> MarginBuffers:
        program, is_single = self.program, self.checks["low"].dtype == np.float32
        n_seen = program.n_rows if len(self.corners.ways) else len(program.ports)
        size, sizes = (
            program.source_inputs[-1] + 1,
            (program.n_rows, len(program.ports), n_seen, n_seen),
        )
        found = model.margin_buffers(size, size, is_single=is_single)
        rows = (lane_floats(n, "x", "y", is_single=is_single) for n in sizes)
        return found._replace(progress=enclosure.Work(new_flow(program, found.progress), *rows))


def nodal_solvers(
    network: Network,
    usual: Complexes,
    active: Bools,
    low: Floats,
    high: Floats,
    *,
    is_wide: bool = False,
) -> tuple[NodalSolver, NodalSolver]:
    """Return the solver in single and in double precision, for inputs like the `usual` ones.

    Only the `active` inputs carry power. `low` and `high` limit the `result_columns`, or are NaN.
    One that `is_wide` takes longer, and is tighter on a wide range of power.
    """
    used = np.flatnonzero(active[: len(network.held_vm_pu)] | (network.held_vm_pu > 0))
    core = Reduction(network, equations_near(network, usual), used)
    checks, groups, sources, sums = lay_out_checks(network, core, low, high)
    program = Program.of(core, sums, is_wide=is_wide)
    checks["row"] += program.n_rows
    checks["base"] += program.n_rows * (checks["base"] >= 0)
    groups["row"] += program.n_rows

    def solver(rounding: float, *, is_single: bool) -> NodalSolver:
        own, limits = program.copy(is_single=is_single), [checks, groups, sources]
        limits = [one.astype(single_precision(one.dtype)) if is_single else one for one in limits]
        corners = Corners.of(network, own, is_wide=is_wide)
        idle = np.append(own.idle_centre, corners.idle_box(own))
        return NodalSolver._make([own, corners, idle, *limits, rounding])

    return solver(2.0**-23, is_single=True), solver(2.0**-46, is_single=False)
