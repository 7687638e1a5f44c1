"""What sensors on a net read in one flow, and how that changes with the power at each node.

Units and signs are those of pandapower's result tables. Each sensor sees a voltage V and a current
I. It reads |V|, |I|, or a part of V·conj(I) plus the power that the elements at its bus draw. As in
pandapower's state estimator, all that is in the admittance matrix belongs to the net and not to a
bus: shunts, the impedance of wards, and an extended ward's inner branch.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import model
from pp_netsafe.grid.model import Grid
from pp_netsafe.grid.sensing.table import SIDES, checked_sensors


class OperatingPoint(NamedTuple):
    """One solved flow."""

    power: Complexes  # (inputs,) as `node_power`
    phasors: Complexes
    values: Floats  # (sensors,) NaN where the element is not supplied
    own: Complexes  # (sensors,) the power at 1 pu of the elements that a bus's sensor sees


class BranchEnds(NamedTuple):
    """Where the sensors on one table of branches are. Each field is (sensors,)."""

    chosen: Bools  # the other sensors' row and end are 0
    row: Ints  # among the table's two-ports
    end: Ints  # 0 for the from-end, and 1 for the to-end


class Sensors:
    """A table of sensors, laid over one grid.

    A sensor is *local* if it reads the power at one terminal, and that has no source. It then sees
    only the load there. Every other sensor depends on the whole flow.
    """

    is_local: Bools
    terminal: Ints  # of a local sensor

    def __init__(self, net: pandapowerNet, grid: Grid, sensors: pd.DataFrame) -> None:
        self.grid, topology = grid, grid.topology
        self.table = sensors = checked_sensors(net, sensors, quiet=True)
        if not grid.three_phase and "phase" in sensors:
            raise InputError(
                f"sensors row {listed(sensors.index[sensors.phase != ''])} has a phase, and the "
                "net is taken as balanced. Pass three_phase=True, or clear the column."
            )
        self.kind, tables = sensors.measurement_type.to_numpy(str), sensors.element_type.to_numpy()
        row, self.bus = _positions(net, sensors)
        self.node = topology.node_of_bus[self.bus]
        self.sees_bus = (tables == "bus") & (self.kind != "v")
        # The share of its node's supply that a sensor on an external grid reads.
        self._supply_share = np.zeros(len(sensors))
        own = (tables == "ext_grid") & (self.kind != "v")
        self._supply_share[own] = supply_shares(net, grid)[row[own]]
        self._branch_ends: dict[str, BranchEnds] = {}
        for table, sides in SIDES.items():
            if (own := tables == table).any() and table in topology.placed:
                side = pd.Index(sides).get_indexer(sensors.side) * own
                # Each winding of a trafo3w is a two-port. Only the hv one begins at its terminal.
                leg = side * (table == "trafo3w")
                ends = BranchEnds(own, row * own + leg * len(net[table]), side.clip(max=1))
                self.node[own] = topology.placed[table].end_node[ends.row, ends.end][own]
                self._branch_ends[table] = ends
        self.ka_per_pu = 1 / (np.sqrt(3) * grid.base_kv[self.bus])
        root = self.node[(self.kind == "v") & (self.node >= 0)]
        while (topology.parent[root] >= 0).any():
            root = np.where(topology.parent[root] < 0, root, topology.parent[root])
        self.measured_sources = np.isin(np.arange(len(topology.source_pu)), root)

    def read(
        self, by_terminal: Complexes, shift: Floats, constant: Complexes | None = None
    ) -> OperatingPoint | None:
        """Solve for the power at each terminal and each source's relative `shift`, if it can.

        `constant` is the part of that power which is not the loads', as in `Grid.inputs`.
        """
        raise NotImplementedError

    def slopes(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        """Return the slopes of the sensors that are not local.

        The first are by terminal: (those sensors, terminals), with that in p plus j times that in
        q. The second are by each source's shift.
        """
        raise NotImplementedError


def supply_shares(net: pandapowerNet, grid: Grid) -> Floats:
    """Return each external grid's share of the supply at its node. As in `runpp`, they are even."""
    node = grid.topology.node_of_bus[model.positions(net, "ext_grid")]
    is_live = model.in_service(net, "ext_grid") & (node >= 0)
    return is_live / np.bincount(node + 1, is_live)[node + 1].clip(1)


def _positions(net: pandapowerNet, sensors: pd.DataFrame) -> tuple[Ints, Ints]:
    """Return the position of each sensor's element in its table, and of its bus in `net.bus`."""
    row, bus = np.zeros((2, len(sensors)), int)
    for (table, side), own in sensors.groupby(["element_type", "side"]).indices.items():
        row[own] = bus[own] = net[table].index.get_indexer(sensors.element.iloc[own])
        if table != "bus":
            bus[own] = model.positions(net, table, f"{side}_bus" if side else "bus")[row[own]]
    return row, bus
