"""Times that are spread over columns: year, month, day, hour and minute, or a date and an hour."""

import re
from typing import Any

import pandas as pd

from pp_netsafe.io.table import cells
from pp_netsafe.io.table.dates import date_text
from pp_netsafe.io.table.reader import Table

_NAMES = {
    "date": "date|datum|fecha",
    "year": "year|yr|yyyy|yy|jahr|ann[ée]e|año",
    "month": "month|mon?|mm|monat|mois|mes",
    "day": "day|dy|dd|da|dayofmonth|tag|jour|d[ií]a",
    "hour": "(hour|hr|hh|stunde|heure|hora)(ending|beginning|ofday)?(utc|gmt|lst|local)?|he",
    "minute": "minutes?|min|mi|mn|mm|minuto",
    "second": "seconds?|sec|ss|sekunde",
}
_CALENDAR = ("year", "month", "day")


def find(table: Table) -> dict[str, int]:
    """Return the column of each part of the time, or nothing if the time is not in parts."""
    found: dict[str, int] = {}
    for column, (header, kind) in enumerate(zip(table.header, table.kinds, strict=True)):
        key = cells.name_key(header)
        if kind == "time":
            matches = [m for row in table.sample if (m := cells.match_time(row[column])) and m[0]]
            has_date = any(match["date"] for match in matches)
            if has_date and any(int(m["hour"] or 0) + int(m["minute"] or 0) for m in matches):
                return {}
            found.setdefault("date" if has_date else "clock", column)
        elif kind == "number":
            fitting = (part for part, name in _NAMES.items() if re.fullmatch(name, key))
            if part := next((part for part in fitting if part not in found), None):
                found[part] = column
    if "hour" not in found or "clock" in found:
        found = {part: c for part, c in found.items() if part not in ("hour", "minute", "second")}
    if "date" in found:
        return {p: c for p, c in found.items() if p not in _CALENDAR} if "hour" in found else {}
    return found if found.keys() >= set(_CALENDAR) else {}


def of(table: Table, columns: list[int]) -> dict[str, int]:
    """Return the parts that the chosen columns of time hold. A number beside a date is an hour."""
    if len(columns) > 1 and set((parts := find(table)).values()) == set(columns):
        return parts
    is_numbered = len(columns) > 1 and table.kinds[columns[1]] == "number"
    names = (
        *(_CALENDAR if table.kinds[columns[0]] == "number" and len(columns) > 2 else ["date"]),
        "hour",
        "minute",
    )
    return dict(zip(names, columns, strict=False)) if is_numbered else {}


def ends_hours(table: Table, parts: dict[str, int]) -> bool:
    """Tell whether the header says that hour 1 is the one that ends at 01:00."""
    key = cells.name_key(table.header[parts["hour"]]) if "hour" in parts else ""
    return key == "he" or "ending" in key


def join(table: Table, block: pd.DataFrame, parts: dict[str, int]) -> pd.Series:
    """Return each row's time as one text. Faulty parts stay in it, to be refused when parsed."""
    rows = list(zip(*(block[column].tolist() for column in parts.values()), strict=True))
    codes, distinct = pd.factorize(pd.Series(rows, dtype=object))
    is_ending = ends_hours(table, parts)
    texts = [_stamp(dict(zip(parts, row, strict=True)), is_ending) for row in distinct]
    return pd.Series(texts, dtype=object).take(codes)


def _stamp(row: dict[str, Any], is_ending: bool) -> str:
    text = {part: re.sub(r"[.,]0+$", "", cells.trimmed(cell)) for part, cell in row.items()}
    if "date" in text:
        date = date_text(text["date"]).removesuffix(" 00:00:00")
    else:
        year = text["year"]
        if len(year) == 2 and year.isdigit():
            year = f"{19 if year >= '69' else 20}{year}"
        date = f"{year}-{text['month']}-{text['day']}"
    if "hour" not in text:
        return f"{date} {text.get('clock', '00:00')}"
    hour, minute, second = text["hour"], text.get("minute", "0"), text.get("second", "0")
    if not (hour.isdigit() and minute.isdigit() and int(hour) <= 24 and int(minute) <= 60):
        return f"{date} hour {hour} minute {minute}"
    minutes = 60 * int(hour) + int(minute) - 60 * (is_ending and int(minute) > 0)
    return f"{date} {minutes // 60:02}:{minutes % 60:02}:{second:0>2}"
