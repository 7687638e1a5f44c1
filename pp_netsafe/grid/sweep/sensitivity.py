"""How far a change in the load currents can move each current and voltage of a tree.

Branch currents and voltages are linear in the load currents. This module writes that map as a list
of steps, row[target] += factor · row[source], which `enclosure` runs on magnitudes. Row i is the
current J of node i, row nodes + i is its voltage, and later rows are scratch.

In a tree, a load reaches a node by one path, so magnitudes lose nothing. Around a loop two paths
cancel in part, so the map among the nodes that lie on loops is tabulated whole.
"""

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Ints, Records
from pp_netsafe.grid.sweep.tree import Tree

STEP = np.dtype(
    [
        ("target", "i4"),
        ("source", "i4"),
        ("target_node", "i4"),
        ("source_node", "i4"),
        ("factor", "c16"),
        # The factor between the two nodes' frames: |real part|, |imaginary part| and magnitude.
        ("direct", "f8"),
        ("crossed", "f8"),
        ("size", "f8"),
        ("adds", "?"),  # or else the target's first step overwrites it
        ("is_last", "?"),  # of the steps in a row that have this target
    ],
    align=True,
)


def looped_nodes(tree: Tree) -> Bools:
    """Return the nodes that lie on a loop, or between one and its source.

    A loop's current cancels above the loop. But its loads' currents pass there, and the drop that
    they cause reaches the loop, so those nodes are tabulated with it.
    """
    parent = tree.nodes["parent"]
    looped = np.isin(np.arange(len(parent)), tree.loop_steps["target"])
    for node in np.flatnonzero(looped).tolist():
        while (node := parent[node]) >= 0 and not looped[node]:
            looped[node] = True
    return looped & (parent >= 0)


def sensitivity_steps(tree: Tree, is_rated: Bools) -> Records:
    """Return the steps for every node's voltage, and the current of those that are `is_rated`."""
    nodes, size, looped = tree.nodes, len(tree.nodes), looped_nodes(tree)
    parent, index, core = nodes["parent"], np.arange(size), np.flatnonzero(looped)
    radial = index[(parent >= 0) & ~looped]
    inward = radial[parent[parent[radial]] >= 0][::-1]
    current = _loop_currents(tree, core, nodes["up"], tree.loop_steps["factor"])
    voltage = np.zeros((size, len(core)), complex)
    for node in core:
        voltage[node] = (
            nodes["down"][node] * voltage[parent[node]] - nodes["z"][node] * current[node]
        )

    def steps(target: Ints, source: Ints, factor: Complexes | float, adds: bool) -> Records:
        part = np.zeros(len(target), STEP)
        part["target"], part["source"], part["factor"], part["adds"] = target, source, factor, adds
        return part

    def table(matrix: Complexes, wanted: Ints, first_row: int) -> Records:
        # Each row keeps its own node's entry, so that its first step clears it.
        row, column = np.nonzero((matrix[wanted] != 0) | (wanted[:, None] == core))
        return steps(first_row + wanted[row], core[column], matrix[wanted[row], column], False)

    roots, rated = index[parent < 0], core[is_rated[core]]
    outward = [
        steps(size + radial, radial, nodes["z"][radial], False),
        steps(size + radial, size + parent[radial], nodes["down"][radial], False),
    ]
    found = np.concatenate(
        [
            steps(parent[inward], inward, nodes["up"][inward], True),
            steps(size + roots, roots, 0.0, False),
            table(voltage, core, size),
            table(current, rated, 2 * size),
            steps(rated, 2 * size + rated, 1.0, False),
            np.stack(outward, axis=1).ravel(),
        ],
        dtype=STEP,
    )
    found["target_node"], found["source_node"] = found["target"] % size, found["source"] % size
    found["size"], found["is_last"] = abs(found["factor"]), np.diff(found["target"], append=-1) != 0
    return found


def rounding_steps(tree: Tree) -> float:
    """Return how many roundings of a value near 1 pu can add up in one voltage or current.

    That is the longest chain of sums in a sweep, times what cancellation around loops can amplify.
    """
    parent, core = tree.nodes["parent"], np.flatnonzero(looped_nodes(tree))
    n_children = np.bincount(parent[parent >= 0], minlength=len(parent)).tolist()
    chain: list[int] = []
    for above in parent.tolist():
        chain.append(chain[above] + n_children[above] * (parent[above] >= 0) if above >= 0 else 1)
    gains = _loop_currents(tree, core, abs(tree.nodes["up"]), abs(tree.loop_steps["factor"]))
    return (max(chain) + 8) * float(abs(gains).max(initial=1.0))


def _loop_currents(tree: Tree, core: Ints, up: Complexes, factors: Complexes) -> Complexes:
    """Return each node's J per unit of load current at each `core` node: (rows, core)."""
    current = np.zeros((tree.n_rows, len(core)), complex)
    current[core, np.arange(len(core))] = 1
    for node in core[::-1]:
        current[tree.nodes["parent"][node]] += up[node] * current[node]
    for step, factor in zip(tree.loop_steps, factors, strict=True):
        if step["source"] >= 0:
            current[step["target"]] += factor * current[step["source"]]
    return current
