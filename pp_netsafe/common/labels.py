"""Finding the net's rows from the labels in a user's file."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Ints
from pp_netsafe.errors import InputError, listed

_UNIT = re.compile(r"[\s_,/]*[\s_(\[][km]?wh?[)\]]?$")


def find_rows(
    net: Mapping[str, pd.DataFrame],
    labels: Sequence[object],
    ways: Mapping[str, str],
    way: str | None,
    option: str,
) -> tuple[str, Ints]:
    """Return the table that `labels` refer to, and each one's index in it.

    `ways` maps each value of the user's `option` to a table; those that end in "name" match its
    names, and the others its index. Without a `way`, all that fit every label must agree on
    the buses. A unit after a label, as in "house 1 (kW)", is ignored.
    """
    tried = list(ways) if way is None else [checks.choice(option, way, list(ways))]
    keys = [_key(label) for label in labels]
    found = {one: _lookup(net[ways[one]], keys, one.endswith("name")) for one in tried}
    fitting = {one: index for one, index in found.items() if None not in index}
    if not fitting:
        best = min(found, key=lambda one: found[one].count(None))
        lost = dict.fromkeys(str(a) for a, b in zip(labels, found[best], strict=True) if b is None)
        raise InputError(
            f"{listed(map(repr, lost))}: not the {'name' if best.endswith('name') else 'index'} "
            f"of exactly one row of net.{ways[best]}. Correct the label, or set {option}."
        )
    buses = {
        tuple(index if ways[one] == "bus" else net[ways[one]].bus.loc[index])
        for one, index in fitting.items()
    }
    if len(buses) > 1:
        raise InputError(
            f"Labels such as {labels[0]!r} fit the net in several ways. Set {option} "
            f"(--{option.replace('_', '-')}) to one of {listed(map(repr, fitting))}."
        )
    one, index = next(iter(fitting.items()))
    return ways[one], np.array(index, int)


def named_rows(table: pd.DataFrame, labels: Sequence[object]) -> Ints:
    """Return the position of the one row of `table` that has each label as its name, or -1."""
    found = _lookup(table.reset_index(drop=True), [_key(label) for label in labels], True)
    return np.array([-1 if at is None else at for at in found], int)


def _key(label: object) -> str:
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label).strip().casefold()  # type: ignore[call-overload]


def _lookup(table: pd.DataFrame, keys: list[str], by_name: bool) -> list[int | None]:
    index_of: dict[str, int | None] = {}
    for index, label in zip(table.index, table.name if by_name else table.index, strict=True):
        if not pd.isna(label):
            index_of[_key(label)] = None if _key(label) in index_of else int(index)
    return [index_of.get(key, index_of.get(_UNIT.sub("", key))) for key in keys]
