"""All that passes between the meters, the utility and the aggregator, and its JSON form."""

import json
import math
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed

Status = Literal["free", "bounded", "infeasible"]
AnyMessage = TypeVar("AnyMessage", bound="_Message")
_PRIVATE, _SINCE_2, _SINCE_3 = {"private": True}, {"since": 2}, {"since": 3}
_PHASE_COLUMNS = ("a", "b", "c", "ab", "bc", "ca")


@dataclass(frozen=True)
class _Message:
    """A JSON object with `type`, `version` and one key per field.

    A Series maps index to value, and a DataFrame maps each column to such a Series.
    """

    TYPE: ClassVar[str]
    NEWEST: ClassVar[int] = 2  # the version

    def to_dict(self) -> dict[str, Any]:
        """Return the message as plain values, without the fields that only the utility may see.

        It has the lowest version that holds it, so that a peer on an older release can read it.
        """
        plain, version = {}, 1
        for part in fields(self):
            value, since = getattr(self, part.name), part.metadata.get("since", 1)
            since = 2 if isinstance(value, pd.DataFrame) else since
            if "private" not in part.metadata and (since == 1 or value is not None):
                plain[part.name], version = _plain(value), max(version, since)
        return {"type": self.TYPE, "version": version, **plain}

    def to_json(self) -> str:
        """Return the message as one line of JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_dict(cls: type[AnyMessage], plain: Any) -> AnyMessage:
        """Read what `to_dict` wrote. Without `version`, it is read as version 1."""
        if not isinstance(plain, dict) or plain.get("type", cls.TYPE) != cls.TYPE:
            raise InputError(f'Expected a JSON object with "type": "{cls.TYPE}".')
        if plain.get("version", 1) not in range(1, cls.NEWEST + 1):
            raise InputError(
                f"The {cls.TYPE} has version {plain['version']!r}, and this release reads "
                f"versions 1 to {cls.NEWEST}. Upgrade pp-netsafe."
            )
        known = [f.name for f in fields(cls) if "private" not in f.metadata]
        given = {key: value for key, value in plain.items() if key not in ("type", "version")}
        if unknown := sorted(given.keys() - set(known)):
            raise InputError(
                f"The {cls.TYPE} has {listed(unknown)}; its keys are {listed(known, 9)}."
            )
        try:
            return cls(**{key: _restored(key, value) for key, value in given.items()})
        except TypeError as error:
            raise InputError(f"The {cls.TYPE} is incomplete: {error}.") from None

    @classmethod
    def from_json(cls: type[AnyMessage], text: str) -> AnyMessage:
        """Read what `to_json` wrote."""
        return cls.from_dict(parse_json(text))


def parse_json(text: str) -> Any:
    """Return the JSON value in `text`."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not JSON: {error}.") from None


def as_floats(series: pd.Series) -> np.ndarray:
    """Return the values as floats, with NaN for any that are missing."""
    values = series.values
    is_plain = isinstance(values, np.ndarray) and values.dtype == float
    return values if is_plain else series.to_numpy(float, na_value=np.nan)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {name: _plain(value[name]) for name in value}
    if isinstance(value, pd.Series):
        cells = zip(value.index, as_floats(value).tolist(), strict=True)
        return {str(key): cell if math.isfinite(cell) else None for key, cell in cells}
    return value.item() if isinstance(value, np.generic) else value


def _restored(name: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value and all(isinstance(column, dict) for column in value.values()):
        return pd.DataFrame({key: _restored(name, column) for key, column in value.items()})
    is_named = name == "measured"  # sensors may be indexed by name
    try:
        keys = [_number_or_name(key) if is_named else int(key) for key in value]
        return pd.Series(list(value.values()), keys, dtype=float)
    except (TypeError, ValueError, OverflowError):
        indices = "sensors" if is_named else "whole-number indices"
        raise InputError(f"{name} must map {indices} to numbers or null.") from None


def _number_or_name(key: Any) -> Any:
    try:
        return int(key)
    except ValueError:
        return key


def _numbers(name: str, series: Any, index_of: str) -> np.ndarray:
    if not isinstance(series, pd.Series):
        raise InputError(
            f"{name} is a {type(series).__name__}; pass a Series indexed by {index_of}."
        )
    if not series.index.is_unique:
        repeated = listed(series.index[series.index.duplicated()].unique())
        raise InputError(f"{name} has {index_of} {repeated} more than once. Give each one value.")
    try:
        return as_floats(series)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None


def _check_by_phase(name: str, frame: Any) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{name} is a {type(frame).__name__}, but the reading is by phase. Pass a DataFrame "
            "indexed by bus, with the columns a, b and c."
        )
    columns = frame.columns
    if not (len(columns) and columns.is_unique and set(columns) <= set(_PHASE_COLUMNS)):
        raise InputError(
            f"{name} has the columns {columns.tolist()[:8]}. Give a, b and c, and for delta loads "
            "ab, bc and ca, each once; or, for a balanced net, a Series."
        )
    if not frame.index.is_unique or frame.to_numpy().dtype != float:
        for column in columns:
            _numbers(name, frame[column], "bus")


@dataclass(frozen=True)
class MeterReading(_Message):
    """What the utility's meters or sensors have read.

    Where every bus is metered, `p_mw` and `q_mvar` are the total of `net.load` at each bus, fleets
    included, as Series indexed by bus. A bus that is absent or NaN counts as not read. Generation
    is not netted in: where it is metered, give it as `sgen_p_mw` and `sgen_q_mvar`, positive when
    generating. Where the load model covers storage, that is less what the bus's batteries draw.

    On three phases each is a DataFrame indexed by bus, with the columns a, b and c, and ab, bc and
    ca for delta loads. It holds the total of `net.load` and `net.asymmetric_load`, or of
    `net.sgen` and `net.asymmetric_sgen`.

    A utility that has `sensors` takes `measured` instead: the values that have arrived, indexed
    like that table, in pandapower's units and signs. NaN or absent means nothing new.
    """

    TYPE = "meter_reading"
    time_s: float
    p_mw: pd.Series | pd.DataFrame | None = None
    q_mvar: pd.Series | pd.DataFrame | None = None
    _: KW_ONLY
    sgen_p_mw: pd.Series | pd.DataFrame | None = None
    sgen_q_mvar: pd.Series | pd.DataFrame | None = None
    measured: pd.Series | None = field(default=None, metadata=_SINCE_2)

    def __post_init__(self) -> None:
        checks.number("time_s", self.time_s)
        by_bus = ("p_mw", "q_mvar", "sgen_p_mw", "sgen_q_mvar")
        given = [name for name in by_bus if getattr(self, name) is not None]
        if self.measured is not None:
            _numbers("measured", self.measured, "sensor")
            if given:
                raise InputError(f"The reading has both measured and {given[0]}. Give only one.")
        elif not given:
            raise InputError("The reading is incomplete. Give p_mw and q_mvar, or measured.")
        else:
            is_by_phase = any(isinstance(getattr(self, name), pd.DataFrame) for name in given)
            for name in by_bus if given[-1].startswith("sgen") else by_bus[:2]:
                if is_by_phase:
                    _check_by_phase(name, getattr(self, name))
                else:
                    _numbers(name, getattr(self, name), "bus")


@dataclass(frozen=True)
class FleetReport(_Message):
    """What the aggregator tells the utility about the next step.

    Each share is a number for all fleets, or a Series indexed like `net.tcl`.

    - `w_on`: of the devices that are off, the share that their thermostats will switch on.
    - `w_off`: of those that are on, the share that their thermostats will switch off.
    - `held_on`, `held_off`: of those that are on, or off, the share that will stay so whatever the
      command, through lockout or thermostat.
    - `command`: the command broadcast since the last report.
    - `time_s`: when the report was made. It lets the utility see that a reading is stale.
    - `p_mw`: the power that all fleets together draw now, if the aggregator cares to tell it.
    """

    TYPE = "fleet_report"
    w_on: float | pd.Series
    w_off: float | pd.Series
    _: KW_ONLY
    held_on: float | pd.Series = 0.0
    held_off: float | pd.Series = 0.0
    command: float | None = None
    time_s: float | None = None
    p_mw: float | None = field(default=None, metadata=_SINCE_2)

    def __post_init__(self) -> None:
        for name in ("w_on", "w_off", "held_on", "held_off"):
            value = getattr(self, name)
            if isinstance(value, pd.Series):
                shares = _numbers(name, value, "fleet")
                for row in np.flatnonzero(~((shares >= 0) & (shares <= 1))):
                    checks.number(f"{name} of fleet {value.index[row]}", float(shares[row]), 0, 1)
            else:
                checks.number(name, value, 0, 1)
        if self.command is not None:
            checks.number("command", self.command, -1, 1)
        if self.time_s is not None:
            checks.number("time_s", self.time_s)
        if self.p_mw is not None:
            checks.number("p_mw", self.p_mw, 0)


@dataclass(frozen=True)
class Binding:
    """A limit that ends a command set, and the element at which it does."""

    limit: str  # a field of Limits, or "convergence"
    table: str | None  # "bus", "line", "trafo" or "trafo3w"
    index: int | None
    phase: str | None = None

    def __str__(self) -> str:
        if self.table is None:
            return self.limit
        return f"{self.limit} at {self.table} {self.index}" + f" phase {self.phase}" * bool(
            self.phase
        )


@dataclass(frozen=True)
class Account:
    """How often the next reading has fallen outside the range that the utility predicted.

    That range should miss a share `expected_share` of them, which is epsilon. It counts the
    readings of the feeder as a whole: voltages, flows, and the sum over the bus meters.
    """

    expected_share: float
    n_readings: int = 0
    n_outside: int = 0

    def after(self, n_readings: int, n_outside: int) -> "Account":
        """Return the account with one more step in it."""
        return Account(
            self.expected_share, self.n_readings + n_readings, self.n_outside + n_outside
        )

    @property
    def is_off(self) -> bool:
        """Whether so many fell outside that chance is no likely cause."""
        expected = self.expected_share * self.n_readings
        return self.n_outside > expected + 4 * math.sqrt(expected) + 3

    def __str__(self) -> str:
        return (
            f"{self.n_outside:,} of {self.n_readings:,} readings fell outside their predicted "
            f"range, where about {self.expected_share * self.n_readings:,.0f} should"
        )


@dataclass(frozen=True)
class CommandSet(_Message):
    """The commands that the aggregator may broadcast next.

    - `status`: "free" if all of [-1, 1] is safe, "bounded" if part is, and "infeasible" if none
      is; the set is then the one command with the least risk.
    - `risk_bound`: an upper confidence limit on the risk of any command in the set.
    - `degraded`: a reading or the report was bad or missing, and a safe assumption took its place.
    - `valid_until_s`, `fallback`: from the live service, the time by which a command of the set
      must have been broadcast, and the command to send from then on if no new set comes.

    `binding_min`, `binding_max`, `notes` and `account` are for the utility's eyes. They are in
    neither the JSON form nor `for_aggregator()`. `account` has `n_readings`, the `n_outside` of
    them that fell outside their predicted range, and the `expected_share` that should.
    """

    TYPE, NEWEST = "command_set", 3
    u_min: float
    u_max: float
    status: Status
    risk_bound: float
    n_scenarios: int
    _: KW_ONLY
    degraded: bool = False
    time_s: float | None = None
    valid_until_s: float | None = field(default=None, metadata=_SINCE_3)
    fallback: float | None = field(default=None, metadata=_SINCE_3)
    binding_min: Binding | None = field(default=None, metadata=_PRIVATE, compare=False)
    binding_max: Binding | None = field(default=None, metadata=_PRIVATE, compare=False)
    notes: tuple[str, ...] = field(default=(), metadata=_PRIVATE, compare=False)
    account: Account | None = field(default=None, metadata=_PRIVATE, compare=False)

    def __post_init__(self) -> None:
        checks.number("u_max", self.u_max, checks.number("u_min", self.u_min, -1, 1), 1)
        checks.choice("status", self.status, ("free", "bounded", "infeasible"))
        checks.number("risk_bound", self.risk_bound, 0, 1)

    def for_aggregator(self) -> "CommandSet":
        """Return the set without anything that tells of the net."""
        return replace(self, binding_min=None, binding_max=None, notes=(), account=None)

    def __repr__(self) -> str:
        ends = (("u_min", self.binding_min), ("u_max", self.binding_max))
        parts = [
            f"[{self.u_min:.4f}, {self.u_max:.4f}] {self.status}",
            f"risk at most {self.risk_bound:.3g} from {self.n_scenarios:,} scenarios",
            *(f"{end} set by {binding}" for end, binding in ends if binding),
            *(self.notes or ("degraded",) * self.degraded),
        ]
        return f"CommandSet({'; '.join(parts)})"
