"""A capacity figure with its assumptions, its variations and its obstacles."""

import datetime as dt
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pp_netsafe import fleet
from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import NetSafeWarning, listed
from pp_netsafe.io import read_device_list
from pp_netsafe.loads import FittedLoads
from pp_netsafe.messages import read_fleets
from pp_netsafe.planning import USUAL_STD, Obstacle, Planner, ScaledLoads, find_obstacle
from pp_netsafe.study.case import (
    REFERENCE_LOADS,
    Case,
    CaseOptions,
    choose_loads,
    chosen_levels,
    is_reference_feeder,
)
from pp_netsafe.utility import Settings

CHOSEN, DEFAULT = "chosen by the program", "default"
# By field of Limits: its name, its quantity, its flag, its unit and its format.
LIMIT_WORDS = {
    "min_vm_pu": ("Lowest voltage", "lowest voltage", "--min-vm", "pu", ".4f"),
    "max_vm_pu": ("Highest voltage", "highest voltage", "--max-vm", "pu", ".4f"),
    "max_loading_percent": ("Highest loading", "loading", "--max-loading", "%", ".1f"),
    "max_unbalance_percent": ("Highest unbalance", "unbalance", "--max-unbalance", "%", ".2f"),
}
_LEVELS, _SPREADS, _CORRELATIONS = (0.8, 0.9, 1.1, 1.2), (0.5, 2.0), (0.0, 0.4, 0.8)
# By source of a listed device's parameter: the title of its assumption.
_PARAMETER_TITLES = {
    "list": "Listed device data",
    "derived": "Derived device data",
    "scaled": "Scaled device data",
    "preset": "Assumed device data",
}


@dataclass(frozen=True)
class Assumption:
    """Something that an offer rests on, and the flag, file or default that it came from."""

    name: str
    value: str
    source: str


@dataclass(frozen=True)
class Variation:
    """One hour's offer with one quantity changed."""

    quantity: str  # "load_level", "spread" (times the assumed one) or "correlation"
    value: float
    offer_mw: float
    assumed: bool = False


@dataclass(frozen=True)
class Offer:
    """What a feeder can offer. `hour` is the tightest one, which `obstacle` is about."""

    table: pd.DataFrame
    hour: int
    epsilon: float
    hold_s: float | None
    levels: tuple[float, float] | None  # as in Case
    chosen: list[str]  # those of "load" and "generation" whose level the program chose
    basis: list[Assumption]
    varied_hour: int  # the tightest that has an offer, if any has
    variations: list[Variation]
    obstacle: Obstacle | None
    own_load_hour: int | None  # the tightest at the net's own load, where a level was chosen
    own_load_obstacle: Obstacle | None
    caveats: list[str] = field(default_factory=list)  # sentences to show right below the finding
    made_on: dt.date = field(default_factory=dt.date.today)
    data_period: list[str] | None = None  # the load model's `period`
    date: str | None = None  # the ISO day of the first hour, or None if it is for any like day
    # As from `fleet.parameter_sources`, or None without a device list.
    parameter_sources: dict[str, dict[str, int]] | None = None
    ignored_columns: list[str] = field(default_factory=list)  # of the device list
    # The "lowest", "mean" and "highest" outdoor temperature, or None if no device depends on it.
    outdoor_c: dict[str, float] | None = None

    def begin(self, hour: int) -> dt.datetime:
        """Return when an hour begins. Without a `date`, its date only counts the days."""
        first = dt.datetime.fromisoformat(f"{self.date or '2001-01-01'} {self.table['from'][0]}")
        return first + dt.timedelta(hours=hour)


def assess(
    case: Case,
    options: CaseOptions,
    settings: Settings,
    *,
    hours: int,
    hold_s: float | None = None,
    given: Collection[str] = (),
) -> Offer:
    """Return the case's offer. `given` names the options that the user set, as their fields."""
    settings = replace(settings, three_phase=case.three_phase)
    planner = Planner(
        case.net, case.loads, case.limits, settings, ambient_c=case.ambient_c, hold_s=hold_s
    )
    table, levels = planner.table(hours), case.levels or (1.0, 1.0)
    hour, obstacle = _tightest(planner, table, levels)
    own_hour, own_obstacle = None, None
    if chosen := chosen_levels(case.net, options):
        own_levels = (
            1.0 if "load" in chosen else levels[0],
            1.0 if "generation" in chosen else levels[1],
        )
        own_table, own_hour = table, hour
        if own_levels != case.levels:
            stated = replace(options, load_level=own_levels[0], sgen_level=own_levels[1])
            own = planner.varied(choose_loads(case.net, stated)[0])
            own_table = own.table(hours)
            own_hour, own_obstacle = _tightest(own, own_table, own_levels)
        table = table.assign(level_source=CHOSEN, own_load_offer_mw=own_table.offer_mw)
    start_min = int(seconds_of_day("--start", options.start or 0)) // 60
    clock = [f"{(start_min // 60 + at) % 24:02}:{start_min % 60:02}" for at in table.index]
    table.insert(0, "from", clock)
    listing, outdoor = _device_list(options), _outdoor_c(case, hours)
    basis = [*_load_basis(case, options, given)]
    basis += [*_device_basis(case, options, given, listing), _weather(options, given, outdoor)]
    basis += _other_basis(case, options, given)
    risk = f"{100 * settings.epsilon:g} % of steps may break a limit"
    held = "none: the offer is a limit on power" if hold_s is None else f"{hold_s:g} s"
    basis.append(Assumption("Risk", risk, _source(given, epsilon="--epsilon")))
    basis.append(Assumption("Holding time", held, DEFAULT if hold_s is None else "--hold"))
    offers = table.offer_mw[table.offer_mw > 0]
    varied = int(offers.idxmin()) if len(offers) else hour
    variations = list(_variations(planner, varied, float(table.offer_mw[varied]), levels[0]))
    return Offer(
        table, hour, settings.epsilon, hold_s, case.levels, chosen, basis, varied, variations,
        obstacle, own_hour, own_obstacle, data_period=case.loads.period, date=case.loads.date,
        parameter_sources=None if listing is None else fleet.parameter_sources(listing),
        ignored_columns=[] if listing is None else listing.attrs["ignored"],
        outdoor_c=_span(np.concatenate([*outdoor.values()])) if outdoor else None,
    )  # fmt: skip


def _tightest(
    planner: Planner, table: pd.DataFrame, levels: tuple[float, float]
) -> tuple[int, Obstacle | None]:
    """Return the hour with the least offer, and its obstacle if the net allows none."""
    least = table[table.offer_mw == table.offer_mw.min()]
    hour = max(
        least.index.tolist(),
        key=lambda at: (not table.baseline_safe[at], abs(planner.net_load_mw(3600.0 * at + 1800))),
    )
    row = table.loc[hour]
    ends = [row[f"{way}_limit"] for way in ("up", "down") if row[f"{way}_mw"] == 0]
    is_the_net = not row.baseline_safe or any(
        not end.startswith(("every device", "dead-bands")) for end in ends
    )
    return hour, find_obstacle(planner, hour, *levels) if is_the_net else None


def _variations(planner: Planner, hour: int, offer_mw: float, level: float) -> Iterator[Variation]:
    model = planner.sites.loads
    for quantity, option, assumed, others, unit in (
        ("load_level", "load", 1.0, _LEVELS, level),
        ("spread", "spread", 1.0, _SPREADS, 1.0),
        ("correlation", "correlation", model.correlation, _CORRELATIONS, 1.0),
    ):
        for value in sorted([assumed, *(one for one in others if abs(one - assumed) > 0.005)]):
            found = offer_mw
            if value != assumed:
                found = planner.varied(ScaledLoads(model, **{option: value})).offer_mw(hour)
            yield Variation(quantity, round(value * unit, 6) + 0.0, found, value == assumed)


def _source(given: Collection[str], otherwise: str = DEFAULT, **flags: str) -> str:
    return ", ".join(flag for name, flag in flags.items() if name in given) or otherwise


def _load_basis(case: Case, options: CaseOptions, given: Collection[str]) -> Iterator[Assumption]:
    model, correlation = case.loads, f"{case.loads.correlation:.2g} between buses"
    if isinstance(model, FittedLoads):
        source = f"fitted to {Path(options.history or '').name}"
        n_unmetered = int((~model.is_sgen).sum()) - len(model.metered)
        yield Assumption("Load level", "each meter's mean by time of day", source)
        spread = f"that of means over {model.persistence_s:g} s, which hide faster swings"
        yield Assumption("Spread", spread, source)
        yield Assumption("Correlation", correlation, source)
        yield Assumption(
            "Devices in the meters",
            "taken out" if options.history_has_fleets else "none: they come on top of the history",
            _source(given, history_has_fleets="--history-has-fleets"),
        )
        usual = "the net's power, give or take 10 %"
        if n_unmetered:
            yield Assumption("Buses without a meter", f"{n_unmetered:,}, at {usual}", DEFAULT)
        if model.is_sgen.any():
            yield Assumption("Generation level", usual, DEFAULT)
        return
    std, of = USUAL_STD, "mean"
    if options.profiles_day:
        yield Assumption("Load level", f"profiles of day {options.profiles_day}", "--profiles-day")
    elif case.levels is None:
        std, of = REFERENCE_LOADS["std"], "power in the net"
        yield Assumption("Load level", "the reference study's ramp from 0.5 to 0.65", CHOSEN)
    else:
        load, sgen = (f"{level:g} of the net's" for level in case.levels)
        yield Assumption("Load level", load, _source(given, CHOSEN, load_level="--load-level"))
        if model.is_sgen.any():
            source = _source(given, CHOSEN, sgen_level="--sgen-level")
            yield Assumption("Generation level", sgen, source)
    std = std if options.load_std is None else options.load_std
    spread = f"a standard deviation of {100 * std:g} % of each bus's {of}"
    yield Assumption("Spread", spread, _source(given, load_std="--load-std"))
    yield Assumption("Correlation", correlation, _source(given, correlation="--correlation"))


def _device_list(options: CaseOptions) -> pd.DataFrame | None:
    """Read the device list again: the net does not keep which of its cells were blank."""
    if not options.devices:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NetSafeWarning)  # the first reading gave them
        return read_device_list(options.devices, **options.reading.get("devices", {}))


def _device_basis(
    case: Case, options: CaseOptions, given: Collection[str], listing: pd.DataFrame | None
) -> Iterator[Assumption]:
    fleets = case.assumptions["Fleets"]
    if options.ambient:  # that baseline is at the devices' own ambient_c, and not in this weather
        fleets = fleets.rsplit("; baseline", 1)[0]
    is_stored = "as stored in the net" in fleets
    flags = {"device": "--device", "min_on_s": "--min-on-s", "min_off_s": "--min-off-s"}
    usual = "the net" if is_stored else DEFAULT
    source = _source(given, usual, devices="--devices", share="--share", **flags)
    yield Assumption("Fleets", fleets, source)
    if is_stored:
        yield Assumption("Device data", "every parameter as in net.tcl_device", usual)
        return
    kinds = [options.device] if listing is None else listing.kind.fillna(options.device).unique()
    preset = f"the preset{'s' * (len(kinds) > 1)} for {listed(kinds)}"
    preset = ", ".join(filter(None, [preset, _source(given, "", **flags)]))
    if listing is None:
        yield Assumption(_PARAMETER_TITLES["preset"], "every parameter", preset)
        return
    name, by_parameter = Path(options.devices or "").name, fleet.parameter_sources(listing)
    sources = {
        "list": name,
        "derived": "rated_kw = |p_transfer_kw| / cop",
        "scaled": f"{preset}, scaled to the listed rated_kw",
        "preset": preset,
    }
    for origin, title in _PARAMETER_TITLES.items():
        names = [
            one + f" ({counts[origin]:,} of {total:,} devices)" * (counts[origin] < total)
            for one, counts in by_parameter.items()
            if counts[origin] and (total := sum(counts.values()))
        ]
        if names or origin == "list":
            yield Assumption(title, listed(names, len(names)) or "no parameter", sources[origin])
    if ignored := listing.attrs["ignored"]:
        yield Assumption("Unused columns", listed(ignored, len(ignored)), name)


def _outdoor_c(case: Case, hours: int) -> dict[str, np.ndarray]:
    """Return the outdoor temperatures that were assumed, by words for when or where they hold."""
    net = fleet.with_fleet_tables(case.net)
    rows = fleet.device_rows(net.tcl, net.tcl_device, read_fleets(net).row)
    devices = fleet.device_columns(net.tcl_device, rows)
    is_outdoor, heats = devices["outdoor"] > 0, devices["p_transfer_kw"] > 0
    if is_outdoor.any() and case.ambient_c is not None:
        times_s = np.linspace(0, 3600 * hours, 4 * hours + 1)  # the planner's moments
        return {"over these hours": np.interp(times_s, case.ambient_c.index, case.ambient_c)}
    return {
        f"at all hours for the devices that {verb}": devices["ambient_c"][is_outdoor & own]
        for verb, own in (("heat", heats), ("cool", ~heats))
        if (is_outdoor & own).any()
    }


def _span(values: np.ndarray) -> dict[str, float]:
    found = {"lowest": values.min(), "mean": values.mean(), "highest": values.max()}
    return {name: round(float(value), 1) + 0.0 for name, value in found.items()}


def _weather(
    options: CaseOptions, given: Collection[str], outdoor: dict[str, np.ndarray]
) -> Assumption:
    parts = []
    for where, values in outdoor.items():
        low, mean, high = _span(values).values()
        spread = f" on average ({low:.1f} to {high:.1f} °C)" * (low < high)
        parts.append(f"{mean:.1f} °C{spread} {where}")
    origin = f"from {Path(options.ambient).name}" if options.ambient else "as no weather was given"
    words = f"{'; '.join(parts)}, {origin}" if parts else "none, since no device depends on it"
    return Assumption("Outdoor temperature", words, _source(given, ambient="--ambient"))


def _other_basis(case: Case, options: CaseOptions, given: Collection[str]) -> Iterator[Assumption]:
    usual = "the reference study" if is_reference_feeder(case.net) else DEFAULT
    for limit, (name, _, flag, unit, _) in LIMIT_WORDS.items():
        value, option = getattr(case.limits, limit), flag.removeprefix("--").replace("-", "_")
        if options.net_limits and option not in given and option != "max_unbalance":
            yield Assumption(name, "each element's, as in the net", "--net-limits")
        else:
            source = _source(given, usual, **{option: flag})
            yield Assumption(name, "not checked" if value is None else f"{value:g} {unit}", source)
    flag = "--three-phase" if options.three_phase else "--balanced"
    source = _source(
        given, "the fleets' phases", three_phase=flag, max_unbalance="--max-unbalance",
        phase="--phase",
    )  # fmt: skip
    yield Assumption("Phases", case.assumptions.get("Phases", "taken as balanced"), source)
