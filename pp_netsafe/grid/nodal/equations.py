"""The linear part of the flow, in real numbers, and its sparse factorisation.

Each port has two *outputs* y and two *inputs* w, as parts along and across a frame of its own:

    load:       y = (Vx, Vy)    w = (Ix, Iy)         = conj(S / V)
    generator:  y = (Vy, Iy)    w = (Ix, Vx − vm),   with Vx² + Vy² = vm² and Vx·Ix + Vy·Iy = P.

The net is linear: x = A⁻¹·B·(w, shifts, 1), and y = C·x, where x has the nodes' voltages and each
generator's Iy. A flow is a fixed point of y → w → y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.errors import InputError
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.order import elimination_order
from pp_netsafe.grid.nodal.ports import PORT

SINGULAR = (
    "The net's admittance matrix is singular, so it has no flow. Look for a resonance, or for a "
    "generator that only resistance joins to the rest."
)


class Sums(NamedTuple):
    """A list of sums over the rows of a workspace: row[target] = Σ factor·row[source]."""

    target: Ints
    first: Ints  # (sums + 1,) where the terms of each begin
    source: Ints
    factor: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, target: Ints) -> "Sums":
        """Return the sums that are the `target` rows of `matrix`."""
        part = matrix[target]
        parts = (target, part.indptr, part.indices)
        target, first, source = (np.asarray(one, np.uint32) for one in parts)
        return cls(target, first, source, part.data)


def in_reals(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a complex matrix that acts on, and gives, real and imaginary parts in turn."""
    found = sparse.csr_array(
        sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    )
    found.eliminate_zeros()
    return found


@dataclass(frozen=True, eq=False)
class Equations:
    """A, B and C. A workspace has rows for (w, shifts, 1), then y, then x, then scratch."""

    ports: Records  # of PORT
    matrix: sparse.csr_array  # A
    order: Ints  # in which its unknowns are eliminated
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
        rank = elimination_order(network, np.arange(len(ports))).rank
        nodes = np.argsort(rank[network.place_of_node], kind="stable")
        order = np.append(2 * nodes[:, None] + [0, 1], 2 * len(nodes) + np.arange(len(held)))
        return cls(ports, matrix, order.astype(int), given, outputs, voltage)

    @cached_property
    def factors(self) -> linalg.SuperLU:
        """The factors of A, with its rows and columns in `order`."""
        ordered = self.matrix[self.order][:, self.order]
        return factorised(ordered, permc_spec="NATURAL", diag_pivot_thresh=0.01)

    @cached_property
    def idle(self) -> Floats:
        """x where all inputs are 0."""
        if not self.ports["vm"].any():
            return self.voltage.view(float)
        return factorised(self.matrix).solve(self.given[:, [-1]].toarray().ravel())

    @property
    def first_x(self) -> int:
        """The row of the workspace at which x begins."""
        return self.given.shape[1] + self.outputs.shape[0]

    @cached_property
    def sums(self) -> tuple[Sums, Sums]:
        """The sums that give y from w, and those that then give the rest of x.

        The first touch only the rows that lie between the ports. Since buses without load are
        eliminated first, they are few.
        """
        lu, size, n_given = self.factors, len(self.order), self.given.shape[1]
        unit, pivot = sparse.eye_array(size, format="csr"), sparse.diags_array(1 / lu.U.diagonal())
        # Row k of the triangular factors solves for the unknown `solved[k]`.
        solved = self.order[np.argsort(lu.perm_c)]
        to_x = unit[solved].T
        above = -to_x @ _without_noise(pivot @ sparse.triu(lu.U, 1)) @ to_x.T
        n_y = self.outputs.shape[0]
        matrix = sparse.block_array(
            [
                [
                    sparse.csr_array((n_given, n_given)),
                    sparse.csr_array((n_given, n_y)),
                    None,
                    None,
                ],
                [None, None, self.outputs, None],
                [None, None, above, to_x @ pivot],
                [
                    self.given[self.order][np.argsort(lu.perm_r)],
                    None,
                    None,
                    -_without_noise(sparse.tril(lu.L, -1)),
                ],
            ],
            format="csr",
        )
        matrix.eliminate_zeros()
        is_live = reached(matrix.T, np.arange(n_given))
        matrix = sparse.csr_array(matrix @ sparse.diags_array(is_live.astype(float)))
        matrix.eliminate_zeros()
        of_y, scratch = n_given + np.arange(n_y), self.first_x + size + np.arange(size)
        in_turn = np.concatenate([scratch, self.first_x + solved[::-1], of_y])
        in_turn = in_turn[is_live[in_turn]]
        is_needed = reached(matrix, of_y)[in_turn]
        return Sums.of(matrix, in_turn[is_needed]), Sums.of(matrix, in_turn[~is_needed])


def factorised(matrix: sparse.sparray, **options: object) -> linalg.SuperLU:
    """Return the LU factors of a matrix of the net, or raise if it has none."""
    try:
        return linalg.splu(sparse.csc_array(matrix), **options)
    except RuntimeError:
        raise InputError(SINGULAR) from None


def _without_noise(ratios: sparse.sparray) -> sparse.csr_array:
    """Drop the entries of a factor that are zero but for rounding, as along a cable of one type."""
    found = sparse.csr_array(ratios)
    found.data[abs(found.data) < 1e-14] = 0
    return found


def reached(graph: sparse.sparray, starts: Ints) -> Bools:
    """Return the rows that a path of entries, from row to column, leads to from any of `starts`."""
    steps = csgraph.dijkstra(abs(graph), indices=starts, unweighted=True, min_only=True)
    return np.isfinite(steps)
