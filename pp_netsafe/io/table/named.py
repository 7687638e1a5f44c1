"""Find the columns of a list by the names that people give them, and read its text and powers."""

import difflib
import re
from collections.abc import Collection, Mapping

import pandas as pd

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import warn
from pp_netsafe.io.table import cells
from pp_netsafe.io.table.reader import Table

KW_PER_UNIT = {"w": 1e-3, "watt": 1e-3, "watts": 1e-3, "kw": 1.0, "mw": 1e3}


def header_words(header: str) -> list[str]:
    """Return the words of "RatedPower (kW)" or "rated_power_kw"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[kKM]W\b)", " ", header)
    return [word for word in cells.snake_case(spaced).split("_") if word]


def kw_per_unit(table: Table, position: int, name: str) -> float:
    """Return the size of a power's unit, from its header and the row of units."""
    header = table.header[position]
    named = KW_PER_UNIT.keys() & set(header_words(header)) or (
        {"kw"} if cells.name_key(header) == cells.name_key(name) else set()
    )
    sizes = {KW_PER_UNIT.get(unit, 0.0) for unit in {*named, *header_words(table.units[position])}}
    if len(sizes) != 1 or 0 in sizes:
        raise InputError(
            f"{table.name} gives the column {table.column_name(position)} no single unit of W, kW "
            f"or MW. Name it {name!r}, and give its values in kW."
        )
    return sizes.pop()


class NamedColumns:
    """The cells of a list. Other columns are `ignored` with a warning, unless they look like slips.

    `spellings` has a pattern for each column's header, in snake case and without a unit of power.
    The columns whose names end in `_kw` are powers, and `numbers` are the other numbers. A header
    that fits a pattern of `doubtful` is refused if that column is absent.
    """

    def __init__(
        self, table: Table, spellings: Mapping[str, str], doubtful: Mapping[str, str],
        numbers: Collection[str] = (),
    ) -> None:  # fmt: skip
        self.table, self.positions, others = table, dict[str, int](), []
        for at, header in enumerate(table.header):
            words = [word for word in header_words(header) if word not in ("in", *KW_PER_UNIT)]
            stem = "_".join(words) or "power" * bool(header_words(header))
            fits = (
                name for name, pattern in spellings.items()
                if re.fullmatch(pattern, stem) or cells.name_key(header) == cells.name_key(name)
            )  # fmt: skip
            if (name := next(fits, None)) in self.positions:
                both = f"{table.column_name(self.positions[name])} and {table.column_name(at)}"
                raise InputError(f"{table.name} has {name!r} twice, as {both}. Remove one.")
            if name:
                self.positions[name] = at
            elif header or table.kinds[at] != "blank":
                others.append(at)
        absent = [name for name in spellings if name not in self.positions]
        for at in others:
            header = cells.snake_case(table.header[at])
            meant = [name for name in absent if re.fullmatch(doubtful.get(name, name), header)]
            if header not in ("county", "country", "account") and not header.endswith("wh"):
                meant = meant or difflib.get_close_matches(header, absent, n=1, cutoff=0.8)
            if meant:
                raise InputError(
                    f"{table.name} has the column {table.column_name(at)}. If it means "
                    f"{meant[0]!r}, give it that name and unit; if not, remove it."
                )
        self.ignored = [table.column_name(at) for at in others]
        if self.ignored:
            warn(f"{table.name}: ignored the column(s) {listed(self.ignored, len(others))}.")
        is_text = {name: not name.endswith("_kw") and name not in numbers for name in spellings}
        self._block = table.read([at for name, at in self.positions.items() if is_text[name]])
        self.values = pd.DataFrame(
            {name: self._text(name) if is_text[name] else self._number(name) for name in spellings},
            self._block.index,
        ).rename_axis("line")
        # Some rows have cells only in ignored columns.
        self.values = self.values[(self.values.notna() & self.values.ne("")).any(axis=1)]
        if self.values.empty:
            raise InputError(f"{table.name} has a header but no rows. Add them.")

    def _text(self, name: str) -> pd.Series:
        if name not in self.positions:
            return pd.Series("", self._block.index, object)
        texts = self._block[self.positions[name]].map(cells.trimmed)
        self.table.check_names(texts.unique())
        return texts.replace(r"^(\d+)[.,]00?$", r"\1", regex=True).astype(object)

    def _number(self, name: str) -> pd.Series:
        if (at := self.positions.get(name)) is None:
            return pd.Series(float("nan"), self._block.index)
        size = kw_per_unit(self.table, at, name) if name.endswith("_kw") else 1.0
        return pd.Series(size * self.table.numbers(self._block[at]), self._block.index)

    def require(self, *either: str) -> None:
        """Refuse a list that has none of these columns."""
        if not self.positions.keys() & either:
            found = listed(map(repr, filter(None, self.table.header)), 12)
            raise InputError(
                f"{self.table.name} has no column {either[0]!r}, only {found}. Add it."
            )

    def refuse(self, faulty: pd.Series, name: str, problem: str) -> None:
        """Raise the error for the first `faulty` line, with its cell in the column `name`."""
        if faulty.any():
            self.require(name)
            line, at = faulty.index[faulty.to_numpy(bool)][0], self.positions[name]
            raise self.table.error(line, at, self._block.at[line, at], problem)
