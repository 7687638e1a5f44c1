"""No false envelope on random nets, by a judge that shares no code with the certificate."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_cases import EPSILON
from random_envelope_cases import BalancedCase, PhaseCase


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BalancedCase, PhaseCase])
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_schedule_keeps_its_risk_bound_under_the_worst_use(kind, seed):
    found = kind(seed).findings()
    assert found["highest"] <= max(found["risk_bound"], EPSILON)
    assert (found["risk_bound"] > EPSILON) == (found["status"] == "infeasible")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BalancedCase, PhaseCase])
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_live_envelopes_and_a_command_set_keep_one_promise(kind, seed):
    found = kind(seed, is_live=True).findings()
    assert found["status"] == "infeasible" or found["highest"] <= EPSILON


@pytest.mark.parametrize("kind", [BalancedCase, PhaseCase])
def test_the_judge_finds_the_whole_ranges_unsafe(kind):
    risks = [(case := kind(seed)).worst_risk(case.ranges(), size=200) for seed in range(3)]
    assert max(risks) > 0.5
