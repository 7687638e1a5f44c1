"""What a live utility is set up with once: its net, limits, sensors, devices and options."""

import copy
import datetime as dt
import tempfile
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.series import date_and_clock
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import Limits, PinnedLimits, warn_if_unbalanced
from pp_netsafe.io import net_from_state, net_to_state, own_copy, read_flexible_list
from pp_netsafe.loads import DAY_S, FittedLoads, LoadModel, require_fleets
from pp_netsafe.messages import read_fleets
from pp_netsafe.service.devices import MAX_NAME, Devices
from pp_netsafe.study import (
    CaseOptions,
    add_fleets,
    add_listed,
    choose_limits,
    choose_loads,
    choose_sensors,
)
from pp_netsafe.utility import Settings

MAX_HISTORY_BYTES = 500_000_000
MAX_INTERVALS = 2_000  # of the schedule


class History(NamedTuple):
    """A meter export. It is kept, so that the model can be fitted again to a changed net."""

    name: str
    data: bytes

    @classmethod
    def read(cls, name: Any) -> "History":
        """Return the file of this name."""
        try:
            if (path := Path(name)).is_file() and path.stat().st_size <= MAX_HISTORY_BYTES:
                return cls(path.name, path.read_bytes())
        except (OSError, TypeError, ValueError):
            pass
        raise InputError(
            f"The history {str(name)[:300]} is no file that can be read, of at most "
            f"{MAX_HISTORY_BYTES // 10**6} MB. Check its name, or export fewer days."
        )


@dataclass(frozen=True)
class LiveOptions:
    """The options that only a live utility has. The command line documents them."""

    flexible: str | None = None
    fairness: str = "equal"
    hours: float = 0.0
    interval_s: float = 900.0
    fleet_room: float = 0.1
    fleet_aggregator: str = "fleets"

    def __post_init__(self) -> None:
        if not 0 < len(self.fleet_aggregator.strip()) <= MAX_NAME:
            raise InputError(f"--fleet-aggregator must be a name of 1 to {MAX_NAME} characters.")
        checks.number("--fleet-room", self.fleet_room, 0, 1)
        most_h = MAX_INTERVALS * checks.number("--interval", self.interval_s, 1, DAY_S) / 3600
        checks.number("--hours", self.hours, 0, most_h)


@dataclass(frozen=True, eq=False)
class Setup:
    """`net` is as it was given. `source` has the arguments, with a digest in place of each file."""

    net: pandapowerNet
    limits: Limits
    sensors: pd.DataFrame | None
    devices: Devices
    settings: Settings
    case: CaseOptions
    options: LiveOptions
    words: dict[str, str]  # for the operator, on each of these
    source: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, net: pandapowerNet, case: CaseOptions, settings: Settings, options: LiveOptions,
        source: dict[str, Any] | None = None,
    ) -> "Setup":  # fmt: skip
        """Put the devices of the options on `net`, and read the other files."""
        words, from_list = {}, None
        if case.devices or case.share is not None or (case.adds_fleets and len(read_fleets(net))):
            words["Fleets"] = add_fleets(net, case, settings.seed)
        elif len(fleets := read_fleets(net)):
            words["Fleets"] = f"{fleets.n_devices.sum():,} devices in {len(fleets):,} fleets"
        if options.flexible:
            listing = read_flexible_list(options.flexible, **case.reading.get("devices", {}))
            from_list = add_listed(net, listing, case.bus_by)
        devices = Devices.named(net, from_list)
        if not (len(read_fleets(net)) or len(devices)):
            raise InputError(
                "The net has no fleet and no flexible row. For command sets, give --devices with a "
                "device list, or --share. For envelopes, give --flexible."
            )
        if len(devices):
            counts = (f"{len(own):,} of {name}" for name, own in devices.of.items())
            words["Devices"] = listed(counts)
        limits, words["Limits"] = choose_limits(net, case, Limits())
        if case.sensors and settings.estimator == "flat":
            raise InputError("--estimator flat needs every bus metered. Drop it, or --sensors.")
        sensors, sensor_words = choose_sensors(net, case)
        if sensors is not None:
            words["Sensors"] = sensor_words
        if is_three_phase := case.is_three_phase(net):
            words["Phases"] = str(case.phase_words(net))
        # These two are read again whenever the model is fitted, from whatever working folder.
        files: dict[str, Any] = {
            key: str(Path(name).resolve())
            for key in ("sgen_profile", "sgen_forecast")
            if (name := getattr(case, key)) and Path(name).is_file()
        }
        net = own_copy(net, with_devices=case.history_has_fleets)  # the fit then needs them
        settings = replace(settings, three_phase=is_three_phase or case.wants_three_phases)
        if (read_fleets(net).scaling > 0).any() or not len(devices):
            require_fleets(net, settings.three_phase)
        if settings.three_phase is None:
            warn_if_unbalanced(net)
        return cls(
            net, limits, sensors, devices, settings, replace(case, **files), options, words,
            source or {},
        )  # fmt: skip

    def to_state(self) -> dict[str, Any]:
        """Return the set-up for `stored.pack`."""
        return {
            "net": net_to_state(self.net),
            **PinnedLimits(self.limits, sensors=self.sensors).to_state(),
            "devices": [self.devices.names, self.devices.kinds],
            **{name: asdict(getattr(self, name)) for name in ("settings", "case", "options")},
            "words": self.words,
            "source": self.source,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Setup":
        """Read what `to_state` wrote."""
        net, pinned = net_from_state(state["net"]), PinnedLimits.from_state(state)
        return cls(
            net, pinned.limits, pinned.sensors, Devices(net, *state["devices"]),
            Settings(**state["settings"]), CaseOptions(**state["case"]),
            LiveOptions(**state["options"]), state["words"], state["source"],
        )  # fmt: skip

    @cached_property
    def fleets(self) -> list[int]:
        """The index of each fleet in `net.tcl`, in service or not."""
        return read_fleets(self.net).index.tolist()

    @cached_property
    def aggregators(self) -> list[str]:
        """The names of all that have devices or the fleets."""
        of_fleets = [self.options.fleet_aggregator] * bool(self.fleets)
        return list(dict.fromkeys([*self.devices.of, *of_fleets]))

    @property
    def wants_schedule(self) -> bool:
        """Whether envelopes are to be given ahead of time, once there is a load model."""
        return bool(self.options.hours and len(self.devices))

    def load_model(
        self, net: pandapowerNet, history: History | None, time_s: float
    ) -> tuple[LoadModel | None, str]:
        """Return the load model for the net as it is at `time_s`, and words for it.

        Without a `history`, it is the one that the options describe.
        """
        if history is None:
            if not self.case.describes_load:
                return None, "learnt from the readings"
            return choose_loads(net, self.case, is_ahead=self.wants_schedule)
        date, start_s = date_and_clock("--start", self.case.start or 0)
        start = self.case.start
        if date:  # recent days count most, so the fit is for today
            today = dt.date.fromisoformat(date) + dt.timedelta((start_s + time_s) // DAY_S)
            start = f"{today} {self.case.clock or '00:00'}"
        shape = ("load_level", "profiles_day", "load_std", "correlation", "persistence")
        unset: dict[str, Any] = dict.fromkeys(shape)  # a history takes the place of all these
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, history.name)
            case = replace(self.case, history=str(path), start=start, **unset)
            try:
                path.write_bytes(history.data)
                return choose_loads(net, case)
            except OSError as error:
                raise InputError(f"{folder} cannot be written: {error.strerror}.") from error
            except InputError as error:
                raise InputError(str(error).replace(str(path), history.name)) from None

    def on_clock(self, loads: LoadModel | None, shift_s: float) -> LoadModel | None:
        """Return a model of local time, moved to the utility's seconds after a clock change."""
        if not isinstance(loads, FittedLoads):
            return loads
        date, start_s = date_and_clock("--start", self.case.start or 0)
        if date and loads.date:
            start_s -= (pd.Timestamp(loads.date) - pd.Timestamp(date)).total_seconds()
        if loads.start_s != start_s + shift_s:
            loads = copy.copy(loads)
            loads.start_s = start_s + shift_s
        return loads
