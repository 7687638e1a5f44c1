"""The world's meters. A `MeterReading` is all that the utility learns of the simulated net."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.grid import CONNECTIONS, in_steps, sensors_on, sum_at
from pp_netsafe.loads import Sites
from pp_netsafe.messages import MeterReading


class EveryBus:
    """Exact meters on the load and on the generation at every bus, as the paper assumes."""

    def __init__(self, sites: Sites) -> None:
        self._sites, self._kinds = sites, {}
        for prefix, is_sgen in (("", False), ("sgen_", True)):
            if len(own := np.flatnonzero(sites.is_sgen == is_sgen)) or not is_sgen:
                row, buses = pd.factorize(sites.bus[own])
                self._kinds[prefix] = own, row, pd.Index(buses)
        has_delta = (sites.connection >= 3).any() or sites.loads.uneven_connections[:, 3:].any()
        self._columns = pd.Index(CONNECTIONS[: None if has_delta else 3])

    def read(
        self,
        time_s: float,
        power: Floats,
        shift: Floats | None,
        fleets: Floats | float = 0.0,
        *,
        flexible: Complexes | None = None,
    ) -> MeterReading:
        """Return the reading of the sites' `power` and their `fleets`, and none of the sources.

        `flexible` is the power of each flexible link, by default as the net has it. A site's meter
        also sees the flexible loads or generators at its terminal, but no flexible battery.
        """
        sites, rows = self._sites, self._sites.flexible
        parts, power = {}, power + fleets
        if len(rows):
            seen = sites.metered_flexible(rows.stated() if flexible is None else flexible)
            power = power + np.array([seen.real, seen.imag])
        for prefix, (own, row, buses) in self._kinds.items():
            for name, values in zip(
                ("p_mw", "q_mvar"), (power * self._sites.sign)[:, own], strict=True
            ):
                if self._sites.three_phase:
                    cells = np.zeros((len(buses), len(self._columns)))
                    cells[row, self._sites.connection[own]] = values
                    parts[prefix + name] = pd.DataFrame(cells, buses, self._columns, copy=False)
                else:
                    parts[prefix + name] = pd.Series(values, buses, copy=False)
        return MeterReading(time_s, **parts)


class FewSensors:
    """The rows of a table of sensors, each with its noise, interval and delay.

    A mean is taken over the steps of its interval, and intervals end on multiples of their length.
    """

    def __init__(
        self, net: pandapowerNet, sites: Sites, table: pd.DataFrame, dt_s: float, seed: int
    ) -> None:
        self._sites, self._dt_s, self._seed = sites, dt_s, seed
        self._sensors = sensors_on(net, sites.grid, table)
        self._lag, self._width = in_steps(self._sensors.table, dt_s)
        self._total = np.full(len(table), np.nan)  # NaN until a whole interval has begun
        self._in_transit: list[list[Any]] = []  # [the step of arrival, sensors, values]

    def update_net(self, net: pandapowerNet) -> None:
        """Follow a change of the grid."""
        if self._sensors.grid is not self._sites.grid:
            self._sensors = sensors_on(net, self._sites.grid, self._sensors.table)

    def read(
        self,
        time_s: float,
        power: Floats,
        shift: Floats | None,
        fleets: Floats | float = 0.0,
        *,
        flexible: Complexes | None = None,
    ) -> MeterReading:
        """Return what arrives for the sites' `power` and `fleets`, and the sources' `shift`.

        `flexible` is the power of each flexible link, by default as the net has it.
        """
        sites, table, step = self._sites, self._sensors.table, round(time_s / self._dt_s)
        by_link = sites.flexible.stated() if flexible is None else flexible
        fixed = sites.fixed_by_terminal + sites.flexible.by_terminal(by_link)
        by_terminal, constant = (
            sum_at(sites.terminal, p + 1j * q, len(fixed)) + fixed
            for p, q in (power + fleets, power * sites.is_sgen + fleets)
        )
        shift = np.zeros(len(sites.source_inputs)) if shift is None else shift
        point = self._sensors.read(by_terminal, shift, constant)
        begins, ends = (step - 1) % self._width == 0, step % self._width == 0
        self._total = np.where(begins, 0, self._total) + (point.values if point else np.nan)
        noise = generator(self._seed, Stream.SENSORS, step + 1).normal(0, table.std_dev.to_numpy())
        for lag in np.unique(self._lag[ends]).tolist():
            sent = np.flatnonzero(ends & (self._lag == lag))
            self._in_transit.append([step + lag, sent, (self._total / self._width + noise)[sent]])
        measured = np.full(len(table), np.nan)
        for due, sent, values in self._in_transit:
            if due == step:
                measured[sent] = values
        self._in_transit = [batch for batch in self._in_transit if batch[0] > step]
        return MeterReading(time_s, measured=pd.Series(measured, table.index))

    def state(self) -> dict[str, Any]:
        """Return the means that are being taken, and the values that are on their way."""
        return {"total": self._total, "in_transit": self._in_transit}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from what `state` returned."""
        self._total, self._in_transit = state["total"], state["in_transit"]
