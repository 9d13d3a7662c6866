"""Whether to compress the products with a kernel, and how finely.

These are guesses. The error that compression really makes is in every reading, and if that is too
large, the plan is revised.
"""

import math

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.task import Iteration
from funnystrom._matrices.compressed import building_cost
from funnystrom._multipole.interpolation import FINEST
from funnystrom._planning.history import History, Situation
from funnystrom._support import costs

_COLUMNS = 16  # of a typical product
_PRODUCTS = 4  # that even an easy call takes, and that have to pay for the tree
_CLEAR_GAIN = 1.3  # since a compression that proves too coarse is lost
_NO_SHIFT = 1e-5  # of the mean diagonal entry, as a guess at the least eigenvalue without a shift
_LOOSE_NORM = 30  # ‖W‖² as it is bounded, over 1/shift
_LARGEST_MOVE = 0.01  # of an eigenvalue of M, which is about 1
_SHARE = 0.1  # of the tolerance
_TYPICAL_ERROR = 0.05  # of the tolerance on an entry, as the root mean square of all entries
_TYPICAL_SLOPE = 0.05  # that the linear control leaves of a function of M
_WEAKEST_REFINEMENT = 1e-3  # the factor on a residual, between two exact products in a solve
_COARSER = 10  # in one step towards a tolerance that a tree can reach
_LADDER = 12  # such steps, which span all that it can
_SPARE = 10  # on top of the factor by which the error was too large


def _pays(situation: Situation, tolerance: float) -> bool:
    A = situation.system.A
    if (other := A.compressed(tolerance)) is None:
        return False
    k = min(situation.request.columns or _COLUMNS, _COLUMNS)
    cost = building_cost(other) + _PRODUCTS * other.cost(k)
    return _CLEAR_GAIN * cost + costs.UNNOTICED < _PRODUCTS * A.cost(k)


def _wanted(situation: Situation) -> tuple[float, float]:
    """The tolerance on an entry that should do, and the coarsest that may still be of use."""
    system, request, goal = situation.system, situation.request, situation.goal
    n, mean = system.n, (system.A.trace or 0.0) / system.n
    least = system.shift or _NO_SHIFT * mean
    if request.iteration is Iteration.SOLVE:
        per_share = least / (_TYPICAL_ERROR * math.sqrt(n))
        share = min(_SHARE * 10**-request.digits, _WEAKEST_REFINEMENT)
        return share * per_share, _WEAKEST_REFINEMENT * per_share
    if request.iteration is Iteration.QUADRATURE:
        share = _SHARE * min(max(goal.rtol, goal.atol / n) or _SHARE / n, 1)
        share *= (
            math.sqrt(n) / _TYPICAL_SLOPE if request.preconditioned and not request.inverse else 1
        )
    else:
        share = _SHARE * 10**-request.digits
    if request.preconditioned:
        tolerance = min(share, _LARGEST_MOVE) * least / (_LOOSE_NORM * n)
    else:  # f may be as steep as the square root
        tolerance = share * max(share * mean, system.shift) / n
    return tolerance, _LOOSE_NORM * tolerance


def first(situation: Situation, plan: Plan) -> float:
    """The tolerance for a new call. One that an earlier call has built is kept, if it will do."""
    if situation.system.A.sites is None or (plan.preconditioner and plan.preconditioner.exact):
        return 0.0
    tolerance, coarsest = _wanted(situation)
    if 0 < plan.compression <= tolerance:
        return plan.compression
    ladder = (min(tolerance * _COARSER**step, coarsest) for step in range(_LADDER))
    return next((each for each in dict.fromkeys(ladder) if _pays(situation, each)), 0.0)


def finer(situation: Situation, history: History, excess: float) -> float:
    """After one that left so many times too much error: a finer one, once, and then none."""
    tried = {each.plan.compression for each in history}
    tolerance = history[-1].plan.compression / (
        _SPARE * min(max(excess, 1), 1 / _WEAKEST_REFINEMENT)
    )
    finest = FINEST * (situation.system.A.trace or 0.0) / situation.system.n
    has_room = len(tried) == 1 and history[-1].plan.compression > finest
    return tolerance if has_room and _pays(situation, tolerance) else 0.0
