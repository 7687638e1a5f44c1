"""The flexible rows by the names that their aggregators know, and what those say of them.

Power is in kW and in each device's own sign. No error here tells of the net or of other devices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io import own_copy
from pp_netsafe.messages import FLEXIBLE_TABLES, FlexibleTable, Ranges, is_flexible, read_flexible
from pp_netsafe.study import named_devices

MAX_NAME = 128  # characters, as OpenADR allows for a target
MAX_REQUESTS = 200  # for one device
_REQUEST_KEYS = ("device", "min_kw", "max_kw", "start_s", "end_s")
_OVERLOAD = 0.25  # of a device's size, by which its power may be outside its range


class Devices:
    """Every flexible row, in service or not. A *range* is (devices, [least, most]) in kW."""

    def __init__(self, net: pandapowerNet, names: list[str], kinds: list[str]) -> None:
        self.table, self.names, self.kinds = read_flexible(_all_in_service(net)), names, kinds
        self.keys, self.sign = self.table.keys, self.table.sign
        self.of: dict[str, dict[str, int]] = {}  # by aggregator and name, each device's position
        for at, (aggregator, name) in enumerate(zip(self.table.aggregator, names, strict=True)):
            self.of.setdefault(aggregator, {})[name] = at
        self.whole: Floats = 1e3 * self.table.range_mw
        self.idle: Floats = np.clip(0, *self.whole.T)[:, None].repeat(2, axis=1)
        self.guaranteed = self.granted(self.table.guaranteed_mw[:, None].repeat(2, axis=1))

    @classmethod
    def named(cls, net: pandapowerNet, from_list: pd.DataFrame | None) -> "Devices":
        """Return a net's devices, each with a name that no other one of its aggregator has."""
        found = named_devices(_all_in_service(net), from_list)
        alike = found.duplicated(["aggregator", "device"], keep=False)
        names = [
            f"{name} ({kind.replace('_', ' ')})" if is_alike else name
            for name, kind, is_alike in zip(found.device, found.kind, alike, strict=True)
        ]
        is_bad = found.assign(device=names).duplicated(["aggregator", "device"])
        if (is_long := found.aggregator.map(len) > MAX_NAME).any():
            name = found.aggregator[is_long].iloc[0][:MAX_NAME]
            raise InputError(f"The aggregator {name!r} has over {MAX_NAME} characters. Rename it.")
        for name, bad in zip(names, is_bad, strict=True):
            if bad or len(name) > MAX_NAME:
                raise InputError(
                    f"The device {name[:MAX_NAME]!r} needs a name of its own, of at most "
                    f"{MAX_NAME} characters. Rename it."
                )
        return cls(net, names, found.kind.tolist())

    def __len__(self) -> int:
        return len(self.names)

    def positions(self, in_service: FlexibleTable) -> Ints:
        """Return where the rows that are now in service are among the devices."""
        return self.keys.get_indexer(in_service.keys) if len(in_service) else np.zeros(0, int)

    def owned_by(self, aggregators: list[str]) -> Bools:
        """Return which devices belong to any of these aggregators."""
        return np.isin(self.table.aggregator, aggregators)

    def granted(self, range_mw: Floats) -> Floats:
        """Return certified ranges in whole watts. Each reaches to idle, as its certificate does."""
        inwards = np.floor(1e6 * range_mw * [-1, 1] + 1e-4) * [-1, 1] / 1e3
        return hull(inwards, self.idle.round(9)) + 0.0

    def find(self, aggregator: str, name: Any) -> int:
        """Return the position of one of an aggregator's devices."""
        own = self.of.get(aggregator, {})
        if not isinstance(name, str) or name not in own:
            known = f"Its devices are {listed(map(repr, own))}." if own else "It has none."
            raise InputError(f"{aggregator!r} has no device {str(name)[:MAX_NAME]!r}. {known}")
        return own[name]

    def told(self, power: Any) -> Floats:
        """Return {aggregator: {device: kW}} as each device's power, or NaN."""
        if not isinstance(power, dict) or not all(isinstance(own, dict) for own in power.values()):
            raise InputError('power must be like {"AGGREGATOR": {"DEVICE": 3.5}}, in kW.')
        now = np.full(len(self), np.nan)
        for aggregator, own in power.items():
            for name, kw in own.items():
                at = self.find(aggregator, name)
                least, most = min(self.whole[at, 0], 0), max(self.whole[at, 1], 0)
                room = _OVERLOAD * max(-least, most)
                if kw is not None:
                    now[at] = checks.number(f"The kW of {name!r}", kw, least - room, most + room)
        return now

    def checked_requests(
        self, aggregator: str, given: Any, seconds: Callable[[str, Any], float]
    ) -> list[list[Any]]:
        """Return an aggregator's requests as rows of position, least, most, start_s and end_s.

        `seconds` reads a time, given its name.
        """
        if not isinstance(given, list) or not all(isinstance(one, dict) for one in given):
            raise InputError('Requests must be a list like [{"device": "NAME", "max_kw": 3.5}].')
        if len(given) > MAX_REQUESTS * max(len(self.of.get(aggregator, ())), 1):
            raise InputError(f"The limit is {MAX_REQUESTS} requests a device. Send fewer.")
        found, seen = [], set()
        readers: list[Callable[[str, Any], float]] = [checks.number] * 2 + [seconds] * 2
        for number, one in enumerate(given, 1):
            if unknown := sorted(one.keys() - set(_REQUEST_KEYS)):
                raise InputError(
                    f"Request {number} has {listed(unknown)}; its keys are {listed(_REQUEST_KEYS)}."
                )
            at = self.find(aggregator, one.get("device"))
            least, most, start_s, end_s = (
                None if one.get(key) is None else read(f"{key} of request {number}", one[key])
                for key, read in zip(_REQUEST_KEYS[1:], readers, strict=True)
            )
            problem = None
            if least is not None and most is not None and least > most:
                problem = "has min_kw above max_kw. Swap or correct them."
            elif (start_s, end_s) != (None, None) and not (
                start_s is not None and end_s is not None and start_s < end_s
            ):
                problem = "needs a start and a later end, or neither. Correct it."
            elif (at, start_s) in seen:
                problem = "repeats an earlier one's device and start. Keep one of them."
            if problem:
                raise InputError(f"Request {number}, for {self.names[at]!r}, {problem}")
            seen.add((at, start_s))
            own = self.whole[at]
            most = own[1] if most is None else float(np.clip(most, *own))
            least = own[0] if least is None else float(np.clip(least, *own))
            found.append([at, least, most, start_s, end_s])
        return found

    def asked(self, requests: dict[str, list[list[Any]]]) -> Ranges:
        """Return all aggregators' `checked_requests`, to look up by time."""
        rows = np.array([row for own in requests.values() for row in own], float).reshape(-1, 5)
        frame = self.frame(rows[:, 0].astype(int), rows[:, 1:3])
        return Ranges("requests", frame.assign(start_s=rows[:, 3], end_s=rows[:, 4]), self.table)

    def frame(self, at: Ints, range_kw: Floats, **more: Any) -> pd.DataFrame:
        """Return the ranges of the devices `at` as the utility's table of requests."""
        table, (least, most) = self.table, range_kw.T / 1e3
        keys = {"element_type": table.element_type[at], "element": table.element[at]}
        return pd.DataFrame(keys | {"min_p_mw": least, "max_p_mw": most} | more)

    def import_and_export(self, range_kw: Floats, at: Any = slice(None)) -> Floats:
        """Return the most that the devices `at` may draw, and the most that they may give."""
        consumed = np.sort(range_kw * self.sign[at][..., None], axis=-1)
        return (consumed[..., ::-1] * [1, -1]).clip(min=0) + 0.0


def hull(first: Floats, *others: Floats) -> Floats:
    """Return the least range that holds all of these."""
    ends = np.hstack([first, *others])
    return np.column_stack([ends.min(axis=1), ends.max(axis=1)])


def _all_in_service(net: pandapowerNet) -> pandapowerNet:
    net = own_copy(net)
    for table in FLEXIBLE_TABLES:
        net[table].loc[is_flexible(net, table), "in_service"] = True
    return net
