"""Lines, transformers, impedances and switches as two-ports, per unit on 1 MVA.

Each branch is a chain matrix M with [V_from, I_from] = M @ [V_to, I_to], where both currents
point from the from-end to the to-end. Unlike an admittance, it allows zero impedance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.grid.model.characteristics import at_tap, characteristic_rows
from pp_netsafe.grid.model.support import (
    flags,
    in_service,
    optional,
    positions,
    refuse_rows,
    required,
)

_SWITCH_IMPEDANCE_DIRECTION = (2 + 1j) / np.sqrt(5)  # runpp's switch_rx_ratio of 2


@dataclass(frozen=True)
class Branches:
    """One table's branches, in row order. The second axis is (from, to)."""

    table: str
    bus: Ints  # (rows, 2) positions in net.bus
    in_service: Bools  # (rows,)
    is_open: Bools  # (rows, 2)
    chain: Complexes  # (rows, 2, 2)
    rated_pu: Floats  # (rows, 2) the current at 100 % loading; NaN where there is no rating


def read_branches(net: pandapowerNet, base_kv: Floats) -> list[Branches]:
    """Return the two-ports of every branch table that has rows."""
    readers = {
        "line": read_lines,
        "trafo": read_trafos,
        "impedance": read_impedances,
        "switch": _switches,
    }
    return [read(net, base_kv) for table, read in readers.items() if len(net[table])]


def closed_bus_switches(net: pandapowerNet) -> tuple[Ints, Bools]:
    """Return each switch's two buses, and which are closed between two buses in service."""
    between_buses = net.switch.et.to_numpy() == "b"
    here = positions(net, "switch")
    there = np.where(between_buses, net.bus.index.get_indexer(net.switch.element), here)
    refuse_rows(net, "switch", there < 0, "element is not in net.bus. Correct or drop it.")
    ends = np.column_stack([here, there])
    live = in_service(net, "bus")[ends].all(axis=1)
    return ends, between_buses & flags(net, "switch", "closed") & live


def _matrix(a: object, b: object, c: object, d: object) -> Complexes:
    cells = np.broadcast_arrays(*(np.asarray(cell, complex) for cell in (a, b, c, d)))
    return np.stack(cells, axis=-1).reshape(-1, 2, 2)


def series(impedance: Complexes) -> Complexes:
    """Return the chain matrices of impedances in series."""
    return _matrix(1, impedance, 0, 1)


def shunt(admittance: Complexes) -> Complexes:
    """Return the chain matrices of admittances to earth."""
    return _matrix(1, 0, admittance, 1)


def ideal(ratio: Complexes) -> Complexes:
    """Return the chain matrices of ideal transformers."""
    return _matrix(ratio, 0, 0, 1 / ratio.conj())


def _ends(net: pandapowerNet, table: str, first: str, second: str) -> Ints:
    return np.column_stack([positions(net, table, first), positions(net, table, second)])


def open_ends(net: pandapowerNet, table: str, bus: Ints) -> Bools:
    """Return which ends of the table's branches have an open switch."""
    opened = (net.switch.et.to_numpy() == table[0]) & ~flags(net, "switch", "closed")
    is_open = np.zeros(bus.shape, bool)
    if opened.any():
        row = net[table].index.get_indexer(net.switch.element)
        problem = f"element is not in net.{table}. Correct or drop it."
        refuse_rows(net, "switch", opened & (row < 0), problem)
        row, at = row[opened], positions(net, "switch")[opened]
        # runpp compares a line's switch with the to-bus, and a transformer's with the hv bus.
        at_second = at == bus[row, 1] if table == "line" else at != bus[row, 0]
        is_open[row, at_second.astype(int)] = True
    return is_open


def read_lines(net: pandapowerNet, base_kv: Floats, sequence: str = "") -> Branches:
    """Model each line as a π. The `sequence` "0" reads the zero-sequence columns."""
    used = in_service(net, "line")
    bus = _ends(net, "line", "from_bus", "to_bus")
    length = required(net, "line", "length_km", used)
    r, x, c = (
        required(net, "line", f"{column.format(sequence)}_per_km", used)
        for column in ("r{}_ohm", "x{}_ohm", "c{}_nf")
    )
    g = required(net, "line", "g_us_per_km", used) * (not sequence)
    parallel = required(net, "line", "parallel", used, positive=True)
    base_ohm = base_kv[bus[:, 0]] ** 2
    half = shunt((g * 1e-6 + 2e-9j * np.pi * net.f_hz * c) * length * parallel * base_ohm / 2)
    chain = half @ series((r + 1j * x) * length / parallel / base_ohm) @ half
    rated_ka = optional(net, "line", "max_i_ka") * optional(net, "line", "df") * parallel
    # A line to a bus that is out of service stays charged from its other end.
    is_open = open_ends(net, "line", bus) | ~in_service(net, "bus")[bus]
    rated_pu = rated_ka[:, None] * np.sqrt(3) * base_kv[bus]
    return Branches("line", bus, used, is_open, chain, rated_pu)


def read_trafos(net: pandapowerNet, base_kv: Floats) -> Branches:
    """Model each transformer as an ideal ratio, then a T of leakage and magnetising branches."""
    used = in_service(net, "trafo")
    bus = _ends(net, "trafo", "hv_bus", "lv_bus")
    sn_mva, hv_kv, lv_kv, parallel, derating = (
        required(net, "trafo", column, used, positive=True)
        for column in ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df")
    )
    vk, vkr = (at_tap(net, "trafo", column) for column in ("vk_percent", "vkr_percent"))
    pfe_kw, i0 = (required(net, "trafo", column, used) for column in ("pfe_kw", "i0_percent"))
    tabled, step = characteristic_rows(net, "trafo", "tap_dependency_table", "tap_pos", used)
    if tabled.any():
        vk = np.where(tabled, step.vk_percent.to_numpy(float), vk)
        vkr = np.where(tabled, step.vkr_percent.to_numpy(float), vkr)
    problem = "vkr_percent exceeds vk_percent. Correct one of them."
    refuse_rows(net, "trafo", used & (abs(vkr) > abs(vk)), problem)

    rated_kv, (ratio, referred) = np.column_stack([hv_kv, lv_kv]), trafo_ratios(net, base_kv)
    r = vkr / 100 / sn_mva * referred
    x = np.sign(vk) * np.sqrt(np.maximum(vk**2 - vkr**2, 0)) / 100 / sn_mva * referred
    hv_r = r * optional(net, "trafo", "leakage_resistance_ratio_hv", 0.5)
    hv_share = hv_r + 1j * x * optional(net, "trafo", "leakage_reactance_ratio_hv", 0.5)
    iron_mw = pfe_kw / 1e3
    magnetising_mvar = np.sqrt(np.maximum((i0 / 100 * sn_mva) ** 2 - iron_mw**2, 0))
    chain = (
        ideal(ratio)
        @ series(hv_share)
        @ shunt((iron_mw - 1j * magnetising_mvar) / referred)
        @ series(r + 1j * x - hv_share)
    )
    rated_pu = (sn_mva * parallel * derating)[:, None] * base_kv[bus] / rated_kv
    return Branches("trafo", bus, used, open_ends(net, "trafo", bus), chain, rated_pu)


def trafo_ratios(net: pandapowerNet, base_kv: Floats) -> tuple[Complexes, Floats]:
    """Return each transformer's complex ratio, and the factor that refers its impedance to lv."""
    used, bus = in_service(net, "trafo"), _ends(net, "trafo", "hv_bus", "lv_bus")
    hv_kv, lv_kv, parallel, shift = (
        required(net, "trafo", column, used, positive=column != "shift_degree")
        for column in ("vn_hv_kv", "vn_lv_kv", "parallel", "shift_degree")
    )
    winding = np.column_stack([hv_kv, lv_kv]) / base_kv[bus] * _tap_factors(net, "tap", used)
    if "tap2_pos" in net.trafo:
        winding = winding * _tap_factors(net, "tap2", used)
    ratio = winding[:, 0] / winding[:, 1] * np.exp(1j * np.deg2rad(shift))
    return ratio, abs(winding[:, 1]) ** 2 / parallel


def refuse_old_taps(net: pandapowerNet, table: str, tap: str = "tap") -> None:
    """Raise if a tap changer is described as pandapower 2 did it."""
    if f"{tap}_phase_shifter" in net[table] and f"{tap}_changer_type" not in net[table]:
        problem = "the tap data is in pandapower 2's format. Call pandapower.convert_format(net)."
        refuse_rows(net, table, in_service(net, table), problem)


def _tap_factors(net: pandapowerNet, tap: str, used: Bools) -> Complexes:
    """Return the complex factor that one tap changer puts on the (hv, lv) winding voltages."""
    refuse_old_taps(net, "trafo", tap)

    def text(column: str) -> np.ndarray:
        cells = net.trafo.get(f"{tap}_{column}", pd.Series("", net.trafo.index))
        return cells.to_numpy(dtype=object, na_value="")

    kind, side = text("changer_type"), text("side")
    # runpp looks for a tap changer's own columns, and then takes the first one's flag for both.
    has_columns = all(f"{tap}_{name}" in net.trafo for name in ("changer_type", "dependency_table"))
    may_be_tabled = used & has_columns & np.isin(side, ("hv", "lv"))
    tabled, step = characteristic_rows(
        net, "trafo", "tap_dependency_table", f"{tap}_pos", may_be_tabled
    )
    moved = optional(net, "trafo", f"{tap}_pos") - optional(net, "trafo", f"{tap}_neutral")
    share = np.nan_to_num(moved * optional(net, "trafo", f"{tap}_step_percent") / 100)
    angle = np.deg2rad(optional(net, "trafo", f"{tap}_step_degree", 0.0))
    shifts = (kind == "Ideal") & ~tabled
    problem = f"an ideal phase shifter has both {tap}_step_percent and _degree. Clear one."
    refuse_rows(net, "trafo", used & shifts & (share != 0) & (angle != 0), problem)

    scales = (kind == "Ratio") | (kind == "Symmetrical")
    factor = np.where(scales, 1 + share * np.exp(1j * angle), 1)
    turn = np.nan_to_num(moved) * angle + 2 * np.arcsin(np.clip(share / 2, -1, 1))
    factor = np.where(shifts, np.exp(1j * turn), factor)
    if tabled.any():
        turn = np.deg2rad(step.angle_deg.to_numpy(float))
        factor = np.where(tabled, step.voltage_ratio.to_numpy(float) * np.exp(1j * turn), factor)
    return np.column_stack([np.where(side == name, factor, 1) for name in ("hv", "lv")])


def read_impedances(net: pandapowerNet, base_kv: Floats, sequence: str = "") -> Branches:
    """Read `net.impedance`. The `sequence` "0" reads the zero-sequence columns."""
    used = in_service(net, "impedance")
    sn_mva = required(net, "impedance", "sn_mva", used, positive=True)

    def pair(real: str, imaginary: str) -> Complexes:
        parts = [
            optional(net, "impedance", f"{name}0_pu", 0.0)
            if sequence
            else required(net, "impedance", f"{name}_pu", used)
            for name in (real, imaginary)
        ]
        return parts[0] + 1j * parts[1]

    forward, backward = pair("rft", "xft") / sn_mva, pair("rtf", "xtf") / sn_mva
    one_way = (forward == 0) != (backward == 0)
    problem = "the impedance is zero in one direction only. Set both directions."
    refuse_rows(net, "impedance", used & one_way, problem)
    skew = np.divide(backward, forward, out=np.ones_like(forward), where=forward * backward != 0)
    at_from, at_to = shunt(pair("gf", "bf") * sn_mva), shunt(pair("gt", "bt") * sn_mva)
    chain = at_from @ _matrix(1, backward, 0, skew) @ at_to
    return unrated("impedance", _ends(net, "impedance", "from_bus", "to_bus"), used, chain)


def _switches(net: pandapowerNet, base_kv: Floats) -> Branches:
    """Return the closed bus-bus switches that have an impedance. The others fuse their buses."""
    bus, closed = closed_bus_switches(net)
    z_ohm = optional(net, "switch", "z_ohm", 0.0)
    chain = series(z_ohm / base_kv[bus[:, 0]] ** 2 * _SWITCH_IMPEDANCE_DIRECTION)
    return unrated("switch", bus, closed & (z_ohm > 0), chain)


def unrated(table: str, bus: Ints, used: Bools, chain: Complexes) -> Branches:
    """Return branches that have neither switches nor a rating."""
    return Branches(table, bus, used, np.zeros(bus.shape, bool), chain, np.full(bus.shape, np.nan))
