import json
import os
import threading
import time

import pytest
from click.testing import CliRunner

from pp_netsafe.cli import main

distributed = pytest.importorskip("distributed")
STUDY = ["study", "--hours", "0.25", "--seed", "1", "2", "3", "--epsilon", "0.05", "--json"]


def runs(*more):
    result = CliRunner().invoke(main, [*STUDY, *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [run | {"seconds": None} for run in json.loads(result.stdout)["runs"]]


def test_a_cluster_gives_the_serial_results_though_a_worker_is_ended(tmp_path):
    serial, ended = runs(), []
    assert runs("--workers", 1) == serial
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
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
