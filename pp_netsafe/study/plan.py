"""A study as a list of runs: every net, signal, seed and replayed day, under every policy."""

import copy
import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.series import per_step
from pp_netsafe.errors import InputError, NetSafeError, NetSafeWarning
from pp_netsafe.io import read_meter_history, read_regulation_signal
from pp_netsafe.messages import is_from_opendss
from pp_netsafe.simulation import POLICIES, SimulationResult, simulate
from pp_netsafe.study.case import (
    BUILT_IN,
    Case,
    CaseOptions,
    differs_from_format_1,
    make_case,
    open_net,
)
from pp_netsafe.study.replay import MeterRecord, ReplayDay, wanted_days
from pp_netsafe.study.synthetic import synthetic_signal
from pp_netsafe.study.warned import kept_warnings
from pp_netsafe.utility import Settings

SYNTHETIC = "synthetic"
AUDIT_REPLAYS = 1000
SIGNS = {"load": "raises", "pjm": "lowers"}  # what a positive signal does to consumption


@dataclass(frozen=True)
class RunOptions:
    """The options that all runs of a study share."""

    hours: float | None = None
    dt_s: float = 10.0
    capacity: float = 0.4
    sign: str = "load"
    beta: float = 1e-3
    method: str = "exact"
    estimator: str = "filter"
    audit_replays: int = 0
    source_std_pu: float = 0.0
    signal_reading: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """One run, with all that a worker needs."""

    case_name: str  # of the net, signal, seed and day; safe in a file's name
    inputs: dict[str, Any]  # net, signal and seed, as the user gave them, and a replay's day
    fingerprint: str  # of everything that the result depends on
    policy: str
    epsilon: float | None
    case: Case
    reference_mw: Floats
    options: RunOptions
    seed: int  # of its random numbers, which in a replay differs by day
    suffix: str = ""  # of its name, where runs of one case and policy differ in their options

    @property
    def name(self) -> str:
        """The name of the run's files."""
        epsilon = f"-{self.epsilon}" if self.epsilon else ""
        return f"{self.case_name}_{self.policy}{epsilon}{self.suffix}"

    @property
    def n_steps(self) -> int:
        """The number of times that `simulate` reports progress."""
        return len(self.reference_mw)

    def simulate(
        self, progress: Callable[[], object] | None = None
    ) -> tuple[SimulationResult, list[str]]:
        """Return the result, and the warnings that it gave."""
        case, options = self.case, self.options
        with kept_warnings() as said:
            # The finding says this, in the user's terms.
            warnings.filterwarnings("ignore", "actual has means over", NetSafeWarning)
            result = simulate(
                case.net, self.reference_mw, loads=case.loads, policy=self.policy,
                limits=case.limits, epsilon=self.epsilon or 0.05, beta=options.beta,
                dt_s=options.dt_s, seed=self.seed, method=options.method,
                estimator=options.estimator, ambient_c=case.ambient_c,
                audit_replays=options.audit_replays, progress=progress, sensors=case.sensors,
                actual=case.actual, source_std_pu=options.source_std_pu,
                three_phase=case.three_phase,
            )  # fmt: skip
        return result, said


@dataclass(frozen=True)
class Study:
    """What the user asked for."""

    nets: tuple[str, ...] = (BUILT_IN,)
    signals: tuple[str, ...] = (SYNTHETIC,)
    seeds: tuple[int, ...] = (0,)
    policies: tuple[str, ...] = ("tracking", "netsafe")
    epsilons: tuple[float, ...] = (0.05, 0.02)
    replay_days: tuple[str, ...] = ()  # one number, or dates
    case: CaseOptions = field(default_factory=CaseOptions)
    run: RunOptions = field(default_factory=RunOptions)

    def __post_init__(self) -> None:
        run = self.run
        for epsilon in self.epsilons:
            Settings(
                epsilon=epsilon, beta=run.beta, method=run.method, estimator=run.estimator,
                dt_s=run.dt_s,
            )  # fmt: skip
        for policy in self.policies:
            checks.choice("--policy", policy, POLICIES)
        for seed in self.seeds:
            checks.whole("--seed", seed, 0)
        checks.number("--capacity", run.capacity, 0)
        checks.choice("--sign", run.sign, tuple(SIGNS))
        if run.hours is not None:
            checks.positive("--hours", run.hours)
        checks.number("--source-std", run.source_std_pu, 0, 0.1)
        if self.replay_days and not self.case.replay:
            raise InputError("--replay-days needs --replay, with the file of meters.")
        wanted_days(self.replay_days)
        if self.case.sensors and "netsafe" not in self.policies:
            raise InputError("Only --policy netsafe reads --sensors. Add it, or drop --sensors.")
        if self.case.sensors and run.estimator == "flat":
            raise InputError("--estimator flat needs every bus metered. Drop it, or --sensors.")

    def plan(self, fail: Callable[[str, NetSafeError], None]) -> list[Run]:
        """Read every file and return the runs. A net that cannot be used goes to `fail`."""
        signals = {name: self._signal(name, self.seeds[0]) for name in self.signals}
        meters = None
        if self.case.replay:
            meters = read_meter_history(self.case.replay, **self.case.reading.get("replay", {}))
        runs: list[Run] = []
        for name, label in _labels(self.nets).items():
            try:
                runs += list(self._runs_of(name, label, signals, meters))
            except NetSafeError as error:
                fail(name, error)
        return runs

    def _signal(self, name: str, seed: int) -> pd.Series:
        hours = self.run.hours or 2.0
        if _is_synthetic(name):
            return synthetic_signal(hours, seed=seed)
        signal = read_regulation_signal(
            name, start=self.case.clock, hours=self.run.hours, **self.run.signal_reading
        )
        return signal[signal.index < hours * 3600]  # by default two hours, or all of a shorter file

    def _runs_of(
        self,
        net_name: str,
        net_label: str,
        signals: dict[str, pd.Series],
        meters: pd.DataFrame | None,
    ) -> Iterator[Run]:
        net, options = open_net(net_name), self.run
        files = [self.case.devices, self.case.ambient, self.case.history, net_name]
        # Only if given, so that a run without them has the fingerprint that it had in format 1.
        files += filter(None, [self.case.sensors, self.case.replay])
        files += filter(None, [self.case.sgen_profile, self.case.sgen_forecast])
        shared = [_changed(self.case), _changed(options), [_digest(file) for file in files]]
        if is_from_opendss(net):  # a master file is only one of the files that make it
            shared.append(_fingerprint(pp.to_json(net)))
        meaning = f"a positive signal {SIGNS[options.sign]} consumption"
        duration_s = max(signal.index[-1] for signal in signals.values())
        days: list[ReplayDay | None] = [None]
        if meters is not None:
            record = MeterRecord(str(self.case.replay), meters, net, self.case.meters_by)
            days = [*record.days(self.replay_days, self.case.clock, duration_s)]
        for seed, day in itertools.product(dict.fromkeys(self.seeds), days):
            case = make_case(copy.deepcopy(net), self.case, seed, duration_s, day)
            if options.source_std_pu:
                case.assumptions["Source"] = f"synthetic drift of {options.source_std_pu:g} pu"
            own_seed, when = (day.seed(seed), [str(day.begin)]) if day else (seed, [])
            # The same device list was run as balanced while its column of phases was ignored.
            more = [*when, "three phases"] if self.case.is_three_phase(case.net) else when
            if differs_from_format_1(case, self.case):  # a stored run then had another load
                more = [*more, f"levels {case.levels}"]
            for name, label in _labels(self.signals).items():
                signal = self._signal(name, own_seed) if _is_synthetic(name) else signals[name]
                reference = self._reference(case, signal)
                words = f"{Path(name).name}, capacity {options.capacity:g}; {meaning}"
                own = replace(case, assumptions=case.assumptions | {"Signal": words})
                title = f"{net_label}_{label}_seed{seed}"
                inputs = {"net": net_name, "signal": name, "seed": seed}
                if day:
                    title, inputs["day"] = f"{title}_{day.date}", str(day.date)
                for policy, epsilon in self._policies():
                    fingerprint = _fingerprint(shared, _digest(name), seed, policy, epsilon, *more)
                    yield Run(
                        title,
                        inputs,
                        fingerprint,
                        policy,
                        epsilon,
                        own,
                        reference,
                        options,
                        own_seed,
                    )

    def _policies(self) -> Iterator[tuple[str, float | None]]:
        """Yield each policy once, and the one with the bound once for each epsilon."""
        for policy in dict.fromkeys(self.policies):
            for epsilon in dict.fromkeys(self.epsilons) if policy == "netsafe" else [None]:
                yield policy, epsilon

    def _reference(self, case: Case, signal: pd.Series) -> Floats:
        """Return baseline × (1 + capacity × signal) at each step."""
        options = self.run
        swing = per_step("The signal", signal, options.dt_s) * (-1 if options.sign == "pjm" else 1)
        return case.baseline_mw(len(swing), options.dt_s) * (1 + options.capacity * swing)


def _is_synthetic(signal: str) -> bool:
    return signal == SYNTHETIC and not Path(signal).exists()


def _labels(names: tuple[str, ...]) -> dict[str, str]:
    """Return a distinct label for each file, made from its name."""
    labels: dict[str, str] = {}
    for name in dict.fromkeys(names):
        label = stem = re.sub(r"[^\w.-]+", "-", Path(name).stem).strip("-.")[:60] or "file"
        while label.casefold() in map(str.casefold, labels.values()):
            label = f"{stem}-{len(labels) + 1}" if label == stem else label + "x"
        labels[name] = label
    return labels


def _changed(options: CaseOptions | RunOptions) -> dict[str, Any]:
    """Return the options that are not at their default, so that new ones keep old fingerprints."""
    default = vars(type(options)())
    return {name: value for name, value in vars(options).items() if value != default[name]}


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest(name: str | None) -> str | None:
    """Return a file's checksum, or the name itself where it is no file."""
    if name is None or not Path(name).is_file():
        return name
    digest = hashlib.sha256()
    with Path(name).open("rb") as file:
        while chunk := file.read(1 << 22):
            digest.update(chunk)
    return digest.hexdigest()
