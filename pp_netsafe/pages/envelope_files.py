"""The tables of a schedule: one for each aggregator, and one for the utility."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from pp_netsafe.io import write_table
from pp_netsafe.pages.offer_page import limit_words
from pp_netsafe.study import Schedule

UTILITY_TABLE = "envelopes.csv"
_SHARED = ["start", "end", "device", "kind", "min_kw", "max_kw", "status", "risk_bound"]
_PREFIX = "aggregator_"


def file_names(aggregators: Iterable[str]) -> dict[str, str]:
    """Return each aggregator's file. No two clash, even where letter case does not count."""
    plain = {
        name: "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name)))[:40]
        for name in aggregators
    }
    uses = Counter(words.casefold() for words in plain.values())
    for name, words in plain.items():
        if not words or uses[words.casefold()] > 1:
            plain[name] += f"-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
    return {name: f"{_PREFIX}{words}.csv" for name, words in plain.items()}


def binding_words(schedule: Schedule, bindings: pd.Series) -> pd.Series:
    """Return limits such as "min_vm_pu at bus 7" in words, with their elements' names."""
    net = schedule.day.case.net
    return bindings.map({one: one and limit_words(one, net) for one in set(bindings)})


def utility_table(schedule: Schedule) -> pd.DataFrame:
    """Return every envelope in kW, with its device's place and the limits that hold it back."""
    table = schedule.table
    devices = schedule.day.devices.drop(columns=["aggregator", "sign"])
    table = table.merge(devices, "left", ["element_type", "element"])
    times = {time_s: schedule.time(time_s) for time_s in {*table.start_s, *table.end_s}}
    # Whole watts, rounded inwards, so that the written range lies in the certified one.
    least = np.ceil((1e6 * table.min_p_mw).round(3)) / 1e3 + 0.0
    most = np.floor((1e6 * table.max_p_mw).round(3)) / 1e3 + 0.0
    table = table.assign(
        start=table.start_s.map(times), end=table.end_s.map(times),
        min_kw=least.mask(least > most, 1e3 * table.min_p_mw),
        max_kw=most.mask(least > most, 1e3 * table.max_p_mw),
        risk_bound=np.ceil((1e6 * table.risk_bound).round(3)) / 1e6,
        asked_min_kw=(1e3 * table.asked_min_mw).round(6) + 0.0,
        asked_max_kw=(1e3 * table.asked_max_mw).round(6) + 0.0,
        min_limited_by=binding_words(schedule, table.binding_min),
        max_limited_by=binding_words(schedule, table.binding_max),
    )  # fmt: skip
    own = ["asked_min_kw", "asked_max_kw", "min_limited_by", "max_limited_by"]
    return table[[*_SHARED[:2], "aggregator", *_SHARED[2:], *own, "bus", "element_type", "element"]]


def write_tables(path: Path, table: pd.DataFrame) -> None:
    """Write the tables, and remove those of an earlier schedule's other aggregators."""
    names = file_names(table.aggregator.unique())
    write_table(table, path / UTILITY_TABLE)
    for file in path.glob(f"{_PREFIX}*.csv"):
        if file.name not in names.values() and file.is_file() and _is_ours(file):
            file.unlink()  # its envelopes are not certified beside the new ones
    for aggregator, own in table.groupby("aggregator"):
        write_table(own[_SHARED], path / names[aggregator])


def _is_ours(file: Path) -> bool:
    with file.open(encoding="utf-8-sig", errors="replace") as stream:
        return stream.readline(200).strip() == ",".join(_SHARED)
