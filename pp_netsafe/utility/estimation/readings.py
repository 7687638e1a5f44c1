"""From a `MeterReading` to power by site, with each value sorted by how far it can be trusted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import CONNECTIONS, sum_at
from pp_netsafe.loads import Sites
from pp_netsafe.messages import MeterReading, as_floats
from pp_netsafe.utility.estimation.checks import BusScreen, History

_LARGEST_READING_MW = 1e6
_NOTED_STRAY_MW = 1e-4


@dataclass(frozen=True)
class ScreenedReading:
    """A reading as ([p_mw, q_mvar], sites). The masks are (sites,)."""

    given: Floats
    usable: Floats  # NaN where a value is absent, mistimed or implausible
    unread: Bools  # not usable, and needed
    possible: Bools  # not usable, but the bound must cover the given value
    unmetered: Bools  # generation that has no meter, and what flexible power hides
    history: History
    notes: tuple[str, ...]


class Stray(NamedTuple):
    """Power that was read where there is no site."""

    by_input: Complexes
    remarks: tuple[str, ...]


class BusMeters:
    """The meters of a utility that reads every bus at every step."""

    def __init__(self, net: pandapowerNet, sites: Sites, *, is_forecast: bool) -> None:
        self._sites, self.screen = sites, BusScreen(net, sites, is_forecast=is_forecast)
        self._only_storage = ~np.isin(sites.bus, np.concatenate(sites.loads.row_bus[1::2]))
        self._places: dict[bool, tuple[pd.Index, Ints, Ints]] = {}

    def power(self, reading: MeterReading) -> Floats:
        """Return a reading as ([p_mw, q_mvar], sites), NaN where it has no value."""
        if reading.measured is not None:
            raise InputError(
                "The reading has `measured`, but this utility has no sensors. Pass sensors."
            )
        power = np.full((2, len(self._sites)), np.nan)
        for is_sgen, prefix in ((False, ""), (True, "sgen_")):
            for part, name in enumerate((f"{prefix}p_mw", f"{prefix}q_mvar")):
                if (given := getattr(reading, name)) is not None and len(given):
                    site, place = self._find(name, given.index, is_sgen)
                    values = self._values(name, given)
                    power[part, site] = values[place, self._sites.connection[site]]
        now = self._sites.metered_flexible(self._sites.flexible.now)
        return power * self._sites.sign - [now.real, now.imag]

    def check(self, reading: MeterReading) -> None:
        """Raise if a reading has the wrong form, or a bus that the net lacks."""
        for name in ("p_mw", "q_mvar", "sgen_p_mw", "sgen_q_mvar"):
            if (given := getattr(reading, name)) is not None and len(given):
                self._find(name, given.index, name.startswith("sgen"))
                self._values(name, given)

    def _values(self, name: str, given: pd.Series | pd.DataFrame) -> Floats:
        """Return a part of a reading as (buses, connections)."""
        if isinstance(given, pd.Series):
            if self._sites.three_phase:
                raise InputError(
                    f"{name} is a Series, but this utility works on three phases. Give a DataFrame "
                    "indexed by bus, with the columns a, b and c, or pass three_phase=False."
                )
            return as_floats(given)[:, None]
        if not self._sites.three_phase:
            raise InputError(
                f"{name} is by phase, but this utility takes the net as balanced. Give a Series "
                "of each bus's total, or pass three_phase=True."
            )
        values = np.full((len(given), len(CONNECTIONS)), np.nan)
        columns = [CONNECTIONS.index(column) for column in given.columns.tolist()]
        values[:, columns] = given.to_numpy(float, na_value=np.nan)
        return values

    def stray(self, reading: MeterReading) -> Stray | None:
        """Return the power that is read on phases where the net has none, if there is any.

        Records of a customer's phase are often wrong, so the bound takes that power to stay.
        """
        sites, width = self._sites, len(CONNECTIONS)
        if not sites.three_phase:
            return None
        power = np.zeros((len(sites.bus_index), width), complex)
        for is_sgen, prefix in ((False, ""), (True, "sgen_")):
            for unit, name in ((1, f"{prefix}p_mw"), (1j, f"{prefix}q_mvar")):
                if (given := getattr(reading, name)) is not None and len(given):
                    site, place = self._find(name, given.index, is_sgen)
                    values = self._values(name, given)
                    values[place, sites.connection[site]] = 0
                    if len(rows := sites.flexible):  # whose power the bound covers as it is
                        is_flexible = rows.by_terminal(1.0 * rows.is_metered(is_sgen)) != 0
                        at = sites.bus_index.get_indexer(given.index)
                        values[is_flexible.reshape(-1, width)[at]] = 0
                    if (found := (values != 0) & np.isfinite(values)).any():
                        values = np.where(
                            found, values.clip(-_LARGEST_READING_MW, _LARGEST_READING_MW), 0
                        )
                        power[sites.bus_index.get_indexer(given.index)] += (
                            values * unit * (-1) ** is_sgen
                        )
        if not power.any():
            return None
        inputs = sites.grid.input_of_terminal
        noted = np.flatnonzero((abs(power.ravel()) > _NOTED_STRAY_MW) & (inputs >= 0))
        places = listed(
            f"{sites.bus_index[k // width]} phase {CONNECTIONS[k % width]}" for k in noted
        )
        remark = f"the net has no power at bus {places}, and what is read there is taken to stay"
        return Stray(sum_at(inputs, power.ravel(), len(sites.fixed)), (remark,) * bool(len(noted)))

    def _find(self, name: str, buses: pd.Index, is_sgen: bool) -> tuple[Ints, Ints]:
        """Return the sites that `buses` has, and where. The answer is kept for the next step."""
        sites, known = self._sites, self._places.get(is_sgen)
        if known is None or not (buses is known[0] or buses.equals(known[0])):
            if len(unknown := buses[sites.bus_index.get_indexer(buses) < 0]):
                raise InputError(f"{name} has bus {listed(unknown)}, which is not in net.bus.")
            place = buses.get_indexer(sites.bus)
            site = np.flatnonzero((place >= 0) & (sites.is_sgen == is_sgen))
            known = self._places[is_sgen] = (buses, site, place[site])
        return known[1:]

    def screened(
        self, history: History, reading: MeterReading, table: Floats, mistimed: str | None
    ) -> ScreenedReading:
        """Sort the values of a reading. `mistimed` is the note on its time, if that is wrong."""
        sites, power = self._sites, self.power(reading)
        finite = abs(power) < _LARGEST_READING_MW
        # A meter tells nothing of the other load if it also sees flexible power that is not told.
        is_hidden = sites.metered_flexible(sites.flexible.doubt) != 0
        absent = unread = unmetered = ~(finite[0] & finite[1]) | is_hidden
        notes = [mistimed] if mistimed else []
        if absent.any() or sites.node.min() < 0:
            unmetered = sites.is_sgen & (
                ~(finite[0] & finite[1])[sites.is_sgen].any() | absent & self._only_storage
            )
            absent, unmetered = absent | (sites.node < 0), unmetered | is_hidden
            power = np.where(absent, np.nan, power)
            unread = self._needed(absent & ~unmetered, table)
            if unread.any() and not mistimed:
                notes.append(f"no reading at bus {sites.names(unread)}")
        found = self.screen.check(history, table, power)
        usable, possible = power, found.possible
        if mistimed:
            # The time may be all that is wrong, so unusual values are still covered.
            possible = possible | (self.screen.outside(table, power).any(axis=0) & ~found.rejected)
            usable = np.full_like(power, np.nan)
            unread = self._needed(~unmetered, table) | possible
        if found.notes:
            usable, unread = np.where(found.rejected, np.nan, usable), unread | found.rejected
        return ScreenedReading(
            power, usable, unread, possible, unmetered, found.history, (*notes, *found.notes)
        )

    def _needed(self, lacking: Bools, table: Floats) -> Bools:
        """Return those of the sites `lacking` that are supplied and have something to draw."""
        lacking = lacking & (self._sites.node >= 0)
        if lacking.any():
            lacking &= (self._sites.n_devices > 0) | table.any(axis=(0, 2))
        return lacking
