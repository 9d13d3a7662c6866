"""The kind of sketch, and how far to grow it.

The rule is to spend about as much on rank as the work left would cost. That is within a small
factor of the best split whatever the spectrum does next, and needs no model of it.
"""

import itertools
import math
from bisect import bisect_right
from dataclasses import replace
from functools import partial

import numpy as np

from funnystrom._estimators.plan import Growth, Plan
from funnystrom._matrices import Matrix
from funnystrom._planning import batches, forecasts, routes
from funnystrom._planning.history import History, Round, Situation
from funnystrom._planning.work import Work, growth_cost, product_cost, sketch_cost
from funnystrom._preconditioners import Nystrom
from funnystrom._sketches import Pivoted, Products, SignProducts, Sketcher
from funnystrom._support import checks, costs
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

FIRST_RANK = 32  # of a pilot by products; pivoting takes twice as many sooner than another look
TYPICAL_RANK = 128  # by which to choose a kind where the rank is still to be found
_LEAST_SIGNS = 32  # columns, with which sparse signs keep the rows of Ω apart
_CLEAR_GAIN = 1.25  # for any kind over the Gaussian one, which the paper's bounds cover

_LEAST_SELF_PROBING = 20  # columns; so many signs all but never miss a direction
_MOST_SELF_PROBING = 512  # past which orthogonalising them may outweigh a black box's products

_MEMORY_SHARE = 0.5  # for a growing sketch
_GROWING_BLOCKS = 1.5  # beyond a sketch's own, while it is copied to a larger array
_SMALL_ARRAYS = 10  # of rank × rank
_MOST_OF_N = 2 / 3  # beyond this rank, an exact route is as cheap

_SHARE = 0.6  # of the cost of the work that is left, which the sketch may cost as well
_LEAST_GROWTH = 1.25  # less is not worth a look
_FAST_GROWTH = 4  # in place of a doubling, while twice that rank is still affordable
_ROUNDING_UP = 1.4  # a doubling this near to all that is affordable takes that instead
_ONE_MORE_DOUBLING = 4  # times the cost of a rank
_STILL_DECAYING = 1.5  # the middle eigenvalue of Â over its last
_FLAT_RANK = 4000  # (tr A)²/‖A‖²_F, from which no few eigenvalues can matter, if it is also n/4

_BUDGET_SHARE = 0.75  # of a budget that is too small for the tolerance, for rank
_ON_A_GUESS = 4  # times the work, for rank, while no batch has shown that the budget is too small
_TELLING_STEPS = 8  # a batch gets so many to show that it fits the budget, before rank takes that
_RESERVED_STEPS = 30  # at most; where a probe needs more, a budget does better on rank
_NEARLY_DIAGONAL = 2  # a row's entries over its diagonal one; a graph Laplacian has 1
_NEARLY_ALL = 0.9  # of the trace

_AIM = 0.96  # of a tolerance, since the value that it is relative to is yet to be found
_LEAST_AIM, _LEAST_COLUMNS = 1.2, 16  # the least growth that is aimed at one, as a factor and a sum
_SPARE = 1.05  # on the rank that should meet it
_SPARE_COLUMNS = 1.4  # on top of that for a sketch by columns, which stops by itself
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


def sketch_gives_trace(A: Matrix, budget: int | None) -> bool:
    """Whether tr A should spend its whole budget on a sketch whose columns are also its probes."""
    return budget is not None and _LEAST_SELF_PROBING <= budget <= min(
        _MOST_SELF_PROBING, A.n // 2, largest_rank(Products, A)
    )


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
    last = history[-1]
    if not _may_grow(situation, last, work):
        return None
    rank, aim = _rank(last), _rank_for_bounds(situation, history)
    affordable = affordable_rank(situation, last, work, finishes=aim is not None)
    by_columns = last.plan.sketch.by_columns
    if last.decay is None:
        pilot = min(FIRST_RANK * (2 if by_columns else 1), situation.system.n)
        if situation.insists:
            left = situation.budget - last.products
            return Growth(int(min(pilot, left // 2))) if left >= FIRST_RANK // 2 else None
        useless = _is_mostly_diagonal(situation, affordable)
        return None if useless or affordable < FIRST_RANK // 2 else Growth(min(affordable, pilot))

    values = last.decay.eigenvalues
    decays = values[len(values) // 2] > _STILL_DECAYING * values[-1]
    ends_soon = last.decay.missing <= 2 * affordable * last.decay.residual_norm
    if affordable < min(_LEAST_GROWTH * rank, aim or math.inf) or not (decays or ends_soon):
        return None
    if _is_short(situation, last, work):
        if batches.is_open(situation, history) and last.plan.batches[-1].steps < _TELLING_STEPS:
            return None
        wish = _FAST_GROWTH * rank
    elif aim:
        wish = _with_spare(last.plan, aim)
    else:  # a sketch by columns stops by itself, so it can skip a look
        wish = rank * (_FAST_GROWTH if by_columns and 2 * _FAST_GROWTH * rank <= affordable else 2)
    takes_all = wish >= 2 * rank and affordable < _ROUNDING_UP * wish
    return Growth(affordable if takes_all else min(wish, affordable), _target(situation, history))


def _is_short(situation: Situation, last: Round, work: Work) -> bool:
    """Whether the budget may end the call, so that only products count and not time."""
    goal, left = situation.goal, situation.budget - last.products
    return goal.spends_budget or (bool(goal.budget) and 2 * work.columns * work.steps >= left)


def affordable_rank(situation: Situation, last: Round, work: Work, finishes: bool = False) -> int:
    """The largest that the budget, the memory and the work that it can save allow."""
    plan, rank, system = last.plan, _rank(last), situation.system
    left = situation.budget - last.products
    most = min(rank + left - _reserve(situation, plan, work), _MOST_OF_N * system.n)
    most = max(min(most, largest_rank(plan.sketch, system.A)), 0)
    allowance = min(
        work.cost,
        product_cost(system.compressed(plan.compression), left) if left < math.inf else left,
    )
    if _is_short(situation, last, work):
        most, before = min(most, _BUDGET_SHARE * situation.budget), 0
        sure = work.observed or situation.goal.spends_budget
        allowance = math.inf if sure else max(_ON_A_GUESS * work.cost, costs.UNNOTICED)
    elif finishes:
        before = rank
    else:  # after any growth there is still a batch to run
        before, allowance = 0, _SHARE * (allowance - forecasts.least_work(situation, last, work))
    ranks = range(int(most) + 1)
    return (
        bisect_right(ranks, allowance, key=partial(growth_cost, plan.sketch, system.A, before)) - 1
    )


def outlay(situation: Situation, history: History, growth: Growth | None) -> float:
    """The cost of this growth and one more doubling, unless it should meet the tolerance itself."""
    if growth is None:
        return math.inf
    last, aim = history[-1], _rank_for_bounds(situation, history) or math.inf
    rank = int(min(aim, growth.rank))
    cost = growth_cost(last.plan.sketch, situation.system.A, _rank(last), rank)
    return cost * (1 if aim <= growth.rank else _ONE_MORE_DOUBLING)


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


def _recent_bounds(history: History) -> list[tuple[int, float, float]]:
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
    if not (points := _recent_bounds(history)):
        return 0.0
    (_, old, before), (_, size, error) = points[max(len(points) - 2, 0)], points[-1]
    if 0 < error < before < math.inf:
        size = max(size + error * min(max((size - old) / (before - error), -1), 1), 0)
    return situation.goal.tolerance(size)


def _target(situation: Situation, history: History) -> float:
    return _AIM * _tolerance(situation, history)


def _rank_for_bounds(situation: Situation, history: History) -> int | None:
    """The rank at which the error, continued as a power law, meets the tolerance, if that is near.

    A power that has been rising, as that of an exponential decay does, is taken to rise on. A
    sketch by columns stops by itself, so it may aim further.
    """
    points, tolerance = _recent_bounds(history), _tolerance(situation, history)
    rates = [
        math.log(before / after) / math.log(j / i) if 0 < after < before < math.inf and i else 0.0
        for (i, _, before), (j, _, after) in itertools.pairwise(points)
    ]
    if not (rates and rates[-1] > 0 and 0 < tolerance < points[-1][2]):
        return None
    rank, _, error = points[-1]
    rate = rates[-1] * min(max(rates[-1] / (rates[0] or math.inf), 1), 2)
    furthest = _FAST_GROWTH if history[-1].plan.sketch.by_columns else 2
    logarithm = math.log(_SPARE) + math.log(error / tolerance) / rate
    if logarithm >= math.log(furthest):
        return None
    return max(math.ceil(rank * max(math.exp(logarithm), _LEAST_AIM)), rank + _LEAST_COLUMNS)


def _with_spare(plan: Plan, aim: int) -> int:
    return math.ceil(aim * _SPARE_COLUMNS) if plan.sketch.by_columns else aim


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
    aim = _rank_for_bounds(situation, history)
    goal = min(_with_spare(plan, aim) if aim else 2 * rank, limit)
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
