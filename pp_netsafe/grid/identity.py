"""Keeps limits and sensors on their bus, line or transformer when the net is reindexed.

pandapower's tools know nothing of `Limits`, and the utility may not mark the net. So an element is
known by what it is (its name and ratings) and by what it is connected to, at any distance. That
is found by colour refinement, and depends on neither the indices nor the order of the rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid.limits import Limits
from pp_netsafe.grid.model import optional

# By table: the columns that name a bus, and numbers that do not change while a net is operated.
_TABLES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "bus": ((), ("vn_kv",)),
    "line": (("from_bus", "to_bus"), ("length_km", "r_ohm_per_km", "x_ohm_per_km")),
    "trafo": (("hv_bus", "lv_bus"), ("sn_mva", "vk_percent")),
    "trafo3w": (("hv_bus", "lv_bus"), ("sn_hv_mva", "vk_hv_percent")),
    "impedance": (("from_bus", "to_bus"), ()),
    **dict.fromkeys(("switch", "ext_grid", "load", "sgen"), (("bus",), ())),
}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo"}
# These may be moved to another bus without making the indices ambiguous.
_MOVABLE = ("load", "sgen")
# The columns of a table's record: a row's index, a hash of its own data, and the indices that it
# refers to. A record is (rows, 4).
_INDEX, _DATA, _REFERS = 0, 1, slice(2, 4)

Elements = dict[str, Ints]


@dataclass(frozen=True, eq=False)
class PinnedLimits:
    """Limits and sensors, and a record of the elements that their indices refer to, if any."""

    limits: Limits
    elements: Elements | None = None
    sensors: pd.DataFrame | None = None  # from `checked_sensors`

    def to_state(self) -> dict[str, Any]:
        """Return what a saved controller keeps of these."""
        sensors = None if self.sensors is None else self.sensors.to_dict("split")
        return {"limits": vars(self.limits), "elements": self.elements, "sensors": sensors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "PinnedLimits":
        """Undo `to_state`. Older formats lack the elements and the sensors."""
        sensors = state.get("sensors") and pd.DataFrame(**state["sensors"])
        return cls(Limits(**state["limits"]), state.get("elements"), sensors)

    def on(self, net: pandapowerNet) -> "PinnedLimits":
        """Return the limits under the indices that the net has now, or raise if that is ambiguous.

        `limits` stays the same object for as long as neither a limit nor a sensor has to move.
        """
        series = by_element(self.limits)
        if not series and self.sensors is None:
            return self
        new = _read(net)
        old = self.elements and new | self.elements  # an older record lacks some tables
        if not old or all(np.array_equal(old[table], new[table]) for table in _TABLES):
            return replace(self, elements=new)
        change, moved, sensors = _Change(old, new), {}, self.sensors
        for name, limit in series.items():
            table = "bus" if name.endswith("_vm_pu") else name.split("_")[1]
            if (followed := change.follow(name, table, limit)) is not limit:
                moved[name] = followed
        for table, own in () if sensors is None else sensors.groupby("element_type").element:
            was = pd.Series(own.unique(), own.unique())
            if (now := change.follow("A sensor", table, was)) is not was:
                sensors, now = sensors.copy(), now.dropna()  # type: ignore[union-attr]
                if sorted(now) != sorted(was):
                    raise _ambiguous("A sensor", table, "the net has been edited as well")
                new_index = dict(zip(now, now.index, strict=True))
                sensors.loc[own.index, "element"] = own.map(new_index).astype(int)
        has_moved = moved or sensors is not self.sensors
        return PinnedLimits(
            replace(self.limits, **moved) if has_moved else self.limits, new, sensors
        )


def by_element(limits: Limits) -> dict[str, Any]:
    """Return the limits that are given by index."""
    return {name: value for name, value in vars(limits).items() if isinstance(value, pd.Series)}


class _Change:
    """What happened to a net between two records of its elements."""

    def __init__(self, old: Elements, new: Elements) -> None:
        self._old, self._new = old, new
        self._colours = _colours(old, new)
        self._rewired, self._suspect = False, False
        for table in _TABLES:
            before, after = old[table], new[table]
            _, was, now = np.intersect1d(before[:, _INDEX], after[:, _INDEX], return_indices=True)
            rewired = (before[was, _REFERS] != after[now, _REFERS]).any()
            altered = before[was, _DATA] != after[now, _DATA]
            # Data that leaves one index and turns up at another has been reindexed, not edited.
            left = np.delete(before[:, _DATA], was[~altered])
            came = np.delete(after[:, _DATA], now[~altered])
            # Rows change their order when they are sorted, and when their indices are swapped.
            reordered = not np.array_equal(was.argsort(), now.argsort())
            self._suspect |= reordered and bool((np.diff(after[:, _INDEX]) < 0).any())
            self._rewired |= bool(rewired)
            self._suspect |= bool((rewired and table not in _MOVABLE) or np.isin(left, came).any())

    def follow(self, name: str, table: str, limit: pd.Series) -> pd.Series:
        """Return `limit` under the new indices: the same object if they name the same elements."""
        was, now = (pd.Index(record[table][:, _INDEX]) for record in (self._old, self._new))
        values = limit.reindex(was).astype(float).reset_index(drop=True)
        if self._colours is None:
            if not self._suspect:
                return limit
            if values.nunique(dropna=False) > 1:
                raise _ambiguous(name, table, "the net has been edited as well, or was rewired")
            moved = pd.Series(values.max(), now)
        else:
            before, after = (colours[table] for colours in self._colours)
            alike = values.groupby(before)
            moved = pd.Series(alike.first().reindex(after).to_numpy(), now)
            # Elements that look alike in every way, but have different limits.
            twins = alike.nunique(dropna=False).loc[lambda count: count > 1].index
            old_twins, new_twins = was[np.isin(before, twins)], now[np.isin(after, twins)]
            if len(twins) and (self._rewired or not old_twins.equals(new_twins)):
                raise _ambiguous(name, table, f"{table} {listed(new_twins)} cannot be told apart")
            moved.loc[new_twins] = limit.reindex(new_twins).to_numpy(float, na_value=np.nan)
        if limit.index.isin(now).all() and moved.equals(limit.reindex(now).astype(float)):
            return limit
        if not self._suspect and was.equals(now):
            raise _ambiguous(name, table, "a load may have been moved instead")
        return moved


def _ambiguous(name: str, table: str, reason: str) -> InputError:
    return InputError(
        f"{name} is given by index of net.{table}, and the net seems to have been reindexed. It "
        f"cannot follow its elements, as {reason}. Make a new controller or Utility, "
        "with limits and sensors under the present indices."
    )


def _read(net: pandapowerNet) -> Elements:
    elements: Elements = {}
    for table, (buses, numbers) in _TABLES.items():
        frame = net[table]
        record = elements[table] = np.zeros((len(frame), 4), np.int64)
        if not len(frame):
            continue
        data = _hash(np.array([_text(name) for name in frame["name"].tolist()], object))
        for column in numbers:  # in single precision, because to_json rounds
            data = _hash(data) + _hash(optional(net, table, column, 0.0).astype(np.float32))
        record[:, _INDEX], record[:, _DATA] = frame.index, data
        for place, column in enumerate(buses, _REFERS.start):
            record[:, place] = frame[column].to_numpy()
        if table == "switch":
            record[:, -1] = frame.element.to_numpy()
            # The lowest two bits of a switch's data say which table its element is in.
            record[:, _DATA] = data & ~3 | pd.Index(list(_SWITCHED)).get_indexer(frame.et) & 3
    return elements


def _text(name: object) -> str:
    """Return a name as text. Saving a net may change its blanks, and turn 1 into 1.0."""
    if isinstance(name, str):
        return name
    return "" if name is None or pd.isna(name) is True else str(name).removesuffix(".0")


def _hash(values: np.ndarray) -> Ints:
    return pd.util.hash_array(values, categorize=False).view(np.int64)


def _graph(elements: Elements) -> tuple[Ints, Ints]:
    """Return each row's own colour, and the references as ([from, to, which column], edges)."""
    first = dict(zip(_TABLES, np.cumsum([0, *(len(elements[t]) for t in _TABLES)]), strict=False))
    edges = []

    def connect(table: str, rows: Ints, place: int, target: str) -> None:
        index = pd.Index(elements[target][:, _INDEX])
        found = index.get_indexer(elements[table][rows, _REFERS.start + place])
        edge = np.array([first[table] + rows, first[target] + found, np.full(len(rows), place)])
        edges.append(edge[:, found >= 0])

    for table, (buses, _) in _TABLES.items():
        for place in range(len(buses)):
            connect(table, np.arange(len(elements[table])), place, "bus")
    for kind, target in enumerate(_SWITCHED.values()):
        connect("switch", np.flatnonzero(elements["switch"][:, _DATA] & 3 == kind), 1, target)
    own = [_hash(elements[table][:, _DATA]) + kind for kind, table in enumerate(_TABLES)]
    return np.concatenate(own), np.concatenate(edges, axis=1)


def _colours(old: Elements, new: Elements) -> tuple[Elements, Elements] | None:
    """Return colours that are equal for matching rows, or None if more than indices differ."""
    if any(len(old[table]) != len(new[table]) for table in _TABLES):
        return None
    (before, old_edges), (after, new_edges) = _graph(old), _graph(new)
    n_colours = 0
    while np.array_equal(np.sort(before), np.sort(after)):
        if (found := len(np.unique(before))) == n_colours:
            ends = np.cumsum([len(old[table]) for table in _TABLES])
            return (
                dict(zip(_TABLES, np.split(before, ends[:-1]), strict=True)),
                dict(zip(_TABLES, np.split(after, ends[:-1]), strict=True)),
            )
        n_colours, before, after = found, _refined(before, old_edges), _refined(after, new_edges)
    return None


def _refined(colour: Ints, edges: Ints) -> Ints:
    """Return colours that also tell of each row's neighbours."""
    source, target, column = edges
    refined = _hash(colour)
    np.add.at(refined, source, _hash(colour[target] + column + 1))
    np.add.at(refined, target, _hash(colour[source] + column + 3))
    return refined
