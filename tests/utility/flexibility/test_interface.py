"""The certificate limits any flexibility, on a net that has no fleet."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats


@pytest.mark.slow
def test_a_range_of_power_is_certified_at_a_risk_just_below_epsilon(tmp_path):
    script, paths = Path(__file__).with_name("box.py"), os.pathsep.join(sys.path)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    answer = subprocess.check_output([sys.executable, script], env=environment, text=True)
    low, most_mw, binding = answer.split(maxsplit=2)
    room_mw = (0.95 - 0.95**2) / 0.04  # the line has 0.04 pu of resistance
    assert float(low) == -1
    assert 0.025 < stats.norm(0.7, 0.07).sf(room_mw - float(most_mw)) <= 0.05
    assert binding.strip() == "min_vm_pu at bus 1"
