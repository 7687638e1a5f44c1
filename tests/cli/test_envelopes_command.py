import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.pages.envelope_files import file_names

HEADER = "name,aggregator,kind,bus,rated_kw,guaranteed_kw,count\n"
DEVICES = f"""{HEADER}Depot,Volt,charger,end,22,4.2,2
,Volt,heat pump,mid,3,,
Roof,Sun,pv,,60,,
Cellar,Sun,battery,mid,5,,
"""


def street():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, name=["source", "mid", "end"])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.2, "NAYY 4x50 SE")
    pp.create_loads(net, [1, 2], 0.004, name=["home 1", "home 2"])
    pp.create_sgen(net, 2, 0.06, name="Roof")
    return net


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(street(), "net.json")
    save("devices.csv", DEVICES)


def save(name, text):
    Path(name).write_text(text, encoding="utf-8")


def envelopes(words, *more, status=0):
    args = ["envelopes", "--hours", "0.5", *words.split(), *more]
    result = CliRunner().invoke(main, args, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def written(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def save_history(**more):
    times = pd.date_range("2024-06-17", periods=14 * 48, freq="30min", name="time")
    kw = np.random.default_rng(0).uniform(2, 6, (len(times), 2))
    table = pd.DataFrame(kw, times, ["home 1", "home 2"]).assign(**more)
    table.add_suffix(" (kW)").to_csv("meters.csv")


def test_the_tables_hold_the_librarys_envelopes_and_each_aggregator_only_its_own():
    save_history(Roof=20.0)
    said = envelopes(
        "net.json --devices devices.csv --history meters.csv --day 2024-07-01 --start 18:00 "
        "--epsilon 0.1 --fairness proportional --min-vm 0.94 --out out"
    )
    net = street()
    loads = pp.create_loads(net, [2, 2, 1], 0.0)
    ns.set_flexible(
        net, "load", loads, aggregator="Volt", min_p_mw=0, max_p_mw=[0.022, 0.022, 0.003],
        guaranteed_p_mw=[0.0042, 0.0042, 0],
    )  # fmt: skip
    ns.set_flexible(net, "sgen", 0, aggregator="Sun", min_p_mw=0, max_p_mw=0.06)
    battery = pp.create_storage(net, 1, 0.0, 0.01)
    ns.set_flexible(net, "storage", battery, aggregator="Sun", min_p_mw=-0.005, max_p_mw=0.005)
    history = ns.read_meter_history("meters.csv").iloc[:, :2]
    expected = ns.operating_envelopes(
        net, ns.FittedLoads(net, history, start="2024-07-01 18:00"), hours=0.5, epsilon=0.1,
        fairness="proportional", limits=ns.Limits(min_vm_pu=0.94),
    )  # fmt: skip
    assert {"free", "bounded"} >= set(expected.status) >= {"bounded"}
    for name in ("Volt", "Sun"):
        own, due = pd.read_csv(f"out/aggregator_{name}.csv"), ns.envelopes_for(expected, name)
        assert " ".join(own) == "start end device kind min_kw max_kw status risk_bound"
        inside_kw = [own.min_kw - 1e3 * due.min_p_mw, 1e3 * due.max_p_mw - own.max_kw]
        assert np.min(inside_kw) > -1e-6
        assert np.max(inside_kw) < 1e-3
    volt = pd.read_csv("out/aggregator_Volt.csv")
    assert volt.device.tolist() == ["Depot #1", "Depot #2", "heat pump 1"] * 2
    assert volt.end.iloc[-1] == "2024-07-01 18:30"
    whole = pd.read_csv("out/envelopes.csv").set_index("device")
    assert set(whole.max_limited_by["Roof"]) == {'highest voltage at bus 2 "end"'}
    assert set(whole.max_limited_by["Depot #1"]) == {'lowest voltage at bus 2 "end"'}
    page = Path("out/envelopes.html").read_text(encoding="utf-8")
    for words in (
        "step of 30 min, whichever is longer", "2024-06-17 00:00 to 2024-07-01 00:00",
        "2024-07-01 18:00 to", ns.__version__, "lowest voltage at bus 2", "Depot #1", "--min-vm",
        "left out of the other load",
    ):  # fmt: skip
        assert words in page
    assert "2/2" in said.stderr


def test_a_request_frees_room_for_the_others_also_over_midnight():
    save("asked.csv", "device,start,end,max_kw\nDepot #1,,,0\ndepot #1,22:00,00:15,22\n")
    envelopes("net.json --devices devices.csv --requests asked.csv --out out")
    most = pd.read_csv("out/aggregator_Volt.csv").pivot(index="start", columns="device").max_kw
    assert most["Depot #1"].tolist() == [most["Depot #2"].iloc[0], 0]
    assert most["Depot #2"].iloc[1] > 1.5 * most["Depot #2"].iloc[0]


def test_a_dated_request_counts_from_the_day_and_the_start():
    save("asked.csv", "device,start,max_kw\nRoof,2024-07-01 12:15,1\nRoof,2024-07-02 12:00,2\n")
    words = "net.json --devices devices.csv --requests asked.csv --start 12:00 --out out"
    assert "--day" in envelopes(words, status=2).stderr
    envelopes(words, "--day", "2024-07-01")
    table = pd.read_csv("out/envelopes.csv")
    assert table.asked_max_kw[table.device == "Roof"].tolist() == [60, 1]


def test_a_device_takes_the_row_in_its_column_element():
    pp.create_asymmetric_load(net := street(), 1, p_a_mw=0.001, p_b_mw=0.002, name="Uneven")
    pp.to_json(net, "net.json")
    header = "aggregator,kind,element,kW\nSun,pv,0,5\n"
    save("devices.csv", header)
    envelopes("net.json --devices devices.csv --balanced --out out")
    table = pd.read_csv("out/envelopes.csv").drop_duplicates("device")
    assert table[["element_type", "element", "bus"]].to_numpy().tolist() == [["sgen", 0, 2]]
    for row, problem in [
        ("A,ev,uneven,5", "cannot be flexible: its phase"),
        ("A,ev,0,5", "fits several rows"),
        ("A,battery,0,5", "has an element that is no name"),
    ]:
        save("devices.csv", f"{header}{row}\n")
        said = envelopes("net.json --devices devices.csv", status=2).stderr
        assert f"line 3: the device {problem}" in said


def test_an_infeasible_stretch_comes_first_with_its_risk():
    save("devices.csv", f"{HEADER}Depot,Volt,charger,end,60,50,\nRoof,Sun,pv,,5,,\n")
    said = envelopes("net.json --devices devices.csv --out out --json")
    (facts,) = json.loads(said.stdout)["nets"]
    assert facts["finding"].startswith("In 2 of 2 intervals the promise does not hold")
    (stretch,) = facts["infeasible"]
    assert (stretch["start"], stretch["end"]) == ("00:00", "00:30")
    assert stretch["risk_bound"] > 0.9
    assert "From 00:00 to 00:30, the risk is up to" in written()["envelopes.html"].decode()
    assert pd.read_csv("out/aggregator_Volt.csv").max_kw.tolist() == [50, 50]


def test_a_net_with_flexible_rows_needs_no_list():
    assert "--devices" in envelopes("net.json", status=2).stderr
    ns.set_flexible(net := street(), "sgen", 0, aggregator="Sun", min_p_mw=0, max_p_mw=0.002)
    pp.to_json(net, "net.json")
    assert "Every device gets all" in envelopes("net.json --out out").stdout
    assert pd.read_csv("out/aggregator_Sun.csv").device.tolist() == ["Roof"] * 2


def test_what_may_be_counted_twice_or_lost_is_warned_of():
    save("devices.csv", f"{HEADER}Other,Sun,pv,end,5,,\nhome 1,Volt,charger,,5,,\n")
    said = envelopes("net.json --devices devices.csv").stderr
    assert "line 2: the device is added beside a plant" in said
    assert "line 3: the device is the net's only load" in said
    save("devices.csv", DEVICES)
    save_history(**{"home 2": -3.0})
    said = envelopes("net.json --devices devices.csv --history meters.csv").stderr
    assert "meters at bus 2 export" in said


def test_users_text_stays_text_and_old_aggregators_tables_go():
    envelopes("net.json --devices devices.csv --out out")
    save("out/aggregator_notes.csv", "mine\n")
    save("devices.csv", f"{HEADER}=1+1,../<b>x,charger,end,90,,\n$\\x$<i>,=A1,charger,end,90,,\n")
    envelopes("net.json --devices devices.csv --out out --overwrite")
    files = written()
    tables = {"aggregator_b_x.csv", "aggregator_A1.csv", "aggregator_notes.csv", "envelopes.csv"}
    assert set(files) == {*tables, "envelopes.html"}
    assert b",'=1+1," in files["aggregator_b_x.csv"]
    assert b",'=A1," in files["envelopes.csv"]
    assert b"&lt;b&gt;x" in files["envelopes.html"]
    assert b"<b>" not in files["envelopes.html"]
    assert b"<i>" not in files["envelopes.html"]
    names = file_names(["a/b", "a b", "A B", "..", "?", "é" * 300]).values()
    assert len({name.casefold() for name in names}) == 6
    assert max(len(name.encode()) for name in names) < 255


def test_bad_input_is_named_and_leaves_the_results():
    envelopes("net.json --devices devices.csv --out out")
    before = written()
    assert "--overwrite" in envelopes("net.json --devices devices.csv --out out", status=2).stderr
    save("asked.csv", "device,max_kw\nRoof,3\nNobody,3\n")
    for row, more, problem in [
        ("X,A,pv,nowhere,5,,", "", "line 6, bus 'nowhere'"),
        ("X,A,pv,,5,,", "", "line 6: the device has no bus"),
        ("roof,A,pv,,5,,", "", "line 6: the device names the same row"),
        ("home 1,A,charger,end,5,,", "", "line 6: the device names a row of the net that is at"),
        ("home 1,A,charger,,5,,2", "", "line 6: the device is one row"),
        ("Cellar,Sun,battery,end,5,,", "", "line 6: the device has the name"),
        ("", "--requests asked.csv", "asked.csv, line 3: the device is not among"),
        ("", "--day 15/07/2024", "--day is"),
        ("", "--interval 15", "--interval"),
        ("", "--three-phase", "zero"),
    ]:
        save("bad.csv", f"{DEVICES}{row}\n")
        said = envelopes(f"net.json --devices bad.csv --out out --overwrite {more}", status=2)
        assert problem in said.stderr
        assert written() == before


def test_several_nets_have_their_own_files_and_one_may_fail():
    pp.to_json(street(), "other.json")
    save("net_list.csv", DEVICES)
    assert "{net}" in envelopes("net.json other.json --devices devices.csv", status=2).stderr
    said = envelopes("other.json net.json --devices {net}_list.csv --out out", status=2)
    assert "other.json: other_list.csv does not exist" in said.stderr
    assert [path.name for path in Path("out").iterdir()] == ["net"]
    assert "aggregator_Sun.csv" in written("out/net")


@pytest.mark.slow
def test_a_cluster_gives_the_serial_tables():
    pytest.importorskip("distributed")
    pp.to_json(street(), "other.json")
    save("net.csv", DEVICES)
    save("other.csv", DEVICES.replace("22", "7"))
    envelopes("net.json other.json --devices {net}.csv --out serial")
    envelopes("net.json other.json --devices {net}.csv --out dask --workers 1")
    tables = {
        (way, net): written(f"{way}/{net}")["envelopes.csv"]
        for way in ("serial", "dask")
        for net in ("net", "other")
    }
    assert tables["serial", "net"] == tables["dask", "net"] != tables["dask", "other"]
    assert tables["serial", "other"] == tables["dask", "other"]


@pytest.mark.slow
def test_with_no_files_it_runs_the_synthetic_example():
    said = envelopes("--start 18:00 --out out").stdout
    assert "European LV feeder, with synthetic homes" in said
    table = pd.read_csv("out/envelopes.csv")
    assert set(table.kind) == {"charger", "pv", "battery", "heat_pump"}
    assert "infeasible" not in set(table.status)
    assert table.max_limited_by.str.contains("phase").any()
