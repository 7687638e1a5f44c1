"""A capacity figure with its assumptions, its variations and its obstacles."""

import copy
import datetime as dt
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pp_netsafe import fleet
from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.planning import Obstacle, Planner, ScaledLoads, find_obstacle
from pp_netsafe.study.basis import (
    CHOSEN,
    DEFAULT,
    Assumption,
    device_basis,
    device_list,
    load_basis,
    other_basis,
    outdoor_temperatures,
    source_of,
    span_of,
    weather,
)
from pp_netsafe.study.case import (
    Case,
    CaseOptions,
    choose_loads,
    chosen_levels,
)
from pp_netsafe.utility import Settings

_LEVELS, _SPREADS, _CORRELATIONS = (0.8, 0.9, 1.1, 1.2), (0.5, 2.0), (0.0, 0.4, 0.8)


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
            own = planner.varied(choose_loads(case.net, stated, is_ahead=True)[0])
            own_table = own.table(hours)
            own_hour, own_obstacle = _tightest(own, own_table, own_levels)
        table = table.assign(level_source=CHOSEN, own_load_offer_mw=own_table.offer_mw)
    start_min = int(seconds_of_day("--start", options.start or 0)) // 60
    clock = [f"{(start_min // 60 + at) % 24:02}:{start_min % 60:02}" for at in table.index]
    table.insert(0, "from", clock)
    listing, outdoor = device_list(options), outdoor_temperatures(case, hours)
    basis = [*load_basis(case, options, given)]
    basis += [*device_basis(case, options, given, listing), weather(options, given, outdoor)]
    basis += other_basis(case, options, given)
    risk = f"{100 * settings.epsilon:g} % of steps may break a limit"
    held = "none: the offer is a limit on power" if hold_s is None else f"{hold_s:g} s"
    basis.append(Assumption("Risk", risk, source_of(given, epsilon="--epsilon")))
    basis.append(Assumption("Holding time", held, DEFAULT if hold_s is None else "--hold"))
    offers = table.offer_mw[table.offer_mw > 0]
    varied = int(offers.idxmin()) if len(offers) else hour
    variations = list(_variations(planner, varied, float(table.offer_mw[varied]), levels[0]))
    return Offer(
        table, hour, settings.epsilon, hold_s, case.levels, chosen, basis, varied, variations,
        obstacle, own_hour, own_obstacle, _caveats(planner, table),
        data_period=case.loads.period, date=case.loads.date,
        parameter_sources=None if listing is None else fleet.parameter_sources(listing),
        ignored_columns=[] if listing is None else listing.attrs["ignored"],
        outdoor_c=span_of(np.concatenate([*outdoor.values()])) if outdoor else None,
    )  # fmt: skip


def _caveats(planner: Planner, table: pd.DataFrame) -> list[str]:
    """Say what it costs that some plants are unknown, and which data would mend that."""
    if not (model := planner.sites.loads).unknown_plants:
        return []
    idle = copy.copy(model)
    idle.unknown_mw = None
    offers, if_idle = table.offer_mw, planner.varied(idle).table(len(table)).offer_mw
    n_batteries = sum(name == "storage" for name, _ in model.unknown_plants)
    ranges, remedies = [], []
    if n := len(model.unknown_plants) - n_batteries:
        ranges.append(f"{n:,} generator{'s' * (n > 1)} (from no power to the rating)")
        remedies.append("a meter on each generator, net meters, or one reference profile for PV")
    if n := n_batteries:
        ranges.append(f"{n:,} batter{'ies' if n > 1 else 'y'} (from full charge to full discharge)")
        remedies.append("a meter on each battery, or net meters")
    return [
        f"Nothing is known of the power of {' and of '.join(ranges)}, so the offer covers the "
        f"whole range of each, at every hour. It averages {1e3 * offers.mean():,.1f} kW, and would "
        f"average {1e3 * if_idle.mean():,.1f} kW if they were known to be idle.",
        f"This data in the history would mend that: {'; '.join(remedies)}.",
    ]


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
