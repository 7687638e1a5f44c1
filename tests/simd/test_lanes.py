"""The vector type against numpy, and the way that work is spread over threads."""

import os
import subprocess
import sys
import threading
from unittest import mock

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from thread_cases import on_threads

from pp_netsafe.simd import lanes
from pp_netsafe.simd.compiled import LANES, lane_records
from pp_netsafe.simd.lanes import converted, load, store, viewed, where
from pp_netsafe.simd.threads import spread


def work_on(kernel, kind, left, right, n_results):
    rows = lane_records(2 + n_results, {"x": kind}, is_single=True)
    rows["x"][:2] = left, right
    return kernel(rows), rows["x"][2:]


@numba.njit
def on_floats(rows):
    a, b = load(rows[0].x), load(rows[1].x)
    results = (
        a + b, 0.1 - a, a * b, a / b, lanes.smaller(a, b), lanes.larger(a, b),
        lanes.root(lanes.magnitude(a)), where(a < b, a, 7), where(a >= b, -1, b),
    )  # fmt: skip
    for index in range(len(results)):
        store(rows[2 + index].x, results[index])
    return lanes.count(a <= b)


@given(arrays("f4", (2, LANES)))
def test_floats_work_as_in_numpy_and_stay_single(both):
    a, b = both
    n_below, found = work_on(on_floats, "f4", a, b, 9)
    with np.errstate(all="ignore"):
        wanted = [a + b, np.float32(0.1) - a, a * b, a / b, np.where(a < b, a, b)]
        wanted += [np.where(a > b, a, b), abs(a) ** 0.5, np.where(a < b, a, 7)]
    np.testing.assert_array_equal(found, [*wanted, np.where(a >= b, -1, b)])
    assert n_below == (a <= b).sum()


@numba.njit
def on_products(rows):
    a, b = load(rows[0].x), load(rows[1].x)
    results = a * b + 3, a * b - 3, 3 + a * b, 3 - a * b, a * a - b * b
    for index in range(len(results)):
        store(rows[2 + index].x, results[index])


@given(arrays("i1", (2, LANES)))
def test_fused_products_keep_their_signs(both):
    a, b = both.astype(float)
    found = work_on(on_products, "f4", a, b, 5)[1]
    np.testing.assert_array_equal(found, [a * b + 3, a * b - 3, 3 + a * b, 3 - a * b, a**2 - b**2])


@numba.njit
def on_words(rows):
    a, b = load(rows[0].x), load(rows[1].x)
    results = a * b, a - b, a >> 7, a << 7, (a ^ b) & 0xFF00 | 1, where(a > b, a, b)
    for index in range(len(results)):
        store(rows[2 + index].x, results[index])
    return lanes.total(converted(viewed(a, np.int32) >> 16, np.float32))


@pytest.mark.parametrize("kind", ["i4", "u4"])
@given(both=arrays("u4", (2, LANES)))
def test_integers_wrap_and_keep_their_sign(kind, both):
    a, b = both.view(kind)
    total, found = work_on(on_words, kind, a, b, 6)
    wanted = [a * b, a - b, a >> 7, a << 7, (a ^ b) & 0xFF00 | 1, np.maximum(a, b)]
    np.testing.assert_array_equal(found, wanted)
    assert total == (a.view("i4") >> 16).sum()


LOOK_UP = """
import numba, numpy as np
from pp_netsafe.simd.lanes import load, store, taken

@numba.njit
def look_up(row, shift):
    pair = taken(row.table, load(row.place))
    store(row.found, pair[1] if shift else pair[0])

row = np.zeros(1, [("table", "f4", (49,)), ("place", "i4", (16,)), ("found", "f4", (16,))])[0]
row["table"] = np.random.default_rng(0).random(49)
for places in np.random.default_rng(0).permutation(48).reshape(3, 16):
    for shift in (0, 1):
        row["place"] = places
        look_up(row, shift)
        assert (row["found"] == row["table"][places + shift]).all()
"""


@pytest.mark.slow
@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}], ids=["own", "generic"])
def test_a_table_is_read_alike_with_and_without_this_machines_instructions(processor):
    done = subprocess.run(
        [sys.executable, "-c", LOOK_UP], env=os.environ | processor, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@given(st.integers(0, 5000), st.sampled_from([1, 1000, 10**6]), st.sampled_from([8, 16]))
def test_spread_covers_every_item_once_in_whole_units(n_items, work_each, unit):
    calls = []
    with mock.patch("pp_netsafe.simd.threads.thread_count", return_value=3):
        spread(lambda *call: calls.append(call), n_items, work_each, unit)
    covered = [item for _, first, stop in calls for item in range(first, stop)]
    assert sorted(covered) == list(range(n_items))
    assert all(first % unit == 0 for _, first, _ in calls)


def test_a_worker_stays_with_one_thread_as_it_owns_memory():
    pairs = set()
    with on_threads(3):
        spread(lambda worker, *_: pairs.add((worker, threading.get_ident())), 5000, 1000)
    assert len(pairs) == len(dict(pairs)) > 1


@pytest.mark.parametrize("on_callers_thread", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(on_callers_thread):
    def task(worker, first, stop):
        if (worker == 0) == on_callers_thread:
            raise ZeroDivisionError

    with on_threads(2), pytest.raises(ZeroDivisionError):
        spread(task, 1000, 10**6)
