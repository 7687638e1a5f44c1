"""A tree as sparse linear equations, from which the slope of any reading follows.

The unknowns x are each node's voltage V, then its current J as in `tree`, then the current through
each cut loop. They obey A·x = b, where b holds the sources' voltages and the load currents
I = conj(S / V). One solve with Aᵀ gives a reading's slope in every load at once (the adjoint
method), so the work is linear in the nodes.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pp_netsafe.common.arrays import Complexes, Floats, Ints
from pp_netsafe.grid.model import new_block
from pp_netsafe.grid.sweep import distflow
from pp_netsafe.grid.sweep.tree import Tree

_TOLERANCE, _MOST_TURNS = 1e-3, 30  # for the loads' response to their own voltage


def solve_phasors(tree: Tree, power: Complexes) -> Complexes | None:
    """Solve one flow for `power` at the tree's inputs. Return V and then J, or None if diverged."""
    nodes, (block, progress) = tree.nodes, new_block(tree.n_rows)
    distflow.fill(block, power)
    distflow.converge(nodes, tree.loop_steps, block, tree.idle_voltage, progress)
    if np.isnan(progress["step"][0]):
        return None
    rows = block[: len(nodes)]
    return np.concatenate([rows[f"{x}r"][:, 0] + 1j * rows[f"{x}i"][:, 0] for x in "vj"])


class Circuit:
    """Currents as linear forms in (V, J), and the slopes of such forms."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._size = tree, len(tree.nodes)

    def __reduce__(self) -> tuple[type, tuple[Tree]]:
        return Circuit, (self._tree,)  # the factorisation cannot be copied, and is made again

    def _form(self, node: Ints, of_voltage: Complexes, of_current: Complexes) -> sparse.csr_array:
        """Return a row for each `node`, which is empty where that is -1."""
        row = np.flatnonzero(node >= 0)
        values = np.concatenate([of_voltage[row], of_current[row]])
        places = np.tile(row, 2), np.concatenate([node[row], self._size + node[row]])
        return sparse.csr_array((values, places), (len(node), 2 * self._size))

    def from_source(self, node: Ints) -> sparse.csr_array:
        """Return the forms of the current that the source at each node supplies."""
        return self._form(node, self._tree.nodes["y_below"][node], np.ones(len(node), complex))

    def into_branch(self, table: str, row: Ints, end: Ints) -> sparse.csr_array:
        """Return the forms of the current into a branch's from-end (0) or to-end (1)."""
        placed = self._tree.topology.placed[table]
        node = placed.node[row]
        fed, at_node = self._tree.nodes[node], placed.reversed[row] == (end == 0)
        of_voltage = np.where(at_node, -fed["y_below"], fed["y_above"])
        return self._form(node, of_voltage, np.where(at_node, -1, fed["j_above"]))

    def load_factors(self, vm: Floats, node: Ints | slice) -> tuple[Floats, Floats]:
        """Return what ZIP loads at `node` multiply p and q by at `vm`, and its slope in `vm`."""
        shares = self._tree.nodes["zip"][node].T
        current, impedance = shares[::2], shares[1::2]
        return 1 + current * (vm - 1) + impedance * (vm**2 - 1), current + 2 * impedance * vm

    @cached_property
    def _factors(self) -> linalg.SuperLU:
        """The factorisation of Aᵀ."""
        nodes, size, links = self._tree.nodes, self._size, self._tree.topology.links
        child = np.flatnonzero(nodes["parent"] >= 0)
        parent, fed, loop = nodes["parent"][child], nodes[child], 2 * size + np.arange(len(links))
        own = np.arange(2 * size)
        entries = [
            (own, own, 1),
            (child, parent, -fed["down"]),
            (child, size + child, fed["z"]),
            (size + parent, size + child, -fed["up"]),
        ]
        for end, sign in zip(links.T, (1, -1), strict=True):
            entries += [(size + end, loop, -sign), (loop, end, sign)]
        row, column, value = map(
            np.concatenate, zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        shape = (2 * size + len(links),) * 2
        return linalg.splu(sparse.csc_array((value.astype(complex), (column, row)), shape))

    def slopes(self, power: Complexes, phasors: Complexes, forms: Complexes) -> Complexes:
        """Return the slope of Re(form · x) in each input's p, plus j times that in its q.

        `forms` is (readings, 2·nodes), and the result (readings, inputs).
        """
        size, sources = self._size, self._tree.topology.source_pu
        voltage, p, q = phasors[:size], power[:size].real, power[:size].imag
        factor, growth = self.load_factors(abs(voltage), slice(None))
        current = np.conj((p * factor[0] + 1j * q * factor[1]) / voltage)
        by_size = (p * growth[0] - 1j * q * growth[1], voltage.conj() / abs(voltage))
        given = np.zeros((len(forms), self._factors.shape[0]), complex)
        given[:, : 2 * size], by_power = forms, np.zeros((len(forms), size), complex)
        for _ in range(_MOST_TURNS):
            adjoint = self._factors.solve(given.T).T
            before, by_power = by_power, adjoint[:, size : 2 * size] / voltage.conj()
            if (abs(by_power - before).max(axis=1) <= _TOLERANCE * abs(by_power).max(axis=1)).all():
                break
            response = (by_power * by_size[0]).real * by_size[1] - np.conj(by_power * current)
            given[:, :size] = forms[:, :size] + response
        by_source = (adjoint[:, : len(sources)] * sources).real
        return np.hstack([by_power.real * factor[0] + 1j * by_power.imag * factor[1], by_source])
