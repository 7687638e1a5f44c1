import copy
import datetime as dt
import json
import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.pages import offer_page
from pp_netsafe.study import CaseOptions, RunOptions, Study, assess, make_case


def capacity(net, *args):
    result = CliRunner().invoke(main, ["capacity", net, "--hours", "1", *map(str, args)])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in args else result.stdout


@pytest.fixture(scope="module")
def heavy(tmp_path_factory):
    """A net whose own load breaks the voltage limit."""
    net = chain(load_mw=1.2)
    net.bus.name = ["source", "<b>Mill Lane</b>"]
    pp.to_json(net, path := str(tmp_path_factory.mktemp("net") / "net.json"))
    return path


def test_no_option_moves_the_levels():
    net = chain(load_mw=1.2)
    pp.create_sgen(net, 1, 0.01)
    changes = [{}, {"share": 0.6}, {"min_vm": 0.9}, {"device": "heat_pump"}, {"sgen_level": 1.0}]
    levels = {
        make_case(copy.deepcopy(net), CaseOptions(**change), seed, 60).levels
        for seed, change in enumerate(changes)
    }
    assert len(levels) == 1
    assert levels.pop()[0] < 1


@pytest.mark.slow
def test_a_run_stored_at_another_level_is_not_taken_for_this_one(heavy, monkeypatch):
    short = RunOptions(hours=0.01)

    def fingerprint(share):
        return Study((heavy,), case=CaseOptions(share=share), run=short).plan(print)[0].fingerprint

    usual, larger = fingerprint(0.25), fingerprint(0.5)
    monkeypatch.setattr("pp_netsafe.study.plan.differs_from_format_1", lambda *_: False)
    assert fingerprint(0.25) == usual
    assert fingerprint(0.5) != larger


def test_a_chosen_level_is_declared_beside_the_nets_own_load(heavy, tmp_path):
    facts = capacity(heavy, "--share", 0.1, "--json", "--out", tmp_path)
    (hour,) = facts["hours"]
    assert hour["level_source"] == "chosen by the program"
    assert hour["offer_mw"] > hour["own_load_offer_mw"] == 0
    sources = {one["name"]: one["source"] for one in facts["basis"]}
    assert [sources[name] for name in ("Load level", "Spread", "Fleets")] == [
        "chosen by the program", "default", "--share",
    ]  # fmt: skip
    page = (tmp_path / "capacity.html").read_text(encoding="utf-8")
    assert f"<h1>{facts['finding']}</h1>" in page
    assert "&lt;b&gt;Mill Lane" in page
    assert "<b>" not in page

    variation = facts["sensitivity"][0]
    stated = capacity(heavy, "--share", 0.1, "--load-level", variation["value"], "--json")
    assert stated["hours"][0]["offer_mw"] == pytest.approx(variation["offer_mw"], rel=1e-3)
    assert "level_source" not in stated["hours"][0]


@pytest.mark.slow
def test_without_an_offer_the_limit_is_named_and_the_remedies_work(heavy):
    obstacle = capacity(heavy, "--load-level", 1, "--json")["obstacle"]
    (breach,) = obstacle["breaches"]
    assert (breach["limit"], breach["element"]) == ("min_vm_pu", 'bus 1 "<b>Mill Lane</b>"')
    assert breach["excess"] == pytest.approx(0.95 - breach["reached"])
    level, min_vm = obstacle["load_level"], obstacle["limits"]["min_vm_pu"]
    assert min_vm == pytest.approx(breach["reached"], abs=0.003)
    assert "can offer no" not in capacity(heavy, "--load-level", level)
    assert "can offer no" not in capacity(heavy, "--load-level", 1, "--min-vm", min_vm)
    assert f"at a load level of {level:g}," in capacity(heavy, "--load-level", level + 0.01)


def test_too_much_generation_is_remedied_by_less(tmp_path):
    net = chain(load_mw=0.2)
    pp.create_sgen(net, 1, 2.0)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    obstacle = capacity(path, "--load-level", 1, "--sgen-level", 1, "--json")["obstacle"]
    assert obstacle["breaches"][0]["limit"] == "max_vm_pu"
    assert obstacle["load_level"] is None
    assert 0.5 < obstacle["sgen_level"] < 1


@pytest.fixture(scope="module")
def evening(tmp_path_factory):
    """The JSON, text, page and CSV of three hours: one with room, one to mend, one past mending."""
    folder = tmp_path_factory.mktemp("evening")
    net = chain(load_mw=0.5)
    net.bus.name, net.load.name = ["source", "<b>Mill Lane</b>"], "house"
    pp.to_json(net, path := str(folder / "net.json"))
    index = pd.date_range("2024-01-08", periods=96 * 7, freq="15min", name="time")
    load_kw = np.interp(index.hour + index.minute / 60, [18, 19, 20], [500, 1100, 1400])
    load_kw *= np.random.default_rng(0).lognormal(0, 0.01, len(index))
    pd.DataFrame({"house": load_kw}, index).to_csv(folder / "meters.csv")
    (folder / "devices.csv").write_text(
        "bus,kind,count,Rated power (W),ambient_c,owner\n"
        "1,heat pump,90,3000,-0.01,Ann\n1,heat pump,10,,-0.01,Bo\n"
    )
    args = ["--history", folder / "meters.csv", "--unit", "kW", "--meters-by", "load_name"]
    args += ["--devices", folder / "devices.csv", "--start", "17:00", "--hours", 3]
    facts, text = capacity(path, *args, "--json", "--out", folder / "out"), capacity(path, *args)
    page, csv = (
        (folder / "out" / f"capacity.{end}").read_text(encoding="utf-8") for end in ("html", "csv")
    )
    return facts, text, re.sub(r"base64,[^\"]*", "", page), csv


@pytest.mark.slow
def test_the_hours_come_first_with_their_element_and_what_mends_them(evening):
    facts, text, page, csv = evening
    free, mendable, lost = facts["hours"]
    assert (free["mend_down_mw"], lost["mend_down_mw"]) == (0, None)
    assert mendable["limited_by"] == 'lowest voltage at bus 1 "<b>Mill Lane</b>"'
    for words in (text, page):
        needed_kw = float(re.search(r"needs ([\d.]+) kW less", words)[1])
        assert 0 <= needed_kw - 1e3 * mendable["mend_down_mw"] < 0.1
        assert words.index("no change mends it") < words.index("rests on")
    assert "<b>Mill" not in page
    assert "--" not in " ".join([facts["finding"], *facts["explanation"]])
    assert not re.search(r"-0\.0(?!\d)|NaN|\bnan\b", json.dumps(facts) + text + page + csv)


@pytest.mark.slow
def test_the_offer_states_its_dates_its_device_data_and_its_weather(evening):
    facts, text, page, _ = evening
    assert abs(dt.date.fromisoformat(facts["made_on"]) - dt.date.today()).days <= 1
    assert facts["device_parameters"]["rated_kw"] == {
        "list": 90, "derived": 0, "scaled": 0, "preset": 10,
    }  # fmt: skip
    assert facts["outdoor_c"] == {"lowest": 0, "mean": 0, "highest": 0}
    for words in (
        "2024-01-08 00:00 to 2024-01-15 00:00", "17:00 to 20:00, on a day like those of the data",
        f"{facts['made_on']}, with pp-netsafe {ns.__version__}", "0.0 °C at all hours", "owner",
        "rated_kw (90 of 100 devices) and ambient_c", "the preset for heat_pump",
    ):  # fmt: skip
        assert words in text
        assert words in page


@pytest.mark.slow
def test_a_dated_offer_has_its_days_its_weather_and_its_caveats(tmp_path):
    (tmp_path / "air.csv").write_text("time,temperature\n23:00,26\n23:59,32\n")
    options = CaseOptions(start="23:00", load_level=1.0, ambient=str(tmp_path / "air.csv"))
    case = make_case(chain(), options, 0, 3600)
    case.loads.date = "2024-12-31"
    offer = assess(case, options, ns.utility.Settings(), hours=1)
    assert offer.outdoor_c == {"lowest": 26, "mean": pytest.approx(29, abs=0.1), "highest": 32}
    offer_page.write(tmp_path, replace(offer, caveats=["PV <unknown>."]), case.net, "net", "")
    page = (tmp_path / "capacity.html").read_text(encoding="utf-8")
    assert re.search(r"</h1>\s*<p>PV &lt;unknown&gt;.</p>", page)
    assert "2024-12-31 23:00 to 2025-01-01 00:00" in page
