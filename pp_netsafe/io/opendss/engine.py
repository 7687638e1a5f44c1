"""The OpenDSS engine, in a context that nothing else in the process shares."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Ints
from pp_netsafe.errors import InputError

PLANTS = ("generator", "pvsystem", "storage")
CONTROLS = (
    "regcontrol", "capcontrol", "invcontrol", "expcontrol", "swtcontrol", "storagecontroller",
    "gendispatcher", "espvlcontrol", "upfccontrol", "relay", "recloser", "fuse",
)  # fmt: skip
ZIPV = 8  # the load model that has shares of impedance, current and power
# The engine's own 15 iterations and 15 rounds of controls do not solve IEEE 8500.
_ITERATIONS, _CONTROL_ROUNDS = 500, 200
_MOST = 2000  # of either that a script may ask for
_CONTROLS_DO_NOT_SETTLE = 485  # the engine's number for that error
_WHOLE_MATRIX = 2


def new_context() -> Any:
    """Return a new OpenDSSDirect.py engine."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError(
            "Reading an OpenDSS script needs its engine. Install it: "
            "pip install 'pp-netsafe[opendss]'"
        ) from None
    # Otherwise a new context moves the process to the folder in which the engine was imported.
    was_allowed = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        return opendssdirect.NewContext()
    finally:
        opendssdirect.Basic.AllowChangeDir(was_allowed)


@dataclass(frozen=True)
class Element:
    """An element of the circuit, as the script and its controls left it."""

    kind: str  # its class, in lower case
    name: str
    n_phases: int
    buses: list[str]  # by terminal
    nodes: Ints  # (terminals, conductors)
    is_enabled: bool
    is_open: Bools  # (terminals, conductors)

    @property
    def ends(self) -> list[tuple[str, int]]:
        """The bus and the node of each conductor."""
        pairs = zip(self.buses, self.nodes.tolist(), strict=True)
        found = [(bus, node) for bus, nodes in pairs for node in nodes]
        if self.kind == "autotrans":  # its series winding ends where the common one begins
            found[self.n_phases : 2 * self.n_phases] = found[2 * self.n_phases : 3 * self.n_phases]
        return found

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


class Engine:
    """One circuit. The engine's errors come as `InputError`."""

    def __init__(self) -> None:
        self.dss = new_context()
        self.controls_settle = True

    def command(self, line: str) -> None:
        """Run one command."""
        try:
            self.dss.Text.Command(line)
        except self.dss.DSSException as error:
            raise InputError(f"OpenDSS says: {said(error)}") from None

    def active_class(self) -> str:
        """Return the class that a continued line would edit."""
        try:
            return str(self.dss.ActiveClass.ActiveClassName()).lower()
        except self.dss.DSSException:
            return ""

    def solve(self) -> bool:
        """Solve a snapshot with the controls, and return whether it has converged."""
        solution = self.dss.Solution
        try:
            solution.MaxIterations(max(_ITERATIONS, min(solution.MaxIterations(), _MOST)))
            rounds = min(solution.MaxControlIterations(), _MOST)
            solution.MaxControlIterations(max(_CONTROL_ROUNDS, rounds))
            solution.Solve()
        except self.dss.DSSException as error:
            if error.args[0] != _CONTROLS_DO_NOT_SETTLE:
                raise InputError(f"OpenDSS cannot solve the circuit: {said(error)}") from None
            self.controls_settle = False
            self.command("set controlmode=off")
            return self.solve()
        return bool(solution.Converged() and np.isfinite(self.dss.Circuit.AllBusVMag()).all())

    def voltages(self) -> dict[tuple[str, int], complex]:
        """Return the solved kV to earth, by bus and node."""
        circuit = self.dss.Circuit
        names = (name.rpartition(".") for name in circuit.AllNodeNames())
        kv = (_complex(circuit.AllBusVolts()) / 1e3).tolist()
        return {(bus, int(node)): one for (bus, _, node), one in zip(names, kv, strict=True)}

    def enabled(self) -> dict[str, bool]:
        """Return whether each element is enabled, by its full name in lower case."""
        found = {}
        for name in self.dss.Circuit.AllElementNames():
            self.dss.Circuit.SetActiveElement(name)
            if name.lower() in found:
                raise InputError(f"{name} is defined twice. Give each its own name.")
            found[name.lower()] = bool(self.dss.CktElement.Enabled())
        return found

    def elements(self, enabled: dict[str, bool]) -> list[Element]:
        """Return the elements of these names. It enables them, or they would have no nodes."""
        for name in (name for name, is_on in enabled.items() if not is_on):
            self.activate(name).Enabled(True)
        self.command("makebuslist")
        self.rebuild()
        found = []
        for name, is_on in enabled.items():
            own = self.activate(name)
            nodes = np.reshape(own.NodeOrder(), (own.NumTerminals(), -1))
            is_open = np.zeros(nodes.shape, bool)
            for terminal, row in enumerate(is_open, 1):
                if own.IsOpen(terminal, 0):
                    row[:] = [own.IsOpen(terminal, k + 1) for k in range(len(row))]
            buses = [bus.split(".")[0].lower() for bus in own.BusNames()]
            kind, short = name.split(".", 1)
            found.append(Element(kind, short, own.NumPhases(), buses, nodes, is_on, is_open))
        return found

    def activate(self, element: Element | str) -> Any:
        """Return the engine's interface to an element."""
        self.dss.Circuit.SetActiveElement(str(element))
        return self.dss.CktElement

    def value(self, element: Element | str, name: str) -> str:
        """Return a property as text."""
        self.activate(element)
        return str(self.dss.Properties.Value(name)).strip()

    def admittance(self, element: Element) -> Complexes:
        """Return the primitive admittance in siemens, as of the last `rebuild`."""
        return _complex(self.activate(element).YPrim()).reshape(element.nodes.size, -1).T

    def currents(self, element: str) -> Complexes:
        """Return the solved current into each conductor, in kA."""
        return _complex(self.activate(element).Currents()) / 1e3

    def powers(self, element: str) -> Complexes:
        """Return the solved power into each conductor, in MVA."""
        return _complex(self.activate(element).Powers()) / 1e3

    def rebuild(self) -> None:
        """Work out the admittances again, after a change."""
        self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)


def said(error: Exception) -> str:
    """Return the engine's message on one line, without its preamble."""
    words = re.sub(r"(?s).*Error Description:|Probable Cause:.*", "", str(error.args[-1]))
    return " ".join(words.split())[:300]


def _complex(parts: Any) -> Complexes:
    return np.array(parts, float).view(complex)
