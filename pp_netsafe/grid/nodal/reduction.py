"""A net reduced to its core, in the coordinates in which the proof is tightest.

The proof takes the size of every entry, so it loses whatever two parts of a phasor would cancel.
Each node's voltage is therefore seen along and across its own direction. At a source, and where no
winding is earthed, the phases move together far more than apart, so sequences take their place.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError
from pp_netsafe.grid.nodal.equations import SINGULAR, Equations, in_reals
from pp_netsafe.grid.nodal.factors import Pattern, eliminate
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.order import elimination_order

_NOISE = 1e-13  # of the largest entry in a row


class Phasors(NamedTuple):
    """Phasors as real sums over the core's voltages x, then its currents z, then its components."""

    direct: sparse.csr_array  # over x alone
    local: sparse.csr_array  # with x = D·z + U·x put in at the first place that each depends on
    place: Ints  # that place's position in the order


class Reduction:
    """The `Equations` for the change of x from no load, if only the ports `used` draw power.

    All matrices are real, and have two rows or columns for each pair of the core.
    """

    def __init__(self, network: Network, equations: Equations, used: Ints) -> None:
        self._network, self._equations = network, equations
        self.order = order = elimination_order(network, used)
        # A generator's current is a further pair of its place, of which one half is not used.
        nodes = np.append(np.arange(network.n_nodes), np.flatnonzero(network.held_vm_pu))
        rank = order.rank[network.place_of_node[nodes]]
        self._pairs = np.argsort(rank, kind="stable")
        self.pattern = pattern = Pattern(order, rank[self._pairs])
        self.first_place = order.n_passive
        self.first_pair = int(np.searchsorted(pattern.rank_of_pair, order.n_passive))
        core = slice(2 * self.first_pair, None)

        by_sequence = network.is_unearthed.copy()
        by_sequence[: len(network.topology.source_pu)] = True
        basis = self._basis(by_sequence)
        unused = sparse.diags_array((abs(basis).sum(axis=0) == 0).astype(float))
        self.factors = factors = pattern.filled(basis.T @ equations.matrix @ basis + unused)
        eliminate(factors, 0, order.n_passive)
        self.reduced: Floats = factors.values.copy()  # the core's matrix, before its elimination
        eliminate(factors, order.n_passive, len(order.rank))
        if not np.isfinite(factors.values).all():
            raise InputError(SINGULAR)
        lower, diagonal, upper = (pattern.matrix(factors.values, side) for side in (-1, 0, 1))
        self.lower, self.diagonal = without_noise(lower[core, core]), diagonal[core, core]
        self.upper = without_noise(upper[core, core])
        self._voltages = basis[: 2 * network.n_nodes] @ _from_core(upper, 2 * self.first_pair)

        self._in_core = basis[:, core]
        parts, n_sources = (2 * used[:, None] + [0, 1]).ravel(), len(network.topology.source_pu)
        given = self._in_core.T @ equations.given
        shifts = sparse.kron(given[:, -1 - n_sources : -1], [[1, 0]])
        self.given = without_noise(sparse.hstack([given[:, parts], shifts]))  # B
        self.outputs = without_noise(equations.outputs[parts] @ self._in_core)  # C
        self.ports, self.n_inputs = equations.ports[used], network.n_inputs
        self.ports["idle"] = (equations.outputs[parts] @ equations.idle).view(complex)
        self.idle_voltage: Complexes = equations.idle[: 2 * network.n_nodes].view(complex)

    @property
    def rank_of_pair(self) -> Ints:
        """The place of each of the core's pairs, by its position in the order."""
        return self.pattern.rank_of_pair[self.first_pair :]

    def phasors(self, forms: sparse.sparray) -> Phasors:
        """Return how some complex `forms` of the nodes' voltages change, in terms of the core."""
        in_parts = in_reals(forms)
        of_x = without_noise(in_parts @ self._voltages, in_parts)
        entries, place_of = sparse.coo_array(of_x), np.repeat(self.rank_of_pair, 2)
        place = np.full(forms.shape[0], place_of[-1])
        np.minimum.at(place, entries.row // 2, place_of[entries.col])
        is_there = place_of[entries.col] == place[entries.row // 2]
        there = sparse.csr_array((entries.data * is_there, entries.coords), of_x.shape)
        further = without_noise(of_x - there + there @ self.upper, in_parts)
        none = sparse.csr_array(of_x.shape)
        return Phasors(
            sparse.hstack([of_x, none, none], format="csr"),
            sparse.hstack([further, without_noise(there @ self.diagonal), none], format="csr"),
            place,
        )

    def from_sequences(self) -> sparse.csr_array:
        """Return the matrix that gives the core's pairs from their symmetrical components."""
        basis = self._basis(np.ones(len(self.pattern.fronts), bool))[:, 2 * self.first_pair :]
        return without_noise(self._in_core.T @ basis)

    def _basis(self, by_sequence: Bools) -> sparse.csr_array:
        """Return the orthogonal matrix that gives x from the pairs, in their order.

        The places marked `by_sequence` have the symmetrical components of their phases.
        """
        place_of, size = self._network.place_of_node, self._network.n_nodes
        nodes = np.argsort(place_of, kind="stable")
        place = place_of[nodes]
        first = np.searchsorted(place, place)
        own = np.arange(size) - first
        width = np.where(by_sequence[place] & (own < 3), np.bincount(place)[place].clip(max=3), 1)
        first, own = np.where(width > 1, first, np.arange(size)), own * (width > 1)
        column, phase = np.nonzero(np.arange(3) < width[:, None])
        frame = np.angle(self._equations.voltage[nodes[first]])[column]
        turn = np.exp(1j * (frame - 2 * np.pi * own[column] * phase / width[column]))
        at = nodes[first[column] + phase], nodes[column]
        turned = in_reals(sparse.csr_array((turn / np.sqrt(width[column]), at), (size, size)))
        currents = sparse.eye_array(2 * (len(self._pairs) - size), format="csr")[::2]
        basis = sparse.block_diag([turned, currents], format="csc")
        return sparse.csr_array(basis[:, (2 * self._pairs[:, None] + [0, 1]).ravel()])


def _from_core(upper: sparse.csr_array, first: int) -> sparse.csr_array:
    """Return the matrix that gives all of x from the core's, which begins at `first`.

    No current enters a passive place, so there x = U·x. Each squaring doubles the chains it covers.
    """
    found = sparse.csr_array(
        sparse.vstack([upper[:first], sparse.eye_array(upper.shape[0], format="csr")[first:]])
    )
    while found.indices.min() < first:
        found = found @ found
    return found[:, first:]


def without_noise(matrix: sparse.sparray, like: sparse.sparray | None = None) -> sparse.csr_array:
    """Drop the entries that are mere rounding beside the largest of their rows, or of `like`'s."""
    found = sparse.csr_array(matrix, copy=True)
    scale, largest = (
        sparse.coo_array(found if like is None else like),
        np.zeros(found.shape[0] // 2),
    )
    np.maximum.at(largest, scale.row // 2, abs(scale.data))
    least = np.repeat(_NOISE * largest, np.diff(found.indptr[::2]))
    found.data[abs(found.data) < least] = 0
    found.eliminate_zeros()
    return found


def by_phasor(factor: Floats | Bools) -> sparse.dia_array:
    """Return the matrix that multiplies both rows of each phasor by its `factor`."""
    return sparse.diags_array(np.repeat(factor, 2).astype(float))
