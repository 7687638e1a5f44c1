import json

import pandapower as pp
import pytest
from cases import chain, reading_of
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "degraded"),
    [
        ([0, 10, 10, 20, 30], [2]),
        ([0, 10, 1e12, 30, 40], [2]),
        ([0, 10, 10, 10, 10, 50], [2, 3, 4]),
        ([5000, 5010, 0, 10, 20, 30], [2, 3]),
    ],
    ids=["a line twice", "far ahead", "frozen", "reset"],
)
def test_good_lines_after_a_wrong_time_are_believed(tmp_path, times, degraded):
    net = chain(load_mw=0.7)
    ns.create_tcl_fleet(net, 1, 200)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    report = {"w_on": 0.0, "w_off": 0.0}
    lines = [json.dumps({"reading": reading_of(net, t).to_dict(), "report": report}) for t in times]
    result = CliRunner().invoke(main, ["bound", path], input="\n".join(lines))
    answers = [json.loads(text) for text in result.stdout.splitlines()]
    assert [k for k, answer in enumerate(answers) if answer["degraded"]] == degraded
    assert answers[-1]["time_s"] == times[-1] + 10


def test_iso_times_and_a_device_list_answer_as_seconds_do(tmp_path):
    pp.to_json(chain(), path := str(tmp_path / "net.json"))
    (devices := tmp_path / "devices.csv").write_text("bus,count\n1,200\n")

    def answers(*times):
        reading, report = {"p_mw": {"1": 1.0}, "q_mvar": {"1": 0.1}}, {"w_on": 0, "w_off": 0}
        lines = [json.dumps({"reading": reading | {"time_s": t}, "report": report}) for t in times]
        args = ["bound", path, "--devices", str(devices), "--start", "01:00"]
        result = CliRunner().invoke(main, args, input="\n".join(lines))
        return [json.loads(text) for text in result.stdout.splitlines()]

    # The clocks go forward between the first two. The others are refused.
    good = "2024-03-31T01:59:50+01:00", "2024-03-31T03:00:00+02:00"
    found = answers(*good, "2024-03-31T03:00:10", "noon", 20)
    assert found[:2] == answers(3590, 3600)
    assert [answer["type"] for answer in found] == ["command_set"] * 2 + ["error"] * 3
