"""An offer in words, and as one self-contained HTML page."""

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe import __version__
from pp_netsafe.io import write_bytes, write_table, write_text
from pp_netsafe.pages import pictures, plots, template
from pp_netsafe.planning import UNNAMED_LIMIT, Breach, Obstacle, element_words
from pp_netsafe.study import LIMIT_WORDS, Offer

FILES = _TABLE, _PLOT, PAGE = "capacity.csv", "capacity.png", "capacity.html"
_BINDING = re.compile(r"(\w+) at (\w+) (-?\d+)(.*)")
_MINUTE = "%Y-%m-%d %H:%M"


def kw(mw: float) -> str:
    """Return a power as a number of kW. It is never "-0.0"."""
    return f"{round(1e3 * mw, 1) + 0.0:,.1f}"


def hour_name(offer: Offer, hour: int) -> str:
    """Return an hour's clock time, and its day too where a clock time comes more than once."""
    begin = offer.begin(hour)
    if len(offer.table) <= 24:
        return f"{begin:%H:%M}"
    day = (begin.date() - offer.begin(0).date()).days + 1
    return f"{begin:{_MINUTE}}" if offer.date else f"{begin:%H:%M} on day {day}"


def validity(offer: Offer) -> str:
    """Return the time for which the offer holds, in words."""
    n_hours = len(offer.table)
    begin, end = offer.begin(0), offer.begin(n_hours)
    if offer.date:
        return f"{begin:{_MINUTE}} to {end:{_MINUTE}}"
    like = "like those of the data" if offer.data_period else "with the assumed load"
    if n_hours > 24:
        return f"{n_hours:,} hours from {begin:%H:%M}, on days {like}"
    until = f"{end:%H:%M}".replace("00:00", "24:00")
    is_overnight = end.date() > begin.date() and until != "24:00"
    return f"{begin:%H:%M} to {until}{' the next day' * is_overnight}, on a day {like}"


def dates(offer: Offer) -> dict[str, str]:
    """Return, by title, when the offer holds, what data it is from, and when it was made."""
    period = " to ".join(f"{pd.Timestamp(end):{_MINUTE}}" for end in offer.data_period or ())
    return {
        "Valid": validity(offer),
        "Load data": period or "no meter history",
        "Made": f"{offer.made_on}, with pp-netsafe {__version__}",
    }


def hours_table(offer: Offer, net: pandapowerNet) -> pd.DataFrame:
    """Return the offer's table, with each hour's limiting element in words as `limited_by`."""
    table = offer.table
    ends = table.up_limit.where(table.up_mw <= table.down_mw, table.down_limit)
    ends = ends.where(table.baseline_safe, table.mend_limit)
    return table.assign(limited_by=ends.map({end: limit_words(end, net) for end in set(ends)}))


def limit_words(end: str, net: pandapowerNet) -> str:
    """Return a limit as `end_words` does, but short enough for a cell."""
    if end.startswith(("every", "dead-bands")):
        return f"the devices: {end}"
    if end == "convergence":
        return "no solution of the power flow"
    return end_words(end, net).removeprefix("the limit on ")


def needed_words(row: Any) -> str:
    """Return what would mend the baseline of one hour, or "" if it is safe."""
    if row.baseline_safe:
        return ""
    if math.isnan(row.mend_down_mw):
        return "no change mends it"
    words = f"needs {_needed_kw(row.mend_down_mw + row.mend_up_mw)} kW "
    words += "more" if row.mend_up_mw else "less"
    return words + ", which cannot be held" * _is_too_long(row)


def _needed_kw(mw: float) -> str:
    """Round up, so that the printed change still suffices."""
    return kw(math.ceil(round(mw * 1e4, 6)) / 1e4)


def _is_too_long(row: Any) -> bool:
    """Return whether an hour's mending change is more than the devices can hold."""
    up, down = (getattr(row, f"hold_{way}_mw", math.inf) for way in ("up", "down"))
    return bool(row.mend_up_mw > up or row.mend_down_mw > down)


def mending(offer: Offer) -> list[str]:
    """Return sentences on the hours whose baseline is too risky, and what would mend them."""
    unsafe, n_hours = offer.table[~offer.table.baseline_safe], len(offer.table)
    if unsafe.empty:
        return []
    when = f"In {len(unsafe)} of {n_hours} hours" if n_hours > 1 else "In this hour"
    said = [f"{when}, the baseline itself is too likely to break a limit."]

    def which(n: int) -> str:
        return f"{n} of them" if n < len(unsafe) else "them" if n > 1 else "it"

    for change, needed in (("reduction", unsafe.mend_down_mw), ("rise", unsafe.mend_up_mw)):
        if n := int((needed > 0).sum()):
            size = f"{'up to ' * (n > 1)}{_needed_kw(needed.max())} kW"
            said.append(f"A {change} of {size} in the devices' power would mend {which(n)}.")
    if n := int(unsafe.mend_down_mw.isna().sum()):
        said.append(f"No change of the devices' power is certified to mend {which(n)}.")
    if n := sum(map(_is_too_long, unsafe.itertuples())):
        held = f"{(offer.hold_s or 0) / 60:g} min"
        said.append(f"The devices cannot hold the change for {held} in {which(n)}.")
    return [" ".join(said)]


def finding(offer: Offer) -> str:
    """Return the result in one sentence."""
    offers, n_hours = offer.table.offer_mw, len(offer.table)
    when = f"each of the {n_hours} hours" if n_hours > 1 else "the hour"
    when += f" from {offer.table['from'][0]}"
    where = "At a level that the program chose, the" if offer.chosen else "The"
    if not offers.any():
        return f"{where} feeder can offer no regulation in {when.replace('each', 'any')}."
    held = "" if offer.hold_s is None else f", held for {offer.hold_s / 60:g} min,"
    if n_none := int((offers == 0).sum()):
        return (
            f"{where} feeder can offer up to {kw(offers.max())} kW of regulation{held} in "
            f"{n_hours - n_none} of {n_hours} hours, and nothing in the other {n_none}."
        )
    return f"{where} feeder can offer {kw(offers.min())} kW of regulation{held} in {when}."


def explanation(offer: Offer, net: pandapowerNet) -> list[str]:
    """Return the sentences that say what ends the offer."""
    row, begin, said = offer.table.loc[offer.hour], hour_name(offer, offer.hour), []
    if offer.obstacle:
        said += _obstacle_words(offer, offer.obstacle, f"In the hour from {begin}")
    else:
        way = "up" if row.up_mw <= row.down_mw else "down"
        said.append(
            f"The tightest hour begins at {begin}. Its offer ends at "
            f"{end_words(row[f'{way}_limit'], net)}, as the devices draw "
            f"{'more' if way == 'up' else 'less'}."
        )
        if not row.offer_mw:
            said.append("The net is not the obstacle: check the devices and the temperature.")
    if offer.own_load_hour is not None:
        own = offer.table.loc[offer.own_load_hour]
        said.append(
            f"The level of {' and '.join(offer.chosen)} was chosen for a demonstration. At the "
            f"net's own load, the offer is {kw(own.own_load_offer_mw)} kW. A figure to sign needs "
            f"the meters' history, or a stated level of {' and '.join(offer.chosen)}."
        )
    if offer.own_load_obstacle:
        said += _obstacle_words(offer, offer.own_load_obstacle, "At the net's own load")
    return said


def end_words(end: str, net: pandapowerNet) -> str:
    """Return a cell of `up_limit` or `down_limit` in words, with the element's name."""
    if found := _BINDING.fullmatch(end):
        limit, table, index, phase = found.groups()
        _, quantity, *_ = LIMIT_WORDS[limit]
        return f"the limit on {quantity} at {element_words(net, table, int(index))}{phase}"
    if end == UNNAMED_LIMIT:
        return end
    if end == "convergence":
        return "the point where the power flow has no solution"
    return f"the point with {end}" if end.startswith("every") else f"the devices' {end}"


def _breach_words(breach: Breach, epsilon: float) -> str:
    _, quantity, _, unit, form = LIMIT_WORDS[breach.limit]
    gap = f"{breach.excess:{form}} {unit.replace('%', 'points')}"
    return (
        f"the limit of {breach.allowed:g} {unit} on {quantity} is broken in "
        f"{100 * breach.risk:.3g} % of steps, most often at {breach.element}. The worst "
        f"{100 * epsilon:g} % of steps reach {breach.reached:{form}} {unit} or worse, "
        + (f"{gap} past the limit." if breach.excess > 0 else "which leaves hardly any room.")
    )


def _obstacle_words(offer: Offer, obstacle: Obstacle, when: str) -> list[str]:
    faults = [_breach_words(breach, offer.epsilon) for breach in obstacle.breaches]
    if obstacle.diverged_share:
        share = f"{100 * obstacle.diverged_share:.3g} %"
        faults.insert(0, f"the power flow has no solution in {share} of steps.")
    first, *others = faults or ["the risk is too near the allowed one to certify."]
    said = [f"{when}, with no regulation at all, {first}", *(f"Also, {one}" for one in others)]
    remedies = [
        f"at a {kind} level of {level:g}"
        if offer.levels
        else f"at {100 * level:.0f} % of the assumed {kind}"
        for kind, level in (("load", obstacle.load_level), ("generation", obstacle.sgen_level))
        if level is not None
    ]
    if not offer.levels and obstacle is offer.own_load_obstacle:
        remedies = [words.replace("assumed", "net's") for words in remedies]
    if obstacle.limits:
        wider = (
            f"{to:g} {LIMIT_WORDS[key][3]} on {LIMIT_WORDS[key][1]}"
            for key, to in obstacle.limits.items()
        )
        remedies.append(f"with a limit of {' and of '.join(wider)}")
    if not remedies:
        return [*said, "Neither less load nor wider limits give an offer. Try fewer devices."]
    return [*said, f"An offer begins {', or '.join(remedies)}."]


def variation_rows(offer: Offer) -> dict[str, list[tuple[str, str, bool]]]:
    """Return, by quantity, each value in words, its offer in kW, and whether it is the assumed."""
    titles = {
        "load_level": "Load level, times the " + ("net's" if offer.levels else "assumed"),
        "spread": "Spread, times the assumed",
        "correlation": "Correlation between buses",
    }
    rows: dict[str, list[tuple[str, str, bool]]] = {}
    for one in offer.variations:
        row = f"{one.value:.3g}", kw(one.offer_mw), one.assumed
        rows.setdefault(titles[one.quantity], []).append(row)
    return rows


def write(path: Path, offer: Offer, net: pandapowerNet, name: str, command_line: str) -> None:
    """Write the offer's table, its plot and its page into the folder `path`."""
    table, names = hours_table(offer, net), {"at risk ε": "room at the allowed risk"}
    plot = pictures.narrow(lambda ax: plots.capacity(table, ax, start=table["from"][0]), names)
    page = template.fill(
        "offer.html",
        command_line,
        name=name,
        offer=offer,
        finding=finding(offer),
        sentences=explanation(offer, net),
        mending=mending(offer),
        dates=dates(offer),
        hours=list(table.itertuples()),
        hour_name=lambda hour: hour_name(offer, hour),
        needed=needed_words,
        variations=variation_rows(offer),
        plot=plot,
        kw=kw,
    )
    write_table(table, path / _TABLE, index=True)
    write_bytes(plot, path / _PLOT)
    write_text(page, path / PAGE)
