"""Picks the solver for a net, and keeps the grids of the last few nets."""

import hashlib
from collections import OrderedDict

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.errors import InputError
from pp_netsafe.grid import model, nodal, sweep
from pp_netsafe.grid.model import Grid
from pp_netsafe.messages import PRIMITIVE, has_flexible_rows, is_from_opendss

# The columns that a grid depends on. None stands for all but the _LABELS.
_COLUMNS: dict[str, tuple[str, ...] | None] = {
    "bus": ("vn_kv", "in_service"),
    "load": ("bus", "in_service", *(f"const_{k}_{part}_percent" for k in "iz" for part in "pq")),
    "ward": ("bus", "in_service", "pz_mw", "qz_mvar"),
    "xward": ("bus", "in_service", "pz_mw", "qz_mvar", "r_ohm", "x_ohm", "vm_pu"),
    "gen": ("bus", "in_service", "vm_pu", "slack"),
    **dict.fromkeys(("ext_grid", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")),
    **dict.fromkeys(("trafo_characteristic_table", "shunt_characteristic_table")),
}
_ON_THREE_PHASES = _COLUMNS | {
    table: (*(_COLUMNS.get(table) or ()), "bus", "type") for table in model.POWER_TABLES
}
# The last two are columns that runpp_3ph leaves in net.trafo.
_LABELS = frozenset(("name", "std_type", "geo", "type", "k_st", "_ppc_idx"))
_recent: OrderedDict[bytes, Grid] = OrderedDict()


def grid_of(net: pandapowerNet, three_phase: bool = False) -> Grid:
    """Return the net's grid. It is the same object for as long as that is unchanged.

    A balanced net with few loops and neither voltage control nor flexible rows gets the sweep, and
    any other the nodal solver.
    """
    model.refuse_unsupported(net)
    terminals = None
    if is_from_opendss(net):
        refuse_balanced(not three_phase)
        terminals = model.read_terminals(net)
    key = _fingerprint(net, three_phase, terminals)
    grid = _recent.pop(key, None) or _build(net, three_phase, terminals)
    _recent[key] = grid
    if len(_recent) > 8:
        _recent.popitem(last=False)
    return grid


def refuse_balanced(is_wanted: bool) -> None:
    """Raise if a balanced flow `is_wanted` of a net from OpenDSS."""
    if is_wanted:
        raise InputError(
            "This net was read from OpenDSS, and has no balanced model. Use run_distflow_3ph or "
            "Feeder.solve_3ph for its flows, and leave out three_phase=False."
        )


def _build(net: pandapowerNet, three_phase: bool, terminals: model.Terminals | None) -> Grid:
    if terminals:
        return nodal.build_from_conductors(net, model.Layout.read(net), terminals)
    if three_phase:
        model.sequences.refuse_on_three_phases(net)
    layout = model.Layout.read(net)
    is_plain = not any(model.in_service(net, table).any() for table in ("gen", "trafo3w", "xward"))
    # Only the nodal proof is tight on wide ranges of power, but it needs every branch's impedance.
    live = (
        one.chain[layout.topology.placed[name].node >= 0] for name, one in layout.branches.items()
    )
    if has_flexible_rows(net) and all(chain[:, 0, 1].all() for chain in live):
        is_plain = False
    if is_plain and not three_phase and len(layout.topology.links) <= sweep.MAX_LOOPS:
        return sweep.build_tree(net, layout)
    return nodal.build_network(net, layout, three_phase)


def _fingerprint(net: pandapowerNet, three_phase: bool, terminals: model.Terminals | None) -> bytes:
    digest = hashlib.blake2b(
        repr((net.f_hz, three_phase and net.sn_mva, has_flexible_rows(net))).encode()
    )
    for table, wanted in (_ON_THREE_PHASES if three_phase else _COLUMNS).items():
        frame = net.get(table)
        if frame is None or not len(frame):
            continue
        columns = [c for c in frame.columns if (c in wanted if wanted else c not in _LABELS)]
        digest.update(repr((table, [c for c in columns if c != "xn_ohm"])).encode())
        for name, cells in (
            ("", frame.index.to_numpy()),
            *((c, frame[c].to_numpy()) for c in columns),
        ):
            if name == "xn_ohm" and not model.optional(net, table, name, 0.0).any():
                continue  # runpp_3ph adds this column of zeros
            if name == PRIMITIVE:  # long texts, whose hashes Python keeps
                cells = np.array([hash(cell) for cell in cells.tolist() if isinstance(cell, str)])
            is_plain = cells.dtype != object
            digest.update(cells.tobytes() if is_plain else repr(cells.tolist()).encode())
    for values in model.spline_values(net).values():  # a spline can be edited in place
        digest.update(values.tobytes())
    for part in (*terminals, model.optional(net, "bus", "neutral")) if terminals else ():
        digest.update(part.tobytes())
    return digest.digest()
