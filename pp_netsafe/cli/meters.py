"""`pp-netsafe meters`."""

import json
import shlex
from typing import Any

import click
import pandas as pd

from pp_netsafe.errors import InputError
from pp_netsafe.io import MeterExport, read_meter_export
from pp_netsafe.loads import LoadModel, meters
from pp_netsafe.study import open_net


def run(file: str, net: str | None, values: dict[str, Any], as_json: bool) -> None:
    """Say what was read from a meter file, and which of the net's loads each meter is for."""
    reading = dict(values)
    meters_by = reading.pop("meters_by", None)
    if meters_by and net is None:
        raise InputError("--meters-by says how meters match a net. Add --net, or leave it out.")
    export = read_meter_export(file, **reading)
    index = export.power_mw.index
    step = pd.Timedelta(index.freq)
    rows = [_describe(export, name, step) for name in export.power_mw]
    if net is not None:
        matches = _matches(net, export.power_mw, meters_by)
        rows = [row | match for row, match in zip(rows, matches, strict=True)]
    facts = {
        "layout": export.layout,
        "stamps": export.stamps,
        "start": index[0].isoformat(),
        "end": (index[-1] + step).isoformat(),
        "step_s": step.total_seconds(),
        "n_intervals": len(index),
        "n_meters": len(rows),
        "options": _flags(reading, export.options),
    }
    if as_json:
        click.echo(json.dumps(facts | {"meters": rows}))
    else:
        click.echo("".join(f"{name:18}{_text(value)}\n" for name, value in facts.items()))
        click.echo(
            pd.DataFrame([{k: _text(v) for k, v in row.items()} for row in rows]).to_string(
                index=False
            )
        )


def _flags(given: dict[str, Any], inferred: dict[str, str]) -> str:
    """Return the flags that read the file in the same way, quoted for a shell."""
    if "imports" in inferred or "exports" in inferred:  # these replace a channel named by --column
        given = {name: value for name, value in given.items() if name != "column"}
    chosen = {name: value for name, value in (given | inferred).items() if value is not None}
    return shlex.join(w for name, v in chosen.items() for w in (f"--{name.replace('_', '-')}", v))


def _describe(export: MeterExport, name: str, step: pd.Timedelta) -> dict[str, Any]:
    """Return one meter's figures. Its peak is the reading that is furthest from 0."""
    power = export.power_mw[name].dropna()
    peak_at = power.abs().idxmax() if len(power) else None
    own_step = power.index.to_series().diff().median() if len(power) > 1 else step
    return {
        "meter": name,
        "unit": export.units[name],
        "register": name in export.registers,
        "step_s": own_step.total_seconds(),
        "n_gaps": len(export.power_mw) - len(power),
        "mean_mw": None if peak_at is None else float(f"{power.mean():.6g}"),
        "peak_mw": None if peak_at is None else float(f"{power[peak_at]:.6g}"),
        "peak_at": None if peak_at is None else peak_at.isoformat(),
    }


def _matches(name: str, power_mw: pd.DataFrame, meters_by: str | None) -> list[dict[str, Any]]:
    """Return each meter's bus and loads, and the power that the net gives all loads there."""
    net, labels = open_net(name), power_mw.columns.tolist()
    model = LoadModel(net, storage=True)
    sites = meters.match(net, model, labels, meters_by)
    meters.compare_with_net(model, power_mw, sites)
    return [
        {
            "bus": int(model.bus[site]),
            "net_bus_mw": float(model.p_mw[site]),
            "loads": [
                {
                    "table": load.table,
                    "index": int(load.row),
                    "name": None if pd.isna(load.name) else str(load.name),
                }
                for load in loads.itertuples()
            ],
        }
        for site, loads in zip(
            sites, meters.matched_loads(net, model, labels, meters_by), strict=True
        )
    ]


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(
            f"{load['table']} {load['index']}" + (f" ({load['name']})" if load["name"] else "")
            for load in value
        )
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)
