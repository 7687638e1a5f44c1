"""Reads what the flexible rows want from the net's tables, and writes what they get.

pandapower's tools change indices, so each row is known by a number in its column `envelope_id`.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, NetSafeWarning, rows
from pp_netsafe.grid import connections, is_delta, phase_power, scaling
from pp_netsafe.messages import CONNECTIONS, FLEXIBLE_TABLES, is_flexible, read_flexible
from pp_netsafe.simulation.timeseries.rows import power_columns, write_cells

ID = "envelope_id"
_SAME_MW = 1e-14  # to_json keeps 15 decimals

# By table: the numbers of the rows that were written, their cells before, and their cells after.
Overwritten = dict[str, tuple[Ints, Floats, Floats]]


def number_rows(net: pandapowerNet, n_known: int | None = None) -> pd.DataFrame:
    """Number the flexible rows that have no number, and return all, indexed by that.

    `n_known` numbers are in use by a controller. Without one, repeats are numbered anew.
    """
    tables = {name: at for name in FLEXIBLE_TABLES if (at := is_flexible(net, name)).any()}
    found = pd.DataFrame(
        [
            (name, index, aggregator)
            for name, at in tables.items()
            for index, aggregator in net[name].aggregator[at].items()
        ],
        columns=["element_type", "element", "aggregator"],
    )
    numbers = np.concatenate([[], *(_numbers(net, name)[at] for name, at in tables.items())])
    is_repeat = pd.Index(numbers).duplicated() & (numbers >= 0)
    if n_known is not None and is_repeat.any():
        name, index, _ = found[is_repeat].iloc[0]
        raise InputError(
            f"{rows(name, [index])} has the {ID} of another row, as after copying a row or merging "
            "nets. Make a new EnvelopeController."
        )
    if (is_new := is_repeat | (numbers < 0)).any():
        numbers[is_new] = max(numbers.max() + 1, n_known or 0) + np.arange(is_new.sum())
        for name, at in tables.items():
            cells = np.full(len(at), np.nan)
            cells[at] = numbers[found.element_type == name]
            net[name][ID] = pd.array(cells, "Int64")
    return found.set_axis(numbers.astype(int))


def _numbers(net: pandapowerNet, table: str) -> Ints:
    """Return each row's number, or −1."""
    if ID not in net[table]:
        return np.full(len(net[table]), -1)
    return net[table][ID].astype(float).fillna(-1).to_numpy(int)


def restore(net: pandapowerNet, overwritten: Overwritten) -> None:
    """Put back the wanted power in each cell that still holds what was written there."""
    for table, (numbers, before, after) in overwritten.items():
        place = pd.Index(numbers).get_indexer(_numbers(net, table))
        at = np.flatnonzero(place >= 0)
        for column, old, new in zip(power_columns(table), before.T, after.T, strict=True):
            is_ours = abs(net[table][column].to_numpy(float)[at] - new[place[at]]) <= _SAME_MW
            write_cells(net[table], column, at[is_ours], old[place[at[is_ours]]])


class SetPoints:
    """The flexible rows that are in service, and their `number`. Power has each one's own sign."""

    def __init__(self, net: pandapowerNet) -> None:
        self.table = read_flexible(net)
        self.number = np.zeros(len(self.table), int)
        for name, own, at in self._places(net):
            self.number[own] = _numbers(net, name)[at]

    def _places(self, net: pandapowerNet) -> Iterator[tuple[str, Bools, Ints]]:
        """Yield each table, which of the flexible rows are in it, and their positions there."""
        for name in FLEXIBLE_TABLES:
            if (own := self.table.element_type == name).any():
                yield name, own, net[name].index.get_indexer(self.table.element[own])

    def check_phases(self, net: pandapowerNet) -> None:
        """Raise or warn where a flow on three phases cannot put a row's power on its `phase`."""
        for name, own, at in self._places(net):
            has, index = self.table.connections[own], self.table.element[own]
            if name.startswith("asymmetric"):
                if (bad := is_delta(net, name)[at] != has[:, 3:].any(axis=1)).any():
                    raise InputError(
                        f"{rows(name, index[bad])}: its phase does not fit its type. Use 'delta' "
                        "for ab, bc or ca, and 'wye' for a, b or c."
                    )
            elif (bad := (connections(net, name)[at] != has).any(axis=1)).any():
                warnings.warn(
                    f"{rows(name, index[bad])}: the envelope is for its phase, but a power flow "
                    f"spreads a row of net.{name} over all phases. To see it on its own phase, "
                    "make it an asymmetric_load or an asymmetric_sgen.",
                    NetSafeWarning,
                    stacklevel=3,
                )

    def power(self, net: pandapowerNet) -> Complexes:
        """Return the power that the tables now state, scaled: (rows, CONNECTIONS)."""
        found = np.zeros((len(self.table), len(CONNECTIONS)), complex)
        for name, own, at in self._places(net):
            found[own] = phase_power(net, name)[at]
        return found

    def write(self, net: pandapowerNet, p_mw: Floats) -> Overwritten:
        """Make the rows draw `p_mw` once they are scaled, at their power factors.

        A row of unknown phase stays on the phases that its power is on.
        """
        table, present, overwritten = self.table, abs(self.power(net).real), {}
        stays = table.is_unknown_phase & present.any(axis=1)
        weight = np.where(stays[:, None], present, table.connections)
        by_phase = (weight[:, :3] + weight[:, 3:]) / weight.sum(axis=1, keepdims=True)
        for name, own, at in self._places(net):
            columns, scale = power_columns(name), scaling(net, name)[at, None]
            p = p_mw[own, None] * (by_phase[own] if name.startswith("asymmetric") else 1)
            before = net[name][columns].to_numpy(float)[at]
            power = np.hstack([p, p * table.q_per_p[own, None]])
            after = np.divide(power, scale, out=before.copy(), where=scale != 0)
            for column, cells in zip(columns, after.T, strict=True):
                write_cells(net[name], column, at, cells)
            overwritten[name] = self.number[own], before, after
        return overwritten
