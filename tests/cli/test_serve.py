"""`pp-netsafe serve` as a user starts it: its own process, on the machine's clock."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from service_cases import OPENADR, call, feeder, limits_at, logged_in, ok, saved


@contextmanager
def demo(folder):
    args = ["serve", "--demo", "--state", folder, "--port", "0", "--dt", "2", "--hours", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "pp_netsafe", *args], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "synthetic" in process.stdout.readline()
            yield process, json.loads((folder / "demo.json").read_text())
        finally:
            process.kill()


def first_status(client, is_wanted):
    for _ in range(300):
        if is_wanted(status := ok(client.get("/api/status"))):
            return status
        time.sleep(0.2)
    pytest.fail(str(status))


@pytest.mark.slow
def test_the_demo_plays_outlives_a_kill_and_audits(tmp_path):
    folder, tie = tmp_path / "state", {"element_type": "switch", "element": "tie", "closed": True}
    with demo(folder) as (_, first):
        assert first["url"] == first["status_page"] + OPENADR and "//127.0.0.1:" in first["url"]
        assert (folder / "demo.json").stat().st_mode & 0o077 == 0
        operator = logged_in(first["status_page"], first["operator"])
        status = first_status(operator, lambda one: one["account"]["n_readings"] and one["ahead"])
        assert {one["health"] for one in status["sensors"]} == {"ok"}
        assert len(first["aggregators"]) == 2
        for credentials in first["aggregators"].values():
            events = ok(logged_in(first["status_page"], credentials).get(f"{OPENADR}/events"))
            assert max(limits_at(events, events[0]["targets"][0], time.time())) > 100
        assert "in use by another" in call("serve", "--demo", "--state", folder, status=2).stderr
        ok(operator.post("/api/changes", json=[tie]))
    with demo(folder) as (process, second):
        assert second["aggregators"] == first["aggregators"]
        operator.base_url = second["status_page"]  # its token is still good
        resumed = first_status(operator, lambda one: one["is_healthy"])
        assert resumed["changes"] == ["switch 2: closed is true"]
        assert resumed["account"]["n_readings"] >= status["account"]["n_readings"]
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert "All agree" in call("audit", folder).stdout


def test_what_cannot_be_served_is_refused_by_name(tmp_path):
    net, state = saved(feeder(), tmp_path), ("--state", tmp_path / "s")
    assert "Give NET" in call("serve", *state, status=2).stderr
    assert "Drop it, or NET" in call("serve", net, "--demo", *state, status=2).stderr
    assert "--max-rate" in call("serve", net, *state, "--max-rate", 0, status=2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert (
            "another --port"
            in call("serve", net, *state, "--port", taken.getsockname()[1], status=2).stderr
        )
    assert not (tmp_path / "s").exists()
    call("bound", net, *state)
    assert "--new-setup" in call("serve", *state, "--port", 0, status=2).stderr
    assert "no demo" in call("serve", "--demo", *state, "--port", 0, status=2).stderr


def test_without_the_extra_it_names_the_command_that_installs_it(tmp_path, monkeypatch):
    for name in [
        one
        for one in sys.modules
        if one.startswith(("pp_netsafe.service.web", "pp_netsafe.cli.serve"))
    ]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("pp_netsafe.service.web")
    monkeypatch.setitem(sys.modules, "fastapi", None)
    refused = call("serve", "--demo", "--state", tmp_path / "s", status=2)
    assert "pip install 'pp-netsafe[serve]'" in refused.stderr
