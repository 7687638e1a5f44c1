"""The audit of ε over several days and seeds: with other loads, and with a wrong model.

    python benchmarks/evidence.py --signal DAY.csv ... [--net case.m] [--seeds 5] [--out DIR]

Without --signal the days are synthetic. Each run is kept in DIR, so the command can be repeated to
go on. It writes tables.md there. `pp-netsafe paper` gives the paper's own table and figures.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from scipy import stats
from yardstick import simulate_knowing_states

import pp_netsafe as ns
from pp_netsafe.study import case as cases

UNTRUNCATED = {"load_level": 0.5, "load_std": 0.3}


class Misreporting(ns.Aggregator):
    """Reports no thermostat switching on, and `factor` times the switching off."""

    factor = 1.0

    def report(self, time_s=None):
        honest = super().report(time_s)
        return replace(honest, w_on=0.0, w_off=min(honest.w_off * self.factor, 1.0))


@dataclass(frozen=True)
class Variant:
    table: str
    simulate: dict = field(default_factory=dict)
    case: dict = field(default_factory=dict)
    fault: str | None = None
    size: float = 1.0


VARIANTS = {
    "default, ε 0.05": Variant("main"),
    "default, ε 0.02": Variant("main", {"epsilon": 0.02}),
    "true states, ε 0.05": Variant("main", fault="yardstick"),
    "true states, ε 0.02": Variant("main", {"epsilon": 0.02}, fault="yardstick"),
    "persistence 0.8": Variant("audit", case={"persistence": 0.8}),
    "persistence 0.99": Variant("audit", case={"persistence": 0.99}),
    "correlation 0.5": Variant("audit", case={"correlation": 0.5}),
    "heat pumps": Variant("audit", case={"device": "heat_pump"}),
    "lockout 120 s on, 300 s off": Variant("audit", case={"min_on_s": 120, "min_off_s": 300}),
    "load spread understated by half": Variant("wrong", fault="spread"),
    "the same, load not truncated": Variant("wrong", case=UNTRUNCATED, fault="spread"),
    "no load model": Variant("wrong", fault="no model"),
    "w_on reported as 0": Variant("wrong", fault="report"),
    "w_on as 0, w_off tenfold": Variant("wrong", fault="report", size=10),
    "20 % of broadcasts lost": Variant("wrong", {"broadcast_loss": 0.2}),
}


class Narrowed(ns.NormalLoads):
    """The same load, with every quantile half as far from the mean."""

    def quantiles(self, time_s, scores):
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        means = (part @ weights / weights.sum() for part in super().quantiles(time_s, nodes))
        parts = super().quantiles(time_s, scores)
        return tuple((part + mean[:, None]) / 2 for part, mean in zip(parts, means, strict=True))


def simulate(name, net_name, day, seed):
    variant = VARIANTS[name]
    case = cases.make_case(cases.open_net(net_name), cases.CaseOptions(**variant.case), seed, 7200)
    if day.isdecimal():
        signal = ns.synthetic_signal(2, seed=int(day))
    else:
        signal = ns.read_regulation_signal(day, start="13:00", hours=2)
    net, reference = case.net, ns.baseline_mw(case.net) * (1 + 0.4 * signal)
    options = {"loads": case.loads, "limits": case.limits, "seed": seed, "audit_replays": 200}
    options |= variant.simulate
    if variant.fault == "yardstick":
        return simulate_knowing_states(net, reference, **options)
    if variant.fault == "no model":
        options["assumed_loads"] = "none"
    if variant.fault == "spread":
        options["assumed_loads"] = Narrowed.from_dict(case.loads.to_dict())
    if variant.fault == "report":
        options["aggregator"] = Misreporting(net.tcl, net.tcl_device)
        options["aggregator"].factor = variant.size
    return ns.simulate(net, reference, **options)


def one_run(task):
    name, net_name, day, seed, out = task
    label = f"{name} {Path(net_name).stem} {Path(day).stem} {seed}"
    file = out / "runs" / f"{label.replace('ε', 'e').replace('%', '')}.json"
    if not file.exists() or "pjm_precision" not in json.loads(file.read_text()):
        numba.set_num_threads(1)
        warnings.simplefilter("ignore", ns.NetSafeWarning)
        summary = simulate(name, net_name, day, seed).summary()
        file.write_text(json.dumps(summary | {"name": name}))
    return json.loads(file.read_text())


def interval(values, digits):
    """The mean and the half-width of its 95 % confidence interval over runs, if there are two."""
    if len(values := values.dropna()) < 2:
        return f"{values.mean():.{digits}f}" if len(values) else "–"
    half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
    return f"{values.mean():.{digits}f} ± {half:.{digits}f}"


def tables(runs):
    runs["degraded_share"] = runs.n_degraded / runs.n_steps
    runs["infeasible_share"] = runs.n_infeasible / runs.n_steps
    common = {"rmse_kw": ("RMSE, kW", 1), "safety": ("Safety", 4), "true_risk": ("True risk", 4)}
    columns = {
        "main": common | {
            "pjm_score": ("PJM score", 3),
            "pjm_precision": ("PJM precision", 3),
            "switches_per_device_hour": ("Switches, 1/h", 1),
            "infeasible_share": ("Infeasible", 3),
        },
        "audit": common | {"degraded_share": ("Degraded steps", 3)},
        "wrong": common | {"degraded_share": ("Degraded steps", 3)},
    }  # fmt: skip
    for table, shown in columns.items():
        if not any(VARIANTS[name].table == table for name in runs.name):
            continue
        headers = ["", "Runs", *(title for title, _ in shown.values())]
        yield "| " + " | ".join(headers) + " |\n|" + "---|" * len(headers)
        for name, own in runs.groupby("name", sort=False):
            if VARIANTS[name].table == table:
                cells = [interval(own[key].astype(float), d) for key, (_, d) in shown.items()]
                yield f"| {name} | {len(own)} | " + " | ".join(cells) + " |"
        yield ""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--signal", nargs="+", default=["0", "1", "2"])
    parser.add_argument("--net", default=cases.BUILT_IN)
    parser.add_argument("--seeds", type=int, default=5, help="for each day")
    parser.add_argument(
        "--only", nargs="+", choices=VARIANTS, default=list(VARIANTS), metavar="ROW"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/evidence"))
    args = parser.parse_args()
    (args.out / "runs").mkdir(parents=True, exist_ok=True)
    # Each day has seeds of its own, so that the runs are independent.
    tasks = [
        (name, args.net, day, number * args.seeds + seed, args.out)
        for name in args.only
        for number, day in enumerate(args.signal)
        for seed in range(args.seeds)
    ]
    with ProcessPoolExecutor(args.workers) as pool:
        runs = pd.DataFrame(pool.map(one_run, tasks))
    print(text := "\n".join(tables(runs)))
    (args.out / "tables.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
