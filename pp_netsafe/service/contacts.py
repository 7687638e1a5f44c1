"""When each aggregator was last heard of, and whether it has fetched the last step's answers."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from pp_netsafe.service.answers import Answers

ENVELOPES, COMMAND_SET = "envelopes", "command_set"


@dataclass
class Contacts:
    """It is not saved: after a restart, each aggregator is silent until it fetches again."""

    last_s: dict[str, float] = field(default_factory=dict)
    _step_of_device: dict[int, float] = field(default_factory=dict)
    _fetched: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)

    def note_fetch(
        self, answers: Answers, aggregator: str, time_s: float, devices: Iterable[int] | None
    ) -> None:
        """Note that it has the envelopes of some of its `devices`, or for None the command set."""
        step_s = answers.time_s
        if devices is not None:
            self._step_of_device |= dict.fromkeys(devices, step_s)
            own = answers.devices.of.get(aggregator, {}).values()
            if not own or any(self._step_of_device.get(at) != step_s for at in own):
                return
        key = COMMAND_SET if devices is None else ENVELOPES, aggregator
        if self._fetched.get(key, (None,))[0] != step_s:
            self._fetched[key] = step_s, time_s

    def fetched(self, answers: Answers) -> dict[str, dict[str, float]]:
        """Return when each aggregator first had all of the last step's answers of each kind."""
        found: dict[str, dict[str, float]] = {ENVELOPES: {}, COMMAND_SET: {}}
        for (kind, name), (step_s, time_s) in self._fetched.copy().items():
            if step_s == answers.time_s:
                found[kind][name] = round(time_s, 3)
        return found
