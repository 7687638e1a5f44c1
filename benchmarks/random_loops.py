"""Look for broken promises and needless caution in random closed loops on synthetic feeders.

    python benchmarks/random_loops.py [--loops 300] [--first-seed 1000] [--out steps.csv]

`--fix layout="head current" has_model=False` gives every loop those attributes.
"""

import argparse
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numba
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from loop_cases import CHOICES, LoopCase
from loop_judge import EPSILON, KINDS, certified_ends, mean_risk, run_loop, tightness


def one_loop(fixed, seed):
    """Return the loop's steps, or the traceback of its crash."""
    numba.set_num_threads(1)
    try:
        return run_loop(LoopCase(seed, **fixed))
    except Exception:
        return traceback.format_exc(limit=-3)


def risk_cell(ends):
    if ends.empty:
        return "–"
    mean, error = mean_risk(ends)
    text = f"{mean:.3f} ± {error:.3f}" if ends.seed.nunique() > 1 else f"{mean:.3f}"
    return f"**{text}**" if mean > EPSILON else text


def markdown(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def shares(steps):
    binds = ~steps.infeasible & ((steps.u_min > -1) | (steps.u_max < 1))
    found = {"Binding": binds, "Infeasible": steps.infeasible, "Needless": steps.needless}
    found = {
        name: f"{of.mean():.1%}" for name, of in (found | {"Degraded": steps.degraded}).items()
    }
    return found | {"Tightness": f"{tightness(steps).mean():.2f}"}


def by_step(steps, column):
    rows = []
    for name, own in steps.groupby(column):
        ends = certified_ends(own)
        risks = {f"Risk at {end}": risk_cell(ends[ends.end == end]) for end in ("u_min", "u_max")}
        risks["At binding ends"] = risk_cell(ends[ends.binds])
        rows.append({column.capitalize(): name, "Steps": len(own)} | risks | shares(own))
    return markdown(rows)


def risks_by_kind(steps):
    ends = certified_ends(steps).query("binds")
    risks = {f"Risk, {kind}": risk_cell(ends[ends.kind == kind]) for kind in KINDS}
    return {"Risk": risk_cell(ends)} | risks


def by_attribute(steps):
    return markdown(
        [
            {"Case": f"{name}: {value}", "Loops": own.seed.nunique()}
            | risks_by_kind(own)
            | shares(own)
            for name in CHOICES
            for value, own in steps.groupby(name)
        ]
    )


def worst_loops(steps, badness, count=8):
    rows = []
    for seed in badness.nlargest(count).index:
        own = steps[steps.seed == seed]
        case = own.iloc[0][["layout", "has_model", "phases", "pv", "limit", "devices"]]
        rows.append({"Seed": seed} | case.to_dict() | risks_by_kind(own) | shares(own))
    return markdown(rows)


def tables(steps):
    ends = certified_ends(steps)
    excess = (ends.risk - EPSILON).clip(lower=0).groupby(ends.seed).sum()
    yield f"True risk at ε = {EPSILON}, with its standard error over loops. Bold is above ε."
    yield by_step(steps, "kind")
    yield "The first steps after each event:"
    yield by_step(steps[steps.kind != "calm"], "event")
    yield "By the case's attributes. From here on, risks are those at binding ends."
    yield by_attribute(steps)
    yield "The loops with the most risk above ε. A single loop may be there by chance."
    yield worst_loops(steps, excess)
    yield "The loops that were most often infeasible without need:"
    yield worst_loops(steps, steps.groupby("seed").needless.mean())


def attribute(text):
    name, _, value = text.partition("=")
    known = {str(one): one for one in CHOICES.get(name, ())}
    if value not in known:
        raise argparse.ArgumentTypeError(f"{text}: choose from {list(known or CHOICES)}")
    return name, known[value]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loops", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--fix", nargs="+", type=attribute, default=[], metavar="NAME=VALUE")
    parser.add_argument("--out", type=Path, help="for all steps: a .csv file, or else a pickle")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.loops)
    with ProcessPoolExecutor(args.workers) as pool:
        loops = dict(zip(seeds, pool.map(partial(one_loop, dict(args.fix)), seeds), strict=True))
    crashes = [f"Seed {seed} crashed:\n{it}" for seed, it in loops.items() if isinstance(it, str)]
    if finished := [loop for loop in loops.values() if not isinstance(loop, str)]:
        steps = pd.concat(finished, ignore_index=True)
        if args.out:
            (steps.to_csv if args.out.suffix == ".csv" else steps.to_pickle)(args.out)
        print("\n\n".join(tables(steps)))
    if crashes:
        sys.exit("\n".join(crashes))


if __name__ == "__main__":
    main()
