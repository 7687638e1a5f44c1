"""Many flows on one factorisation."""

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.grid.model import new_block, sum_at
from pp_netsafe.grid.nodal.columns import Columns
from pp_netsafe.grid.nodal.equations import equations_near
from pp_netsafe.grid.nodal.iteration import new_flow
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.newton import newton
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.reduction import Reduction, by_phasor
from pp_netsafe.grid.nodal.rows import Batch, Buffers, solve_rows
from pp_netsafe.simd.compiled import WIDE_LANES, lane_floats
from pp_netsafe.simd.threads import spread

_TILE = 64  # columns that are turned from lanes into rows together
_RECENTRE_FROM = 32  # flows. Fewer would not pay for the Jacobian's factors.


def _batch_for(network: Network, columns: Columns, inputs: Complexes) -> Batch:
    """Return the batch for flows like that of `inputs`. It is kept for as long as it fits."""
    equations, kept = equations_near(network, inputs), network.cache.setdefault("batches", {})
    if kept.get("equations") is not equations:
        ports = np.arange(len(network.held_vm_pu))
        if not network.three_phase:  # a cut branch's loose end has a port, and no voltage
            ports = np.setdiff1d(ports, network.topology.links[:, 0])
        core = Reduction(network, equations, ports)
        kept = network.cache["batches"] = {"equations": equations, "core": core}
    if id(columns) not in kept:
        core = kept["core"]
        direct, local, _ = core.phasors(columns.forms)
        is_local = np.diff(local.indptr[::2]) < np.diff(direct.indptr[::2])
        program = Program.of(core, by_phasor(is_local) @ local + by_phasor(~is_local) @ direct)
        kept[id(columns)] = (
            Batch(program, columns.forms @ core.idle_voltage, columns.records),
            columns,
        )
    return kept[id(columns)][0]


def solve_columns(
    network: Network, columns: Columns, fixed: Complexes, at_input: Ints, p: Floats, q: Floats
) -> tuple[Floats, Bools]:
    """Solve for the inputs `fixed`, plus each row of `p` and `q` at those `at_input`.

    Returns the results, which are NaN where a flow has not converged, and which flows have.
    """

    def inputs(scenario: int) -> Complexes:
        return fixed + sum_at(at_input, p[scenario] + 1j * q[scenario], len(fixed))

    out, converged = np.empty((len(p), len(columns.records))), np.empty(len(p), bool)
    if not len(p):
        return out, converged
    batch, buffers = _batch_for(network, columns, inputs(0)), {}

    def solve(batch: Batch, worker: int, first: int, stop: int, recentres: bool = False) -> None:
        if worker not in buffers:
            (block, progress), program = new_block(network.n_inputs), batch.program
            tile = lane_floats(_TILE, "value", is_single=False)
            buffers[worker] = Buffers(
                block, new_flow(program, progress), tile, program.centre.copy()
            )
        some = slice(first, stop)
        solve_rows(
            batch, buffers[worker], fixed, at_input, p[some], q[some], out[some], converged[some],
            recentres,
        )  # fmt: skip

    centred, n_first = batch, WIDE_LANES * (len(p) >= _RECENTRE_FROM)
    if n_first:
        solve(centred := batch._replace(program=batch.program.copy()), 0, 0, n_first, True)
    spread(
        lambda worker, first, stop: solve(centred, worker, n_first + first, n_first + stop),
        len(p) - n_first, 5 * network.n_nodes, WIDE_LANES,
    )  # fmt: skip
    if n_first:  # a flow that is far from the first ones may still converge from no load
        for first in np.unique(np.flatnonzero(~converged) // WIDE_LANES * WIDE_LANES).tolist():
            solve(batch, 0, first, first + WIDE_LANES)
    for scenario in () if network.three_phase else np.flatnonzero(~converged).tolist():
        if (voltage := newton(network, inputs(scenario))) is not None:
            out[scenario], converged[scenario] = columns.at(voltage), True
    return out, converged


def solve_voltages(network: Network, inputs: Complexes) -> Complexes:
    """Return the nodes' voltages in one flow, or NaN if it diverges."""
    if not network.three_phase:
        voltage = newton(network, inputs)
        return np.full(network.n_nodes, complex(np.nan, np.nan)) if voltage is None else voltage
    if "voltages" not in network.cache:
        network.cache["voltages"] = Columns.parts_of(
            sparse.eye_array(network.n_nodes, format="csr")
        )
    columns, none = network.cache["voltages"], np.zeros((1, 0))
    return solve_columns(network, columns, inputs, np.zeros(0, int), none, none)[0][0].view(complex)
