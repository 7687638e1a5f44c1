import pytest
from cases import assert_safe_but_for_chance
from service_loop import closed_loop


@pytest.mark.slow
def test_the_promise_holds_across_a_switch_a_kill_and_silence(tmp_path):
    run = closed_loop(tmp_path, seed=0, n_steps=10)
    assert_safe_but_for_chance((run.vm_pu >= 0.95).mean(), len(run))
    assert "infeasible" not in set(run.status)
    # It is no empty promise: in each part the limit is near, and the depot has far more than 20 kW.
    parts = run.groupby("part")
    assert (parts.vm_pu.median() < 0.96).all() and (parts.depot_kw.min() > 100).all()
    before, restarted = (parts.get_group(part).fleet_mw for part in ("after", "restarted"))
    assert restarted.min() > 0.5 * before.mean()


@pytest.mark.slow
def test_the_same_loop_breaks_the_limit_if_the_switch_is_not_reported(tmp_path):
    run = closed_loop(tmp_path, seed=0, n_steps=2, is_reported=False)
    assert (run.vm_pu < 0.95).tolist() == [False] * 4 + [True] * (len(run) - 4)
