"""Envelopes from the sensors, and the one promise that they share with the command sets.

Of the two answers in a step, the later is certified with all that the earlier allows. Where one has
not been given, the other assumes all that the aggregators may then do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.loads import FlexibleRows, Sites
from pp_netsafe.messages import CommandSet, FleetReport, MeterReading, Ranges
from pp_netsafe.utility.certificate import Workspace
from pp_netsafe.utility.envelopes import Fleets, Granted, certify, envelope_table, holds, least_box
from pp_netsafe.utility.estimation import Findings
from pp_netsafe.utility.settings import Settings


class Heard(NamedTuple):
    """A step's inputs, from which its findings can be made again."""

    reading: MeterReading
    report: FleetReport
    is_fresh: bool  # whether the report is this step's own, and not an earlier one in its place
    now_mw: Floats  # of the flexible rows, as the aggregators told it


class Commanded(NamedTuple):
    """A command set that has been given, and what it rests on."""

    time_s: float  # of the reading
    findings: Findings
    allowed: CommandSet
    box: Floats  # that the flexible rows were taken to keep to
    heard: Heard

    def to_state(self) -> dict[str, Any]:
        """Return all but the findings, for `stored.pack`."""
        reading, report, *rest = self.heard
        heard = reading.to_dict(), report.to_dict(), *rest
        return self._asdict() | {
            "findings": None,
            "allowed": self.allowed.to_dict(),
            "heard": heard,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], find: Callable[[Heard], Findings]) -> "Commanded":
        """Read what `to_state` wrote, and `find` again what was found."""
        reading, report, *rest = state["heard"]
        heard = Heard(MeterReading.from_dict(reading), FleetReport.from_dict(report), *rest)
        allowed = CommandSet.from_dict(state["allowed"])
        return cls(state["time_s"], find(heard), allowed, state["box"], heard)


class Issued(NamedTuple):
    """The envelopes that were given last."""

    time_s: float
    keys: pd.MultiIndex
    box: Floats
    now_mw: Floats  # as the aggregators told it
    schedule: Ranges


def standing_box(rows: FlexibleRows, issued: Issued | None, time_s: float, dt_s: float) -> Floats:
    """Return what a command set must leave room for, if these are the last envelopes."""
    if issued is None or not issued.keys.equals(rows.table.keys):
        return rows.whole
    if issued.time_s == time_s:
        return issued.box
    # New envelopes are certified with this set. If none come, the aggregators fall back.
    owed = _firm(rows, issued.schedule, time_s, dt_s)
    is_recent = 0 < time_s - issued.time_s < 1.5 * dt_s
    return least_box(rows, rows.whole, np.hstack([owed, issued.box]) if is_recent else owed)


def _firm(rows: FlexibleRows, schedule: Ranges, time_s: float, dt_s: float) -> Floats:
    none = np.clip(0, *rows.table.range_mw.T)[:, None].repeat(2, axis=1)
    return rows.consumed(schedule.during(time_s, time_s + dt_s, none).range_mw)


def live_envelopes(
    sites: Sites, settings: Settings, findings: Findings, fleets: Fleets,
    commanded: Commanded | None, *, time_s: float, asked_mw: Floats, schedule: Ranges,
    fairness: str, keys: Ints, workspace: Workspace, is_silent: Bools | None = None,
    is_room_firm: bool = True,
) -> tuple[pd.DataFrame, Floats]:  # fmt: skip
    """Return the envelopes for the step after `time_s`, and the box that is certified.

    A row that `is_silent` would not hear of a curtailment, so it keeps its schedule in any case.
    Unless the room for the fleets' commands `is_room_firm`, it gives way before a schedule does.
    """
    rows, asked = sites.flexible, sites.flexible.consumed(asked_mw)

    def between(least: Floats, most: Floats, fleets: Fleets) -> Granted:
        found = certify(
            sites, findings.outlooks, fleets, least, most, fairness=fairness,
            constraint=constraint, keys=keys, workspace=workspace,
        )  # fmt: skip
        # One proof for a whole range of commands is looser than the walk that found that range.
        if (
            commanded
            and commanded.allowed.status != "infeasible"
            and holds(commanded.box, least).all()
        ):
            risk = found.risk_bound if found.is_feasible else commanded.allowed.risk_bound
            return found._replace(is_feasible=True, risk_bound=risk)
        return found

    guaranteed = least_box(rows, asked)
    firm = least_box(rows, asked, _firm(rows, schedule, time_s, settings.dt_s))
    if is_silent is not None:
        guaranteed = np.where(is_silent[:, None], firm, guaranteed)
    tries = [(firm, asked, fleets)]
    if not is_room_firm and len(sites.fleets) and any(fleets.commands):
        tries.append((firm, firm, fleets := fleets._replace(commands=(0.0, 0.0))))
    if not np.array_equal(firm, guaranteed):
        tries.append((guaranteed, asked, fleets))
    # Any of them may be the one that is sent, so they share the chance of being wrong.
    constraint = settings.constraint._replace(beta=settings.beta / len(tries))
    granted = between(*tries[0])
    for least, most, with_fleets in tries[1:]:
        if not granted.is_feasible:
            stopped_by, granted = granted.binding, between(least, most, with_fleets)
            if most is firm:  # no row grows, so what is left goes to the fleets
                is_short = (asked - firm) * [-1, 1] > 1e-12
                granted = granted._replace(binding=np.where(is_short, stopped_by, ""))
    # A silent row that does hear of an infeasible step must take no more than the others.
    sent = granted if granted.is_feasible else granted._replace(box=least_box(rows, asked))
    table = envelope_table(rows, sent, asked, time_s, time_s + settings.dt_s)
    table.loc[granted.is_feasible & ~holds(granted.box, firm), "status"] = "curtailed"
    notes = findings.faults + findings.remarks
    if n_untold := len(np.unique(rows.row[rows.doubt != 0])):
        untold = f"no p_mw is told for {n_untold} of the flexible rows"
        notes += (f"{untold}, so no reading that sees them is used",)
    table.attrs |= {"degraded": bool(findings.faults), "notes": notes}
    return table, granted.box
