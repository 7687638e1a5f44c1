"""What sensors read on a net that the nodal solver solves. See `base` for units and signs.

A sensor is a sum of *terms*, one for each phase that it sees.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from pp_netsafe.common.arrays import Complexes, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import model
from pp_netsafe.grid.model import injections
from pp_netsafe.grid.nodal import Network, input_slopes, solve_voltages
from pp_netsafe.grid.sensing.base import OperatingPoint, Sensors
from pp_netsafe.grid.sensing.table import SIDES, sensor_names
from pp_netsafe.messages import bus_connections, is_from_opendss


class NodalSensors(Sensors):
    """Sensors on a `Network`. The power at a bus is local unless it takes the flow to know it."""

    grid: Network

    def __init__(self, net: pandapowerNet, network: Network, sensors: pd.DataFrame) -> None:
        super().__init__(net, network, sensors)
        table, n_phases, topology = self.table, network.n_phases, network.topology
        phase = pd.Index(["a", "b", "c"]).get_indexer(table.get("phase", [""] * len(table)))
        is_power = np.isin(self.kind, ("p", "q"))
        if network.three_phase and (bad := (phase < 0) & ~is_power).any():
            raise InputError(
                f"sensors row {listed(table.index[bad])}: on three phases, a voltage or a current "
                "is that of one phase. Give it a phase: a, b or c."
            )
        self._sensor, phases = np.nonzero(
            (phase[:, None] < 0) | (phase[:, None] == range(n_phases))
        )
        self._sensor, phases = self._sensor[phases < n_phases], phases[phases < n_phases]
        term = np.arange(len(phases))
        voltage = network.voltage_at(self.node[self._sensor])[n_phases * term + phases]
        gen_bus = model.positions(net, "gen")[model.in_service(net, "gen")]
        beside_gen = np.isin(self.node, topology.node_of_bus[gen_bus])
        if (bad := beside_gen & (self._supply_share > 0)).any():
            raise InputError(
                f"sensors row {listed(table.index[bad])}: a gen holds the same node as that "
                "ext_grid, so its own power cannot be told. Measure on the branches instead."
            )

        width = len(model.CONNECTIONS) if network.three_phase else 1
        # The power of a source or generator, or a delta load's on one phase, shows in the branches.
        hidden = {name: model.in_service(net, name) for name in ("ext_grid", "gen")}
        if network.three_phase:
            hidden |= {name: injections.is_delta(net, name) for name in model.POWER_TABLES}
        at = np.concatenate([model.positions(net, name)[rows] for name, rows in hidden.items()])
        by_branches = self.sees_bus & np.isin(self.bus, at)
        is_shared = np.bincount(topology.node_of_bus + 1, minlength=network.n_nodes + 1) > 1
        if (bad := by_branches & (self.node >= 0) & is_shared[self.node + 1]).any():
            raise InputError(
                f"sensors row {listed(table.index[bad])}: closed switches join that bus to others, "
                "so its own power cannot be told. Measure on the branches instead."
            )
        self.is_local = self.sees_bus & ~by_branches & ((phase >= 0) | (n_phases == 1))
        self.terminal = width * self.bus + phase.clip(0)
        self._term_terminal = width * self.bus[self._sensor] + phases
        self._sees_own = (self.sees_bus & ~by_branches)[self._sensor]

        def of_terms(by_sensor: np.ndarray, forms: sparse.csr_array) -> sparse.csr_array:
            return sparse.diags_array(by_sensor[self._sensor].astype(complex)) @ forms

        current = of_terms(self._supply_share - by_branches, voltage @ network.admittance)
        for name, (chosen, row, end) in self._branch_ends.items():
            place = (2 * row + end)[self._sensor]
            current += of_terms(chosen, network.into[name][n_phases * place + phases])
        # An external grid also feeds the ports at its own node, whose currents are not linear.
        feeds = of_terms(self._supply_share, voltage @ network.incidence.T)
        self._fed_ports = np.unique(feeds.nonzero()[1])
        self._feeds = feeds[:, self._fed_ports].toarray().T
        # A voltmeter reads what the limits hold for, and a load depends on its own port's voltage.
        port = network.input_of_terminal[self._term_terminal]
        reads_bus = ((self.kind == "v") & (self.node == topology.node_of_bus[self.bus]))[
            self._sensor
        ]
        reads_port = self._sees_own & (port >= 0)
        place = np.where(reads_port, voltage.shape[0] + port, term)
        place[reads_bus] = (
            voltage.shape[0]
            + network.incidence.shape[0]
            + n_phases * self.bus[self._sensor]
            + phases
        )[reads_bus]
        voltage = sparse.vstack([voltage, network.incidence, network.bus_voltage], "csr")[place]
        is_live = (np.diff(voltage.indptr) > 0) & (self.node[self._sensor] >= 0)
        self._is_live = np.bincount(self._sensor, is_live) > 0
        _refuse_absent_phases(net, table, self.bus, phase)
        forms = [voltage, current, network.incidence[self._fed_ports]]
        self._forms = sparse.csr_array(sparse.vstack(forms))
        self._zip = np.vstack([network.zip_shares, np.zeros(4)])[port]
        self._is_split = network.constant_input_of_terminal[self._term_terminal] != port

    def _seen(self, inputs: Complexes, phasors: Complexes) -> tuple[Complexes, Complexes]:
        """Return the voltage and the current that each term sees."""
        size, fed = len(self._sensor), self._fed_ports
        voltage, current, at_fed = np.split(phasors, [size, 2 * size])
        p, q = _factors(self.grid.zip_shares[fed], abs(at_fed))
        drawn = p * inputs[fed].real + 1j * q * inputs[fed].imag
        return voltage, current + np.conj(self.grid.n_phases * drawn / at_fed) @ self._feeds

    def _values(
        self, inputs: Complexes, phasors: Complexes, own: Complexes, constant: Complexes
    ) -> Floats:
        """Return the sensors' values, from the phasors and the terms' own power at 1 pu."""
        kind, (voltage, current) = self.kind[self._sensor], self._seen(inputs, phasors)
        p, q = _factors(self._zip, abs(voltage))
        power = voltage * current.conj() / self.grid.n_phases + p * own.real + 1j * q * own.imag
        power += constant
        sizes = np.where(kind == "v", abs(voltage), abs(current) * self.ka_per_pu[self._sensor])
        terms = np.select([kind == "p", kind == "q"], [power.real, power.imag], sizes)
        return np.add.reduceat(terms, np.unique(self._sensor, return_index=True)[1])

    def read(
        self, by_terminal: Complexes, shift: Floats, constant: Complexes | None = None
    ) -> OperatingPoint | None:
        network = self.grid
        inputs = network.inputs(by_terminal, constant)
        inputs[network.source_inputs] = shift
        if not np.isfinite(voltage := solve_voltages(network, inputs)).all():
            return None
        phasors = self._forms @ voltage
        own = by_terminal[self._term_terminal] * self._sees_own
        apart = np.zeros(len(own), complex)
        if constant is not None:
            apart = constant[self._term_terminal] * self._is_split * self._sees_own
        own = own - apart
        values = np.where(self._is_live, self._values(inputs, phasors, own, apart), np.nan)
        return OperatingPoint(inputs, phasors, values, own)

    def slopes(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        network, wide, n_terms = self.grid, ~self.is_local, len(self._sensor)
        kind, (voltage, current) = self.kind[self._sensor], self._seen(point.power, point.phasors)
        # A term changes by Re(of_voltage·dV + of_current·dI).
        vm, part = abs(voltage), np.select([kind == "p", kind == "q"], [1, -1j], 0)
        rise = [self._zip[:, i] + 2 * self._zip[:, i + 1] * vm for i in (0, 2)]
        of_vm = (kind == "v") + (
            part * (rise[0] * point.own.real + 1j * rise[1] * point.own.imag)
        ).real
        of_voltage = part * current.conj() / network.n_phases + of_vm * np.exp(
            -1j * np.angle(voltage)
        )
        of_current = np.conj(part * voltage) / network.n_phases
        of_current += (kind == "i") * self.ka_per_pu[self._sensor] * np.exp(-1j * np.angle(current))
        at = self._sensor, np.arange(n_terms)
        of_voltage, of_current = (
            sparse.csr_array((one, at), (len(wide), n_terms))[wide]
            for one in (of_voltage, of_current)
        )
        forms = of_voltage @ self._forms[:n_terms] + of_current @ self._forms[n_terms : 2 * n_terms]
        of_fed = sparse.csr_array(of_current @ self._feeds.T)
        of_ports = of_fed @ sparse.eye_array(len(network.held_vm_pu), format="csr")[self._fed_ports]
        by_port, by_shift = input_slopes(network, point.power, forms, of_ports)
        by_input = np.pad(by_port, ((0, 0), (0, network.n_inputs + 1 - by_port.shape[1])))
        by_terminal = by_input[:, network.input_of_terminal]
        p, q = _factors(self._zip, abs(point.phasors[: len(self._sensor)]))
        by_own = np.where(self.kind[self._sensor] == "q", 1j * q, p) * self._sees_own
        row, is_wide = (np.cumsum(wide) - 1)[self._sensor], wide[self._sensor]
        by_terminal[row[is_wide], self._term_terminal[is_wide]] += by_own[is_wide]
        return by_terminal, by_shift


def _refuse_absent_phases(net: pandapowerNet, table: pd.DataFrame, bus: Ints, phase: Ints) -> None:
    """Raise if a sensor is on a phase that its bus, or its end of a branch, does not have."""
    if not is_from_opendss(net):
        return
    has = bus_connections(net)[bus]
    across = has[:, 3:] | (
        np.roll(has[:, 3:], 1, axis=1) & (table.measurement_type != "v").to_numpy()[:, None]
    )
    has = np.where(has[:, :3].any(axis=1, keepdims=True), has[:, :3], across)
    for name, sides in SIDES.items():
        found = model.primitives.read_primitives(net, name)
        wired = np.zeros((len(net[name]), len(sides), 4), bool)
        wired[found.row, found.end, (found.node - 1).clip(max=3)] = True
        own = table[is_own := (table.element_type == name).to_numpy()]
        row, side = net[name].index.get_indexer(own.element), pd.Index(sides).get_indexer(own.side)
        has[is_own] &= wired[row, side, :3]
    if (bad := (phase >= 0) & ~has[np.arange(len(bus)), phase]).any():
        raise InputError(
            f"{sensor_names(table, bad)}: that phase is not there. See net.bus.phases."
        )


def _factors(shares: Floats, vm: Floats) -> list[Floats]:
    """Return what ZIP loads with `shares` (places, 4) multiply p and q by at `vm`."""
    return [1 + shares[:, i] * (vm - 1) + shares[:, i + 1] * (vm**2 - 1) for i in (0, 2)]
