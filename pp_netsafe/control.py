"""The pandapower controller. Saved nets name this module and class, so neither can move."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet
from pandapower.control.basic_controller import Controller
from pandapower.io_utils import JSONSerializableClass

from pp_netsafe.aggregator import AnyAggregator
from pp_netsafe.common import checks, stored
from pp_netsafe.common.arrays import Floats
from pp_netsafe.common.series import per_step, timeline
from pp_netsafe.errors import InputError
from pp_netsafe.grid import Limits, PinnedLimits, checked_sensors
from pp_netsafe.loads import LoadModel
from pp_netsafe.messages import CommandSet
from pp_netsafe.simulation import (
    NetBinding,
    RecycleGuard,
    recycle_setting,
    refuse_unless_aggregator,
)
from pp_netsafe.utility import Settings


class NetSafeController(Controller):
    """Makes the net's fleets follow `reference_mw` within the utility's bound.

    Each time step of `run_timeseries`, or each call of `run_control`, is one closed-loop step. It
    writes the fleets' load rows, the devices' state, and `net.res_tcl`. On three phases, give the
    time series `run=pandapower.runpp_3ph` or `run=run_distflow_3ph`. A net from OpenDSS needs the
    latter.

    Args:
        reference_mw: the fleets' total power to follow: a Series indexed by seconds, or one value
            a step. Time step k is at k·`dt_s`.
        loads: with a model, the controller draws the uncontrolled load from it and writes it to
            the net. With `None`, your own profiles set it, and the utility learns it.
        ambient_c: the outdoor temperature, as a number or a Series over seconds.
        aggregator: your own, in place of the built-in one.
        sensors: what the utility measures, as in `Utility`. The controller works out each reading
            from the net, and adds the sensor's noise.

    The other options are those of `Utility`, and of pandapower's controllers.
    """

    def __init__(
        self,
        net: pandapowerNet,
        reference_mw: pd.Series | ArrayLike,
        *,
        loads: LoadModel | None = None,
        limits: Limits | None = None,
        epsilon: float = 0.05,
        beta: float = 1e-3,
        dt_s: float = 10,
        seed: int | None = 0,
        method: str = "exact",
        estimator: str = "filter",
        n_scenarios: int | None = None,
        forecast_std: float | None = None,
        ambient_c: float | pd.Series | None = None,
        aggregator: AnyAggregator | None = None,
        in_service: bool = True,
        order: float = 0,
        level: int = -1,
        sensors: pd.DataFrame | None = None,
        source_std_pu: float = 0.0,
        three_phase: bool | None = None,
    ) -> None:
        checks.net(net)
        settings = Settings.of_arguments(locals())
        if aggregator is not None:
            refuse_unless_aggregator(aggregator)
        outdoor = None if ambient_c is None else timeline("ambient_c", ambient_c)
        self._reference_mw: Floats = per_step("reference_mw", reference_mw, settings.dt_s)
        pinned = PinnedLimits(
            limits or Limits(), sensors=None if sensors is None else checked_sensors(net, sensors)
        )
        self._binding = NetBinding(settings, loads, pinned, outdoor, aggregator)
        self._guard = RecycleGuard()
        self._time_step: int | None = None
        self._next_step, self._applied = 0, False
        self._binding.check(net)
        if in_service:
            _refuse_rivals(net, self)
        self._binding.prepare(net)
        super().__init__(
            net, in_service=in_service, order=order, level=level, initial_run=False, recycle=False
        )
        three_phase = bool(self._binding.settings.three_phase)
        net.controller.at[self.index, "recycle"] = recycle_setting(net, three_phase=three_phase)

    @property
    def command_set(self) -> CommandSet | None:
        """The set of the last step in this process, with the limits that bind."""
        return self._binding.command_set

    def time_step(self, net: pandapowerNet, time: int) -> None:
        self._time_step = time

    def initialize_control(self, net: pandapowerNet) -> None:
        # Not in time_step: run_control does not call that, and by now every profile is written.
        step = self._next_step if self._time_step is None else self._time_step
        self._time_step = None
        if not isinstance(step, int | np.integer) or not 0 <= step < len(self._reference_mw):
            raise InputError(
                f"Time step {step} is outside reference_mw, which covers steps 0 to "
                f"{len(self._reference_mw) - 1}. Give a longer reference, or fewer time steps."
            )
        _refuse_rivals(net, self)
        reference_mw = float(self._reference_mw[step])
        grid = self._binding.step(net, int(step), reference_mw, step == self._next_step)
        self._guard.start_step(net, self.index, grid)
        self._next_step, self._applied = int(step) + 1, False

    def is_converged(self, net: pandapowerNet) -> bool:
        self._guard.between_flows(net, self.index)
        return self._applied

    def control_step(self, net: pandapowerNet) -> None:
        self._applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        # A step that diverges never gets here, so the next one finds its reading missing.
        self._binding.read_meters(net)
        self._binding.check_basis(net, self._next_step - 1)

    def finalize_step(self, net: pandapowerNet, time: int) -> None:
        if self._next_step > time + 1:
            raise InputError(
                f"The controllers were run more than once in time step {time}, and each run moves "
                "the devices on. Remove run_control=True: run_timeseries runs them itself."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the controller for `pandapower.to_json`."""
        if not isinstance(self._binding.aggregator, JSONSerializableClass | None):
            raise InputError(
                "To be saved with the net, your aggregator must derive from "
                "pandapower.io_utils.JSONSerializableClass."
            )
        return self.__getstate__()

    @classmethod
    def from_dict(cls, packed: dict[str, Any]) -> "NetSafeController":
        """Read what `to_dict` wrote."""
        controller = cls.__new__(cls)
        controller.__setstate__(packed)
        return controller

    def __getstate__(self) -> dict[str, Any]:
        binding = self._binding
        state = {
            "index": self.index,
            "reference_mw": self._reference_mw,
            "next_step": self._next_step,
            "settings": asdict(binding.settings),
            **binding.pinned.to_state(),
            "outdoor": binding.outdoor,
            "progress": binding.progress(),
        }
        parts = {"loads": binding.loads, "aggregator": binding.aggregator}
        return stored.pack(state) | parts

    def __setstate__(self, packed: dict[str, Any]) -> None:
        state = stored.unpack(packed)
        self.index = state["index"]
        self._reference_mw, self._next_step = state["reference_mw"], state["next_step"]
        self._time_step, self._applied = None, False
        self._guard = RecycleGuard()
        self._binding = NetBinding(
            Settings(**state["settings"]),
            packed["loads"],
            PinnedLimits.from_state(state),
            state["outdoor"],
            packed["aggregator"],
            state["progress"],
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NetSafeController) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        settings = self._binding.settings
        return (
            f"NetSafeController(epsilon={settings.epsilon:g}, dt_s={settings.dt_s:g}, "
            f"at step {self._next_step} of {len(self._reference_mw)})"
        )


def _refuse_rivals(net: pandapowerNet, own: NetSafeController) -> None:
    table = net.controller
    for index, other, active in zip(table.index, table["object"], table["in_service"], strict=True):
        if active and isinstance(other, NetSafeController) and other is not own:
            raise InputError(
                f"net.controller row {index} is another NetSafeController, and one drives all the "
                "fleets. Drop one, or take it out of service."
            )
