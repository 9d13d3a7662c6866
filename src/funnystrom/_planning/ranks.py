"""The kind of sketch, and how far to grow it.

The rule is to spend about as much on rank as the work left would cost. That is within a small factor
of the best split whatever the spectrum does next, and needs no model of it.
"""

import itertools
import math
from bisect import bisect_right
from dataclasses import replace

import numpy as np

from funnystrom._estimators.plan import Growth, Plan
from funnystrom._matrices import Matrix
from funnystrom._planning import forecasts, routes
from funnystrom._planning.history import History, Round, Situation
from funnystrom._planning.work import Work, product_cost, sketch_cost
from funnystrom._preconditioners import Nystrom
from funnystrom._sketches import Pivoted, Products, SignProducts, Sketcher
from funnystrom._support import checks, costs
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

FIRST_RANK = 32  # of a pilot by products; pivoting takes twice as many sooner than another look
TYPICAL_RANK = 128  # by which to choose a kind where the rank is still to be found
_LEAST_SIGNS = 32  # columns, with which sparse signs keep the rows of Ω apart
_CLEAR_GAIN = 1.25  # for any kind over the Gaussian one, which the paper's bounds cover

_MEMORY_SHARE = 0.5  # for a growing sketch
_GROWING_BLOCKS = 1.5  # beyond a sketch's own, while it is copied to a larger array
_SMALL_ARRAYS = 10  # of rank × rank
_MOST_OF_N = 2 / 3  # beyond this rank, an exact route is as cheap

_SHARE = 0.6  # of the cost of the work that is left, which the sketch may cost as well
_LEAST_GROWTH = 1.25  # less is not worth a look
_ROUNDING_UP = 1.4  # a doubling this near to all that is affordable takes that instead
_ONE_MORE_DOUBLING = 4  # times the cost of a rank
_STILL_DECAYING = 1.5  # the middle eigenvalue of Â over its last
_FLAT_RANK = 4000  # (tr A)²/‖A‖²_F, from which no few eigenvalues can matter, if it is also n/4

_BUDGET_SHARE = 0.75  # of a budget that is too small for the tolerance, for rank
_RESERVED_STEPS = 30  # at most; where a probe needs more, a budget does better on rank
_NEARLY_DIAGONAL = 2  # a row's entries over its diagonal one; a graph Laplacian has 1
_NEARLY_ALL = 0.9  # of the trace

_AIM = 0.96  # of a tolerance, since the value that it is relative to is yet to be found
_LEAST_AIM, _LEAST_COLUMNS = 1.2, 16  # the least growth that is aimed at one, as a factor and a sum
_COLUMN_AIM = 4.0, 1.2  # the furthest such growth, and the factor to spare, for a sketch by columns
_PRODUCT_AIM = 2.0, 1.05  # and for one by products
_OPTIMISM = 1.25  # on the trace that each further column may capture, before giving up


# The kind.


def fastest(A: Matrix, k: int, columns_of_arrays: bool = False) -> type[Sketcher]:
    """The kind that reaches rank k soonest.

    Pivoting is a little less accurate, rank for rank, than a random Ω. So it is taken where entries
    are computed on demand, and for stored ones only if the caller makes up for that with rank.
    """
    kinds: list[type[Sketcher]] = [SignProducts] if _LEAST_SIGNS <= k <= A.n / 4 else []
    if A.entries is not None and (columns_of_arrays or A.entries.computed):
        kinds.append(Pivoted)
    best = min(kinds, key=lambda kind: sketch_cost(kind, A, k), default=Products)
    gains = _CLEAR_GAIN * sketch_cost(best, A, k) < sketch_cost(Products, A, k)
    return best if gains else Products


def sketch_for(situation: Situation) -> type[Sketcher]:
    """Under a budget, columns are not taken for products, since they do less."""
    A = situation.system.A
    return fastest(A, min(TYPICAL_RANK, A.n // 4), situation.goal.budget is None)


def largest_rank(kind: type[Sketcher], A: Matrix) -> int:
    """The most columns that memory allows a growing sketch."""
    memory = _MEMORY_SHARE * checks.memory_size()
    columns = memory / ((kind.blocks + _GROWING_BLOCKS) * A.n * A.dtype.itemsize)
    return max(int(min(columns, math.sqrt(memory / (8 * _SMALL_ARRAYS)))), 1)


def _rank(last: Round) -> int:
    """A sketch by columns may have stopped short of its plan."""
    return last.decay.columns if last.decay and last.plan.sketch.by_columns else last.plan.rank


# For an estimate, a solve or draws.


def next_growth(situation: Situation, history: History, work: Work) -> Growth | None:
    """The next stage, if one pays."""
    last, A = history[-1], situation.system.A
    plan, rank = last.plan, _rank(last)
    if not _may_grow(situation, last, work):
        return None
    left = situation.budget - last.products
    most = min(rank + left - _reserve(situation, plan, work), _MOST_OF_N * A.n)
    allowance = min(work.cost, product_cost(situation.system, left) if left < math.inf else left)
    wish = 0.0
    if situation.goal.budget and (
        work.columns * work.steps >= left or situation.goal.spends_budget
    ):
        most, allowance, wish = min(most, _BUDGET_SHARE * situation.budget), math.inf, 4 * rank
        if not rank and _is_mostly_diagonal(situation, int(most)):
            return None
    ranks = range(int(max(min(most, largest_rank(plan.sketch, A)), 0)) + 1)
    affordable = (
        bisect_right(ranks, _SHARE * allowance, key=lambda k: _cost(situation, plan, k)) - 1
    )

    if last.decay is None:
        pilot = FIRST_RANK * (2 if plan.sketch.by_columns else 1)
        if situation.insists:
            return Growth(min(pilot, A.n))
        return Growth(min(affordable, pilot)) if affordable >= FIRST_RANK // 2 else None
    values = last.decay.eigenvalues
    decays = values[len(values) // 2] > _STILL_DECAYING * values[-1]
    ends_soon = last.decay.missing <= 2 * affordable * last.decay.residual_norm
    if affordable < _LEAST_GROWTH * rank or not (decays or ends_soon):
        return None
    wish = max(wish or _rank_for_bounds(situation, history) or 2 * rank, _LEAST_GROWTH * rank)
    takes_all = wish >= 2 * rank and affordable < _ROUNDING_UP * wish
    return Growth(
        affordable if takes_all else min(math.ceil(wish), affordable), _target(situation, history)
    )


def _cost(situation: Situation, plan: Plan, rank: int) -> float:
    return sketch_cost(plan.sketch, situation.system.A, rank) + costs.SKETCH_OVERHEAD


def outlay(situation: Situation, history: History, growth: Growth | None) -> float:
    """The cost of this growth and one more doubling, unless it should meet the tolerance itself."""
    if growth is None:
        return math.inf
    enough = (_rank_for_bounds(situation, history) or math.inf) <= growth.rank
    return _cost(situation, history[-1].plan, growth.rank) * (1 if enough else _ONE_MORE_DOUBLING)


def _may_grow(situation: Situation, last: Round, work: Work) -> bool:
    request, plan, A = situation.request, last.plan, situation.system.A
    if not request.sketched or plan.settled or (plan.preconditioner and plan.preconditioner.exact):
        return False
    if last.decay is not None:
        return not last.decay.exhausted and len(last.decay.eigenvalues) > 0
    if request.preconditioned and Nystrom not in situation.kinds:
        return False
    if situation.insists:
        return True
    if routes.scaling_suffices(situation):
        return False
    squares = A.survey.squares
    return not (squares and A.trace and A.trace / squares * A.trace > max(A.n / 4, _FLAT_RANK))


def _reserve(situation: Situation, plan: Plan, work: Work) -> float:
    """The products kept back from rank for a batch of probes, a small one on a tight budget."""
    if not situation.request.least_probes:
        return 0.0
    probes = forecasts.first_probes(situation, replace(plan, deflated=plan.rank > 0))
    steps = min(work.steps, _RESERVED_STEPS, situation.budget / 20)
    tight = 2 * probes * steps >= situation.budget
    return min((situation.request.least_probes if tight else probes) * steps, situation.budget / 2)


def _is_mostly_diagonal(situation: Situation, rank: int) -> bool:
    """Sign probes are exact on the diagonal. Where A is little else, as a graph Laplacian is, a
    sketch that does not precondition helps only if it takes nearly all of f(A)."""
    A, f, request = situation.system.A, situation.request.f, situation.request
    radii, diagonal = A.survey.radii, A.diagonal
    if request.preconditioned or request.vector or not f.operator_monotone:
        return False
    if radii is None or diagonal is None or (radii > _NEARLY_DIAGONAL * diagonal).any():
        return False
    parts = np.sort(f.attempt(diagonal))[::-1] - f.at_zero
    return bool(parts[: max(rank, 0)].sum() < _NEARLY_ALL * parts.sum())


# Following the bounds from Â.


def _course(history: History) -> list[tuple[int, float, float]]:
    """The rank, the size of the value and its error, at the last three ranks with bounds."""
    widened = history[-1].plan.widened
    points = {
        _rank(each): (_rank(each), each.outcome.bounds.size, each.outcome.bounds.error)
        for each in history
        if each.outcome.bounds and each.plan.widened == widened
    }
    return list(points.values())[-3:]


def _tolerance(situation: Situation, history: History) -> float:
    """For the value that the bounds are heading to, if it goes on moving with their error."""
    if not (points := _course(history)):
        return 0.0
    (_, old, before), (_, size, error) = points[max(len(points) - 2, 0)], points[-1]
    if 0 < error < before < math.inf:
        size = max(size + error * min(max((size - old) / (before - error), -1), 1), 0)
    return situation.goal.tolerance(size)


def _target(situation: Situation, history: History) -> float:
    return _AIM * _tolerance(situation, history)


def _rank_for_bounds(situation: Situation, history: History) -> int | None:
    """The rank at which the error, continued as a power law, meets the tolerance, if that is near.

    A power that has been rising, as that of an exponential decay does, is taken to rise on. A sketch
    by columns stops by itself, so it may aim further and with more to spare.
    """
    points, tolerance = _course(history), _tolerance(situation, history)
    rates = [
        math.log(before / after) / math.log(j / i) if 0 < after < before < math.inf and i else 0.0
        for (i, _, before), (j, _, after) in itertools.pairwise(points)
    ]
    if not (rates and rates[-1] > 0 and 0 < tolerance < points[-1][2]):
        return None
    rank, _, error = points[-1]
    rate = rates[-1] * min(max(rates[-1] / (rates[0] or math.inf), 1), 2)
    furthest, spare = _COLUMN_AIM if history[-1].plan.sketch.by_columns else _PRODUCT_AIM
    logarithm = math.log(spare) + math.log(error / tolerance) / rate
    if logarithm >= math.log(furthest):
        return None
    return max(math.ceil(rank * max(math.exp(logarithm), _LEAST_AIM)), rank + _LEAST_COLUMNS)


# For an approximation.


def limit_of_approximation(situation: Situation, plan: Plan) -> int:
    A = situation.system.A
    width = plan.q if plan.sketch.keeps_powers else 1
    return min(situation.most_rank or A.n, max(largest_rank(plan.sketch, A) // width, 1))


def for_approximation(situation: Situation, history: History) -> Plan | None:
    """Grow towards the tolerance, unless even all the rank that memory allows would not meet it."""
    last = history[-1]
    plan, rank, limit = last.plan, _rank(last), limit_of_approximation(situation, last.plan)
    if last.decay is None:
        return replace(plan, growth=(Growth(min(FIRST_RANK, limit)),))
    bounds = last.outcome.bounds
    assert bounds is not None
    if last.decay.exhausted or rank >= limit or is_hopeless(situation, history):
        return None
    goal = min(_rank_for_bounds(situation, history) or 2 * rank, limit)
    return replace(plan, growth=(*plan.growth, Growth(goal, _target(situation, history))))


def is_hopeless(situation: Situation, history: History) -> bool:
    """Each further column captures no more of the trace than the last ones did. If even so the
    most that memory allows would miss the tolerance, a user's own cap apart, there is no hope."""
    last, A, f = history[-1], situation.system.A, situation.request.f
    limit = limit_of_approximation(situation, last.plan)
    decays = [each.decay for each in history[-2:] if each.decay]
    if limit == (situation.most_rank or A.n) or len(decays) < 2:
        return False
    before, now = decays
    further = limit * now.columns / _rank(last) - now.columns
    gained = float(now.eigenvalues.sum() - before.eigenvalues.sum())
    rate = _OPTIMISM * max(gained, 0) / (now.columns - before.columns)
    missing = now.missing - further * rate
    if not 0 < missing < math.inf or now.columns + further >= A.n:
        return False
    captured = _total(f, now.eigenvalues) + further * _total(f, np.array([rate]))
    others = A.n - now.columns - further
    gap = others * _total(f, np.array([missing / others]))
    return gap > situation.goal.rtol * (captured + gap)


def _total(f: Function, values: Array) -> float:
    return float(f.attempt(values).sum())
