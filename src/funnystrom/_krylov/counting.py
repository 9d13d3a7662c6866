"""How much of a probe's weight lies below a point, by the Chebyshev–Markov–Stieltjes inequalities.

Take any quadrature rule that is exact to degree 2m on m + 1 nodes. The weight below one of its
nodes is at least that of the nodes before it, and at most that with its own. So the rule is given a
node at the point, as a Radau rule is, by the choice of one more entry on the diagonal of T.
"""

from typing import NamedTuple

import numpy as np

from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._support import costs
from funnystrom_core import pool, tridiagonal
from funnystrom_core.arrays import Array

# Near a Ritz value the new entry grows without bound, and would drown the nodes in its rounding.
# It is clipped at this many times ‖T‖, which leaves a valid rule and a somewhat wider bracket.
_LARGEST_ENTRY = 1e3
_BLUR = 16 * _LARGEST_ENTRY * DOUBLE  # of ‖T‖: the rounding in a node


class Bracket(NamedTuple):
    """Two bounds for each probe."""

    low: Array
    high: Array


def weight_below(run: Lanczos, x: float, side: int) -> Bracket:
    """At a point just to this side of x, −1 or 1, so that rounding cannot carry weight across x."""
    alpha, beta = run.coefficients()
    unit = float((np.abs(alpha) + 2 * beta).max()) or 1.0
    squares = run.norms**2
    point = x / unit + 2 * side * _BLUR
    if abs(point) > _LARGEST_ENTRY:
        return Bracket(squares * (point > 0), squares * (point > 0))
    nodes, weights = _rule_through(alpha / unit, beta / unit, run.lengths, point)

    # The nodes descend. The first that is not above the point, and the last that is not below it,
    # are one and the same unless the entry was clipped.
    used = np.arange(nodes.shape[1]) <= run.lengths[:, None]
    under, over = used & (nodes <= point + _BLUR), used & (nodes >= point - _BLUR)
    surely_under = under & (under.cumsum(axis=1) > 1)
    surely_over = over & (over.cumsum(axis=1) < over.sum(axis=1, keepdims=True))
    low, high = (np.vecdot(weights, chosen) for chosen in (surely_under, ~surely_over))
    return Bracket(squares * low, squares * high)


def _rule_through(alpha: Array, beta: Array, lengths: Array, point: float) -> tuple[Array, Array]:
    """The last entry makes the last pivot of T − point·I zero."""
    k, m = alpha.shape
    rows, taken = np.arange(k), np.zeros((k, m + 1))  # from each entry by the one before it
    for j in range(m):
        pivot = alpha[:, j] - point - taken[:, j]
        taken[:, j + 1] = beta[:, j] ** 2 / np.where(np.abs(pivot) > DOUBLE, pivot, DOUBLE)
    alpha, beta = (np.pad(each, ((0, 0), (0, 1))) for each in (alpha, beta))
    alpha[rows, lengths] = np.clip(point + taken[rows, lengths], -_LARGEST_ENTRY, _LARGEST_ENTRY)
    nodes, weights = np.empty((2, k, m + 2))
    floor = min(float(alpha.min()), 0.0) - 2  # below every disc of Gershgorin

    def solve(at: slice) -> None:
        runs = alpha[at], beta[at], lengths[at] + 1
        tridiagonal.rules(*runs, floor, False, nodes[at], weights[at])

    pool.run(solve, pool.split(k, costs.QUADRATURE[1] * m**2 / 2))
    return nodes, weights
