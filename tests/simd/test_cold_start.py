"""The run that compiles the kernels, against the next one, which loads them from the cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

WORK = """
import gc, hashlib, sys, numpy as np, pandas as pd, pp_netsafe as ns
from envelope_loop_cases import depot, live_depot, series
from phase_cases import street
from sensor_cases import HEAD, VOLTAGES, street as sensed, table

def show(numbers):
    print(hashlib.sha256(np.ascontiguousarray(numbers).tobytes()).hexdigest())

def run(net, **options):
    steps = ns.simulate(net, [1.4 * ns.baseline_mw(net)] * 12, **options).steps
    show(steps.select_dtypes(float).values)

print("at work", file=sys.stderr, flush=True)
net = ns.networks.feeder56()
share = np.random.default_rng(0).random((200, len(net.load)))
show(ns.Feeder(net).solve(share * net.load.p_mw.values, share * net.load.q_mvar.values).vm_pu)
ns.populate_tcl_fleets(net)
run(net, loads=ns.NormalLoads(net, mean=0.55, persistence=0.9, correlation=0.2))
run(net, loads=ns.NormalLoads(net, mean=0.55), limits=ns.Limits(0.95, pd.Series({32: 0.96})))
run(net, loads=ns.NormalLoads(net, mean=0.55), method="chernoff", n_scenarios=6000)
run(sensed(), sensors=table(HEAD + VOLTAGES), source_std_pu=0.002)
run(street((3, 12, "a"), (2, 9, "unknown")), limits=ns.Limits(max_unbalance_percent=1))
ns.run_distflow_3ph(street())
ns.regulation_capacity(net, ns.NormalLoads(net, mean=0.55), hours=1)
flexible = street()
ns.set_flexible(flexible, "asymmetric_load", 1, aggregator="x", min_p_mw=-0.1, max_p_mw=0.1)
for net in (depot(), flexible):
    show(ns.operating_envelopes(net, hours=0.25).max_p_mw.values)
show(series(live_depot()[0], range(2))[0])
assert gc.isenabled()
"""


def test_warm_up_leaves_nothing_to_compile_and_the_cache_agrees_to_the_last_bit(tmp_path):
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": path}
    first = "from pp_netsafe.cli.program import main\nmain(['warm-up'], standalone_mode=False)\n"
    cold, warm = [
        subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
        for program in (first + WORK, WORK)
    ]
    assert cold.returncode == warm.returncode == 0, cold.stderr + warm.stderr
    before, after = cold.stderr.split("at work")
    assert before.count("is compiling") == 1
    # In two precisions each: commands on both solvers, and envelopes on the nodal one.
    assert before.count("verdicts.judge") == 6
    assert "Warning" not in before
    assert "kernel" not in after + warm.stderr
    assert cold.stdout == "All kernels are compiled.\n" + warm.stdout
