"""`pp-netsafe capacity`."""

import json
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe import __version__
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
    case = make_case(open_net(name), options, settings.seed, hours * 3600.0, is_ahead=True)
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
    table = offer_page.hours_table(offer, net).reset_index()
    begin, end = (offer.begin(hour).isoformat() for hour in (0, len(table)))
    return {
        "finding": offer_page.finding(offer),
        "caveats": offer.caveats,
        "explanation": [*offer_page.mending(offer), *offer_page.explanation(offer, net)],
        "made_on": offer.made_on.isoformat(),
        "version": __version__,
        "data_period": offer.data_period,
        "valid_period": [begin, end] if offer.date else None,
        "validity": offer_page.validity(offer),
        "hours": table.astype(object).where(table.notna(), None).to_dict("records"),
        "tightest_hour": offer.hour,
        "load_level": load_level,
        "sgen_level": sgen_level,
        "levels_chosen_by_program": offer.chosen,
        "basis": [asdict(one) for one in offer.basis],
        "device_parameters": offer.parameter_sources,
        "ignored_device_columns": offer.ignored_columns,
        "outdoor_c": offer.outdoor_c,
        "sensitivity_hour": offer.varied_hour,
        "sensitivity": [asdict(one) for one in offer.variations],
        "obstacle": offer.obstacle and asdict(offer.obstacle),
        "own_load_obstacle": offer.own_load_obstacle and asdict(offer.own_load_obstacle),
    }


def _lines(offer: Offer, net: pandapowerNet) -> list[str]:
    table = offer_page.hours_table(offer, net)
    shown = pd.DataFrame({"from": [offer_page.hour_name(offer, hour) for hour in table.index]})
    for column in (
        "baseline", "up", "worst_case_up", "down", "worst_case_down", "offer", "own_load_offer",
    ):  # fmt: skip
        if f"{column}_mw" in table:
            shown[f"{column}_kw"] = table[f"{column}_mw"].map(offer_page.kw).str.replace(",", "")
    if not table.baseline_safe.all():
        shown["to_mend"] = [offer_page.needed_words(row) for row in table.itertuples()]
    lines = [offer_page.finding(offer), *offer.caveats, *offer_page.mending(offer)]
    lines += [f"{title + ':':11}{words}" for title, words in offer_page.dates(offer).items()]
    figures, limits = shown.to_string(index=False).split("\n"), ["limited_by", *table.limited_by]
    lines += ["", *map("  ".join, zip(figures, limits, strict=True))]
    lines.append("Up is more consumption than the baseline, and down is less.")
    if offer.chosen:
        lines.append("All but own_load_offer_kw rest on a level that the program chose.")
    lines += ["", *offer_page.explanation(offer, net)]
    lines += ["", "The offer rests on these assumptions, each with its source:"]
    lines += [f"  {one.name:23}{one.value} [{one.source}]" for one in offer.basis]
    varied = offer_page.hour_name(offer, offer.varied_hour)
    lines += ["", f"The offer from {varied}, with one assumption changed:"]
    for title, rows in offer_page.variation_rows(offer).items():
        cells = (f"{value}{' (assumed)' * assumed}: {kw} kW" for value, kw, assumed in rows)
        lines.append(f"  {title:31}{' | '.join(cells)}")
    return lines
