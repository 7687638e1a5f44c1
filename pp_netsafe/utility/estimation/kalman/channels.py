"""What each reading should be, as a linear function of the states.

A *channel* is one stream of values. A local one sees a single bus, and a wide one the whole feeder.
The last channel is always the fleets' total power, which the aggregator may report.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import Sensors, in_steps, sensor_names, sum_at
from pp_netsafe.loads import Sites
from pp_netsafe.messages import MeterReading, as_floats
from pp_netsafe.utility.estimation.kalman.dynamics import Dynamics
from pp_netsafe.utility.estimation.kalman.states import (
    COUNT,
    FAST,
    LOAD_P,
    Assumptions,
    Frame,
    States,
    site_blocks,
)
from pp_netsafe.utility.estimation.kalman.windows import MOST_SUMS, Windows

MAX_WIDE_SENSORS = 200
_METER_NOISE = 0.02  # of a bus's spread, where the user states none
_REPORT_NOISE = 0.005  # of the fleets' rating: those that are on are not of the mean rating


class Linearised(NamedTuple):
    """The channels' values at the mean of the states, and their slopes in the states."""

    expected: Floats  # (channels,)
    noise: Floats  # (channels,) variances
    local: Floats  # (blocks, columns, states)
    wide: Floats  # (wide channels, blocks, states)


class Channels:
    """Where each channel is, and when it reads. `kind` is "p", "q", "v" or "i"."""

    may_fail = True  # or else the values have been screened already

    def __init__(
        self, sites: Sites, assumed: Assumptions, kind: np.ndarray, block: Ints, sees: Floats,
        steps: Ints, measured_sources: Bools,
    ) -> None:  # fmt: skip
        """`block` is -1 for a wide channel, and `sees` weighs the four parts of a bus's power."""
        self.kind, block = np.append(kind, "p"), np.append(block, -1)
        self.lag, self.width = np.column_stack([steps, [0, 1]])
        self.local, self.wide = np.flatnonzero(block >= 0), np.flatnonzero(block < 0)
        self.late = np.flatnonzero(self.lag + self.width > 1)
        self.windows = Windows(self.lag[self.late], self.width[self.late])

        # Local channels of one kind share a column, so that a column's sum means something.
        key, n_sums = sees[self.local] @ 2 ** np.arange(4), self.windows.n_sums
        repeat = pd.Series(key).groupby([block[self.local], key]).cumcount().to_numpy()
        column = np.unique(16 * repeat + key, return_inverse=True)[1]
        self.cell = block[self.local], column
        owner = block[self.late]
        last_sum = pd.Series(n_sums).groupby(owner).cumsum().to_numpy(int)
        self.states = states = States(
            sites,
            assumed,
            measures_q=bool(np.isin(kind, ("q", "i")).any()),
            measured_sources=measured_sources,
            n_local_sums=last_sum[owner >= 0].max(initial=0),
            n_wide_sums=last_sum[owner < 0].max(initial=0),
        )
        self.dynamics, (n_blocks, size) = Dynamics(states), states.shape
        first = np.where(owner < 0, states.n_loads * size, owner * size + states.n_deviations)
        self.sum_places = (first + last_sum - n_sums)[:, None] + np.arange(MOST_SUMS)
        self._sees = np.zeros((n_blocks, column.max(initial=-1) + 1, 4))
        self._sees[self.cell] = sees[self.local]

    def in_cells(self, by_channel: np.ndarray, empty: float = 0) -> np.ndarray:
        """Return the local channels' values as (blocks, columns)."""
        cells = np.full(self._sees.shape[:2], empty, by_channel.dtype)
        cells[self.cell] = by_channel[self.local]
        return cells

    def linearised(self, frame: Frame, mean: Floats) -> Linearised:
        """Return the channels about the states `mean`."""
        states = self.states
        expected, std, slopes = self._read(frame, frame.power(mean))
        fleets = np.zeros((1, *states.shape))
        fleets[0, :, COUNT] = states.rated[0]
        ratings = states.rated_std[0] ** 2 @ states.n_devices / 4
        ratings += (_REPORT_NOISE * states.rated[0] @ states.n_devices) ** 2 + 1e-12
        wide = (slopes.transpose(1, 0, 2) @ frame.rows).transpose(1, 0, 2)
        return Linearised(
            np.append(expected, states.rated[0] @ mean[:, COUNT]),
            np.append(std**2, ratings),
            self._sees @ frame.rows,
            np.concatenate([wide, fleets]),
        )

    def _read(self, frame: Frame, power: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values, their noise, and the wide ones' slopes in `power`."""
        raise NotImplementedError


class BusChannels(Channels):
    """Exact meters of p and q at every site, in the order of a flattened `ScreenedReading`."""

    may_fail = False

    def __init__(self, sites: Sites, assumed: Assumptions) -> None:
        block, size = np.tile(site_blocks(sites)[0], 2), len(sites)
        self._part = np.concatenate([2 * sites.is_sgen, 2 * sites.is_sgen + 1])
        steps, kind = np.tile([[0], [1]], 2 * size), np.repeat(["p", "q"], size)
        unmeasured = np.zeros(len(sites.source_inputs), bool)
        super().__init__(sites, assumed, kind, block, np.eye(4)[self._part], steps, unmeasured)

    def _read(self, frame: Frame, power: Floats) -> tuple[Floats, Floats, Floats]:
        block = self.cell[0]
        spread = abs(frame.rows[block, self._part & 2, LOAD_P + FAST :: 3]).max(axis=1)
        return power[block, self._part], _METER_NOISE * spread + 1e-7, np.zeros((0, *power.shape))


class SensorChannels(Channels):
    """The rows of a table of sensors, less local ones at buses that have no load."""

    def __init__(self, sites: Sites, assumed: Assumptions, sensors: Sensors) -> None:
        if (n_wide := np.count_nonzero(~sensors.is_local)) > MAX_WIDE_SENSORS:
            raise InputError(
                f"sensors has {n_wide:,} voltages, currents and branch flows, and the limit is "
                f"{MAX_WIDE_SENSORS}. Keep those nearest to the limits."
            )
        self._terminal = sites.terminal[site_blocks(sites)[1]]
        block = np.where(
            sensors.is_local, pd.Index(self._terminal).get_indexer(sensors.terminal), -1
        )
        self._sensors, self._used = sensors, (block >= 0) | ~sensors.is_local
        self._table, kind = sensors.table[self._used], sensors.kind[self._used]
        sees = np.column_stack([kind == "p", kind == "q"] * 2).astype(float)
        steps, self._std = in_steps(self._table, assumed.dt_s), self._table.std_dev.to_numpy()
        super().__init__(
            sites, assumed, kind, block[self._used], sees, steps, sensors.measured_sources
        )

    def values(self, reading: MeterReading) -> Floats:
        """Return a reading's value for each sensor, and NaN where there is none."""
        if (measured := reading.measured) is None:
            if reading.p_mw is None or len(reading.p_mw):
                raise InputError(
                    "This utility has sensors. Give MeterReading(time_s, measured=...)."
                )
            measured = reading.p_mw
        rows = self._sensors.table.index
        place = (
            np.arange(len(rows))
            if rows.equals(measured.index)
            else rows.get_indexer(measured.index)
        )
        if (place < 0).any():
            raise InputError(
                f"measured has row {listed(measured.index[place < 0])}, which is not in sensors."
            )
        values = np.full(len(self._used), np.nan)
        values[place] = as_floats(measured)
        return values[self._used]

    def names(self, chosen: Bools) -> str:
        """Return words for the `chosen` channels."""
        words = [sensor_names(self._table, chosen[:-1])] * bool(chosen[:-1].any())
        return " and ".join(words + ["the report's p_mw"] * bool(chosen[-1]))

    def _read(self, frame: Frame, power: Floats) -> tuple[Floats, Floats, Floats]:
        states, sensors, sites = self.states, self._sensors, self.states.sites
        by_block = (power @ [1, 1j, 1, 1j])[: states.n_buses]
        by_terminal, shift = (
            sum_at(self._terminal, by_block, len(sites.fixed_by_terminal)),
            power[states.sources, 0],
        )
        # Past voltage collapse, the sensors are extended in a straight line from a lighter load.
        for share in (1, 0.5, 0.25, 0.1, 0):
            if point := sensors.read(
                share * (by_terminal + sites.fixed_by_terminal), share * shift
            ):
                break
        assert point is not None  # a flow without load is linear
        of_terminal, of_source = sensors.slopes(point)
        slopes, at = np.zeros((len(of_terminal), *power.shape)), of_terminal[:, self._terminal]
        slopes[:, : states.n_buses] = np.stack([at.real, at.imag] * 2, axis=2)
        slopes[:, states.sources, 0] = of_source
        values = point.values[self._used]
        if share < 1:
            rest = (1 - share) * (by_terminal + sites.fixed_by_terminal)
            values[self.wide[:-1]] += (of_terminal.conj() @ rest).real + of_source @ (
                (1 - share) * shift
            )
            own = rest[sensors.terminal[self._used][self.local]]
            values[self.local] += np.where(self.kind[self.local] == "q", own.imag, own.real)
        return values, self._std, slopes
