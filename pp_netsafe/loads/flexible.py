"""Where the flexible rows draw their power in the grid.

Power is in MW of consumption here, and a *box* has a range for each row: (rows, [least, most]).
"""

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats
from pp_netsafe.grid import CONNECTIONS, Grid, set_power, sum_at
from pp_netsafe.messages import FLEXIBLE_TABLES, FlexibleTable


class FlexibleRows:
    """A *link* joins a row to one of its terminals, which gets `per_mw` of each MW that it draws.

    A row of unknown phase may draw all of its power on each of its phases, or none.
    """

    def __init__(self, net: pandapowerNet, table: FlexibleTable, grid: Grid) -> None:
        self.table, self._grid = table, grid
        has = table.connections if grid.three_phase else np.ones((len(table), 1), bool)
        self.row, self.connection = np.nonzero(has)
        self.is_optional = (table.is_unknown_phase & (has.sum(axis=1) > 1))[self.row]
        share = np.where(self.is_optional, 1, 1 / has.sum(axis=1)[self.row])
        self.per_mw: Complexes = share * (1 + 1j * table.q_per_p[self.row])
        width = len(CONNECTIONS) if grid.three_phase else 1
        self.terminal = width * table.bus[self.row] + self.connection
        self.node = grid.constant_input_of_terminal[self.terminal]
        self.whole = self.consumed(table.range_mw)
        self.stated_mw = np.zeros(len(table))  # as the net has it
        for name in FLEXIBLE_TABLES:
            if (own := table.element_type == name).any():
                at = net[name].index.get_indexer(table.element[own])
                self.stated_mw[own] = table.sign[own] * set_power(net, name).real[at]
        self.tell(np.full(len(table), np.nan))

    def tell(self, now_mw: Floats) -> None:
        """Set what the rows draw as the meters are read, in their own signs. NaN is not known.

        `now` is then the middle of each link's p and q, and `doubt` how far they can be from it.
        """
        told = self.consumed(np.column_stack([now_mw, now_mw]))
        self.now, self.doubt = self.middle_and_half(np.where(np.isnan(told), self.whole, told))

    def __len__(self) -> int:
        return len(self.table)

    def consumed(self, range_mw: Floats) -> Floats:
        """Turn ranges in the rows' own signs into a box, or back."""
        return np.sort(range_mw * self.table.sign[:, None], axis=1) + 0.0

    def by_link(self, box: Floats) -> Floats:
        """Return the range of each link's row, with 0 in it if the row may be elsewhere."""
        found = box[self.row]
        found[self.is_optional] = np.clip(found[self.is_optional], [-np.inf, 0], [0, np.inf])
        return found

    def middle_and_half(self, box: Floats) -> tuple[Complexes, Complexes]:
        """Return the middle of each link's p and q in a box, and how far they can be from that."""
        least, most = self.by_link(box).T
        size = abs(self.per_mw.real) + 1j * abs(self.per_mw.imag)
        return self.per_mw * (least + most) / 2, size * (most - least) / 2

    def ends(self, box: Floats) -> tuple[Complexes, Complexes]:
        """Return the least and the most p and q that a box puts on each of the grid's inputs."""
        middle, half = (
            sum_at(self.node, x, self._grid.n_inputs) for x in self.middle_and_half(box)
        )
        return middle - half, middle + half

    def is_metered(self, is_sgen: bool) -> Bools:
        """Return the links that are in a bus's reading of generation, or of load. No battery is."""
        kind = "sgen" if is_sgen else "load"
        return np.isin(self.table.element_type, (kind, f"asymmetric_{kind}"))[self.row]

    def by_terminal(self, by_link: Complexes) -> Complexes:
        """Add the links' power up."""
        return sum_at(self.terminal, by_link, len(self._grid.input_of_terminal))

    def stated(self) -> Complexes:
        """Return each link's power as the net has it. A row of unknown phase is spread evenly."""
        n_links = np.bincount(self.row, minlength=len(self))[self.row]
        return self.per_mw * self.stated_mw[self.row] / np.where(self.is_optional, n_links, 1)
