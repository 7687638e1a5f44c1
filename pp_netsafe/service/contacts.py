"""When each aggregator was last heard of, and whether it has fetched the last step's answers."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, field

from pp_netsafe.service.answers import Answers
from pp_netsafe.service.database import StorageError
from pp_netsafe.service.record import Record

ENVELOPES, COMMAND_SET = "envelopes", "command_set"
CONTACTS = "contacts"  # the kind of the inbox's one message that no step takes


@dataclass
class Contacts:
    """Any thread may use it. Times are by the utility's clock."""

    last_s: dict[str, float] = field(default_factory=dict)
    # By kind and aggregator: the last step that it has had whole, and when it first did.
    steps: dict[str, dict[str, list[float]]] = field(
        default_factory=lambda: {ENVELOPES: {}, COMMAND_SET: {}}
    )
    _has_news: bool = False  # since they were stored
    _storing: threading.Lock = field(default_factory=threading.Lock)
    _step_of_device: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Record) -> "Contacts":
        """Return the contacts as they were last stored."""
        return next((cls(**one.body) for one in record.inbox() if one.kind == CONTACTS), cls())

    def store(self, record: Record) -> None:
        """Keep any news for a restart. If the disk is full, the next call tries again."""
        with self._storing:
            if self._has_news:
                self._has_news = False
                steps = {kind: own.copy() for kind, own in self.steps.items()}
                plain = {"last_s": self.last_s.copy(), "steps": steps}
                try:
                    record.post(CONTACTS, "", 0.0, plain, replaces=True)
                except StorageError:  # which the next step reports
                    self._has_news = True

    def note_contact(self, aggregator: str, time_s: float) -> bool:
        """Note a request. Return whether it is the aggregator's first."""
        is_first, self.last_s[aggregator] = aggregator not in self.last_s, time_s
        if is_first:
            self._has_news = True
        return is_first

    def silent(self, answers: Answers) -> list[str]:
        """Return those that may follow older envelopes than the last step's."""
        fetched = self.fetched(answers)[ENVELOPES]
        return [name for name in answers.devices.of if name in self.last_s and name not in fetched]

    def note_fetch(
        self, answers: Answers, aggregator: str, time_s: float, devices: Iterable[int] | None
    ) -> None:
        """Note that it has the envelopes of some of its `devices`, or for None the command set."""
        if answers.step is None:
            return
        step_s = answers.time_s
        if devices is not None:
            self._step_of_device |= dict.fromkeys(devices, step_s)
            own = answers.devices.of.get(aggregator, {}).values()
            if not own or any(self._step_of_device.get(at) != step_s for at in own):
                return
        known = self.steps[COMMAND_SET if devices is None else ENVELOPES]
        if known.get(aggregator, [None])[0] != step_s:
            known[aggregator], self._has_news = [step_s, round(time_s, 3)], True

    def fetched(self, answers: Answers) -> dict[str, dict[str, float]]:
        """Return when each aggregator first had all of the last step's answers of each kind."""
        return {
            kind: {
                name: at for name, (step_s, at) in own.copy().items() if step_s == answers.time_s
            }
            for kind, own in self.steps.items()
        }
