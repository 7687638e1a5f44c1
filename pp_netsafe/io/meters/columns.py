"""Choose the columns of a meter export: as the user states them, or on the file's evidence."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.meters import channels, roles
from pp_netsafe.io.meters.day_rows import DayColumns, find_day_columns
from pp_netsafe.io.meters.export import MeterOptions
from pp_netsafe.io.table import Table, cells, times


@dataclass
class MeterColumns:
    """Column positions. The long layout has `meter` columns, whose cells join to a name."""

    time: list[int]
    values: list[int] = field(default_factory=list)
    meter: list[int] = field(default_factory=list)
    meter_is_guess: bool = False  # its cells may yet turn out to be flags
    unit: int | None = None
    day: DayColumns | None = None  # if `values` are the intervals of a day
    channel: int | None = None  # says what a row measures, where a meter may have several kinds
    wanted: dict[str, int] = field(default_factory=dict)  # the stated channels' signs, by name
    sites: list[dict[int, int]] = field(default_factory=list)  # signs of the `values` that add up
    stamps: str | None = None  # where a register beside the readings shows it


def find_columns(table: Table, stated: MeterOptions) -> MeterColumns:
    """Recognise the part of the layout that is not `stated`."""
    time = table.find_columns(stated.time_column, "time_column") or times.time_columns(table)
    if not time or not any(table.header):
        raise InputError(
            f"{table.name} needs a header, and a column of timestamps such as 2024-01-31 13:00."
        )
    found = MeterColumns(time, day=find_day_columns(table, times.has_clock(table, time)))
    if not found.day and sum(cells.kind(header) == "time" for header in table.header) > 1:
        raise InputError(f"{table.name} has dates along its header. Give each day its own row.")
    if stated.meter_column != "none":
        found.meter = table.find_columns(stated.meter_column, "meter_column")
    free = [c for c, kind in enumerate(table.kinds) if kind != "time" and c not in time]
    free = [c for c in free if (table.header[c] or table.kinds[c] != "blank")]
    units = [c for c in free if roles.holds_units(table, c)]
    free = [c for c in free if c not in units + found.meter]
    channel = table.find_columns(stated.channel_column, "channel_column")
    found.channel = next(iter(channel or (c for c in free if roles.holds_channels(table, c))), None)
    _take_stated_values(table, found, stated)
    if found.day:
        found.values = list(found.day.clocks)
    taken = {found.channel, *found.values, *(found.day.spare if found.day else ())}
    free = [c for c in free if c not in taken]
    numbers = [] if found.values else [c for c in free if roles.may_hold_readings(table, c)]
    if stated.meter_column is None:
        _find_meter(table, found, free, numbers)
    if not found.values:
        numbers = [c for c in numbers if found.meter_is_guess or c not in found.meter]
        _find_values(table, found, numbers, stated.unit is not None, bool(units))
        ignored = sorted(set(free) - {*found.values, *found.meter})
        if ignored := [c for c in ignored if not found.meter or roles.has_unit(table, c)]:
            warn(f"{table.name}: ignored the column(s) {listed(map(table.column_name, ignored))}.")
    found.unit = next((c for c in units if c > found.values[0]), units[-1] if units else None)
    return found


def _take_stated_values(table: Table, found: MeterColumns, stated: MeterOptions) -> None:
    """Take the names as headers, or else as channels."""
    sums = {"imports": (stated.imports, 1), "exports": (stated.exports, -1)}
    site: dict[int, int] = {}
    try:
        found.values = table.find_columns(stated.column, "column")
    except InputError:
        if found.channel is None:
            raise
        found.wanted = {cells.lowered(stated.column): 1}
    with suppress(*[InputError] * (found.channel is not None or bool(found.values))):
        if found.channel is None or not found.values:
            site = {
                c: s for name, (text, s) in sums.items() for c in table.find_columns(text, name)
            }
    for text, sign in () if site else sums.values():
        found.wanted |= {cells.lowered(name): sign for name in (text or "").split(",") if name}
    found.values, found.sites = list(dict.fromkeys([*found.values, *site])), [site] if site else []
    if found.meter and len(found.values) > max(len(site), 1):
        raise _question(table, found, found.values, "has one meter a row")


def _find_meter(table: Table, found: MeterColumns, free: list[int], numbers: list[int]) -> None:
    """Look for the meters' names: by a header, or else for cells that behave as names do."""
    rows = [row for row in table.sample if cells.trimmed(row[found.time[0]])]
    keys = found.time + ([] if found.channel is None else [found.channel])
    repeat = len({tuple(row[c] for c in keys) for row in rows}) < 0.75 * len(rows)
    free = [c for c in free if found.values or numbers not in ([], [c])]
    free = [c for c in free if repeat or not roles.counts_rows(table, c)]
    named = [c for c in free if roles.names_meters(table, c, repeat)]
    named.sort(key=lambda c: not re.search("meter|hler", table.heading(c)))
    free = [c for c in free if not roles.is_aside(table, c)]
    ids = [c for c in free if roles.holds_ids(table, c, repeat)]
    if named or ids:
        found.meter = named[:1] or ids
        return
    is_single = bool(found.values) or sum(table.kinds[c] == "number" for c in numbers) <= 1
    texts = [c for c in free if table.kinds[c] == "text"]
    texts = [c for c in texts if repeat or not table.heading(c).endswith(("type", "typ"))]
    longs = [c for c in free if roles.holds_long_ids(table, c, repeat)]
    readings = found.values[:1] or [c for c in numbers if c not in longs]
    evident = found.values or [c for c in readings if roles.is_evident(table, c)]
    before = max(found.time[0], evident[0] if len(evident) == 1 or found.values else 0)
    codes = [c for c in free if roles.holds_codes(table, c, repeat) and (repeat or c < before)]
    codes = [c for c in codes if not roles.is_idle(table, c) or c < found.time[0]]
    if len(texts) == 1 and (is_single or repeat):
        found.meter = texts
    elif longs and readings and (len(readings) == 1 or repeat):
        found.meter = longs[:1]
    elif codes and (repeat or not re.search(r"\d", table.header[codes[0]])):
        found.meter = codes[:1]
    found.meter_is_guess = bool(found.meter)


def _find_values(
    table: Table, found: MeterColumns, numbers: list[int], unit_is_given: bool, unit_in_rows: bool
) -> None:
    """Keep the columns for which there is evidence, and ask about those in doubt."""
    values = [c for c in numbers if c not in found.meter]
    values = [c for c in values if not roles.is_sum(table, c, values)] or values
    if not values:
        raise _question(table, found, [], "has no named column of active power or energy")
    values, found.stamps = roles.without_registers(table, values)
    evident = {c for c in values if roles.is_evident(table, c)}
    # A header such as "Usage" shows a table of one site, whose other columns may hold anything.
    said = {c: channels.label(table.header[c]) for c in evident}
    with_unit = {c for c in evident if roles.has_unit(table, c)}
    is_one_site = any(not each.site for each in said.values())
    has_units = is_one_site or bool(with_unit)
    kept = [c for c in values if c in evident or not roles.is_code(table, c, has_units)]
    if unit_is_given and not is_one_site:  # an idle plant is no flag
        kept = sorted({*kept, *(c for c in values if c not in evident and roles.is_idle(table, c))})
    values = kept if any(table.kinds[c] != "blank" for c in kept) else values
    filled = [c for c in values if table.kinds[c] != "blank"]
    if found.meter:
        values = [c for c in filled if c in evident] or filled or values
    if is_one_site:  # "Usage last year" beside "Usage" needs a unit to count
        evident -= {c for c in evident if said[c].site and said[c].sign > 0 and c not in with_unit}
    doubtful = sorted(set(filled) & set(values) - evident)
    if unit_is_given or unit_in_rows:
        # Brackets without one of our units may hold another, as in "Boiler (therms)".
        doubtful = [c for c in doubtful if is_one_site or re.search(r"[(\[]", table.heading(c))]
        doubtful = [c for c in doubtful if not roles.is_numbered(table, c)]
    has_import = any(each.sign > 0 and not each.site for each in said.values())
    if has_import and not found.meter and all(each.sign >= 0 for each in said.values()):
        # Beside a site's import, a column with a unit may be its export, or a part of it.
        doubtful += [
            c for c in filled if c in with_unit and said[c].site and not roles.is_numbered(table, c)
        ]
    if has_units and doubtful:
        raise _question(table, found, doubtful, "does not show that these columns are meters")
    if twice := [n for n, count in Counter(table.header[c] for c in values).items() if count > 1]:
        same = [c for c in values if table.header[c] == twice[0]]
        raise _question(table, found, same, f"has the column {twice[0]!r} twice")
    found.values, found.sites = values, _sites(table, found, values)
    if found.meter and len(values) > max(map(len, found.sites), default=1):
        found.values, found.sites = [c for c in values if c in with_unit], []
        if len(found.values) != 1:
            raise _question(table, found, values, "has one meter a row, but several columns for it")


def _sites(table: Table, found: MeterColumns, values: list[int]) -> list[dict[int, int]]:
    """Return the columns that are channels of one site, with their signs."""
    groups, labels = defaultdict(list), {c: channels.label(table.header[c]) for c in values}
    is_pair = len(values) == 2 and {each.sign for each in labels.values()} == {1, -1}
    is_pair &= not any(re.search(r"\d", each.site) for each in labels.values())
    for column, each in labels.items():
        is_used = table.kinds[column] != "blank" or roles.has_unit(table, column)
        if is_used and (each.sign or each.tariff or not each.site):
            groups["" if is_pair else each.site].append(column)
    sites = []
    for site, group in groups.items():
        signs = channels.signs([table.header[c] for c in group])
        if len(group) > 1 and signs and max(signs) > 0:
            sites.append(dict(zip(group, signs, strict=True)))
        elif len(group) > 1 and not (found.meter and not signs):
            raise _question(table, found, group, "does not show how these columns add up")
        elif labels[group[0]].sign < 0 and not site:
            raise _question(table, found, group, "has an export without its import")
        elif labels[group[0]].sign < 0:
            warn(f"{table.name}: the export {table.column_name(group[0])} was kept positive.")
    return sites


def _question(table: Table, found: MeterColumns, doubtful: list[int], problem: str) -> InputError:
    """Return the error that says what each column was taken for, and how to state the layout."""
    taken = defaultdict(list)
    for column in (c for c, header in enumerate(table.header) if header):
        role = "readings" if roles.may_hold_readings(table, column) else "no readings"
        role = "the channel" if column == found.channel else role
        role = "the meter" if column in found.meter else role
        role = "the time" if column in found.time else role
        taken["undecided" if column in doubtful else role].append(repr(table.spelling(column)))
    example = table.spelling(doubtful[0]) if doubtful else ""
    return InputError(
        f"{table.name} {problem}. Its columns were taken as follows: "
        f"{'; '.join(f'{role}: {listed(names, 12)}' for role, names in taken.items())}. Name those "
        f"of electric power or energy, with commas between, as in {option('column', example)}. "
        f"To add up a site's channels, name them with {option('imports')} and {option('exports')}."
    )
