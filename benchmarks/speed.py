"""The speed targets, each beside its peer in the same run.

python benchmarks/speed.py [flow] [bound] [area] [start] [run] [threads] [growth] [vectors]
"""

import copy
import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pandapower as pp
import pandas as pd
from bound_speed import area, bound, start
from peers import PowerGridModel, machine, race
from workloads import AREA, area_run, few_sensors, peak_mb, reference, say, simbench_net, stepper

import pp_netsafe as ns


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
from pp_netsafe.grid.sweep import batch
from pp_netsafe.utility.certificate import verdicts
net = ns.networks.feeder56()
ns.populate_tcl_fleets(net)
ns.simulate(net, [1.0], loads=ns.NormalLoads(net, mean=0.5))
x86 = r"^\s+v?f?n?m?(?:add|sub|mul|div|sqrt)\d*%s[sd]\s"
arm = r"^\s+f(?:n?m?add|n?m?sub|ml[as]|mul|div|sqrt)%s"
for kernel in (batch.solve_rows, verdicts.judge):
    for code in (asm for one in kernel.compiled.values() for asm in one.inspect_asm().values()):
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
    say("vector instructions in the two hot kernels", figure, "most")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{machine()}, pandapower {pp.__version__}, numba {numba.__version__}\n")
    print("| Work | Measured | Target |\n|---|---|---|")
    every = (area, flow, bound, start, run, threads, growth, vectors)
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        numba.set_num_threads(1)
        parts[name]()
