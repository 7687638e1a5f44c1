"""`pp-netsafe envelopes`."""

import datetime as dt
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd

from pp_netsafe.cli.runs import Job
from pp_netsafe.common.series import date_and_clock
from pp_netsafe.errors import InputError, NetSafeError
from pp_netsafe.pages import envelope_page
from pp_netsafe.study import Schedule, ScheduleOptions, batch, plan_day, prepare

_MOST_LIMITS = 5


def dated_start(day: str | None, start: str | None) -> str | None:
    """Return `--day` and `--start` as one time."""
    if day is None:
        return start
    try:
        date = dt.date.fromisoformat(day.strip())
    except ValueError:
        raise InputError(f"--day is {day!r}; it must be a date such as 2024-07-15.") from None
    if start and date_and_clock("--start", start)[0]:
        raise InputError("--day and --start both have a date. Give --start only a clock time.")
    return f"{date} {start or '00:00'}"


def run(nets: Sequence[str], options: ScheduleOptions, job: Job) -> None:
    """Print and write each net's envelopes. What fails is reported when all the rest is done."""
    is_many = len(nets) > 1
    stems = [Path(name).stem.strip(". ") for name in nets]
    if len({stem.casefold() for stem in stems} - {""}) < len(stems):
        raise InputError("Each net's results go in a folder of its file's name. Give each its own.")
    asked = [options.for_net(stem, is_many) for stem in stems] or [options]
    days, folders = [], {}
    names: list[str | None] = [*nets] or [None]  # which stands for the example
    for name, stem, own in zip(names, stems or [""], asked, strict=True):
        try:
            days.append(day := plan_day(name, own))
            folders[day.name] = job.out and (job.out / stem if is_many else job.out)
        except NetSafeError as error:
            job.fail(name or "", error)
    for day in days:
        if folder := folders[day.name]:
            prepare(folder, envelope_page.files(day), job.overwrite)
    facts = {}
    try:
        for schedule in job.each(days, Schedule, "interval"):
            sides = schedule.by_direction()
            if folder := folders[schedule.day.name]:
                envelope_page.write(folder, schedule, sides, job.command_line)
            facts[schedule.day.name] = _facts(schedule, sides, folder)
    except batch.ClusterError as error:
        job.fail(job.cluster_flag, f"{error} {len(facts)} of {len(days)} nets have finished.")
    found = [facts[day.name] for day in days if day.name in facts]
    if job.as_json and found:
        click.echo(json.dumps({"nets": found, "failures": job.failures}, allow_nan=False))
    elif found:
        click.echo("\n\n".join("\n".join(_lines(one, not is_many)) for one in found))
    for one in found if job.out else ():
        click.echo(f"The page is {one['page']}", err=True)
    if found and not job.out:
        click.echo("Add --out DIR to write each device's envelopes, and a page.", err=True)
    job.raise_failures(named=is_many)


def _facts(schedule: Schedule, sides: pd.DataFrame, folder: Path | None) -> dict[str, Any]:
    day = schedule.day
    return {
        "net": day.name,
        "finding": envelope_page.finding(schedule, sides),
        "promise": envelope_page.promise(day),
        "dates": envelope_page.dates(schedule),
        "aggregators": envelope_page.aggregators(schedule, sides),
        "limits": envelope_page.limits(schedule, sides),
        "infeasible": envelope_page.infeasible(schedule),
        "basis": [asdict(one) for one in day.basis],
        "warnings": list(dict.fromkeys(day.warnings + schedule.warnings)),
        "page": folder and str(folder / envelope_page.PAGE),
    }


def _lines(facts: dict[str, Any], with_basis: bool) -> list[str]:
    lines = [f"Operating envelopes of {facts['net']}", facts["finding"], facts["promise"]]
    lines += map(envelope_page.infeasible_words, facts["infeasible"])
    lines += [f"{title + ':':11}{words}" for title, words in facts["dates"].items()]
    shares = pd.DataFrame(facts["aggregators"]).drop(columns="file")
    shares = shares.astype({"import_percent": float, "export_percent": float})
    lines += ["", shares.to_string(index=False, na_rep="-")]
    if limits := facts["limits"][:_MOST_LIMITS]:
        lines += ["", "The limits that withhold most:"]
        lines.append(pd.DataFrame(limits).round(1).to_string(index=False))
    if with_basis:
        lines += ["", "The envelopes rest on these assumptions, each with its source:"]
        lines += [f"  {one['name']:24} {one['value']} [{one['source']}]" for one in facts["basis"]]
    return lines
