"""Holds the flexible rows to their envelopes in each step, and counts the curtailed energy."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, NetSafeWarning, listed, rows
from pp_netsafe.grid import CONNECTIONS, Grid, grid_of
from pp_netsafe.simulation.timeseries.live_binding import LiveBinding
from pp_netsafe.simulation.timeseries.schedule import Schedule
from pp_netsafe.simulation.timeseries.set_points import Overwritten, SetPoints, number_rows, restore

_RESULTS = [
    "wanted_p_mw", "p_mw", "q_mvar", "min_p_mw", "max_p_mw", "curtailed_mwh", "risk_bound",
]  # fmt: skip
_TOTALS = ["wanted_mwh", "delivered_mwh", "curtailed_mwh"]
_SAME_MW = 1e-9


class Curtailment:
    """Writes the flexible rows, `net.envelope` and `net.res_envelope`. Arrays are by row number."""

    def __init__(
        self, schedule: Schedule | None, live: LiveBinding | None, *, dt_s: float,
        three_phase: bool, report_power: bool,
    ) -> None:  # fmt: skip
        self.schedule, self.live = schedule, live
        self.dt_s, self.three_phase, self.report_power = dt_s, three_phase, report_power
        self.envelopes: pd.DataFrame | None = None
        self._overwritten: Overwritten = {}
        self._energy = np.zeros((0, len(_TOTALS)))
        self._drawn = np.zeros((0, len(CONNECTIONS)), complex)  # in the last step
        self._grid: Grid | None = None
        self._points: SetPoints | None = None
        self._has_warned = False

    def prepare(self, net: pandapowerNet) -> None:
        """Give the net a row of results for each flexible row, and for each that it once had."""
        found = number_rows(net, len(self._energy))
        size = max(len(self._energy), found.index.to_numpy().max(initial=-1) + 1)
        more = ((0, size - len(self._energy)), (0, 0))
        self._energy, self._drawn = np.pad(self._energy, more), np.pad(self._drawn, more)
        net["envelope"] = found.astype({"element": "Int64"}).reindex(range(size))
        net["res_envelope"] = pd.DataFrame(0.0, net.envelope.index, _RESULTS)

    def release(self, net: pandapowerNet) -> None:
        """Give the rows their wanted power back."""
        restore(net, self._overwritten)
        self._overwritten = {}

    def start_afresh(self, *, keep_totals: bool) -> None:
        """Begin a step that does not follow the last one."""
        self._drawn[:] = 0
        self._energy *= keep_totals
        if self.live:
            self.live.start_afresh()

    def step(self, net: pandapowerNet, step: int) -> Grid:
        """Hold the rows to the envelopes of a step, and return the grid as it is."""
        self.prepare(net)
        self.release(net)
        self._points = points = SetPoints(net)
        wanted = points.power(net).real.sum(axis=1).clip(*points.table.range_mw.T)
        allowed, risk = self._envelopes(net, step, points, wanted)
        self._overwritten = points.write(net, wanted.clip(*allowed.T))
        names = ["wanted_p_mw", "min_p_mw", "max_p_mw", "risk_bound"]
        net.res_envelope.loc[points.number, names] = np.column_stack([wanted, allowed, risk])
        self._grid = grid_of(net, self.three_phase)
        return self._grid

    def _envelopes(
        self, net: pandapowerNet, step: int, points: SetPoints, wanted: Floats
    ) -> tuple[Floats, Floats]:
        """Return each row's range, and its risk bound."""
        table, start_s, end_s = points.table, step * self.dt_s, (step + 1) * self.dt_s
        firm, risk = np.full((len(table), 2), np.nan), np.full(len(table), np.nan)
        if self.schedule is not None:
            firm, risk = self.schedule.during(start_s, end_s, table, points.number)
        if self.live and len(table):
            asked = np.sort(np.column_stack([np.clip(0, *table.range_mw.T), wanted]), axis=1)
            self.envelopes = found = self.live.envelopes(
                net, step, asked, firm, self._drawn[points.number], is_reported=self.report_power
            )
            return found[["min_p_mw", "max_p_mw"]].to_numpy(), found.risk_bound.to_numpy()
        if self.live:  # which reads nothing in this step
            self.live.start_afresh()
        if len(bad := np.flatnonzero(np.isnan(firm[:, 0]))):
            row = rows(table.element_type[bad[0]], table.element[bad[:1]])
            raise InputError(
                f"The schedule has no envelope for {row} in time step {step}, from {start_s:g} to "
                f"{end_s:g} s. Give a schedule that covers it, or check dt_s."
            )
        return firm, risk

    def finish(self, net: pandapowerNet, step: int) -> None:
        """Record the power that the step ended with."""
        assert self._points is not None
        points, results = self._points, net.res_envelope
        self._drawn[:] = 0
        self._drawn[points.number] = points.power(net)
        power, wanted = self._drawn.sum(axis=1), results.wanted_p_mw.to_numpy()
        energy = abs(np.column_stack([wanted, power.real, wanted - power.real])) * self.dt_s / 3600
        energy[abs(wanted - power.real) < _SAME_MW, 2] = 0
        self._energy += energy
        results["p_mw"], results["q_mvar"] = power.real, power.imag
        results["curtailed_mwh"] = energy[:, 2]
        if self.live:
            self.live.read_meters(net)
        if changes := self._changes(net, points):
            results["risk_bound"] = 1.0
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"In time step {step}, {listed(changes)}. The promise does not cover such "
                    "steps, and net.res_envelope.risk_bound is 1 in each of them. Let other "
                    "controllers make their changes in time_step, as ConstControl does.",
                    NetSafeWarning,
                    stacklevel=2,
                )

    def _changes(self, net: pandapowerNet, points: SetPoints) -> list[str]:
        """Return words for what is not as the envelopes assume."""
        table, own, found = points.table, net.res_envelope.loc[points.number], []
        p_mw = own.p_mw.to_numpy()
        beyond = abs(p_mw - p_mw.clip(own.min_p_mw.to_numpy(), own.max_p_mw.to_numpy()))
        beyond += abs(own.q_mvar.to_numpy() - p_mw * table.q_per_p)
        if len(bad := np.flatnonzero(beyond > _SAME_MW)):
            row = rows(table.element_type[bad[0]], table.element[bad[:1]])
            found.append(f"{row} ended outside its envelope or off its power factor")
        if self.live and grid_of(net, self.three_phase) is not self._grid:
            found.append("the grid was changed after the envelopes were made")
        return found

    def totals(self, net: pandapowerNet) -> pd.DataFrame:
        """Return each row's energy so far, under the index that it has now."""
        found = number_rows(net, len(self._energy)).sort_index()
        return found.join(pd.DataFrame(self._energy, columns=_TOTALS), how="inner")

    def state(self) -> dict[str, Any]:
        """Return the energy so far, the last power, and the wanted power of overwritten rows."""
        return {"energy": self._energy, "drawn": self._drawn, "overwritten": self._overwritten}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from what `state` returned."""
        self._energy, self._drawn = state["energy"], state["drawn"]
        self._overwritten = state["overwritten"]
