"""What sensors read on a tree. Each sees a voltage V and a current I, and its slopes are exact."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.grid import model
from pp_netsafe.grid.sensing.base import OperatingPoint, Sensors, supply_shares
from pp_netsafe.grid.sweep import Circuit, Tree, solve_phasors


class SweepSensors(Sensors):
    """Sensors on a `Tree`."""

    grid: Tree

    def __init__(self, net: pandapowerNet, tree: Tree, sensors: pd.DataFrame) -> None:
        super().__init__(net, tree, sensors)
        self._circuit, self.terminal = (circuit := Circuit(tree)), self.bus
        self._part = np.where(self.kind == "q", -1j, 1)  # the value is Re(part · power)
        self._is_size = np.isin(self.kind, ("v", "i"))
        at = model.positions(net, "ext_grid")
        supplied = np.bincount(at, supply_shares(net, tree), len(net.bus))[self.bus] * self.sees_bus
        self.is_local = self.sees_bus & (supplied == 0)
        current = _scaled(self._supply_share - supplied, circuit.from_source(self.node))
        for table, (chosen, row, end) in self._branch_ends.items():
            current += _scaled(chosen, circuit.into_branch(table, row, end))
        self._current = current
        wide = np.flatnonzero(~self.is_local)
        self._wide_current = current[wide]

    def read(
        self, by_terminal: Complexes, shift: Floats, constant: Complexes | None = None
    ) -> OperatingPoint | None:
        tree = self.grid
        power = np.append(
            model.sum_at(tree.topology.node_of_bus, by_terminal, len(tree.nodes)), shift
        )
        if (phasors := solve_phasors(tree, power)) is None:
            return None
        voltage, current = phasors[self.node], self._current @ phasors
        factor = self._circuit.load_factors(abs(voltage), self.node)[0]
        own = by_terminal[self.bus] * self.sees_bus
        drawn = voltage * current.conj() + own.real * factor[0] + 1j * own.imag * factor[1]
        sizes = np.where(self.kind == "v", abs(voltage), abs(current) * self.ka_per_pu)
        values = np.where(self._is_size, sizes, (self._part * drawn).real)
        return OperatingPoint(power, phasors, np.where(self.node >= 0, values, np.nan), own)

    def slopes(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        wide, size = np.flatnonzero(~self.is_local), len(self.grid.nodes)
        kind, part, node = self.kind[wide], self._part[wide], self.node[wide]
        voltage, current = point.phasors[node], self._wide_current @ point.phasors
        (factor, growth), own = self._circuit.load_factors(abs(voltage), node), point.own[wide]
        by_vm = (part * (own.real * growth[0] + 1j * own.imag * growth[1])).real + (kind == "v")
        by_voltage = by_vm * np.exp(-1j * np.angle(voltage)) + part * current.conj() * (kind != "v")
        by_size = self.ka_per_pu[wide] * np.exp(-1j * np.angle(current))
        by_current = np.where(kind == "i", by_size, np.conj(part * voltage)) * (kind != "v")
        forms = by_current[:, None] * self._wide_current.toarray()
        forms[np.arange(len(wide)), node] += by_voltage * (kind != "i") * (node >= 0)
        found = self._circuit.slopes(point.power, point.phasors, forms)
        node_of_bus = self.grid.topology.node_of_bus
        by_bus = found[:, node_of_bus] * (node_of_bus >= 0)
        by_own = np.where(kind == "q", 1j * factor[1], factor[0]) * self.sees_bus[wide]
        by_bus[np.arange(len(wide)), self.bus[wide]] += by_own
        return by_bus, found[:, size:].real


def _scaled(factor: np.ndarray, forms: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(factor.astype(complex)) @ forms
