"""The state of the running utility, for its operator: as JSON, on a page, and as metrics."""

import re
from collections import Counter
from itertools import groupby

import pandas as pd

from pp_netsafe.messages import CONNECTIONS, Account
from pp_netsafe.service.answers import Answers, Plain, in_kw
from pp_netsafe.service.changes import cell_words
from pp_netsafe.service.contacts import COMMAND_SET, ENVELOPES
from pp_netsafe.service.desk import Desk
from pp_netsafe.service.live import LiveUtility
from pp_netsafe.service.schedule import GUARANTEED, Interval

_WORST_FIRST = ("infeasible", GUARANTEED, "curtailed", "bounded", "free")
_ELEMENT = re.compile(r"at (bus|line|trafo3w|trafo) (\d+)")


def status_of(desk: Desk) -> Plain:
    """Return the limits now and ahead, what they rest on, and how the service fares."""
    stepper = desk.stepper
    live, now_s = stepper.utility.live, stepper.time_s()
    answers, setup, words = live.answers, live.setup, live.answers.clock.words
    step, now, allowed = answers.step or {}, answers.at(now_s), answers.command_set()
    account = Account(**step["account"]) if step else Account(setup.settings.epsilon)
    statuses, devices = now.statuses(), setup.devices
    return {
        "net": setup.source.get("net", [""])[0], "time": words(round(now_s)),
        "is_healthy": stepper.is_healthy, "problems": list(stepper.problems.copy().values()),
        "step": words(answers.time_s) if step else None, "dt_s": stepper.dt_s,
        "epsilon": setup.settings.epsilon, "is_void": bool(step) and answers.has_changed,
        "degraded": step.get("degraded", True), "notes": step.get("notes", []),
        "steps": {
            "taken": stepper.n_steps, "late": stepper.n_late, "failed": stepper.n_failed,
            "seconds": stepper.step_seconds, "late_readings": desk.n_too_late,
        },
        "account": vars(account) | {"words": str(account), "is_off": account.is_off},
        "command_set": allowed and allowed.to_dict() | {
            "valid_until": words(allowed.valid_until_s or 0),
            "binding": _named(live, step["command_binding"]),
        },
        "now": _summary(live, [now], list(range(len(devices)))) if len(devices) else None,
        "ahead": _ahead(live, now_s),
        "devices": [
            {"aggregator": name, "device": device, **in_kw(now.range_kw[at])}
            | {"status": statuses[at], "binding": _named(live, now.limits_on([at]))}
            for name, own in devices.of.items() for device, at in own.items()
        ],
        "aggregators": _aggregators(desk, live, now, now_s),
        "sensors": _sensors(live),
        "changes": cell_words(answers.changed),
        "basis": setup.words | {
            "Load": answers.load_words, "Record": f"kept for {stepper.record.keep_days:g} days"
        },
    }  # fmt: skip


def _with_name(live: LiveUtility, table: str, index: int) -> str:
    name = live.net[table].at[index, "name"]
    return f"{table} {index}" + ("" if pd.isna(name) or name == "" else f" ({name})")


def _named(live: LiveUtility, limits: list[str]) -> list[str]:
    """Return words for limits, with their elements' names."""
    return [
        _ELEMENT.sub(lambda found: f"at {_with_name(live, found[1], int(found[2]))}", one)
        for one in dict.fromkeys(limits)
    ]


def _summary(live: LiveUtility, intervals: list[Interval], at: list[int]) -> Plain:
    """Return the least that some devices together may draw and give, and the worst status."""
    devices = live.setup.devices
    totals = [devices.import_and_export(one.range_kw[at], at).sum(axis=0) for one in intervals]
    statuses = {status for one in intervals for status in one.statuses()[at]}
    limits = Counter(limit for one in intervals for limit in one.limits_on(at)[:2])
    risks = [one.risk_bound for one in intervals]
    return {
        "import_kw": round(float(min(one[0] for one in totals)), 3),
        "export_kw": round(float(min(one[1] for one in totals)), 3),
        "status": next(status for status in _WORST_FIRST if status in statuses),
        "risk_bound": None if None in risks else max(filter(None, risks), default=0.0),
        "binding": _named(live, [limit for limit, _ in limits.most_common(2)]),
    }


def _ahead(live: LiveUtility, now_s: float) -> list[Plain]:
    """Return the schedule by the hour."""
    answers, everyone = live.answers, list(range(len(live.setup.devices)))
    first_s = _end_of_live(answers)
    coming = [one for one in answers.timeline if one.start_s >= first_s and one.end_s > now_s]
    hours = ([*hour] for _, hour in groupby(coming, lambda one: one.start_s // 3600))
    return [
        {"start": answers.clock.words(hour[0].start_s)} | _summary(live, hour, everyone)
        for hour in hours
    ]


def _end_of_live(answers: Answers) -> float:
    envelopes = answers.step and answers.step["envelopes"]
    return envelopes["end_s"] if envelopes else 0.0


def _aggregators(desk: Desk, live: LiveUtility, now: Interval, now_s: float) -> list[Plain]:
    contacts, setup, found = desk.stepper.contacts, live.setup, []
    fetched, silent = contacts.fetched(live.answers), (live.answers.step or {}).get("silent", [])
    for name in setup.aggregators:
        own, last_s = list(setup.devices.of.get(name, {}).values()), contacts.last_s.get(name)
        is_away = last_s is None or now_s - last_s > 2 * desk.stepper.dt_s
        has_last = name in fetched[ENVELOPES if own else COMMAND_SET]
        found.append({
            "name": name, "n_devices": len(own),
            "last_contact": None if last_s is None else live.answers.clock.words(round(last_s)),
            "seconds_ago": None if last_s is None else now_s - last_s,
            "is_silent": is_away or (name in silent and not has_last),
            "limits": _summary(live, [now], own) if own else None,
        })  # fmt: skip
    return found


def _sensors(live: LiveUtility) -> list[Plain]:
    """Return each sensor's health in the last step, or each bus meter's."""
    table, sites = live.setup.sensors, live.core.sites
    if table is not None:
        labels = [
            f"{index}: {row.measurement_type} at {_with_name(live, row.element_type, row.element)}"
            for index, row in table.iterrows()
        ]
    else:
        labels = [
            f"{'generation' if is_sgen else 'load'} at {_with_name(live, 'bus', bus)}"
            + f" phase {CONNECTIONS[connection]}" * sites.three_phase
            for bus, is_sgen, connection in zip(
                sites.bus, sites.is_sgen, sites.connection, strict=True
            )
        ]
    health = ["unknown"] * len(labels) if live.health is None else live.health.tolist()
    return [{"sensor": one, "health": word} for one, word in zip(labels, health, strict=True)]
