"""How to predict at new points: by compressed products, from neighbours, or one solve for each."""

import numpy as np

from funnystrom._estimators.plan import Plan
from funnystrom._matrices import Matrix
from funnystrom._matrices.compressed import building_cost
from funnystrom._preconditioners import System
from funnystrom._preconditioners.kernel_vecchia import group_cost
from funnystrom._support import costs
from funnystrom_core.arrays import Array

DRAWS = 64  # that judge local predictions; they show an excess to within a factor of two
NEIGHBOURS = 256, 1024, 2048  # of a group of new points, tried in turn
_STEPS = 4  # of a typical solve for a variance, and of a typical draw
_BLOCK = 32  # columns, at the width of which a solve is priced
_CLEAR_GAIN = 2  # since local predictions may prove too rough
_LARGEST_COVARIANCE = 4000  # points; beyond that, its root costs more than prior draws
_SOLVES_A_DRAW = 4  # that a prior draw and its solve are worth


def quickest(A: Matrix, tolerance: float, k: int) -> Matrix:
    """A or its compression, for one product with k columns."""
    other = A.compressed(tolerance) or A
    cost = other.cost(k) + building_cost(other) + costs.UNNOTICED
    return other if cost < A.cost(k) else A


def compresses_cross(A: Matrix, m: int, weights: Array, error: float) -> bool:
    """Whether a compressed product on the old and m new points beats the block between them."""
    k, growth = weights.shape[1], 1 + m / A.n
    other = quickest(A, error / (float(np.linalg.norm(weights, axis=0).max()) or 1.0), k)
    cost = growth * (other.cost(k) + building_cost(other))
    return other is not A and cost < 2 * m / A.n * A.cost(k)


def local_pays(system: System, plan: Plan | None, neighbours: int, m: int, drawn: bool) -> bool:
    """Whether these neighbours, and any draws yet to come, cost far less than m solves."""
    if plan is None or system.A.entries is None or not system.shift or neighbours > system.n / 2:
        return False
    A = system.compressed(plan.compression).A
    exact = plan.preconditioner is not None and plan.preconditioner.exact
    column = A.n**2 if exact else _STEPS * A.cost(_BLOCK) / _BLOCK
    each = group_cost(system.A.entries, neighbours)  # if no two points are near enough to share
    return _CLEAR_GAIN * (2 * DRAWS * column * (not drawn) + m * each) < m * column


def draws_from_covariance(m: int, size: int, exact: bool) -> bool:
    """That of m points takes m solves, which are cheap only with an exact factor."""
    return m <= _LARGEST_COVARIANCE and (exact or m <= max(_SOLVES_A_DRAW * size, DRAWS))
