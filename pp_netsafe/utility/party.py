"""The utility: it knows the net and its meters, and never sees a device."""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks, stored
from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError
from pp_netsafe.grid import Limits, PinnedLimits, checked_sensors, warn_if_unbalanced
from pp_netsafe.io import net_from_state, net_to_state, own_copy
from pp_netsafe.loads import LoadModel, active_fleets, require_fleets
from pp_netsafe.messages import (
    CommandSet,
    FleetReport,
    MeterReading,
    parse_json,
    read_fleets,
    read_flexible,
)
from pp_netsafe.utility.certificate import risk_limit
from pp_netsafe.utility.core import UtilityCore
from pp_netsafe.utility.settings import FAIRNESS, MAX_SCENARIOS, Settings


class Utility:
    """Turns each step's meter reading and fleet report into a set of safe commands.

    For each command in the set, the chance that any limit is broken at the next step is at most
    `epsilon`, with confidence 1 − `beta`. The net needs `net.tcl` but not `net.tcl_device`, and is
    never changed. With flexible rows, it needs no fleets, and the utility also gives `envelopes`.

    Args:
        loads: the model of the uncontrolled load. Where the readings show that it swings more
            than the model says, the bound is calibrated to them. With `None`, the load and its
            swings are learnt from the readings alone, starting from the net's own power.
        sensors: what the utility measures, as a table like `net.measurement`, which may also have
            the columns `interval_s` and `delay_s`. Without it, every bus is metered at each step.
        source_std_pu: the spread of the source's voltage about its `vm_pu`. Where a voltage is
            measured, it is only a first guess.
        forecast_std: for `loads=None`, the least error of a one-step forecast, as a share of the
            load.
        limits: what the feeder must keep; by default `Limits()`.
        seed: of the scenarios. `None` draws a fresh one.
        method: "exact", one pass over one sample, or "chernoff", the paper's test and bisection.
        estimator: "filter", which tracks the on-counts, or "flat", the paper's prior.
        dt_s: the time from a reading to the step that its set is for.
        n_scenarios: the size of the sample, or for "chernoff" the cap for one command.
        three_phase: whether the limits hold on each phase, and readings are by phase. With `None`
            they do once a fleet in service is not "abc", and on a net from OpenDSS. With `False`,
            all count as balanced.
    """

    def __init__(
        self,
        net: pandapowerNet,
        loads: LoadModel | None = None,
        *,
        limits: Limits | None = None,
        epsilon: float = 0.05,
        beta: float = 1e-3,
        method: str = "exact",
        estimator: str = "filter",
        seed: int | None = 0,
        dt_s: float = 10,
        n_scenarios: int | None = None,
        forecast_std: float | None = None,
        sensors: pd.DataFrame | None = None,
        source_std_pu: float = 0.0,
        three_phase: bool | None = None,
    ) -> None:
        checks.net(net)
        settings = Settings.of_arguments(locals())
        limits = limits or Limits()
        sensors = None if sensors is None else checked_sensors(net, sensors)
        has_flexible = len(read_flexible(net)) and not len(read_fleets(net))
        fleets = (active_fleets if has_flexible else require_fleets)(net, settings.three_phase)
        self._core = UtilityCore(net, fleets, loads, limits, settings, sensors)
        if self._core.settings.three_phase is None:
            warn_if_unbalanced(net)
        self._loads, self._pinned = loads, PinnedLimits(limits, sensors=sensors).on(net)
        self._net = own_copy(net)

    def update_net(self, net: pandapowerNet) -> None:
        """Use the net as it now is: after a tap or a switch has moved, for example.

        Sensors and limits by index follow their elements through a reindexing. If they move, or the
        fleets in service have changed, the tracking of on-counts starts again.
        """
        checks.net(net)
        settings = self._core.settings
        fleets, pinned = active_fleets(net, settings.three_phase), self._pinned.on(net)
        if pinned.limits is self._pinned.limits:
            self._core.update_net(net, fleets)
        else:
            core = UtilityCore(net, fleets, self._loads, pinned.limits, settings, pinned.sensors)
            core.inherit(self._core.memory)
            self._core = core
        self._pinned, self._net = pinned, own_copy(net)

    def to_json(self) -> str:
        """Return all that the utility needs to go on: its net, load model, options and memory.

        The text tells of the net, so it stays with the utility. It has no device table.
        """
        state = {
            "net": net_to_state(self._net),
            "loads": self._loads and pp.to_json(self._loads),
            "settings": asdict(self._core.settings),
            **self._pinned.to_state(),
            "core": self._core.progress(),
        }
        return json.dumps({"type": "utility", **stored.pack(state)})

    @classmethod
    def from_json(cls, text: str) -> "Utility":
        """Return the utility that `to_json` saved. It gives the answers that the first one would.

        Like `pandapower.from_json`, it imports what the text names, so load only your own.
        """
        packed = parse_json(text) if isinstance(text, str | bytes) else None
        if not isinstance(packed, dict) or packed.get("type") != "utility":
            raise InputError("This is not a saved utility. Pass the text that to_json returned.")
        utility = cls.__new__(cls)
        with stored.reading("The saved utility"):
            state = stored.unpack(packed)
            net, settings = net_from_state(state["net"]), Settings(**state["settings"])
            loads = state["loads"] and pp.from_json_string(state["loads"])
            pinned = PinnedLimits.from_state(state)
            utility._core = UtilityCore(
                net, active_fleets(net, settings.three_phase), loads, pinned.limits, settings,
                pinned.sensors, progress=state["core"],
            )  # fmt: skip
        utility._net, utility._loads, utility._pinned = net, loads, pinned
        return utility

    def bound(self, reading: MeterReading, report: FleetReport) -> CommandSet:
        """Return the commands that are safe at `reading.time_s + dt_s`.

        Call it once a step. Calling it again for the same time replaces that step.
        """
        return self._core.bound(reading, report)

    def envelopes(
        self,
        reading: MeterReading,
        *,
        requests: pd.DataFrame | None = None,
        schedule: pd.DataFrame | None = None,
        fairness: str = "equal",
        commands: tuple[float, float] = (-1.0, 1.0),
    ) -> pd.DataFrame:
        """Return the flexible rows' envelopes for the `dt_s` after the reading.

        The table and the promise are those of `operating_envelopes`. Its `attrs` have `degraded`
        and `notes`, as a `CommandSet` does. An aggregator that misses its envelope falls back on
        what it asked for, as far as the `schedule` or its guarantee allows that. The envelope holds
        that much, unless its `status` is "curtailed" or "infeasible".

        Args:
            requests: as in `operating_envelopes`. A column `p_mw` tells what a row draws now. A
                meter or sensor that sees flexible power which is not told cannot be used.
            schedule: envelopes that were given ahead of time, and are to be kept if possible.
            commands: those that any fleets on the net may get. If `bound` has been called for this
                reading, its set takes their place. If it is called next, it covers these envelopes.
        """
        low, high = (checks.number("A command", one, -1, 1) for one in commands)
        checks.number("The higher command", high, low, 1)
        fairness = checks.choice("fairness", fairness, FAIRNESS)
        return self._core.envelopes(reading, requests, schedule, fairness, (low, high))

    def safety_curve(
        self,
        reading: MeterReading,
        report: FleetReport,
        commands: Sequence[float] | Floats | None = None,
        *,
        n_scenarios: int = 20_000,
    ) -> pd.DataFrame:
        """Return ν(u), the chance that every limit holds at the next step, indexed by command.

        It is the mean of the paper's safety indicator, equation (10), over `n_scenarios`.
        The columns are `safety` and its confidence limits `low` and `high`, which hold together at
        1 − beta for each command. The utility's state does not change.
        """
        given = np.linspace(-1, 1, 101) if commands is None else np.ravel(commands)
        wanted = [checks.number("A command", command, -1, 1) for command in given.tolist()]
        size = checks.whole("n_scenarios", n_scenarios, 1, MAX_SCENARIOS)
        flows, keys = self._core.preview(reading, report)
        beta, rows = self._core.settings.beta / 2, []
        sample = flows.scenarios(keys[2])
        for command in wanted:
            n_safe = np.count_nonzero(flows.at(sample, size, command)["margin"] >= 0)
            low = 1 - risk_limit(size - n_safe, size, beta)
            rows.append((n_safe / size, low, risk_limit(n_safe, size, beta)))
        return pd.DataFrame(rows, pd.Index(wanted, name="command"), ["safety", "low", "high"])

    def __repr__(self) -> str:
        fleets, settings = self._core.sites.fleets, self._core.settings
        return (
            f"Utility({len(fleets)} fleets of {fleets.n_devices.sum():,} devices, epsilon="
            f"{settings.epsilon:g}, beta={settings.beta:g}, method={settings.method!r})"
        )
