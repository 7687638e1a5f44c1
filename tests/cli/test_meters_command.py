import json
import shlex

import pandapower as pp
import pytest
from click.testing import CliRunner

from pp_netsafe.cli import meters
from pp_netsafe.cli.program import main
from pp_netsafe.errors import InputError, NetSafeWarning

TEXT = "time,mill,farm\n2024-01-22 00:00,4,1\n2024-01-22 00:15,,2\n2024-01-22 00:30,6,1\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "meters.csv").write_text(TEXT)
    return str(tmp_path / "meters.csv")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, name=["source", "farm", "mill"])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, [1, 2, 2], [0.002, 0.003, 0.004], name=["barn", "wheel", None])
    path = str(tmp_path_factory.mktemp("net") / "net.json")
    pp.to_json(net, path)
    return path


def test_says_what_was_read(file, capsys):
    meters.run(file, None, {"meters_by": None, "unit": "kW"}, True)
    facts = json.loads(capsys.readouterr().out)
    assert (facts["layout"], facts["step_s"], facts["end"]) == ("wide", 900, "2024-01-22T00:45:00")
    mill = facts["meters"][0]
    assert (mill["unit"], mill["n_gaps"], mill["peak_mw"]) == ("kW", 1, 0.006)
    assert mill["peak_at"] == "2024-01-22T00:30:00"


def test_names_the_matched_loads(file, net, capsys):
    meters.run(file, net, {"meters_by": "bus_name", "unit": "kW"}, False)
    *_, mill, farm = capsys.readouterr().out.splitlines()
    assert mill.endswith("load 1 (wheel), load 2")
    assert farm.endswith("load 0 (barn)")


def test_wrong_unit_shows_against_the_net(file, net):
    with pytest.warns(NetSafeWarning, match=r"'mill' \(peak 6 MW, against 0.007 MW at bus 2"):
        meters.run(file, net, {"unit": "MW"}, True)


def test_meters_by_needs_a_net(file):
    with pytest.raises(InputError, match="--net"):
        meters.run(file, None, {"meters_by": "bus"}, False)


@pytest.mark.parametrize(("given", "peak_mw"), [([], 0.003), (["--column", "Grid export"], 0.002)])
def test_printed_options_can_be_pasted(tmp_path, given, peak_mw):
    rows = [
        f"m,2024-01-22 0{hour}:00,Grid {way},{value}"
        for hour in range(3)
        for way, value in (("import", 5 - hour), ("export", 2))
    ]
    (path := tmp_path / "long.csv").write_text("\n".join(["meter,read at,way,value", *rows]))

    def facts(*flags):
        return json.loads(CliRunner().invoke(main, ["meters", str(path), "--json", *flags]).stdout)

    first = facts("--unit", "kW", *given)
    assert first["meters"][0]["peak_mw"] == peak_mw
    assert "--time-column 'read at' --meter-column meter --channel-column way" in first["options"]
    assert facts(*shlex.split(first["options"]))["meters"] == first["meters"]
