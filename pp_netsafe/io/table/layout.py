"""Find the table among a file's rows: its header, its first row of data and its footer."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import Any

from pp_netsafe.io.table.cells import kind, lowered, name_key, trimmed

Row = list[Any]

_UNIT = re.compile(
    r"[(\[]\D*[)\]]|units?|[km]?(wh?|varh?|va)(/\S+)?|(°|deg ?)?[cfk](/\S+)?|s|sec|min|h|p\.?u\.?"
    r"|%|-|[ymdhs:/. -]{5,}"
)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|min|max|minimum|maximum|count)\W*"
)
HEAD_ROWS = 200  # the data must begin within these
_PREAMBLE_ROWS = 30


@dataclass(frozen=True)
class Layout:
    """Where a table lies. The lists have one entry a column."""

    start: int  # position of the first row of data
    header: list[str]  # blank where there is none
    units: list[str]  # from a row of units under the header
    kinds: list[str]  # what most of the cells hold: "time", "number", "text" or "blank"
    title: str  # the text above the header


def find_by_values(rows: list[Row]) -> Layout | None:
    """Locate a table of times and numbers, which need not have a header."""
    grid = _kind_grid(rows)
    filled = [row for row in grid if set(row) - {"blank"}]
    # The later rows show what data looks like, as the first ones may be titles.
    valued = [row for row in filled if set(row) & {"time", "number"}]
    kinds = _column_kinds(valued[len(valued) // 3 :])
    wanted = "time" if "time" in kinds else "number"
    keys = [column for column, found in enumerate(kinds) if found == wanted]
    keys = keys[:1] if wanted == "time" else keys
    is_data = [
        any(found[key] == wanted for key in keys) and not (at and _is_only_units(rows[at]))
        for at, found in enumerate(grid)
    ]
    if wanted == "time":
        is_data = [is_data[at] or _lacks_only_time(row, kinds) for at, row in enumerate(rows)]
    for at, found in enumerate(is_data):
        if found and grid[at] != kinds and _numbers_intervals(rows[at]):
            continue
        if found and (grid[at] == kinds or not _is_metadata(grid, is_data, at)):
            header = _header_position(rows[:at], kinds)
            if header and _is_spoilt_data(rows[header], grid[header - 1], kinds):
                header, at = header - 1, header
            return _layout(rows, header, at, kinds)
    return None


def find_by_names(rows: list[Row], names: Collection[str]) -> Layout | None:
    """Locate a table under the row that has most of the `names`."""
    wanted = set(map(name_key, names))
    scores = [len(wanted.intersection(map(name_key, row))) for row in rows]
    if not any(scores):
        return None
    header = scores.index(max(scores))
    start = header + 1
    if start < len(rows) and max(scores) > 1 and _unit_share(rows[start]) > 0.5:
        start += 1
    return _layout(rows, header, start, _column_kinds(_kind_grid(rows)[start:]))


def is_footer(row: Row, kinds: list[str], text_is_data: bool) -> bool:
    """Tell whether a row at the end of a table is a summary or a remark."""
    cells = [cell for cell in row if trimmed(cell)]
    if not cells or lowered(cells[0]).startswith(("```", "# ")):
        return True
    if "time" in kinds and not text_is_data:
        time = row[kinds.index("time")]
        return kind(time) != "time" and not trimmed(time)[:1].isdigit()
    if _SUMMARY.fullmatch(lowered(cells[0])):
        return True
    if text_is_data:
        return len(cells) == 1 and len(trimmed(cells[0]).split()) > 4
    return kind(cells[0]) == "text" and len(cells) == 1 and not trimmed(cells[0])[0].isdigit()


def _kind_grid(rows: list[Row]) -> list[list[str]]:
    width = max(map(len, rows), default=0)
    return [[kind(cell) for cell in row] + ["blank"] * (width - len(row)) for row in rows]


def _column_kinds(grid: list[list[str]]) -> list[str]:
    """Return each column's usual kind. A few stray cells do not make a column."""
    kinds = []
    for column in zip(*grid, strict=True):
        counts = Counter(found for found in column if found != "blank")
        is_used = 2 * counts.total() > len(column)
        kinds.append(counts.most_common(1)[0][0] if is_used else "blank")
    return kinds


def _lacks_only_time(row: Row, kinds: list[str]) -> bool:
    """Recognise a row of data with a faulty time, so that it is not taken for a header."""
    cells = list(zip(kinds, map(trimmed, row), strict=False))
    time = next((text for usual, text in cells if usual == "time"), "")
    numbers = (text for usual, text in cells if usual == "number" and kind(text) == "number")
    if time:
        return time[0].isdigit() and any(numbers)
    return any(re.search(r"[.,]\d*[1-9]", text) for text in numbers)  # meters' names are whole


def _is_spoilt_data(row: Row, above: list[str], kinds: list[str]) -> bool:
    """Recognise a first row of data with words for its time: decimals under a whole header."""
    numbers = [trimmed(cell) for cell, usual in zip(row, kinds, strict=False) if usual == "number"]
    has_header = all(above[c] == "text" for c, usual in enumerate(kinds) if usual != "blank")
    are_decimals = all(re.fullmatch(r"-?\d+[.,]\d+", text) for text in numbers)
    return has_header and bool(numbers) and are_decimals


def _numbers_intervals(row: Row) -> bool:
    """Recognise a header that numbers a day's intervals, as "date, 1, 2, ..., 24" does."""
    numbers = [text for text in map(trimmed, row) if text.isdecimal()]
    return len(numbers) >= 24 and all(int(b) - int(a) == 1 for a, b in pairwise(numbers))


def _is_metadata(grid: list[list[str]], is_data: list[bool], at: int) -> bool:
    """Tell whether a row is metadata above the header, as "Created, 2024-01-31" is."""
    cells = [found for found in grid[at] if found != "blank"]
    if cells[0] != "text":
        # A weather station's line begins with its number, and has a whole header below it.
        below = takewhile(lambda row: "time" not in row, grid[at + 1 : _PREAMBLE_ROWS])
        has_header = any("number" not in row and row.count("text") > 1 for row in below)
        return has_header and "text" in cells and "time" not in cells
    later = range(at + 1, min(len(grid), _PREAMBLE_ROWS))
    return any(not is_data[i] and "text" in grid[i] and any(is_data[i:]) for i in later)


def _is_only_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(lowered(cell)) for cell in row if trimmed(cell))


def _unit_share(row: Row) -> float:
    """Return the share of a row's filled cells that are units, or 0 for an empty row."""
    is_unit = [bool(_UNIT.fullmatch(lowered(cell))) for cell in row if trimmed(cell)]
    return sum(is_unit) / max(len(is_unit), 1)


def _header_position(above: list[Row], kinds: list[str]) -> int | None:
    """Return the last row that names most of the columns in use, a row of units aside."""
    used = [column for column, found in enumerate(kinds) if found != "blank"]
    scores = [sum(bool(trimmed(row[c])) for c in used if c < len(row)) for row in above]
    # The first column may go without a name. A row that names only that one is a title.
    scores = [
        0 if score == 1 < len(used) and any(map(trimmed, row[: used[0] + 1])) else score
        for row, score in zip(above, scores, strict=True)
    ]
    full = [at for at, score in enumerate(scores) if score and score >= len(used) - 1]
    full = full or [at for at, score in enumerate(scores) if 2 * score > len(used)]
    if len(full) > 1 and full[-2] == full[-1] - 1 and _unit_share(above[full[-1]]) > 0.5:
        return full[-2]
    return full[-1] if full else None


def _layout(rows: list[Row], header: int | None, start: int, kinds: list[str]) -> Layout:
    used = [column for column, found in enumerate(kinds) if found != "blank"]
    names = [] if header is None else [trimmed(cell) for cell in rows[header]]
    width = len(names) or used[-1] + 1
    below = [] if header is None else rows[header + 1 : start]
    units = next((list(map(trimmed, row)) for row in below if _unit_share(row) > 0.5), [])
    above = rows[: start if header is None else header]
    if not units and above and len(above[-1]) > 1 and not trimmed(above[-1][0]):
        # Headers of groups, such as "Gas [m3]", give the units from above.
        units = [
            text if re.search(r"\[\w+\]|\(\D+3?\)", text) else ""
            for text in map(trimmed, above[-1])
        ]
    title = " ".join(trimmed(cell) for row in above for cell in row)

    def fit(items: list[str], filler: str) -> list[str]:
        return (items + [filler] * width)[:width]

    return Layout(start, fit(names, ""), fit(units, ""), fit(kinds, "blank"), title)
