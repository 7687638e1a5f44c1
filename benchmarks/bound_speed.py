"""The time of one bound: on a small net, on a large one, and from a cold start."""

import copy
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandapower as pp
import pandas as pd
from peers import race
from workloads import area_run, few_sensors, recorded, reference, say, stepper

import pp_netsafe as ns

ROUNDS, STEPS = 25, 40  # turns with the peer, and steps in each


def checked(step, *, ends=1, degraded=False):
    """Return `step`, made to fail unless the set is of the kind that its row claims."""

    def one():
        found = step()
        n_binding = (found.u_min > -1) + (found.u_max < 1)
        assert (found.status, n_binding) == ("bounded", ends), found
        assert degraded in (None, found.degraded), found

    return one


def bound():
    case = reference()[0]
    net, limits, size = case.net, case.limits, (ROUNDS + 1) * STEPS
    loads = ns.NormalLoads(net, mean=0.55, std=0.15, low=-0.25, high=0.675)
    looped, head = copy.deepcopy(net), few_sensors(net, 0)
    pp.create_lines_from_parameters(looped, [20, 40], [30, 50], 1.0, 2.0, 2.0, 0.0, 1.0)

    def steps(net, limits, sensors=None, *, told=True):
        messages = recorded(net, loads, limits, size, sensors, told=told)
        return stepper(net, loads if told else None, limits, messages, sensors=sensors)

    both = ns.Limits(0.95, pd.Series({32: 0.961}), None)
    # A rare draw of this load is near zero, which without a model looks like a meter's dropout.
    no_model = checked(steps(net, limits, told=False), degraded=None)
    rows = {
        "one binding `bound`, 56 buses": (checked(steps(net, limits)), 20),
        "the same, with both ends binding": (checked(steps(net, both), ends=2), 12),
        "the same, with two loops": (checked(steps(looped, limits)), 12),
        "the same, with `loads=None`": (no_model, 12),
        "the same, from the feeder head alone": (checked(steps(net, limits, head)), 5),
    }

    def times(function, count):
        return lambda: [function() for _ in range(count)]

    bare = [(one, replace(two, command=None)) for one, two in recorded(net, loads, limits, size)]
    paper = stepper(net, loads, limits, bare, method="chernoff", estimator="flat")
    others = {"runpp": times(partial(pp.runpp, copy.deepcopy(net)), 4), "paper": checked(paper)}
    seconds = race({name: times(row[0], STEPS) for name, row in rows.items()} | others, ROUNDS)
    for name, (_, target) in rows.items():
        own, peer = seconds[name] / STEPS, seconds["runpp"] / 4
        figure = f"{peer / own:.1f}× one `runpp` ({own * 1e3:.2f} against {peer * 1e3:.1f} ms)"
        say(name, figure, f"≥ {target}×")
    ratio = seconds["paper"] / seconds[next(iter(rows))] * STEPS
    say("the first against the paper's method", f"{ratio:.0f}×", "≥ 30×")


def area():
    numba.set_num_threads(2)
    net, loads, limits, messages = area_run()
    lost = [
        (replace(one, p_mw=one.p_mw.drop(one.p_mw.index[::100])), replace(two, command=None))
        for one, two in messages
    ]
    highest = pd.Series(1.1, net.bus.index).mask(net.bus.index == 3108, 0.96)  # the lowest bus
    both, sensors, size = ns.Limits(0.9, highest, 100), few_sensors(net, 18), len(messages)
    cases = {
        "": (loads, limits, messages, {}),
        ", a meter in a hundred lost": (loads, limits, lost, {"degraded": True}),
        ", both ends binding": (loads, both, recorded(net, loads, both, size), {"ends": 2}),
        ", `loads=None`": (None, limits, recorded(net, loads, limits, size, told=False), {}),
        ", 20 sensors": (loads, limits, recorded(net, loads, limits, size, sensors), {}, sensors),
    }
    for words, case in cases.items():
        # A process of its own holds no simulated world.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figure = pool.submit(time_large_bound, net, *case).result()
        work = f"one binding `bound`, {len(net.bus):,} buses, 50,000 devices, two threads"
        say(work + words, figure, "< 2 s, < 1 GB")


def time_large_bound(net, loads, limits, messages, kind, sensors=None):
    numba.set_num_threads(2)
    step, seconds = checked(stepper(net, loads, limits, messages, sensors=sensors), **kind), []
    for _ in messages:
        began = time.perf_counter()
        step()
        seconds.append(time.perf_counter() - began)
    status = Path("/proc/self/status").read_text() if sys.platform == "linux" else "VmHWM: nan"
    memory = float(re.search(r"VmHWM:\s*(\S+)", status)[1]) * 1024 / 1e6
    peer, typical = race({"": partial(pp.runpp, net)}, 3)[""], np.median(seconds[1:])
    return (
        f"{typical:.2f} s ({typical / peer:.1f} `runpp`), at most {max(seconds[1:]):.2f} s; "
        f"{memory:.0f} MB for the process"
    )


FIRST_BOUND = """
import pp_netsafe as ns
net = ns.networks.feeder56()
ns.populate_tcl_fleets(net)
net.load.loc[net.load.tcl_id.isna(), ["p_mw", "q_mvar"]] *= 0.55
power = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum()
utility = ns.Utility(net, ns.NormalLoads(net, std=0.2), limits=ns.Limits(0.95, None, None))
found = utility.bound(ns.MeterReading(0, power.p_mw, power.q_mvar), ns.FleetReport(0.01, 0.02))
assert found.status == "bounded"
"""


def start():
    def python(program, cache_folder=None):
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache_folder or empty}
            command = [sys.executable, "-c", program]
            subprocess.run(command, env=environment, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as full:
        ways = {
            "an empty": partial(python, FIRST_BOUND),
            "a full": partial(python, FIRST_BOUND, full),
            "import": partial(python, "import pandapower", full),
        }
        seconds = race(ways, 5)
    for name, target in (("an empty", 5), ("a full", 1.25)):
        figure = f"{seconds[name] / seconds['import']:.2f}× `import pandapower`"
        figure += f" ({seconds[name]:.1f} against {seconds['import']:.1f} s)"
        say(f"from start to the first bound, with {name} cache", figure, f"≤ {target}×")
