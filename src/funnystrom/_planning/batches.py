"""The next batch, or the next look at the last one: how many columns and steps, by which method."""

import math
from dataclasses import replace

from funnystrom._estimators.plan import Batch, Method, Plan
from funnystrom._estimators.readings import Goal
from funnystrom._estimators.task import Iteration, Request
from funnystrom._krylov import recurrence
from funnystrom._krylov.lanczos import MOST_STEPS
from funnystrom._planning import forecasts
from funnystrom._planning.history import History, Situation, on_last_route
from funnystrom._planning.work import Work, look_cost, step_cost
from funnystrom._preconditioners import System
from funnystrom._sketches import Products
from funnystrom._support import costs

_MOST_CG_STEPS = 20_000  # CG keeps no basis, and so can go on for longer than Lanczos
_FRUGAL_BUDGET = 64  # products, below which none goes on a control variate
_SURELY_HOPELESS = 4  # times the budget; a first batch can be that far off in its forecast
_RELIABLE_PROBES = 64

_WIDEST = 256  # columns
_WIDEST_PROBES = 128
_VECTOR = 8  # columns; probes come in multiples of this, which products take at no extra cost
_MOST_GROWTH = 3  # times the probes so far, in one batch
_CACHED_BYTES = 1 << 24  # of a block; a larger one is cut, if that costs the product little
_LARGEST_BYTES = 1 << 27
_LITTLE = 1.25

_FEW_STEPS = 100  # in a whole budget
_SHORT_OF = 0.9  # of the steps that seem to be left, since a run speeds up as it goes
_CHEAP_STEP = 0.2  # of the cost so far
_LOOKS = 4  # times the cost of a look, in steps between two

_LEAST_BLOCK = 4  # columns, for block Lanczos or a series
_LEAST_BLOCK_STEPS = 8
_FINEST_BY_BLOCKS = 1000  # ε, as a tolerance; an orthogonal basis adds rounding errors of its own
_BASIS_SWEEPS = 12  # flops for an entry of the basis and a column, in a step of block Lanczos
_DECAYING_BLOCK = 1.5  # the middle singular value of a first product over its least
_SERIES_BYTES = 1 << 21  # on a smaller block, Lanczos loses nothing by its extra sweeps


def is_frugal(situation: Situation) -> bool:
    budget, vector = situation.goal.budget, situation.request.iteration is not Iteration.QUADRATURE
    return budget is not None and (vector or budget < _FRUGAL_BUDGET)


def is_open(situation: Situation, history: History) -> bool:
    """Whether the last batch needs more steps, and may take them."""
    last = history[-1]
    if not last.plan.batches or last.plan.batches[-1].final:
        return False
    return forecasts.excess(situation, last) > 1


def next_plan(situation: Situation, history: History, plan: Plan, work: Work) -> Plan | None:
    """The plan with a batch added or taken further. None if no batch is affordable, or of use."""
    if plan.batches and is_open(situation, history):
        if batch := _further(situation, history):
            return replace(plan, batches=(*plan.batches[:-1], batch))
        return None
    if situation.request.columns is None:
        batch = _probes(situation, history, plan, work)
    else:
        batch = _columns(situation, history, plan)
    return batch and replace(plan, batches=(*plan.batches, batch))


def fixed_plan(system: System, request: Request, steps: int) -> Plan:
    """So many Lanczos steps for every column, whatever the error."""
    assert request.columns is not None
    plan = Plan(0, Products)
    width = _width(Situation(system, request, Goal(0.0, 1.0)), plan)
    starts = range(0, request.columns, width)
    batches = (Batch(at, min(width, request.columns - at), steps, final=True) for at in starts)
    return replace(plan, batches=tuple(batches))


# Steps.


def _most_steps(situation: Situation, plan: Plan, left: float, columns: int) -> int:
    """That a batch can take with the products that are left."""
    limit = _MOST_CG_STEPS if situation.request.iteration is Iteration.SOLVE else MOST_STEPS
    return int(min(left / columns, limit))


def _extra_products(situation: Situation, plan: Plan) -> int:
    """The most that a probe takes besides its steps, for a control variate or for its sample."""
    if situation.request.vector:
        return int(situation.request.preconditioned) + (not plan.frugal)
    return int(not plan.frugal and situation.system.A.trace is not None)


def _counts_every_step(situation: Situation, k: int) -> bool:
    """Whether products are so dear or so few that a look is better than a needless step."""
    budget = situation.goal.budget
    return budget is not None and (situation.system.A.opaque or budget < _FEW_STEPS * k)


def _further(situation: Situation, history: History) -> Batch | None:
    """Aim a little short of the goal, and leave enough steps between looks to pay for them."""
    last, request = history[-1], situation.request
    plan, batch = last.plan, last.plan.batches[-1]
    k = batch.columns
    reserved = k * int(request.vector and request.preconditioned)
    most = _most_steps(
        situation, plan, situation.budget - last.products - reserved + k * batch.steps, k
    )
    if batch.method is Method.CHEBYSHEV or (
        batch.method is Method.BLOCK and _block_fails(situation, history)
    ):
        return batch._replace(steps=1, method=Method.LANCZOS)
    if most <= batch.steps:
        return batch._replace(final=True)

    looking = look_cost(request, batch.steps, k, batch.method)
    paying = _LOOKS * looking / step_cost(situation.system, request, plan, k)
    left = forecasts.steps_left(situation, on_last_route(history)) or batch.steps
    counted = _counts_every_step(situation, k)
    stride = max(
        min(batch.steps / 2, _SHORT_OF * left),
        0 if counted else min(paying, max(left, paying / _LOOKS), 2 * batch.steps),
        1,
    )
    if plan.neighbours and request.iteration is Iteration.QUADRATURE and left <= stride:
        # Its far floor widens the bracket and skews the midpoints, until one step more.
        stride += step_cost(situation.system, request, plan, k) <= _CHEAP_STEP * last.spent
    if batch.method is Method.BLOCK:
        most = _block_steps(situation, k)
    steps = min(batch.steps + int(stride), most)
    return batch._replace(steps=steps, final=steps == most and batch.method is Method.LANCZOS)


def _first_look(situation: Situation, history: History, plan: Plan, k: int) -> float:
    """A later batch is like the last. A first one looks once that costs less than its steps."""
    request = situation.request
    if plan.batches:
        return plan.batches[-1].steps
    if _counts_every_step(situation, k):
        return 1
    paying = look_cost(request, 0, k) / step_cost(situation.system, request, plan, k)
    guess = forecasts.guessed_steps(situation, history)
    # One plain step sees only A and A². Vecchia's method needs a second to make up for its floor.
    least = 1 if plan.preconditioner and not plan.neighbours else min(guess, 2)
    return max(min(paying, guess), guess / 4, least)


# Probes.


def _probes(situation: Situation, history: History, plan: Plan, work: Work) -> Batch | None:
    last, A = history[-1], situation.system.A
    left = situation.budget - last.products
    extra = _extra_products(situation, plan)
    drawn = sum(batch.columns for batch in plan.batches)
    first = max(
        (b.first + b.columns for each in history for b in each.plan.batches[-1:]), default=0
    )
    steps = plan.batches[-1].steps if drawn else max(work.steps, 1)
    affordable = int(left / (steps + extra))
    if drawn:
        if _is_hopeless(situation, work, drawn, left):
            return None
        wanted = _VECTOR * math.ceil(max(work.columns, drawn / _VECTOR) / _VECTOR)
        widest = max(min(_LARGEST_BYTES // (A.n * A.dtype.itemsize), _WIDEST_PROBES), _VECTOR)
        k = min(wanted, _MOST_GROWTH * drawn, widest, affordable)
    else:  # on a tight budget, a few probes with a few steps each are better than none
        fewest = min(left // (2 + extra), situation.request.least_probes) or min(
            left // (1 + extra), 1
        )
        k = int(min(forecasts.first_probes(situation, plan), max(affordable, fewest)))
    if k < 1:
        return None
    if not plan.frugal and (batch := _by_series(situation, history, plan, first, k)):
        return batch
    most = _most_steps(situation, plan, left - extra * k, k)
    steps = min(int(_first_look(situation, history, plan, k)), most)
    return Batch(first, k, steps, final=steps == most)


def _is_hopeless(situation: Situation, work: Work, drawn: int, left: float) -> bool:
    if situation.goal.budget:
        return False
    return work.columns * work.steps > left * (1 if drawn >= _RELIABLE_PROBES else _SURELY_HOPELESS)


# Columns of a result.


def _columns(situation: Situation, history: History, plan: Plan) -> Batch | None:
    request = situation.request
    assert request.columns is not None
    rehearsed = len(plan.batches) == 1 and _rehearses(situation, plan)
    first = (
        0 if rehearsed or not plan.batches else plan.batches[-1].first + plan.batches[-1].columns
    )
    k = min(_width(situation, plan), request.columns - first)
    if k < 1:
        return None
    if not plan.batches and _rehearses(situation, plan):
        k = 1
    elif batch := _by_series(situation, history, plan, first, k):
        return batch
    elif _may_go_by_blocks(situation, plan, k):
        return Batch(first, k, plan.batches[-1].steps if plan.batches else 1, Method.BLOCK)
    lanczos = replace(plan, batches=tuple(b for b in plan.batches if b.method is Method.LANCZOS))
    most = _most_steps(situation, plan, math.inf, k)  # a guess can be far above that
    steps = int(min(_first_look(situation, history, lanczos, k), most))
    return Batch(first, k, steps, final=steps == most)


def _width(situation: Situation, plan: Plan) -> int:
    """Blocks are narrow if that helps the cache and costs the product little."""
    A, width = situation.system.A, _WIDEST
    while (size := A.n * width * A.dtype.itemsize) > _CACHED_BYTES and width > _LEAST_BLOCK:
        half, whole = (
            step_cost(situation.system, situation.request, plan, k) for k in (width // 2, width)
        )
        if (2 * half > _LITTLE * whole or A.opaque) and 2 * size <= _LARGEST_BYTES:
            break
        width //= 2
    return width


def _series_gain(situation: Situation, plan: Plan, k: int) -> float:
    """The cost of a Lanczos step over that of a term of a series."""
    A = situation.system.A
    return step_cost(situation.system, situation.request, plan, k) / (
        A.cost(k) + A.n * k * costs.MEMORY
    )


def _rehearses(situation: Situation, plan: Plan) -> bool:
    """Whether one column goes first by itself, to show whether a series would beat Lanczos."""
    request, A = situation.request, situation.system.A
    k = min(request.columns or 0, _WIDEST)
    if A.sparse is None or plan.deflated or request.iteration is Iteration.SOLVE:
        return False
    return k >= _LEAST_BLOCK and A.n * k * A.dtype.itemsize > _SERIES_BYTES


def _by_series(
    situation: Situation, history: History, plan: Plan, first: int, k: int
) -> Batch | None:
    """A Chebyshev series, if it takes less time than the last batch by Lanczos did."""
    rounds = on_last_route(history) if plan.batches else []
    failed = any(
        b.method is Method.CHEBYSHEV and b not in plan.batches
        for r in rounds
        for b in r.plan.batches[-1:]
    )
    degree = history[-1].outcome.series_degree
    steps = next((b.steps for b in reversed(plan.batches) if b.method is Method.LANCZOS), 0)
    if failed or not degree <= steps * _series_gain(situation, plan, k):
        return None
    return Batch(first, k, int(degree), Method.CHEBYSHEV)


def _block_steps(situation: Situation, k: int) -> int:
    """The most steps with k columns, before the basis outweighs the products or the memory."""
    A = situation.system.A
    by_sweeps = A.cost(k) / (_BASIS_SWEEPS * A.n * k**2)
    by_looks = math.sqrt(2 * A.cost(k) / (costs.BLOCK_LOOK * k**3))
    by_memory = recurrence.BASIS_BYTES / 2 / (A.n * k * A.dtype.itemsize)
    return int(min(by_sweeps, by_looks, by_memory, A.n / (3 * k)))


def _may_go_by_blocks(situation: Situation, plan: Plan, k: int) -> bool:
    """Not near a pole, where the plain recurrence has a better bound, nor after it has failed."""
    request, system = situation.request, situation.system
    if request.iteration is Iteration.SOLVE or (
        plan.batches and plan.batches[-1].method is not Method.BLOCK
    ):
        return False
    eps = system.wide.A.eps if plan.widened else system.A.eps
    coarse = 10**-request.digits > _FINEST_BY_BLOCKS * eps
    near_pole = request.f.has_pole and not system.floor
    return (
        coarse
        and not near_pole
        and k >= _LEAST_BLOCK
        and _block_steps(situation, k) >= _LEAST_BLOCK_STEPS
    )


def _block_fails(situation: Situation, history: History) -> bool:
    """Whether the first product shows a flat spectrum, or the basis is full."""
    batch = history[-1].plan.batches[-1]
    return history[-1].outcome.spread < _DECAYING_BLOCK or batch.steps >= _block_steps(
        situation, batch.columns
    )
