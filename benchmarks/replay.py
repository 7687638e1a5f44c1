"""The replay study: the promise on measured household load, with the sensors that a utility has.

    python benchmarks/replay.py [--homes homes.csv.gz] [--signal DAY.csv ...] [--evenings 12]

Without --homes the homes are synthetic, and without --signal the signal is.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from sunny_feeder import Noon
from yardstick import simulate_knowing_states

import pp_netsafe as ns

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import replay_cases as cases

DRIFT = {"source_std_pu": cases.SOURCE_STD_PU}
# The layout of sensors, or None for the seer, and the options that differ.
ROWS = {
    "seer": (None, {}),
    "every bus, each step": ("every bus", {}),
    "the same, with no load model": ("every bus", {"loads": None}),
    "head only": ("head", {}),
    "head, and every meter 15 minutes late": ("head and late meters", {}),
    "head and two voltages": ("head and two voltages", {}),
    "drifting source: seer": (None, DRIFT),
    "drifting source: head and two voltages": ("head and two voltages", DRIFT),
    "drifting source: every bus, spread stated": ("every bus", DRIFT),
}


def one_evening(task):
    args, source, seed = task
    numba.set_num_threads(1)
    warnings.simplefilter("ignore", ns.NetSafeWarning)
    homes = cases.measured_homes(args.homes, source) if args.homes else cases.synthetic_homes()
    evening = (Noon if args.sunny else cases.Evening)(homes, seed)
    signal = ns.synthetic_signal(5, seed=seed)
    if args.signal:
        day, hour = divmod(seed, 4)
        signal = ns.read_regulation_signal(
            args.signal[day % len(args.signal)], start=f"{6 * hour}:00", hours=5
        )
    rows = []
    for name in args.only:
        layout, extra = ROWS[name]
        options = evening.options(signal) | extra | {"epsilon": args.epsilon}
        if layout is None:
            result = simulate_knowing_states(**options)
        else:
            result = ns.simulate(**options, sensors=cases.sensors_of(evening.net, layout))
        rows.append({"homes": source, "row": name, "seed": seed} | cases.figures(result))
    return rows


def table(runs):
    """Risk is over all binding steps, and its standard error is that of a ratio over evenings."""
    heads = "True risk | RMSE, kW | Over the seer's | Infeasible | Degraded | Outside"
    yield f"| Homes | The utility has | {heads} |"
    yield "|---" * 8 + "|"
    rmse = runs.groupby(["homes", "row"]).rmse_kw.mean()
    for (homes, name), own in runs.groupby(["homes", "row"], sort=False):
        risk = own.risk_sum.sum() / (own.n_binding.sum() or np.nan)
        error = (own.risk_sum - risk * own.n_binding).sem() / own.n_binding.mean()
        seer = rmse.get((homes, "drifting source: seer" if "drift" in name else "seer"), np.nan)
        shares = " | ".join(
            f"{own[key].astype(float).mean():.1%}" for key in ("infeasible", "degraded", "outside")
        )
        yield (
            f"| {homes} | {name} | {risk:.3f} ± {error:.3f} | {rmse[homes, name]:.0f} | "
            f"{rmse[homes, name] / seer:.2f} | {shares} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--homes")
    parser.add_argument("--signal", nargs="+")
    parser.add_argument("--evenings", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--epsilon", type=float, default=0.05)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW")
    parser.add_argument("--sunny", action="store_true", help="a SimBench net with PV, at noon")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    sources = ("uci", "smart") if args.homes else ("synthetic",)
    seeds = range(args.first_seed, args.first_seed + args.evenings)
    with ProcessPoolExecutor(args.workers) as pool:
        evenings = pool.map(
            one_evening, [(args, source, seed) for source in sources for seed in seeds]
        )
        print("\n".join(table(pd.DataFrame([row for rows in evenings for row in rows]))))


if __name__ == "__main__":
    main()
