"""How a few results of a flow change with every input: one transposed solve for each result."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.grid.nodal.batch import solve_voltages
from pp_netsafe.grid.nodal.equations import Equations, equations_near, factorised, in_reals
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.ports import generator_slope, load_slope, per_power

_AT_ONCE = 32  # results, so that memory stays in proportion to the net


def input_slopes(
    network: Network, inputs: Complexes, of_voltage: sparse.sparray, of_current: sparse.sparray
) -> tuple[Complexes, Floats]:
    """Return the slopes of results that change by Re(of_voltage·dV + of_current·dI) at a flow.

    V are the nodes' voltages, and I the loads' currents by port. The first slopes are by port, with
    that in p plus j times that in q. The second are by each source's shift.
    """
    voltage, n_ports = solve_voltages(network, inputs), len(network.held_vm_pu)
    if network.held_vm_pu.any():
        equations = Equations.of(network, voltage)
        outputs = equations.ports["start"]
    else:
        equations = equations_near(network, inputs)
        outputs = (equations.outputs @ voltage.view(float)).view(complex)
    to_outputs, to_power = _port_slopes(equations, inputs[:n_ports], outputs)
    given, seen = equations.given[:, : 2 * n_ports], to_outputs @ equations.outputs
    factors = factorised(equations.matrix - given @ seen)

    frames = np.exp(1j * np.angle(network.incidence @ equations.voltage))
    of_inputs = in_reals(of_current @ sparse.diags_array(frames))[::2]
    of_x = in_reals(of_voltage)[::2]
    of_x.resize((of_x.shape[0], seen.shape[1]))
    of_x = sparse.csr_array(of_x + of_inputs @ seen)
    found = np.empty((of_x.shape[0], equations.given.shape[1] - 1))
    for first in range(0, len(found), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        adjoint = factors.solve(of_x[some].toarray().T, "T")
        found[some] = (equations.given.T @ adjoint)[:-1].T
        found[some, : 2 * n_ports] = (found[some, : 2 * n_ports] + of_inputs[some]) @ to_power
    return found[:, : 2 * n_ports : 2] + 1j * found[:, 1 : 2 * n_ports : 2], found[:, 2 * n_ports :]


def _port_slopes(
    equations: Equations, power: Complexes, outputs: Complexes
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the slopes of the ports' inputs to their outputs, and to their p and q."""
    ports, p, q, x, y = equations.ports, power.real, power.imag, outputs.real, outputs.imag
    every: Any = SimpleNamespace(zip=ports["zip"].T, scale=ports["scale"], vm=ports["vm"])
    with np.errstate(divide="ignore", invalid="ignore"):  # a port is only one of the two kinds
        per_vm, per_along = 1 / abs(outputs), 1 / np.sqrt(every.vm**2 - x**2)
        of_p, of_q = (
            every.scale * per_power(every.zip[i], every.zip[i + 1], x, y, per_vm)[0] for i in (0, 2)
        )
        as_load = load_slope(every, p, q, x, y, per_vm), (of_p * x, of_q * y, of_p * y, -of_q * x)
        as_generator = generator_slope(every, p, x, y, per_along), (per_along, *[0 * x] * 3)
    blocks = np.where(every.vm > 0, as_generator, as_load).transpose(0, 2, 1).reshape(2, -1, 2, 2)
    diagonal, shape = (np.arange(len(p)), np.arange(len(p) + 1)), (2 * len(p), 2 * len(p))
    first, second = (sparse.csr_array(sparse.bsr_array((one, *diagonal), shape)) for one in blocks)
    return first, second
