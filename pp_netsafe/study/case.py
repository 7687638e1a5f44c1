"""From files and options to a net with fleets, its load model and its limits."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe import fleet, networks  # type: ignore[attr-defined]
from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.labels import named_rows
from pp_netsafe.common.series import date_and_clock, seconds_of_day
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.grid import RATED_TABLES, Limits, grid_of
from pp_netsafe.io import (
    read_ambient,
    read_device_list,
    read_meter_history,
    read_network,
    read_sensors,
)
from pp_netsafe.loads import (
    DAY_S,
    FittedLoads,
    LoadModel,
    NormalLoads,
    ProfileLoads,
    on_three_phases,
)
from pp_netsafe.messages import FLEXIBLE_TABLES, is_fleet, is_flexible, read_fleets
from pp_netsafe.planning import USUAL_SHARE, USUAL_STD, demonstration_levels, fitting_levels
from pp_netsafe.study.replay import ReplayDay

BUILT_IN = "feeder56"
# The reference study, from Jang, Ozay and Mathieu. Its fleets are about a quarter of the load.
REFERENCE_BASELINE_MW, REFERENCE_LOAD_MW = 0.9, 3.49
REFERENCE_MEAN = pd.Series([0.5, 0.65, 0.65, 0.5], [0.0, 3240.0, 3960.0, 7200.0])
REFERENCE_LOADS: dict[str, Any] = {"std": 0.15, "low": -0.25, "high": 0.675}
REFERENCE_LIMITS: dict[str, Any] = {"max_vm_pu": None, "max_loading_percent": None}
_PHASE_WORDS = {"abc": "", "load": ", on its phases", "unknown": ", on unknown phases"}
OFF = "off"
_N_TEMPERATURES = 17  # at which a baseline is computed, to interpolate between


@dataclass(frozen=True)
class CaseOptions:
    """The options that `study`, `capacity` and `bound` share. `None` leaves the choice to us."""

    start: str | None = None
    share: float | None = None
    device: str = "air_conditioner"
    min_on_s: float = 0.0
    min_off_s: float = 0.0
    devices: str | None = None
    bus_by: str | None = None
    ambient: str | None = None
    load_level: float | None = None
    sgen_level: float | None = None
    load_std: float | None = None
    correlation: float | None = None
    persistence: float | None = None
    history: str | None = None
    meters_by: str | None = None
    history_has_fleets: bool = False
    profiles_day: int | None = None
    min_vm: float | str | None = None
    max_vm: float | str | None = None
    max_loading: float | str | None = None
    net_limits: bool = False
    sensors: str | None = None
    replay: str | None = None
    three_phase: bool | None = None
    phase: str = "abc"
    max_unbalance: float | str | None = None
    net_meters: bool | None = None
    sgen_profile: str | None = None
    sgen_forecast: str | None = None
    # By file ("devices", "ambient", "history", "sensors", "replay"): the options for its reader.
    reading: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        levels = [self.load_level, self.sgen_level]
        if self.replay and self.history_has_fleets:
            raise InputError(
                "--replay adds the fleets to the meters' load, so the meters must not include "
                "them. Take them out of the file, and drop --history-has-fleets."
            )
        if self.replay and (self.history or self._shapes_load):
            raise InputError(
                "--replay gives both the load and, from its earlier days, the utility's model. "
                "Drop --history and the other load options."
            )
        if self.history and self._shapes_load:
            raise InputError("--history gives the whole load model. Drop the other load options.")
        if not (self.history or self.replay) and any(
            value is not None for value in (self.net_meters, self.sgen_profile, self.sgen_forecast)
        ):
            raise InputError("--net-meters, --sgen-profile and --sgen-forecast need --history.")
        if self.profiles_day and levels != [None, None]:
            raise InputError("--profiles-day sets the load. Drop --load-level and --sgen-level.")
        if self.history_has_fleets and not self.history:
            raise InputError("--history-has-fleets needs --history.")
        if self.devices and self.share is not None:
            raise InputError("--devices lists the fleets. Drop --share.")
        if self.devices and self.phase != "abc":
            raise InputError("--devices gives the phases, in its column phase. Drop --phase.")
        if self.three_phase is False and self.max_unbalance not in (None, OFF):
            raise InputError("--max-unbalance needs three phases. Drop it, or --balanced.")
        if self.start is not None:
            seconds_of_day("--start", self.start)

    @property
    def clock(self) -> str | None:
        """The clock time of `start`, without its date."""
        if self.start is None or date_and_clock("--start", self.start)[0] is None:
            return self.start
        return f"{pd.Timestamp(self.start):%H:%M:%S}"

    @property
    def wants_three_phases(self) -> bool | None:
        """The library's `three_phase`. None leaves it to the fleets."""
        return self.three_phase if self.max_unbalance in (None, OFF) else True

    def is_three_phase(self, net: pandapowerNet) -> bool:
        """Return whether a bound on `net`, with the fleets that it now has, is on three phases."""
        return on_three_phases(net, read_fleets(net), self.wants_three_phases)

    def phase_words(self, net: pandapowerNet) -> str | None:
        """Return how the phases are treated, or None if nothing calls for three."""
        if self.is_three_phase(net):
            return "three; the limits hold on each, and voltages and loadings are the worst phase's"
        if on_three_phases(net, read_fleets(net), None):
            return "taken as balanced, although fleets are on one phase"
        return None

    @property
    def adds_fleets(self) -> bool:
        """Whether any option says what fleets to add."""
        names = ("devices", "share", "phase", "device", "min_on_s", "min_off_s")
        return any(getattr(self, name) != getattr(CaseOptions, name) for name in names)

    @property
    def describes_load(self) -> bool:
        """Whether any option says what the uncontrolled load is."""
        return self._shapes_load or self.sgen_level is not None or self.history is not None

    @property
    def _shapes_load(self) -> bool:
        """Whether an option says what meters would: the level of the load, or its spread."""
        spread = (self.load_std, self.correlation, self.persistence)
        return any(value is not None for value in (self.load_level, self.profiles_day, *spread))


@dataclass(frozen=True)
class Case:
    """A net that is ready to run, and in words what was assumed."""

    net: pandapowerNet
    loads: LoadModel
    limits: Limits
    ambient_c: pd.Series | None
    assumptions: dict[str, str]
    sensors: pd.DataFrame | None = None
    actual: pd.DataFrame | None = None  # the true load of a replay. `loads` is then only a belief
    meter_interval_s: float | None = None  # of `actual`
    three_phase: bool | None = None
    levels: tuple[float, float] | None = None  # of load and generation, where they are constant

    def baseline_mw(self, n_steps: int, dt_s: float) -> Floats:
        """Return the fleets' mean power without commands at each step. It follows the weather."""
        if self.ambient_c is None:
            return np.full(n_steps, fleet.baseline_mw(self.net))
        outdoor_c = np.interp(np.arange(n_steps) * dt_s, self.ambient_c.index, self.ambient_c)
        knots = np.unique(np.linspace(outdoor_c.min(), outdoor_c.max(), _N_TEMPERATURES))
        baselines = [fleet.baseline_mw(self.net, ambient_c=knot) for knot in knots.tolist()]
        return np.interp(outdoor_c, knots, baselines)


def open_net(name: str) -> pandapowerNet:
    """Return the net in a file, or the built-in one."""
    is_built_in = name == BUILT_IN and not Path(name).is_file()
    return networks.feeder56() if is_built_in else read_network(name)


def is_reference_feeder(net: pandapowerNet) -> bool:
    """Return whether the net is one of the 56-bus reductions of the IEEE 123 feeder."""
    load_mw = (net.load.p_mw * net.load.scaling)[~is_fleet(net)].sum()
    alike = len(net.bus) == 56 and len(net.line) == 55 and np.allclose(net.bus.vn_kv, 4.16)
    return bool(alike and abs(load_mw - REFERENCE_LOAD_MW) < 1e-3)


def make_case(
    net: pandapowerNet,
    options: CaseOptions,
    seed: int,
    duration_s: float,
    day: ReplayDay | None = None,
    *,
    is_ahead: bool = False,
) -> Case:
    """Add fleets to `net` if it has none, and choose whatever else the options leave open.

    A case that `is_ahead` of time has no readings, so it cannot take batteries to stay as they are.
    """
    grid_of(net, options.is_three_phase(net))  # an unsupported net is the first thing to say
    levels = None if day else _levels(net, options)  # before any fleets that the options add
    fleets = add_fleets(net, options, seed)
    limits, limit_words = choose_limits(net, options)
    ambient_c = None
    if options.ambient:
        ambient_c = _ambient(options.ambient, options, day)
        spacing = np.diff(ambient_c.index).max(initial=0.0)
        if ambient_c.index[-1] + spacing < duration_s:
            raise InputError(
                f"{options.ambient} ends {ambient_c.index[-1] / 3600:g} h into a run of "
                f"{duration_s / 3600:g} h. Give more temperatures, or lower --hours."
            )
    if day:
        loads, load_words = _fitted_before(day, net, options)
    else:
        loads, load_words = choose_loads(net, options, levels or (1.0, 1.0), is_ahead=is_ahead)
        if levels and (chosen := chosen_levels(net, options)):
            load_words += f"; the program chose the level of {' and '.join(chosen)}"
    assumptions = {"Fleets": fleets, "Load": load_words, "Limits": limit_words}
    if phase_words := options.phase_words(net):
        assumptions["Phases"] = phase_words
    sensors, sensor_words = choose_sensors(net, options)
    if day or options.sensors:
        assumptions["Sensors"] = sensor_words
    case = Case(
        net, loads, limits, ambient_c, assumptions, sensors,
        three_phase=options.wants_three_phases, levels=levels,
    )  # fmt: skip
    return replace(case, actual=day.actual, meter_interval_s=day.interval_s) if day else case


def _levels(net: pandapowerNet, options: CaseOptions) -> tuple[float, float] | None:
    """Return the shares of the net's load and generation, or None if the load has a course."""
    load, sgen = options.load_level, options.sgen_level
    if options.history or options.profiles_day or (load is None and is_reference_feeder(net)):
        return None
    usual = demonstration_levels(net) if chosen_levels(net, options) else (1.0, 1.0)
    return usual[0] if load is None else load, usual[1] if sgen is None else sgen


def chosen_levels(net: pandapowerNet, options: CaseOptions) -> list[str]:
    """Return those of "load" and "generation" whose level no option and no file gives."""
    if options.history or options.profiles_day or options.replay:
        return []
    generates = len(net.sgen) or len(net.asymmetric_sgen)
    is_open = {
        "load": options.load_level is None,
        "generation": generates and options.sgen_level is None,
    }
    return [name for name, chosen in is_open.items() if chosen]


def differs_from_format_1(case: Case, options: CaseOptions) -> bool:
    """Return whether the levels differ from the first release's, which depended on options."""
    sgen = options.sgen_level
    then = options.load_level, 1.0 if sgen is None else sgen
    if case.levels and options.load_level is None:
        then = fitting_levels(case.net, case.limits, case.three_phase, sgen) or (1.0, then[1])
    return case.levels not in (None, then)


def _fitted_before(
    day: ReplayDay, net: pandapowerNet, options: CaseOptions
) -> tuple[LoadModel, str]:
    """Return the utility's model for a replayed day, and words for it."""
    model = _fitted(net, day.history, options, start=day.begin)
    return model, (
        f"replayed from {Path(options.replay or '').name} at {day.begin:%Y-%m-%d %H:%M}, as means "
        f"over {day.interval_s:g} s; the utility's model is fitted to the "
        f"{len(day.history) * day.interval_s / DAY_S:.3g} days before that day"
    )


def _fitted(
    net: pandapowerNet, history: pd.DataFrame, options: CaseOptions, **more: Any
) -> LoadModel:
    profile: str | pd.Series | None = options.sgen_profile
    if options.sgen_profile and options.sgen_profile not in history.columns:
        profile = _shares("--sgen-profile", options.sgen_profile)
    if options.sgen_forecast:
        more["sgen_forecast"] = _shares("--sgen-forecast", options.sgen_forecast)
    return FittedLoads(
        net, history, meters_by=options.meters_by, net_meters=options.net_meters,
        sgen_profile=profile, sgen_level=options.sgen_level, **more,
    )  # fmt: skip


def _without_flexible_meters(net: pandapowerNet, history: pd.DataFrame) -> pd.DataFrame:
    """Drop the meters that are named after flexible rows alone: those are no part of the load."""
    labels = list(history.columns)
    is_own, is_other = np.zeros(len(labels), bool), named_rows(net.bus, labels) >= 0
    is_other |= np.isin(list(map(str, labels)), [*map(str, [*net.bus.index, *net.load.index])])
    for table in FLEXIBLE_TABLES:
        flexible = is_flexible(net, table)
        is_own |= named_rows(net[table][flexible], labels) >= 0
        is_other |= named_rows(net[table][~flexible], labels) >= 0
    if not (dropped := is_own & ~is_other).any():
        return history
    warnings.warn(
        f"Meter {listed(history.columns[dropped])} is named after a flexible device, so it is left "
        "out of the other load.",
        NetSafeWarning,
        stacklevel=3,
    )
    return history.loc[:, ~dropped]


def _shares(flag: str, name: str) -> pd.Series:
    """Return a file of kW for each kW of rating as a Series of shares."""
    if not Path(name).is_file():
        raise InputError(f"{flag} is {name!r}, which is neither a file nor a meter of a plant.")
    try:
        table = read_meter_history(name)
    except InputError:  # a share has no unit
        table = read_meter_history(name, unit="kW")
    if table.shape[1] != 1:
        raise InputError(f"{flag}: {name} has the columns {listed(table.columns)}. Keep one.")
    return 1e3 * table.iloc[:, 0]


def _ambient(name: str, options: CaseOptions, day: ReplayDay | None) -> pd.Series:
    """Return the temperatures from the start, on its date if the file has that."""
    reading = {"start": day.clock if day else options.clock, **options.reading.get("ambient", {})}
    if not day and (date := date_and_clock("--start", options.start or 0)[0]):
        with suppress(InputError):
            return read_ambient(name, **{"day": date} | reading)
    return read_ambient(name, **reading)


def choose_sensors(net: pandapowerNet, options: CaseOptions) -> tuple[pd.DataFrame | None, str]:
    """Return the sensors that the options ask for, and words for them."""
    if not options.sensors:
        return None, "p and q at every bus, at each step"
    sensors = read_sensors(options.sensors, net, **options.reading.get("sensors", {}))
    kinds = listed(
        f"{n:,} of {kind}" for kind, n in sensors.groupby("measurement_type").size().items()
    )
    words = f"{kinds}, from {Path(options.sensors).name}"
    if n_slow := int((sensors.interval_s + sensors.delay_s > 0).sum()):
        words += f"; {n_slow:,} with an interval or a delay"
    return sensors, words


def add_fleets(net: pandapowerNet, options: CaseOptions, seed: int) -> str:
    """Add the fleets that the options ask for, unless the net has some. Return words for them."""
    lockout = {"min_on_s": options.min_on_s, "min_off_s": options.min_off_s}
    spec = fleet.TclSpec.preset(options.device, **lockout)
    if len(read_fleets(net)):
        if options.adds_fleets:
            raise InputError("The net has fleets already. Drop the options that add fleets.")
        origin = "as stored in the net"
    elif options.devices:
        listing = read_device_list(options.devices, **options.reading.get("devices", {}))
        for name in ("min_on_s", "min_off_s"):
            listing[name] = listing[name].fillna(getattr(spec, name))
        fleet.create_tcl_fleets_from_list(net, listing, spec=spec, bus_by=options.bus_by, seed=seed)
        origin = f"from {Path(options.devices).name}"
    else:
        usual = (
            REFERENCE_BASELINE_MW / REFERENCE_LOAD_MW if is_reference_feeder(net) else USUAL_SHARE
        )
        share = usual if options.share is None else options.share
        phase = fleet.usual_phase(net) if options.phase == CaseOptions.phase else options.phase
        fleet.populate_tcl_fleets(net, share, spec=spec, seed=seed, phase=phase)
        origin = f"synthetic, of kind {options.device}, at {share:.3g} of the load"
        origin += _PHASE_WORDS.get(phase, f", on phase {phase}")
    fleets = read_fleets(net)
    return (
        f"{fleets.n_devices.sum():,} devices in {len(fleets):,} fleets, {origin}; "
        f"baseline {fleet.baseline_mw(net) * 1e3:,.1f} kW"
    )


def choose_limits(
    net: pandapowerNet, options: CaseOptions, base: Limits | None = None
) -> tuple[Limits, str]:
    """Return the limits that the options ask for, starting from `base`, and words for them."""
    base = base or (Limits(**REFERENCE_LIMITS) if is_reference_feeder(net) else Limits())
    values = dict(vars(Limits.from_net(net) if options.net_limits else base))
    asked = {
        "min_vm_pu": options.min_vm,
        "max_vm_pu": options.max_vm,
        "max_loading_percent": options.max_loading,
    }
    if options.max_unbalance is not None:
        asked["max_unbalance_percent"] = options.max_unbalance
    given = {name: value for name, value in asked.items() if value is not None}
    values |= {name: None if value == OFF else value for name, value in given.items()}
    if options.max_loading is not None:
        values |= {f"max_{table}_loading_percent": None for table in RATED_TABLES}

    def words(name: str) -> str:
        if options.net_limits and asked[name] is None:
            return f"{name} as in the net"
        return f"{name} {OFF}" if values[name] is None else f"{name} {values[name]:g}"

    return Limits(**values), ", ".join(map(words, asked))


def choose_loads(
    net: pandapowerNet,
    options: CaseOptions,
    levels: tuple[float, float] = (1.0, 1.0),
    *,
    is_ahead: bool = False,
) -> tuple[LoadModel, str]:
    """Return the load model that the options ask for, and words for it.

    `levels` gives the shares of load and generation, where nothing else decides them.
    """
    start_s = seconds_of_day("--start", options.start or 0)
    dependence: dict[str, Any] = {
        "correlation": options.correlation or 0.0,
        "persistence": options.persistence or 0.0,
    }
    std = USUAL_STD if options.load_std is None else options.load_std
    model: LoadModel
    if options.history:
        history = read_meter_history(options.history, **options.reading.get("history", {}))
        history = _without_flexible_meters(net, history)
        fleets, duty = read_fleets(net), 0.0
        if options.history_has_fleets:
            duty = fleet.baseline_mw(net) / float(fleets.n_devices @ fleets.rated[:, 0])
        model = _fitted(net, history, options, start=options.start or 0, fleet_duty=duty)
        words = f"fitted to {Path(options.history).name}" + f", for {model.date}" * bool(model.date)
    elif options.profiles_day:
        start_s += (options.profiles_day - 1) * DAY_S
        model = ProfileLoads(net, start_s=start_s, std=std, **dependence)
        words = f"the net's {model.step_s / 60:g}-minute profiles on day {options.profiles_day}"
        words += f", deviation {std:g}"
    elif is_reference_feeder(net) and options.load_level is None:
        shape: dict[str, Any] = REFERENCE_LOADS | ({} if options.load_std is None else {"std": std})
        model = NormalLoads(net, mean=REFERENCE_MEAN, **shape, **dependence)
        words = "synthetic, the reference study's ramp from 0.5 to 0.65"
        words += f", deviation {shape['std']:g}"
    else:
        load = levels[0] if options.load_level is None else options.load_level
        sgen = levels[1] if options.sgen_level is None else options.sgen_level
        checks.number("--load-level", load, 0)
        model = NormalLoads(
            net,
            mean=load,
            std=std * load,
            sgen_mean=sgen,
            sgen_std=std * sgen,
            cover_storage=is_ahead,
            **dependence,
        )
        words = f"synthetic, normal about {load:g} of the net's load"
        generates = len(net.sgen) or (len(net.asymmetric_sgen) and options.is_three_phase(net))
        words += f" and {sgen:g} of its generation" * bool(generates) + f", deviation {std:g}"
    words += f"; correlation {model.correlation:.2g}, persistence {model.persistence:.3g}"
    return model, words
