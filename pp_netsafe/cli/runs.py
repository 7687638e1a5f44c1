"""Doing the runs of a command, with a progress bar, and keeping them in its folder."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import click
from tqdm import tqdm

from pp_netsafe.errors import InputError
from pp_netsafe.study import Finished, Folder, Run, Schedule, batch

Done = TypeVar("Done", Finished, Schedule)


@dataclass
class Job:
    """Where a command's runs are done and kept, and which have failed so far."""

    out: Path | None
    overwrite: bool
    workers: int | None
    scheduler: str | None
    as_json: bool
    command_line: str
    failures: list[dict[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError(
                "--workers starts a cluster and --scheduler joins one. Give one of them."
            )

    def fail(self, what: str, error: Exception | str) -> None:
        """Note a failure, to be reported when all the rest is done."""
        self.failures.append({"what": what, "message": str(error)})

    def raise_failures(self, *, named: bool = True) -> None:
        """Raise one error for all failures, if there are any."""
        if lines := [f"{one['what']}: " * named + one["message"] for one in self.failures]:
            raise InputError("\n".join(lines))

    @property
    def cluster_flag(self) -> str:
        """The option that asked for a cluster."""
        return "--scheduler" if self.scheduler else "--workers"

    def each(
        self, runs: Sequence[batch.Run], finish: batch.Finish[batch.Run, Done], unit: str
    ) -> Iterator[Done]:
        """Yield what came of each run as it ends, and note those that fail."""
        total = sum(one.n_steps for one in runs)
        interval_s = 0.2 if sys.stderr.isatty() else 5.0
        with tqdm(total=total, unit=unit, mininterval=interval_s, disable=not runs) as bar:

            def warn(words: str) -> None:
                bar.write(f"Warning: {words}", sys.stderr)

            outcomes = batch.serially(runs, finish, bar.update)
            if cluster := self.workers or self.scheduler:
                outcomes = batch.on_cluster(
                    runs, finish, bar.update, self.workers, self.scheduler, warn=warn
                )
            for one, outcome in outcomes:
                if isinstance(outcome, str):
                    self.fail(one.name, outcome)
                    continue
                for words in outcome.warnings if cluster else ():
                    warn(f"{one.name}: {words}")
                yield outcome

    def do(self, runs: list[Run], overviews: list[str]) -> tuple[list[Finished], bool]:
        """Do the runs that are not in the folder yet, beside which `overviews` will be written.

        Return all finished runs, and whether any had to be done.
        """
        folder = Folder(self.out, runs, self.overwrite, overviews) if self.out and runs else None
        found = {one.name: done for one in runs if folder and (done := folder.load(one))}
        pending = [one for one in runs if one.name not in found]
        if runs and not self.as_json:
            _describe(runs, len(found))
        try:
            for done in self.each(pending, Finished, "step"):
                found[done.run.name] = done
                if folder:
                    folder.save(done)
        except batch.ClusterError as error:
            self.fail(self.cluster_flag, f"{error} {_how_to_go_on(len(found), len(runs), folder)}")
        return [found[one.name] for one in runs if one.name in found], bool(pending)


def _how_to_go_on(n_finished: int, n_runs: int, folder: Folder | None) -> str:
    if not n_finished:
        return "No run has finished."
    if folder is None:
        return f"{n_finished} of {n_runs} runs finished. Add --out to keep runs for a second try."
    return (
        f"{n_finished} of {n_runs} runs are kept in {folder.path}. "
        "Repeat the command, without --overwrite, to do the rest."
    )


def _describe(runs: list[Run], n_found: int) -> None:
    for name, words in runs[0].case.assumptions.items():
        click.echo(f"{name + ':':7} {words}", err=True)
    if (n_cases := len({one.case_name for one in runs})) > 1:
        click.echo(f"That is {runs[0].case_name}, the first of {n_cases} cases.", err=True)
    if n_found:
        click.echo(
            f"{n_found} of {len(runs)} runs are in the folder already, and are kept.", err=True
        )
