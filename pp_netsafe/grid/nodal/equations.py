"""The linear part of the flow, in real numbers.

Each port has two *outputs* y and two *inputs* w, as parts along and across a frame of its own:

    load:       y = (Vx, Vy)    w = (Ix, Iy)         = conj(S / V)
    generator:  y = (Vy, Iy)    w = (Ix, Vx − vm),   with Vx² + Vy² = vm² and Vx·Ix + Vy·Iy = P.

The net is linear: x = A⁻¹·B·(w, shifts, 1), and y = C·x, where x has the nodes' voltages and each
generator's Iy. A flow is a fixed point of y → w → y.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pp_netsafe.common.arrays import Complexes, Floats, Records
from pp_netsafe.errors import InputError
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.newton import first_guess, newton
from pp_netsafe.grid.nodal.ports import PORT

SINGULAR = (
    "The net's admittance matrix is singular, so it has no flow. Look for a resonance, or for a "
    "generator that only resistance joins to the rest."
)


def in_reals(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a complex matrix that acts on, and gives, real and imaginary parts in turn."""
    found = sparse.csr_array(
        sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    )
    found.eliminate_zeros()
    return found


@dataclass(frozen=True, eq=False)
class Equations:
    """A, B and C."""

    ports: Records  # of PORT
    matrix: sparse.csr_array  # A
    given: sparse.csr_array  # B
    outputs: sparse.csr_array  # C
    voltage: Complexes  # (nodes,) which gives the frames

    @classmethod
    def of(cls, network: Network, voltage: Complexes | None = None) -> "Equations":
        """Return the equations in the frames of `voltage`, or of the voltages with no load."""
        system = network.rows @ network.admittance + network.held
        held = np.flatnonzero(network.held_vm_pu)
        ports = np.zeros(len(network.held_vm_pu), PORT)
        ports["input"], ports["scale"] = np.arange(len(ports)), network.n_phases
        ports["vm"], ports["zip"] = network.held_vm_pu, network.zip_shares
        if voltage is None:
            voltage = factorised(system).solve(network.drive.sum(axis=1))
        at_ports = network.incidence @ voltage
        frame = np.exp(1j * np.angle(at_ports))
        ports["start"] = abs(at_ports)
        ports["start"][held] = -1j * ((network.admittance @ voltage)[held] / frame[held]).imag

        seen = in_reals(sparse.diags_array(frame.conj()) @ network.incidence)
        drawn = in_reals(network.rows @ network.incidence.T @ sparse.diags_array(frame)).tocsc()
        is_load = np.ones(2 * len(ports))
        is_load[2 * held + 1] = 0
        extra = sparse.eye_array(2 * len(ports), format="csr")[2 * held + 1]
        matrix = sparse.block_array(
            [[in_reals(system), drawn[:, 2 * held + 1]], [seen[2 * held], None]], format="csr"
        )
        drive = in_reals(network.drive)[:, ::2]
        given = sparse.block_array(
            [
                [-drawn @ sparse.diags_array(is_load), drive, drive.sum(axis=1)[:, None]],
                [extra, None, ports["vm"][held, None]],
            ],
            format="csr",
        )
        taken = np.arange(2 * len(ports))
        taken[2 * held] += 1
        outputs = sparse.hstack([sparse.diags_array(is_load) @ seen[taken], extra.T], format="csr")
        return cls(ports, matrix, given, outputs, voltage)

    @cached_property
    def idle(self) -> Floats:
        """x where all inputs are 0."""
        if not self.ports["vm"].any():
            return self.voltage.view(float)
        return factorised(self.matrix).solve(self.given[:, [-1]].toarray().ravel())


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


def factorised(matrix: sparse.sparray) -> linalg.SuperLU:
    """Return the LU factors of a matrix of the net, or raise if it has none."""
    try:
        return linalg.splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise InputError(SINGULAR) from None
