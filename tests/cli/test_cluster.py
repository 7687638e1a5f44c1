import asyncio
import json
import os
import subprocess
import sys
import threading
import time

import pytest
from click.testing import CliRunner

from pp_netsafe.cli.program import main
from pp_netsafe.study import batch

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
STUDY = ["study", "--hours", "0.25", "--seed", "1", "2", "3", "--epsilon", "0.05", "--json"]
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
PATIENCE = "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT"
TWO_RUNS = ["study", "--hours", "0.02", "--seed", "1", "2", "--policy", "tracking", "--json"]


def runs(*more):
    result = CliRunner().invoke(main, [*STUDY, *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [run | {"seconds": None} for run in json.loads(result.stdout)["runs"]]


def test_a_cluster_gives_the_serial_results_though_a_worker_is_ended(tmp_path):
    serial, ended = runs(), []
    assert runs("--workers", 1) == serial
    with (
        distributed.LocalCluster(n_workers=2, **LOCAL) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)

        def end_a_busy_worker():
            for _ in range(1200):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and list(tmp_path.glob("*.json")):
                    os.kill(pids[busy[0]], 9)
                    return ended.append(busy[0])
                time.sleep(0.05)
            return None

        (thread := threading.Thread(target=end_a_busy_worker)).start()
        assert runs("--scheduler", cluster.scheduler_address, "--out", tmp_path) == serial
        thread.join()
    assert ended
    assert len(list(tmp_path.glob("*.json"))) == 6


def wait_until(happened):
    deadline = time.monotonic() + 300
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class OnlyTheFirstRun(distributed.WorkerPlugin):
    """Leaves the worker no thread once it has begun a run, so that the next one waits."""

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            self.worker.state.nthreads = 0


@pytest.mark.parametrize(
    ("loss", "message"), [("scheduler", "was lost"), ("workers", "has had no workers for 1 s")]
)
def test_finished_runs_outlive_the_cluster(tmp_path, loss, message):
    command = [*TWO_RUNS, "--out", str(tmp_path)]
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as cluster:
        with distributed.Client(cluster) as client:
            client.register_plugin(OnlyTheFirstRun())
        address = cluster.scheduler_address
        study = subprocess.Popen(
            [sys.executable, "-m", "pp_netsafe", *command, "--scheduler", address],
            env=os.environ | {PATIENCE: "1s" if loss == "workers" else "60s"},
            stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        )  # fmt: skip
        try:
            wait_until(lambda: list(tmp_path.glob("*.json")) or study.poll() is not None)
            cluster.scale(0) if loss == "workers" else cluster.close()
            printed, said = study.communicate(timeout=120)
        finally:
            study.kill()
    assert study.returncode == 2
    assert "Traceback" not in said
    assert f"{address} {message}" in said
    assert "1 of 2 runs are kept" in said
    (kept,) = json.loads(printed)["runs"]
    assert (tmp_path / "report.html").exists()

    resumed = CliRunner().invoke(main, command, catch_exceptions=False)
    assert resumed.exit_code == 0
    both = json.loads(resumed.stdout)["runs"]
    assert len(both) == 2
    assert kept in both  # with its seconds, so it was not done again


def test_a_worker_that_comes_late_is_waited_for():
    with distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as cluster:

        def start_a_worker():
            wait_until(lambda: cluster.scheduler.tasks)
            time.sleep(1)
            cluster.scale(1)

        (thread := threading.Thread(target=start_a_worker)).start()
        result = CliRunner().invoke(main, [*TWO_RUNS, "--scheduler", cluster.scheduler_address])
        thread.join()
    assert result.exit_code == 0
    assert result.stderr.count("has no workers. Waiting up to 60 s") == 1
    assert len(json.loads(result.stdout)["runs"]) == 2


def test_a_scheduler_that_stops_answering_is_lost(monkeypatch):
    async def never(**_):
        await asyncio.Event().wait()

    monkeypatch.setattr(batch, "_ANSWER_S", 1)
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **LOCAL) as cluster:
        cluster.scheduler.handlers["ncores"] = never
        result = CliRunner().invoke(main, [*TWO_RUNS, "--scheduler", cluster.scheduler_address])
    assert result.exit_code == 2
    assert "was lost" in result.stderr
    assert "No run has finished." in result.stderr


def test_a_worker_without_the_package_is_named(monkeypatch):
    def missing(*_):
        raise ModuleNotFoundError("No module named 'pp_netsafe'")

    monkeypatch.setattr(batch, "_work", missing)
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as cluster:
        result = CliRunner().invoke(main, [*TWO_RUNS, "--scheduler", cluster.scheduler_address])
    assert result.exit_code == 2
    assert result.stderr.count("No module named 'pp_netsafe'). Check that the scheduler") == 2
