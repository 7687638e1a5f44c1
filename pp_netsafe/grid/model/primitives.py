"""The branches, shunts and sources of a net from OpenDSS, as the engine's primitive admittances.

Each row keeps its own as text in the column PRIMITIVE, so that pandapower's tools carry it along.
A *conductor* is one of the matrix's rows. It meets a numbered node of the bus at one of the
element's ends. Node 0 is the earth, and has no row.
"""

import base64
import json
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import UnsupportedElementError, rows
from pp_netsafe.grid.model.branches import Branches, closed_bus_switches, open_ends
from pp_netsafe.grid.model.equivalents import open_windings
from pp_netsafe.grid.model.support import in_service, optional, positions, refuse_rows, required
from pp_netsafe.messages import PRIMITIVE

EARTH = -1  # in place of a conductor
ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "shunt": ("bus",),
    "ext_grid": ("bus",),
}
# The columns that pandapower would model an element from. Here they must stay as they were read.
_FIXED = {
    "line": "length_km|parallel|.*_per_km",
    "trafo": "sn_mva|vn_.v_kv|vkr?0?_percent|pfe_kw|i0_percent|shift_degree|parallel|tap_side",
    "trafo3w": "sn_.v_mva|vn_.v_kv|vkr?_.v_percent|pfe_kw|i0_percent|shift_.v_degree|tap_side",
    "impedance": ".*_pu|sn_mva",
    "shunt": "p_mw|q_mvar|vn_kv",
    "ext_grid": "s_sc_max_mva|rx_max|x0x_max|r0x0_max",
}


@dataclass(frozen=True)
class Primitive:
    """One element. Its admittance is a sum of terms, which `term_weights` weighs."""

    ends: list[int]  # by conductor
    nodes: list[int]
    joined: list[tuple[int, int]]  # the conductors between which direct current could flow
    siemens: Complexes  # (terms, conductors, conductors)
    rated_ka: tuple[float, ...] = ()  # of a transformer, by end
    emf_kv: Complexes | None = None  # of a source, by conductor, at vm_pu 1 and va_degree 0

    def text(self, table: str, row: dict[str, Any]) -> str:
        """Return the cell of PRIMITIVE for a `row` of `table` that has these other cells."""
        arrays = {"siemens": self.siemens, "emf_kv": self.emf_kv}
        packed = {
            name: base64.b64encode(np.asarray([] if cells is None else cells, "<c16").tobytes())
            for name, cells in arrays.items()
        }
        fixed = {name: row[name] for name in _fixed_columns(table, tuple(row))}
        more = {name: cells.decode() for name, cells in packed.items()}
        return json.dumps(vars(self) | more | {"fixed": fixed}, separators=(",", ":"))


@dataclass(frozen=True)
class Primitives:
    """The elements of one table, end to end."""

    row: Ints  # by conductor
    end: Ints
    node: Ints
    emf_kv: Complexes
    joined: Ints  # (pairs, 2) conductors, of which the second may be EARTH
    entry: Ints  # (3, entries) the term, and the two conductors
    siemens: Complexes  # (entries,)
    n_terms: Ints  # by row
    rated_ka: Floats  # (rows, ends)
    fixed: pd.DataFrame


def read_primitives(net: pandapowerNet, table: str) -> Primitives:
    """Return the primitives of one of the tables in ENDS."""
    cells = net[table][PRIMITIVE].tolist() if PRIMITIVE in net[table] else [""] * len(net[table])
    return _parsed(tuple(cell if isinstance(cell, str) else "" for cell in cells), table)


@lru_cache(maxsize=32)
def _fixed_columns(table: str, columns: tuple[str, ...]) -> list[str]:
    return [name for name in columns if re.fullmatch(_FIXED[table], str(name))]


@lru_cache(maxsize=4 * len(ENDS))
def _parsed(cells: tuple[str, ...], table: str) -> Primitives:
    found: list[dict[str, Any]] = [json.loads(cell) if cell else {} for cell in cells]

    def flat(name: str) -> Ints:
        return np.array([value for one in found for value in one.get(name, ())], int)

    def unpacked(name: str) -> list[bytes]:
        return [base64.b64decode(one.get(name, "")) for one in found]

    size, siemens = np.array([len(one.get("nodes", ())) for one in found], int), unpacked("siemens")
    first, count = np.cumsum(size) - size, np.array([len(one) // 16 for one in siemens], int)
    owner = np.repeat(np.arange(len(found)), count)
    term, rest = np.divmod(
        np.arange(len(owner)) - (np.cumsum(count) - count)[owner], size[owner] ** 2
    )
    joined = flat("joined").reshape(-1, 2)
    offset = np.repeat(first, [len(one.get("joined", ())) for one in found])[:, None]
    unrated = [np.nan] * len(ENDS[table])
    return Primitives(
        row=np.repeat(np.arange(len(found)), size),
        end=flat("ends"),
        node=flat("nodes"),
        emf_kv=np.frombuffer(b"".join(unpacked("emf_kv")), "<c16"),
        joined=np.where(joined == EARTH, EARTH, joined + offset),
        entry=np.array([term, *(first[owner] + part for part in np.divmod(rest, size[owner]))]),
        siemens=np.frombuffer(b"".join(siemens), "<c16"),
        n_terms=count // np.maximum(size, 1) ** 2,
        rated_ka=np.reshape([one.get("rated_ka") or unrated for one in found], (-1, len(unrated))),
        fixed=pd.DataFrame([one.get("fixed", {}) for one in found]),
    )


def term_weights(net: pandapowerNet, table: str, found: Primitives) -> Floats:
    """Return the weight of each entry at the present taps and steps.

    A transformer's term k goes with the k-th power of 1 / tap. A shunt has one for each step.
    """
    term, row = found.entry[0], found.row[found.entry[1]]
    used = in_service(net, table)
    if table == "shunt":
        step = required(net, table, "step", used)
        bad = (step != np.round(step)) | (step < 0) | (step > found.n_terms)
        problem = "step is not a whole number from 0 to the steps that OpenDSS gave it. Correct it."
        refuse_rows(net, table, used & bad, problem)
        return 1.0 * (term == step[row] - 1)
    if not table.startswith("trafo"):
        return np.ones(len(term))
    has_taps = found.n_terms > 1
    is_moved = optional(net, table, "tap_pos", 0.0) != 0
    refuse_rows(net, table, used & ~has_taps & is_moved, "its taps are fixed. Clear tap_pos.")
    position, neutral, percent = (
        required(net, table, f"tap_{name}", used & has_taps)
        for name in ("pos", "neutral", "step_percent")
    )
    tap = np.where(used & has_taps, 1 + (position - neutral) * percent / 100, 1.0)
    refuse_rows(net, table, tap <= 0, "tap_pos leaves the winding no turns. Correct it.")
    return tap[row] ** -term


def refuse_edits(net: pandapowerNet) -> None:
    """Raise if the net has an element, or a value, that its primitives know nothing of."""
    foreign = {table: in_service(net, table) for table in ("gen", "ward", "xward")}
    foreign["switch"] = closed_bus_switches(net)[1] & (optional(net, "switch", "z_ohm") > 0)
    for table in ENDS:
        foreign[table] = in_service(net, table) & (read_primitives(net, table).n_terms == 0)
    found = {table: net[table].index[bad].tolist() for table, bad in foreign.items() if bad.any()}
    if found:
        raise UnsupportedElementError(
            f"{'; '.join(rows(*item) for item in found.items())}: not read from OpenDSS, so the "
            "net cannot tell which conductors it joins. Drop it, and add it to the script instead.",
            found,
        )
    for table in ENDS:
        stated, used = read_primitives(net, table).fixed, in_service(net, table)
        for name in _fixed_columns(table, tuple(net[table].columns)):
            then = stated[name].to_numpy() if name in stated else np.full(len(used), np.nan)
            if name == "tap_side":
                same = pd.isna(then) | (net[table][name].to_numpy(object, na_value="") == then)
            else:
                same = np.isclose(optional(net, table, name), then, 1e-7, 1e-9, equal_nan=True)
            problem = (
                f"{name} was changed, but the element is modelled by its admittance from OpenDSS. "
                "Undo that, change it in the script, and read the script again."
            )
            refuse_rows(net, table, used & ~same, problem)


def primitive_branches(net: pandapowerNet, base_kv: Floats) -> list[Branches]:
    """Return the ends, switches and ratings of the branches. They have no chain matrices."""
    refuse_edits(net)
    tables = []
    for table in ("line", "trafo", "impedance", "trafo3w"):
        if not len(net[table]):
            continue
        bus = np.column_stack([positions(net, table, column) for column in ENDS[table]])
        used, rated_ka = in_service(net, table), read_primitives(net, table).rated_ka
        if table == "line":
            rated_ka = optional(net, table, "max_i_ka")[:, None]
        rated = rated_ka * optional(net, table, "df", 1.0)[:, None] * np.sqrt(3) * base_kv[bus]
        if table == "trafo3w":
            bus, rated = _legs(bus, len(net.bus) + np.arange(len(bus))), _legs(rated, np.inf)
            used, is_open = np.tile(used, 3), open_windings(net)
        else:
            is_open = _open_ends(net, table, bus)
        no_chain = np.broadcast_to(complex(np.nan), (len(bus), 2, 2))
        tables.append(Branches(table, bus, used, is_open, no_chain, rated))
    return tables


def _open_ends(net: pandapowerNet, table: str, bus: Ints) -> Bools:
    if table == "impedance":
        return np.zeros(bus.shape, bool)
    return open_ends(net, table, bus) | ((table == "line") & ~in_service(net, "bus")[bus])


def _legs(outer: np.ndarray, star: np.ndarray | float) -> np.ndarray:
    """Lay three windings out as `equivalents` does: to the star point, and twice from it."""
    inner = np.broadcast_to(star, len(outer))
    pairs = [(outer[:, 0], inner), (inner, outer[:, 1]), (inner, outer[:, 2])]
    return np.vstack([np.column_stack(pair) for pair in pairs])
