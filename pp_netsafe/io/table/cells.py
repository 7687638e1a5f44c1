"""What one cell holds: a number, a time, a word or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pp_netsafe.io.files import option

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil"}
    | {"<na>", "\\n", "missing", "no data", "#n/a", "#nv"}
)
CLOCK = (
    r"(?P<hour>\d{1,3}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
TIME = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?"
    rf"(?:(?(date)[t, ]+){CLOCK}\s*(?P<zone>z|[a-z]{{2,3}}t|utc|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?)?"
)
_RANGE_MARK = re.compile(r"\s+(?:to|bis|until|till?|[-–—])\s+|(?<=[\dmz])\s*[-–—/]\s*(?=\d)")
_ZONE_NOTE = re.compile(r"\s*\([a-z/]+\)$")

_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")  # noqa: RUF001
_NEGATIVE = re.compile(r"\(([\d.][\d., ]*)\)|([\d.][\d., ]*)-")
_MALFORMED_NUMBER = re.compile(
    r"#[a-z/0]+[!?]|[+-]?inf(inity)?|\D{0,10}\d+[.,]\d+\D{0,6}|-?\d+ ?([km]?wh?|°[cf]| s| min| h)"
)


@dataclass(frozen=True)
class NumberStyle:
    """How a file writes numbers. It decides only the cells that read either way, as 1,234."""

    decimal: str | None
    has_thousands: bool = False
    is_proven: bool = False  # some cell shows the decimal mark beyond doubt

    def for_column(self, cells: Iterable[Any]) -> "NumberStyle":
        """Take 1,234 as thousands in a column of whole numbers, but not beside 1.235."""
        if self.is_proven and not any(str(self.decimal) in trimmed(cell) for cell in cells):
            return NumberStyle(self.decimal, has_thousands=True)
        return self


def trimmed(cell: Any) -> str:
    """Return the cell as trimmed text. A spreadsheet's whole number has no ".0"."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
        return text.strip(" \t\r\n\0\u200b\ufeff")
    if cell is None or cell != cell:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def lowered(cell: Any) -> str:
    """Return the cell in lower case, with plain digits, spaces and minus signs."""
    text = cell.strip() if isinstance(cell, str) else trimmed(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", trimmed(text))
        text = re.sub(r"[−–](?=[\d.,])", "-", text)
    return text.lower()


def snake_case(cell: Any) -> str:
    """Return "Heat pump" as "heat_pump"."""
    return "_".join(re.findall(r"[^\W_]+", lowered(cell)))


def name_key(cell: Any) -> str:
    """Return "Set-point (°C)" as "setpointc", to match names however they are spaced."""
    return snake_case(cell).replace("_", "")


def range_start(cell: Any) -> str | None:
    """Return the start of a span such as "13:00 to 13:15", or None if the cell is no span."""
    text = _ZONE_NOTE.sub("", lowered(cell))
    if text.count(":") < 2 or len(text) > 100:
        return None
    for mark in _RANGE_MARK.finditer(text):
        start, end = TIME.fullmatch(text[: mark.start()]), TIME.fullmatch(text[mark.end() :])
        if start and end and start["hour"] and end["hour"]:
            # In "1:00 - 1:15 PM", the start shares the end's half of the day, unless it is later.
            if end["half"] and not start["half"]:
                passes_12 = int(start["hour"]) % 12 > int(end["hour"]) % 12
                return f"{start[0]} {'ap'[(end['half'] == 'p') != passes_12]}m"
            return start[0]
    return None


def match_time(cell: Any) -> re.Match[str] | None:
    """Match the cell against TIME. A span stands for its start, but 13:00-05:00 is an offset."""
    text = lowered(cell)
    return TIME.fullmatch(text) or TIME.fullmatch(range_start(text) or _respelled(text))


def _respelled(text: str) -> str:
    """Return the timestamps 20240131:1300 and 2024-01-31 13.00 in their usual spelling."""
    text = re.sub(r"^(\d{4})([01]\d)([0-3]\d)[:t ](\d\d):?(\d\d)(?::?00)?", r"\1-\2-\3 \4:\5", text)
    return re.sub(r"(?<=\d[ t])(\d\d?)\.(\d\d)(?:\.00)?$", r"\1:\2", text)


def id_text(cell: Any) -> str:
    """Return an id as plain digits where a spreadsheet made 7.0, 1.25E+07 or 12,500,000 of it."""
    text = lowered(cell)
    if re.fullmatch(r"\d+(\.0)?", text):
        return text.removesuffix(".0")
    if re.fullmatch(r"\d{1,3}([., ])\d{3}(\1\d{3})+", text):
        return re.sub(r"\D", "", text)
    if re.fullmatch(r"\d[.,]\d+e\+?(0?[4-9]|1[0-4])", text):
        return trimmed(float(text.replace(",", ".")))
    return trimmed(cell)


def kind(cell: Any) -> str:
    """Return "blank", "number", "time" or "text". A marker such as n/a counts as a number."""
    text = lowered(cell)
    if not text:
        return "blank"
    if text in MISSING or _PLAIN.fullmatch(text):
        return "number"
    if match_time(text):
        return "time"
    # "ca. 1.5" must count as data, to be refused later, or it would pass for a title or a footer.
    is_number = _GROUPED.fullmatch(_sign_first(text)) or _NEGATIVE.fullmatch(text)
    return "number" if is_number or _MALFORMED_NUMBER.fullmatch(text) else "text"


def number_style(cells: Iterable[Any], default: str | None) -> NumberStyle:
    """Infer the decimal mark from the cells that can be read in only one way."""
    # Babel and the locale module must be told the locale, which a file does not state.
    marks, has_thousands = set(), False
    for text in {_sign_first(lowered(cell)) for cell in cells if isinstance(cell, str)}:
        if _AMBIGUOUS.fullmatch(text):
            continue
        if _PLAIN.fullmatch(text):
            marks |= set(text) & {".", ","}
        elif grouped := _GROUPED.fullmatch(text):
            marks |= set(grouped[2] or {".": ",", ",": "."}.get(grouped[1], ""))
            has_thousands |= grouped[1] in ".,"
    if len(marks) == 1:
        return NumberStyle(marks.pop(), has_thousands, is_proven=True)
    return NumberStyle(default)


def to_number(cell: Any, style: NumberStyle) -> float:
    """Return the cell's value, or NaN if it is missing. A ValueError says what is wrong."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = lowered(cell)
    if text in MISSING:
        return math.nan
    text = _sign_first(text)
    either = _AMBIGUOUS.fullmatch(text)
    if either and either[1] != style.decimal:
        if not style.has_thousands:
            raise ValueError(
                f"could have a decimal mark or a thousands mark. Name the decimal mark with "
                f"{option('decimal', '.')} or {option('decimal', ',')}"
            )
        return float(text.replace(either[1], ""))
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    raise ValueError("is not a number. Correct it, or leave the cell empty")


def _sign_first(text: str) -> str:
    """Return the negative numbers "(1.5)" and "1.5-" as "-1.5"."""
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text
