"""A schedule of operating envelopes in words, and as one self-contained HTML page."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pp_netsafe.io import write_text
from pp_netsafe.pages import envelope_files, envelope_plots, pictures, template
from pp_netsafe.planning import UNNAMED_LIMIT, element_words
from pp_netsafe.study import FeederDay, Schedule

PAGE = "envelopes.html"
_DIRECTIONS = ("import", "export")
_MOST_LIMITS = 10


def files(day: FeederDay) -> list[str]:
    """Return the names of the files that `write` makes."""
    tables = envelope_files.file_names(day.devices.aggregator.unique()).values()
    return [PAGE, envelope_files.UTILITY_TABLE, *tables]


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _share(sides: pd.DataFrame, direction: str) -> float | None:
    """Return the percentage of the kW asked for that is granted, rounded down, if any are asked."""
    own = sides[sides.direction == direction]
    asked_kw = own.asked_kw.sum()
    return math.floor(1e3 * own.kw.sum() / asked_kw + 1e-6) / 10 if asked_kw else None


def _percent(risk: float) -> str:
    return f"{math.ceil(1e3 * risk - 1e-9) / 10:g} %"


def finding(schedule: Schedule, sides: pd.DataFrame) -> str:
    """Return the result in a sentence or two. `sides` is the schedule's `by_direction`."""
    n_devices, n_intervals = len(schedule.day.devices), schedule.day.n_steps
    failed = schedule.table[schedule.table.status == "infeasible"]
    if n_held := sides["at"][sides.is_held].nunique():
        shares = ((one, _share(sides, one)) for one in _DIRECTIONS)
        parts = (f"{share:g} % of the {one}" for one, share in shares if share is not None)
        said = (
            f"The feeder grants {' and '.join(parts)} that is asked for, and holds back "
            f"{n_held:,} of {_count(n_devices, 'device')}."
        )
    else:
        said = f"Every device gets all that it asks for, in {_count(n_intervals, 'interval')}."
    if failed.empty:
        return said
    return (
        f"In {failed.start_s.nunique():,} of {_count(n_intervals, 'interval')} the promise does "
        f"not hold, even with only the guaranteed power: the risk is up to "
        f"{_percent(failed.risk_bound.max())}. {said}"
    )


def promise(day: FeederDay) -> str:
    """Return what is promised, and what the chance is over."""
    settings, interval_s = day.options.settings, day.options.interval_s
    over = f"the interval of {interval_s / 60:g} min"
    if step_s := day.case.loads.period and day.case.loads.persistence_s:
        over += f" or the history's step of {step_s / 60:g} min, whichever is longer"
    return (
        "Whatever each device does inside its envelope, the chance that any limit is broken in an "
        f"interval is at most {100 * settings.epsilon:g} %, with a confidence of "
        f"{100 * (1 - settings.beta):.10g} %, unless that interval is infeasible. The chance is "
        f"over the other load, as a mean over {over}. Faster swings are not covered."
    )


def dates(schedule: Schedule) -> dict[str, str]:
    """Return, by title, when the envelopes hold, what data they are from, and their date."""
    day, period = schedule.day, schedule.day.case.loads.period
    valid = f"{schedule.time(0)} to {schedule.time(schedule.table.end_s.max())}"
    if not day.options.start[0]:
        like = "like those of the data" if period else "with the assumed load"
        valid = f"{valid.replace('to 00:00', 'to 24:00', ' on day' not in valid)}, on a day {like}"
    data = " to ".join(f"{pd.Timestamp(end):%Y-%m-%d %H:%M}" for end in period or ())
    return {
        "Valid": valid,
        "Load data": data or "no meter history, so the load is assumed",
        "Made": f"{schedule.made_on}, with pp-netsafe {schedule.versions['pp-netsafe']}",
    }


def aggregators(schedule: Schedule, sides: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each aggregator's figures, and the name of its file."""
    names = envelope_files.file_names(schedule.day.devices.aggregator.unique())
    return [
        {
            "aggregator": name, "devices": own["at"].nunique(),
            "held_back": own["at"][own.is_held].nunique(),
            **{f"{one}_percent": _share(own, one) for one in _DIRECTIONS}, "file": names[name],
        }
        for name, own in sides.groupby("aggregator")
    ]  # fmt: skip


def _held(schedule: Schedule, sides: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are held back, with the kWh that they lack and their limit in words."""
    held, hours = sides[sides.is_held], schedule.day.options.interval_s / 3600
    limit = envelope_files.binding_words(schedule, held.binding).replace("", UNNAMED_LIMIT)
    return held.assign(limit=limit, kwh=hours * (held.asked_kw - held.kw))


def limits(schedule: Schedule, sides: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each limit that holds a device back, with the one that withholds most first."""
    groups = _held(schedule, sides).groupby(["limit", "direction"], as_index=False)
    found = groups.agg(
        devices=("at", "nunique"), intervals=("start_s", "nunique"), withheld_kwh=("kwh", "sum")
    )
    return list(found.sort_values("withheld_kwh", ascending=False).round(3).to_dict("records"))


def _held_devices(schedule: Schedule, sides: pd.DataFrame) -> tuple[list[dict[str, Any]], int]:
    """Return the devices and directions that lack most, and how many more there are."""
    held, day, rows = _held(schedule, sides), schedule.day, []
    groups = held.groupby(["at", "direction"])
    ranked = groups.kwh.sum().sort_values(ascending=False, kind="stable").index
    for at, direction in ranked[: envelope_plots.MOST_DEVICES]:
        own, device = groups.get_group((at, direction)), day.devices.iloc[at]
        lowest = own.loc[own.kw.idxmin()]
        rows.append({
            **device, "direction": direction, "intervals": len(own),
            "bus": element_words(day.case.net, "bus", device.bus),
            "kw": math.floor(10 * lowest.kw + 1e-6) / 10, "asked_kw": lowest.asked_kw,
            "time": schedule.time(lowest.start_s), "limit": own.groupby("limit").kwh.sum().idxmax(),
        })  # fmt: skip
    return rows, len(ranked) - len(rows)


def infeasible(schedule: Schedule) -> list[dict[str, Any]]:
    """Return each unbroken stretch of infeasible intervals, with its highest risk and its limit."""
    failed = schedule.table[schedule.table.status == "infeasible"].drop_duplicates("start_s")
    failed = failed.assign(limit=envelope_files.binding_words(schedule, failed.binding_max))
    return [
        {
            "start": schedule.time(own.start_s.min()), "end": schedule.time(own.end_s.max()),
            "risk_bound": float(own.risk_bound.max()),
            "limit": own.limit[own.risk_bound.idxmax()] or UNNAMED_LIMIT,
        }
        for _, own in failed.groupby((failed.start_s != failed.end_s.shift()).cumsum())
    ]  # fmt: skip


def infeasible_words(stretch: dict[str, Any]) -> str:
    """Return one entry of `infeasible` as a sentence."""
    return (
        f"From {stretch['start']} to {stretch['end']}, the risk is up to "
        f"{_percent(stretch['risk_bound'])}. In the way: {stretch['limit']}."
    )


def write(path: Path, schedule: Schedule, sides: pd.DataFrame, command_line: str) -> None:
    """Write the schedule's tables and its page into the folder `path`."""
    day = schedule.day
    start_s, interval_s = day.options.start[1], day.options.interval_s
    over_day = partial(envelope_plots.day_limits, sides, interval_s)
    plot = pictures.narrow(lambda ax: pictures.clock_axis(over_day(ax), start_s), {})
    held, n_more = _held_devices(schedule, sides)
    n_shown = min(len(day.devices), envelope_plots.MOST_DEVICES)
    shares = held and pictures.png(
        lambda ax: pictures.clock_axis(
            envelope_plots.shares(sides, day.devices.device, interval_s, ax), start_s
        ),
        height=1.6 + 0.115 * n_shown, width=4.4, dpi=200,
    )  # fmt: skip
    binding = limits(schedule, sides)
    page = template.fill(
        "envelopes.html", command_line, day=day, finding=finding(schedule, sides),
        promise=promise(day), dates=dates(schedule), plot=plot, shares=shares, n_shown=n_shown,
        aggregators=aggregators(schedule, sides), limits=binding[:_MOST_LIMITS],
        n_more_limits=len(binding[_MOST_LIMITS:]), held=held, n_more=n_more,
        infeasible=list(map(infeasible_words, infeasible(schedule))),
        remarks=list(dict.fromkeys(day.warnings + schedule.warnings)),
        is_three_phase=day.options.case.is_three_phase(day.case.net),
        utility_table=envelope_files.UTILITY_TABLE,
    )  # fmt: skip
    envelope_files.write_tables(path, envelope_files.utility_table(schedule))
    write_text(page, path / PAGE)
