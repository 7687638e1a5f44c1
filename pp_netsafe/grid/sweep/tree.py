"""The arrays that the sweep runs on.

Constant admittances (charging, magnetising branches, shunts) are eliminated from the leaves up,
once. What hangs below a node then draws the current Y·V + J, where only J depends on the loads:

    backward   J[parent] += up · J[node]
    forward    V[node] = down · V[parent] − z · J[node]

For a plain line, up = down = 1 and z is its impedance. Loops are closed by compensation: the
current through each cut is linear in J, so it is a fixed list of multiply-adds on J.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.errors import UnsupportedElementError
from pp_netsafe.grid.model import (
    RATED_TABLES,
    Branches,
    Grid,
    Layout,
    Topology,
    by_table,
    injections,
)
from pp_netsafe.grid.sweep.batch import COLUMN

NODE = np.dtype(
    [
        ("parent", "i4"),  # -1 at an external grid
        ("n_closed", "i4"),  # the subtrees that end at this node: its own, its parent's, and so on
        ("up", "c16"),
        ("down", "c16"),
        ("z", "c16"),
        ("v_start", "c16"),  # the voltage with no load
        ("y_below", "c16"),  # current into the node = y_below·V + J
        ("y_above", "c16"),  # current out of the parent = y_above·V + j_above·J
        ("j_above", "c16"),
        ("zip", "f8", (4,)),
        ("is_zip", "?"),
    ],
    align=True,
)
# J[target] = keep·J[target] + factor·J[source], where J[-1] stands for 1. After the nodes
# comes a row with each source's shift, and the rest are scratch.
LOOP_STEP = np.dtype(
    [("target", "i8"), ("source", "i8"), ("factor", "c16"), ("keep", "?")], align=True
)

MAX_LOOPS = 32  # past that, the nodal solver is quicker


@dataclass(frozen=True, eq=False)
class Tree(Grid):
    """A net without its loads, ready to sweep."""

    nodes: Records  # (nodes,) of NODE
    loop_steps: Records  # of LOOP_STEP
    rated_pu: dict[str, Floats]  # by table: (rows, [at the node, at the parent])

    @property
    def n_rows(self) -> int:
        """The rows that a block needs: one per input, and two of scratch per loop."""
        return self.n_inputs + 2 * len(self.topology.links)

    @cached_property
    def idle_voltage(self) -> Complexes:
        """Each node's voltage with no load."""
        return self.nodes["v_start"].copy()

    @cached_property
    def result_columns(self) -> Records:
        """The buses, then the lines, then the transformers, as `batch.COLUMN`.

        A branch that carries nothing has the loading that `runpp` gives it: 0 between supplied
        buses, and NaN otherwise.
        """
        node, weight = [self.topology.node_of_bus], [np.full((len(self.base_kv), 2), np.nan)]
        for table in RATED_TABLES:
            if placed := self.topology.placed.get(table):
                with np.errstate(divide="ignore"):
                    live = (100 / self.rated_pu[table]) ** 2
                idle = np.where((placed.end_node >= 0).all(axis=1, keepdims=True), 0.0, np.nan)
                node.append(placed.node)
                weight.append(np.where(placed.node[:, None] >= 0, live, idle))
        columns = np.zeros(sum(map(len, node)), COLUMN)
        columns["node"], columns["weight"] = np.concatenate(node), np.concatenate(weight)
        columns["is_branch"][len(self.base_kv) :] = True
        return columns


def build_tree(net: pandapowerNet, layout: Layout) -> Tree:
    """Return the tree of a balanced net whose only sources are external grids."""
    topology, tables = layout.topology, list(layout.branches.values())
    size = len(topology.parent)
    admittance = injections.sum_at(topology.node_of_bus, injections.shunts_by_bus(net).conj(), size)
    nodes = _eliminate(topology, _chains(topology, tables), admittance)
    nodes["zip"] = injections.node_zip_shares(net, topology.node_of_bus, size)
    nodes["is_zip"] = nodes["zip"].any(axis=1)
    rated_pu = {
        t.table: np.where(
            topology.placed[t.table].reversed[:, None], t.rated_pu, t.rated_pu[:, ::-1]
        )
        for t in tables
    }
    steps = _loop_steps(nodes, topology)
    return Tree(**vars(layout), three_phase=False, nodes=nodes, loop_steps=steps, rated_pu=rated_pu)


def _depths(topology: Topology) -> Ints:
    depths: list[int] = []
    for parent in topology.parent.tolist():
        depths.append(depths[parent] + 1 if parent >= 0 else 0)
    return np.array(depths)


def _chains(topology: Topology, tables: list[Branches]) -> Complexes:
    """Return the chain matrix from each node's parent to the node: (nodes, 2, 2)."""
    chains = np.tile(np.eye(2, dtype=complex), (len(topology.parent), 1, 1))
    for table in tables:
        placed = topology.placed[table.table]
        chain = table.chain.copy()
        # Seen from the other end, the matrix is inverted and both currents change sign.
        chain[placed.reversed] = np.linalg.inv(chain[placed.reversed]) * [[1, -1], [-1, 1]]
        chains[placed.node[placed.node >= 0]] = chain[placed.node >= 0]
    return chains


def _eliminate(topology: Topology, chains: Complexes, admittance: Complexes) -> Records:
    parent, n_roots = topology.parent.tolist(), len(topology.source_pu)
    below, matrices = admittance.tolist(), chains.reshape(-1, 4).tolist()
    for node in range(len(parent) - 1, n_roots - 1, -1):
        m, y = matrices[node], below[node]
        below[parent[node]] += (m[2] + m[3] * y) / (m[0] + m[1] * y)

    nodes = np.zeros(len(parent), NODE)
    a, b, c, d = chains.reshape(-1, 4).T
    nodes["parent"], nodes["y_below"] = parent, below
    nodes["y_above"], nodes["j_above"] = c + d * nodes["y_below"], d
    nodes["down"] = 1 / (a + b * nodes["y_below"])
    nodes["z"] = b * nodes["down"]
    nodes["up"] = d - nodes["y_above"] * nodes["z"]
    voltage = topology.source_pu.tolist()
    for above, down in zip(parent[n_roots:], nodes["down"][n_roots:].tolist(), strict=True):
        voltage.append(down * voltage[above])
    nodes["v_start"] = voltage
    # In depth-first order, a walk goes up to the next node's parent and then one level down.
    depth = _depths(topology)[n_roots:]
    nodes["n_closed"][n_roots:] = depth + 1 - np.append(depth[1:], 1)
    return nodes


def _path(nodes: Records, end: int, field: str) -> tuple[Ints, Complexes]:
    """Return the nodes from `end` up to its root, and the product of `field` below each."""
    path = [end]
    while nodes["parent"][path[-1]] >= 0:
        path.append(nodes["parent"][path[-1]])
    return np.array(path), np.concatenate([[1], np.cumprod(nodes[field][path[:-1]])])


def _loop_steps(nodes: Records, topology: Topology) -> Records:
    """Return steps that find each cut's voltage gap, then add the currents that close all."""
    n_loops, size = len(topology.links), len(nodes) + len(topology.source_pu)
    gap = np.zeros((n_loops, size), complex)  # voltage across each cut per unit of J or of shift
    spread = np.zeros((n_loops, size), complex)  # J per unit of current through each cut
    for loop, ends in enumerate(topology.links):
        for end, side in zip(ends, (1, -1), strict=True):
            path, product = _path(nodes, end, "down")
            gap[loop, path] -= side * product * nodes["z"][path]
            gap[loop, len(nodes) + path[-1]] += side * nodes["v_start"][end]
            path, product = _path(nodes, end, "up")
            spread[loop, path] += side * product
    impedance = gap @ spread.T
    if n_loops and np.linalg.svd(impedance, compute_uv=False)[-1] < 1e-13:
        null = abs(np.linalg.svd(impedance)[2][-1]) > 1e-6
        words, elements = by_table([n for n, z in zip(topology.link_names, null, strict=True) if z])
        raise UnsupportedElementError(
            f"{words}: closes a loop that has no impedance, so its current is undefined. "
            "Give it an impedance, or take it out of service.",
            elements,
        )
    closing = -np.linalg.inv(impedance)
    idle_gap = nodes["v_start"][topology.links] @ [1, -1]
    gap_row, current_row = size + np.arange(n_loops), size + n_loops + np.arange(n_loops)
    steps: list[tuple[object, ...]] = [(gap_row[i], -1, idle_gap[i], False) for i in range(n_loops)]
    steps += [(gap_row[i], j, gap[i, j], True) for i, j in np.argwhere(gap)]
    steps += [
        (current_row[i], gap_row[j], closing[i, j], j > 0) for i, j in np.ndindex(closing.shape)
    ]
    steps += [(j, current_row[i], spread[i, j], True) for i, j in np.argwhere(spread)]
    return np.array(steps, LOOP_STEP)
