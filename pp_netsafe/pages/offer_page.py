"""An offer in words, and as one self-contained HTML page."""

import re
from pathlib import Path

from pandapower import pandapowerNet

from pp_netsafe.io import write_bytes, write_table, write_text
from pp_netsafe.pages import pictures, plots, template
from pp_netsafe.planning import Breach, Obstacle, element_words
from pp_netsafe.study import LIMIT_WORDS, Offer

FILES = _TABLE, _PLOT, PAGE = "capacity.csv", "capacity.png", "capacity.html"
_BINDING = re.compile(r"(\w+) at (\w+) (-?\d+)(.*)")


def kw(mw: float) -> str:
    """Return a power as a number of kW."""
    return f"{1e3 * mw:,.1f}"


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
    """Return the sentences that follow the finding."""
    row, said = offer.table.loc[offer.hour], []
    if offer.obstacle:
        said += _obstacle_words(offer, offer.obstacle, f"In the hour from {row['from']}")
    else:
        way = "up" if row.up_mw <= row.down_mw else "down"
        said.append(
            f"The tightest hour begins at {row['from']}. Its offer ends at "
            f"{end_words(row[f'{way}_limit'], net)}, as the devices draw "
            f"{'more' if way == 'up' else 'less'}."
        )
        if not row.offer_mw:
            said.append("The net is not the obstacle: check the devices and the temperature.")
    if offer.own_load_hour is not None:
        own = offer.table.loc[offer.own_load_hour]
        said.append(
            f"The level of {' and '.join(offer.chosen)} was chosen for a demonstration. At the "
            f"net's own load, the offer is {kw(own.own_load_offer_mw)} kW. For a figure to sign, "
            f"give --history or {' and '.join(map(_level_flag, offer.chosen))}."
        )
    if offer.own_load_obstacle:
        said += _obstacle_words(offer, offer.own_load_obstacle, "At the net's own load")
    return said


def _level_flag(kind: str) -> str:
    return "--load-level" if kind == "load" else "--sgen-level"


def end_words(end: str, net: pandapowerNet) -> str:
    """Return a cell of `up_limit` or `down_limit` in words, with the element's name."""
    if found := _BINDING.fullmatch(end):
        limit, table, index, phase = found.groups()
        _, quantity, *_ = LIMIT_WORDS[limit]
        return f"the limit on {quantity} at {element_words(net, table, int(index))}{phase}"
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
        f"at a {kind} level of {level:g} ({_level_flag(kind)} {level:g})"
        if offer.levels
        else f"at {100 * level:.0f} % of the assumed {kind}"
        for kind, level in (("load", obstacle.load_level), ("generation", obstacle.sgen_level))
        if level is not None
    ]
    if not offer.levels and obstacle is offer.own_load_obstacle:
        remedies = [words.replace("assumed", "net's") for words in remedies]
    if obstacle.limits:
        flags = " ".join(f"{LIMIT_WORDS[key][2]} {to:g}" for key, to in obstacle.limits.items())
        remedies.append(f"with wider limits ({flags})")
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
    plot = pictures.png(lambda ax: plots.capacity(offer.table, ax), height=3.5)
    page = template.fill(
        "offer.html",
        command_line,
        name=name,
        offer=offer,
        finding=finding(offer),
        sentences=explanation(offer, net),
        hours=offer.table.to_dict("records"),
        variations=variation_rows(offer),
        plot=plot,
        kw=kw,
    )
    write_table(offer.table, path / _TABLE, index=True)
    write_bytes(plot, path / _PLOT)
    write_text(page, path / PAGE)
