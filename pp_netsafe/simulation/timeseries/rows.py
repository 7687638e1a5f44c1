"""Writes a step's devices and drawn load into the net's tables."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.fleet import STATE
from pp_netsafe.grid import connections, phase_power, scaling, set_power
from pp_netsafe.loads import PhaseView, Sites, uncontrolled_rows
from pp_netsafe.simulation.plant import Plant

_COLUMNS = ("p_mw", "q_mvar")
_BY_PHASE = ("p_{}_mw", "q_{}_mvar")


def write_devices(net: pandapowerNet, plant: Plant) -> Floats:
    """Write the devices' state and the fleets' rows. Return (fleets, [p_mw, q_mvar, n_on])."""
    fleets, devices = plant.sites.fleets, plant.devices
    parts = [part * devices.on for part in (*devices.thermal.rated, 1.0)]
    totals = [np.bincount(plant.fleet_of_device, part) for part in parts]
    if (own := fleets.in_table("load")).any():
        for column, total in zip(_COLUMNS, totals, strict=False):
            write_cells(net.load, column, fleets.load_row[own], (total / fleets.scaling)[own])
    if (own := fleets.in_table("asymmetric_load")).any():
        for column, part in zip(_BY_PHASE, parts, strict=False):
            for number, phase in enumerate("abc"):
                is_here = (plant.connection == number) | (plant.connection == number + 3)
                total = np.bincount(plant.fleet_of_device, part * is_here)
                values = (total / fleets.scaling)[own]
                write_cells(net.asymmetric_load, column.format(phase), fleets.load_row[own], values)
    state = devices.state()
    for column in STATE:
        write_cells(net.tcl_device, column, plant.rows, state[column])
    return np.transpose(totals)


def write_loads(net: pandapowerNet, sites: Sites, power: Floats) -> None:
    """Share each site's drawn power among its rows in service, as they share it now.

    A row of `net.load` or `net.sgen` cannot hold unequal phases, and gets their total. Batteries
    that share a site with generators in service leave its power to those.
    """
    view, power = sites.view, (power * sites.sign)[:, : len(sites.view.bus)]
    drawn = view.by_connection(power) if isinstance(view, PhaseView) else power[..., None]
    for table in view.tables:
        if not len(rows := uncontrolled_rows(net, table)):
            continue
        scale = scaling(net, table)[rows]
        used = scale != 0
        site, rows, scale = sites.loads.site_of_row(table)[used], rows[used], scale[used, None]
        now, has = set_power(net, table)[rows, None], np.ones(1, bool)
        if sites.three_phase:
            now, has = phase_power(net, table)[rows], connections(net, table)[rows]
        if table == "storage":
            has_sgen = np.isin(site, sites.loads.site_of_row("sgen")[scaling(net, "sgen") != 0])
            scale = np.where(has_sgen[:, None], np.inf, -scale)
        for part, present in enumerate((now.real, now.imag)):
            weight, total = abs(present) + 1e-30 * has, np.zeros(drawn.shape[1:])
            np.add.at(total, site, weight)
            values = drawn[part, site] * (weight / np.maximum(total[site], 1e-300)) / scale
            if table.startswith("asymmetric"):
                for phase, column in zip("abc", (values[:, :3] + values[:, 3:]).T, strict=True):
                    write_cells(net[table], _BY_PHASE[part].format(phase), rows, column)
            else:
                write_cells(net[table], _COLUMNS[part], rows, values.sum(axis=1))


def power_columns(table: str) -> list[str]:
    """Return a table's columns of p, and then those of q."""
    if table.startswith("asymmetric"):
        return [column.format(phase) for column in _BY_PHASE for phase in "abc"]
    return list(_COLUMNS)


def write_cells(table: pd.DataFrame, column: str, positions: Ints, values: np.ndarray) -> None:
    """Set some cells of a column, which takes the type of the values."""
    cells = table[column].to_numpy(values.dtype, copy=True)
    cells[positions] = values
    table[column] = cells
