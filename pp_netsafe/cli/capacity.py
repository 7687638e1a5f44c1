"""`pp-netsafe capacity`."""

import json
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.pages import offer_page
from pp_netsafe.planning import MAX_HOLD_S, MAX_HOURS
from pp_netsafe.study import CaseOptions, Offer, assess, make_case, open_net, prepare
from pp_netsafe.utility import Settings


def run(
    name: str,
    options: CaseOptions,
    settings: Settings,
    *,
    hours: int,
    hold_s: float | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    given: Collection[str],
    command_line: str,
) -> None:
    """Print each hour's capacity and what it rests on, and write it as a table and a page."""
    hours = checks.whole("--hours", hours, 1, MAX_HOURS)
    if hold_s is not None:
        checks.number("--hold", checks.positive("--hold", hold_s), 0, MAX_HOLD_S)
    case = make_case(open_net(name), options, settings.seed, hours * 3600.0)
    if out:
        prepare(out, offer_page.FILES, overwrite)
    for title, words in case.assumptions.items():
        click.echo(f"{title + ':':8}{words}", err=True)
    offer = assess(case, options, settings, hours=hours, hold_s=hold_s, given=given)
    if out:
        offer_page.write(out, offer, case.net, Path(name).name, command_line)
    if as_json:
        click.echo(json.dumps(_facts(offer, case.net) | {"assumptions": case.assumptions}))
    else:
        click.echo("\n".join(_lines(offer, case.net)))
    if out:
        click.echo(f"The page is {out / offer_page.PAGE}", err=True)


def _facts(offer: Offer, net: pandapowerNet) -> dict[str, Any]:
    load_level, sgen_level = offer.levels or (None, None)
    return {
        "finding": offer_page.finding(offer),
        "explanation": offer_page.explanation(offer, net),
        "hours": offer.table.reset_index().to_dict("records"),
        "tightest_hour": offer.hour,
        "load_level": load_level,
        "sgen_level": sgen_level,
        "levels_chosen_by_program": offer.chosen,
        "basis": [asdict(one) for one in offer.basis],
        "sensitivity_hour": offer.varied_hour,
        "sensitivity": [asdict(one) for one in offer.variations],
        "obstacle": offer.obstacle and asdict(offer.obstacle),
        "own_load_obstacle": offer.own_load_obstacle and asdict(offer.own_load_obstacle),
    }


def _lines(offer: Offer, net: pandapowerNet) -> list[str]:
    table = offer.table
    shown = pd.DataFrame({"from": table["from"]})
    for column in (
        "baseline", "up", "worst_case_up", "down", "worst_case_down", "offer", "own_load_offer",
    ):  # fmt: skip
        if f"{column}_mw" in table:
            shown[f"{column}_kw"] = table[f"{column}_mw"] * 1e3
    shown = shown.join(table[["up_limit", "down_limit"]])
    lines = [offer_page.finding(offer), *offer_page.explanation(offer, net), ""]
    lines.append(shown.to_string(index=False, float_format="{:.1f}".format))
    lines.append("Up is more consumption than the baseline, and down is less.")
    if offer.chosen:
        lines.append("All but own_load_offer_kw rest on a level that the program chose.")
    if n_unsafe := int((~table.baseline_safe).sum()):
        lines.append(f"In {n_unsafe} of {len(table)} hours the baseline itself is too risky.")
    lines += ["", "The offer rests on these assumptions, each with its source:"]
    lines += [f"  {one.name:23}{one.value} [{one.source}]" for one in offer.basis]
    lines += [
        "",
        f"The offer from {table['from'][offer.varied_hour]}, with one assumption changed:",
    ]
    for title, rows in offer_page.variation_rows(offer).items():
        cells = (f"{value}{' (assumed)' * assumed}: {kw} kW" for value, kw, assumed in rows)
        lines.append(f"  {title:31}{' | '.join(cells)}")
    return lines
