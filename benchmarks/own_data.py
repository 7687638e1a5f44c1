"""Load models fitted to data, on weeks that they have not seen; the capacity offer; a large fit.

python benchmarks/own_data.py [held_out] [offer] [large] [--signal DAY.csv ...]
"""

import argparse
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from readers import write_history
from scipy import stats

import pp_netsafe as ns
from pp_netsafe.study.case import CaseOptions, make_case

DAY = 96


def held_out(signals):
    """Fit weeks 1, 3, 5 and 7 of a SimBench year. Test on weeks 2, 4, 6 and 8."""
    net = simbench.get_simbench_net("1-LV-semiurb4--0-sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    p_mw, q_mvar = (profiles["load", column][: 56 * DAY] for column in ("p_mw", "q_mvar"))
    del net["profiles"]
    net.sgen.in_service = False
    p_mw = p_mw.set_axis(pd.date_range("2016-01-01", periods=len(p_mw), freq="15min"))
    unseen = np.arange(len(p_mw)) // (7 * DAY) % 2 == 1
    ns.populate_tcl_fleets(net, 0.3, spec=ns.TclSpec.preset("heat_pump"))
    fit = ns.FittedLoads(
        net, history := p_mw.mask(pd.Series(unseen, p_mw.index), axis=0), meters_by="load"
    )
    by_bus = p_mw.T.groupby(net.load.bus).sum().T.to_numpy()[unseen]
    for level in (0.95, 0.99):
        score = stats.norm.ppf([level])
        high = np.array(
            [fit.quantiles(900.0 * k + 450, score)[0][~fit.is_sgen, 0] for k in range(DAY)]
        )
        above = (by_bus > np.tile(high, (28, 1))).mean()
        print(f"Unseen readings above the {level:.0%} quantile: {above:.2%}")

    # The real profiles drive the world, interpolated to 10 s. The utility has only the fit.
    own, start = net.load.index[net.load.tcl_id.isna()], 10 * DAY // 24
    real = {("load", "p_mw"): p_mw[own], ("load", "q_mvar"): q_mvar[own]}
    fit = ns.FittedLoads(net, history, meters_by="load", start=900.0 * start + 450)
    for percent in (50, 60, 70):
        free, bounded = [], []
        for day in np.flatnonzero(unseen[::DAY])[::3].tolist():
            world = ns.ProfileLoads(net, real, start_s=900.0 * (day * DAY + start), std=0)
            reference = ns.baseline_mw(net) * (1 + 0.8 * signals[day % len(signals)])
            limits = ns.Limits(max_loading_percent=percent)
            options = {"loads": world, "limits": limits, "seed": day}
            free.append(ns.simulate(net, reference, policy="tracking", **options).safety)
            bounded.append(ns.simulate(net, reference, assumed_loads=fit, **options).steps)
        steps = pd.concat(bounded)
        feasible = steps[steps.status != "infeasible"]
        print(
            f"Loading limit {percent} %, {len(free)} unseen days: tracking safe in "
            f"{np.mean(free):.3f}, the bound in {steps.safe.mean():.3f}; infeasible in "
            f"{1 - len(feasible) / len(steps):.3f}; where it cut a feasible command, safe in "
            f"{feasible.safe[feasible.cut].mean():.3f}"
        )


def offer(signals):
    """Run at the capacity offered for the reference feeder's peak load, and at 1.5 times that."""
    cut = {1.0: [], 1.5: []}
    for seed, signal in enumerate(signals * 2):
        case = make_case(ns.networks.feeder56(), CaseOptions(), seed, 7200)
        loads = ns.NormalLoads(case.net, mean=0.6, std=0.15, low=-0.25, high=0.675)
        hour = ns.regulation_capacity(case.net, loads, hours=1, limits=case.limits).loc[0]
        for factor, shares in cut.items():
            reference = hour.baseline_mw + factor * hour.offer_mw * signal
            shares.append(
                ns.simulate(
                    case.net, reference, loads=loads, limits=case.limits, seed=seed
                ).steps.cut.mean()
            )
    print(f"Offer {hour.offer_mw:.3f} MW, worst case {hour.worst_case_offer_mw:.3f} MW")
    for factor, shares in cut.items():
        print(f"At {factor}× the offer, {np.mean(shares):.1%} is cut (most {max(shares):.1%})")


def read_and_fit(path):
    net = pp.create_empty_network()
    pp.create_loads(
        net, pp.create_buses(net, 1000, 0.4), 0.001, name=[f"m{i}" for i in range(1000)]
    )
    started = time.perf_counter()
    history = ns.read_meter_history(path, unit="kW")
    read = time.perf_counter()
    ns.FittedLoads(net, history)
    return (
        read - started,
        time.perf_counter() - read,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )


def large(_):
    """A synthetic year of 15-minute data for 1,000 meters, each in a fresh process."""
    for layout in ("wide", "long"):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as writer,
        ):
            writer.submit(write_history, path := Path(folder) / "history.csv", layout).result()
            with ProcessPoolExecutor(1, get_context("spawn")) as reader:
                read_s, fit_s, peak_mb = reader.submit(read_and_fit, path).result()
        print(
            f"{layout}: read {read_s:.0f} s, fit {fit_s:.0f} s "
            f"({fit_s / read_s:.2f}× the read), {peak_mb:.0f} MB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (held_out, offer, large)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--signal", nargs="+", default=[])
    args = parser.parse_args()
    days = [ns.read_regulation_signal(file, start="13:00", hours=2) for file in args.signal]
    for name in args.parts:
        parts[name](days or [ns.synthetic_signal(seed=seed) for seed in range(3)])
