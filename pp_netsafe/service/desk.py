"""What clients can do with the running utility, whichever route they take.

Their times are ISO times with an offset, or seconds since 1970. What an aggregator sends is checked
against the set-up alone, so that no error shows the state of the net, and no step fails on it.
"""

from dataclasses import fields, replace
from typing import Any

import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed
from pp_netsafe.messages import CommandSet, FleetReport, read_fleets
from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.changes import cell_words
from pp_netsafe.service.setup import History
from pp_netsafe.service.stepper import POWER, READING, REPORT, REQUESTS, Stepper

_TOO_LATE = "The step for its time has been taken, so it is not used. Send it sooner."


class Desk:
    """Each method that takes a message returns a receipt, with the `step_s` that will use it."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.setup = stepper, stepper.answers.setup
        self.zero_s = stepper.answers.clock.epoch_s
        fleets = read_fleets(self.setup.net)
        self._rated_mw = float(fleets.n_devices @ fleets.rated[:, 0])
        self.n_too_late = 0  # readings

    def _seconds(self, name: str, time: Any) -> float:
        if time is None:
            return self.stepper.time_s()
        return self.stepper.answers.clock.seconds(name, time, self.zero_s)

    def _post(self, kind: str, sender: str, time_s: float, body: Any) -> Plain:
        if (step_s := self.stepper.post(kind, sender, time_s, body)) is None:
            self.n_too_late += kind == READING
            return {"step_s": None, "note": _TOO_LATE}
        return {"step_s": self.zero_s + step_s, "note": None}

    def heard(self, aggregator: str) -> None:
        """Note that an aggregator is in contact now, and so may from now on have a schedule."""
        if self.stepper.contacts.note_contact(aggregator, self.stepper.time_s()):
            self.stepper.contacts.store(self.stepper.record)

    def sent(self, answers: Answers, aggregator: str, devices: list[int] | None) -> None:
        """Note that an aggregator gets these `devices`' envelopes, or for None the command set."""
        self.stepper.contacts.note_fetch(answers, aggregator, self.stepper.time_s(), devices)

    def reading(self, sender: str, plain: Plain) -> Plain:
        """Take a reading, or a part of one."""
        time_s = self._seconds("time_s", plain.get("time_s"))
        reading = self.stepper.utility.live.checked_reading(plain | {"time_s": time_s})
        return self._post(READING, sender, time_s, reading.to_dict())

    def change(self, sender: str, changes: Any = None, history: History | None = None) -> Plain:
        """Change the net or fit a new history, and return what is now different."""
        entry = self.stepper.utility.take({"from": [sender]}, changes=changes, history=history)
        cells = cell_words(entry.get("changes", []))
        return {"changed": cells, "load_model": entry.get("load_model")}

    def _require_fleets(self, aggregator: str) -> None:
        if not self.setup.fleets or aggregator != self.setup.options.fleet_aggregator:
            raise InputError(f"{aggregator!r} has no fleets, so it has no reports or command sets.")

    def report(self, aggregator: str, plain: Plain) -> Plain:
        """Take the fleets' report."""
        self._require_fleets(aggregator)
        time_s = self._seconds("time_s", plain.get("time_s"))
        report = FleetReport.from_dict(plain | {"time_s": time_s})
        for part in fields(report):
            value, fleets = getattr(report, part.name), self.setup.fleets
            if isinstance(value, pd.Series) and sorted(value.index) != sorted(fleets):
                raise InputError(
                    f"{part.name} needs one value for each of fleets {listed(fleets)}."
                )
        if report.p_mw is not None:
            checks.number("p_mw", report.p_mw, 0, 2 * self._rated_mw)
        return self._post(REPORT, aggregator, time_s, replace(report, time_s=None).to_dict())

    def power(self, aggregator: str, kw: dict[str, float | None], time: Any = None) -> Plain:
        """Take what some of an aggregator's devices draw or give, in their own signs."""
        self.setup.devices.told({aggregator: kw})
        return self._post(POWER, aggregator, self._seconds("time_s", time), kw)

    def requests(self, aggregator: str, given: Any) -> Plain:
        """Take all that an aggregator asks for, in place of what it asked for before."""
        rows = self.setup.devices.checked_requests(aggregator, given, self._seconds)
        return self._post(REQUESTS, aggregator, self.stepper.time_s(), rows)

    def command_set(self, aggregator: str) -> CommandSet | None:
        """Return the fleets' command set, or None while none holds."""
        self._require_fleets(aggregator)
        answers = self.stepper.answers
        allowed = answers.command_set(self.zero_s)
        if allowed is None or (allowed.valid_until_s or 0) < self.stepper.now() - self.stepper.dt_s:
            return None
        self.sent(answers, aggregator, None)
        return allowed
