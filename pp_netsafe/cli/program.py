"""The `pp-netsafe` command. Each command imports its work only when run, so `--help` is quick."""

import logging
import shlex
import warnings
from functools import cache
from typing import Any

import click

from pp_netsafe import __version__
from pp_netsafe.cli import live_program, options
from pp_netsafe.errors import NetSafeError, NetSafeWarning

_HELP = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100}


class _BadInput(click.ClickException):
    exit_code = 2


def _with_flags(message: object) -> str:
    """Return a message of the library, with its remedy as the command line spells it."""
    words = str(message).replace("three_phase=True", "--three-phase")
    return words.replace("three_phase=False", "--balanced")


class _Program(click.Group):
    """Shows our errors and warnings as short messages."""

    def invoke(self, ctx: click.Context) -> Any:
        logging.getLogger("pandapower").setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", NetSafeWarning)
            # Once each, as every day of a replay would repeat those about its files.
            show = cache(lambda words: click.echo(f"Warning: {words}", err=True))
            warnings.showwarning = lambda message, *_, **__: show(_with_flags(message))
            try:
                return super().invoke(ctx)
            except NetSafeError as error:
                raise _BadInput(_with_flags(error)) from None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        ctx.meta["command_line"] = shlex.join(["pp-netsafe", *args])  # for the pages
        return super().resolve_command(ctx, args)


class _ManyValues(click.Command):
    """Reads `--seed 1 2` as `--seed 1 --seed 2`. The command must have no arguments."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {flag for param in self.params if param.multiple for flag in param.opts}
        spread: list[str] = []
        flag = None
        for word in args:
            if word.startswith("--"):
                flag = word.partition("=")[0]
            elif flag in repeatable and spread[-1] != flag:
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.group(cls=_Program, context_settings=_HELP)
@click.version_option(__version__, prog_name="pp-netsafe")
def main() -> None:
    """Keep a feeder within its limits while aggregators control its flexible devices.

    NET is a pandapower JSON or Excel file, a MATPOWER case, an OpenDSS master file, or feeder56,
    which is built in.
    """


@main.command(cls=_ManyValues)
@options.several("--net", "nets", "FILE", ["feeder56"], help="The nets.")
@options.several("--signal", "signals", "FILE", ["synthetic"], help="The regulation signals.")
@options.start
@options.number("--hours", metavar="H", help="The length of a run.  [default: 2]")
@options.dt
@options.regulation
@options.several(
    "--policy",
    "policies",
    "NAME",
    ["tracking", "netsafe"],
    type=options.one_of("tracking", "netsafe", "opf"),
    help="tracking, netsafe or opf.",
)
@options.several("--epsilon", "epsilons", "E", [0.05, 0.02], type=float, help=options.EPSILON_HELP)
@options.beta
@options.method
@options.several("--seed", "seeds", "N", [0], type=int, help="The seeds.")
@click.option(
    "--audit/--no-audit",
    default=None,
    help="Measure the true risk wherever the bound cuts the command.  [default: only in a replay]",
)
@options.replay
@options.sensors
@options.out
@options.as_json
@options.cluster
@options.three_phase
@options.limits
@options.fleets
@options.ambient
@options.loads
@options.history_has_fleets
@options.signal_file
@options.any_file
@click.pass_context
def study(ctx: click.Context, /, **values: Any) -> None:
    """Simulate the fleets with and without the utility's bound.

    With no options it runs the reference study, on a synthetic signal. Run it again with the same
    --out to go on with a study that was interrupted.

    With --replay it says whether the promise would have held on your own measured load. Without
    --start, each replayed day's run then covers the hours in which the load is usually highest.
    """
    from pp_netsafe.cli.runs import Job
    from pp_netsafe.cli.study import run
    from pp_netsafe.study import AUDIT_REPLAYS, CaseOptions, RunOptions, Study

    reading = options.take_reading(values)
    audit = bool(values["replay"]) if values["audit"] is None else values["audit"]
    signal_reading, replays = reading.pop("signal", {}), AUDIT_REPLAYS * audit
    case = options.take(CaseOptions, values, reading=reading)
    shared = options.take(RunOptions, values, signal_reading=signal_reading, audit_replays=replays)
    plan = options.take(Study, values, case=case, run=shared)
    run(plan, options.take(Job, values, command_line=ctx.meta["command_line"]))


@main.command(cls=_ManyValues)
@options.out
@click.option("--net", default="feeder56", metavar="FILE", help="The feeder.")
@options.several(
    "--signal",
    "signals",
    "FILE",
    ["synthetic"],
    help="The regulation signals, a file for each day.",
)
@click.option(
    "--seeds", "n_seeds", default=1, metavar="N", help="The number of seeds for each day."
)
@click.option("--start", default="13:00", metavar="HH:MM", help="When each signal's window starts.")
@click.option("--hours", default=2.0, metavar="H", help="The length of a run.")
@click.option(
    "--dt",
    "dt_s",
    default=60.0,
    metavar="S",
    help="The step, in seconds. The paper gives none, and a shorter one takes longer.",
)
@options.regulation
@options.as_json
@options.cluster
@options.signal_file
@options.any_file
@click.pass_context
def paper(ctx: click.Context, /, **values: Any) -> None:
    """Run the case study of Jang, Ozay and Mathieu, and compare it with their figures.

    It prints their Table I with the published figures beside ours, and draws their Figs. 3 to 5 on
    paper.html in --out, which is required. That needs no file, and takes a few minutes.

    --net, --signal and --seeds give the full study. Run it again with the same --out to go on after
    an interruption, or with more seeds.
    """
    from pp_netsafe.cli.paper import run
    from pp_netsafe.cli.runs import Job
    from pp_netsafe.study import RunOptions, paper

    reading = options.take_reading(values).get("signal", {})
    asked = options.take(
        paper.Paper, values, run=options.take(RunOptions, values, signal_reading=reading)
    )
    run(asked, options.take(Job, values, command_line=ctx.meta["command_line"]))


@main.command()
@click.argument("net")
@options.three_phase
@options.limits
@options.as_json
def check(net: str, as_json: bool, **values: Any) -> None:
    """Say whether a net is supported, and whether our power flow agrees with pandapower's.

    A net with unbalanced load is solved on three phases too, unless you give --balanced.
    """
    from pp_netsafe.cli.check import run
    from pp_netsafe.study import CaseOptions

    run(net, CaseOptions(**values), as_json)


@main.command()
@click.argument("file")
@options.start
@options.number("--hours", metavar="H", help="The length of the window.  [default: all]")
@options.signal_file
@options.any_file
@options.as_json
def signal(file: str, as_json: bool, **values: Any) -> None:
    """Show what is read from a regulation signal's file."""
    from pp_netsafe.cli.signal import run

    reading = options.take_reading(values).get("signal", {})
    run(file, values | reading, as_json)


@main.command()
@click.argument("file")
@click.option("--net", metavar="NET", help="Show which of this net's loads each meter matches.")
@options.meter_file
@options.any_file
@options.as_json
def meters(file: str, net: str | None, as_json: bool, **values: Any) -> None:
    """Show what is read from a meter export."""
    from pp_netsafe.cli.meters import run

    reading = options.take_reading(values).get("history", {})
    given = {name: value for name, value in values.items() if value is not None}
    run(file, net, given | reading, as_json)


@main.command()
@click.argument("net")
@options.start
@click.option("--hours", default=24, metavar="H", help="The number of hours.")
@options.number(
    "--hold",
    "hold_s",
    metavar="S",
    help="Offer only what the devices can keep up for this many seconds.",
)
@options.promise
@options.out
@options.as_json
@options.three_phase
@options.limits
@options.fleets
@options.ambient
@options.loads
@options.history_has_fleets
@click.option("--day", help="The day to take from a temperature file that has several.")
@options.any_file
@click.pass_context
def capacity(ctx: click.Context, /, net: str, **values: Any) -> None:
    """Find how much regulation the feeder can carry in each hour.

    It also says what the offer rests on, and where there is none, what stands in the way. --out
    writes capacity.html, a page to hand on.
    """
    from pp_netsafe.cli.capacity import run
    from pp_netsafe.study import CaseOptions
    from pp_netsafe.utility import Settings

    case = options.take(CaseOptions, values, reading=options.take_reading(values))
    given = options.given(ctx, values)
    how = {name: values[name] for name in ("hours", "hold_s", "out", "overwrite", "as_json")}
    settings = options.take(Settings, values)
    run(net, case, settings, **how, given=given, command_line=ctx.meta["command_line"])


@main.command()
@click.argument("nets", nargs=-1, metavar="[NET]...")
@click.option("--devices", metavar="FILE", help="A list of chargers, batteries, PV and heat pumps.")
@options.bus_by
@click.option("--requests", metavar="FILE", help="The ranges that the devices ask for.")
@click.option("--day", metavar="DATE", help="The schedule's day, as in 2024-07-15.")
@options.start
@click.option("--hours", default=24.0, metavar="H", help="The length of the schedule.")
@options.interval
@options.fairness
@options.promise
@options.out
@options.as_json
@options.cluster
@options.three_phase
@options.limits
@options.loads
@options.any_file
@click.pass_context
def envelopes(ctx: click.Context, /, nets: tuple[str, ...], day: str | None, **values: Any) -> None:
    """Give each flexible device a safe range of kW for each interval of a day.

    --out writes a table for each aggregator, and envelopes.csv and envelopes.html for the utility.
    A net that has flexible rows needs no --devices. With no NET, it runs a synthetic example on the
    European LV feeder.

    With several nets, each gets a folder in --out, and {net} in the name of a file stands for the
    net's, as in --devices '{net}_devices.csv'.
    """
    from pp_netsafe.cli.envelopes import dated_start, run
    from pp_netsafe.cli.runs import Job
    from pp_netsafe.study import CaseOptions, ScheduleOptions
    from pp_netsafe.utility import Settings

    reading, start = options.take_reading(values), dated_start(day, values["start"])
    case = options.take(CaseOptions, values, reading=reading, start=start)
    settings = options.take(Settings, values)
    asked = options.take(
        ScheduleOptions, values, case=case, settings=settings, given=options.given(ctx, values)
    )
    run(nets, asked, options.take(Job, values, command_line=ctx.meta["command_line"]))


@main.command(name="warm-up")
def warm_up() -> None:
    """Compile all numerical code for this machine now, so that no later run waits for it.

    It is cached beside the package, or in the folder that NUMBA_CACHE_DIR names.
    """
    from pp_netsafe.simulation import warm_up

    warm_up()
    click.echo("All kernels are compiled.")


for _command in live_program.COMMANDS:
    main.add_command(_command)
