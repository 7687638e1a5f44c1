"""What each reading should be, as a linear function of the states.

A *channel* is one stream of values. A local one sees a single bus, and a wide one the whole feeder.
Local ones are laid out in *cells*, with a row for each block and a column for each kind of meter.
The last channel is always the fleets' total power, which the aggregator may report.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import in_steps, sensor_names, sensors_on, shunt_readings, sum_at
from pp_netsafe.loads import SCORES, Sites
from pp_netsafe.messages import MeterReading, as_floats
from pp_netsafe.utility.estimation.kalman.belief import Belief, applied
from pp_netsafe.utility.estimation.kalman.dynamics import Dynamics
from pp_netsafe.utility.estimation.kalman.states import FAST, LOAD_P, Frame, States, site_blocks
from pp_netsafe.utility.estimation.kalman.windows import MOST_SUMS, Windows
from pp_netsafe.utility.estimation.readings import BusMeters, ScreenedReading
from pp_netsafe.utility.estimation.step import Assumptions, Step

MAX_WIDE_SENSORS = 200
_METER_NOISE = 0.02  # of a bus's spread, for exact meters: it keeps the update well conditioned
_REPORT_NOISE = 0.005  # of the fleets' rating: those that are on are not of the mean rating
_UNSEEN = 0.5  # deviations of its noise, below which a sensor does not see flexible power


class Phasors(NamedTuple):
    """The active and the reactive part of each current that is read promptly, in kA."""

    mean: Floats  # (currents, 2)
    rows: Floats  # (currents, 2, blocks, states)
    noise: Floats  # (currents,) variances


class Linearised(NamedTuple):
    """The channels' values at the mean of the states, and their slopes in the states."""

    expected: Floats  # (channels,)
    noise: Floats  # (channels,) variances
    local: Floats  # (blocks, columns, states)
    wide: Floats  # (wide channels, blocks, states)
    phasors: Phasors


class Channels:
    """Where each channel is, and when it reads. `kind` is "p", "q", "v" or "i"."""

    are_sensors = True  # or else they are exact bus meters, whose values `screened` has checked

    def __init__(
        self, sites: Sites, assumed: Assumptions, kind: np.ndarray, block: Ints, sees: Floats,
        steps: Ints, measured_sources: Bools,
    ) -> None:  # fmt: skip
        """`block` is -1 for a wide channel, and `sees` weighs the four parts of a bus's power."""
        self.kind, block = np.append(kind, "p"), np.append(block, -1)
        self.shunt = np.zeros(len(block))  # what each would read more, if it saw its bus's shunts
        self.lag, self.width = np.column_stack([steps, [0, 1]])
        self.local, self.wide = np.flatnonzero(block >= 0), np.flatnonzero(block < 0)
        self.late = np.flatnonzero(self.lag + self.width > 1)
        self.is_prompt = self.lag + self.width == 1
        self.currents = np.flatnonzero((self.kind == "i") & self.is_prompt)
        self.is_late_current = (self.kind == "i") & ~self.is_prompt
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
            kinds=set(kind.tolist()),
            measured_sources=measured_sources,
            n_local_sums=last_sum[owner >= 0].max(initial=0),
            n_wide_sums=last_sum[owner < 0].max(initial=0),
        )
        self.dynamics, (n_blocks, size) = Dynamics(states), states.shape
        first = np.where(owner < 0, states.n_loads * size, owner * size + states.first_sum)
        self.sum_places = (first + last_sum - n_sums)[:, None] + np.arange(MOST_SUMS)
        self._sees = np.zeros((n_blocks, column.max(initial=-1) + 1, 4))
        self._sees[self.cell] = sees[self.local]
        self._channel = np.full(self._sees.shape[:2], -1)  # of each cell, or -1 if it is empty
        self._channel[self.cell] = self.local
        self._empty = np.flatnonzero(self._channel < 0)
        self._fleets = states.of_counts(states.rated[0])  # the slopes of the last channel
        self._fleets_noise = states.ratings_variance.sum() + 1e-12
        self._fleets_noise += (_REPORT_NOISE * (states.rated[0] * states.n_expected).sum()) ** 2

    def in_cells(self, by_channel: np.ndarray, empty: float = 0) -> np.ndarray:
        """Return the local channels' values as (blocks, columns)."""
        cells = by_channel[self._channel]
        cells.ravel()[self._empty] = empty
        return cells

    def linearised(self, frame: Frame, mean: Floats) -> Linearised:
        """Return the channels about the states `mean`."""
        states, size, currents = self.states, len(self.kind) - 1, self.currents
        expected, std, slopes = self._read(frame, mean)
        # The rows of the wide sensors, of the fleets' power, and of the phasors' parts.
        rows, n_wide = np.empty((len(slopes) + 1, *states.shape)), len(self.wide)
        np.matmul(slopes.transpose(1, 0, 2), frame.rows, rows[:-1].transpose(1, 0, 2))
        rows[n_wide:] = rows[n_wide - 1 : -1]
        rows[n_wide - 1] = self._fleets
        return Linearised(
            np.concatenate([expected[:size], [np.vdot(self._fleets, mean)]]),
            np.concatenate([std**2, [self._fleets_noise]]),
            self._sees @ frame.rows,
            rows[:n_wide],
            Phasors(
                expected[size:].reshape(-1, 2), rows[n_wide:].reshape(-1, 2, *states.shape),
                std[currents] ** 2,
            ),
        )  # fmt: skip

    def shifted(self, now: Linearised, offset: Floats) -> Linearised:
        """Return the channels with the same slopes, about a mean that is `offset` further."""
        expected, (mean, rows, noise) = now.expected.copy(), now.phasors
        expected[self.wide] += applied(now.wide, offset)
        expected[self.local] += (now.local @ offset[..., None])[..., 0][self.cell]
        phasors = Phasors(mean + (rows * offset).sum(axis=(2, 3)), rows, noise)
        return now._replace(expected=expected, phasors=phasors)

    def screened(self, step: Step, frame: Frame, predicted: Belief) -> ScreenedReading:
        """Return the step's reading, with the values in the order of the channels."""
        raise NotImplementedError

    def is_hidden(self) -> Bools:
        """Return the channels whose values are not used, through no fault of theirs."""
        return np.zeros(len(self.kind), bool)

    def names(self, chosen: Bools) -> str:
        """Return words for the `chosen` sensors."""
        raise NotImplementedError

    def _read(self, frame: Frame, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values, their noise, and the wide ones' slopes in the blocks' power.

        The values and the slopes go on with the two parts of each of the `currents`.
        """
        raise NotImplementedError


class BusChannels(Channels):
    """Exact meters of p and q at every site, in the order of a flattened `ScreenedReading`."""

    are_sensors = False

    def __init__(self, sites: Sites, assumed: Assumptions, meters: BusMeters) -> None:
        self._meters = meters
        block, size = np.tile(site_blocks(sites)[0], 2), len(sites)
        self._part = np.concatenate([2 * sites.is_sgen, 2 * sites.is_sgen + 1])
        steps, kind = np.tile([[0], [1]], 2 * size), np.repeat(["p", "q"], size)
        unmeasured = np.zeros(len(sites.source_inputs), bool)
        super().__init__(sites, assumed, kind, block, np.eye(4)[self._part], steps, unmeasured)

    def screened(self, step: Step, frame: Frame, predicted: Belief) -> ScreenedReading:
        """Hold the values against the load model, or without one against the predicted load."""
        states, table = self.states, step.table
        if not states.assumed.has_model:
            rows = frame.rows.copy()
            rows[..., states.counts] = 0
            load = predicted.mapped(rows)
            mean, std = states.by_site(frame.base + load.mean), states.by_site(load.std())
            table = mean[..., None] + std[..., None] * SCORES
        return self._meters.screened(step.screening, step.reading, table, step.tick.note)

    def _read(self, frame: Frame, mean: Floats) -> tuple[Floats, Floats, Floats]:
        block, power = self.cell[0], frame.power(mean)
        spread = abs(frame.rows[block, self._part & 2, LOAD_P + FAST :: 3]).max(axis=1)
        return power[block, self._part], _METER_NOISE * spread + 1e-7, np.zeros((0, *power.shape))


class SensorChannels(Channels):
    """The rows of a table of sensors, less local ones at buses that have no load."""

    def __init__(
        self, net: pandapowerNet, sites: Sites, assumed: Assumptions, table: pd.DataFrame
    ) -> None:
        sensors = sensors_on(net, sites.grid, table)
        if (n_wide := np.count_nonzero(~sensors.is_local)) > MAX_WIDE_SENSORS:
            raise InputError(
                f"sensors has {n_wide:,} voltages, currents and branch flows, and the limit is "
                f"{MAX_WIDE_SENSORS}. Keep those nearest to the limits."
            )
        self._terminal = sites.terminal[site_blocks(sites)[1]]
        block = np.where(
            sensors.is_local, pd.Index(self._terminal).get_indexer(sensors.terminal), -1
        )
        self._rows, self.used = sensors.table.index, (block >= 0) | ~sensors.is_local
        self._table, kind = sensors.table[self.used], sensors.kind[self.used]
        sees = np.column_stack([kind == "p", kind == "q"] * 2).astype(float)
        steps, self._std = in_steps(self._table, assumed.dt_s), self._table.std_dev.to_numpy()
        super().__init__(
            sites, assumed, kind, block[self.used], sees, steps, sensors.measured_sources
        )
        self.shunt[:-1] = shunt_readings(net, self._table)
        if len(self.currents):  # the p and q that go with a current give its direction
            beside = self._table.iloc[self.currents.repeat(2)]
            beside = beside.assign(measurement_type=["p", "q"] * len(self.currents))
            both = pd.concat([sensors.table, beside], ignore_index=True)
            sensors = sensors_on(net, sites.grid, both)
        self._sensors = sensors
        self._of_flexible: tuple[Ints, sparse.csr_array] | None = None
        self._modelled = np.append(self.used, np.ones(2 * len(self.currents), bool))

    def screened(self, step: Step, frame: Frame, predicted: Belief) -> ScreenedReading:
        """Leave out the values of a mistimed reading. `faults` judges the rest."""
        given, note, none = self.values(step.reading), step.tick.note, np.zeros(0, bool)
        usable, notes = (given * np.nan, (note,)) if note else (given, ())
        usable = np.where(self.is_hidden()[:-1], np.nan, usable)
        return ScreenedReading(given, usable, none, none, none, step.screening, notes)

    def is_hidden(self) -> Bools:
        """Return the sensors that see flexible power which is not told. A late one never knows it.

        The aggregators choose that power, so it cannot be averaged out as noise can.
        """
        rows, hidden = self.states.sites.flexible, super().is_hidden()
        if len(rows):
            if self._of_flexible is None or not np.array_equal(self._of_flexible[0], rows.terminal):
                self._of_flexible = rows.terminal, self._slopes_to(rows.terminal)
            slopes, whole = self._of_flexible[1], rows.middle_and_half(rows.whole)[1]
            moves = np.where(self.is_prompt[:-1], slopes @ abs(rows.doubt), slopes @ abs(whole))
            hidden[:-1] = moves > _UNSEEN * self._std
        return hidden

    def _slopes_to(self, terminals: Ints) -> sparse.csr_array:
        """Return the size of each sensor's slope to the power at some terminals, with no load."""
        sensors, sites, size = self._sensors, self.states.sites, len(self.kind) - 1
        point = sensors.read(0 * sites.fixed_by_terminal, np.zeros(len(sites.source_inputs)))
        assert point is not None
        wide = abs(sensors.slopes(point)[0][: len(self.wide) - 1, terminals])
        at_terminal = sparse.eye_array(len(sites.fixed_by_terminal), format="csr")
        local = at_terminal[sensors.terminal[self._modelled][self.local]][:, terminals]
        order = np.argsort(np.append(self.wide[:-1], self.local))[:size]
        return sparse.csr_array(sparse.vstack([sparse.csr_array(wide), local], format="csr")[order])

    def values(self, reading: MeterReading) -> Floats:
        """Return a reading's value for each sensor, and NaN where there is none."""
        if (measured := reading.measured) is None:
            if reading.p_mw is None or len(reading.p_mw):
                raise InputError(
                    "This utility has sensors. Give MeterReading(time_s, measured=...)."
                )
            measured = reading.p_mw
        rows = self._rows
        place = (
            np.arange(len(rows))
            if rows.equals(measured.index)
            else rows.get_indexer(measured.index)
        )
        if (place < 0).any():
            raise InputError(
                f"measured has row {listed(measured.index[place < 0])}, which is not in sensors."
            )
        values = np.full(len(self.used), np.nan)
        values[place] = as_floats(measured)
        values = values[self.used]
        return np.where(self.kind[:-1] == "i", abs(values), values)

    def names(self, chosen: Bools) -> str:
        """Return words for the `chosen` channels."""
        words = [sensor_names(self._table, chosen[:-1])] * bool(chosen[:-1].any())
        return " and ".join(words + ["the report's p_mw"] * bool(chosen[-1]))

    def _read(self, frame: Frame, mean: Floats) -> tuple[Floats, Floats, Floats]:
        states, sensors, sites = self.states, self._sensors, self.states.sites
        known = sites.fixed_by_terminal + sites.flexible.by_terminal(sites.flexible.now)
        power, constant = frame.power(mean), known
        if (sites.constant_node != sites.grid.input_of_terminal[sites.terminal]).any():
            own = ((mean[:, states.counts] * states.rated).sum(axis=2).T + power[:, 2:]) @ [1, 1j]
            constant = constant + sum_at(self._terminal, own[: states.n_buses], len(constant))
        by_block = (power @ [1, 1j, 1, 1j])[: states.n_buses]
        by_terminal = sum_at(self._terminal, by_block, len(sites.fixed_by_terminal))
        shift = power[states.sources, 0]
        # Past voltage collapse, the sensors are extended in a straight line from a lighter load.
        for share in (1, 0.5, 0.25, 0.1, 0):
            if point := sensors.read(
                share * (by_terminal + known), share * shift, share * constant
            ):
                break
        assert point is not None  # a flow without load is linear
        of_terminal, of_source = sensors.slopes(point)
        slopes, at = np.zeros((len(of_terminal), *power.shape)), of_terminal[:, self._terminal]
        slopes.view(complex)[:, : states.n_buses] = at[..., None]  # for load and generation alike
        slopes[:, states.sources, 0] = of_source
        values, size = point.values[self._modelled], len(self.kind) - 1
        wide = np.append(self.wide[:-1], np.arange(size, len(values)))
        if share < 1:
            rest = (1 - share) * (by_terminal + known)
            values[wide] += (of_terminal.conj() @ rest).real + of_source @ ((1 - share) * shift)
            own = rest[sensors.terminal[self._modelled][self.local]]
            values[self.local] += np.where(self.kind[self.local] == "q", own.imag, own.real)
        if len(self.currents):
            of_size = slopes[np.searchsorted(self.wide, self.currents)]
            parts = slopes[len(self.wide) - 1 :].reshape(-1, 2, *power.shape)
            _as_currents(values[self.currents], of_size, values[size:].reshape(-1, 2), parts)
        return values, self._std, slopes


def _as_currents(size: Floats, of_size: Floats, parts: Floats, of_parts: Floats) -> None:
    """Turn p and q into the `parts` of a current of this `size`, in place and with their slopes.

    Along the current, the slope is that of its size, which allows for the change in voltage.
    """
    apparent = np.hypot(*parts.T) + 1e-300
    along = (parts / apparent[:, None])[..., None, None]
    parts *= (size / apparent)[:, None]
    of_parts *= (size / apparent)[:, None, None, None]
    of_parts += along * (of_size - (along * of_parts).sum(axis=1))[:, None]
