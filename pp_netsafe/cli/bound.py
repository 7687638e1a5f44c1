"""`pp-netsafe bound`: the live utility on standard input. One JSON line in, one out."""

import json
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, BinaryIO

import click

from pp_netsafe.cli.live import Opening
from pp_netsafe.errors import NetSafeError
from pp_netsafe.messages import CommandSet
from pp_netsafe.service import Answers, Lines, StorageError, cell_words, lines_of

_UTC_WARNING = (
    "Warning: The times are in UTC, and the load's time of day is taken to be so too. "
    "If it is local, give --local-zone."
)


def run(ctx: click.Context, values: dict[str, Any], source: BinaryIO) -> None:
    """Answer each line of `source` until it ends. What only the utility may see goes to stderr."""
    with ExitStack() as stack:
        utility = Opening(ctx, values, stack).utility()
        lines = Lines(utility)
        for number, line in enumerate(lines_of(source), 1):
            if line is not None and not line.strip():
                continue
            had_origin = utility.live.answers.clock.origin is not None
            try:
                answer, entry = lines.answer(line)
            except NetSafeError as error:
                problem = {"line": number, "error": str(error)}
                click.echo(json.dumps({"type": "error", "version": 1, **problem}))
                if isinstance(error, StorageError):  # the next lines may rest on this one
                    raise
            else:
                if not had_origin:
                    _tell_origin(utility.live.answers)
                click.echo(json.dumps(answer))
                for words in _remarks(utility.live.answers, entry) if entry else ():
                    click.echo(f"Line {number}: {words}", err=True)


def _tell_origin(answers: Answers) -> None:
    clock, case = answers.clock, answers.setup.case
    if clock.origin is not None:
        click.echo(f"Clock:  time_s counts from {clock.origin.isoformat()}", err=True)
        if (
            clock.origin.tzname() == "UTC"
            and not clock.zone
            and (case.history or case.profiles_day)
        ):
            click.echo(_UTC_WARNING, err=True)


def _remarks(answers: Answers, entry: dict[str, Any]) -> list[str]:
    """Return what has changed, and a step's answers if they have notes or are infeasible."""
    found = cell_words(entry.get("changes", []))
    found += [f"the load model is now {answers.load_words}"] * ("load_model" in entry)
    if "step" not in entry or not (step := answers.step):
        return found
    notes, envelopes = list(step["notes"]), step["envelopes"]
    if envelopes and "infeasible" in envelopes["status"]:
        notes.append(f"the envelopes are infeasible, at {'; '.join(envelopes['binding'])}")
    if (allowed := step["command_set"]) and (notes or allowed["status"] == "infeasible"):
        notes = [*step["command_binding"], *notes]
        return [*found, repr(replace(CommandSet.from_dict(allowed), notes=tuple(notes)))]
    return found + ["; ".join(notes)] * bool(notes)
