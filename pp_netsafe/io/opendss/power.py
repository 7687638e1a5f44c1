"""The loads, generators, PV systems and batteries of a circuit, as rows of a net."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.errors import UnsupportedElementError
from pp_netsafe.grid import CONNECTIONS, ZIP_COLUMNS
from pp_netsafe.io.opendss.engine import PLANTS, ZIPV, Element, Engine
from pp_netsafe.messages import connection_words

KINDS = ("load", *PLANTS)
_TABLES = {"load": "asymmetric_load", "storage": "storage"}
# By load model: the powers of the voltage that p and q go with.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_EXPONENTIAL, _FIXED_Q = 4, (6, 7)
_VARIABLE, _FIXED = 0, 1  # a load's status


@dataclass
class Consumer:
    """An element on its way to a row. Generation is negative consumption."""

    element: Element
    connections: list[int]  # in CONNECTIONS
    neutral: int | None  # the node that it returns to, or None if it is between phases
    rated_kv: float  # across each connection
    power: Complexes  # by connection, in MVA
    cells: dict[str, Any] = field(default_factory=dict)
    shape: str = ""
    actual_mva: complex = 0  # what a shape that is in kW and kvar is a share of
    varies: tuple[bool, bool] = (True, True)  # whether its p and q follow the shape
    shares: Floats = field(
        default_factory=lambda: np.zeros((2, 2))
    )  # [p, q] by [current, impedance]
    approximations: list[str] = field(default_factory=list)

    @property
    def table(self) -> str:
        """The table of its row."""
        return _TABLES.get(self.element.kind, "asymmetric_sgen")

    def across(self, voltages: dict[tuple[str, int], complex]) -> Floats:
        """Return the solved voltage across each connection, in units of its rating."""
        bus, found = self.element.buses[0], []
        for k in self.connections:
            ends = (k + 1, self.neutral or 0) if k < 3 else (k - 2, (k - 2) % 3 + 1)
            found.append(voltages.get((bus, ends[0]), 0) - voltages.get((bus, ends[1]), 0))
        return np.abs(found) / self.rated_kv

    def make_delta(self) -> None:
        """Connect it between phases, which is all that a wye without a neutral sees."""
        self.connections, self.neutral, self.rated_kv = [3, 4, 5], None, self.rated_kv * np.sqrt(3)
        self.power = np.full(3, self.power.mean())
        self.approximations.append("is in wye where no neutral is, and is taken as a delta")

    def rerate(self, kv: float) -> None:
        """State the very same load by its power at another voltage."""
        parts = np.column_stack([1 - self.shares.sum(axis=1), self.shares])
        parts *= (kv / self.rated_kv) ** np.arange(3)
        p, q = size = parts.sum(axis=1)
        self.power = p * self.power.real + 1j * q * self.power.imag
        self.shares, self.rated_kv = parts[:, 1:] / size[:, None], kv

    def row(self) -> dict[str, Any]:
        """Return its cells, other than the bus."""
        own, power = self.element, np.zeros(3, complex)
        sign = -1 if self.table.endswith("sgen") else 1
        np.add.at(power, np.array(self.connections) % 3, sign * self.power)
        power += 0  # no -0.0
        cells = {
            "name": own.name,
            "in_service": own.is_enabled and not own.is_open.any(),
            "scaling": 1.0,
            "type": "delta" if self.neutral is None else "wye",
            "phases": connection_words(np.isin(range(len(CONNECTIONS)), self.connections)),
            "neutral": np.nan if self.neutral is None else float(self.neutral),
        }
        if own.kind == "load":
            cells |= dict(zip(ZIP_COLUMNS, (100 * self.shares.ravel() + 0).tolist(), strict=True))
            cells["rated_kv"] = self.rated_kv
        if self.table == "storage":
            return cells | {"p_mw": power.real.sum(), "q_mvar": power.imag.sum()} | self.cells
        for phase, value in zip("abc", power.tolist(), strict=True):
            cells |= {f"p_{phase}_mw": value.real, f"q_{phase}_mvar": value.imag}
        return cells | self.cells


def read_consumer(engine: Engine, element: Element, solved: Complexes | None) -> Consumer:
    """Return one of KINDS. `solved` is the power into a plant's conductors, if it is energised."""
    nodes, n_phases = element.nodes[0].tolist(), element.n_phases
    is_delta = engine.value(element, "conn").lower()[0] == "d"
    pairs = [(nodes[k], nodes[(k + 1) % len(nodes) if is_delta else -1]) for k in range(n_phases)]
    connections, neutral = _connections(element, pairs)
    kv = float(engine.value(element, "kv")) / (np.sqrt(3) if n_phases > 1 and not is_delta else 1)
    found = Consumer(element, connections, neutral, kv, np.zeros(n_phases, complex))
    shapes = (engine.value(element, name) for name in ("daily", "yearly", "duty"))
    found.shape = next(filter(None, shapes), "").lower()
    if element.kind == "load":
        _load(engine, found)
    else:
        _plant(engine, found, solved)
    return found


def share_ratings(consumers: list[Consumer]) -> None:
    """Give one rated voltage to the loads that depend on it side by side, so that they add up."""
    beside = defaultdict(list)
    for one in (one for one in consumers if one.shares.any()):
        beside[one.element.buses[0], one.neutral is None].append(one)
    for own in beside.values():
        for one, other in itertools.permutations(sorted(own, key=lambda one: one.rated_kv), 2):
            if other.rated_kv > one.rated_kv and {*one.connections} & {*other.connections}:
                other.rerate(one.rated_kv)


def _connections(element: Element, pairs: list[tuple[int, int]]) -> tuple[list[int], int | None]:
    """Return the connection of each pair of nodes, and the neutral that they share."""
    found, neutrals = [], set()
    for pair in pairs:
        phases = [node for node in set(pair) if 1 <= node <= 3]
        neutrals.add(None if len(phases) == 2 else sum(pair) - sum(phases))
        if phases and pair[0] != pair[1]:
            found.append(phases[0] - 1 if len(phases) == 1 else {3: 3, 5: 4, 4: 5}[sum(phases)])
    problem = ""
    if len(found) < len(pairs) or len(neutrals) > 1:
        problem = (
            "is neither between phases, which are the nodes 1 to 3, nor from them to a neutral"
        )
    elif element.is_open.any() and not element.is_open[0, : element.n_phases].all():
        problem = "is open on some of its conductors"
    if problem:
        nodes = ".".join(map(str, [element.buses[0], *element.nodes[0]]))
        raise UnsupportedElementError(
            f"{element} at {nodes} {problem}. Correct it, or split it into one-phase elements."
        )
    return found, neutrals.pop()


def _load(engine: Engine, found: Consumer) -> None:
    own, element = engine.dss.Loads, found.element
    own.Name(element.name)
    model, status = int(own.Model()), int(own.Status())
    if found.neutral and own.Rneut() >= 0:
        raise UnsupportedElementError(
            f"{element} earths its neutral by Rneut, which is not modelled. Use a reactor instead."
        )
    if model == ZIPV:  # impedance, current and power, for p and then for q
        parts = np.reshape(own.ZipV()[:6], (2, 3))
        size = parts.sum(axis=1)
        shares = parts[:, 1::-1] / np.where(size == 0, 1, size)[:, None]
    else:  # the shares that have the same value, slope and curvature at the rated voltage
        n = np.array(
            (own.CVRwatts(), own.CVRvars()) if model == _EXPONENTIAL else _EXPONENTS[model]
        )
        size, shares = np.ones(2), np.column_stack([n * (2 - n), n * (n - 1) / 2])
        if not np.isin(n, (0, 1, 2)).all():
            found.approximations.append("is exponential, and is taken as the nearest ZIP load")
    found.varies = (status != _FIXED, status != _FIXED and model not in _FIXED_Q)
    level = engine.dss.Solution.LoadMult() if status == _VARIABLE else 1.0
    found.actual_mva = complex(own.kW(), own.kvar()) / 1e3
    p, q = np.array([own.kW(), own.kvar()]) * size * np.where(found.varies, level, 1) / 1e3
    found.power += complex(p, q) / element.n_phases
    found.shares = shares.astype(float)


def _plant(engine: Engine, found: Consumer, solved: Complexes | None) -> None:
    """Take a plant's power from the solution, where its inverter and its controls have set it."""
    element, n_phases = found.element, found.element.n_phases

    def number(name: str) -> float:
        return float(engine.value(element, name))

    if element.kind == "pvsystem":
        kw = min(number("pmpp") * number("irradiance"), number("kva"))
    else:
        kw = number("kw") * (engine.dss.Solution.GenMult() if element.kind == "generator" else 1)
    found.actual_mva = complex(kw, number("kvar")) / 1e3
    if solved is None:
        found.power -= found.actual_mva / n_phases
    elif found.neutral == 0 and element.nodes[0, :n_phases].all():
        found.power += solved[:n_phases].round(12)
    else:
        found.power += np.round(solved.sum() / n_phases, 12)
    if number("model") != 1:
        found.approximations.append("has a model other than 1, and keeps its present power")
    if element.kind == "generator":
        found.varies = (not engine.value(element, "status").lower().startswith("f"),) * 2
    found.cells = {"sn_mva": number("kva") / 1e3}
    if element.kind == "storage":
        rated = number("kwrated") / 1e3
        found.cells |= {"min_p_mw": -rated, "max_p_mw": rated, "soc_percent": number("%stored")}
        found.cells |= {"min_e_mwh": 0.0, "max_e_mwh": number("kwhrated") / 1e3}
        found.shape = ""  # a shape does not tell a battery's power, which its charge also limits
