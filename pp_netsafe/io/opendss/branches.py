"""The lines, transformers, capacitors, reactors and sources of a circuit, as rows of a net.

An element's table follows from its class and from how many buses it joins. The engine gives the
admittances, also at other taps and steps, so no model of any of them is needed here.
"""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.errors import UnsupportedElementError
from pp_netsafe.grid import EARTH, Primitive
from pp_netsafe.io.opendss.engine import Element, Engine

KINDS = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_WOUND = ("transformer", "autotrans")
# A transformer's admittance is quadratic in 1 / tap, so three taps give it at any other.
_TAPS = np.array([1.0, 0.5, 2.0])
_NO_PATH_SIEMENS = 1e-4  # a weaker reactor only keeps the engine's matrix regular
_KM_PER_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_SIDES = {2: ("hv", "lv"), 3: ("hv", "mv", "lv")}


class Winding(NamedTuple):
    """One winding of a transformer, or the one of a source."""

    kv: float
    mva: float
    is_delta: bool = False
    is_earthed: bool = False  # by an impedance of its own, besides what its neutral is joined to


@dataclass
class Branch:
    """An element on its way to a row. `cells` are those that do not depend on the buses."""

    element: Element
    table: str
    buses: list[str]  # by end
    siemens: Complexes  # (terms, all conductors, all conductors)
    windings: list[Winding] = field(default_factory=list)
    cells: dict[str, Any] = field(default_factory=dict)
    switches: dict[str, bool] = field(default_factory=dict)  # by bus: whether it is closed
    emf_kv: Complexes | None = None

    def rated_kv(self, terminal: int) -> float:
        """Return the voltage between phases that a winding's rating stands for."""
        own, kv = self.element, self.windings[terminal].kv
        ends = own.nodes.ravel() if own.kind == "vsource" else own.nodes[terminal]
        is_across = own.n_phases > 1 or all(1 <= node <= 3 for node in ends[:2])
        return kv if is_across else kv * np.sqrt(3)

    def joined(self) -> list[list[int]]:
        """Return the groups of conductors between which direct current could flow."""
        own, (n_terminals, width) = self.element, self.element.nodes.shape
        if own.kind == "transformer":
            groups = [
                [*range(k * width, (k + 1) * width - (one.is_delta and own.n_phases > 2))]
                + [EARTH] * one.is_earthed
                for k, one in enumerate(self.windings)
            ]
        elif own.kind == "autotrans":
            starts = (k * width + i for k in range(n_terminals) for i in range(own.n_phases))
            groups = [[start, start + own.n_phases] for start in starts]
        elif n_terminals == 1 or (own.kind == "capacitor" and self.table == "shunt"):
            groups = []
        else:  # an open conductor has no admittance to its other end
            across = abs(self.siemens[-1].diagonal(width))
            least = _NO_PATH_SIEMENS * (self.table == "shunt")
            groups = [[i, i + width] for i in np.flatnonzero(across > least).tolist()]
        return groups

    def primitive(self) -> Primitive:
        """Return the element without its conductors to earth."""
        ends = self.element.ends
        nodes = np.array([node for _, node in ends])
        kept = np.flatnonzero(nodes)
        number = dict(zip(kept.tolist(), range(len(kept)), strict=True))
        groups = [sorted(number.get(i, EARTH) for i in group) for group in self.joined()]
        return Primitive(
            ends=[self.buses.index(ends[i][0]) for i in number],
            nodes=nodes[kept].tolist(),
            joined=[(g[-1], other) for g in groups if g[-1] != EARTH for other in g[:-1]],
            siemens=self.siemens[:, kept[:, None], kept],
            rated_ka=tuple(map(self.rated_ka, self.buses)) if "trafo" in self.table else (),
            emf_kv=None if self.emf_kv is None else self.emf_kv[kept],
        )

    def rated_ka(self, bus: str) -> float:
        """Return the current at full load. The halves of a centre-tapped winding are in series."""
        own = [one for one, at in zip(self.windings, self.element.buses, strict=True) if at == bus]
        mva = min(sum(one.mva for one in own), max(one.mva for one in self.windings))
        n_phases = self.element.n_phases
        return float(mva / sum(one.kv for one in own) / (n_phases / 3**0.5 if n_phases > 1 else 1))


def read_branches(engine: Engine, elements: list[Element]) -> list[Branch]:
    """Return the elements of KINDS. This closes their terminals, and moves their taps and steps."""
    found = [_branch(engine, element) for element in elements]
    engine.rebuild()
    for branch in found:
        branch.siemens = engine.admittance(branch.element)[None]
        if branch.element.kind == "vsource":
            _source(engine, branch)
    _taps(engine, [one for one in found if one.element.kind == "transformer" and one.buses[1:]])
    _steps(engine, [b for b in found if b.element.kind == "capacitor" and b.table == "shunt"])
    return found


def _branch(engine: Engine, element: Element) -> Branch:
    dss, kind, windings = engine.dss, element.kind, _windings(engine, element)
    used = np.flatnonzero(element.nodes.any(axis=1)).tolist() or [0]
    if windings[1:]:
        used.sort(key=lambda terminal: -windings[terminal].kv)
    buses = list(dict.fromkeys(element.buses[terminal] for terminal in used))
    tables = ["shunt", "line" if kind == "line" else "impedance"]
    tables = ["shunt", "trafo", "trafo3w"] if kind in _WOUND else tables
    tables = ["ext_grid"] if kind == "vsource" else tables
    if len(buses) > len(tables):
        raise UnsupportedElementError(
            f"{element} joins {len(buses)} buses, and at most {len(tables)} are modelled for a "
            f"{kind}. Disable it, or replace it with simpler elements."
        )
    branch = Branch(element, tables[len(buses) - 1], buses, np.zeros(0, complex), windings)
    branch.cells = {"name": element.name, "in_service": element.is_enabled}
    if branch.table == "line":
        dss.Lines.Name(element.name)
        length_km = dss.Lines.Length() * _KM_PER_UNIT[dss.Lines.Units()]
        branch.cells |= {"length_km": length_km, "max_i_ka": dss.Lines.NormAmps() / 1e3}
        branch.switches = {buses[0]: True} if dss.Lines.IsSwitch() else {}
    is_open = element.is_open[:, : element.n_phases].min(axis=1)
    for bus in buses if is_open.any() else ():
        terminals = np.flatnonzero(np.array(element.buses) == bus)
        if is_open[terminals].all() or (len(buses) == 1 and not windings):
            for terminal in terminals.tolist():
                engine.activate(element).Close(terminal + 1, 0)
            if branch.table in ("line", "trafo", "trafo3w"):
                branch.switches[bus] = False
            elif kind == "capacitor" and branch.table == "shunt":
                branch.cells["step"] = 0
            else:
                branch.cells["in_service"] = False
    return branch


def _windings(engine: Engine, element: Element) -> list[Winding]:
    if element.kind == "vsource":
        return [Winding(float(engine.value(element, "basekv")), np.nan)]
    if element.kind == "autotrans":
        kv, kva = (
            json.loads(engine.value(element, n).replace(", ]", "]")) for n in ("kvs", "kvas")
        )
        return [Winding(one, size / 1e3) for one, size in zip(kv, kva, strict=True)]
    found, own = [], engine.dss.Transformers
    if element.kind == "transformer":
        own.Name(element.name)
        for number in range(len(element.buses)):
            own.Wdg(number + 1)
            is_earthed = not own.IsDelta() and own.Rneut() >= 0
            found.append(Winding(own.kV(), own.kVA() / 1e3, own.IsDelta(), is_earthed))
    return found


def _source(engine: Engine, branch: Branch) -> None:
    """Set a source's EMF, at its own pu and angle."""
    element, own = branch.element, engine.dss.Vsources
    way = {"p": -1, "n": 1, "z": 0}[engine.value(element, "sequence").lower()[0]]
    own.Name(element.name)
    n_phases, kv = element.n_phases, own.BasekV() * own.PU()
    kv /= 2 * np.sin(np.pi / n_phases) if n_phases > 1 else 1
    turn = np.deg2rad(own.AngleDeg()) + way * 2 * np.pi * np.arange(n_phases) / n_phases
    emf = kv * np.exp(1j * turn)
    # Only the difference between its two terminals counts, and one of them may be the earth.
    is_turned = element.nodes[0] == 0
    branch.emf_kv = np.append(emf * ~is_turned, -emf * is_turned)
    branch.cells |= {"vm_pu": own.PU(), "va_degree": own.AngleDeg()}


def _taps(engine: Engine, branches: list[Branch]) -> None:
    """Give each transformer one tap changer: where it is regulated, or else where it is tapped."""
    own, controls = engine.dss.Transformers, engine.dss.RegControls
    regulated = {}
    for name in controls.AllNames() if controls.Count() else ():
        controls.Name(name)
        regulated[controls.Transformer().lower()] = controls.TapWinding()
    chosen, present = [], []
    for branch in branches:
        own.Name(name := branch.element.name)
        numbers = range(1, len(branch.windings) + 1)
        tapped = [k for k in numbers if own.Wdg(k) is None and own.Tap() != 1]
        own.Wdg(number := regulated.get(name) or (*tapped, 1)[0])
        step = (own.MaxTap() - own.MinTap()) / max(own.NumTaps(), 1) or 0.00625
        position, least, most = (
            round((tap - 1) / step, 9) for tap in (own.Tap(), own.MinTap(), own.MaxTap())
        )
        side = _SIDES[len(branch.buses)][branch.buses.index(branch.element.buses[number - 1])]
        cells = {"side": side, "neutral": 0.0, "min": least, "max": most, "pos": position}
        cells |= {"step_percent": 100 * step, "changer_type": "Ratio"}
        chosen.append((number, {f"tap_{key}": value for key, value in cells.items()}))
        present.append(own.Tap())
        own.MinTap(_TAPS.min())
        own.MaxTap(_TAPS.max())
    samples = []
    for tap in _TAPS.tolist():
        for branch, (number, _) in zip(branches, chosen, strict=True):
            own.Name(branch.element.name)
            own.Wdg(number)
            own.Tap(tap)
        engine.rebuild()
        samples.append([engine.admittance(branch.element) for branch in branches])
    to_terms = np.linalg.inv(_powers(_TAPS))
    for branch, (_, cells), tap, *sample in zip(branches, chosen, present, *samples, strict=True):
        terms, now = np.tensordot(to_terms, sample, 1), branch.siemens[0]
        terms[abs(terms) < 1e-13 * abs(sample[0])] = 0
        if abs(np.tensordot(_powers(np.array(tap)), terms, 1) - now).max() < 1e-10 * abs(now).max():
            branch.siemens = terms
            branch.cells |= cells


def _powers(tap: Floats) -> Floats:
    return tap[..., None] ** -np.arange(len(_TAPS))


def _steps(engine: Engine, branches: list[Branch]) -> None:
    """Give each capacitor an admittance for each step. Those that are switched in come first."""
    own, orders = engine.dss.Capacitors, []
    for branch in branches:
        own.Name(branch.element.name)
        states = np.array(own.States(), int)
        orders.append(np.argsort(np.argsort(-states, kind="stable")))
        branch.cells = {"step": int(states.sum()), "max_step": len(states)} | branch.cells
        branch.siemens = branch.siemens[:0]
    for step in range(max(map(len, orders), default=0)):
        having = [pair for pair in zip(branches, orders, strict=True) if len(pair[1]) > step]
        for branch, order in having:
            engine.command(f'edit "{branch.element}" states={(order <= step).astype(int).tolist()}')
        engine.rebuild()
        for branch, _ in having:
            branch.siemens = np.vstack([branch.siemens, [engine.admittance(branch.element)]])
