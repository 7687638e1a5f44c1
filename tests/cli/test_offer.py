import copy
import json

import pandapower as pp
import pytest
from cases import chain
from click.testing import CliRunner

from pp_netsafe.cli.program import main
from pp_netsafe.study import CaseOptions, RunOptions, Study, make_case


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
    assert f"(--load-level {level:g})" in capacity(heavy, "--load-level", level + 0.01)


def test_too_much_generation_is_remedied_by_less(tmp_path):
    net = chain(load_mw=0.2)
    pp.create_sgen(net, 1, 2.0)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    obstacle = capacity(path, "--load-level", 1, "--sgen-level", 1, "--json")["obstacle"]
    assert obstacle["breaches"][0]["limit"] == "max_vm_pu"
    assert obstacle["load_level"] is None
    assert 0.5 < obstacle["sgen_level"] < 1
