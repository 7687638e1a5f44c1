"""Read a meter export's cells, in blocks that keep the memory bounded."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.meters import roles
from pp_netsafe.io.meters.columns import MeterColumns
from pp_netsafe.io.meters.day_rows import DayColumns
from pp_netsafe.io.meters.units import spelled, units_in
from pp_netsafe.io.table import Table, cells, dates, time_cells

MAX_READINGS = 100_000_000

_NO_READING = (-9999, -99999, -999999)


@dataclass
class _DistinctCells:
    """A column's distinct cells, each with an integer code and the line where it first occurs."""

    numbers: dict[Any, int] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)

    def add(self, codes: NDArray[np.intp], distinct: Iterable[Any], lines: pd.Index) -> np.ndarray:
        """Turn a block's own codes, which go by first appearance, into the file's codes."""
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        known = []
        for cell, line in zip(distinct, lines[first].tolist(), strict=True):
            known.append(self.numbers.setdefault(cell, len(self.numbers)))
            if len(self.numbers) > len(self.lines):
                self.lines.append(line)
        return np.array(known, dtype=np.min_scalar_type(len(self.numbers)))[codes]


@dataclass(frozen=True)
class Block:
    """Some rows of the file."""

    lines: pd.Index
    times: np.ndarray  # (rows,) codes
    keys: np.ndarray  # codes: (rows, 1), or (1, 1) if all rows have one key
    values: np.ndarray  # (rows, columns of values)


@dataclass(frozen=True)
class Readings:
    """A file's readings in compact form. The blocks' codes are positions in the next two fields."""

    blocks: list[Block]
    time_cell: pd.Series  # the distinct times as written, indexed by line
    keys: list[tuple[str, str]]  # the meter and the channel of a row, each blank if there is none
    row_units: dict[tuple[str, str], set[str]]
    second_header: int | None  # the line at which a further table begins


def read_blocks(table: Table, columns: MeterColumns) -> Readings:
    """Read the chosen columns."""
    blocks, times, keys, count = [], _DistinctCells(), _DistinctCells(), 0
    units: dict[tuple[str, str], set[str]] = defaultdict(set)
    text = [c for c in (*columns.meter, columns.unit, columns.channel) if c is not None]
    text += columns.time if table.kinds[columns.time[-1]] == "time" else []
    may_have_parts = (
        all(table.kinds[c] == "blank" for c in columns.values[1:])
        and not columns.meter
        and columns.channel is None
    )
    headers, channels = {0: table.header[columns.values[0]]}, set()
    seen: set[tuple[str, str, str]] = set()
    for block in table.blocks(text):
        channel = None if columns.channel is None else block[columns.channel]
        if may_have_parts:
            block = _without_headers(block, columns, headers)
            if len(headers) > 1:
                channel = pd.Series(headers).reindex(block.index, method="ffill")
        if columns.wanted and channel is not None:
            channels |= set(names := channel.unique())
            is_wanted = channel.isin([n for n in names if sign_of(columns, n)])
            if (block := block[is_wanted]).empty:
                continue
            channel = channel[is_wanted]
        values = _values(table, block, columns.values)
        check_size(table, count := count + values.size)
        codes, distinct = _row_keys(table, block, columns, channel)
        for meter, name, unit in set(distinct) - seen:
            # "up to 10 kW" is a customer's class, not a unit
            units[meter, name] |= set() if re.search(r"\d ?[kM]?W", name) else units_in(name)
            units[meter, name] |= set() if cells.lowered(unit) in cells.MISSING else {spelled(unit)}
        seen.update(distinct)
        key_codes = keys.add(codes, (key[:2] for key in distinct), block.index)[:, None]
        lines, (codes, stamps) = block.index, time_cells(table, block, columns.time)
        if columns.day:
            _blank_clock_changes(table, block, columns.day, values)
            width, values = len(columns.values), values.reshape(-1, 1)
            days = [re.sub(r"[ T]0?0:00\S*$", "", dates.date_text(cell)) for cell in stamps]
            stamps = [f"{day} {clock}" for day in days for clock in columns.day.clocks.values()]
            lines, codes = lines.repeat(width), (codes[:, None] * width + np.arange(width)).ravel()
            key_codes = key_codes.repeat(width if len(key_codes) > 1 else 1, axis=0)
        blocks.append(Block(lines, times.add(codes, stamps, lines), key_codes, values))
    there = set(map(cells.name_key, channels))
    if missing := [name for name in columns.wanted if cells.name_key(name) not in there] or (
        [] if blocks else list(columns.wanted)
    ):
        raise InputError(
            f"{table.name} has no column or channel {missing[0]!r}. Set "
            f"{option('column')} to a header, and name only these channels: "
            f"{listed(sorted(map(repr, channels))) or 'it has none'}."
        )
    unnamed = [keys.lines[at] for (meter, _), at in keys.numbers.items() if not meter]
    if columns.meter and unnamed:
        raise InputError(f"{table.name}, line {unnamed[0]} names no meter. Fill it in.")
    time_cell = pd.Series(list(times.numbers), times.lines, dtype=object, name=columns.time[-1])
    return Readings(blocks, time_cell, list(keys.numbers), units, [*headers, None][1])


def sign_of(columns: MeterColumns, channel: str) -> int:
    """Return the sign that the user gave a channel, or 0. Spacing counts only where it must."""
    loose = {cells.name_key(name): sign for name, sign in columns.wanted.items()}
    exact = columns.wanted.get(cells.lowered(channel), 0)
    return exact or (
        0 if re.search(r"[+-](?!\w)", str(channel)) else loose.get(cells.name_key(channel), 0)
    )


def _without_headers(
    block: pd.DataFrame, columns: MeterColumns, found: dict[int, str]
) -> pd.DataFrame:
    """Drop the titles and headers of further tables, and note each header by its line."""
    values, time = block[columns.values[0]], block[columns.time[0]]
    if values.dtype != object or not any(cells.kind(cell) == "text" for cell in values.unique()):
        return block
    words = [c for c in time.unique() if cells.trimmed(c)[:1].isalpha() and cells.kind(c) == "text"]
    titles = values[time.isin(words)]
    titles = titles[[cells.kind(cell) == "text" or pd.isna(cell) for cell in titles]]
    found.update(titles.dropna().map(cells.trimmed).items())
    return block.drop(index=titles.index)


def _row_keys(
    table: Table, block: pd.DataFrame, columns: MeterColumns, channel: pd.Series | None
) -> tuple[NDArray[np.intp], list[tuple[str, str, str]]]:
    """Return each row's code, and the distinct triples of meter, channel and unit."""
    unit = None if columns.unit is None else block[columns.unit]
    codes: NDArray[np.intp] = np.zeros(1, np.intp)
    keys: list[tuple[str, ...]] = [()]
    for at, column in enumerate([*(block[c] for c in columns.meter), channel, unit]):
        if column is None:
            keys = [(*key, "") for key in keys]
            continue
        own, found = pd.factorize(column, use_na_sentinel=False)
        names, n = list(map(cells.trimmed, found)), len(found)
        if at < len(columns.meter):
            names = [_meter_name(name, table.kinds[column.name] == "number") for name in names]
        codes, pairs = (own, range(n)) if len(keys) == 1 else pd.factorize(codes * n + own)
        keys = [(*keys[pair // n], names[pair % n]) for pair in pairs]
    return codes, [(" ".join(key[:-2]), key[-2], key[-1]) for key in keys]


def _values(table: Table, block: pd.DataFrame, columns: list[int]) -> np.ndarray:
    """Return the readings, in single precision unless that would blur a register's steps."""
    values: np.ndarray = np.empty((len(block), len(columns)), np.float32, order="F")
    for at, position in enumerate(columns):
        column = block[position]
        may_be_remarks = table.kinds[position] == "blank" and not roles.has_unit(table, position)
        if may_be_remarks and all(cells.kind(cell) != "number" for cell in column.unique()):
            values[:, at] = np.nan
            continue
        numbers = table.numbers(column)
        numbers = np.where(np.isin(numbers, _NO_READING), np.nan, numbers)
        if (
            values.dtype == np.float32
            and (np.abs(numbers.astype(np.float32) - numbers) > 4e-6).any()
        ):
            stated = units_in(table.heading(position))
            if not stated or any(unit.endswith("h") for unit in stated):
                values = values.astype(float)
        values[:, at] = numbers
    return values


def _blank_clock_changes(
    table: Table, block: pd.DataFrame, day: DayColumns, values: np.ndarray
) -> None:
    """Leave out days of 23 or 25 hours, as numbered intervals do not say when the clock changed."""
    if not day.spare:
        return
    hour = len(day.spare)
    is_long = (np.nan_to_num(_values(table, block, day.spare)) != 0).any(axis=1)
    is_short = np.isnan(values[:, -hour:]).all(axis=1) & ~np.isnan(values[:, -hour - 1])
    if (changes := is_long | is_short).any():
        values[changes] = np.nan
        warn(
            f"{table.name}: {changes.sum()} day(s) of 23 or 25 hours were left as gaps, the first "
            f"in line {block.index[changes][0]}."
        )


def _meter_name(cell: Any, are_numbers: bool) -> str:
    """Return the name, or "" where a column of numbers has n/a or a spreadsheet's error."""
    if not are_numbers:
        return re.sub(r"^(\d+)\.0$", r"\1", cells.trimmed(cell))
    text = cells.lowered(cell)
    return "" if text in cells.MISSING or re.fullmatch(r"#.*[!?]", text) else cells.id_text(cell)


def check_size(table: Table, count: int, detail: str = "") -> None:
    """Refuse a file that would not fit in memory."""
    if count > MAX_READINGS:
        raise InputError(
            f"{table.name} needs more than the limit of {MAX_READINGS:,} readings{detail}. "
            "Export fewer meters or a shorter time."
        )
