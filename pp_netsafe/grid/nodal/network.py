"""A net as its admittance matrix Y, per unit on 1 MVA.

A node is one conductor of one place in the topology: a bus, fused buses, or an inner bus. A place
may have any number of them. A *port* is where power is drawn: between a node and earth, or between
two nodes. With C the ports' incidence and I their currents, the flow obeys

    rows·(Y·V + Cᵀ·I) + held·V = drive·(1 + shift).

Away from sources that is Kirchhoff's current law. A source holds its positive sequence instead, and
has its short-circuit admittance in the other two. `conductors` builds a net from OpenDSS.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import UnsupportedElementError, listed, rows
from pp_netsafe.grid import model
from pp_netsafe.grid.model import Grid, Layout, injections, sequences

_A = np.exp(2j * np.pi / 3)
TO_PHASES = np.array([[1, 1, 1], [1, _A**2, _A], [1, _A, _A**2]])  # from zero, positive, negative
TO_SEQUENCES = TO_PHASES.conj() / 3
_CONNECTION = np.vstack([np.eye(3), (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3)])


@dataclass(frozen=True, eq=False)
class Network(Grid):
    """A net without its loads, as sparse matrices over its nodes."""

    admittance: sparse.csr_array
    into: dict[str, sparse.csr_array]  # by table: the current into each (row, end, phase)
    rows: sparse.csr_array
    held: sparse.csr_array
    drive: sparse.csr_array  # (nodes, sources)
    incidence: sparse.csr_array  # (ports, nodes), scaled so that a port's voltage is near 1 pu
    zip_shares: Floats  # (ports, 4)
    held_vm_pu: Floats  # (ports,) where a generator holds the voltage, and else 0
    port_of_terminal: Ints
    constant_port_of_terminal: Ints
    place_of_node: Ints
    is_unearthed: Bools  # by place: whether it has no path to earth but capacitance
    phase_nodes: Ints  # (places, phases), and -1 for a phase that is absent or not supplied
    bus_voltage: sparse.csr_array  # (buses · phases, nodes) the voltages that limits hold for
    is_across: Bools  # by bus: whether those are ab, bc and ca, for want of a neutral
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def input_of_terminal(self) -> Ints:
        return self.port_of_terminal

    @property
    def constant_input_of_terminal(self) -> Ints:
        return self.constant_port_of_terminal

    @property
    def n_nodes(self) -> int:
        return self.admittance.shape[0]

    @property
    def n_inputs(self) -> int:
        return len(self.held_vm_pu) + len(self.topology.source_pu)

    def nodes_at(self, place: Ints) -> Ints:
        """Return each place's node of each phase, along a new last axis, or -1 if it has none."""
        return np.where(place[..., None] >= 0, self.phase_nodes[place], -1)

    def voltage_at(self, place: Ints) -> sparse.csr_array:
        """Return the matrix that picks those nodes' voltages. Rows are empty where unsupplied."""
        return picking(self.nodes_at(place).ravel(), self.n_nodes)

    def drawn(self, power: Complexes, voltage: Complexes) -> Complexes:
        """Return what the ports draw at node voltages `voltage`, if that is `power` at 1 pu."""
        vm, shares = abs(voltage @ self.incidence.T), self.zip_shares.T
        p, q = (1 + shares[i] * (vm - 1) + shares[i + 1] * (vm**2 - 1) for i in (0, 2))
        return p * power.real + 1j * q * power.imag

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}  # a factorisation cannot be copied


def build_network(net: pandapowerNet, layout: Layout, three_phase: bool) -> Network:
    """Return the net's matrices, for one phase or for three."""
    topology, n_phases = layout.topology, 3 if three_phase else 1
    n_places, n_sources = len(topology.parent), len(topology.source_pu)
    size, into, parts = n_places * n_phases, {}, []
    for name, table in layout.branches.items():
        ends = _nodes_at(topology.placed[name].end_node, n_phases).reshape(len(table.bus), -1)
        live = topology.placed[name].node >= 0
        blocks = _branch_blocks(net, layout, table, live, three_phase)
        own = np.arange(ends.size).reshape(ends.shape)
        into[name] = _placed(blocks, own[live], ends[live], (ends.size, size))
        parts.append(_placed(blocks, ends[live], ends[live], (size, size)))
    shunts = injections.sum_at(topology.node_of_bus, injections.shunts_by_bus(net).conj(), n_places)
    # The loose end of a cut branch is the sweep's device, and is joined to nothing here.
    is_spare = np.isin(np.arange(n_places), topology.links[:, 0])
    is_source = np.arange(n_places) < n_sources
    to_earth = np.array([shunts] * 3) + is_spare  # by sequence: a shunt is an earthed wye
    kept, held = np.ones((3, n_places)), np.zeros((3, n_places), complex)
    kept[1], held[1] = ~is_source, is_source
    if three_phase:
        at = topology.node_of_bus[model.positions(net, "ext_grid")]
        at = np.where(model.in_service(net, "ext_grid"), at, -1)
        held[::2] = [
            injections.sum_at(at, y, n_places) for y in sequences.source_admittances(net).T
        ]

    every = _nodes_at(np.arange(n_places), n_phases)

    def diagonal(by_sequence: Complexes) -> sparse.csr_array:
        blocks = _in_phases(by_sequence[..., None, None]) if three_phase else by_sequence[1]
        return _placed(blocks.reshape(-1, n_phases, n_phases), every, every, (size, size))

    port_of_terminal, place, incidence = _ports(net, layout, three_phase)
    series = sum(parts, diagonal(to_earth))
    is_unearthed = np.zeros(n_places, bool)
    if three_phase:
        is_unearthed, earthing = _earthing(net, layout, series, place)
        series += diagonal(earthing * np.eye(3)[:, :1])
    turned = TO_PHASES[:n_phases, 1, None] * topology.source_pu[:, None, None]
    shares = injections.node_zip_shares(net, topology.node_of_bus, n_places)[place]
    return Network(
        **vars(layout), three_phase=three_phase, admittance=series, into=into,
        rows=diagonal(kept), held=diagonal(held),
        drive=_placed(turned, every[is_source], np.arange(n_sources)[:, None], (size, n_sources)),
        incidence=incidence, zip_shares=shares, port_of_terminal=port_of_terminal,
        held_vm_pu=_held_voltages(net, layout, shares)[place],
        constant_port_of_terminal=port_of_terminal, place_of_node=np.arange(size) // n_phases,
        is_unearthed=is_unearthed, phase_nodes=every, is_across=np.zeros(len(net.bus), bool),
        bus_voltage=picking(_nodes_at(topology.node_of_bus, n_phases).ravel(), size),
    )  # fmt: skip


def picking(column: Ints, size: int, weight: Floats | Complexes | float = 1.0) -> sparse.csr_array:
    """Return the matrix that has `weight` in each row's `column`, unless that is negative."""
    row, weight = np.flatnonzero(column >= 0), np.broadcast_to(weight, column.shape)
    return sparse.csr_array((weight[row], (row, column[row])), (len(column), size))


def _nodes_at(place: Ints, n_phases: int) -> Ints:
    return place[..., None] * n_phases + np.arange(n_phases)


def _placed(blocks: Complexes, row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sum of the `blocks`, each at its rows and columns."""
    row, column = np.broadcast_arrays(row[:, :, None], column[:, None, :])
    used = abs(blocks) > 1e-14 * abs(blocks).max(axis=(1, 2), keepdims=True, initial=0)
    return sparse.csr_array((blocks[used].astype(complex), (row[used], column[used])), shape)


def _in_phases(by_sequence: Complexes) -> Complexes:
    """Turn (3, rows, ends, ends) admittances into (rows, ends·3, ends·3)."""
    size = 3 * by_sequence.shape[2]
    blocks = np.einsum("ps,srij,sq->ripjq", TO_PHASES, by_sequence, TO_SEQUENCES)
    return blocks.reshape(-1, size, size)


def _branch_blocks(
    net: pandapowerNet, layout: Layout, table: model.Branches, live: Bools, three_phase: bool
) -> Complexes:
    if (short := live & (table.chain[:, 0, 1] == 0)).any():
        index = net[table.table].index[np.flatnonzero(short) % len(net[table.table])]
        raise UnsupportedElementError(
            f"{rows(table.table, index)}: has no impedance, which an admittance matrix cannot "
            "hold. Give it one, or replace it with a closed switch.",
            {table.table: index.tolist()},
        )
    if not three_phase:
        return sequences.admittances(table.chain[live])
    with np.errstate(divide="ignore", invalid="ignore"):
        found = sequences.by_sequence(net, table, layout.base_kv, live)
    bad = np.zeros(len(live), bool)
    bad[live] = ~np.isfinite(found).all(axis=(0, 2, 3))
    model.refuse_rows(net, table.table, bad, "its zero-sequence impedance is 0. Set it.")
    return _in_phases(found)


def _ports(
    net: pandapowerNet, layout: Layout, three_phase: bool
) -> tuple[Ints, Ints, sparse.csr_array]:
    """Return each terminal's port, each port's place, and the incidence.

    A balanced net has a port at every node. Three phases have them only where an element is.
    """
    node_of_bus, n_places = layout.topology.node_of_bus, len(layout.topology.parent)
    if not three_phase:
        return node_of_bus, np.arange(n_places), sparse.eye_array(n_places, format="csr")
    used = np.zeros((n_places + 1, 2, 3), bool)  # the last row is for what is not supplied
    for table in model.POWER_TABLES:
        at = node_of_bus[model.positions(net, table)]
        used[at, 0] = used[at[injections.is_delta(net, table)], 1] = True
    used[-1] = False
    port = np.where(used.ravel(), np.cumsum(used) - 1, -1).reshape(-1, 6)
    place, connection = np.nonzero(port >= 0)
    blocks, own = _CONNECTION[connection, None], np.arange(len(place))[:, None]
    incidence = _placed(blocks, own, _nodes_at(place, 3), (len(place), 3 * n_places))
    return port[node_of_bus].ravel(), place, incidence.real


def _earthing(
    net: pandapowerNet, layout: Layout, admittance: sparse.csr_array, ports: Ints
) -> tuple[Bools, Floats]:
    """Return the places with no path to earth, and an admittance for one in each such part."""
    topology, n_places = layout.topology, len(layout.topology.parent)
    mean = sparse.kron(sparse.eye_array(n_places), np.ones((1, 3)))
    zero = sparse.csr_array(mean @ admittance @ mean.T)
    size = abs(admittance.diagonal()[::3]) + 1e-30
    part = csgraph.connected_components(sparse.diags_array(1 / size) @ abs(zero) > 1e-9)[1]
    is_earthed = abs(zero.sum(axis=1)) > 1e-9 * size
    is_earthed[: len(topology.source_pu)] = True
    floats = ~np.isin(part, part[is_earthed])
    if floats[ports].any():
        buses = net.bus.index[np.isin(topology.node_of_bus, ports[floats[ports]])]
        raise UnsupportedElementError(
            f"Bus {listed(buses)} has load, and is fed through a winding with no path to earth, so "
            "its voltages to neutral are undefined. Check the transformer's sides and its "
            "vector_group.",
            {"bus": buses.tolist()},
        )
    is_first = np.isin(np.arange(n_places), np.unique(part, return_index=True)[1])
    return floats, floats * is_first * size


def _held_voltages(net: pandapowerNet, layout: Layout, zip_shares: Floats) -> Floats:
    """Return the voltage that generators hold at each place other than a source, or 0."""
    topology = layout.topology
    held = np.zeros(len(topology.parent) + 1)
    held[: len(topology.source_pu)] = abs(topology.source_pu)
    places = {"gen": topology.node_of_bus[model.positions(net, "gen")]}
    if "xward" in topology.placed:
        places["xward"] = topology.placed["xward"].end_node[:, 1]
    for table, at in places.items():
        if (used := model.in_service(net, table) & (at >= 0)).any():
            vm_pu = model.required(net, table, "vm_pu", used, positive=True)
            held[at[used]] = np.where(held[at[used]] > 0, held[at[used]], vm_pu[used])
            problem = "its node is held at another vm_pu too. Give them one voltage."
            model.refuse_rows(net, table, used & ~np.isclose(held[at], vm_pu, rtol=1e-9), problem)
            problem = "shares its node with a voltage-dependent load. Make that constant power."
            model.refuse_rows(net, table, used & zip_shares[at].any(axis=1), problem)
    held[: len(topology.source_pu)] = 0
    return held[:-1]
