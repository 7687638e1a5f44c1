"""The `Network` of a net from OpenDSS, which has a node wherever a conductor ends.

Nodes 1, 2 and 3 of a place are its phases, and any others are neutrals. A source is an EMF behind
its impedance. Node -1 stands for the earth.
"""

from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import UnsupportedElementError, listed
from pp_netsafe.grid import model
from pp_netsafe.grid.model import Layout, Terminals, primitives
from pp_netsafe.grid.nodal.network import Network, picking

_NODE_NUMBERS = 2**20  # a key is this times a place, plus a node's number
# A group of nodes floats if its admittance to earth is this share of its own. It then gets the
# second share of its weakest node's, which fixes its common voltage and carries no load.
_FLOATING, _ANCHOR = 1e-14, 1e-8


class _Table(NamedTuple):
    """The conductors of one table, in the net."""

    found: primitives.Primitives
    place: Ints  # by conductor, and -1 if its element is not supplied
    branch_end: Ints  # by conductor: its (row, end) among the table's two-ports, flattened
    kv: Floats  # by conductor: the base voltage
    admittance: sparse.csr_array  # (conductors, conductors), per unit


class _Nodes:
    """The nodes of all places, in the order of the places."""

    def __init__(self, tables: dict[str, _Table], n_places: int) -> None:
        keys = np.concatenate([t.place * _NODE_NUMBERS + t.found.node for t in tables.values()])
        keys = keys[keys >= 0]
        # A place without conductors, such as a star point, gets one node that is joined to nothing.
        bare = np.setdiff1d(np.arange(n_places), keys // _NODE_NUMBERS)
        self._keys = np.union1d(keys, bare * _NODE_NUMBERS)
        self.place, self.size = self._keys // _NODE_NUMBERS, len(self._keys)

    def find(self, place: Ints, number: Ints) -> Ints:
        """Return the node of each number at each place, or -1."""
        keys = place * _NODE_NUMBERS + number
        at = np.searchsorted(self._keys, keys).clip(max=self.size - 1)
        return np.where((self._keys[at] == keys) & (number > 0), at, -1)


def build_from_conductors(net: pandapowerNet, layout: Layout, terminals: Terminals) -> Network:
    """Return the matrices of a net from OpenDSS."""
    topology, n_places = layout.topology, len(layout.topology.parent)
    tables = {name: _table(net, layout, name) for name in primitives.ENDS if len(net[name])}
    nodes = _Nodes(tables, n_places)
    node_of = {name: nodes.find(t.place, t.found.node) for name, t in tables.items()}
    into, stamped, drive = {}, {}, None
    for name, table in tables.items():
        at_nodes = picking(node_of[name], nodes.size)
        current = table.admittance @ at_nodes
        stamped[name] = sparse.csr_array(at_nodes.T @ current)
        if name == "ext_grid":
            emfs = _emfs(net, table, len(topology.source_pu))
            drive = sparse.csr_array(at_nodes.T @ (table.admittance @ emfs))
            continue
        n_ends = layout.branches[name].bus.size if name in layout.branches else len(net[name])
        phase = np.where(table.found.node <= 3, 3 * table.branch_end + table.found.node - 1, -1)
        into[name] = sparse.csr_array(picking(phase, 3 * n_ends).T @ current)
        into[name].eliminate_zeros()
    held = stamped.pop("ext_grid")
    admittance = sum(stamped.values(), sparse.csr_array(held.shape, dtype=complex))

    group, is_live = _groups(tables, node_of, nodes.size)
    admittance += _anchors(admittance + held, group)
    phase_nodes = nodes.find(np.arange(n_places)[:, None], np.arange(1, 4))
    phase_nodes[~is_live[phase_nodes]] = -1
    is_unearthed = (group[phase_nodes] != group[-1]).any(axis=1)
    ports = _ports(net, layout, terminals, nodes, phase_nodes, group)
    place = topology.node_of_bus
    neutral = nodes.find(place, model.optional(net, "bus", "neutral", 0.0).astype(int))
    is_across = (place >= 0) & is_unearthed[place] & (neutral < 0)
    own = np.where(place[:, None] >= 0, phase_nodes[place], -1)
    return Network(
        **vars(layout), three_phase=True, admittance=sparse.csr_array(admittance), into=into,
        rows=sparse.eye_array(nodes.size, dtype=complex, format="csr"), held=held, drive=drive,
        place_of_node=nodes.place, is_unearthed=is_unearthed, phase_nodes=phase_nodes,
        bus_voltage=_bus_voltage(own, neutral, is_across, nodes.size), is_across=is_across, **ports,
    )  # fmt: skip


def _table(net: pandapowerNet, layout: Layout, name: str) -> _Table:
    found, topology = primitives.read_primitives(net, name), layout.topology
    if name in layout.branches:
        # Each winding of a trafo3w is a two-port. Only the hv one begins at its terminal.
        row = found.row + (name == "trafo3w") * found.end * len(net[name])
        branch_end, placed = 2 * row + found.end.clip(max=1), topology.placed[name]
        bus = layout.branch_bus[name].ravel()[branch_end]
        place, is_live = placed.end_node.ravel()[branch_end], placed.node[row] >= 0
        n_live = np.bincount(found.row, is_live, len(net[name]))
        in_part = (n_live > 0) & (n_live < np.bincount(found.row, minlength=len(n_live)))
        problem = "one of its buses is out of service. Open a switch at that winding instead."
        model.refuse_rows(net, name, in_part, problem)
    else:
        branch_end, bus = found.row, model.positions(net, name)[found.row]
        place, is_live = topology.node_of_bus[bus], model.in_service(net, name)[found.row]
    place, kv = np.where(is_live, place, -1), layout.base_kv[bus]
    _, i, j = found.entry
    values = found.siemens * primitives.term_weights(net, name, found) * kv[i] * kv[j]
    admittance = sparse.csr_array((values * (place[i] >= 0), (i, j)), (len(place), len(place)))
    admittance.eliminate_zeros()
    return _Table(found, place, branch_end, kv, admittance)


def _emfs(net: pandapowerNet, table: _Table, n_sources: int) -> sparse.csr_array:
    """Return each conductor's EMF per unit, in the column of its source."""
    vm_pu, degree = (model.optional(net, "ext_grid", name, 0.0) for name in ("vm_pu", "va_degree"))
    setting = (vm_pu * np.exp(1j * np.deg2rad(degree)))[table.found.row]
    return picking(table.place, n_sources, setting * table.found.emf_kv * np.sqrt(3) / table.kv)


def _groups(tables: dict[str, _Table], node_of: dict[str, Ints], size: int) -> tuple[Ints, Bools]:
    """Return each node's galvanic group, and whether a source feeds it. The earth comes last."""
    joined, coupled = [], []
    for name, table in tables.items():
        node = np.append(node_of[name], -1)
        pairs = node[table.found.joined]
        joined.append(pairs[pairs[:, 0] >= 0])
        coupled.append(pairs[(pairs >= 0).all(axis=1)])
        if name.startswith("trafo"):  # each conductor with its element's first
            first = np.searchsorted(table.found.row, table.found.row)
            coupled.append(np.column_stack([node[first], node[:-1]])[node[:-1] >= 0])

    def parts(pairs: list[Ints]) -> Ints:
        a, b = np.vstack(pairs).T % (size + 1)
        graph = sparse.csr_array((np.ones(len(a)), (a, b)), (size + 1, size + 1))
        return csgraph.connected_components(graph, directed=False)[1]

    fed, sources = parts(coupled), node_of["ext_grid"]
    return parts(joined), np.isin(fed, fed[sources[sources >= 0]])


def _anchors(system: sparse.csr_array, group: Ints) -> sparse.csr_array:
    """Return a slight admittance to earth for the nodes whose voltage nothing else would fix."""
    member, size = picking(group[:-1], group.max() + 1), abs(system.diagonal())
    to_earth = abs((member.T @ system @ member).diagonal())
    floats = to_earth <= _FLOATING * (member.T @ size)
    floats[group[-1]] = False
    weakest = np.full(len(floats), np.inf)
    np.minimum.at(weakest, group[:-1], np.where(size > 0, size, 1.0))
    return sparse.diags_array(np.where(floats, _ANCHOR * weakest, 0)[group[:-1]], format="csr")


def _ports(
    net: pandapowerNet, layout: Layout, terminals: Terminals, nodes: _Nodes, phase_nodes: Ints,
    group: Ints,
) -> dict[str, Any]:  # fmt: skip
    """Return the fields of a `Network` on its ports. A terminal's two parts share one if alike."""
    is_used, neutral, shares, rated_kv = terminals
    is_split = is_used.all(axis=0) & (shares.any(axis=1) | (neutral[0] != neutral[1]))
    part, terminal = np.nonzero([is_used.any(axis=0), is_split])
    bus, connection = np.divmod(terminal, len(model.CONNECTIONS))
    place, is_wye = layout.topology.node_of_bus[bus], connection < 3
    number = neutral[part | ~is_used[0, terminal], terminal]
    start = phase_nodes[place, connection % 3]
    end = np.where(is_wye, nodes.find(place, number), phase_nodes[place, (connection + 1) % 3])
    kept = (place >= 0) & (start >= 0) & ((end >= 0) | (is_wye & (number == 0)))
    no_return = (place >= 0) & (start >= 0) & is_wye & (~kept | (group[start] != group[end]))
    if no_return.any():
        buses = net.bus.index[np.unique(bus[no_return])]
        raise UnsupportedElementError(
            f"Bus {listed(f'{at} ({net.bus.name[at]})' for at in buses)} has power between a phase "
            "and a neutral that no winding is joined to, so its voltage is undefined. Connect it "
            "between phases, or earth the winding that feeds it.",
            {"bus": buses.tolist()},
        )
    port = np.full(is_used.shape, -1)
    port[part[kept], terminal[kept]] = np.arange(np.count_nonzero(kept))
    is_load = (part == 0)[kept]
    terminal, base_kv = terminal[kept], layout.base_kv[bus[kept]] / np.sqrt(3)
    scale = np.where(is_load, base_kv / rated_kv[terminal], np.where(is_wye[kept], 1, 3**-0.5))
    incidence = picking(start[kept], nodes.size, scale) - picking(end[kept], nodes.size, scale)
    return {
        "incidence": sparse.csr_array(incidence),
        "zip_shares": shares[terminal] * is_load[:, None],
        "held_vm_pu": np.zeros(len(terminal)),
        "port_of_terminal": port[0],
        "constant_port_of_terminal": np.where(is_split, port[1], port[0]),
    }


def _bus_voltage(own: Ints, neutral: Ints, is_across: Bools, size: int) -> sparse.csr_array:
    """Return each bus's voltages to its neutral, or where it has none, to the next phase."""
    end = np.where(is_across[:, None], np.roll(own, -1, axis=1), neutral[:, None])
    exists = (own >= 0) & ((end >= 0) | ~is_across[:, None])
    scale = np.repeat(np.where(is_across, 3**-0.5, 1.0), 3)
    start, end = (picking(np.where(exists, at, -1).ravel(), size, scale) for at in (own, end))
    return sparse.csr_array(start - end)
