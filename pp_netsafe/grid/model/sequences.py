"""The zero and negative sequence of branches and sources, as `runpp_3ph` models them.

A branch is an admittance matrix here: the currents into its two ends, per voltage at each.
"""

import warnings
from string import digits

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats
from pp_netsafe.errors import InputError, NetSafeWarning, UnsupportedElementError, listed, rows
from pp_netsafe.grid.model import branches as two_ports
from pp_netsafe.grid.model.branches import Branches, series, shunt
from pp_netsafe.grid.model.support import in_service, optional

# Before version 3.4, pandapower takes a transformer's mag0_percent as a plain ratio.
_MAG0_UNIT = 0.01 if tuple(map(int, pp.__version__.split(".")[:2])) >= (3, 4) else 1.0
_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, at which the short-circuit power is given
_ZIGZAG = 1.1547  # 2/√3
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
# The columns that three phases need, and a usual value for each.
_NEEDED = {
    "ext_grid": {"s_sc_max_mva": "1000", "rx_max": "0.1", "x0x_max": "1", "r0x0_max": "0.1"},
    "line": {
        "r0_ohm_per_km": "4 * net.line.r_ohm_per_km",
        "x0_ohm_per_km": "3 * net.line.x_ohm_per_km",
        "c0_nf_per_km": "net.line.c_nf_per_km",
    },
    "trafo": {
        "vector_group": "'Dyn'",
        "vk0_percent": "net.trafo.vk_percent",
        "vkr0_percent": "net.trafo.vkr_percent",
        "mag0_percent": f"{1 / _MAG0_UNIT:g}",
        "mag0_rx": "0",
        "si0_hv_partial": "0.9",
    },
    "impedance": {
        f"{part}{way}0_pu": f"net.impedance.{part}{way}_pu" for way in ("ft", "tf") for part in "rx"
    },
}


class MissingSequenceDataError(InputError):
    """Three phases lack data, and nothing else. `columns` maps each table to those to fill in."""

    def __init__(self, message: str, columns: dict[str, list[str]] | None = None) -> None:
        super().__init__(message)
        self.columns = columns or {}


def refuse_on_three_phases(net: pandapowerNet) -> None:
    """Raise if an element is not modelled on three phases, or lacks the data for it."""
    found = {
        table: net[table].index[in_service(net, table)].tolist()
        for table in ("gen", "trafo3w", "xward")
        if in_service(net, table).any()
    }
    if found:
        raise UnsupportedElementError(
            f"{'; '.join(rows(*item) for item in found.items())}: modelled only on a balanced net. "
            "Take them out of service, or pass three_phase=False.",
            found,
        )
    lacking, remedy, columns = [], [], {}
    for table, usual in _NEEDED.items():
        used, frame = in_service(net, table), net[table]
        blank = {name: used & ~np.isfinite(optional(net, table, name)) for name in usual}
        if table == "trafo":
            blank["vector_group"] = used & np.isin(_vector_groups(net), ("", "nan", "none"))
        if names := [name for name in usual if blank[name].any()]:
            columns[table] = names
            where = frame.index[np.any([blank[name] for name in names], axis=0)]
            lacking.append(f"{rows(table, where)} has no {listed(names, 9)}")
            for name in names:
                cells = f"net.{table}[{name!r}]"
                if (used & ~blank[name]).any():  # keep what the other rows have
                    is_blank = f"{cells}.isna()"
                    if name == "vector_group":
                        is_blank += f" | {cells}.isin(['', 'nan', 'None'])"
                    cells = f"net.{table}.loc[{is_blank}, {name!r}]"
                remedy.append(f"  {cells} = {usual[name]}")
    groups = _vector_groups(net)
    is_clocked = np.array([g != g.rstrip(digits) for g in groups], bool) & in_service(net, "trafo")
    if is_clocked.any():  # as in pandapower's standard types
        where = rows("trafo", net.trafo.index[is_clocked])
        lacking.append(f"{where} has a clock number in vector_group, which belongs in shift_degree")
        columns["trafo"] = list(dict.fromkeys([*columns.get("trafo", []), "vector_group"]))
        cells = "net.trafo['vector_group']"
        remedy.append(f"  {cells} = {cells}.str.rstrip({digits!r})")
    if lacking:
        raise MissingSequenceDataError(
            f"Three phases need zero-sequence data: {'; '.join(lacking)}. Fill in the real values, "
            "or for a first look these usual ones:\n" + "\n".join(remedy),
            columns,
        )


def admittances(chain: Complexes) -> Complexes:
    """Return the admittance matrices of chain matrices that have an impedance."""
    a, b, c, d = chain.reshape(-1, 4).T
    return np.stack([d / b, c - a * d / b, -1 / b, a / b], axis=1).reshape(-1, 2, 2)


def by_sequence(net: pandapowerNet, table: Branches, base_kv: Floats, live: Bools) -> Complexes:
    """Return the `live` branches in the zero, positive and negative sequence: (3, rows, 2, 2)."""
    zero = positive = negative = admittances(table.chain[live])
    if table.table == "line":
        zero = admittances(two_ports.read_lines(net, base_kv, "0").chain[live])
    elif table.table == "impedance":
        zero = admittances(two_ports.read_impedances(net, base_kv, "0").chain[live])
    elif table.table == "trafo":  # its phase shift turns the negative sequence the other way
        zero, negative = _trafos(net, base_kv, live), positive.transpose(0, 2, 1)
    return np.array([zero, positive, negative])


def source_admittances(net: pandapowerNet) -> Complexes:
    """Return each external grid's admittance in the zero and negative sequence: (rows, 2)."""
    power, rx, x0x, r0x0 = (optional(net, "ext_grid", name, 1.0) for name in _NEEDED["ext_grid"])
    if (bad := in_service(net, "ext_grid") & ((power <= 0) | (x0x <= 0))).any():
        where = rows("ext_grid", net.ext_grid.index[bad])
        raise InputError(f"{where}: s_sc_max_mva and x0x_max must be above 0. Correct them.")
    x = _VOLTAGE_FACTOR / np.where(power > 0, power, 1) / np.hypot(rx, 1)
    return 1 / np.column_stack([x * np.where(x0x > 0, x0x, 1) * (r0x0 + 1j), x * (rx + 1j)])


def _vector_groups(net: pandapowerNet) -> np.ndarray:
    cells = net.trafo["vector_group"] if "vector_group" in net.trafo else [""] * len(net.trafo)
    return np.array([str(cell).strip().lower().replace("<na>", "") for cell in cells], object)


def _trafos(net: pandapowerNet, base_kv: Floats, live: Bools) -> Complexes:
    """Return a T of leakage and magnetising impedance, connected as the vector group says."""
    group, index = _vector_groups(net)[live], net.trafo.index[live]

    def column(name: str) -> Floats:
        return optional(net, "trafo", name, 0.0)[live]

    def refuse(bad: Bools, problem: str) -> None:
        if bad.any():
            found = {"trafo": index[bad].tolist()}
            raise UnsupportedElementError(f"{rows('trafo', index[bad])}: {problem}", found)

    refuse(
        ~np.isin(group, _VECTOR_GROUPS),
        "vector_group must be Dyn, YNyn or Yzn. Set it to the nearest of those.",
    )
    earthed = (column("xn_ohm") != 0) | (column("rn_ohm") != 0)
    refuse(earthed, "xn_ohm and rn_ohm are not modelled. Clear them, and add them to vk0_percent.")
    # As in runpp_3ph, 0 stands for the value of the positive sequence.
    vk, vkr = (
        np.where(column(f"{name}0_percent") != 0, column(f"{name}0_percent"), own)
        for name, own in (("vk", column("vk_percent")), ("vkr", column("vkr_percent")))
    )
    share, magnetising = column("si0_hv_partial"), column("mag0_percent")
    refuse(
        (vkr > vk) | (magnetising <= 0) | (share < 0) | (share > 1),
        "vkr0_percent must be at most vk0_percent, mag0_percent above 0, and si0_hv_partial from 0 "
        "to 1. Correct them.",
    )
    ratio, referred = (part[live] for part in two_ports.trafo_ratios(net, base_kv))
    leakage = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) / 100 / column("sn_mva") * referred
    core = abs(leakage) * magnetising * _MAG0_UNIT * np.exp(1j * np.arctan2(1, column("mag0_rx")))
    tee = series(share * leakage) @ shunt(1 / core) @ series((1 - share) * leakage)
    found = admittances(two_ports.ideal(ratio) @ tee)
    across, at_hv, at_lv = _pi(admittances(tee))
    if (group == "yzn").any() and net.sn_mva != 1:
        warnings.warn(
            f"{rows('trafo', index[group == 'yzn'])}: as in runpp_3ph, the zero-sequence impedance "
            f"of a Yzn transformer is divided by net.sn_mva, which is {net.sn_mva:g}. Set that to "
            "1 to have the impedance that vk0_percent states.",
            NetSafeWarning,
            stacklevel=2,
        )
    zigzag = _ZIGZAG * net.sn_mva * (across * at_hv / (across + at_hv) + at_lv)
    found[group != "ynyn"] = 0
    found[group == "dyn", 1, 1] = (across + at_lv)[group == "dyn"]
    found[group == "yzn", 1, 1] = zigzag[group == "yzn"]
    return found


def _pi(matrix: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """Return the admittances of the π: across it, and to earth at each end."""
    return -matrix[:, 0, 1], matrix[:, 0].sum(axis=1), matrix[:, 1].sum(axis=1)
