"""What a capacity or a schedule rests on: each assumption in words, with where it came from."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pp_netsafe import fleet
from pp_netsafe.errors import NetSafeWarning, listed
from pp_netsafe.io import read_device_list
from pp_netsafe.loads import FittedLoads
from pp_netsafe.messages import is_from_opendss, read_fleets
from pp_netsafe.planning import USUAL_STD
from pp_netsafe.study.case import (
    REFERENCE_LOADS,
    Case,
    CaseOptions,
    is_reference_feeder,
)

CHOSEN, DEFAULT = "chosen by the program", "default"
# By field of Limits: its name, its quantity, its flag, its unit and its format.
LIMIT_WORDS = {
    "min_vm_pu": ("Lowest voltage", "lowest voltage", "--min-vm", "pu", ".4f"),
    "max_vm_pu": ("Highest voltage", "highest voltage", "--max-vm", "pu", ".4f"),
    "max_loading_percent": ("Highest loading", "loading", "--max-loading", "%", ".1f"),
    "max_unbalance_percent": ("Highest unbalance", "unbalance", "--max-unbalance", "%", ".2f"),
}
# By what a fitted model knows of a plant: words for that, and the flag that asks for it.
_PLANT_SOURCES = {
    "meter": ("as their own meters show", None),
    "net meter": ("behind the loads' meters", None),
    "profile": ("one profile, scaled to each rating", "--sgen-profile"),
    "forecast": ("the forecast, scaled to each rating", "--sgen-forecast"),
    "level": ("at the stated level, give or take 10 %", "--sgen-level"),
    "none": ("anywhere in their range, at every hour", DEFAULT),
}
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


def source_of(given: Collection[str], otherwise: str = DEFAULT, **flags: str) -> str:
    return ", ".join(flag for name, flag in flags.items() if name in given) or otherwise


def load_basis(case: Case, options: CaseOptions, given: Collection[str]) -> Iterator[Assumption]:
    model, correlation = case.loads, f"{case.loads.correlation:.2g} between buses"
    if isinstance(model, FittedLoads):
        source = f"fitted to {Path(options.history or '').name}"
        n_unmetered = int((~model.is_sgen).sum() - (~model.is_sgen[model.metered]).sum())
        days = ", on like days and most on recent ones" * bool(model.date)
        yield Assumption("Load level", f"each meter's mean by time of day{days}", source)
        spread = f"that of means over {model.persistence_s:g} s, which hide faster swings"
        spread += f", widened by about {model.widening - 1:.0%} for the error of the fit"
        yield Assumption("Spread", spread, source)
        yield Assumption("Correlation", correlation, source)
        yield Assumption(
            "Devices in the meters",
            "taken out" if options.history_has_fleets else "none: they come on top of the history",
            source_of(given, history_has_fleets="--history-has-fleets"),
        )
        usual = "the net's power, give or take 10 %"
        if n_unmetered:
            yield Assumption("Buses without a meter", f"{n_unmetered:,}, at {usual}", DEFAULT)
        for origin, which in model.plant_sources.items():
            words, flag = _PLANT_SOURCES[origin]
            yield Assumption("Generation and storage", f"{which}: {words}", flag or source)
        return
    std, of = USUAL_STD, "mean"
    if options.profiles_day:
        yield Assumption("Load level", f"profiles of day {options.profiles_day}", "--profiles-day")
    elif case.levels is None:
        std, of = REFERENCE_LOADS["std"], "power in the net"
        yield Assumption("Load level", "the reference study's ramp from 0.5 to 0.65", CHOSEN)
    else:
        load, sgen = (f"{level:g} of the net's" for level in case.levels)
        yield Assumption("Load level", load, source_of(given, CHOSEN, load_level="--load-level"))
        if model.is_sgen.any():
            source = source_of(given, CHOSEN, sgen_level="--sgen-level")
            yield Assumption("Generation level", sgen, source)
    if model.storage_bus is not None:
        words = _PLANT_SOURCES["none"][0] if model.unknown_plants else "their profiles"
        yield Assumption("Storage", words, DEFAULT)
    std = std if options.load_std is None else options.load_std
    spread = f"a standard deviation of {100 * std:g} % of each bus's {of}"
    yield Assumption("Spread", spread, source_of(given, load_std="--load-std"))
    yield Assumption("Correlation", correlation, source_of(given, correlation="--correlation"))


def device_list(options: CaseOptions) -> pd.DataFrame | None:
    """Read the device list again: the net does not keep which of its cells were blank."""
    if not options.devices:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NetSafeWarning)  # the first reading gave them
        return read_device_list(options.devices, **options.reading.get("devices", {}))


def device_basis(
    case: Case, options: CaseOptions, given: Collection[str], listing: pd.DataFrame | None
) -> Iterator[Assumption]:
    fleets = case.assumptions["Fleets"]
    if options.ambient:  # that baseline is at the devices' own ambient_c, and not in this weather
        fleets = fleets.rsplit("; baseline", 1)[0]
    is_stored = "as stored in the net" in fleets
    flags = {"device": "--device", "min_on_s": "--min-on-s", "min_off_s": "--min-off-s"}
    usual = "the net" if is_stored else DEFAULT
    source = source_of(given, usual, devices="--devices", share="--share", **flags)
    yield Assumption("Fleets", fleets, source)
    if is_stored:
        yield Assumption("Device data", "every parameter as in net.tcl_device", usual)
        return
    kinds = [options.device] if listing is None else listing.kind.fillna(options.device).unique()
    preset = f"the preset{'s' * (len(kinds) > 1)} for {listed(kinds)}"
    preset = ", ".join(filter(None, [preset, source_of(given, "", **flags)]))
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


def outdoor_temperatures(case: Case, hours: int) -> dict[str, np.ndarray]:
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


def span_of(values: np.ndarray) -> dict[str, float]:
    found = {"lowest": values.min(), "mean": values.mean(), "highest": values.max()}
    return {name: round(float(value), 1) + 0.0 for name, value in found.items()}


def weather(
    options: CaseOptions, given: Collection[str], outdoor: dict[str, np.ndarray]
) -> Assumption:
    parts = []
    for where, values in outdoor.items():
        low, mean, high = span_of(values).values()
        spread = f" on average ({low:.1f} to {high:.1f} °C)" * (low < high)
        parts.append(f"{mean:.1f} °C{spread} {where}")
    origin = f"from {Path(options.ambient).name}" if options.ambient else "as no weather was given"
    words = f"{'; '.join(parts)}, {origin}" if parts else "none, since no device depends on it"
    return Assumption("Outdoor temperature", words, source_of(given, ambient="--ambient"))


def limit_basis(
    case: Case, options: CaseOptions, given: Collection[str], usual: str = DEFAULT
) -> Iterator[Assumption]:
    usual = "the reference study" if is_reference_feeder(case.net) else usual
    for limit, (name, _, flag, unit, _) in LIMIT_WORDS.items():
        value, option = getattr(case.limits, limit), flag.removeprefix("--").replace("-", "_")
        if options.net_limits and option not in given and option != "max_unbalance":
            yield Assumption(name, "each element's, as in the net", "--net-limits")
        else:
            source = source_of(given, usual, **{option: flag})
            yield Assumption(name, "not checked" if value is None else f"{value:g} {unit}", source)


def other_basis(case: Case, options: CaseOptions, given: Collection[str]) -> Iterator[Assumption]:
    yield from limit_basis(case, options, given)
    otherwise = "the net" if is_from_opendss(case.net) else "the fleets' phases"
    flag = "--three-phase" if options.three_phase else "--balanced"
    source = source_of(
        given, otherwise, three_phase=flag, max_unbalance="--max-unbalance",
        phase="--phase",
    )  # fmt: skip
    yield Assumption("Phases", case.assumptions.get("Phases", "taken as balanced"), source)
