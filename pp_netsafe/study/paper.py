"""The case study of Jang, Ozay and Mathieu: its runs, its Table I, and the curve of its Fig. 3."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

from pp_netsafe.aggregator import Aggregator
from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, NetSafeError
from pp_netsafe.fleet import baseline_mw
from pp_netsafe.messages import MeterReading, read_fleets
from pp_netsafe.study.case import BUILT_IN, CaseOptions
from pp_netsafe.study.folder import Finished, grouped
from pp_netsafe.study.plan import SYNTHETIC, Run, RunOptions, Study
from pp_netsafe.utility import Utility

CONFIDENCE = 0.95
HOURS = 2.0  # of the paper's runs
PEAK_S = 3600.0  # the middle of the paper's load ramp
CURVE_SCENARIOS = 20_000  # at each command; the paper has a million
_MAX_SEEDS, _MAX_HOURS, _MAX_STEP_S = 1000, 24, 600
_PAPERS = "_chernoff"  # ends the file names of the runs with the paper's own method


@dataclass(frozen=True)
class Algorithm:
    """A row of the table. The published figures are text, to keep the digits that were printed."""

    name: str
    policy: str
    epsilon: float | None = None
    suffix: str = ""
    published_rmse_kw: str | None = None
    published_safety: str | None = None


# The published figures are those of Table I in arXiv:2301.05303, and in its order.
ALGORITHMS = (
    Algorithm("Tracking benchmark", "tracking", None, "", "77.05", "0.908"),
    Algorithm("OPF benchmark", "opf", None, "", "168.3", "1.00"),
    Algorithm("Paper's method, ε = 0.05", "netsafe", 0.05, _PAPERS, "102.8", "0.981"),
    Algorithm("Paper's method, ε = 0.02", "netsafe", 0.02, _PAPERS, "118.8", "0.986"),
    Algorithm("Our default, ε = 0.05", "netsafe", 0.05),
    Algorithm("Our default, ε = 0.02", "netsafe", 0.02),
)


@dataclass(frozen=True)
class Mean:
    """A mean over independent runs, and the half-width of its confidence interval if it has one."""

    value: float
    half_width: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        """Return the mean with Student's interval, which a single value does not have."""
        if len(values) == 1:
            return cls(float(values[0]), None)
        reach = stats.t.isf((1 - CONFIDENCE) / 2, len(values) - 1)
        return cls(float(np.mean(values)), float(reach * stats.sem(values)))

    def __format__(self, form: str) -> str:
        interval = "" if self.half_width is None else f" ± {self.half_width:{form}}"
        return f"{self.value:{form}}{interval}"


@dataclass(frozen=True)
class Row:
    """One algorithm's runs, with the first day and seed first."""

    algorithm: Algorithm
    runs: list[Finished]

    @property
    def rmse_kw(self) -> Mean:
        """The RMSE of the fleets' power from the reference."""
        return Mean.of([done.result.rmse_kw for done in self.runs])

    @property
    def safety(self) -> Mean:
        """The share of steps that broke no limit."""
        return Mean.of([done.result.safety for done in self.runs])


@dataclass(frozen=True)
class Paper:
    """What the user asked for: `n_seeds` runs of each algorithm on each signal."""

    net: str = BUILT_IN
    signals: tuple[str, ...] = (SYNTHETIC,)
    n_seeds: int = 1
    start: str = "13:00"
    run: RunOptions = field(default_factory=lambda: RunOptions(HOURS))

    def __post_init__(self) -> None:
        checks.whole("--seeds", self.n_seeds, 1, _MAX_SEEDS)
        checks.number("--hours", checks.positive("--hours", self.run.hours), 0, _MAX_HOURS)
        checks.number("--dt", self.run.dt_s, 1, _MAX_STEP_S)

    def plan(self) -> list[Run]:
        """Read every file and return the runs. Raise now if the net will not do for one of them."""
        signals, runs = list(dict.fromkeys(self.signals)), []
        case = CaseOptions(start=self.start, three_phase=False)
        papers = replace(self.run, method="chernoff", estimator="flat")
        for day, signal in enumerate(signals):
            # No two runs of a row share a seed, and more seeds leave the earlier ones as they are.
            seeds = tuple(range(day, self.n_seeds * len(signals), len(signals)))
            study = Study(
                (self.net,), (signal,), seeds, ("opf", "tracking", "netsafe"), case=case,
                run=self.run,
            )  # fmt: skip
            runs += _planned(study)
            own = _planned(replace(study, policies=("netsafe",), run=papers))
            runs += [replace(run, suffix=_PAPERS) for run in own]
        self._try_out(runs[0])
        return runs

    def _try_out(self, opf: Run) -> None:
        """Take one step of the OPF and one point of the curve, which both refuse some nets."""
        try:
            replace(opf, reference_mw=opf.reference_mw[:1]).simulate()
            safety_curve(opf, [0.0])
        except NetSafeError as error:
            reason = str(error).partition(" Use policy=")[0]  # that remedy is the library's
            raise InputError(
                f"--net {self.net} will not do for the paper's study: {reason} Give another net, "
                "or run `pp-netsafe study` on this one."
            ) from None


def _planned(study: Study) -> list[Run]:
    """Return a study's runs, or raise an error that names the option with the unusable file."""
    net_errors: list[NetSafeError] = []
    try:
        runs = study.plan(lambda _, error: net_errors.append(error))
    except NetSafeError as error:
        raise InputError(f"--signal: {error}") from None
    if net_errors:
        raise InputError(f"--net: {net_errors[0]}")
    return runs


def table(finished: list[Finished]) -> list[Row]:
    """Return Table I, from all runs of a plan."""
    runs = grouped(finished, lambda done: (done.run.policy, done.run.epsilon, done.run.suffix))
    return [Row(one, runs[one.policy, one.epsilon, one.suffix]) for one in ALGORITHMS]


def safety_curve(run: Run, commands: Sequence[float] | None = None) -> pd.DataFrame:
    """Return ν(u) by the paper's estimator, at the load's peak on the run's feeder.

    Each bus reads its median load, plus its fleets at the mean duty cycle of all devices.
    """
    net, loads, options = run.case.net, run.case.loads, run.options
    fleets = read_fleets(net)
    rated = fleets.n_devices[:, None] * fleets.rated  # (fleets, [p_mw, q_mvar])
    devices = pd.DataFrame(rated * baseline_mw(net) / rated[:, 0].sum(), fleets.bus)
    sites = pd.DataFrame(np.hstack(loads.quantiles(PEAK_S, np.zeros(1))), loads.bus)
    load = pd.concat([sites[~loads.is_sgen], devices]).groupby(level=0).sum()
    sgen = sites[loads.is_sgen].groupby(level=0).sum()
    reading = MeterReading(PEAK_S, load[0], load[1], sgen_p_mw=sgen[0], sgen_q_mvar=sgen[1])
    report = Aggregator(net.tcl, net.tcl_device, dt_s=options.dt_s).report()
    utility = Utility(
        net, loads, limits=run.case.limits, beta=options.beta, estimator="flat", seed=run.seed,
        dt_s=options.dt_s, three_phase=False,
    )  # fmt: skip
    return utility.safety_curve(reading, report, commands, n_scenarios=CURVE_SCENARIOS)
