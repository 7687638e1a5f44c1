"""Open the table in a file, and read its cells and numbers in blocks."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io import files
from pp_netsafe.io.table import cells
from pp_netsafe.io.table.layout import Layout, Row, find_by_names, find_by_values, is_footer
from pp_netsafe.io.table.sources import SheetSource, Source, TextSource, open_sheets
from pp_netsafe.io.table.weather import epw_layout

MAX_COLUMNS = 16_384
_FOOTER_ROWS = 20
# Western names have an accent here and there. Other scripts, misread, give runs and symbols.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[^\0-\x7f°À-ÖØ-öø-ÿŒœŠšŽž]")
_OTHER_FORMATS = {
    r"<.*(espi|intervalblock)": "Green Button XML, which is not read. Download the CSV instead",
    r"<(\?xml|!doctype|html|\w+ xmlns)": "XML or HTML, which is not read. Export it as CSV",
    r"(\[\s*)?\{\s*(\"|\w+\"?:)": "JSON, which is not read. Export it as CSV",
    r"una:\+|unb\+": "EDIFACT, such as MSCONS, which is not read. Export it as CSV",
    r"isa\*00": "ANSI X12 EDI, which is not read. Export it as CSV",
    r"(.* )?100(\.0)? nem13": "NEM13, which has no intervals. Ask for the NEM12 file",
}


class Table:
    """A table in a file. Columns go by position, and rows by their line in the file."""

    def __init__(self, source: Source, layout: Layout, decimal: str | None, named: bool) -> None:
        self.name = source.name
        self.header = layout.header
        self.units = layout.units
        self.kinds = layout.kinds
        self.title = layout.title
        self.first_line = layout.start + 1
        width = len(self.header)
        self.sample = [(row + [None] * width)[:width] for row in source.head[layout.start :]]
        self.head = source.head
        self._names = list(map(cells.snake_case, self.header))
        self._source = source
        self._named = named
        if decimal is None:
            default = "." if source.separator == "," else None
            self._style = cells.number_style((c for row in self.sample for c in row), default)
        else:
            self._style = cells.NumberStyle(checks.choice("decimal", decimal, [".", ","]), True)

    def heading(self, column: int) -> str:
        """Return the column's name and its entry in the row of units, in lower case."""
        return cells.lowered(f"{self.header[column]} {self.units[column]}")

    def column_name(self, column: int) -> str:
        """Return the column as a message names it."""
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def sample_column(self, column: int) -> pd.Series:
        """Return the column's first cells, indexed by line."""
        lines = pd.RangeIndex(self.first_line, self.first_line + len(self.sample))
        return pd.Series([row[column] for row in self.sample], lines, dtype=object, name=column)

    def sample_numbers(self, column: int) -> Floats:
        """Return the column's first cells as numbers, with NaN for any that is none."""
        texts = self.sample_column(column).map(cells.trimmed).str.replace(",", ".")
        return np.asarray(pd.to_numeric(texts, errors="coerce"), float)

    def spelling(self, column: int) -> str:
        """Return how an option names the column: by its header, or else as "#3"."""
        name = cells.snake_case(header := self.header[column])
        is_plain = name not in ("", "none") and not re.search("[,#=]", header)
        return header if is_plain and self._names.count(name) == 1 else f"#{column + 1}"

    def find_column(self, name: str, option: str = "column") -> int:
        """Return the position of the column that an option names."""
        key = cells.snake_case(name)
        if re.fullmatch(r"#\d{1,5}", str(name).strip()) and 0 < int(key) <= len(self.header):
            return int(key) - 1
        if not key or self._names.count(key) != 1:
            named = (f"#{c} {header!r}" for c, header in enumerate(self.header, 1) if header)
            raise InputError(
                f"{self.name} has no single column {name!r}. Set {files.option(option)} to one of "
                f"its headers, or to its position: {listed(named, 12) or 'it has none'}."
            )
        return self._names.index(key)

    def find_columns(self, names: str | None, option: str) -> list[int]:
        """Return the positions of one column, or of several with commas between their names."""
        is_one = "," not in str(names) or cells.lowered(names) in map(cells.lowered, self.header)
        parts = [] if names is None else [names] if is_one else str(names).split(",")
        return [self.find_column(name, option) for name in parts]

    def error(self, line: int, column: int, cell: Any, problem: str) -> InputError:
        """Return the error for one cell. `problem` continues the sentence and gives the fix."""
        return InputError(
            f"{self.name}, line {line}, column {self.column_name(column)}: "
            f"{cells.trimmed(cell)[:60]!r} {problem}."
        )

    def error_at(self, column: pd.Series, at: int, problem: str) -> InputError:
        """Return the error for the cell at a position in a column of a block."""
        return self.error(column.index[at], column.name, column.iloc[at], problem)

    def refuse(self, column: pd.Series, faulty: Bools, problem: str) -> None:
        """Raise the error for the first `faulty` cell of a column, if there is one."""
        if faulty.any():
            raise self.error_at(column, int(np.argmax(faulty)), problem)

    def blocks(self, text: Collection[int] = ()) -> Iterator[pd.DataFrame]:
        """Yield the data without empty rows or a footer. The `text` columns stay text."""
        raw = self._source.blocks(self.first_line - 1, len(self.header), text, self._style.decimal)
        filled = (block for block in map(_without_empty_rows, raw) if len(block))
        block = next(filled, pd.DataFrame())
        for following in filled:
            yield block
            block = following
        end = len(block)
        for row in block.iloc[: -_FOOTER_ROWS - 1 : -1].to_numpy(dtype=object).tolist():
            if not is_footer(row, self.kinds, self._named):
                break
            end -= 1
        if not end:
            raise InputError(f"{self.name} has a header but no data. Export it again.")
        yield block.iloc[:end]

    def all_rows(self) -> Iterator[Row]:
        """Yield every row of the file, for a format whose rows are records of several kinds."""
        return self._source.all_rows()

    def read(self, text: Collection[int] = ()) -> pd.DataFrame:
        """Return all the data at once."""
        return pd.concat([block.astype(object) for block in self.blocks(text)])

    def numbers(self, column: pd.Series) -> Floats:
        """Return a column of a block as floats, with NaN where a value is missing."""
        if column.dtype == object:
            column = column.infer_objects()
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=float)
        else:
            codes, distinct = pd.factorize(column)
            distinct = self._without_unit(distinct, column.name)
            style = self._style.for_column(distinct)
            parsed = np.full(len(distinct) + 1, np.nan)  # the code of a missing cell is -1
            for code, cell in enumerate(distinct):
                try:
                    parsed[code] = cells.to_number(cell, style)
                except (ValueError, OverflowError) as problem:
                    line = column.index[np.argmax(codes == code)]
                    raise self.error(line, column.name, cell, str(problem)) from None
            values = parsed[codes]
        self.refuse(column, np.abs(values) > 1e30, "is not finite. Correct it")
        return values

    def _without_unit(self, distinct: pd.Index, column: int) -> list[Any]:
        """Drop the unit from cells such as "5 kW", if it is the one that ends the header."""
        unit = cells.snake_case(self.heading(column)).rpartition("_")[2]
        with_unit = re.compile(rf"(?<=\d)\s*°?{unit}$" if unit.isalpha() else "$", re.IGNORECASE)
        return [with_unit.sub("", cell) if isinstance(cell, str) else cell for cell in distinct]

    def check_names(self, names: Collection[str]) -> None:
        """Warn or raise if names that the caller will return may be in another code page."""
        encoding = self._source.encoding
        if encoding == "utf-8":
            return
        doubtful = [n for n in names if ("\ufffd" in n if encoding else not n.isascii())]
        example = files.option("encoding", "cp1251")
        remedy = f"Save it as UTF-8, or name its code page, as in {example}."
        if garbled := [name for name in doubtful if _GARBLED.search(name)]:
            raise InputError(f"{self.name} has an unknown encoding: {garbled[0]!r}. {remedy}")
        if doubtful:
            files.warn(
                f"{self.name} is not UTF-8, and was read as Western European: {doubtful[0]!r}. "
                f"Is that wrong? {remedy}"
            )


@contextmanager
def open_table(
    path: files.FilePath,
    max_bytes: int,
    *,
    names: Collection[str] = (),
    sheet: str | None = None,
    usual_sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Iterator[Table]:
    """Open the table in a text file or a workbook.

    A table with known column `names` is found by its header, and any other by its times and
    numbers. Of several sheets with a table, `sheet` or else `usual_sheet` is read.
    """
    file = files.existing_file(path, max_bytes)
    if not files.is_workbook(file):
        if sheet is not None:
            raise InputError(f"{file} is not a workbook. Leave out {files.option('sheet')}.")
        yield _table(TextSource(file, encoding), names, decimal)
        return
    with open_sheets(file) as sheets:
        yield _table(_choose_sheet(sheets, names, sheet, usual_sheet, str(file)), names, decimal)


def _find_layout(source: Source, names: Collection[str]) -> Layout | None:
    if max(map(len, source.head), default=0) > MAX_COLUMNS:
        raise InputError(f"{source.name} has more columns than the limit of {MAX_COLUMNS:,}.")
    if names:
        return find_by_names(source.head, names)
    return epw_layout(source.head) or find_by_values(source.head)


def _table(source: Source, names: Collection[str], decimal: str | None) -> Table:
    begins = " ".join(cells.lowered(cell) for row in source.head[:9] for cell in row[:9]).strip()
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, begins):
            raise InputError(f"{source.name} is {what}.")
    layout = _find_layout(source, names)
    if layout is None:
        wanted = f"a header with the column {next(iter(names))!r}" if names else "rows of numbers"
        first = next((row for row in source.head if any(map(cells.trimmed, row))), [])
        begins = listed((repr(cells.trimmed(cell)[:40]) for cell in first), 4) or "blank lines"
        raise InputError(f"{source.name} has no data: it needs {wanted}, and begins with {begins}.")
    return Table(source, layout, decimal, bool(names))


def _choose_sheet(
    sheets: list[SheetSource],
    names: Collection[str],
    sheet: str | None,
    usual: str | None,
    file: str,
) -> SheetSource:
    wanted = usual if sheet is None else sheet
    for source in sheets:
        if wanted is not None and cells.lowered(source.title) == cells.lowered(wanted):
            return source
    if sheet is None and sheets:
        layouts = [(source, _find_layout(source, names)) for source in sheets]
        tables = [s for s, found in layouts if found and (names or len(s.head) > found.start + 1)]
        if len(tables) <= 1:
            return (tables or sheets)[0]
        sheets = tables
    raise InputError(
        f"{file} has the sheets {listed(repr(source.title) for source in sheets)}"
        f"{'' if sheet is None else f', but no {sheet!r}'}. Choose with {files.option('sheet')}."
    )


def _without_empty_rows(block: pd.DataFrame) -> pd.DataFrame:
    # Each column narrows the candidates, so a full table costs one pass over one column.
    empty = np.arange(len(block))
    for column in sorted(block.columns, key=lambda c: block[c].dtype.kind not in "fiu"):
        values = block[column].to_numpy()[empty]
        if values.dtype == object:
            empty = empty[np.array([not cells.trimmed(cell) for cell in values], dtype=bool)]
        else:
            empty = empty[pd.isna(values)]
        if not len(empty):
            return block
    return block.drop(index=block.index[empty])
