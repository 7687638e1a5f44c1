import datetime as dt

import numpy as np
import pandas as pd
import pytest

from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.io.signal import read_regulation_signal as read


def table(times, values=None, header="time,regd"):
    values = values or [i / 10 for i in range(len(times))]
    return header + "".join(f"\n{time},{value}" for time, value in zip(times, values, strict=True))


def test_real_day_and_window(data_file):
    path = data_file("regd_2020-07-22.csv")
    expected = pd.read_csv(path).regd.to_numpy()
    np.testing.assert_array_equal(read(path), expected)
    window = read(path, start="13:00", hours=2)
    np.testing.assert_array_equal(window, expected[23_400:27_000])
    np.testing.assert_array_equal(window.index, np.arange(3600) * 2.0)


@pytest.mark.parametrize(
    "times",
    [
        [46800, 46802, 46804],
        ["13:00:00", "13:00:02", "13:00:04"],
        ["13:00:00.01", "13:00:02.00", "13:00:04.01"],
        ["1:00:00 PM", "1:00:02 PM", "1:00:04 PM"],
        [f"2020-07-06T13:00:0{s}-04:00" for s in (0, 2, 4)],
        [f"07/06/2020 13:00:0{s}" for s in (0, 2, 4)],
        [f"6 Jul 2020 13:00:0{s}" for s in (0, 2, 4)],
        [44018 + (46800 + s) / 86400 for s in (0, 2, 4)],
        [(46800 + s) / 86400 for s in (0, 2, 4)],
        [1594040400 + s for s in (0, 2, 4)],
    ],
)
def test_spellings_of_time(save, times):
    assert read(save(table(times)), start="13:00:02").to_dict() == {0: 0.1, 2: 0.2}


def test_one_column_takes_its_step_from_the_option(save):
    path = save("0.1\n0.2\n0.3\n")
    assert read(path).index.tolist() == [0, 2, 4]
    assert read(path, step_s=4, start=4).to_dict() == {0: 0.2, 4: 0.3}
    with pytest.warns(NetSafeWarning, match="line 2 is empty"):
        read(save("0.1\n\n0.2\n0.3\n"))


def test_row_numbers_are_not_taken_for_seconds(save):
    path = save(table([0, 1, 2], header=",regd"))
    with pytest.raises(InputError, match="--step-s"):
        read(path)
    assert read(path, step_s=2).index.tolist() == [0, 2, 4]


@pytest.mark.parametrize("date", ["", "2020-07-22 "])
@pytest.mark.parametrize("end", ["24:00:00", "0:00:00", "1900-01-01 00:00:00", "1/1/1900", "1"])
def test_closing_midnight_belongs_to_the_next_day(save, date, end):
    path = save(table([f"{date}23:59:54", f"{date}23:59:56", f"{date}23:59:58", end]))
    assert read(path).tolist() == [0, 0.1, 0.2]


def test_window_past_midnight(save):
    path = save(table(["23:59:58", "00:00:00", "00:00:02", "00:00:04"]))
    assert read(path, start="00:00:02").tolist() == [0.2, 0.3]


def test_monthly_workbook(save_book):
    times = [dt.time(23, 59, 54), dt.time(23, 59, 56), dt.time(23, 59, 58), dt.datetime(1900, 1, 1)]
    header = [None, dt.datetime(2020, 7, 1), dt.datetime(2020, 7, 2)]
    fast = [[time, 0.5, value] for time, value in zip(times, [1.02, -1.02, 0.25, 0], strict=True)]
    fast[1] += [None, "mileage", 31.5]
    slow = [[time, 0.1, 0.2] for time in times]
    path = save_book(Traditional=[header, *slow], Dynamic=[header, *fast, [None, 12.5, 3.5]])
    for day in (2, "02", "2020-07-02", dt.date(2020, 7, 2)):
        assert read(path, day=day).tolist() == [1, -1, 0.25]
    assert read(path, day=1, sheet="traditional").tolist() == [0.1] * 3
    for day in (None, 3):
        with pytest.raises(InputError, match=r"2020-07-01 to 2020-07-02.*day=.*--day"):
            read(path, day=day)


def test_day_picks_from_timestamps(save):
    path = save(table(pd.date_range("2020-07-01", periods=9, freq="8h")))
    assert read(path, day=2).tolist() == [0.3, 0.4, 0.5]
    assert read(path, day=2, start="16:00", hours=16).tolist() == [0.5, 0.6]


@pytest.mark.parametrize("window", [{"start": "12:59"}, {"start": "14:00"}, {"hours": 1}])
def test_uncovered_window_is_refused(save, window):
    with pytest.raises(InputError, match="covers 13:00:00 to 13:00:04"):
        read(save(table(["13:00:00", "13:00:02"])), **window)


@pytest.mark.parametrize(("header", "values"), [("time,regd", [4, -2]), ("time,MW", [0.4, -0.2])])
def test_signal_in_mw_needs_its_scale(save, header, values):
    path = save(table([0, 2], values, header))
    with pytest.raises(InputError, match=r"scale_mw=.*--scale-mw"):
        read(path)
    assert read(path, scale_mw=values[0]).tolist() == [1, -0.5]


def test_short_gap_is_filled_and_long_gap_matters_only_in_the_window(save):
    with pytest.warns(NetSafeWarning, match="interpolated"):
        assert read(save(table([0, 2, 6, 8], [0, 0, 1, 1]))).tolist() == [0, 0, 0.5, 1, 1]
    path = save(table([0, 2, 4, 60, 62]))
    with pytest.raises(InputError, match="gap of 54 s from 00:00:06, after line 4"):
        read(path)
    assert read(path, start=60).tolist() == [0.3, 0.4]


def test_clock_change_is_followed_with_offsets_and_named_without(save):
    spring = pd.date_range("2020-03-08 01:59:56", periods=4, freq="2s", tz="America/New_York")
    assert read(save(table(spring))).tolist() == [0, 0.1, 0.2, 0.3]
    assert read(save(table(spring)), start="03:00").tolist() == [0.2, 0.3]
    autumn = pd.date_range("2020-11-01 00:30", periods=6, freq="30min", tz="America/New_York")
    assert len(read(save(table(autumn)))) == 6
    for times in spring, autumn:
        with pytest.raises(InputError, match="clock change"):
            read(save(table(times.tz_localize(None))))


def test_several_columns_ask_which(save):
    path = save("time,a,b\n0,0.1,0.3\n2,0.2,0.4\n")
    with pytest.raises(InputError, match=r"column=.*--column"):
        read(path)
    assert read(path, column="B").tolist() == [0.3, 0.4]
