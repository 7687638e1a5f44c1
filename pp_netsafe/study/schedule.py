"""One feeder's operating envelopes: from files and options to a schedule, with what it rests on."""

import datetime as dt
import math
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.series import date_and_clock
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.grid import grid_of
from pp_netsafe.io import read_flexible_list, read_requests
from pp_netsafe.loads import FittedLoads, LoadModel, on_three_phases
from pp_netsafe.messages import Ranges, read_fleets, read_flexible
from pp_netsafe.planning import MAX_HOURS, each_interval
from pp_netsafe.study import example
from pp_netsafe.study.basis import CHOSEN, DEFAULT, Assumption, limit_basis, load_basis, source_of
from pp_netsafe.study.case import (
    Case,
    CaseOptions,
    choose_limits,
    choose_loads,
    is_reference_feeder,
    open_net,
)
from pp_netsafe.study.listed import add_listed, named_devices, timed_requests
from pp_netsafe.study.warned import kept_warnings
from pp_netsafe.utility import Settings

EACH_NET = "{net}"  # in the name of a file, this stands for the net's file name without its suffix
_FAIRNESS = {
    "equal": "equal: all ranges grow together until a limit stops them",
    "proportional": "proportional: the largest product of the ranges' widths",
    "total": "total: the largest sum of the ranges' widths",
}


@dataclass(frozen=True)
class ScheduleOptions:
    """What is asked of each feeder. `given` names the options that the user set."""

    case: CaseOptions
    settings: Settings
    hours: float = 24.0
    interval_s: float = 900.0
    fairness: str = "equal"
    requests: str | None = None
    given: Collection[str] = ()

    def __post_init__(self) -> None:
        checks.number("--hours", checks.positive("--hours", self.hours), 0, MAX_HOURS)
        if checks.number("--interval", self.interval_s, 60, 86_400) % 60:
            raise InputError(f"--interval is {self.interval_s:g}; give whole minutes, in seconds.")

    @property
    def n_intervals(self) -> int:
        """The number of intervals. The last may end after `hours`."""
        return max(math.ceil(3600 * self.hours / self.interval_s - 1e-9), 1)

    @property
    def start(self) -> tuple[str | None, float]:
        """The start's ISO date, if it has one, and its seconds after midnight."""
        return date_and_clock("--start", self.case.start or 0)

    def for_net(self, stem: str, is_one_of_many: bool) -> "ScheduleOptions":
        """Return the options with the names of this net's own files."""
        files = {"devices": self.case.devices, "history": self.case.history}
        for flag, name in (files | {"requests": self.requests}).items():
            if is_one_of_many and name and EACH_NET not in name:
                raise InputError(
                    f"--{flag} names one file for several nets. Write {EACH_NET} where each net's "
                    f"name goes, as in --{flag} '{EACH_NET}_{flag}.csv'."
                )
        own = {flag: name and name.replace(EACH_NET, stem) for flag, name in files.items()}
        case = replace(self.case, devices=own["devices"], history=own["history"])
        requests = self.requests and self.requests.replace(EACH_NET, stem)
        return replace(self, case=case, requests=requests)


@dataclass(frozen=True)
class FeederDay:
    """A feeder whose envelopes are ready to be computed, here or on a cluster."""

    name: str
    case: Case
    options: ScheduleOptions
    devices: pd.DataFrame  # as from `named_devices`
    requests: pd.DataFrame | None
    basis: list[Assumption]
    warnings: list[str]

    @property
    def n_steps(self) -> int:
        """The number of times that `simulate` reports progress."""
        return self.options.n_intervals

    def simulate(
        self, progress: Callable[[], object] | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the table of `operating_envelopes`, and the warnings that it gave.

        The table also has what each row asked for, as `asked_min_mw` and `asked_max_mw`.
        """
        case, options, parts = self.case, self.options, []
        asked = Ranges("requests", self.requests, read_flexible(case.net))
        with kept_warnings() as said:
            for part in each_interval(
                case.net, case.loads, case.limits,
                replace(options.settings, three_phase=case.three_phase), hours=options.hours,
                interval_s=options.interval_s, fairness=options.fairness, requests=self.requests,
            ):  # fmt: skip
                least, most = asked.during(part.start_s.iloc[0], part.end_s.iloc[0]).range_mw.T
                parts.append(part.assign(asked_min_mw=least, asked_max_mw=most))
                if progress:
                    progress()
        return pd.concat(parts, ignore_index=True), said


@dataclass(frozen=True)
class Schedule:
    """A feeder's envelopes."""

    day: FeederDay
    table: pd.DataFrame
    warnings: list[str]
    versions: dict[str, str]
    made_on: dt.date = field(default_factory=dt.date.today)

    def time(self, time_s: float) -> str:
        """Return a time of the schedule by the clock, with its date or day where that is due."""
        options = self.day.options
        date, start_s = options.start
        first = dt.datetime.fromisoformat(date or "2001-01-01")
        moment = first + dt.timedelta(seconds=start_s + time_s)
        if date:
            return f"{moment:%Y-%m-%d %H:%M}"
        is_long = options.n_intervals * options.interval_s > 86_400
        return f"{moment:%H:%M}" + f" on day {(moment - first).days + 1}" * is_long

    def by_direction(self) -> pd.DataFrame:
        """Return a row for each device, interval and `direction`, which is "import" or "export".

        `kw` is the most that it may draw or give, `asked_kw` what it asked for, and `binding` the
        limit in its way if it `is_held`. `at` is its position in the day's `devices`.
        """
        table, devices, parts = self.table, self.day.devices, []
        at = np.tile(np.arange(len(devices)), self.day.n_steps)
        for direction, way in (("import", 1), ("export", -1)):
            is_max = devices.sign.to_numpy()[at] == way
            kw = 1e3 * np.where(is_max, table.max_p_mw, -table.min_p_mw).clip(min=0)
            asked_kw = 1e3 * np.where(is_max, table.asked_max_mw, -table.asked_min_mw).clip(min=0)
            part = table[["start_s", "aggregator", "status"]].assign(
                at=at, direction=direction, kw=np.minimum(kw, asked_kw), asked_kw=asked_kw,
                is_held=kw < asked_kw - 1e-6,
                binding=np.where(is_max, table.binding_max, table.binding_min),
            )  # fmt: skip
            parts.append(part)
        return pd.concat(parts, ignore_index=True)


def plan_day(name: str | None, options: ScheduleOptions) -> FeederDay:
    """Read a net and its files, or for `None` set the built-in example up."""
    asked, (date, start_s) = options.case, options.start
    duration_s = options.n_intervals * options.interval_s
    if name is None and (asked.devices or asked.history):
        raise InputError("--devices and --history need a NET. Name its file before them.")
    with kept_warnings() as said:
        net, listing = example.feeder() if name is None else (open_net(name), None)
        if asked.devices:
            listing = read_flexible_list(asked.devices, **asked.reading.get("devices", {}))
        bus_by = asked.bus_by if name else "index"
        from_list = None if listing is None else add_listed(net, listing, bus_by)
        if not len(read_flexible(net)):
            raise InputError(f"{name} has no flexible rows. List its devices with --devices.")
        devices = named_devices(net, from_list)
        grid_of(net, asked.is_three_phase(net))  # an unsupported net is said before its load
        limits = choose_limits(net, asked, None if name else example.LIMITS)[0]
        is_example_load = name is None and not asked.describes_load
        loads: LoadModel
        if is_example_load:
            loads = example.loads(net, start_s, duration_s)
        else:
            loads = choose_loads(net, asked, is_ahead=True)[0]
        _warn_of_net_meters(loads, devices)
        requests, wanted = None, None if name else example.requests(listing)
        if options.requests:
            wanted = read_requests(options.requests, **asked.reading.get("requests", {}))
        if wanted is not None:
            requests = timed_requests(
                net, wanted, devices, date=date, start_s=start_s, duration_s=duration_s
            )
    load, sgen = (1.0 if level is None else level for level in (asked.load_level, asked.sgen_level))
    is_ramp = is_reference_feeder(net) and asked.load_level is None
    case = Case(
        net, loads, limits, None, {}, three_phase=asked.wants_three_phases,
        levels=None if is_ramp else (load, sgen),
    )  # fmt: skip
    basis = list(example.LOAD_BASIS if is_example_load else load_basis(case, asked, options.given))
    if case.levels:  # here the net's own load stands, where `capacity` would choose a level
        basis = [replace(one, source=DEFAULT) if one.source == CHOSEN else one for one in basis]
    basis += _device_basis(net, devices, listing, from_list)
    basis += limit_basis(case, asked, options.given, DEFAULT if name else example.SOURCE)
    basis.append(
        _request_basis(options.requests) if name or options.requests else example.REQUEST_BASIS
    )
    basis += _method_basis(net, options)
    title = Path(name).name if name else example.NAME
    return FeederDay(title, case, options, devices, requests, basis, said)


def _warn_of_net_meters(loads: LoadModel, devices: pd.DataFrame) -> None:
    """A meter that has a flexible plant behind it hides load which remains when that is idle."""
    if isinstance(loads, FittedLoads):
        exports = ~loads.is_sgen[loads.metered] & (loads.mean.min(axis=1) < 0)
        plants = devices.bus[devices.element_type.str.contains("sgen|storage")]
        if len(buses := np.intersect1d(loads.bus[loads.metered[exports]], plants)):
            warnings.warn(
                f"The meters at bus {listed(buses)} export, and a flexible plant is there. If its "
                "power is in the history, the envelopes count it twice and the promise does not "
                "hold. Take the flexible devices out of the history.",
                NetSafeWarning,
                stacklevel=3,
            )


def _device_basis(
    net: pandapowerNet, devices: pd.DataFrame, listing: pd.DataFrame | None,
    from_list: pd.DataFrame | None,
) -> Iterator[Assumption]:  # fmt: skip
    file = "the net" if listing is None else Path(listing.attrs["file"]).name
    counts = (f"{kind.replace('_', ' ')}: {n:,}" for kind, n in devices.kind.value_counts().items())
    is_mixed = from_list is not None and len(from_list) < len(devices)
    yield Assumption("Devices", ", ".join(counts), file + " and the net" * is_mixed)
    if listing is not None and from_list is not None:
        if len(taken := from_list[~from_list.is_new]):
            words = f"{listed(taken['name'])}, which are no part of the other load"
            yield Assumption("Devices that are rows of the net", words, file)
        if not listing.attrs["has_phases"] and from_list.is_new.any():
            words = "a third of the power on each, as the list has no column phase"
            yield Assumption("Devices' phases", words, DEFAULT)
        if ignored := listing.attrs["ignored"]:
            yield Assumption("Unused columns", listed(ignored, len(ignored)), file)
    if n := int(read_flexible(net).is_unknown_phase.sum()):
        yield Assumption("Devices of unknown phase", f"{n:,}, each covered on any one phase", file)
    if n := len(read_fleets(net)):
        yield Assumption("Fleets", f"{n:,}, at their baseline and with no regulation", "the net")


def _request_basis(file: str | None) -> Assumption:
    if not file:
        return Assumption("Requests", "none, so each device asks for its whole range", DEFAULT)
    words = "no device gets more than it asks for, and one with no request asks for all"
    return Assumption("Requests", words, Path(file).name)


def _method_basis(net: pandapowerNet, options: ScheduleOptions) -> Iterator[Assumption]:
    asked, given = options.case, options.given
    phases = "three, with the limits kept on each"
    if not asked.is_three_phase(net):
        is_uneven = on_three_phases(net, read_fleets(net), None)
        phases = "taken as balanced" + ", although some power is on one phase" * is_uneven
    flag = "--three-phase" if asked.three_phase else "--balanced"
    source = source_of(
        given, "the net and its devices", three_phase=flag, max_unbalance="--max-unbalance"
    )
    yield Assumption("Phases", phases, source)
    fairness = _FAIRNESS[options.fairness]
    yield Assumption("Fairness", fairness, source_of(given, fairness="--fairness"))
    risk = f"at most {100 * options.settings.epsilon:g} % in each interval"
    yield Assumption("Risk", risk, source_of(given, epsilon="--epsilon"))
