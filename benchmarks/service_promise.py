"""Judge the service's promise with runpp, in closed loops through HTTP on a synthetic feeder.

python benchmarks/service_promise.py [--runs 12] [--steps 25]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from service_loop import closed_loop


def one_run(seed, n_steps, is_reported=True):
    with tempfile.TemporaryDirectory() as folder:
        return closed_loop(Path(folder), seed, n_steps, is_reported=is_reported)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--steps", type=int, default=25, help="in each part of a run")
    given = parser.parse_args()
    runs = pd.concat([one_run(seed, given.steps) for seed in range(1, given.runs + 1)])
    untold = one_run(1, given.steps, False).query("part not in ('start', 'sun silent')")
    print("| Part | Steps | Unsafe | Infeasible | Depot, mean kW | Fleet, mean kW |")
    for part, own in [*runs.groupby("part", sort=False), ("all", runs), ("not reported", untold)]:
        print(
            f"| {part} | {len(own):,} | {(own.vm_pu < 0.95).sum()} | "
            f"{(own.status == 'infeasible').sum()} | {own.depot_kw.mean():,.0f} | "
            f"{1e3 * own.fleet_mw.mean():.0f} |"
        )
