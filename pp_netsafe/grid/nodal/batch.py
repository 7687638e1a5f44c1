"""Many flows on one factorisation."""

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.grid.model import new_block, sum_at
from pp_netsafe.grid.nodal.columns import Columns
from pp_netsafe.grid.nodal.equations import Equations, Sums
from pp_netsafe.grid.nodal.iteration import Buffers, Program, solve_rows
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.newton import first_guess, newton
from pp_netsafe.simd.compiled import WIDE_LANES, lane_floats
from pp_netsafe.simd.threads import spread

_TILE = 64  # columns that are turned from lanes into rows together


def equations_near(network: Network, inputs: Complexes) -> Equations:
    """Return the equations for flows like that of `inputs`.

    Without generators they are made once for the net. A generator's frame must follow its angle.
    """
    if network.held_vm_pu.any():
        if (voltage := newton(network, inputs)) is None:
            voltage = first_guess(network, np.zeros(network.n_nodes))
        return Equations.of(network, voltage)
    if "equations" not in network.cache:
        network.cache["equations"] = Equations.of(network)
    return network.cache["equations"]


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
    equations = equations_near(network, inputs(0))
    forms = sparse.csr_array(columns.forms, dtype=complex)
    phasors = Sums.of(forms, np.arange(forms.shape[0]))
    phasors = phasors._replace(source=np.asarray(2 * phasors.source + equations.first_x, np.uint32))
    program = Program(equations.ports, *equations.sums, phasors, columns.records)
    n_rows, buffers = equations.first_x + 2 * len(equations.order), {}

    def task(worker: int, first: int, stop: int) -> None:
        if worker not in buffers:
            rows = (lane_floats(n, "value", is_single=False) for n in (n_rows, _TILE))
            buffers[worker] = Buffers(*new_block(network.n_inputs), *rows)
        some = slice(first, stop)
        solve_rows(
            program, buffers[worker], fixed, at_input, p[some], q[some], out[some], converged[some]
        )

    spread(task, len(p), 10 * network.n_nodes, WIDE_LANES)
    for scenario in () if network.three_phase else np.flatnonzero(~converged).tolist():
        if (voltage := newton(network, inputs(scenario))) is not None:
            out[scenario], converged[scenario] = columns.at(voltage), True
    return out, converged


def solve_voltages(
    network: Network, inputs: Complexes, forms: sparse.csr_array | None = None
) -> Complexes:
    """Return the nodes' voltages, or `forms` of them, for each row of `inputs`. Diverged: NaN."""
    if len(inputs) == 1 and not network.three_phase:
        voltage = newton(network, inputs[0])
        voltage = np.full(network.n_nodes, complex(np.nan, np.nan)) if voltage is None else voltage
        return (voltage if forms is None else forms @ voltage)[None]
    columns = Columns.parts_of(sparse.eye_array(network.n_nodes) if forms is None else forms)
    p, q = np.ascontiguousarray(inputs.real), np.ascontiguousarray(inputs.imag)
    none, every = np.zeros(network.n_inputs, complex), np.arange(network.n_inputs)
    return solve_columns(network, columns, none, every, p.copy(), q.copy())[0].view(complex)
