"""What every solver knows of a net without its loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Complexes, Floats, Ints
from pp_netsafe.errors import InputError
from pp_netsafe.grid.model.branches import Branches, read_branches
from pp_netsafe.grid.model.equivalents import home_buses, read_equivalents
from pp_netsafe.grid.model.injections import sum_at
from pp_netsafe.grid.model.primitives import primitive_branches
from pp_netsafe.grid.model.support import in_service, required
from pp_netsafe.grid.model.topology import Topology, build_topology
from pp_netsafe.messages import is_from_opendss

RATED_TABLES = ("line", "trafo", "trafo3w")


@dataclass(frozen=True, eq=False)
class Layout:
    """A net's branches and how they are joined."""

    topology: Topology
    branches: dict[str, Branches]
    branch_bus: dict[str, Ints]  # by table: (rows, [from, to]) positions in net.bus
    base_kv: Floats  # (buses,)
    sizes: dict[str, int]  # the rows of "bus" and of the RATED_TABLES

    @classmethod
    def read(cls, net: pandapowerNet) -> "Layout":
        """Return the layout of the net as it now is."""
        for table in ("bus", *RATED_TABLES):
            if not net[table].index.is_unique:
                raise InputError(f"net.{table} has repeated indices. Give each row its own.")
        base_kv = required(net, "bus", "vn_kv", in_service(net, "bus"), positive=True)
        home = home_buses(net)
        if is_from_opendss(net):
            tables = primitive_branches(net, base_kv)
        else:
            tables = read_branches(net, base_kv) + read_equivalents(net, base_kv)
        return Layout(
            build_topology(net, tables, base_kv, len(home)),
            {one.table: one for one in tables},
            {one.table: home[one.bus] for one in tables},
            base_kv,
            {table: len(net[table]) for table in ("bus", *RATED_TABLES)},
        )


@dataclass(frozen=True, eq=False)
class Grid(Layout):
    """A layout that a solver has made ready. Its flow has *inputs*: powers, then sources' shifts.

    A *terminal* is where an element draws power: a bus, or on three phases one connection of a bus.
    """

    three_phase: bool

    @property
    def n_phases(self) -> int:
        """1 for a balanced net. A port's current is this many times its power over its voltage."""
        return 3 if self.three_phase else 1

    @property
    def input_of_terminal(self) -> Ints:
        """The input that each terminal's power adds to, or -1 if it is not supplied."""
        return self.topology.node_of_bus

    @property
    def constant_input_of_terminal(self) -> Ints:
        """The input for fleets, generators and batteries, where that is not the loads' own."""
        return self.input_of_terminal

    def inputs(self, by_terminal: Complexes, constant: Complexes | None = None) -> Complexes:
        """Return the inputs for the power at each terminal, of which a part is `constant`."""
        usual, own = self.input_of_terminal, self.constant_input_of_terminal
        if constant is None or own is usual:
            return sum_at(usual, by_terminal, self.n_inputs)
        power = np.append(by_terminal - constant, constant)
        return sum_at(np.append(usual, own), power, self.n_inputs)

    @property
    def n_nodes(self) -> int:
        """The voltages of one flow."""
        return len(self.topology.parent)

    @property
    def n_inputs(self) -> int:
        """The powers, and each source's relative shift of voltage."""
        return self.n_nodes + len(self.topology.source_pu)

    @cached_property
    def source_inputs(self) -> Ints:
        """The input of each source's shift."""
        return np.arange(self.n_inputs - len(self.topology.source_pu), self.n_inputs)
