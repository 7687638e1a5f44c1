"""The promise, on problems whose true risk is known in closed form."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, chain
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pp_netsafe as ns
from pp_netsafe.utility.certificate.confidence import (
    allowed_failures,
    chernoff_scenarios,
    risk_limit,
)

N, RATED = 200, 0.006
REPORT = ns.FleetReport(0.02, 0.05)


class Exact:
    """One bus behind 0.04 pu of resistance. Only devices draw q, so the meter shows how many."""

    def __init__(self, n_on=60, load_mw=0.6, std_mw=0.05, limits=None):
        self.net = chain(load_mw=load_mw)
        ns.create_tcl_fleet(self.net, 1, N, spec=FIXED)
        self.net.tcl.q_rated_mvar = 0.002
        self.loads = ns.NormalLoads(self.net, std=std_mw / abs(load_mw))
        self.n_on, self.load, self.limits = (
            n_on,
            stats.norm(load_mw, std_mw),
            limits or ns.Limits(0.95, None, None),
        )
        self.reading = ns.MeterReading(
            0, pd.Series({1: load_mw + n_on * RATED}), pd.Series({1: n_on * 0.002})
        )

    def utility(self, **options):
        return ns.Utility(self.net, self.loads, limits=self.limits, **options)

    def risk(self, command):
        counts, n_on = np.arange(N + 1), self.n_on
        stay = stats.binom.pmf(counts, n_on, 0.95 * (1 - max(-command, 0)))
        come = stats.binom.pmf(counts, N - n_on, 0.02 + 0.98 * max(command, 0))

        def load_at(vm):  # from |V|⁴ + (2rP − 1)|V|² + r²(P² + Q²) = 0
            return (np.sqrt(vm**2 - (0.04 * counts * 0.002) ** 2) - vm**2) / 0.04 - counts * RATED

        unsafe = self.load.sf(load_at(0.95))
        if self.limits.max_vm_pu is not None:
            unsafe += self.load.cdf(load_at(self.limits.max_vm_pu[1]))
        return np.convolve(stay, come)[: N + 1] @ unsafe


@given(st.integers(1, 5000), st.floats(0.001, 0.5), st.floats(1e-6, 0.3))
def test_allowed_failures_is_the_largest_count_that_proves_epsilon(size, epsilon, beta):
    allowed = allowed_failures(size, epsilon, beta)
    assert (
        stats.binom.cdf(allowed, size, epsilon)
        <= beta
        < stats.binom.cdf(allowed + 1, size, epsilon)
    )
    assert risk_limit(allowed + 1, size, beta) > epsilon
    assert allowed < 0 or risk_limit(allowed, size, beta) <= epsilon


def test_theorem_one_needs_the_published_sample_sizes():
    assert chernoff_scenarios(1.0, 0.05, 1e-3) == pytest.approx(5600, rel=0.01)
    assert chernoff_scenarios(1.0, 0.02, 1e-3) == pytest.approx(34_800, rel=0.01)
    assert chernoff_scenarios(0.95, 0.05, 1e-3) > 1e20


def bounds(problem, n_steps, **options):
    """Independent bounds: the flat prior keeps nothing, and each step has fresh scenarios."""
    utility, first = problem.utility(estimator="flat", **options), problem.reading
    return [
        utility.bound(ns.MeterReading(10 * k, first.p_mw, first.q_mvar), REPORT)
        for k in range(n_steps)
    ]


@pytest.mark.slow
def test_the_true_risk_exceeds_epsilon_as_rarely_as_beta_allows():
    problem = Exact()
    risks = np.array([problem.risk(found.u_max) for found in bounds(problem, 600, beta=0.1)])
    assert 0.03 < (risks > 0.05).mean() < 0.1 + 3 * np.sqrt(0.1 * 0.9 / 600)


@pytest.mark.parametrize("epsilon", [0.05, 0.02])
def test_over_many_seeds_the_bound_is_safe_and_tight(epsilon):
    problem = Exact()
    found = [
        problem.utility(epsilon=epsilon, seed=seed).bound(problem.reading, REPORT)
        for seed in range(40)
    ]
    risks = np.array([problem.risk(one.u_max) for one in found])
    assert (risks > epsilon).sum() <= stats.binom.ppf(0.999, len(risks), 0.001)  # β for each seed
    assert 0.68 * epsilon < risks.mean() < epsilon
    assert {(one.status, one.u_min, str(one.binding_max)) for one in found} == {
        ("bounded", -1, "min_vm_pu at bus 1")
    }
    assert all(one.risk_bound <= epsilon for one in found)


@pytest.mark.parametrize("method", ["exact", "chernoff"])
def test_both_sides_share_one_epsilon(method):
    problem = Exact(
        limits=ns.Limits(0.95, pd.Series({1: 0.9615}), None)
    )  # so narrow that the two tails overlap
    for found in bounds(problem, 15 if method == "exact" else 2, method=method):
        risks = [problem.risk(command) for command in np.linspace(found.u_min, found.u_max, 9)]
        assert found.status == "bounded"
        assert 0.02 < min(risks[0], risks[-1]) <= max(risks) <= 0.05
        assert (found.binding_min.limit, found.binding_max.limit) == ("max_vm_pu", "min_vm_pu")


def test_the_papers_method_is_safe_at_many_times_the_scenarios():
    problem = Exact()
    (paper,), (ours,) = (bounds(problem, 1, method=method) for method in ("chernoff", "exact"))
    assert 0.02 < problem.risk(paper.u_max) < 0.05
    assert paper.n_scenarios > 30 * ours.n_scenarios


@pytest.mark.parametrize("method", ["exact", "chernoff"])
@pytest.mark.parametrize(
    ("options", "best"),
    [({"load_mw": 1.15}, -1.0), ({"limits": ns.Limits(0.95, pd.Series({1: 0.956}), None)}, 0.19)],
)
def test_when_nothing_is_safe_the_least_risky_command_is_sent(options, best, method):
    problem = Exact(**options)
    (found,) = bounds(problem, 1, method=method)
    assert found.status == "infeasible"
    assert found.u_min == found.u_max == pytest.approx(best, abs=0.08)
    assert 0.05 < problem.risk(found.u_max) <= found.risk_bound < problem.risk(found.u_max) + 0.06


def test_a_roomy_net_leaves_the_command_free():
    problem = Exact(load_mw=-0.5)
    (found,) = bounds(problem, 1)
    assert (found.u_min, found.u_max, found.status, found.binding_max) == (-1, 1, "free", None)
    assert found.risk_bound < 0.005


def test_divergence_is_unsafe_with_every_limit_off():
    problem = Exact(load_mw=5.5, limits=ns.Limits(None, None, None))
    (found,) = bounds(problem, 1)
    assert found.binding_max.limit == "convergence"
    assert 5.5 + RATED * (57 + 140 * found.u_max) == pytest.approx(6.25 - 0.13, abs=0.06)


def test_the_safety_curve_brackets_the_truth_and_changes_nothing():
    problem, commands = Exact(), [-0.5, 0.1, 0.15, 0.2, 0.25, 0.3, 0.9]
    utility = problem.utility()
    curve = utility.safety_curve(problem.reading, REPORT, commands, n_scenarios=200_000)
    truth = [1 - problem.risk(command) for command in commands]
    assert (curve.low - 1e-3 <= truth).all()  # the slack is for the 49-knot normal curve
    assert (curve.high + 1e-3 >= truth).all()
    assert utility.bound(problem.reading, REPORT) == problem.utility().bound(
        problem.reading, REPORT
    )


def test_generation_is_uncertain_too():
    problem = Exact(limits=ns.Limits(0.95, 1.05, None))
    pp.create_sgen(problem.net, 1, 2.1)
    ends = []
    for sgen_std in (0.0, 0.05):
        problem.loads = ns.NormalLoads(problem.net, std=0.01, sgen_std=sgen_std)
        ends.append(bounds(problem, 1)[0].u_min)
    assert -1 < ends[0] < ends[1] - 0.2
