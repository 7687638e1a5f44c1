"""Three phases, on one thread and beside a peer: python benchmarks/three_phases.py [PART ...].

The parts are flow, bound, steps and opendss. The last needs IEEE 8500's master file, as --master.
"""

import argparse
import copy
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from peers import machine, race
from workloads import recorded, say, simbench_net, stepper

import pp_netsafe as ns

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from nodal_cases import own_power
from pgm_cases import ThreePhaseModel


def peak_mb():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def with_devices(net, spec, every=1):
    """Add a device, off, on the phase of each so many loads. Return a reading and a report."""
    (p_mw, q_mvar), bus = own_power(net), net.asymmetric_load.bus.to_numpy()
    scaled = (part[0] * net.asymmetric_load[["scaling"]].to_numpy() for part in (p_mw, q_mvar))
    frames = [pd.DataFrame(part, bus, list("abc")).groupby(level=0).sum() for part in scaled]
    devices = pd.DataFrame({"bus": bus, "phase": np.array(list("abc"))[p_mw[0].argmax(axis=1)]})
    ns.create_tcl_fleets_from_list(net, devices.iloc[::every], spec=spec, bus_by="index")
    return ns.MeterReading(0, *frames), ns.FleetReport(0, 0)


def new_samples(net, limits, messages, n_seeds):
    """Return a function that gives the bound for a new seed each time, with the proof laid out."""
    utilities = [
        ns.Utility(net, ns.NormalLoads(net), limits=limits, seed=s) for s in range(n_seeds)
    ]
    for utility in utilities:
        utility.bound(*messages)
    waiting = iter(utilities)
    return lambda: next(waiting).bound(*messages)


def flow(size=1024):
    """`Feeder.solve_3ph` against the faster of power-grid-model's two exact methods."""
    net = pn.ieee_european_lv_asymmetric()
    factor = np.random.default_rng(0).uniform(0.5, 1.5, (size, len(net.asymmetric_load), 1))
    p_mw, q_mvar = factor * own_power(net)
    peer, ours = ThreePhaseModel(net), partial(ns.Feeder(net).solve_3ph, p_mw, q_mvar)
    solvers = {m: peer.solver(p_mw, q_mvar, m) for m in ("iterative_current", "newton_raphson")}
    gap = abs(ours().vm_pu - solvers["iterative_current"]()["node"]["u_pu"]).max()
    # The two model the source, and the transformer's zero-sequence core, differently.
    net.trafo.mag0_percent = 1e9
    alike = ThreePhaseModel(net, ideal_source=True).solver(p_mw, q_mvar, "iterative_current")
    least_gap = abs(ns.Feeder(net).solve_3ph(p_mw, q_mvar).vm_pu - alike()["node"]["u_pu"]).max()
    seconds = race({"ours": ours, **solvers}, 5)
    own, method = seconds.pop("ours"), min(seconds, key=seconds.get)
    figure = (
        f"{seconds[method] / own:.1f}× power-grid-model's {method} ({own / size * 1e6:.0f} against "
        f"{seconds[method] / size * 1e6:.0f} µs a flow). Voltages differ by {gap:.0e} pu, and by "
        f"{least_gap:.0e} pu where the models are made alike"
    )
    say("`Feeder.solve_3ph` on the European feeder", figure, "≥ 20×")


def bound(size=8000, rounds=9):
    """The bound with a 5 kW device on each customer's phase, all off, and its true risk.

    power-grid-model judges that, so the source and the transformer are made as it models them.
    """
    net = pn.ieee_european_lv_asymmetric()
    net.trafo.mag0_percent, net.ext_grid.s_sc_max_mva = 1e9, 1e9
    peer, (p_mw, q_mvar) = ThreePhaseModel(net, ideal_source=True), own_power(net)
    messages = with_devices(net, ns.TclSpec(p_transfer_kw=-12.5, cop=2.5, power_factor=1.0))
    rows = {
        "0.95 to 1.1 pu and 100 %": (ns.Limits(0.95, 1.1), 0.35),
        "also 2 % unbalance, which binds": (ns.Limits(0.9, 1.1, max_unbalance_percent=2), 0.8),
    }
    steps = {name: new_samples(net, row[0], messages, rounds + 1) for name, row in rows.items()}
    seconds = race(steps | {"peer": partial(pp.runpp_3ph, copy.deepcopy(net))}, rounds)
    for name, (_, target) in rows.items():
        figure = (
            f"{seconds[name] / seconds['peer']:.2f} of `runpp_3ph` ({seconds[name] * 1e3:.0f} ms)"
        )
        say(f"a bound on the European feeder, {name}", figure, f"≤ {target}")

    utility = ns.Utility(net, ns.NormalLoads(net), limits=ns.Limits(0.95, None, None))
    command, rng, n_unsafe = utility.bound(*messages).u_max, np.random.default_rng(0), 0
    phase = np.eye(3)[p_mw[0].argmax(axis=1)]
    for _ in range(size // 1000):
        p_share, q_share = rng.normal(1, 0.1, (2, 1000, len(phase), 1))
        on = (rng.random((1000, len(phase), 1)) < command) * phase
        solve = peer.solver(p_share * p_mw + 0.005 * on, q_share * q_mvar, "iterative_current")
        n_unsafe += np.count_nonzero(solve()["node"]["u_pu"].min(axis=(1, 2)) < 0.95)
    risk = n_unsafe / size
    say("its true risk at 0.95 pu", f"{risk:.3f} ± {(risk / size) ** 0.5:.3f}", "≤ 0.05")


def with_zero_sequence(net):
    """Fill in usual zero-sequence data, which these nets lack."""
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = [100, 0.1, 1, 0.1]
    line, trafo = net.line, net.trafo
    line["r0_ohm_per_km"], line["x0_ohm_per_km"] = 3 * line.r_ohm_per_km, 3 * line.x_ohm_per_km
    line["c0_nf_per_km"] = line.c_nf_per_km
    trafo["vk0_percent"], trafo["vkr0_percent"] = trafo.vk_percent, trafo.vkr_percent
    trafo[["vector_group", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = "Dyn", 100, 0, 0.9
    return net


def steps():
    """Recorded steps with every bus metered: fleets of unknown phase, against balanced ones."""
    cases = {
        "1-LV-rural3--0-sw": (simbench_net("1-LV-rural3--0-sw"), 1.0, ns.Limits(), 15),
        "lv_schutterwald": (pn.lv_schutterwald(), 0.5, ns.Limits(0.85, 1.1, None), 5),
    }
    for name, (bare, share, limits, rounds) in cases.items():
        runs, statuses = {}, set()
        for phase in ("abc", "unknown"):
            net = with_zero_sequence(copy.deepcopy(bare))
            loads = ns.NormalLoads(net, mean=0.6, sgen_mean=0)
            ns.populate_tcl_fleets(net, share=share, phase=phase)
            messages = recorded(net, loads, limits, rounds + 1)
            step = stepper(net, loads, limits, [(a, replace(b, command=None)) for a, b in messages])
            runs[phase] = lambda step=step, seen=statuses: seen.add(step().status)
        seconds = race(runs, rounds)
        figure = (
            f"{seconds['unknown'] / seconds['abc']:.1f}× ({seconds['unknown'] * 1e3:.0f} against "
            f"{seconds['abc'] * 1e3:.1f} ms), {peak_mb()}, {' or '.join(sorted(statuses))}"
        )
        say(f"a step on `{name}` with unknown phases, against a balanced one", figure, "≤ 10×")


def opendss(master, size=256):
    """IEEE 8500 against OpenDSS, which starts from its last flow, with its controls held."""
    from opendssdirect import dss

    bare, rng = ns.read_network(master), np.random.default_rng(0)
    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{master.resolve()}"\nset maxiterations=100\nsolve\nset controlmode=off')

    def peer(tolerance):
        dss(f"set tolerance={tolerance}")
        for level in rng.uniform(0.9, 1, 10):
            dss.Solution.LoadMult(level)
            dss.Solution.Solve()

    peers = {tolerance: partial(peer, tolerance) for tolerance in (1e-4, 1e-9)}
    level = rng.uniform(0.9, 1, (size, 1, 1)) * rng.normal(
        1, 0.1, (size, len(bare.asymmetric_load), 1)
    )
    batch = partial(ns.Feeder(bare).solve_3ph, *(level * own_power(bare)))
    seconds = race(peers | {"ours": batch}, 5)
    ratios = [seconds[tolerance] / 10 / (seconds["ours"] / size) for tolerance in peers]
    figure = (
        f"{ratios[0]:.1f}× at OpenDSS's usual tolerance ({seconds[1e-4] * 100:.1f} ms a flow), and "
        f"{ratios[1]:.1f}× at ours; {seconds['ours'] / size * 1e3:.2f} ms"
    )
    say("a batch flow on IEEE 8500", figure, "≥ 10×")
    for level, min_vm_pu in ((0.55, 0.97), (0.9, 0.9)):
        net = copy.deepcopy(bare)
        net.asymmetric_load.scaling *= level
        messages = with_devices(net, ns.TclSpec(p_transfer_kw=-10, cop=2.5), every=3)
        step = new_samples(net, ns.Limits(min_vm_pu, None, None), messages, 4)
        seconds = race({"ours": step, "peer": peers[1e-4]}, 3)
        figure = f"{seconds['ours'] / seconds['peer'] * 10:.0f} flows ({seconds['ours']:.1f} s), {peak_mb()}"
        say(f"a bound there, at {level:.0%} of its load", figure, "≤ 600")
    utility, regulator = ns.Utility(net, ns.NormalLoads(net)), net.trafo.tap_pos.first_valid_index()
    times = []
    for _ in range(4):
        net.trafo.loc[regulator, "tap_pos"] -= 1
        started = time.perf_counter()
        utility._core.update_net(net, utility._core.sites.fleets)
        assert utility._core.sites.limits.solvers
        times.append(time.perf_counter() - started)
    say("laying the proof out again after a tap move", f"{np.median(times):.2f} s", "")


def run(part, *arguments):
    numba.set_num_threads(1)
    warnings.simplefilter("ignore")
    globals()[part](*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["flow", "bound", "steps"])
    parser.add_argument("--master", type=Path)
    options = parser.parse_args()
    print(machine(), flush=True)
    for part in options.parts:  # each in a process of its own, so that its memory is its own
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(run, part, *[options.master] * (part == "opendss")).result()


if __name__ == "__main__":
    main()
