"""Read an aggregator's list of devices."""

import difflib
import re

import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import MB, FilePath, warn
from pp_netsafe.io.table import KW_PER_UNIT, Table, cells, header_words, kw_per_unit, open_table
from pp_netsafe.messages import fleet_table

MAX_BYTES = 100 * MB
TEXT_COLUMNS = ("bus", "fleet", "kind", "phase")
NUMBER_COLUMNS = (
    "count",
    "ambient_c",
    "c_kwh_per_c",
    "r_c_per_kw",
    "p_transfer_kw",
    "cop",
    "setpoint_c",
    "deadband_c",
    "power_factor",
    "min_on_s",
    "min_off_s",
    "rated_kw",
)
COLUMNS = TEXT_COLUMNS + NUMBER_COLUMNS

# Leaving out a column with one of these names would silently put a default in its place.
_OTHER_NAMES = {
    "kind": r"(device_?)?(type|kind)",
    "fleet": r"fleet_?(name|id)",
    "phase": r"ph|phasing|phase_?(id|name|code|no|number)",
    "count": r"n|n_?devices|quantity|qty|number_of_devices",
    "ambient_c": r"(t_)?ambient.*",
    "c_kwh_per_c": r"c|c_k?(wh|j).*|(thermal_)?capacitance.*",
    "r_c_per_kw": r"r|r_[cfk]_.*|(thermal_)?resistance.*",
    "p_transfer_kw": r"p_transfer.*",
    "setpoint_c": r"set_?point.*",
    "deadband_c": r"dead_?band.*",
    "power_factor": r"pf|cos_?phi",
    "min_on_s": r"min_on.*",
    "min_off_s": r"min_off.*",
}
# A header of the electrical rating is made of these words and a unit, with one of the first set.
_RATED_WORDS = {
    "rated", "rating", "nameplate", "nominal", "input", "el", "elec", "electric", "electrical",
}  # fmt: skip
_POWER_WORDS = {"p", "power", "load", "consumption", "in"}


def read_device_list(
    path: FilePath,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return a device list with every known column, indexed by each row's line in the file.

    Only `bus` is required. A blank cell or an absent column gives NaN, in text columns too, but
    `phase` is "unknown" where it is blank, and "abc" if the file has no such column.
    `rated_kw` may be spelled in other usual ways, and be in W or MW. Ranges are not checked here.

    Other columns are ignored with a warning, and named in the table's `attrs["ignored"]`.
    """
    names = (*COLUMNS, *(f"{word} power" for word in _RATED_WORDS), "p_rated")  # find the header
    with open_table(
        path, MAX_BYTES, names=names, sheet=sheet, decimal=decimal, encoding=encoding
    ) as table:
        positions, ignored = _positions(table)
        block = table.read([positions[name] for name in TEXT_COLUMNS if name in positions])
    devices = pd.DataFrame(np.nan, pd.Index(block.index.to_numpy(), name="line"), list(COLUMNS))
    for name in TEXT_COLUMNS:
        column = block[positions[name]] if name in positions else [""] * len(block)
        devices[name] = _text_column(table, name, list(map(cells.trimmed, column)), devices.index)
    for name in positions.keys() & NUMBER_COLUMNS:
        devices[name] = table.numbers(block[positions[name]])
    if "rated_kw" in positions:
        devices["rated_kw"] *= kw_per_unit(table, positions["rated_kw"], "rated_kw")
    devices = devices.dropna(how="all")  # these rows have cells only in ignored columns
    if devices.empty:
        raise InputError(f"{table.name} lists no device. Add a row for each, with its bus.")
    if len(lacking := devices.index[devices["bus"].isna()]):
        raise InputError(f"{table.name} has no bus in line(s) {listed(lacking)}. Fill it in.")
    blank = "unknown" if "phase" in positions else "abc"
    devices = devices.assign(phase=devices["phase"].where(devices["phase"].notna(), blank))
    devices.attrs["ignored"] = ignored
    return devices


def _text_column(table: Table, name: str, texts: list[str], lines: pd.Index) -> pd.Series:
    table.check_names(dict.fromkeys(texts))
    if name == "bus":
        texts = [re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text) for text in texts]
    elif name == "phase":
        texts = [fleet_table.phase_named(text.replace(",", ".")) or text for text in texts]
    elif name == "kind":
        texts = [cells.snake_case(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)) for text in texts]
    return pd.Series([text or np.nan for text in texts], lines, dtype=object)


def _positions(table: Table) -> tuple[dict[str, int], list[str]]:
    """Return where each known column is, and the names of the others, of which it warns."""
    known = {cells.name_key(name): name for name in COLUMNS}
    positions: dict[str, int] = {}
    others = []
    for position, header in enumerate(table.header):
        if name := "rated_kw" if _is_rating(header) else known.get(cells.name_key(header)):
            if name in positions:
                raise InputError(f"{table.name} has the column {name!r} twice. Remove one.")
            _check_unit(table, position, name)
            positions[name] = position
        elif header or table.kinds[position] != "blank":
            others.append(position)
    absent = [name for name in COLUMNS if name not in positions]
    for position in others:
        if _is_some_power(table.header[position]) and {"rated_kw", "p_transfer_kw"} <= {*absent}:
            raise InputError(
                f"{table.name} has the column {table.column_name(position)}. Name it 'rated_kw' if "
                "it is a device's electrical power, or 'p_transfer_kw' if it is the heat flow; if "
                "it is neither, remove it."
            )
        if name := _intended_column(table.header[position], absent):
            raise InputError(
                f"{table.name} has the column {table.column_name(position)}. If it means "
                f"{name!r}, give it that name and unit; if not, remove it."
            )
    if "bus" not in positions:
        found = listed(map(repr, filter(None, table.header)))
        raise InputError(f"{table.name} has no column 'bus', only {found}. Add it.")
    if ignored := [table.column_name(position) for position in others]:
        warn(f"{table.name}: ignored the column(s) {listed(ignored, len(ignored))}.")
    return positions, ignored


def _is_rating(header: str) -> bool:
    """Return whether a header names the electrical power, as "Rated power (W)" does."""
    words = set(header_words(header))
    is_power = bool(words & {"p", "power", *KW_PER_UNIT})
    return (
        is_power
        and bool(words & _RATED_WORDS)
        and words <= {*_RATED_WORDS, *_POWER_WORDS, *KW_PER_UNIT}
    )


def _is_some_power(header: str) -> bool:
    """Return whether a header names a power that may be electrical or thermal, as "kW" does."""
    words = set(header_words(header))
    return bool(words) and words <= {"p", "power", *KW_PER_UNIT}


def _check_unit(table: Table, position: int, name: str) -> None:
    """Refuse a row of units that contradicts the unit in a column's name."""
    words = cells.snake_case(table.units[position]).split("_")
    foreign = {"f", "degf", "w", "mw", "wh", "j", "kj", "btu", "min", "minutes", "h"}
    if name in NUMBER_COLUMNS and name != "rated_kw" and foreign & set(words):
        raise InputError(
            f"{table.name} gives {name!r} in {table.units[position]!r}. "
            "Convert the values to the unit in the column's name."
        )


def _intended_column(header: str, absent: list[str]) -> str | None:
    name = cells.snake_case(header)
    meant = [c for c in absent if c in _OTHER_NAMES and re.fullmatch(_OTHER_NAMES[c], name)]
    # "county" and "country" are usual in customer lists, and are no slips.
    if not meant and name not in ("county", "country", "account"):
        # Nor are "rated_v", "rated_kwh" and "rated_heat_kw".
        near = [one for one in absent if one != "rated_kw" or re.fullmatch(r".{,7}kw", name)]
        meant = difflib.get_close_matches(name, near, n=1, cutoff=0.75)
    return meant[0] if meant else None
