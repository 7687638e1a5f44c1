"""The envelopes' controller. Saved nets name this module and class, so neither can move."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.basic_controller import Controller

from pp_netsafe.common import checks, stored
from pp_netsafe.common.seeds import checked_seed
from pp_netsafe.errors import InputError
from pp_netsafe.grid import Limits, PinnedLimits, checked_sensors
from pp_netsafe.loads import LoadModel, on_three_phases, require_flexible
from pp_netsafe.messages import read_fleets
from pp_netsafe.simulation import (
    Curtailment,
    LiveBinding,
    RecycleGuard,
    Schedule,
    SetPoints,
    number_rows,
    recycle_setting,
)
from pp_netsafe.utility import FAIRNESS, Settings

_DT_S = 900.0  # the usual interval of `operating_envelopes`


class EnvelopeController(Controller):
    """Keeps the net's flexible rows inside their operating envelopes.

    The power in a flexible row is what its device wants, and a `ConstControl` may write it. In each
    time step of `run_timeseries`, or each call of `run_control`, the controller cuts that power to
    the envelope, sets q by the row's power factor, and writes `net.res_envelope`.

    Args:
        schedule: a table like that of `operating_envelopes`. A live controller keeps to it as the
            least that it grants, as far as that is safe.
        live: whether a `Utility` gives the envelopes step by step, with the wanted power as the
            request. By default it does so unless there is a schedule and neither loads nor sensors.
        loads: what the utility expects of the other load. Your own profiles set that load.
        sensors: as in `Utility`. Each reading is worked out from the net, with the sensor's noise.
        report_power: whether the aggregators tell the utility what their rows draw.
        dt_s: time step k lasts from k·`dt_s` to (k + 1)·`dt_s`. By default it is the schedule's
            interval, or else 900 s.

    The other options are those of `Utility` and its `envelopes`, which only a live controller has,
    and those of pandapower's controllers.
    """

    def __init__(
        self,
        net: pandapowerNet,
        schedule: pd.DataFrame | None = None,
        *,
        live: bool | None = None,
        loads: LoadModel | None = None,
        sensors: pd.DataFrame | None = None,
        report_power: bool = True,
        dt_s: float | None = None,
        limits: Limits | None = None,
        epsilon: float = 0.05,
        beta: float = 1e-3,
        fairness: str = "equal",
        seed: int | None = 0,
        n_scenarios: int | None = None,
        forecast_std: float | None = None,
        source_std_pu: float = 0.0,
        three_phase: bool | None = None,
        in_service: bool = True,
        order: float = -1,
        level: int = -1,
    ) -> None:
        checks.net(net)
        flexible = require_flexible(net)
        needs_live = schedule is None or loads is not None or sensors is not None
        if live is not None and not live and needs_live:
            raise InputError("With live=False, give a schedule, and neither loads nor sensors.")
        if limits is not None and not (live or needs_live):
            raise InputError(
                "limits is for a live controller. Pass live=True, or give it to the schedule."
            )
        firm = None
        if schedule is not None:  # by position, until the net may be changed
            firm = Schedule.of(schedule, flexible, np.arange(len(flexible)))
        if dt_s is None:
            dt_s = firm.interval_s if firm and math.isfinite(firm.interval_s) else _DT_S
        settings = Settings(
            epsilon=epsilon, beta=beta, seed=checked_seed(seed), dt_s=dt_s, n_scenarios=n_scenarios,
            forecast_std=forecast_std, source_std_pu=source_std_pu,
            three_phase=on_three_phases(net, read_fleets(net), three_phase),
        )  # fmt: skip
        fairness, binding = checks.choice("fairness", fairness, FAIRNESS), None
        if live or needs_live:
            sensors = None if sensors is None else checked_sensors(net, sensors)
            pinned = PinnedLimits(limits or Limits(), sensors=sensors)
            binding = LiveBinding(settings, loads, pinned, fairness)
            binding.check(net)
        if settings.three_phase:
            SetPoints(net).check_phases(net)
        if in_service:
            self._refuse_rivals(net)

        number_rows(net)
        self._curtailment = Curtailment(
            firm and firm._replace(number=SetPoints(net).number[firm.number]), binding,
            dt_s=settings.dt_s, three_phase=bool(settings.three_phase),
            report_power=bool(report_power),
        )  # fmt: skip
        self._curtailment.prepare(net)
        self._start_at(0)
        recycle = recycle_setting(net, three_phase=bool(settings.three_phase))
        super().__init__(
            net, in_service=in_service, order=order, level=level, initial_run=False, recycle=False
        )
        net.controller.at[self.index, "recycle"] = recycle

    def _start_at(self, step: int) -> None:
        self._guard = RecycleGuard()
        self._time_step: int | None = None
        self._next_step, self._applied = step, False

    @property
    def envelopes(self) -> pd.DataFrame | None:
        """The live envelopes of the last step in this process, with the limits that bind."""
        return self._curtailment.envelopes

    def totals(self, net: pandapowerNet) -> pd.DataFrame:
        """Return each flexible row's `wanted_mwh`, `delivered_mwh` and `curtailed_mwh` so far.

        Energy counts as positive in both directions. Going back in time starts the totals again.
        """
        checks.net(net)
        return self._curtailment.totals(net)

    def release(self, net: pandapowerNet) -> None:
        """Write the wanted power back into the rows, which `run_control` leaves curtailed."""
        checks.net(net)
        self._curtailment.release(net)

    def time_step(self, net: pandapowerNet, time: int) -> None:
        self._time_step = time

    def initialize_control(self, net: pandapowerNet) -> None:
        # Not in time_step: run_control does not call that, and by now every profile is written.
        step = self._next_step if self._time_step is None else self._time_step
        self._time_step = None
        step = checks.whole("The time step", step, 0)
        self._refuse_rivals(net)
        if step != self._next_step:
            self._curtailment.start_afresh(keep_totals=step > self._next_step)
        self._guard.start_step(net, self.index, self._curtailment.step(net, step))
        self._next_step, self._applied = step + 1, False

    def is_converged(self, net: pandapowerNet) -> bool:
        self._guard.between_flows(net, self.index)
        return self._applied

    def control_step(self, net: pandapowerNet) -> None:
        self._applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        # A step that diverges never gets here, so it has no energy, and its reading is missing.
        self._curtailment.finish(net, self._next_step - 1)

    def finalize_step(self, net: pandapowerNet, time: int) -> None:
        # Later, a profile that happens to write the curtailed value could not be told from none.
        self.release(net)
        if self._next_step > time + 1:
            raise InputError(
                f"The controllers were run more than once in time step {time}, and each run is a "
                "step. Remove run_control=True: run_timeseries runs them itself."
            )

    def _refuse_rivals(self, net: pandapowerNet) -> None:
        table = net.controller
        for index, other in table["object"][table.in_service.to_numpy(bool)].items():
            if isinstance(other, EnvelopeController) and other is not self:
                raise InputError(
                    f"net.controller row {index} is another EnvelopeController, and one holds all "
                    "the flexible rows. Drop one, or take it out of service."
                )

    def to_dict(self) -> dict[str, Any]:
        """Return the controller for `pandapower.to_json`."""
        return self.__getstate__()

    @classmethod
    def from_dict(cls, packed: dict[str, Any]) -> "EnvelopeController":
        """Read what `to_dict` wrote."""
        controller = cls.__new__(cls)
        controller.__setstate__(packed)
        return controller

    def __getstate__(self) -> dict[str, Any]:
        own, live = self._curtailment, self._curtailment.live
        state = {
            "index": self.index,
            "next_step": self._next_step,
            "schedule": own.schedule and own.schedule._asdict(),
            "options": {key: vars(own)[key] for key in ("dt_s", "three_phase", "report_power")},
            "rows": own.state(),
        }
        if live:
            state |= {
                "settings": asdict(live.settings),
                "fairness": live.fairness,
                **live.pinned.to_state(),
                "progress": live.progress(),
            }
        return stored.pack(state) | {"loads": live and live.loads}

    def __setstate__(self, packed: dict[str, Any]) -> None:
        state, live = stored.unpack(packed), None
        if "settings" in state:
            settings, pinned = Settings(**state["settings"]), PinnedLimits.from_state(state)
            live = LiveBinding(
                settings, packed["loads"], pinned, state["fairness"], state["progress"]
            )
        schedule = state["schedule"] and Schedule(**state["schedule"])
        self.index, self._curtailment = (
            state["index"],
            Curtailment(schedule, live, **state["options"]),
        )
        self._curtailment.restore(state["rows"])
        self._start_at(state["next_step"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvelopeController) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        own = self._curtailment
        kind = "live" if own.live else "on a schedule"
        return f"EnvelopeController({kind}, dt_s={own.dt_s:g}, at step {self._next_step})"
