import numpy as np
import pandas as pd
import pytest

import pp_netsafe as ns
from pp_netsafe.io import read_flexible_list, read_requests

PLAIN = """name,aggregator,kind,bus,phase,rated_kw,guaranteed_kw,count
EV 1,Süd,charger,3,b,11,4.2,
Roof,North,pv,4,,7.5,,2
Cellar,North,battery,4,abc,5,,
"""
AS_SAVED = """Devices of Mill Road;;;;;;;

Device ID;Aggregator name;Device type;Bus no.;Phase;Rated power (W);Guaranteed [kW];Qty
EV 1 ;Süd;EV charger;3,0;L2;11000;4,2 kW;
;;;;;;;
Roof;North;Solar PV;4;;7500;;2
Cellar;North;BESS;4;3-phase;5000;n/a;1
"""


@pytest.fixture
def saved(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "list.csv").write_text(text, encoding=encoding)
        return path

    return write


def test_each_kind_gets_its_range(saved):
    found = read_flexible_list(saved(PLAIN))
    assert found.index.tolist() == [2, 3, 4]
    assert found[["min_kw", "max_kw", "guaranteed_kw", "count"]].to_numpy().tolist() == [
        [0, 11, 4.2, 1], [0, 7.5, 0, 2], [-5, 5, 0, 1],
    ]  # fmt: skip
    assert found.phase.tolist() == ["b", "", "abc"]


def test_a_list_reads_the_same_as_people_save_it(saved, tmp_path):
    plain = read_flexible_list(path := saved(PLAIN)).reset_index(drop=True)
    pd.read_csv(path).to_excel(book := tmp_path / "list.xlsx", index=False)
    for other in (book, saved(AS_SAVED, "utf-16")):
        pd.testing.assert_frame_equal(read_flexible_list(other).reset_index(drop=True), plain)


@pytest.mark.parametrize(
    ("row", "column", "problem"),
    [
        ("A,battery,1,,5,-5,,", "min_kw", "Swap"),
        ("A,toaster,1,2,,,,", "kind", "no kind of device"),
        ("A,charger,1,3.7,,,4.2,", "guaranteed_kw", "outside the device's range"),
        ("A,pv,1,-5,,,,", "rated_kw", "without a sign"),
        ("A,pv,1,,,-5,,", "max_kw", "without a sign"),
        ("A,pv,1,,,,,", "rated_kw", "no rating"),
        ("A,pv,1,5,,8,,", "max_kw", "beyond the rating"),
        (",pv,1,5,,,,", "aggregator", "no aggregator"),
        ("A,pv,1,5,,,,1.5", "count", "whole number"),
        ("A,pv,1,5,,,,1e9", "count", "past 20,000"),
    ],
)
def test_a_bad_row_is_named(saved, row, column, problem):
    header = "aggregator,kind,bus,rated_kw,min_kw,max_kw,guaranteed_kw,count"
    with pytest.raises(ns.NetSafeError, match=f"line 3, column '{column}'.*{problem}"):
        read_flexible_list(saved(f"{header}\nA,pv,1,5,,,,\n{row}\n"))


@pytest.mark.parametrize(
    ("header", "problem"),
    [
        ("rating,x", "no single unit"),
        ("rated_kw,phases", "If it means 'phase'"),
        ("rated_kw,garanteed_kw", "If it means 'guaranteed_kw'"),
        ("rated_kw,Power (kW)", "twice"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignored the column")
def test_a_doubtful_column_is_refused(saved, header, problem):
    with pytest.raises(ns.NetSafeError, match=problem):
        read_flexible_list(saved(f"aggregator,kind,bus,{header}\nA,pv,1,5,1\n"))


def test_an_energy_is_never_a_rating(saved):
    with pytest.warns(ns.NetSafeWarning, match="Capacity"):
        found = read_flexible_list(saved("aggregator,kind,bus,kW,Capacity (kWh)\nA,ess,1,5,13\n"))
    assert found.max_kw.tolist() == [5]


def test_requests_have_clock_times_dates_or_no_time(saved):
    found = read_requests(saved("device,from,to,max_kw\nEV,,,0\nEV,6:00 PM,24:00,7\n"))
    np.testing.assert_array_equal(found[["start_s", "end_s"]], [[np.nan] * 2, [64_800, 86_400]])
    assert not found.attrs["has_dates"]
    found = read_requests(saved("device;start;max_kw\nEV;15.07.2024 18:00;7,4\n"))
    assert pd.Timestamp(found.start_s.iloc[0], unit="s") == pd.Timestamp("2024-07-15 18:00")
    serial = read_requests(saved("device,start,max_kw\nEV,45488.75,7\nEV,45489,7\n"))
    assert (serial.start_s - found.start_s.iloc[0]).tolist() == [0, 6 * 3600]
    with pytest.raises(ns.NetSafeError, match=r"line 2.*Swap"):
        read_requests(saved("device,min_kw,max_kw\nEV,7,0\n"))
    with pytest.raises(ns.NetSafeError, match=r"line 2.*no time of day"):
        read_requests(saved("device,start,max_kw\nEV,18,7\n"))
