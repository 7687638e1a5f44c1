"""What `bound` and `serve` share: a live utility from the options, or from its state folder."""

import hashlib
import json
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import click

from pp_netsafe.cli import options
from pp_netsafe.common import checks
from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import InputError, listed
from pp_netsafe.service import FILE, IsoClock, LiveOptions, Record, RecordedUtility, Setup
from pp_netsafe.study import CaseOptions, open_net
from pp_netsafe.utility import Settings

_FILES = ("net", "devices", "flexible", "sensors", "history")
_OF_THE_RECORD = ("state", "new_setup", "keep_days")
_MOST_DIGESTED_BYTES = 1_000_000_000  # no reader takes a larger file


class Opening:
    """Opens a live utility. Its folder stays as it was unless all the input proves good."""

    def __init__(self, ctx: click.Context, values: dict[str, Any], stack: ExitStack) -> None:
        self._ctx, self._values, self._stack = ctx, values, stack
        self._folder: Path | None = values["state"]
        if self._folder is None and (values["new_setup"] or values["keep_days"] is not None):
            raise InputError("--new-setup and --keep-days are for a record. Give --state too.")
        if values["keep_days"] is not None:
            checks.positive("--keep-days", values["keep_days"])
        self.record = cache(self._open_record)
        has_file = self._folder is not None and (self._folder / FILE).exists()
        self.has_record = has_file and bool(self.record().last_number())

    def _open_record(self) -> Record:
        assert self._folder is not None
        return self._stack.enter_context(closing(Record(self._folder, writing=True)))

    def utility(self, now: float | None = None, **more: Any) -> RecordedUtility:
        """Return the utility, with `more` options. If it is new, its clock has seen `now`."""
        values = self._values | more
        source = self._source(values)
        if self.has_record and not values["new_setup"]:
            utility = RecordedUtility.resume(self.record())
            if source or set(options.given(self._ctx, values)) - set(_OF_THE_RECORD):
                self._refuse_other(utility.live.setup.source, source)
        elif values["net"] is None:
            folder = f" {self._folder} has no utility to go on from." * bool(self._folder)
            raise InputError(f"Give NET, a network file.{folder * (not self.has_record)}")
        else:
            utility = self._begin(values, source, now)
        if values["keep_days"] is not None:
            self.record().keep_for(values["keep_days"])
        answers = utility.live.answers
        for name, words in (answers.setup.words | {"Load": answers.load_words}).items():
            click.echo(f"{name + ':':7} {words}", err=True)
        if answers.step:
            click.echo(f"State:  goes on from {answers.clock.words(answers.time_s)}", err=True)
        return utility

    def _begin(
        self, values: dict[str, Any], source: dict[str, Any], now: float | None
    ) -> RecordedUtility:
        case = options.take(CaseOptions, values, reading=options.take_reading(values))
        zone = values["local_zone"] or case.reading.get("history", {}).get("timezone")
        clock = IsoClock(seconds_of_day("--start", case.start or 0), zone)
        if now is not None:
            clock = clock.at(now)
            case = replace(case, start=f"{clock.origin:%Y-%m-%d %H:%M}")
        settings, live = options.take(Settings, values), options.take(LiveOptions, values)
        setup = Setup.of(open_net(values["net"]), case, settings, live, source)
        return RecordedUtility.begin(setup, clock, self.record if self._folder else None)

    def _source(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the set-up's options that are not at their defaults, and each file's digest."""
        defaults = {one.name: one.default for one in self._ctx.command.params}
        source = {
            name: value
            for name, value in values.items()
            if name not in _OF_THE_RECORD and value not in (None, (), defaults[name])
            if value is not False or name in options.given(self._ctx, values)
        }
        for name in source.keys() & _FILES:
            source[name] = [Path(source[name]).name, _digest(Path(source[name]))]
        return json.loads(json.dumps(source))

    def _refuse_other(self, recorded: dict[str, Any], given: dict[str, Any]) -> None:
        def compared(source: dict[str, Any], name: str) -> Any:
            return source[name][1] if name in _FILES and name in source else source.get(name)

        flags = {one.name: one.opts[0] for one in self._ctx.command.params} | {"net": "NET"}
        names = [one for one in recorded | given if compared(recorded, one) != compared(given, one)]
        if names:
            raise InputError(
                f"{self._folder} was set up with another {listed(flags.get(n, n) for n in names)}. "
                "To go on from it, give only --state. To start afresh and keep its record, add "
                "--new-setup."
            )


def _digest(path: Path) -> str:
    """Return a file's SHA-256, or for anything else its name. Its reader says what is wrong."""
    try:
        if path.is_file() and path.stat().st_size <= _MOST_DIGESTED_BYTES:
            return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        pass
    return path.name
