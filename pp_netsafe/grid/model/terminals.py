"""The terminals of a net from OpenDSS: how their power depends on the voltage, and their neutrals.

A terminal has two parts. Its loads keep their own voltage dependence. Fleets, generators and
batteries draw constant power beside them.
"""

from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, listed, rows
from pp_netsafe.grid.model import injections
from pp_netsafe.grid.model.support import in_service, optional, positions, refuse_rows
from pp_netsafe.messages import CONNECTIONS, bus_connections

# Weights that count only where nothing has power: of a row's own connections, and of its others.
_OWN, _OTHER = 1e-20, 1e-40
_DIGITS = 8  # so that loads which are scaled together keep their mix exactly


class Terminals(NamedTuple):
    """By terminal. A first axis of 2 is for the loads, and then for the constant power."""

    is_used: Bools  # (2, terminals)
    neutral: Ints  # (2, terminals) the node that a wye connection returns to
    zip_shares: Floats  # (terminals, 4) of the loads, as a mean that is weighted by their power
    rated_kv: Floats  # (terminals,) the voltage across them at which they draw that power


def read_terminals(net: pandapowerNet) -> Terminals:
    """Return the terminals as the net now has them. Raise if one has power and does not exist."""
    exists, width = bus_connections(net), len(CONNECTIONS)
    nominal_kv = optional(net, "bus", "vn_kv")[:, None] / np.repeat([np.sqrt(3), 1], 3)
    is_used, stated = np.zeros((2, exists.size), bool), np.full((2, exists.size), np.nan)
    loads = [(np.zeros(0, int), np.zeros((0, 2)), np.zeros((0, 4)), np.zeros(0))]
    for table in (table for table in injections.POWER_TABLES if len(net[table])):
        bus, power = positions(net, table), injections.phase_power(net, table)
        _refuse_absent(net, table, (power != 0) & ~exists[bus])
        is_delta = injections.is_delta(net, table)[:, None]
        row, connection = np.nonzero(exists[bus] & (is_delta == (np.arange(width) >= 3)))
        part, at = (
            injections.is_constant(net, table)[row].astype(int),
            width * bus[row] + connection,
        )
        is_used[part, at] = True
        is_own = (injections.connections(net, table) & in_service(net, table)[:, None])[
            row, connection
        ]
        neutral = np.where(is_own & (connection < 3), optional(net, table, "neutral")[row], np.nan)
        np.fmax.at(stated, (part, at), neutral)
        problem = (
            "its phase also has power that returns to another neutral node, or to earth. Connect "
            "both to the same one in the script."
        )
        clash = row[neutral < stated[part, at]]
        refuse_rows(net, table, np.isin(np.arange(len(bus)), clash), problem)
        if (own := part == 0).any():
            drawn, row, at = power[row, connection][own], row[own], at[own]
            weight = np.column_stack([drawn.real, drawn.imag])
            weight += np.where(is_own[own], _OWN, _OTHER)[:, None]
            rated_kv = optional(net, table, "rated_kv")[row]
            rated_kv = np.where(rated_kv > 0, rated_kv, nominal_kv.ravel()[at])
            loads.append((at, weight, injections.stated_zip_shares(net, table)[row], rated_kv))
    of_bus = np.repeat(optional(net, "bus", "neutral", 0.0), width)
    at, weight, shares, rated_kv = map(np.concatenate, zip(*loads, strict=True))
    shares, rated_kv = _mixed(at, weight, shares, rated_kv, nominal_kv.ravel())
    return Terminals(
        is_used, np.where(np.isnan(stated), of_bus, stated).astype(int), shares, rated_kv
    )


def _mixed(
    at: Ints, weight: Floats, shares: Floats, rated_kv: Floats, nominal_kv: Floats
) -> tuple[Floats, Floats]:
    """Return the shares and the rated voltage of one load that stands for all at its terminal."""

    def total(values: Floats) -> Floats:
        return np.bincount(at, values, len(nominal_kv)).astype(float)

    mixed = np.zeros((len(nominal_kv), 4))
    for part, signed in enumerate(weight.T):
        cancels = abs(total(signed)) < 0.1 * total(abs(signed))
        own = np.where(cancels[at], abs(signed), signed)
        for column in (2 * part, 2 * part + 1):
            mixed[:, column] = total(own / total(own)[at] * shares[:, column])
    slope = (abs(weight) * abs(shares[:, ::2] + 2 * shares[:, 1::2])).sum(axis=1)
    mixed, size = mixed.round(_DIGITS) + 0.0, total(slope)
    depends = mixed.any(axis=1) & (size > 0)
    mean_kv = np.divide(total(slope * rated_kv), size, out=nominal_kv.copy(), where=depends)
    return mixed, mean_kv.round(_DIGITS + 1)


def _refuse_absent(net: pandapowerNet, table: str, bad: Bools) -> None:
    if bad.any():
        row, connection = np.nonzero(bad)
        raise InputError(
            f"{rows(table, net[table].index[np.unique(row)])}: has power on "
            f"{listed(dict.fromkeys(CONNECTIONS[k] for k in connection))}, which bus "
            f"{listed(net[table].bus.iloc[row].unique())} does not have. See phases and neutral in "
            "net.bus, and use an asymmetric element on the phases that are there."
        )
