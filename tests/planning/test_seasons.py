"""An offer on a SimBench net with PV, batteries and chargers, judged by runpp on an unseen week."""

import json

import pandapower as pp
import pytest
from click.testing import CliRunner
from season_cases import Season

from pp_netsafe.cli import main

CODE = "1-LV-rural1--2-sw"


@pytest.mark.slow
def test_the_offer_holds_on_the_next_week_and_the_nights_have_one():
    season = Season(CODE, "winter")
    table, weekend = season.offer(0), season.offer(5)
    calls = season.judged({day: table if day < 5 else weekend for day in range(7)}, every=3)
    assert (table.offer_mw[:5] > 0).all()
    assert calls.binds.any()
    assert calls.is_unsafe.mean() <= 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Nothing is known")
@pytest.mark.parametrize("tables", [("load", "sgen", "storage"), ("load",)], ids=["all", "loads"])
def test_the_page_says_what_unknown_plants_cost(tables, tmp_path):
    season = Season(CODE, "winter", tables=tables)
    del season.net["profiles"]
    pp.to_json(season.net, str(tmp_path / "net.json"))
    (1e3 * season.history).add_suffix(" (kW)").rename_axis("time").to_csv(tmp_path / "meters.csv")
    words = [tmp_path / "net.json", "--history", tmp_path / "meters.csv", "--hours", "1", "--json"]
    ran = CliRunner().invoke(main, ["capacity", *map(str, words), "--start", "2016-02-01 04:00"])
    assert ran.exit_code == 0, ran.output
    found = json.loads(ran.stdout)
    assert found["valid_period"] == ["2016-02-01T04:00:00", "2016-02-01T05:00:00"]
    assert (found["hours"][0]["offer_mw"] > 0) == (len(tables) == 3) == (not found["caveats"])
    assert len(tables) == 3 or "8 generators (from no power" in found["caveats"][0]
