"""What counts as a meter, how channels add up, and layouts that the user states."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pp_netsafe.errors import InputError, NetSafeWarning
from pp_netsafe.io import read_ambient, read_meter_export, read_regulation_signal

TIMES = pd.date_range("2023-05-16 06:00", periods=60, freq="h")
LOAD = np.tile([1.5, 2.25, 1.75, 3.5, 1.25, 2.5], 10)
TOTAL = 700 + np.cumsum(LOAD) - LOAD


def read(path, **options):
    """Return the power in kW, after checking that the inferred options give the same table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NetSafeWarning)
        export = read_meter_export(path, **options)
        again = read_meter_export(path, **export.options)
    pd.testing.assert_frame_equal(again.power_mw, export.power_mw)
    return export.power_mw * 1000


def text(header, *rows, in_turn=False):
    cells = [{"t": t, "v": v, "r": r} for t, v, r in zip(TIMES, LOAD, TOTAL, strict=True)]
    if in_turn:
        return "\n".join([header, *(row.format(**each) for row in rows for each in cells)])
    return "\n".join([header, *(row.format(**each) for each in cells for row in rows)])


def assert_kw(power, expected):
    np.testing.assert_allclose(power.to_numpy().T.squeeze(), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("content", "unit", "expected"),
    [
        (text("time,Strom,Gas,Water", "{t},{v},0.7,0.1"), "kWh", LOAD),
        (text("time,Usage (kWh),Gas usage (kWh)", "{t},{v},0.7"), None, LOAD),
        (text("time,Usage (kWh),Fee (ct)", "{t},{v},0.7"), "kWh", LOAD),
        (text(",Power [kW],Boiler [m3]\ntime,hall,cellar", "{t},{v},0.7"), None, LOAD),
        (text("time,Stand,Menge", "{t},{r},{v}"), "kWh", LOAD),
        (text("time,Bezug HT,Bezug NT,Einspeisung", "{t},{v},0.5,0.25"), "kWh", LOAD + 0.25),
        (text("time,1.8.1 kWh,1.8.2 kWh,2.8.0 kWh", "{t},{r},55.5,9.5"), None, LOAD[:-1]),
        (text("time,in kWh,spare kWh", "{t},{r},88.5"), None, [LOAD[:-1], np.zeros(59)]),
        (
            text("time,a import,a export,b import,b export", "{t},{v},1,2,0.5"),
            "kW",
            [LOAD - 1, [1.5] * 60],
        ),
        (text("meter,time,Grid import,Grid export", "m,{t},{v},0.5"), "kW", LOAD - 0.5),
        (text("meter,time,way,kWh", "m,{t},Import,{v}", "m,{t},Export,0.5"), None, LOAD - 0.5),
        (text("nmi,time,reg,kWh", "m,{t},E1,{v}", "m,{t},B1,0.5"), None, LOAD - 0.5),
        (text("time,obis,kWh", "{t},1-0:1.29.0,{v}", "{t},1-0:2.29.0,0.5"), None, LOAD - 0.5),
        (
            text(
                "id,time,channel,value,unit",
                "m,{t},A+,{v},kWh",
                "m,{t},A-,1,kWh",
                "m,{t},R+,9,kvarh",
            ),
            None,
            LOAD - 1,
        ),
        (text("time,Energy in kilowatt hours", "{t:%Y-%m-%d %H.%M},{v}"), None, LOAD),
        (text("time,kWh", "{t:%Y%m%dT%H%M},{v}") + "\n20230516T0712,4", None, LOAD),
        (text("time,kWh", "{t},{v}") + "\n2023-05-16 07:12:09,n/a", None, LOAD),
        (text("time,hall,boiler_m3", "{t},{v},0.7"), "kW", LOAD),
        (text("id,time,type,kW", "m,{t},consumption,{v}", "m,{t},generation,1"), None, LOAD - 1),
    ],
    ids=range(19),
)
def test_only_electric_net_load_is_read(save, content, unit, expected):
    power = read(save(content), unit=unit)
    assert power.index[0] == TIMES[0]
    assert_kw(power, expected)


@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("header", ["feeder,time,p", "plantid,time,value", "Abgang,time,kW"])
def test_short_ids_name_meters(save, header, in_turn):
    power = read(save(text(header, "4,{t},{v}", "17,{t},0.5", in_turn=in_turn)), unit="kW")
    assert_kw(power[["4", "17"]], [LOAD, [0.5] * 60])


@pytest.mark.parametrize(("suffix", "unit"), [(" (kW)", None), ("", "kW"), (" [kW]", "kW")])
def test_plants_keep_label_and_sign(save, suffix, unit):
    names = [f"LV2.101 {name}{suffix}" for name in ("Load 1", "SGen 3", "Storage 1")]
    names += [f"{name}{'' if unit else suffix}" for name in ("LV2.101 Storage 2", "Hybrid")]
    power = read(save(text(",".join(["time", *names]), "{t},{v},2,-1.5,0,0")), unit=unit)
    assert power.columns.tolist() == names
    assert_kw(power.iloc[0], [1.5, 2, -1.5, 0, 0])


@pytest.mark.parametrize(
    ("header", "undecided"),
    [
        ("time,Usage,Outside", "'Outside'"),
        ("time,Usage,Usage last year", "'Usage last year'"),
        ("time,Import,Import T1", "'Import' and 'Import T1'"),
        ("time,Consumo kW,Vertido kW", "'Vertido kW'"),
        ("time,Hall kW,Boiler (therms)", r"'Boiler \(therms\)'"),
        ("time,Export,Cost", "'Export'"),
    ],
)
def test_open_role_is_asked_and_can_be_stated(save, header, undecided):
    path = save(text(header, "{t},{v},7.5"))
    with pytest.raises(InputError, match=f"the time: 'time'.*undecided: {undecided}.*--column"):
        read(path, unit="kW")
    assert_kw(read(path, unit="kW", column=header.split(",")[1]), LOAD)


def test_whole_layout_can_be_stated(save):
    rows = ("2020-01-01 08:00,{t},7,sisse,{r},x,0.5", "2020-01-01 08:00,{t},7,välja,40,x,0.5")
    path = save(text("made,aeg,punkt,suund,näit,märk,näit", *rows))
    stated = {"time_column": "aeg", "meter_column": "punkt", "channel_column": "suund"}
    stated |= {"column": "#5", "unit": "kWh", "values": "register"}
    with pytest.raises(InputError, match=r"'sisse' and 'välja'.*--imports"):
        read(path, **stated)
    with pytest.raises(InputError, match="no column or channel 'out'"):
        read(path, **stated, imports="sisse", exports="out")
    assert_kw(read(path, **stated, imports="sisse", exports="välja")[["7"]], LOAD[:-1])


def test_values_overrule_the_guess_but_not_the_unit(save):
    path = save(text("time,kWh", "{t},{r}"))
    assert_kw(read(path, values="energy"), TOTAL)
    with pytest.raises(InputError, match="no unit of power"):
        read(path, values="power")


def test_idle_plant_before_the_only_load_is_no_id(save):
    power = read(save(text("time,Battery,hall (kW)", "{t},0,{v}")), unit="kW")
    assert_kw(power[["Battery", "hall (kW)"]], [np.zeros(60), LOAD])


def test_start_is_read_where_the_end_comes_first(save):
    rows = [f"{t + TIMES.freq},{t},{v}" for t, v in zip(TIMES, LOAD, strict=True)]
    assert read(save("\n".join(["lopp,algus,kW", *rows]))).index.equals(TIMES)


def test_missing_import_is_a_gap_and_no_export(save):
    lines = text("time,way,kW", "{t},Import,{v}", "{t},Export,0.5").splitlines()
    assert_kw(read(save("\n".join(lines[:1] + lines[2:]))), [np.nan, *(LOAD[1:] - 0.5)])


def test_tables_below_each_other(save):
    first, second = text("time,Delivered kWh", "{t},{v}"), text("time,Received kWh", "{t},0.5")
    assert_kw(read(save(f"{first}\n\nNext part\n{second}")), LOAD - 0.5)
    with pytest.raises(InputError, match=r"two tables.*line 62"):
        read(save(f"{first}\n{second.replace('Received', 'Delivered')}"))


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(("sunday", "n_hours"), [("2023-03-26", 23), ("2023-10-29", 25)])
def test_numbered_hours_at_a_clock_change_are_a_gap(save, sunday, n_hours, base):
    days = zip(
        pd.date_range(end=sunday, periods=2).union(pd.date_range(sunday, periods=2)),
        (24, n_hours, 24),
        strict=True,
    )
    rows = [
        f"{day:%Y-%m-%d},{hour + base},{1.5 + hour % 2}" for day, n in days for hour in range(n)
    ]
    day = [1.5, 2.5] * 12
    assert_kw(read(save("\n".join(["date,hour,kWh", *rows]))), day + [np.nan] * 24 + day)


def nem12(*channels):
    lines = ["100,NEM12,202305200000,A,B"]
    for configuration, suffix, day, kwh, updated, *null in channels:
        lines.append(f"200,N1,{configuration},1,{suffix},,S,kWh,60,")
        lines.append(f"300,202305{day},{f'{kwh},' * 24}V,,,202305{updated}000000,")
        lines += [f"400,{span},N,," for span in null]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        ([("E1", "E1", 16, 3, 19), ("E1", "E1", 16, 8, 17)], [3] * 24),
        (
            [("E1B1", "E1", 16, 3, 19), ("E1B1", "B1", 16, 1, 19), ("E1B1", "E1", 17, 3, 19)],
            [2] * 24 + [np.nan] * 24,
        ),
        ([("E1", "E1", 16, 3, 19, "9,24"), ("E1", "E1", 16, 5, 19, "1,8")], [3] * 8 + [5] * 16),
        (
            [
                ("E1", "E1", 16, 3, 19, "9,24"),
                ("E2B2", "E2", 16, 5, 19, "1,8"),
                ("E2B2", "B2", 16, 1, 19, "1,8"),
            ],
            [3] * 8 + [4] * 16,
        ),
    ],
    ids=["versions", "missing channel", "new meter", "new channels"],
)
def test_nem12_versions_and_meter_changes(save, channels, expected):
    assert_kw(read(save(nem12(*channels))), expected)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('<?xml version="1.0"?>\n<feed xmlns:espi="x">\n<v>1</v>', "Green Button XML"),
        ('[{"time": "2023-05-16 06:00", "kW": 1}]', "JSON"),
        ("UNA:+.? 'UNB+UNOC:3+1:500'", "MSCONS"),
        ("100,NEM13,202305200000,A,B\n900", "NEM13"),
    ],
)
def test_other_format_is_refused_by_name(save, content, name):
    with pytest.raises(InputError, match=f"is .*{name}"):
        read(save(content))


@pytest.mark.parametrize(("header", "value"), [("f", 59.98), ("deviation (mHz)", 0.4)])
def test_frequency_is_no_signal(save, header, value):
    with pytest.raises(InputError, match="grid's frequency"):
        read_regulation_signal(save(f"time,{header}\n0,{value}\n2,{value}\n"), scale_mw=61)


@pytest.mark.parametrize(("header", "row"), [("Sun (W/m²)", "{t},{v}"), ("roof", "{t},0")])
def test_irradiance_is_no_temperature(save, header, row):
    with pytest.raises(InputError, match="no column of temperatures"):
        read_ambient(save(text(f"time,{header}", row)))


def test_chosen_day_never_becomes_the_next(save):
    with pytest.raises(InputError, match="covers 06:00:00"):
        read_ambient(save(text("time,temp", "{t},{v}")), day="2023-05-16")
