"""The options that several commands share. Nothing slow is imported here."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

Decorator = Callable[[Any], Any]
Options = TypeVar("Options")
OFF = "off"


class _Limit(click.ParamType):
    name = "X|off"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_off = str(value).lower() in (OFF, "none")
        return OFF if is_off else click.FLOAT.convert(value, param, ctx)


def together(*options: Decorator) -> Decorator:
    """Return one decorator for several options."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def one_of(*values: str) -> click.Choice:
    """Return the type of an option that takes one of `values`, in any letter case."""
    return click.Choice(values, case_sensitive=False)


def several(flag: str, name: str, metavar: str, default: list[Any], **more: Any) -> Decorator:
    """Return an option that takes one value or more."""
    return option(flag, name, multiple=True, default=default, metavar=f"{metavar} ...", **more)


option = click.option
number = partial(option, type=float)
_per_file = partial(option, multiple=True, metavar="NAME")
_METHODS, _ESTIMATORS = one_of("exact", "chernoff"), one_of("filter", "flat")
_METER_LABELS = one_of("load_name", "bus_name", "bus", "load")
_INTERVAL_ENDS = one_of("start", "end")
_VALUES = one_of("power", "energy", "register")
_KINDS = ("air_conditioner", "heat_pump", "water_heater", "refrigerator")
_KIND_HELP = f"{', '.join(_KINDS[:-1])} or {_KINDS[-1]}."
FOLDER = click.Path(file_okay=False, path_type=Path)
_WORKERS = click.IntRange(1, 1024)
EPSILON_HELP = "The allowed chance of breaking a limit in a step."

as_json = option("--json", "as_json", is_flag=True, help="Print one JSON object.")
start = option(
    "--start",
    metavar="HH:MM",
    help="The clock time at which the run, and its window of each file, starts. With a date, as "
    "in '2024-07-15 00:00', --history is fitted to days like that one.",
)
beta = option("--beta", default=1e-3, help="The chance that the bound is wrong about epsilon.")
dt = option("--dt", "dt_s", default=10.0, metavar="S", help="The step, in seconds.")
interval = option(
    "--interval", "interval_s", default=900.0, metavar="S", help="The schedule's step, in seconds."
)
fairness = option(
    "--fairness",
    type=one_of("equal", "proportional", "total"),
    default="equal",
    help="How the room is shared: equal kW, or the largest product or sum of the ranges' widths.",
)
promise = together(
    option("--epsilon", default=0.05, help=EPSILON_HELP),
    beta,
    option("--seed", default=0, help="The seed of all random numbers."),
)
method = together(
    option("--method", type=_METHODS, default="exact", help="chernoff is the paper's."),
    option("--estimator", type=_ESTIMATORS, default="filter", help="flat is the paper's."),
)
out = together(
    option("--out", type=FOLDER, metavar="DIR", help="Write the results here."),
    option("--overwrite", is_flag=True, help="Replace results that are in --out already."),
)
cluster = together(
    option("--workers", type=_WORKERS, metavar="N", help="Run on a local Dask cluster."),
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
regulation = together(
    option(
        "--capacity",
        default=0.4,
        metavar="X",
        help="The regulation offered, as a share of the baseline.",
    ),
    option(
        "--sign",
        type=one_of("load", "pjm"),
        default="load",
        help="A positive signal raises consumption (load) or lowers it (pjm).",
    ),
)
limits = together(
    option("--min-vm", type=_Limit(), help="The lowest voltage, in pu.  [default: 0.95]"),
    option("--max-vm", type=_Limit(), help="The highest voltage, in pu.  [default: 1.05]"),
    option("--max-loading", type=_Limit(), help="The highest loading, in percent.  [default: 100]"),
    option(
        "--max-unbalance",
        type=_Limit(),
        help="The highest voltage unbalance, in percent. It implies --three-phase.  [default: off]",
    ),
    option("--net-limits", is_flag=True, help="Take each element's limits from the net."),
)
three_phase = option(
    "--three-phase/--balanced",
    default=None,
    help="Keep the limits on each phase, or take the net as balanced.  [default: three phases if "
    "a fleet or a device is on one phase]",
)
bus_by = option("--bus-by", type=one_of("index", "name"), help="What the device list's buses are.")
fleets = together(
    number("--share", help="The fleets' mean power, as a share of the load.  [default: 0.25]"),
    option(
        "--phase",
        type=one_of("a", "b", "c", "ab", "bc", "ca", "abc", "load", "unknown"),
        default="abc",
        help="The phase of the devices that --share adds. abc is balanced, load follows each bus's "
        "load, and unknown hides each device's phase from the utility. On a net from OpenDSS, "
        "abc stands for load.",
    ),
    option("--device", type=one_of(*_KINDS), default=_KINDS[0], metavar="KIND", help=_KIND_HELP),
    option("--min-on-s", default=0.0, help="Lockout: the least time that a device stays on."),
    option("--min-off-s", default=0.0, help="Lockout: the least time that a device stays off."),
    option("--devices", metavar="FILE", help="A device list to make the fleets from."),
    bus_by,
)
ambient = option("--ambient", metavar="FILE", help="Outdoor temperatures over time.")
meter_file = together(
    option("--meters-by", type=_METER_LABELS, help="What the meters' labels are."),
    option("--unit", help="The history's unit, if its header has none: W, kW, MW, Wh or kWh."),
    option(
        "--stamps", type=_INTERVAL_ENDS, help="Which end of an interval the history's times mark."
    ),
    option("--timezone", help="The history's time zone, such as Europe/Berlin."),
    option("--time-column", metavar="NAMES", help="The history's columns of time."),
    option("--meter-column", metavar="NAMES", help="The columns that name the meters, or none."),
    option("--channel-column", metavar="NAME", help="The column that says what a row measures."),
    option("--imports", metavar="NAMES", help="The columns or channels that add to a site's load."),
    option("--exports", metavar="NAMES", help="The columns or channels that are taken from it."),
    option("--values", type=_VALUES, help="What the history's values are."),
)
loads = together(
    number("--load-level", help="The mean load, as a share of the net's."),
    number(
        "--sgen-level",
        help="The mean generation without a meter, as a share of the net's.",
    ),
    number("--load-std", help="The load's deviation, as a share of its mean.  [default: 0.1]"),
    number("--correlation", help="The correlation of load between buses.  [default: 0]"),
    number("--persistence", help="The correlation of load between steps.  [default: 0]"),
    option(
        "--profiles-day",
        type=click.IntRange(1),
        metavar="N",
        help="Take the mean load from day N of the net's own profiles.",
    ),
    option("--history", metavar="FILE", help="Fit the load model to this meter history."),
    option(
        "--net-meters/--gross-meters",
        default=None,
        help="Whether the PV and batteries at a bus are behind its loads' meters.  [default: where "
        "such a meter exports]",
    ),
    option(
        "--sgen-profile",
        metavar="METER|FILE",
        help="Stands for the PV plants without a meter: a plant's meter in the history, or a file "
        "of kW for each kW of rating.",
    ),
    option("--sgen-forecast", metavar="FILE", help="A PV forecast, in kW for each kW of rating."),
    meter_file,
)
sensors = together(
    option(
        "--sensors",
        metavar="FILE",
        help="What the utility measures: a table like net.measurement, or a JSON net that has "
        "one.  [default: every bus, at each step]",
    ),
    option(
        "--source-std",
        "source_std_pu",
        default=0.0,
        metavar="PU",
        help="The spread of the source's voltage, in pu.",
    ),
)
replay = together(
    option(
        "--replay",
        metavar="METERS",
        help="Run on this measured load, with the utility fitted on earlier days only. "
        "The file is read like --history.",
    ),
    several(
        "--replay-days",
        "replay_days",
        "N|DATE",
        [],
        help="Replay the file's last N days, or these dates.  [default: the last 8 or fewer]",
    ),
)
history_has_fleets = option(
    "--history-has-fleets", is_flag=True, help="Take the fleets' share out of the history."
)
signal_file = together(
    option("--day", help="The day to take from a file that has several."),
    number("--scale-mw", help="The MW that stand for a signal of 1."),
    number("--step-s", help="The step of a signal file that has no times.  [default: 2]"),
)
any_file = together(
    _per_file("--sheet", help="The sheet of a workbook."),
    _per_file("--column", help="The column that holds the values."),
    _per_file("--decimal", metavar=".|,", help="The decimal mark, where a file leaves it open."),
    _per_file(
        "--date-order", metavar="dmy|mdy", help="The order in dates, where a file leaves it open."
    ),
    _per_file(
        "--encoding",
        help="A text file's encoding. These five options hold for every "
        "file, or for one as in history=NAME, with signal, history, replay, sensors, devices, "
        "requests or ambient.",
    ),
)

_SERIES = ("sheet", "column", "decimal", "date_order")
_LAYOUT = ("time_column", "meter_column", "channel_column", "imports", "exports", "values")
_METERS = (*_SERIES, "encoding", "unit", "stamps", "timezone", *_LAYOUT)
_READERS = {
    "signal": (*_SERIES, "day", "scale_mw", "step_s"),
    "history": _METERS,
    "replay": _METERS,
    "sensors": ("sheet", "decimal", "encoding"),
    "devices": ("sheet", "decimal", "encoding"),
    "requests": ("sheet", "decimal", "date_order", "encoding"),
    "ambient": (*_SERIES, "day"),
}


def take_reading(values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Remove the readers' options from `values`, and return those that are set, by file."""
    reading: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys(name for names in _READERS.values() for name in names):
        found = values.pop(name, None)
        for value in found if isinstance(found, tuple) else [found] * (found is not None):
            only, _, own = value.partition("=") if isinstance(found, tuple) else ("", "", "")
            for file, names in _READERS.items():
                if name in names and (only == file or only not in _READERS or not own):
                    reading.setdefault(file, {})[name] = own if only == file and own else value
    # These options are in a run's fingerprint, which in format 1 knew nothing of these files.
    unused = [file for file in ("replay", "sensors", "requests") if not values.get(file)]
    return {file: own for file, own in reading.items() if file not in unused}


def take(kind: type[Options], values: dict[str, Any], **more: Any) -> Options:
    """Build a dataclass from the command's options that are named as its fields."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names if name in values} | more)


def pop(kind: type[Options], values: dict[str, Any]) -> Options:
    """Build a dataclass as `take` does, and remove its options from `values`."""
    return kind(**{one.name: values.pop(one.name) for one in fields(kind)})  # type: ignore[arg-type]


def given(ctx: click.Context, values: dict[str, Any]) -> list[str]:
    """Return the names of the options that the user set."""
    return [name for name in values if ctx.get_parameter_source(name) != ParameterSource.DEFAULT]
