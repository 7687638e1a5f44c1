"""The *flexible rows*: loads, generators and batteries whose power an aggregator sets.

All that is known of one is in columns of its own row, so pandapower's tools carry it along. Power
has the element's own sign, and is what it really draws or gives, with any `scaling` counted in.
"""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, rows
from pp_netsafe.messages.fleet_table import is_fleet, phase_named
from pp_netsafe.messages.phases import CONNECTIONS, bus_connections, connection_words

FLEXIBLE_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
AGGREGATOR = "aggregator"
MAX_FLEXIBLE_ROWS = 20_000
_IS_DELTA = np.arange(len(CONNECTIONS)) >= 3


@dataclass(frozen=True, eq=False)
class FlexibleTable:
    """The flexible rows that are in service. Each field has one entry for each."""

    element_type: np.ndarray
    element: Ints  # its index in that table
    aggregator: np.ndarray
    bus: Ints  # a position in net.bus
    range_mw: Floats  # (rows, [least, most])
    guaranteed_mw: Floats  # or with no guarantee, the power in its range that is nearest to 0
    q_per_p: Floats
    connections: Bools  # (rows, CONNECTIONS) those that share its power, or that it may be on
    is_unknown_phase: Bools

    def __len__(self) -> int:
        return len(self.element)

    @property
    def sign(self) -> Floats:
        """The factor that turns each row's power into consumption."""
        return np.where(np.isin(self.element_type, ("sgen", "asymmetric_sgen")), -1.0, 1.0)

    @property
    def keys(self) -> pd.MultiIndex:
        """Each row's table and index."""
        names = ["element_type", "element"]
        return pd.MultiIndex.from_arrays([self.element_type, self.element], names=names)

    @property
    def is_balanced(self) -> Bools:
        """Which rows draw a third of their power on each phase."""
        return (self.connections.sum(axis=1) == 3) & ~self.is_unknown_phase


def is_flexible(net: pandapowerNet, table: str) -> Bools:
    """Return which rows of a table have an aggregator."""
    if table not in FLEXIBLE_TABLES or AGGREGATOR not in net[table]:
        return np.zeros(len(net[table]), bool)
    cells = net[table][AGGREGATOR].to_numpy(object, na_value="")
    return np.array([bool(str(cell).strip()) for cell in cells], bool)


def has_flexible_rows(net: pandapowerNet) -> bool:
    """Return whether any row has an aggregator, in service or not."""
    return any(is_flexible(net, table).any() for table in FLEXIBLE_TABLES)


def read_flexible(net: pandapowerNet) -> FlexibleTable:
    """Return the flexible rows in service, or raise with the row that cannot be one."""
    parts = []
    for table in FLEXIBLE_TABLES:
        if (chosen := is_flexible(net, table)).any():
            chosen &= net[table].in_service.to_numpy(bool)
            _refuse(table, net[table], chosen & is_fleet(net, table), FLEET_ROW)
            parts.append(checked_rows(net, table, net[table][chosen]))
    if (size := sum(map(len, parts))) > MAX_FLEXIBLE_ROWS:
        raise InputError(
            f"The net has {size:,} flexible rows, and the limit is {MAX_FLEXIBLE_ROWS:,}. Split "
            "it, or join the rows at a bus."
        )
    if not parts:
        words, whole, none = np.zeros(0, object), np.zeros(0, int), np.zeros(0)
        has = np.zeros((0, len(CONNECTIONS)), bool)
        return FlexibleTable(
            words, whole, words, whole, np.zeros((0, 2)), none, none, has, none > 0
        )
    names = (field.name for field in fields(FlexibleTable))
    return FlexibleTable(*(np.concatenate([vars(one)[name] for one in parts]) for name in names))


FLEET_ROW = "stands for a fleet, which follows the broadcast command. It cannot be flexible too."


def checked_rows(net: pandapowerNet, table: str, frame: pd.DataFrame) -> FlexibleTable:
    """Return some rows of a table as flexible ones."""

    def number(name: str, blank: float = np.nan) -> Floats:
        cells = frame[name] if name in frame else pd.Series(np.nan, frame.index)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        values = np.where(cells.isna(), blank, values)
        _refuse(table, frame, ~np.isfinite(values), f"{name} is not a finite number. Set it.")
        return values

    least, most = number("min_p_mw"), number("max_p_mw")
    guaranteed, factor = number("guaranteed_p_mw", 0.0), number("power_factor", 1.0)
    _refuse(table, frame, least > most, "min_p_mw is above max_p_mw. Swap or correct them.")
    outside = (guaranteed != 0) & ((guaranteed < least) | (guaranteed > most))
    _refuse(table, frame, outside, "guaranteed_p_mw is not from min_p_mw to max_p_mw. Correct it.")
    bad = (abs(factor) > 1) | (abs(factor) < 0.1)
    _refuse(table, frame, bad, "power_factor must be from 0.1 to 1, or the negative of that.")
    bus = net.bus.index.get_indexer(frame.bus)
    _refuse(table, frame, bus < 0, "its bus is not in net.bus. Correct or drop it.")
    return FlexibleTable(
        np.full(len(frame), table, object), frame.index.to_numpy(int),
        frame[AGGREGATOR].astype(str).str.strip().to_numpy(object), bus,
        np.column_stack([least, most]), guaranteed.clip(least, most),
        np.sqrt(1 - factor**2) / factor, *_connections(table, frame, bus_connections(net)[bus]),
    )  # fmt: skip


def _connections(table: str, frame: pd.DataFrame, exists: Bools) -> tuple[Bools, Bools]:
    """Return the rows' connections, and whether each is on only one of them."""
    cells = frame.reindex(columns=["phase", "phases", "type"]).to_numpy(object, na_value="").T
    own = (cells[2] == "delta")[:, None] == _IS_DELTA
    if table.startswith("asymmetric"):  # with no phase, it stays where its power is
        power = np.tile(frame[[f"p_{phase}_mw" for phase in "abc"]].to_numpy(float), 2) * own
        is_even = (
            np.isclose(abs(power), abs(power).max(axis=1, keepdims=True)) | (power == 0)
        ).all(1)
        usual = (power != 0) & is_even[:, None]
    else:
        usual = own
    found, is_unknown = usual.copy(), np.zeros(len(frame), bool)
    for row, (phase, phases) in enumerate(zip(*cells[:2], strict=True)):
        if words := str(phase).split() or str(phases).split():
            named = [phase_named(word) for word in words]
            is_unknown[row] = named == ["unknown"]
            whole = own[row] & (exists[row] | ~is_unknown[row])
            found[row] = whole if named in (["abc"], ["unknown"]) else np.isin(CONNECTIONS, named)
            found[row] &= None not in named
    problem = "its phase is not known. Set phase to a, b, c, ab, bc, ca, abc or unknown."
    _refuse(table, frame, ~found.any(axis=1), problem)
    if (absent := (found & ~exists).any(axis=1)).any():
        has = connection_words(exists[absent][0])
        _refuse(table, frame, absent, f"its bus lacks that phase. Set phase to one of: {has}.")
    return found, is_unknown


def _refuse(table: str, frame: pd.DataFrame, bad: Bools, problem: str) -> None:
    if bad.any():
        raise InputError(f"{rows(table, frame.index[bad])}: {problem}")
