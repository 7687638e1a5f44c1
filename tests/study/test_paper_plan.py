from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from cases import chain

from pp_netsafe.study import RunOptions, paper

SHORT = RunOptions(hours=0.05, dt_s=60)


@pytest.fixture
def net_file(tmp_path):
    net = chain(load_mw=0.5)
    pp.create_sgen(net, 1, 0.1)
    pp.to_json(net, path := str(tmp_path / "net.json"))
    return path


def test_the_interval_is_students_and_one_value_has_none():
    # The 97.5 % point of t with two degrees of freedom is 4.303, and the standard error is 1/√3.
    assert f"{paper.Mean.of([1.0, 2.0, 3.0]):.2f}" == "2.00 ± 2.48"
    assert f"{paper.Mean.of([0.25]):.2f}" == "0.25"


def test_only_the_papers_rows_use_its_method(net_file):
    runs = paper.Paper(net_file, run=SHORT).plan()
    methods = {
        (run.policy, run.epsilon, run.suffix): (run.options.method, run.options.estimator)
        for run in runs
    }
    assert len(runs) == len(paper.ALGORITHMS)
    for row in paper.ALGORITHMS:
        is_papers = methods[row.policy, row.epsilon, row.suffix] == ("chernoff", "flat")
        assert is_papers == row.name.startswith("Paper's method")
    assert all(np.array_equal(run.reference_mw, runs[0].reference_mw) for run in runs)


def test_days_share_no_seed_and_more_seeds_keep_the_earlier_runs(net_file, tmp_path):
    (day := tmp_path / "day.csv").write_text("time,signal\n" + "".join(
        f"13:0{minute}:00,0.5\n" for minute in range(5)
    ))  # fmt: skip
    one = paper.Paper(net_file, ("synthetic", str(day)), run=SHORT)
    few, more = one.plan(), replace(one, n_seeds=2).plan()
    assert sorted(run.seed for run in more if run.policy == "opf") == [0, 1, 2, 3]
    assert len({run.name for run in more}) == len(more) == 2 * len(few)
    assert {(r.name, r.fingerprint) for r in few} < {(r.name, r.fingerprint) for r in more}


def test_the_curve_falls_from_safe_to_unsafe_on_the_built_in_feeder():
    curve = paper.safety_curve(paper.Paper(run=SHORT).plan()[0], [-1, 0, 0.1, 1]).safety
    assert curve[-1] > 0.99
    assert 0.99 > curve[0] > curve[0.1] > curve[1]
    assert curve[1] < 0.01
