"""A stretch passes only on proof, whatever is guessed, on scenarios with known unsafe ticks."""

import numpy as np
import pytest

from pp_netsafe.grid import SHARP
from pp_netsafe.utility.certificate.estimates import Estimates
from pp_netsafe.utility.certificate.ledger import Ledger
from pp_netsafe.utility.certificate.search import Walk

TOP, N, ALLOWED, N_QUICK = 1024, 600, 20, 100
EVERY = np.arange(N)


class Bands:
    """Stands for the flows. Scenario i is unsafe from the tick `first[i]` to `last[i]`."""

    n_ticks = TOP

    def __init__(self, first, last):
        self.first, self.last = np.broadcast_arrays(first, last, EVERY)[:2]

    def judge(self, sample, numbers, low, high, effort, out):
        distance = np.maximum(self.first - high * TOP, low * TOP - self.last)
        out["margin"][numbers] = 1e-4 * (distance[numbers] - 0.5)

    def ledger(self, direction=1, start=0, n_quick=N_QUICK):
        return Ledger(self, None, direction, start, n_scenarios=N, allowed=ALLOWED, n_quick=n_quick)

    def passes(self, tick):
        is_unsafe = (self.first <= tick) & (tick <= self.last)
        return is_unsafe.sum() <= ALLOWED or not is_unsafe[:N_QUICK].any()


def test_a_stretch_passes_with_the_allowed_failures_and_not_with_one_more():
    ledger = Bands(100 + EVERY, TOP).ledger()
    ledger.prove(EVERY, 100 + ALLOWED, SHARP)
    assert not ledger.passes(100 + ALLOWED)
    assert ledger.passed < ledger.start
    ledger.prove(EVERY, 99 + ALLOWED, SHARP)
    assert ledger.passes(99 + ALLOWED)
    assert (ledger.passed, ledger.most_unproven) == (99 + ALLOWED, ALLOWED)


def test_a_safe_verdict_beyond_unsafe_sizes_proves_nothing():
    ledger = Bands(10, 10).ledger()
    ledger.solve(EVERY, 11, 50, SHARP)
    assert (ledger.verdicts["margin"] > 0).all()
    assert ledger.n_unproven(50) == N
    ledger.prove(EVERY, 50, SHARP)
    assert ledger.n_unproven(50) == N


def test_the_quick_test_needs_every_one_of_its_scenarios():
    safe = Bands(TOP, TOP)
    ledger, too_few = safe.ledger(), safe.ledger(n_quick=N + 1)
    too_few.prove(EVERY, 50, SHARP)
    assert not too_few.passes_quick_test(50)
    ledger.prove(np.delete(EVERY, N_QUICK - 1), 50, SHARP)
    assert not ledger.passes_quick_test(50)
    ledger.prove(EVERY[:N_QUICK], 50, SHARP)
    assert ledger.passes_quick_test(50)
    assert ledger.most_unproven == ALLOWED


@pytest.mark.parametrize("ends", [(50, -5), (-5, 50)])
def test_a_proof_for_both_directions_always_includes_the_start(ends):
    flows = Bands(0, 0)
    up, down = flows.ledger(1), flows.ledger(-1)
    assert not len(up.prove_both_ways(down, EVERY, *ends, SHARP))
    assert up.n_unproven(0) == down.n_unproven(0) == N


def walked(seed):
    """The tick at which a walk up from 0 ends, and the first that neither test could pass."""
    rng = np.random.default_rng(seed)
    first = rng.normal(500, 100, N).round()
    flows = Bands(first, first + rng.choice([60, TOP]))  # some are safe again further on
    Walk(ledger := flows.ledger()).advance()
    return ledger.passed, next(tick for tick in range(TOP) if not flows.passes(tick))


@pytest.mark.parametrize("seed", range(4))
def test_the_walk_ends_just_short_of_the_first_unsafe_size(seed):
    passed, unsafe = walked(seed)
    assert unsafe - 100 / 8 < passed < unsafe  # within an eighth of the scenarios' deviation


@pytest.mark.parametrize("seed", range(4))
def test_wild_estimates_do_not_take_the_walk_past_an_unsafe_size(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(Estimates, "reach", lambda *_: int(rng.integers(-TOP, TOP)))
    passed, unsafe = walked(seed)
    assert 0 < passed < unsafe
