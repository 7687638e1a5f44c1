"""Tell from one column's header and first cells whether it holds readings, or something else."""

import re
from itertools import pairwise

import numpy as np

from pp_netsafe.io.meters import channels, energy
from pp_netsafe.io.meters.units import UNIT_MW, spelled, units_in
from pp_netsafe.io.table import Table, cells


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])")


_NOT_ACTIVE = _words(r"[km]?varh?|[km]vah?|reactive|voltage|blind\w*")
_PRICE = re.compile(r"(/|per[ _])\s?[km]wh|[$€£¥]")
_COST = _words(r"costs?|price|^charges?$|eur|usd|gbp|aud|chf|cents?|\w*(kosten|preis|betrag)")
_FLAG = re.compile(r"remark|note|comment|status|qualit|flag|bemerkung|kwaliteit|calidad")
_FLAG_WORD = _words(r"estimated?|validity|valid|method|tariff?|tou|güte|kennzeichen|ersatzwert")
_OTHER = _words(
    r"temp|temperatur\w*|humidity|frequency|hz|power.?factor|pf|cos.?(phi|φ)|amps?|volts?"
    r"|spannung|duration|dauer|interval.?length|multiplier|co2|latitude|longitude|post.?code|zip"
)
_OTHER_UNIT = re.compile(
    r"°[cf]|%|[(\[]k?v[)\]]|[(\[_]m3\b|(gas|wa\w+er)\W+m3|current.*[(\[]a[)\]]"
)
_CALENDAR = re.compile(r"year|month|day|hour|minute|week|weekday|dayofweek|dst|interval|period")
_METER = re.compile(
    r"(smart)?(meter|z(ä|ae)hler|customer|consumer|household|load|bus|site|device|account|lcl"
    r"|home|house|building|dwelling"
    r"|installation|anlagen?|kunden?|z(ä|ae)hlpunkt|(mess|markt)lokations?|m[ae]lo|premises?"
    r"|(service|usage|metering|supply)point)?"
    r"(id|no|nr|number|nummer|name|serial(number)?)?|mpan|mprn|nmi|esiid|ean|cups|pod|pdl|prm|icp"
)
_FUEL = re.compile(r"(natural_|erd)?(gas|water|wasser|heat|(fern)?wärme)")
_UNIT_COLUMN = re.compile(r"units?|uom|unitofmeasure(ment)?|(maß|mass)?einheit|unité|eenheid")
_CHANNEL = re.compile(r".*(channel|category|direction|quantity|suffix)|variable|kanal|obis.*")


def names_meters(table: Table, column: int, times_repeat: bool) -> bool:
    """Tell whether the header is that of meters' names, and the cells are no readings."""
    key = cells.name_key(table.header[column])
    if not (key and _METER.fullmatch(key)):
        return False
    # A column of numbers called "load" may as well hold one meter's readings.
    is_named = table.kinds[column] == "text" or key.endswith(("id", "number"))
    names = [cells.id_text(row[column]) for row in table.sample]
    repeats = times_repeat or len(set(names)) <= max(len(names) / 2, 1)
    are_whole = sum(name.isdigit() for name in names) > len(names) / 2
    return is_named or (repeats and are_whole and (times_repeat or set(names) != {"0"}))


def is_idle(table: Table, column: int) -> bool:
    """Tell whether the first cells are all 0, as those of a plant may be."""
    return set(whole_numbers(table, column)) == {"0"}


def has_unit(table: Table, column: int) -> bool:
    """Tell whether the column states a unit of active power or energy."""
    return bool(units_in(table.header[column]) or units_in(table.units[column]))


def is_evident(table: Table, column: int) -> bool:
    """Tell whether the header shows electric power or energy, by a unit or in words."""
    said = channels.label(table.header[column])
    return has_unit(table, column) or not said.site or said.sign != 0


def is_other_quantity(text: str) -> bool:
    """Tell whether a header or a channel is for a cost, reactive power, gas or the like."""
    text, site = cells.lowered(text), channels.label(text).site
    if _NOT_ACTIVE.search(text) or _PRICE.search(text) or _FUEL.fullmatch(site):
        return True
    is_other = _COST.search(text) or _OTHER.search(text) or _OTHER_UNIT.search(text)
    return bool(is_other or _CALENDAR.fullmatch(cells.name_key(text))) and not units_in(text)


def is_aside(table: Table, column: int) -> bool:
    """Tell whether the column is a quality flag, a remark or another quantity."""
    heading, said = table.heading(column), channels.label(table.header[column])
    if is_other_quantity(heading):
        return True
    if has_unit(table, column) and table.kinds[column] != "text":
        return False
    if " " in said.tariff and not said.site and table.kinds[column] != "text":
        return holds_codes(table, column, False) and not is_idle(table, column)
    is_flag = _FLAG.search(heading) or _FLAG_WORD.search(heading)
    return bool(is_flag or re.search("[$€£¥]", "".join(first_cells(table, column))))


def may_hold_readings(table: Table, column: int) -> bool:
    """Tell whether nothing speaks against it. Text under a unit is faulty, and is no remark."""
    is_filled = table.kinds[column] in ("number", "blank") or has_unit(table, column)
    return bool(table.header[column]) and is_filled and not is_aside(table, column)


def holds_units(table: Table, column: int) -> bool:
    """Tell whether the column gives each row's unit."""
    texts = first_cells(table, column) if table.kinds[column] == "text" else []
    if _UNIT_COLUMN.fullmatch(cells.name_key(table.header[column])):
        return not whole_numbers(table, column)
    return bool(texts) and all(spelled(text) in UNIT_MW for text in texts)


def holds_channels(table: Table, column: int) -> bool:
    """Tell whether the column says what each row measures."""
    if table.kinds[column] != "text" or names_meters(table, column, False):
        return False
    names = [name for name in set(first_cells(table, column)) if not is_other_quantity(name)]
    said = list(map(channels.label, names))
    are_ways = all(each.sign for each in said) and len({each.site for each in said}) == 1
    are_ways |= any(each.sign and not each.site for each in said)
    are_ways |= "B1" in names and "E1" in names
    return are_ways or bool(_CHANNEL.fullmatch(cells.name_key(table.header[column])))


def is_sum(table: Table, column: int, beside: list[int]) -> bool:
    """Tell whether the column is a total or a balance, which would count the load twice."""
    name = re.sub("_[km]?wh?$", "", cells.snake_case(table.header[column]))
    is_net = name == "net" and any(channels.label(table.header[c]).sign for c in beside)
    return is_net or name in ("total", "sum")


def is_numbered(table: Table, column: int) -> bool:
    """Tell whether the header has a number of its own, as the names of a net's elements do."""
    return bool(re.search(r"(^|[\W_])\d+($|[\W_])", table.header[column]))


def is_code(table: Table, column: int, beside_readings: bool) -> bool:
    """Tell whether a column without a unit holds row numbers, ids, flags or a foreign unit."""
    key, numbers = cells.name_key(table.header[column]), whole_numbers(table, column)
    if counts_rows(table, column):
        return beside_readings or bool(
            re.fullmatch(r"id|no|nr?|row|index|record|unnamed0|lfdnr", key)
        )
    if holds_long_ids(table, column, False) or holds_ids(table, column, False):
        return True
    is_flag = 0 < len(set(numbers)) <= min(4, len(numbers) / 2) and not is_numbered(table, column)
    has_other_unit = re.search(r"[(\[][^\W\d]\w{0,2}(/\w+)?[)\]]", table.heading(column))
    return beside_readings and bool(is_flag or has_other_unit)


def without_registers(table: Table, values: list[int]) -> tuple[list[int], str | None]:
    """Leave out a register that stands beside its own intervals, and return the stamps' end."""
    if not 1 < len(values) <= 8:
        return values, None
    first = {c: table.sample_numbers(c) for c in values}
    twins = {
        a: stamps
        for a in values
        for b in values
        if a != b and (stamps := energy.marked_end(first[a], first[b]))
    }
    named = [c for c in values if energy.SAYS_REGISTER.search(table.heading(c))]
    rest = [c for c in values if c not in named and table.kinds[c] != "blank"]
    sparse = [c for c in named if rest and np.isnan(first[c]).mean() > 0.5]
    kept = [c for c in values if c not in twins and c not in sparse]
    return kept or values, next(iter(twins.values()), None)


def holds_codes(table: Table, column: int, times_repeat: bool) -> bool:
    """Tell whether the column holds whole numbers that stay the same, or return with each time."""
    numbers = whole_numbers(table, column)
    changes = sum(a != b for a, b in pairwise(numbers))
    return bool(numbers) and (
        len(set(numbers)) > 1 if times_repeat else changes <= len(numbers) / 20
    )


def holds_ids(table: Table, column: int, times_repeat: bool) -> bool:
    """Tell whether the header ends in "id", over cells that repeat. "Grid" may hold readings."""
    name = cells.snake_case(table.header[column])
    if name.endswith("_id") and (texts := first_cells(table, column)):
        return times_repeat or len(set(texts)) <= max(len(texts) / 2, 1)
    is_named = re.search("(?<!gr)id$", name) and not is_idle(table, column)
    return bool(is_named) and holds_codes(table, column, times_repeat)


def first_cells(table: Table, column: int) -> list[str]:
    """Return the filled cells of the first rows, without those of a footer."""
    anchor = table.kinds.index("time") if "time" in table.kinds else None
    rows = (r for r in table.sample if anchor is None or cells.trimmed(r[anchor])[:1].isalnum())
    return [text for row in rows if (text := cells.trimmed(row[column]))]


def whole_numbers(table: Table, column: int) -> list[str]:
    """Return the first cells if they are whole numbers without a unit, as ids and codes are."""
    if has_unit(table, column):
        return []
    texts = [cells.id_text(text) for text in first_cells(table, column)]
    digits = [text for text in texts if text.isdecimal()]
    return digits if len(digits) >= max(len(texts) - 1, 2) else []


def counts_rows(table: Table, column: int) -> bool:
    """Tell whether the column numbers the rows."""
    numbers = list(map(int, whole_numbers(table, column)))
    return len(numbers) > 2 and all(b - a == 1 for a, b in pairwise(numbers))


def holds_long_ids(table: Table, column: int, times_repeat: bool) -> bool:
    """Tell whether the column repeats long whole numbers, whatever its header says."""
    numbers = whole_numbers(table, column)
    if not numbers or min(map(len, numbers)) < 5 or all(n.endswith("000") for n in numbers):
        return False
    return len(set(numbers)) == 1 or (times_repeat and len(set(map(len, numbers))) == 1)
