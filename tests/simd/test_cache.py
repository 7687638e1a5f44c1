"""The kernel cache notices a change in any file, and only one that a kernel can see."""

import importlib
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

FILES = {
    "__init__": "",
    "numbers": """
import numpy as np
BASE, UNUSED = 1.0, 5
SCALE, OFFSET, KIND, TABLE = 2 * BASE, 100.0, np.float64, np.arange(2000.0)

def plain():
    return 7
""",
    "helpers": """
from pp_netsafe.simd.compiled import dispatched, inlined
from toy import numbers
from toy.numbers import KIND, SCALE, TABLE

@inlined
def scaled(x):
    return KIND(SCALE * x + 0.25) + numbers.OFFSET + TABLE[1000]

@dispatched
def respond(device, x):
    return device.respond(device, x)
""",
    "devices": """
from typing import NamedTuple
from pp_netsafe.simd.compiled import kernel

@kernel
def heat(device, x):
    return device.gain * x - device.loss

@kernel
def cool(device, x):
    return device.gain / x

class Heater(NamedTuple):
    gain: float
    loss: float
    respond = staticmethod(heat)

class Cooler(NamedTuple):
    gain: float
    respond = staticmethod(cool)

class House(NamedTuple):
    device: tuple
""",
    "top": """
from pp_netsafe.simd.compiled import kernel
from toy.helpers import respond, scaled

@kernel
def run(house, x):
    return scaled(x) + respond(house.device, x)
""",
}
RESULTS = [1108.25 + 10, 1108.25 + 0.75]


class Toy:
    """A package of kernels. Each `run` imports it anew, and so has only the cache files left."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def run(self):
        self.forget()
        top, devices = map(importlib.import_module, ("toy.top", "toy.devices"))
        both = devices.Heater(gain=3.0, loss=2.0), devices.Cooler(3.0)
        found = [top.run(devices.House(device), 4.0) for device in both]
        stats = [one.stats for one in top.run.compiled.values()]
        self.n_compiled = sum(len(one.cache_misses) for one in stats)
        self.cache = self.folder / stats[0].cache_path
        return found


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses quick edits
    package = Toy(tmp_path / "toy")
    assert (package.run(), package.n_compiled) == (RESULTS, 2)
    yield package
    package.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "changes"),
    [
        ("numbers", "= 1.0, 5", "= 2.0, 5", [8, 8]),
        ("numbers", "100.0", "101.0", [1, 1]),
        ("numbers", "np.float64", "np.int64", [-0.25, -0.25]),
        (
            "numbers",
            "np.arange(2000.0)",
            "np.arange(2000.0) * (np.arange(2000) != 1000)",
            [-1e3] * 2,
        ),
        ("helpers", "+ 0.25", "+ 0.75", [0.5, 0.5]),
        ("helpers", "+ 0.25", "- 0.25", [-0.5, -0.5]),
        ("devices", "gain / x", "gain * x", [0, 11.25]),
        ("devices", "gain: float\n    loss: float", "loss: float\n    gain: float", [0, 0]),
    ],
    ids=["derived", "attribute", "type", "array", "literal", "operator", "dispatched", "fields"],
)
def test_a_change_in_another_file_reaches_the_kernel(toy, name, old, new, changes):
    toy.edit(name, old, new)
    assert np.subtract(toy.run(), RESULTS).tolist() == changes


def test_a_change_that_no_kernel_sees_compiles_nothing(toy):
    toy.edit("numbers", "1.0, 5", "1.0, 6")
    toy.edit("numbers", "return 7", "return 8")
    toy.edit("helpers", "@inlined", "# A comment moves every line below it.\n@inlined")
    assert (toy.run(), toy.n_compiled) == (RESULTS, 0)


def test_old_cache_files_are_deleted_and_the_newest_kept(toy):
    current = list(toy.cache.glob("top.run_*"))
    for age in range(1, 200):
        old = shutil.copy(current[0], toy.cache / f"top.run_{age:08x}-5.py310.1.nbc")
        os.utime(old, (1e9 - age, 1e9 - age))
    other = toy.cache / "top.run_more_00000000-5.py310.1.nbc"
    other.touch()
    os.utime(other, (0, 0))
    assert (toy.run(), toy.n_compiled) == (RESULTS, 0)
    assert len(list(toy.cache.glob("top.run_*"))) < 30
    assert all(file.exists() for file in [*current, other])


CHECKSUM = """
from pp_netsafe.simd.checksum import checksum
from pp_netsafe.grid.nodal.solver import NodalSolver
from pp_netsafe.grid.sweep.solver import SweepSolver
from pp_netsafe.utility.certificate.verdicts import judge

print(checksum(judge, (SweepSolver,)), checksum(judge, (NodalSolver,)))
"""


@pytest.mark.slow
def test_the_checksum_is_the_same_in_another_process_with_other_imports(capsys):
    exec(CHECKSUM)
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    theirs = subprocess.check_output([sys.executable, "-c", CHECKSUM], env=environment, text=True)
    assert theirs == capsys.readouterr().out
    assert len(set(theirs.split())) == 2
