"""What we do to numba in a user's process, and what its settings do to us."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

SOLVE = """
import numba, numpy as np, pp_netsafe as ns
from pp_netsafe.simd.threads import workers_for

net = ns.networks.feeder56()
ns.Feeder(net).solve(*(np.tile(net.load[name], (20_000, 1)) for name in ("p_mw", "q_mvar")))
try:
    print(numba.threading_layer())
except ValueError:
    print("no pool")
print(workers_for(10**6, 56))
numba.set_num_threads(2)
print(workers_for(10**6, 56))
"""
REFUSED = """
import pp_netsafe as ns
from phase_cases import street

for solve in (ns.run_distflow, ns.run_distflow_3ph, lambda net: ns.simulate(net, [0.01])):
    try:
        solve(street((3, 5, "a")))
    except ns.NetSafeError as error:
        print(error)
"""
WITHOUT = """
import numba.core.compiler_machinery, numba.core.typed_passes, pp_netsafe as ns

del numba.core.%s
try:
    import pp_netsafe.simd.lanes
except ns.NetSafeError as error:
    print(error)
"""


def lines_printed(program, **settings):
    environment = os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_threads_follow_numbas_count_and_leave_its_pool_unstarted_for_a_fork():
    assert lines_printed(SOLVE, NUMBA_NUM_THREADS="3") == ["no pool", "3", "2"]


@pytest.mark.slow
def test_the_compiler_being_switched_off_is_named():
    lines = lines_printed(REFUSED, NUMBA_DISABLE_JIT="1")
    assert [line.split()[0] for line in lines] == ["NUMBA_DISABLE_JIT"] * 3


@pytest.mark.parametrize("part", ["compiler_machinery.PassManager", "typed_passes.IRLegalization"])
def test_a_numba_without_a_part_that_we_need_gets_the_versions_to_install(part):
    (line,) = lines_printed(WITHOUT % part)
    assert part.split(".")[1] in line
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    for name in ("numba", "llvmlite"):
        limit = re.search(rf'"{name}>=[\d.]+,<0\.(\d+)"', project)[1]
        assert f'"{name}==0.{int(limit) - 1}.*"' in line
