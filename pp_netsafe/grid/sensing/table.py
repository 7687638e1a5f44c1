"""The table of sensors, in the form of pandapower's `net.measurement`, checked against a net."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.grid import model

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": model.WINDINGS}
SENSOR_TABLES = ("bus", *SIDES, "ext_grid")
MAX_SECONDS = 7 * 86400.0
_STD_RANGE = (1e-12, 1e9)
_KINDS = ("p", "q", "v", "i")
_REQUIRED = ("measurement_type", "element_type", "element", "std_dev")


def checked_sensors(net: pandapowerNet, given: Any, *, quiet: bool = False) -> pd.DataFrame:
    """Return a copy with just the columns that count, and with each `side` as a word.

    Raises an error that names the rows which cannot be used. Unless `quiet`, which is for a table
    that is also checked where the user gives it, it warns of bus sensors that leave out a shunt.
    """
    if not isinstance(given, pd.DataFrame) or not len(given):
        raise InputError(
            "sensors must be a table like net.measurement, with at least one row. Add sensors "
            "with pandapower.create_measurement, or leave it out if every bus is metered."
        )
    if not given.columns.is_unique:
        repeated = listed(given.columns[given.columns.duplicated()].unique())
        raise InputError(f"sensors has the column {repeated} more than once. Keep one.")
    if absent := [name for name in _REQUIRED if name not in given]:
        raise InputError(f"sensors has no column {listed(absent)}. Add it, as in net.measurement.")

    def refuse(bad: Bools | pd.Series, column: str, remedy: str) -> None:
        if len(found := given[np.asarray(bad)]):
            values = listed(map(repr, found[column].tolist())) if column in found else "nothing"
            rows = f"row{'s' * (len(found) > 1)} {listed(found.index)}"
            raise InputError(f"sensors {rows}: {column} is {values}. {remedy}")

    def words(column: str) -> pd.Series:
        cells = given.get(column, pd.Series("", given.index))
        return cells.astype(object).where(cells.notna(), "").astype(str).str.strip().str.lower()

    def numbers(column: str) -> pd.Series:
        return pd.to_numeric(words(column).replace("", "0"), errors="coerce").astype(float)

    if not given.index.is_unique:
        repeated = listed(given.index[given.index.duplicated()].unique())
        raise InputError(f"sensors has row {repeated} more than once. Give each its own index.")
    kind, table, side = (words(name) for name in ("measurement_type", "element_type", "side"))
    refuse(~kind.isin(_KINDS), "measurement_type", f"The choices are {listed(_KINDS)}.")
    refuse(~table.isin(SENSOR_TABLES), "element_type", f"The choices are {listed(SENSOR_TABLES)}.")
    on_bus, element = table == "bus", numbers("element").where(words("element") != "")
    refuse(on_bus & (kind == "i"), "element_type", "Measure a current on a branch or an ext_grid.")
    for name in SENSOR_TABLES:
        unknown = (table == name) & ~element.isin(net[name].index)
        refuse(unknown, "element", f"Name an index of net.{name}.")
    for name, ends in SIDES.items():
        own = table == name
        for end in ends:  # pandapower also takes the index of the bus at that end
            bus = net[name][f"{end}_bus"].reindex(element[own]).to_numpy()
            side[own] = side[own].mask(pd.to_numeric(side[own], errors="coerce") == bus, end)
        remedy = f"A {name} has the sides {listed(map(repr, ends))}."
        refuse(own & ~side.isin(ends), "side", remedy)
    refuse(~table.isin(SIDES) & (side != ""), "side", "Only a branch has sides, so leave it empty.")
    std = numbers("std_dev")
    refuse(~(np.isfinite(std) & (std > 0)), "std_dev", "Give the sensor's noise, above 0.")
    remedy = f"Give {_STD_RANGE[0]:g} to {_STD_RANGE[1]:g}, in the unit of the sensor's value."
    refuse(~std.between(*_STD_RANGE), "std_dev", remedy)
    times = {name: numbers(name) for name in ("interval_s", "delay_s")}
    for name, seconds in times.items():
        refuse(~seconds.between(0, MAX_SECONDS), name, f"Give 0 to {MAX_SECONDS:,.0f} seconds.")
    place = {"element_type": table, "element": element.astype(int), "side": side}
    phase = words("phase").replace({"abc": "", "l1": "a", "l2": "b", "l3": "c"})
    refuse(~phase.isin(["", *"abc"]), "phase", "Give a, b or c, or leave it empty for all three.")
    place |= {"phase": phase} if (phase != "").any() else {}
    sensors = pd.DataFrame({"measurement_type": kind, **place, "std_dev": std, **times})
    if not quiet:
        _warn_of_shunts(net, sensors)
    return sensors


def _warn_of_shunts(net: pandapowerNet, sensors: pd.DataFrame) -> None:
    """Warn where a bus's sensor and `res_bus` differ, as a reading of either looks plausible."""
    has_impedance = {name: model.in_service(net, name) for name in ("shunt", "xward")}
    has_impedance["ward"] = model.shunt_power(net, "ward") != 0
    buses = np.concatenate([net[name].bus[rows] for name, rows in has_impedance.items()])
    reads_power = (sensors.element_type == "bus") & (sensors.measurement_type != "v")
    if (chosen := (reads_power & sensors.element.isin(buses)).to_numpy()).any():
        warnings.warn(
            f"For {sensor_names(sensors, chosen)}, the bus has a shunt or a ward's impedance. As "
            "in pandapower's state estimator, a bus's p and q leave those out, although "
            "net.res_bus includes them. If the meter sees them, subtract their power from its "
            "values.",
            NetSafeWarning,
            stacklevel=4,
        )


def shunt_readings(net: pandapowerNet, sensors: pd.DataFrame) -> Floats:
    """Return what each sensor would read more at 1 pu, if it also saw the shunts at its bus."""
    tables = ("shunt", "ward", "xward")
    power = pd.concat([pd.Series(model.shunt_power(net, name), net[name].bus) for name in tables])
    at_bus = power.groupby(level=0).sum().reindex(sensors.element, fill_value=0).to_numpy(complex)
    kind = sensors.measurement_type.where(sensors.element_type == "bus").to_numpy()
    share = np.where(sensors["phase"] == "", 1, 1 / 3) if "phase" in sensors else 1
    return share * (at_bus.real * (kind == "p") + at_bus.imag * (kind == "q"))


def in_steps(sensors: pd.DataFrame, dt_s: float) -> np.ndarray:
    """Return each sensor's delay, and the length of its mean, in whole steps: (2, sensors)."""
    lag, width = (np.ceil(sensors[c].to_numpy() / dt_s - 0.5) for c in ("delay_s", "interval_s"))
    return np.array([lag, np.maximum(width, 1)], int)


def sensor_names(sensors: pd.DataFrame, chosen: Bools) -> str:
    """Return words such as "sensor 3 (v at bus 32)" for the `chosen` rows."""
    return "sensor " + listed(
        f"{row.Index} ({row.measurement_type} at {row.element_type} {row.element}"
        + (f", phase {row.phase})" if getattr(row, "phase", "") else ")")
        for row in sensors[chosen].itertuples()
    )
