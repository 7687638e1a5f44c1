"""The speed targets, each beside its peer in the same run.

python benchmarks/speed.py [flow] [bound] [area] [sensors] [run] [threads] [growth] [vectors]
"""

import copy
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numba
import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from peers import PowerGridModel, machine, race

import pp_netsafe as ns
from pp_netsafe.simulation.loop import ClosedLoop
from pp_netsafe.simulation.run import World
from pp_netsafe.simulation.sensors import FewSensors
from pp_netsafe.study.case import CaseOptions, make_case
from pp_netsafe.utility.settings import Settings

AREA = "1-MVLV-urban-all-0-sw"


def say(work, figure, target):
    print(f"| {work} | {figure} | {target} |", flush=True)


@cache
def simbench_net(code):
    net = simbench.get_simbench_net(code)
    del net["profiles"]
    return net


def scenarios(net, size):
    share = np.random.default_rng(0).uniform(0.5, 1, (size, len(net.load)))
    return share * net.load.p_mw.to_numpy(), share * net.load.q_mvar.to_numpy()


def flow():
    for net, size, target in (
        (ns.networks.feeder56(), 10_000, 20),
        (pp.networks.create_kerber_vorstadtnetz_kabel_1(), 2000, 10),
        (simbench_net(AREA), 512, 10),
    ):
        peer, (p_mw, q_mvar) = PowerGridModel(net), scenarios(net, size)
        solvers = {m: peer.solver(p_mw, q_mvar, m) for m in ("iterative_current", "newton_raphson")}
        ours = partial(ns.Feeder(net).solve, p_mw, q_mvar)
        gap = abs(ours().vm_pu - solvers["iterative_current"]()[:, peer.bus_node]).max()
        seconds = race({"ours": ours, **solvers}, 3)
        own, best = seconds.pop("ours"), min(seconds.values())
        say(
            f"`Feeder.solve`, {len(net.bus):,} buses, {size:,} scenarios",
            f"{best / own:.1f}× power-grid-model ({own / size * 1e6:.2f} against "
            f"{best / size * 1e6:.1f} µs a flow; they differ by {gap:.0e} pu)",
            f"≥ {target}×",
        )


def reference(hours=2):
    case = make_case(ns.networks.feeder56(), CaseOptions(), 0, 7200)
    return case, ns.baseline_mw(case.net) * (1 + 0.4 * ns.synthetic_signal(hours))


def recorded(net, loads, limits, n_steps, sensors=None, *, told=True):
    """Return the readings and reports of a closed-loop run on the synthetic signal.

    The utility has the load model only if it is `told`.
    """
    world, utility, messages = (
        World.of(net, loads, limits, Settings()),
        ns.Utility(net, loads if told else None, limits=limits, sensors=sensors),
        [],
    )

    def bound(reading, report):
        messages.append((reading, report))
        return utility.bound(reading, report)

    meters = None if sensors is None else FewSensors(net, world.plant.sites, sensors, 10, 0)
    aggregator = world.plant.own_aggregator(world.net)
    loop = ClosedLoop(world.plant, aggregator, bound, seed=0, sensors=meters)
    signal = ns.synthetic_signal(3).to_numpy()[::5][:n_steps]
    world.run(loop.step, ns.baseline_mw(net) * (1 + 0.4 * signal))
    return messages


def stepper(net, loads, limits, messages, **options):
    """Return a function that asks a new utility for the bound of the next recorded step."""
    utility, steps = ns.Utility(net, loads, limits=limits, **options), iter(messages)

    def step():
        found = utility.bound(*next(steps))
        assert found.status == "bounded" and not found.degraded, found

    return step


def bound():
    case = reference()[0]
    loads = ns.NormalLoads(case.net, mean=0.55, std=0.15, low=-0.25, high=0.675)
    messages = recorded(case.net, loads, case.limits, 26 * 40)
    make = partial(stepper, case.net, loads, case.limits)
    bare = [(reading, ns.FleetReport(report.w_on, report.w_off)) for reading, report in messages]
    two_sided = case.net, loads, ns.Limits(0.95, 1.02)
    steps = {
        "": make(messages),
        ", report without the command": make(bare),
        ", where both ends can bind": stepper(*two_sided, recorded(*two_sided, len(messages))),
    }

    def times(function, count):
        return lambda: [function() for _ in range(count)]

    paper = make(bare, method="chernoff", estimator="flat")
    others = {"runpp": times(partial(pp.runpp, copy.deepcopy(case.net)), 4), "paper": paper}
    seconds = race({name: times(step, 40) for name, step in steps.items()} | others, 25)
    for name in steps:
        own, peer = seconds[name] / 40, seconds["runpp"] / 4
        figure = f"{peer / own:.1f}× one `runpp` ({own * 1e3:.2f} against {peer * 1e3:.1f} ms)"
        say(f"one binding `bound`, 56 buses{name}", figure, "≥ 10×, aim 1 ms")
    figure = f"{seconds['paper'] / seconds[''] * 40:.0f}× ({seconds['paper'] * 1e3:.0f} ms)"
    say("the same against the paper's method", figure, "≥ 30×")


@cache
def area_case():
    net = copy.deepcopy(simbench_net(AREA))
    buses = np.unique(net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1])
    ns.create_tcl_fleets_from_list(
        net,
        pd.DataFrame({"bus": np.resize(buses, 50_000)}),
        spec=ns.TclSpec(p_transfer_kw=(-6, -4), r_c_per_kw=(4, 7)),
        bus_by="index",
    )
    loads, limits = ns.NormalLoads(net, mean=0.3, std=0.05, sgen_mean=0.3), ns.Limits(0.9, 1.1, 100)
    return net, loads, limits


@cache
def area_run():
    return *area_case(), recorded(*area_case(), 16)


def peak_mb(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def area():
    large_bound("", area_run()[-1])


def large_bound(words, messages, **options):
    """Time the bound in a process of its own, whose memory holds no simulated world."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        figure = pool.submit(time_large_bound, area_case(), messages, options).result()
    size = f"{len(area_case()[0].bus):,} buses, 50,000 devices"
    say(f"one binding `bound`, {size}, two threads{words}", figure, "< 2 s, < 1 GB")


def time_large_bound(case, messages, options):
    numba.set_num_threads(2)
    step = stepper(*case, messages, **options)
    for _ in range(4):  # a belief from sensors gains rank over its first steps
        step()
    memory = peak_mb(step)
    status = open("/proc/self/status").read() if sys.platform == "linux" else "VmHWM: nan"  # noqa: PTH123, SIM115
    whole = float(re.search(r"VmHWM:\s*(\S+)", status)[1]) / 1e3
    seconds = race({"ours": step, "runpp": partial(pp.runpp, copy.deepcopy(case[0]))}, 9)
    return (
        f"{seconds['ours']:.2f} s ({seconds['ours'] / seconds['runpp']:.1f} `runpp`); "
        f"{memory:.0f} MB of its own, {whole:.0f} MB for the whole process"
    )


def few_sensors(net, n_voltages):
    """Return p and q at the source, and voltages at loads that are spread over the net."""
    buses = net.load.bus.iloc[np.linspace(0, len(net.load) - 1, n_voltages).astype(int)]
    rows = [(kind, "bus", net.ext_grid.bus.iloc[0], 0.005) for kind in "pq"]
    rows += [("v", "bus", bus, 0.0005) for bus in buses]
    return pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "std_dev"])


def sensors():
    numba.set_num_threads(2)
    table = few_sensors(area_case()[0], 18)
    large_bound(", 20 sensors", recorded(*area_case(), 16, table), sensors=table)


def run():
    case, reference_mw = reference()
    simulate = partial(ns.simulate, case.net, reference_mw, loads=case.loads, limits=case.limits)
    seconds = race({"ours": simulate, "runpp": partial(pp.runpp, copy.deepcopy(case.net))}, 3)
    figure = (
        f"{seconds['ours']:.1f} s ({seconds['runpp'] * 720 / seconds['ours']:.1f}× 720 `runpp`)"
    )
    say("a two-hour run at ε = 0.05, 56 buses", figure, "< 5 s")
    for arguments, target in ((["--help"], "< 1 s"), (["study"], "< 60 s")):
        call = partial(
            subprocess.run,
            [sys.executable, "-m", "pp_netsafe", *arguments],
            capture_output=True,
            check=True,
        )
        say(f"`pp-netsafe {arguments[0]}`", f"{race({'': call}, 1)['']:.2f} s", target)


def threads():
    """The peer is two copies of the work side by side, which is all that the machine can give."""

    def on(count, function):
        return lambda: (numba.set_num_threads(count), function())

    def side_by_side(make):
        pair = [on(1, make()) for _ in range(2)]
        return lambda: [running.result() for running in [pool.submit(one) for one in pair]]

    def batch(net, size):
        feeder, power = ns.Feeder(net), scenarios(net, size)
        return lambda: partial(feeder.solve, *power)

    kerber = pp.networks.create_kerber_vorstadtnetz_kabel_1()
    with ThreadPoolExecutor(2) as pool:
        for name, make in (
            ("`Feeder.solve`, 294 buses, 50,000 scenarios", batch(kerber, 50_000)),
            ("`Feeder.solve`, 10,458 buses, 1,024 scenarios", batch(simbench_net(AREA), 1024)),
            ("the 10,458-bus `bound`", partial(stepper, *area_run())),
        ):
            ways = {count: on(count, make()) for count in (1, 2)} | {"pair": side_by_side(make)}
            seconds = race(ways, 15)
            figure = (
                f"{seconds[1] / seconds[2]:.2f}× (two copies side by side: "
                f"{2 * seconds[1] / seconds['pair']:.2f}×)"
            )
            say(f"two threads against one: {name}", figure, "≥ 1.7×")


def grown(n_feeders, per_bus, n_steps, n_voltages=0):
    """Return a run on `n_feeders` lines of 50 buses from one source, all near their limit."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 1 + 50 * n_feeders, 10.0)[1:]
    pp.create_ext_grid(net, 0)
    parents = np.where(buses % 50 == 1, 0, buses - 1)
    pp.create_lines_from_parameters(net, parents, buses, 0.52 / per_bus, 1.0, 1.0, 0.0, 1e3)
    pp.create_loads(net, buses, 0.004 * per_bus)
    ns.create_tcl_fleets_from_list(
        net, pd.DataFrame({"bus": buses, "count": per_bus}), bus_by="index"
    )
    table = few_sensors(net, n_voltages) if n_voltages else None
    return partial(ns.simulate, net, [1.3 * ns.baseline_mw(net)] * n_steps, sensors=table)


def growth():
    for name, small, large in (
        ("buses", (4, 5, 12), (40, 5, 12)),
        ("buses, with 20 sensors", (4, 5, 12, 18), (40, 5, 12, 18)),
        ("devices", (2, 50, 12), (2, 500, 12)),
        ("steps", (1, 5, 100), (1, 5, 1000)),
    ):
        runs = {"small": grown(*small), "large": grown(*large)}
        seconds, memory = race(runs, 3), [peak_mb(run) for run in runs.values()]
        longer, larger = seconds["large"] / seconds["small"], memory[1] / memory[0]
        figure = f"{longer:.1f}× the time, {larger:.1f}× the memory"
        say(f"ten times the {name}", figure, "≤ 12×, memory linear")


INSPECT = r"""
import re, pp_netsafe as ns
from pp_netsafe.grid.sweep import distflow, enclosure
from pp_netsafe.utility.sampling import scenarios
net = ns.networks.feeder56()
ns.populate_tcl_fleets(net)
ns.simulate(net, [1.0], loads=ns.NormalLoads(net, mean=0.5))
x86 = r"^\s+v?f?n?m?(?:add|sub|mul|div|sqrt)\d*%s[sd]\s"
arm = r"^\s+f(?:n?m?add|n?m?sub|ml[as]|mul|div|sqrt)%s"
for kernel in (distflow.start, distflow.sweep, enclosure.enclose, scenarios.draw_block):
    for code in kernel.inspect_asm().values():
        packed = re.findall(x86 % "p" + "|" + arm % r"(?:\.|\s+v)", code, re.MULTILINE)
        scalar = re.findall(x86 % "s" + "|" + arm % r"\s+[sd]", code, re.MULTILINE)
        print(kernel.__name__, len(packed), len(scalar))
"""


def vectors():
    """Compile afresh, as cached code cannot be inspected, and read the hot kernels' assembly."""
    with tempfile.TemporaryDirectory() as cache_folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache_folder}
        lines = subprocess.check_output([sys.executable, "-c", INSPECT], env=environment, text=True)
    packed, scalar = np.array([line.split()[1:] for line in lines.splitlines()], int).T
    share = packed / (packed + scalar)
    assert share.min() > 0.5, lines
    figure = f"{share.min():.0%} to {share.max():.0%} of floating-point instructions"
    say("vector instructions in the four hot kernels", figure, "most")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{machine()}, pandapower {pp.__version__}, numba {numba.__version__}\n")
    print("| Work | Measured | Target |\n|---|---|---|")
    every = (area, sensors, flow, bound, run, threads, growth, vectors)
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        numba.set_num_threads(1)
        parts[name]()
