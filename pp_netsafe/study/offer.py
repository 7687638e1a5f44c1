"""A capacity figure with its assumptions, its variations and its obstacles."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.loads import FittedLoads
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
    basis = [*_load_basis(case, options, given), *_other_basis(case, options, given)]
    risk = f"{100 * settings.epsilon:g} % of steps may break a limit"
    held = "none: the offer is a limit on power" if hold_s is None else f"{hold_s:g} s"
    basis.append(Assumption("Risk", risk, _source(given, epsilon="--epsilon")))
    basis.append(Assumption("Holding time", held, DEFAULT if hold_s is None else "--hold"))
    offers = table.offer_mw[table.offer_mw > 0]
    varied = int(offers.idxmin()) if len(offers) else hour
    variations = list(_variations(planner, varied, float(table.offer_mw[varied]), levels[0]))
    return Offer(
        table, hour, settings.epsilon, hold_s, case.levels, chosen, basis, varied, variations,
        obstacle, own_hour, own_obstacle,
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
            yield Variation(quantity, round(value * unit, 6), found, value == assumed)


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


def _other_basis(case: Case, options: CaseOptions, given: Collection[str]) -> Iterator[Assumption]:
    fleets = case.assumptions["Fleets"]
    source = _source(
        given, "the net" if "as stored in the net" in fleets else DEFAULT, devices="--devices",
        share="--share", device="--device", min_on_s="--min-on-s", min_off_s="--min-off-s",
    )  # fmt: skip
    yield Assumption("Fleets", fleets, source)
    weather = Path(options.ambient).name if options.ambient else "each device's own, constant"
    yield Assumption("Outdoor temperature", weather, _source(given, ambient="--ambient"))
    usual = "the reference study" if is_reference_feeder(case.net) else DEFAULT
    for field, (name, _, flag, unit, _) in LIMIT_WORDS.items():
        value, option = getattr(case.limits, field), flag.removeprefix("--").replace("-", "_")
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
