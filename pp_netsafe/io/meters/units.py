"""Find the unit of a meter export's readings."""

import re

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option
from pp_netsafe.io.table import Table, cells

UNIT_MW = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "Wh": 1e-6, "kWh": 1e-3, "MWh": 1.0}

_SPELLINGS = {unit.lower(): unit for unit in UNIT_MW}
# A lone W counts only where a unit would stand, as a meter may be called "Feeder W".
_UNIT = re.compile(
    r"(?<![^\W_])(?:[km]wh?|(?<!\b[km] )wh)(?![^\W_])"
    r"|(?:^|(?<=[(\[_/])|(?<=\bin )|(?<=^p )|(?<=power ))w(?=$|[)\]])"
)


def spelled(unit: str) -> str:
    """Return "KWH" as "kWh". Anything but a key of UNIT_MW is returned as it is."""
    return _SPELLINGS.get(cells.snake_case(unit), unit)


def series_units(table: Table, sources: list[tuple[int, set[str]]], given: str | None) -> list[str]:
    """Return each series' unit: from its column or its rows, and otherwise `given`."""
    if given is not None:
        given = checks.choice("unit", _SPELLINGS.get(str(given).lower(), given), list(UNIT_MW))
    above = {spelled(cells.trimmed(c)) for row in table.head[: table.first_line - 2] for c in row}
    in_title = units_in(table.title) or above & set(UNIT_MW)
    fallback = given or (in_title.pop() if len(in_title) == 1 else None)
    units = []
    for column, in_rows in sources:
        if len(in_rows) > 1 or in_rows - set(UNIT_MW):
            raise InputError(
                f"{table.name} has rows in {listed(map(repr, sorted(in_rows)))}. "
                f"Keep rows of one unit only, which is one of {listed(UNIT_MW)}."
            )
        stated = units_in(table.header[column]) | units_in(table.units[column]) | in_rows
        if len(stated) > 1 or not (stated or fallback):
            names = listed(dict.fromkeys(table.column_name(c) for c, _ in sources))
            raise InputError(
                f"{table.name} does not give one unit for column {table.column_name(column)}. "
                f"Put it in the header, or set {option('unit')} to one of {listed(UNIT_MW)}. That "
                f"reads {names} as electric power or energy, unless {option('column')} names fewer."
            )
        units.append(stated.pop() if stated else str(fallback))
    if given and given not in units:
        raise InputError(
            f"{table.name} gives its values in {listed(sorted(set(units)))}, not in {given}. "
            f"Leave out {option('unit')}, or correct the header."
        )
    return units


def units_in(text: str) -> set[str]:
    """Return the units of active power or energy that a text names."""
    text = re.sub(r"\b(?:(k)ilo|(m)ega)watts?", r"\1\2w", cells.lowered(text))
    text = re.sub(r"\b([km]?w)(?:att)?[ -]?(?:hours?|stunden?)", r"\1h", text)
    joined = re.sub(r"(^|[(\[])([km]) (?=wh?\b)", r"\1\2", text)
    return {_SPELLINGS[unit] for unit in _UNIT.findall(joined)}
