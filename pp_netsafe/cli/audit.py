"""`pp-netsafe audit`."""

import json
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandapower as pp
from tqdm import tqdm

from pp_netsafe import __version__
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io import write_text
from pp_netsafe.service import Record, audit


def run(folder: Path, at: str | None, save_net: str | None, as_json: bool) -> None:
    """Check the whole record, or show one time of it."""
    if save_net and at is None:
        raise InputError("--save-net needs --at, the time whose net is wanted.")
    if save_net and Path(save_net).exists():
        raise InputError(f"{save_net} exists already. Give --save-net another name.")
    with closing(Record(folder, writing=False)) as record:
        if not (checkpoints := record.checkpoints()):
            raise InputError(f"{folder} has no record yet. Run bound or serve with it first.")
        if at is not None:
            facts, net = audit.held_at(record, audit.instant_of(record, at))
            if save_net:
                write_text(pp.to_json(net), save_net)
            click.echo(json.dumps(facts) if as_json else "\n".join(_held(facts)))
            return
        with tqdm(total=record.last_number() - checkpoints[0], unit="entry", disable=None) as bar:
            found = audit.recompute(record, bar.update)
    click.echo(json.dumps(asdict(found)) if as_json else "\n".join(_verdict(found)))
    if found.n_differing:
        raise click.exceptions.Exit(1)


def _verdict(found: audit.Audit) -> list[str]:
    span = f", from {found.first} to {found.last}" * bool(found.n_steps)
    lines = [f"Computed {found.n_entries:,} entries again, with {found.n_steps:,} steps{span}."]
    if not found.n_differing:
        return [*lines, "All agree with the record."]
    lines += [f"{found.n_differing:,} do not agree with the record:"]
    lines += [f"  {words}" for words in found.differing]
    if others := [one for one in found.releases if one != __version__]:
        lines.append(f"Release {listed(others)} wrote it, and may have computed differently.")
    return lines


def _held(facts: dict[str, Any]) -> list[str]:
    state = "It had expired, so the fallbacks held." * facts["has_expired"]
    state = state or "A change had made its certificate void." * facts["is_void"]
    lines = [
        f"At {facts['time']}, the last answers were those of the step for {facts['step']}, which "
        f"is entry {facts['entry']}.",
        f"They were for {' to '.join(facts['holds'])}. {state}".strip(),
        f"Net: {', with SHA-256 '.join(facts['net'])}",
        f"Changes: {'; '.join(facts['changes']) or 'none'}",
        *(f"{name}: {words}" for name, words in facts["basis"].items()),
        f"Account: {facts['account']}",
        f"Notes: {'; '.join(facts['notes']) or 'none'}",
    ]
    for name, sent in facts["sent"].items():
        lines += ["", f"To {name!r}{_fetched(sent['fetched'])}:"]
        if one := sent.get("command_set"):
            lines.append(f"  commands from {one['u_min']:.4f} to {one['u_max']:.4f}, {_why(one)}")
        for one in sent.get("envelopes", ()):
            lines.append(
                f"  {one['device']}: {one['min_kw']:g} to {one['max_kw']:g} kW, {_why(one)}"
            )
    return lines


def _fetched(times: dict[str, str] | None) -> str:
    if times is None:
        return ""
    words = listed(f"its {kind.replace('_', ' ')} at {when}" for kind, when in times.items())
    return f", which fetched {words or 'nothing of this step'}"


def _why(limit: dict[str, Any]) -> str:
    risk = [] if limit["risk_bound"] is None else [f"risk at most {limit['risk_bound']:.3g}"]
    return "; ".join([limit["status"], *risk, *limit["binding"]])
