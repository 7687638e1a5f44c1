"""The three rules of fairness. Each finds widths x, from 0 to `most`, with use·x ≤ 1.

A row of `use` is one limit, and holds the share of its room that each MW of a width takes.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from pp_netsafe.common.arrays import Bools, Floats

# A limit does not *touch* a width that costs it under this share of the dearest one, such as a
# charger on another feeder. That is so only while all those together take little of its room.
_MINOR, _MOST_OF_MINORS = 0.05, 0.25
_FIRST_LIMITS = 200  # that are solved for together. Others join them once they are broken.


def touching(use: Floats, most: Floats) -> Bools:
    """Return the widths that each limit touches."""
    is_minor = use < _MINOR * use.max(axis=1, keepdims=True, initial=0)
    is_minor &= ((use * is_minor) @ most <= _MOST_OF_MINORS)[:, None]
    return ~is_minor & (use > 0)


def _equal(use: Floats, most: Floats) -> Floats:
    """Max-min fair: all grow together, and those that no full limit touches go on."""
    touches, found = touching(use, most), most
    major, minor = use * touches, use * ~touches
    for _ in range(2):  # first the untouched are taken to get all, and then what they did get
        left, found, is_growing = 1 - minor @ found, np.zeros(len(most)), most > 0
        rate = major @ is_growing
        while is_growing.any():
            levels = np.divide(left, rate, out=np.full(len(rate), np.inf), where=rate > 1e-9)
            level = levels.min(initial=np.inf)
            if not (stops := is_growing & (most <= level)).any():
                stops = is_growing & touches[levels <= level * (1 + 1e-3)].any(axis=0)
                stops = stops if stops.any() else is_growing
            found[stops], is_growing = most[stops].clip(max=max(level, 0)), is_growing & ~stops
            left, rate = left - major[:, stops] @ found[stops], rate - major[:, stops].sum(axis=1)
            rate[~touches[:, is_growing].any(axis=1)] = 0
    return found


def _proportional(use: Floats, most: Floats) -> Floats:
    """The largest Σ log x, through the dual: each width is 1 over the price of what it uses."""

    def widths(prices: Floats) -> Floats:
        return 1 / np.maximum(prices @ use, 1 / most)

    def dual(prices: Floats) -> tuple[float, Floats]:
        left = 1 - use @ (x := widths(prices))
        return float(np.log(x).sum() + prices @ left), left

    prices = np.full(len(use), len(most) / len(use))
    bounds, options = optimize.Bounds(0, np.inf), {"maxiter": 300, "gtol": 1e-3, "ftol": 1e-12}
    found = optimize.minimize(
        dual, prices, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return widths(found.x)


def _total(use: Floats, most: Floats) -> Floats:
    """The largest Σ x: a linear program, in shares of `most`."""
    matrix = use * most
    matrix = sparse.csr_array(matrix * (matrix > 1e-4 * matrix.max(axis=1, keepdims=True)))
    found = optimize.linprog(-most / most.max(), matrix, np.ones(len(use)), bounds=(0, 1))
    return most * found.x.clip(0, 1) if found.success else _equal(use, most)


RULES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "equal": _equal, "proportional": _proportional, "total": _total,
}  # fmt: skip


def share_out(fairness: str, use: Floats, most: Floats) -> Floats:
    """Return the widths by one of the RULES. Most limits never bind, and are left out of it."""
    found, chosen = most, np.zeros(len(use), bool)
    for _ in range(20):
        used = use @ found.astype(use.dtype)
        if not len(broken := np.flatnonzero((used > 1.005) & ~chosen)):
            break
        if len(broken) > _FIRST_LIMITS:  # for each width, the worst of those that it adds to most
            own = use[broken]
            weight = own * (used[broken] / own.max(axis=1)).astype(use.dtype)[:, None]
            broken = broken[np.append(weight.argmax(axis=0), used[broken].argmax())]
        chosen[broken] = True
        found = RULES[fairness](use[chosen].astype(float), most)
    return found
