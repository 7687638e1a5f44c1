"""The shapes of the plain JSON routes' bodies, from which the OpenAPI description is made.

The values are checked where those of standard input are.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Time = Annotated[
    float | str | None,
    Field(description="Seconds since 1970, or an ISO 8601 time with a UTC offset."),
]
ByIndex = dict[str, float | None]
Power = ByIndex | dict[str, ByIndex] | None
Share = float | dict[str, float]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def plain(self) -> dict[str, Any]:
        """Return what was given."""
        return self.model_dump(exclude_unset=True)


class Reading(Body):
    """Bus meters by bus, or by phase and bus; or else the sensors by their index."""

    type: Literal["meter_reading"] = "meter_reading"
    version: int = 1
    time_s: Time = None
    p_mw: Power = None
    q_mvar: Power = None
    sgen_p_mw: Power = None
    sgen_q_mvar: Power = None
    measured: ByIndex | None = None


class FleetReport(Body):
    """The shares of devices that will switch or are held, for all fleets or by fleet."""

    type: Literal["fleet_report"] = "fleet_report"
    version: int = 1
    time_s: Time = None
    w_on: Share
    w_off: Share
    held_on: Share = 0.0
    held_off: Share = 0.0
    command: float | None = None
    p_mw: float | None = None


class DevicePower(Body):
    """The kW of each device, in its own sign."""

    time_s: Time = None
    kw: ByIndex


class PowerRequest(Body):
    """What a device asks for. Without times, it holds whenever no other request does."""

    device: str
    min_kw: float | None = None
    max_kw: float | None = None
    start_s: Time = None
    end_s: Time = None


class Change(Body):
    """New values in one row of the net, which `element` names by its index or its name."""

    element_type: str
    element: int | str
    closed: bool | None = None
    in_service: bool | None = None
    tap_pos: float | None = None
    step: int | None = None
    vm_pu: float | None = None
    p_mw: float | None = None
    q_mvar: float | None = None
    scaling: float | None = None


class Receipt(Body):
    """The instant of the step that will use a message, or a note on why none will."""

    step_s: float | None
    note: str | None


class Changed(Body):
    """The cells that are now different, and the load model if it was made again."""

    changed: list[str]
    load_model: str | None


class Range(Body):
    min_kw: float
    max_kw: float


class Envelope(Range):
    start_s: float
    end_s: float
    status: Literal["free", "bounded", "curtailed", "infeasible", "guaranteed"]
    risk_bound: float | None


class DeviceEnvelopes(Body):
    """A device's envelopes, with no gaps between them, and what holds `after` the last."""

    device: str
    intervals: list[Envelope]
    after: Range


class CommandSet(Body):
    """Broadcast one command of the set by `valid_until_s`. After that, `fallback` holds."""

    type: Literal["command_set"]
    version: int
    u_min: float
    u_max: float
    status: Literal["free", "bounded", "infeasible"]
    risk_bound: float
    n_scenarios: int
    degraded: bool
    time_s: float
    valid_until_s: float
    fallback: float


class Problem(BaseModel):
    title: str
    status: int
    detail: str
