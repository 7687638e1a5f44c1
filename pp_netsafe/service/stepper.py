"""Takes a step whenever the clock says so, from the messages that have come, and plans in between.

A step is for the instant T, a multiple of the step's length dt. It takes the messages from T − dt/2
to T + dt/4. Its envelopes hold from T + dt/2, so that each aggregator has them before the last ones
end, and the instant T + dt that they are certified for lies in their middle.
"""

import logging
import math
import re
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from pp_netsafe.errors import InputError, NetSafeError, NetSafeWarning
from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.contacts import CONTACTS, Contacts
from pp_netsafe.service.record import Message
from pp_netsafe.service.recorded import RecordedUtility

WAIT, DELAY = 0.25, 0.5  # in steps
READING, REPORT, POWER, REQUESTS = "reading", "report", "power", "requests"
_NAP_S = 0.25  # the longest that a fetch waits to be stored, while there is no other work
_MOST_PLANNED = 16  # intervals in one entry
_NUMBER = re.compile(r"\d[\d.,]*")  # a note is not logged again for new figures alone
_LOG = logging.getLogger(__name__)


class Stepper:
    """`now` gives seconds since 1970. The counts are since this process began."""

    def __init__(self, utility: RecordedUtility, now: Callable[[], float] = time.time) -> None:
        assert utility.record is not None
        self.utility, self.record = utility, utility.record
        self.contacts = Contacts.of(self.record)
        self.now = utility.now = now
        if self.answers.clock.origin is None or self.answers.clock.origin.tz is None:
            raise InputError(
                f"The steps in {self.record.folder} had no times with a UTC offset, so they cannot "
                "go on by the machine's clock. Give NET with --new-setup, or name another folder."
            )
        self.dt_s = utility.live.setup.settings.dt_s
        self.n_steps = self.n_late = self.n_failed = 0
        self.step_seconds = 0.0  # that the last step took
        self.problems: dict[str, str] = {}  # why the last "step" or "plan" failed
        self._tried = self.step_of(self.answers.time_s) if self.answers.step else -math.inf
        self._is_first, self._may_plan = True, True
        self._plan_seconds = 0.0  # for one interval
        self._taking = threading.Lock()

    @property
    def answers(self) -> Answers:
        """The last answers that were stored."""
        return self.utility.live.answers

    def time_s(self) -> float:
        """Return the present time by the utility's clock."""
        return self.now() - self.answers.clock.epoch_s

    def step_of(self, time_s: float) -> int:
        """Return the number of the step that is nearest to a time."""
        return math.floor(time_s / self.dt_s + 0.5)

    def _due(self) -> int:
        return math.floor(self.time_s() / self.dt_s - WAIT + 1e-6)

    def _spare_s(self) -> float:
        return (self._due() + 1 + WAIT) * self.dt_s - self.time_s()

    @property
    def is_healthy(self) -> bool:
        """Whether the last step's answers hold now, and no later one has failed."""
        is_current = -self.dt_s < self.time_s() - self.answers.time_s < (1 + DELAY) * self.dt_s
        return self.answers.step is not None and is_current and "step" not in self.problems

    def post(self, kind: str, sender: str, time_s: float, body: Any) -> float | None:
        """Store a message for the step of its time, and return that, or None if it has been taken.

        A second report replaces the first. So do requests, which any later step takes.
        """
        if time_s > self.time_s() + WAIT * self.dt_s:
            raise InputError(
                f"The time is {time_s - self.time_s():.3g} s ahead of the utility's clock. Set the "
                "sender's clock, or leave the time out."
            )
        with self._taking:
            number = self.step_of(time_s)
            if kind == REQUESTS:
                number = int(max(self._due(), self._tried + 1))
                time_s = number * self.dt_s
            elif number <= max(self._due() - 1, self._tried):
                return None
            self.record.post(kind, sender, time_s, body, replaces=kind in (REPORT, REQUESTS))
        return number * self.dt_s

    def rehearse(self) -> None:
        """Take a step and drop it, so that the first true one finds its kernels compiled."""
        entry = {"step": {"time_s": self._due() * self.dt_s}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NetSafeWarning)
            self.utility.live.after(entry | {"plan": {"most": 1}})

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set."""
        while not stop.is_set():
            if not self.work():
                stop.wait(min(self._spare_s(), _NAP_S))

    def work(self) -> bool:
        """Take the step that is due, or else plan a little. Return whether there was work."""
        due, began = self._due(), time.perf_counter()
        if due > self._tried:
            missed = 0 if self._is_first else int(due - self._tried) - 1
            is_done = self._attempt("step", lambda: self._step(due))
            is_late = not self._is_first and self.time_s() > (due + DELAY) * self.dt_s
            self.n_steps, self.n_failed = self.n_steps + is_done, self.n_failed + (not is_done)
            self.n_late, self._is_first = self.n_late + missed + is_late, False
            self.step_seconds, self._may_plan = time.perf_counter() - began, is_done
            self._plan_seconds *= 0.9  # so that one slow interval does not end all planning
            if missed or is_late:
                _LOG.warning("A step is late. It took %.3g s.", self.step_seconds)
            return True
        self.contacts.store(self.record)
        if due < self._tried - 1:
            words = "The machine's clock is behind the last step. Set it, or use --new-setup."
            self._report("step", words)
        # Planning must not hold the next step up, so it takes at most half of the time until then.
        each_s = max(self._plan_seconds, self.step_seconds, 1e-3)
        most = min(int(self._spare_s() / 2 / each_s), _MOST_PLANNED) if self._may_plan else 0
        if not (most := most and min(most, len(self.utility.live.unplanned(self.time_s())))):
            return False
        entry = {"plan": {"from_s": self.time_s(), "most": most}}
        self._may_plan = self._attempt("plan", lambda: self.utility.take(entry))
        self._plan_seconds = (time.perf_counter() - began) / most
        return True

    def _attempt(self, what: str, action: Callable[[], object]) -> bool:
        """The service outlives a fault: its answers run out, and the next step tries again."""
        try:
            action()
            self.answers.at(self.time_s())  # which lays the timeline out before a request needs it
        except NetSafeError as error:
            self._report(what, str(error))
        except Exception as error:
            self._report(what, f"{type(error).__name__}: {error}", with_trace=True)
        else:
            if self.problems.pop(what, None):
                _LOG.warning("The %s has succeeded again.", what)
            return True
        return False

    def _report(self, what: str, problem: str, *, with_trace: bool = False) -> None:
        if self.problems.get(what) != problem:
            words = "The %s has failed, and gives no answer: %s"
            _LOG.error(words, what, problem, exc_info=with_trace)
        self.problems[what] = problem

    def _step(self, number: int) -> None:
        last, time_s = self.answers, number * self.dt_s
        with self._taking:
            self._tried = number
            inbox = [one for one in self.record.inbox() if one.kind != CONTACTS]
        messages = [one for one in inbox if self.step_of(one.time_s) <= number]
        fresh = [one for one in messages if self.step_of(one.time_s) == number]
        step = _merged(fresh, time_s) | {"time_s": time_s, "delay_s": DELAY * self.dt_s}
        step["silent"] = self.contacts.silent(last)
        entry: Plain = {"step": step, "fetched": self.contacts.fetched(last)}
        entry["from"] = sorted({one.sender for one in fresh if one.kind == READING})
        if requests := {one.sender: one.body for one in messages if one.kind == REQUESTS}:
            entry["requests"] = requests
        if (clock := last.clock.at(last.clock.epoch_s + time_s)) != last.clock:
            entry["clock"] = clock.to_state()
        try:
            self.utility.take(entry, taken=[one.id for one in messages])
        except Exception:  # they are of no use to a later step, and must not pile up
            self.record.discard([one.id for one in messages if one.kind != REQUESTS])
            raise
        notes, earlier = ((one.step or {}).get("notes") for one in (self.answers, last))
        if notes and _NUMBER.sub("", str(notes)) != _NUMBER.sub("", str(earlier)):
            _LOG.info("%s: %s", clock.words(time_s), "; ".join(notes))


def _merged(messages: list[Message], time_s: float) -> Plain:
    """Return one step's reading, report and power. Of two values for one thing, the later wins."""
    step: Plain = {READING: None, REPORT: None, POWER: {}}
    for one in messages:
        if one.kind == READING:
            step[READING] = _overlaid(step[READING], one.body) | {"time_s": time_s}
        elif one.kind == REPORT:
            step[REPORT] = one.body
        elif one.kind == POWER:
            step[POWER] = _overlaid(step[POWER], {one.sender: one.body})
    return step


def _overlaid(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _overlaid(under.get(key), value) for key, value in over.items()}
    return under if over is None else over
