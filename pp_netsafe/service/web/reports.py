"""OpenADR's reports, and the power that they tell.

Fields that are not used may hold anything, as the public clients stray from the schema in those.
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field, FiniteFloat, StrictBool, field_validator

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError
from pp_netsafe.service.answers import Plain
from pp_netsafe.service.stepper import WAIT, Stepper

DEMAND = "DEMAND"
Name = Annotated[str, Field(min_length=1, max_length=128)]
_KW_PER_UNIT = {"W": 1e-3, "KW": 1.0, "MW": 1e3}
_NOT_THE_POWER_NOW = ("FORECAST", "PEAK", "SUMMED")


class IntervalPeriod(BaseModel):
    start: AwareDatetime | None = None
    duration: Annotated[timedelta, Field(ge=timedelta())] | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _not_the_first_day(cls, start: object) -> object:
        """OpenADR writes "now", or "after the interval before", as the first day of year 1."""
        return None if str(start).startswith("0001-01-01") else start


class Point(BaseModel):
    x: FiniteFloat
    y: FiniteFloat


class Payload(BaseModel):
    type: Name
    values: list[StrictBool | FiniteFloat | str | Point]


class ReportInterval(BaseModel):
    id: Annotated[int, Field(ge=-(2**31), lt=2**31)]
    intervalPeriod: IntervalPeriod | None = None
    payloads: list[Payload]


class ReportResource(BaseModel):
    resourceName: Name
    intervalPeriod: IntervalPeriod | None = None
    intervals: list[ReportInterval]


class PayloadDescriptor(BaseModel):
    objectType: Name | None = None
    payloadType: Name
    readingType: Name | None = None
    units: Name | None = None


class Report(BaseModel):
    """The DEMAND of each device, which is the `resourceName`."""

    eventID: Name
    clientName: Name
    reportName: Annotated[str, Field(max_length=1000)] | None = None
    payloadDescriptors: list[PayloadDescriptor] | None = None
    resources: list[ReportResource]


def told_power(
    report: Report, aggregator: str, stepper: Stepper
) -> list[tuple[float, dict[str, float | None]]]:
    """Return each device's latest kW, with those for one step together under one of their times.

    An interval tells the power at its middle, if it has begun and is no longer than a step.
    """
    devices, zero_s = stepper.answers.devices, stepper.answers.clock.epoch_s
    now, dt_s = stepper.now(), stepper.dt_s
    described = {one.payloadType: one for one in report.payloadDescriptors or ()}.get(DEMAND)
    units = (described.units if described else None) or "KW"
    factor = _KW_PER_UNIT[checks.choice(f"The unit of {DEMAND}", units.upper(), [*_KW_PER_UNIT])]
    latest: dict[str, tuple[float, float]] = {}
    for resource in report.resources:
        at = devices.find(aggregator, name := resource.resourceName)
        only_generates = devices.sign[at] < 0 and devices.whole[at, 0] >= 0
        for start, length_s, value in _demands(resource):
            time = now if start is None else min(start + length_s / 2, now)
            if length_s <= dt_s and (start or 0) <= now + WAIT * dt_s:
                # Some clients count generation as negative demand, which OpenADR does not allow.
                kw = factor * (abs(value) if only_generates else value)
                latest[name] = max((time, kw), latest.get(name, (time, kw)))
    if described and described.readingType in _NOT_THE_POWER_NOW:
        return []
    devices.told({aggregator: {name: kw for name, (_, kw) in latest.items()}})  # all, or none
    by_step: dict[int, tuple[float, dict[str, float | None]]] = {}
    for name, (time, kw) in latest.items():
        by_step.setdefault(stepper.step_of(time - zero_s), (time, {}))[1][name] = kw
    return list(by_step.values())


def _demands(resource: ReportResource) -> Iterator[tuple[float | None, float, float]]:
    """Yield the start, the length and the value of each interval that has a DEMAND."""
    following, usual_s = _period(resource.intervalPeriod, None, 0.0)
    for interval in resource.intervals:
        start, length_s = _period(interval.intervalPeriod, following, usual_s)
        following, what = start and start + length_s, f"The {DEMAND} of {resource.resourceName!r}"
        for payload in (one for one in interval.payloads if one.type == DEMAND):
            if len(payload.values) != 1:
                raise InputError(
                    f"{what} has {len(payload.values)} values in one interval. Give one."
                )
            yield start, length_s, checks.number(what, payload.values[0])


def echoed(report: Report) -> Plain:
    """Return a report as the schema has it, without the nulls and labels that it forbids."""
    plain = report.model_dump(mode="json", exclude_none=True)
    label = {"objectType": "REPORT_PAYLOAD_DESCRIPTOR"}
    # openadr3-client labels its descriptors as an event's, and refuses them with the right label.
    descriptors = [label | one for one in plain.pop("payloadDescriptors", ())]
    kept = [one for one in descriptors if one.items() >= label.items()]
    return plain | ({"payloadDescriptors": kept} if kept else {})


def _period(
    given: IntervalPeriod | None, start: float | None, length_s: float
) -> tuple[float | None, float]:
    """Return the start and the length that are `given`, and else these. No start means now."""
    if given and given.start:
        start = given.start.timestamp()
    if given and given.duration is not None:
        length_s = given.duration.total_seconds()
    return start, length_s
