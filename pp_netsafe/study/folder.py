"""A folder of results. Each run is a CSV of its steps and a JSON record, written last."""

import json
import platform
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from pp_netsafe import __version__
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io import write_table, write_text
from pp_netsafe.simulation import SimulationResult
from pp_netsafe.study.plan import Run

FORMAT_VERSION = 2
_SINCE_2 = {"n_readings": 0, "n_outside": 0, "notes": ""}  # columns, and their value in format 1
_TEXT = ("binding", "notes")
_FORMAT = "pp-netsafe run"
_SCALARS = ("policy", "epsilon", "dt_s", "n_devices", "baseline_mw", "seconds")
_PACKAGES = ("pandapower", "numba", "numpy", "scipy", "pandas")
Item = TypeVar("Item")
Key = TypeVar("Key")


@dataclass(frozen=True)
class Finished:
    """A run and what came of it."""

    run: Run
    result: SimulationResult
    warnings: list[str]
    versions: dict[str, str]

    def summary(self) -> dict[str, Any]:
        """Return the run's inputs and figures."""
        return self.run.inputs | self.result.summary()


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Return the items that share each key, in the order in which they first come."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def versions() -> dict[str, str]:
    """Return the versions that a result depends on."""
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"pp-netsafe": __version__, "Python": platform.python_version(), **packages}


def prepare(path: Path, names: Iterable[str], overwrite: bool) -> None:
    """Make the folder, and refuse to replace any of the files `names` in it unless asked."""
    if not overwrite and (taken := [name for name in names if (path / name).exists()]):
        raise InputError(
            f"{path} already holds {listed(taken, 3)}. Choose another --out, or add --overwrite."
        )
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out {path} cannot be made: {error.strerror}. Choose another."
        ) from None


class Folder:
    """The folder of one study. Runs of that study that are already in it are kept.

    `overviews` names the files that will be written beside those of the runs.
    """

    def __init__(
        self, path: Path, runs: list[Run], overwrite: bool, overviews: Iterable[str] = ()
    ) -> None:
        self.path = path
        self._records = {} if overwrite else self._read_records()
        wanted = {run.name: run.fingerprint for run in runs}
        others = [n for n, kept in self._records.items() if wanted.get(n) != kept["fingerprint"]]
        # With a record of ours there, the other files of these names are this study's own.
        names = [f"{name}.json" for name in others or wanted.keys() - self._records.keys()]
        if not self._records:
            names += [*overviews, *(f"{name}.csv" for name in wanted)]
        prepare(path, sorted(set(names)), overwrite)
        self._to_replace = list(wanted) if overwrite else []

    def _read_records(self) -> dict[str, dict[str, Any]]:
        records = {}
        for file in sorted(self.path.glob("*_seed*.json")):
            try:
                record = json.loads(file.read_text(encoding="utf-8"))
            except (OSError, ValueError):
                continue
            if isinstance(record, dict) and record.get("format") == _FORMAT:
                if record["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{file} was written by a later release. Upgrade pp-netsafe.")
                records[file.stem] = record
        return records

    def load(self, run: Run) -> Finished | None:
        """Return the run's result, if it is in the folder."""
        record, steps_file = self._records.get(run.name), self.path / f"{run.name}.csv"
        if record is None:
            return None
        try:
            steps = pd.read_csv(
                steps_file,
                index_col="step",
                float_precision="round_trip",
                dtype=dict.fromkeys(_TEXT, str),
            )
            intact = len(steps) == record["summary"]["n_steps"] and list(steps) == record["columns"]
        except FileNotFoundError:
            return None
        except (OSError, ValueError):
            intact = False
        if not intact:
            raise InputError(f"{steps_file} has been changed. Move it away, or add --overwrite.")
        elements = pd.DataFrame(record["elements"]).set_index(["table", "index"])
        elements = elements.astype(dict.fromkeys(elements.columns[:4], float))
        absent = {name: value for name, value in _SINCE_2.items() if name not in steps}
        steps = steps.assign(**absent).fillna(dict.fromkeys(_TEXT, ""))
        result = SimulationResult(**record["result"], steps=steps, elements=elements)
        return Finished(run, result, record["warnings"], record["versions"])

    def save(self, done: Finished) -> None:
        """Write one run."""
        # Old records go only now, so that a command which fails before its first run leaves them,
        # and all at once, so that an interrupted one cannot pair an old record with new steps.
        while self._to_replace:
            (self.path / f"{self._to_replace.pop()}.json").unlink(missing_ok=True)
        run, result = done.run, done.result
        elements = result.elements.reset_index().astype(object)
        record = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            "fingerprint": run.fingerprint,
            "summary": done.summary(),
            "assumptions": run.case.assumptions,
            "warnings": done.warnings,
            "versions": done.versions,
            "result": {name: getattr(result, name) for name in _SCALARS},
            "columns": list(result.steps),
            "elements": elements.where(elements.notna(), None).to_dict("list"),
        }
        write_table(result.steps, self.path / f"{run.name}.csv", index=True)
        write_text(json.dumps(record), self.path / f"{run.name}.json")
