"""From buses, switches and branches to a tree of nodes, with its loops cut open.

A node is a bus, a group of buses fused by closed switches, or the loose end of a branch. Nodes
are numbered so that the external grids come first, and the rest follow depth first, which the sweep
relies on. Each of those stands for the branch that feeds it.
"""

from collections import OrderedDict
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, rows
from pp_netsafe.grid.model.branches import Branches, closed_bus_switches
from pp_netsafe.grid.model.support import (
    in_service,
    is_slack,
    optional,
    positions,
    refuse_rows,
    required,
)

_SOURCE = -1


@dataclass(frozen=True)
class Placement:
    """Where the rows of one branch table are in the tree. -1 marks what is not supplied."""

    node: Ints  # (rows,) the node that the branch feeds
    reversed: Bools  # (rows,) whether that node is the branch's from-end
    end_node: Ints  # (rows, 2)


@dataclass(frozen=True)
class Topology:
    """The supplied part of a net."""

    source_pu: Complexes  # (roots,) the voltages of the external grids and slack generators
    parent: Ints  # (nodes,)
    node_of_bus: Ints  # (buses,) -1 where not supplied
    links: Ints  # (loops, 2) the loose end of a cut branch, and the node that it belongs on
    link_names: list[tuple[str, int]]
    placed: dict[str, Placement]


_recent: OrderedDict[tuple[object, ...], Topology] = OrderedDict()


def build_topology(
    net: pandapowerNet, tables: list[Branches], base_kv: Floats, n_places: int
) -> Topology:
    """Return the tree that spans all that a source supplies. `n_places` counts inner buses too.

    It is the same object for as long as the same places are joined, and the sources keep their
    voltages. A move of a tap thus needs no search of the graph.
    """
    place_of_bus = np.append(_fuse_buses(net, base_kv), np.arange(len(net.bus), n_places))
    is_live = np.append(in_service(net, "bus"), np.ones(n_places - len(net.bus), bool))
    sources = _sources(net, place_of_bus)
    ends, live = {}, {}
    for table in tables:
        loose = n_places + np.cumsum(table.is_open).reshape(-1, 2) - 1
        n_places += int(table.is_open.sum())
        ends[table.table] = np.where(table.is_open, loose, place_of_bus[table.bus])
        live[table.table] = table.in_service & (table.is_open | is_live[table.bus]).all(axis=1)
    arrays = [place_of_bus, *ends.values(), *live.values()]
    arrays += [net[name].index.to_numpy(int) for name in ends]
    key = (len(net.bus), tuple(sources), tuple(ends), *(one.tobytes() for one in arrays))
    found = _recent.pop(key, None) or _spanned(net, place_of_bus, n_places, sources, ends, live)
    if not np.array_equal(source_pu := np.array(list(sources.values())), found.source_pu):
        found = replace(found, source_pu=source_pu)
    _recent[key] = found
    if len(_recent) > 8:
        _recent.popitem(last=False)
    return found


def _spanned(
    net: pandapowerNet, place_of_bus: Ints, n_places: int, sources: dict[int, complex],
    ends: dict[str, Ints], live: dict[str, Bools],
) -> Topology:  # fmt: skip
    """Search the graph whose edges are the `live` branches, between the places at their `ends`."""
    graph = nx.MultiGraph()
    graph.add_edges_from((_SOURCE, place) for place in sources)
    for name, used in live.items():
        pairs = zip(np.flatnonzero(used).tolist(), ends[name][used].tolist(), strict=True)
        graph.add_edges_from((a, b, (name, row), {}) for row, (a, b) in pairs)

    # Breadth first, so that no external grid hangs below another.
    tree = nx.DiGraph(nx.bfs_edges(graph, _SOURCE))
    feeds = {next(iter(graph[a][b])): b for a, b in tree.edges if a != _SOURCE}
    cut = [
        key for a, _, key in graph.edges(keys=True)
        if a in tree and isinstance(key, tuple) and key not in feeds
    ]  # fmt: skip
    link_names = [(table, int(net[table].index[row % len(net[table])])) for table, row in cut]
    links = []
    for loose_end, (name, row) in enumerate(cut, n_places):
        start, end = ends[name][row].tolist()
        tree.add_edge(start, loose_end)
        feeds[name, row] = loose_end
        links.append((loose_end, end))

    below = [p for p in nx.dfs_preorder_nodes(tree, _SOURCE) if p != _SOURCE and p not in sources]
    node = np.full(n_places + len(cut), -1)
    node[[*sources, *below]] = np.arange(len(sources) + len(below))
    above = [next(tree.predecessors(p)) for p in below]
    parent = np.concatenate([np.full(len(sources), -1), node[above]])
    fed = {name: np.full(len(end), -1) for name, end in ends.items()}
    for (name, row), place in feeds.items():
        fed[name][row] = node[place]
    placed = {
        name: Placement(fed[name], (fed[name] >= 0) & (fed[name] == node[end[:, 0]]), node[end])
        for name, end in ends.items()
    }
    return Topology(
        source_pu=np.array(list(sources.values())),
        parent=parent,
        node_of_bus=node[place_of_bus[: len(net.bus)]],
        links=node[np.array(links, int).reshape(-1, 2)],
        link_names=link_names,
        placed=placed,
    )


def _fuse_buses(net: pandapowerNet, base_kv: Floats) -> Ints:
    """Return, for each bus, the first of the buses that ideal closed switches join it to."""
    place = np.arange(len(net.bus))
    if len(net.switch):
        ends, closed = closed_bus_switches(net)
        ideal = closed & ~(optional(net, "switch", "z_ohm") > 0)
        mismatch = ~np.isclose(base_kv[ends[:, 0]], base_kv[ends[:, 1]], rtol=1e-9)
        problem = "closed between buses of different vn_kv. Open it, or correct vn_kv."
        refuse_rows(net, "switch", ideal & mismatch, problem)
        for group in nx.connected_components(nx.Graph(ends[ideal].tolist())):
            place[list(group)] = min(group)
    return place


def _sources(net: pandapowerNet, place_of_bus: Ints) -> dict[int, complex]:
    """Return the voltage at each place that has an external grid or a slack generator."""
    sources: dict[int, complex] = {}
    for table in ("ext_grid", "gen") if len(net.gen) else ("ext_grid",):
        bus = positions(net, table)
        used, place = is_slack(net, table) & in_service(net, "bus")[bus], place_of_bus[bus]
        voltage = required(net, table, "vm_pu", used, positive=True) + 0j
        if table == "ext_grid":
            voltage *= np.exp(1j * np.deg2rad(required(net, table, "va_degree", used)))
        else:  # a generator takes the angle of an external grid at its bus
            voltage *= np.exp(1j * np.angle([sources.get(p, 1) for p in place]))
        for at, value in zip(place[used].tolist(), voltage[used].tolist(), strict=True):
            sources.setdefault(at, value)
        clash = used & ~np.isclose(voltage, [sources.get(p, 0) for p in place], rtol=1e-9)
        problem = "on one node, with different voltages. Give them one voltage, or keep one."
        refuse_rows(net, table, used & np.isin(place, place[clash]), problem)
    if not sources:
        raise InputError(
            "net.ext_grid has no row in service on a bus in service, so nothing is supplied. "
            "Add one with pandapower.create_ext_grid."
        )
    return sources


def by_table(names: list[tuple[str, int]]) -> tuple[str, dict[str, list[int]]]:
    """Return a list of branches in words, and as indices by table."""
    elements: dict[str, list[int]] = {}
    for table, index in sorted(names):
        elements.setdefault(table, []).append(index)
    return "; ".join(rows(table, index) for table, index in elements.items()), elements
