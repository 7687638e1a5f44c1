"""What a count of unsafe scenarios proves."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

# The default sample is sized so that the bound's mean risk falls short of ε by about this share.
_SHORTFALL = 0.25
_ROUND_TO = 64  # scenarios, which fill whole blocks


class ChanceConstraint(NamedTuple):
    """The risk that is allowed, the chance of being wrong about it, and the sample size if set."""

    epsilon: float
    beta: float
    n_scenarios: int | None


class Certificate(NamedTuple):
    """The sizes from `low` to `high`, at each of which the risk is at most `risk_bound`.

    Unless it `is_feasible`, that is above ε, and both are the size with the least risk.
    """

    low: float
    high: float
    is_feasible: bool
    risk_bound: float
    n_scenarios: int
    low_limit: int | None  # the limit that stops that end, as `NetLimits.binding` takes it
    high_limit: int | None


@lru_cache(maxsize=64)
def allowed_failures(n_scenarios: int, epsilon: float, beta: float) -> int:
    """Return the most unsafe scenarios that still prove a risk ≤ `epsilon`; -1 if none will do.

    That is the largest k with P(Binomial(n_scenarios, epsilon) ≤ k) ≤ beta (Wilks, 1941).
    """
    chances = special.bdtr(np.arange(n_scenarios), n_scenarios, epsilon)
    return int(np.searchsorted(chances, beta, side="right")) - 1


@lru_cache(maxsize=1024)
def risk_limit(n_unsafe: int, n_scenarios: int, beta: float) -> float:
    """Return the upper confidence limit on the risk, at level 1 − beta (Clopper and Pearson)."""
    if n_unsafe >= n_scenarios:
        return 1.0
    return float(1 - special.betaincinv(n_scenarios - n_unsafe, n_unsafe + 1, beta))


@lru_cache(maxsize=64)
def default_scenarios(epsilon: float, beta: float) -> int:
    """Return the size of the one-pass sample: about 3,000 at ε = 0.05 and β = 0.001."""
    deviations = max(-special.ndtri(beta), 2.0)
    wanted = max((deviations / _SHORTFALL) ** 2 * (1 - epsilon) / epsilon, 1024)
    return math.ceil(min(wanted, 1e18) / _ROUND_TO) * _ROUND_TO


def chernoff_scenarios(safe_share: float, epsilon: float, beta: float) -> float:
    """Return the sample size above which the paper's Theorem 1 accepts a size.

    With m the safe share, its conditions (11) and (12) are

        m > 1 − ε    and    n > ln(1/β) / ((m + ε)·ln(m + ε) − (m + ε − 1)).
    """
    gap = epsilon - (1 - safe_share)
    rate = (1 + gap) * math.log1p(gap) - gap if gap > 0 else 0.0
    return math.log(1 / beta) / rate if rate > 0 else math.inf
