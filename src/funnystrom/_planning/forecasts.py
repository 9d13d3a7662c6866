"""How many steps and probes are still needed: guessed at first, then corrected by the batches."""

import math

import numpy as np

from funnystrom._estimators.draws import left_out
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Reading
from funnystrom._estimators.statistics import least_probes
from funnystrom._estimators.task import Iteration
from funnystrom._matrices import powers
from funnystrom._planning import routes, vecchia_forecasts
from funnystrom._planning.history import History, Round, Situation, on_last_route
from funnystrom._planning.work import (
    Work,
    closing_cost,
    growth_cost,
    look_cost,
    offer_of,
    opening_cost,
    step_cost,
)
from funnystrom._support.functions import identity

_UNKNOWN_CONDITION = 75  # ten steps a digit, until a batch shows better
_WORST_CONDITION = 900  # that is believed of a sketch; beyond it, CG does better than its bound
_WIDEST_BOUNDS = 50  # tolerances; quadrature is forecast to take no longer for wider ones
_FLAT_STEPS = 10  # for an f without a preconditioner, on a flat spectrum
_DECAYING_STEPS = 30  # and on a decaying one
_LEAST_VECCHIA_STEPS = 2  # after one, a null vector is still possible
_STALLED = 4  # times its steps so far are left for a batch that has shown no progress
_FURTHEST = 10  # times its steps so far, beyond which no rate of progress is believed
_BELOW_SAMPLING = 0.1  # of the final sampling error; a smaller truncation is not worth its steps
_FAR_OFF = 1e9  # tolerances; a cap that keeps forecasts finite
_SPARE_PROBES = 1.1  # since one more batch costs more than a few more probes
_NEARLY_FREE = 1.25  # times the cost of a step, as in a small matrix, where Python takes the time
_LEAST_ROOM = 0.25  # of the tolerance, that probes are planned for whatever else takes it up
_WIDE_BRACKETS = 4  # times as much as the probes themselves, the midpoints of such may vary
_BASELINE = 0.8  # of its steps; a later look is too near to show a batch's rate of progress
_VECTOR_PROBES = 4  # times the fewest, as a first guess for a diagonal
_LOGARITHM_WIDTH = 2  # the half-width from one probe, over the root of the gap of the bounds
_CURVED_FROM = 0.5  # of the shift; log(1 + x) is far from its tangent for a larger residual
_STEPS_KEPT = 0.5  # of those of a batch, since more rank seldom saves as many
_OPTIMISM = 10  # by which the controls may shrink the deviation that a sketch suggests


def spent(situation: Situation, history: History, plan: Plan, products: int) -> float:
    """The cost of the call, once this plan has brought its products to so many."""
    if not history:
        return 0.0
    system, request, last = situation.system, situation.request, history[-1]
    if plan.direct is not None:
        offer = offer_of(system, plan)
        return last.spent + (offer.build if offer else routes.eigen_cost(situation))
    if not plan.batches:
        before = last.decay.columns if last.decay else 0
        after = min(before + products - last.products, plan.rank)
        return last.spent + growth_cost(plan.sketch, system.A, before, after) * (after > before)
    if plan.degree > last.plan.degree and system.A.sparse is not None:
        return last.spent + powers.cost(system.A.sparse, plan.degree)
    batch = plan.batches[-1]
    steps = (products - last.products) / batch.columns
    stepping = steps * step_cost(system, request, plan, batch.columns)
    if len(plan.batches) != len(last.plan.batches):
        stepping += opening_cost(system, request, plan, batch.columns)
        if plan.neighbours and len(plan.batches) == 1 and (offer := offer_of(system, plan)):
            stepping += offer.build
    return last.spent + stepping + look_cost(request, batch.steps, batch.columns, batch.method)


def remaining(situation: Situation, history: History) -> Work:
    """The work left if no more goes on rank or on a factor."""
    last, request = history[-1], situation.request
    plan = routes.usual(situation, last)
    rounds = on_last_route(history)
    steps = _observed_steps(situation, rounds) if rounds else guessed_steps(situation, history)
    columns = _columns_left(situation, history, steps)
    cost = 0.0
    if columns and steps:
        cost = steps * step_cost(situation.system, request, plan, columns)
        cost += opening_cost(situation.system, request, plan, columns)
        cost += closing_cost(request, steps, columns)
    if rounds and (left := steps - (batch := last.plan.batches[-1]).steps) > 0:
        cost += left * step_cost(situation.system, request, plan, batch.columns)
        cost += closing_cost(request, steps, batch.columns)
    return Work(cost, columns, steps, bool(rounds))


def least_work(situation: Situation, last: Round, work: Work) -> float:
    """The cost of a first batch, which no rank can save short of the bounds from Â.

    It takes one step, or a share of those that a batch has shown.
    """
    system, request = situation.system, situation.request
    if last.decay is None or not request.least_probes:
        return 0.0
    plan = routes.usual(situation, last)
    k = first_probes(situation, plan)
    steps = max(_STEPS_KEPT * work.steps, 1) if work.observed else 1
    return opening_cost(system, request, plan, k) + steps * step_cost(system, request, plan, k)


# Steps.


def excess(situation: Situation, last: Round) -> float:
    """How many times too large the error of the last batch's steps still is.

    For a trace they are also enough if all the errors fit the tolerance, or if theirs is small
    beside what the probes will leave.
    """
    outcome, reading = last.outcome, last.outcome.reading
    if situation.request.iteration is not Iteration.QUADRATURE or outcome.excess <= 1:
        return max(outcome.excess, outcome.doubt)
    probes = situation.budget / last.plan.batches[-1].steps
    if not situation.goal.spends_budget:
        probes = min(probes, probes_wanted(situation, reading))
    final = reading.sampling * math.sqrt(min(reading.probes / probes, 1))
    spare = situation.goal.tolerance(reading.size) - reading.sampling - reading.rounding
    room = max(_BELOW_SAMPLING * final, spare)
    beside = reading.truncation / room if 0 < room < math.inf else math.inf
    return max(min(outcome.excess, beside), outcome.doubt)


def steps_left(situation: Situation, rounds: History) -> float:
    """For the last batch, from two of its looks and at a geometric rate. 0 if they show none."""
    looks = [
        (each.plan.batches[-1].steps, excess(situation, each))
        for each in rounds
        if len(each.plan.batches) == len(rounds[-1].plan.batches)
    ]
    steps, now = looks[-1]
    before, earlier = max(
        (each for each in looks if each[0] <= _BASELINE * steps), default=looks[0]
    )
    if not (1 < now < earlier < math.inf and before < steps):
        return 0.0
    return math.log(now) * (steps - before) / math.log(earlier / now)


def _observed_steps(situation: Situation, rounds: History) -> float:
    last = rounds[-1]
    steps = last.plan.batches[-1].steps
    if last.plan.batches[-1].final or excess(situation, last) <= 1:
        return steps
    if left := steps_left(situation, rounds):
        # The weight of a null vector stands still just before its Ritz value arrives.
        return steps + min(left, steps * (_FURTHEST if last.outcome.excess > 1 else 1))
    guess = _prior_steps(situation, last)
    return max(guess, steps * (_STALLED if steps >= guess / 2 and len(rounds) > 1 else 2))


def guessed_steps(situation: Situation, history: History) -> float:
    """For a route without a batch: the prior guess, times its error on the last route."""
    guess = _prior_steps(situation, history[-1])
    for end in range(len(history), 0, -1):
        rounds = on_last_route(history[:end])
        if rounds and _are_alike(rounds[-1].plan, history[-1].plan):
            return (
                guess
                * _observed_steps(situation, rounds)
                / max(_prior_steps(situation, rounds[-1]), 1)
            )
    return guess


def _are_alike(plan: Plan, other: Plan) -> bool:
    """Whether what one route has shown says anything of the other."""
    return bool(plan.neighbours) == bool(other.neighbours)


def _cg_steps(condition: float, digits: float) -> float:
    root = math.sqrt(max(condition, 1)) + 1e-3
    return 1 + digits * math.log(10) / math.log((root + 1) / (root - 1))


def _condition(situation: Situation, last: Round) -> float:
    """A guess at that of the preconditioned matrix."""
    system, plan = situation.system, routes.usual(situation, last)
    if plan.preconditioner and plan.preconditioner.exact:
        return 1.0
    if plan.neighbours:
        spread = vecchia_forecasts.log_condition(system, plan)
        return math.exp(min(spread, math.log(_WORST_CONDITION)))
    if last.decay is not None and (plan.deflated or not plan.preconditioner):
        shift = system.balanced.shift
        return min(1 + last.decay.residual_norm / shift if shift else math.inf, _WORST_CONDITION)
    survey = system.S.survey
    return min(survey.ceiling / survey.floor if survey.floor else math.inf, _UNKNOWN_CONDITION)


def _prior_steps(situation: Situation, last: Round) -> float:
    """The steps of one batch, from the sketch and Gershgorin's discs alone."""
    request, decay = situation.request, last.decay
    helpful = decay is not None and routes.is_helpful(decay)
    if request.f == identity:
        return 1
    if last.plan.neighbours:
        return _steps_of_vecchia(situation, last)
    if request.iteration is Iteration.DRAW and helpful:
        return _steps_of_a_draw(situation, last)
    if request.iteration is not Iteration.QUADRATURE:
        if request.preconditioned or not helpful:
            return _cg_steps(_condition(situation, last), request.digits)
        return 2 * _DECAYING_STEPS
    if request.preconditioned:
        # Quadrature narrows the bounds from Â to half the tolerance, with twice the digits of CG.
        width = _WIDEST_BOUNDS if situation.goal.budget else bounds_excess(situation, last)
        digits = math.log10(2 * min(max(width, 1), _WIDEST_BOUNDS))
        steeper = request.inverse  # 1/x takes about a step more than log x
        return steeper + _cg_steps(_condition(situation, last), digits / 2)
    if decay is None or not helpful:
        return _FLAT_STEPS
    with np.errstate(all="ignore"):
        steep = request.f.operator_monotone and np.isinf(request.f.derivative(np.zeros(1))[0])
    if not steep:
        return _DECAYING_STEPS
    # Lanczos on A takes two steps for each outlier, and then the root of the rest's condition.
    values, system = decay.eigenvalues, situation.system
    tail = max(decay.missing / (system.n - len(values) + 1), system.A.eps * values[0])
    return max(float(np.min(2 * np.arange(len(values)) + np.sqrt(values / tail))), _DECAYING_STEPS)


def _steps_of_vecchia(situation: Situation, last: Round) -> float:
    """Quadrature gains twice the digits of CG."""
    digits = vecchia_forecasts.digits(situation, last.plan)
    if situation.request.iteration is not Iteration.QUADRATURE:
        return _cg_steps(_condition(situation, last), digits)
    return max(_cg_steps(_condition(situation, last), digits / 2), _LEAST_VECCHIA_STEPS)


def _steps_of_a_draw(situation: Situation, last: Round) -> float:
    """m steps leave an error of about √(n·‖A − Â‖)/2m, and fewer will do above a shift."""
    assert last.decay is not None
    system, decay, rtol = situation.system, last.decay, 10**-situation.request.digits
    shift = system.balanced.shift
    eps = system.wide.A.eps if last.plan.widened else system.A.eps
    if decay.exhausted or left_out(decay, system.n, shift, eps)[0] <= rtol:
        return 0
    total = float(decay.eigenvalues.sum()) + decay.missing + system.n * shift
    steps = 3 + math.sqrt(system.n * decay.residual_norm / total) / (2 * rtol)
    if shift:
        return min(steps, _cg_steps(1 + decay.residual_norm / shift, situation.request.digits))
    return steps


def bounds_excess(situation: Situation, last: Round) -> float:
    """The error of the bounds from Â, in tolerances."""
    bounds = last.outcome.bounds
    tolerance = situation.goal.tolerance(bounds.size) if bounds else 0.0
    return bounds.error / tolerance if bounds and tolerance else math.inf


# Probes.


def first_probes(situation: Situation, plan: Plan) -> int:
    """More than the fewest after a sketch, whose rest varies less than its spectrum suggests.

    Likewise on a budget, which the first batch may use up, and where more cost next to nothing,
    since the interval of the fewest is wide.
    """
    goal, request = situation.goal, situation.request
    fewest, more = request.least_probes, least_probes(goal.confidence, doubtful=True)
    if plan.deflated or plan.neighbours or goal.spends_budget:
        return max(fewest, more)
    narrow, wide = (step_cost(situation.system, request, plan, k) for k in (fewest, more))
    return max(fewest, more) if wide <= _NEARLY_FREE * narrow and not goal.budget else fewest


def probes_wanted(situation: Situation, reading: Reading) -> float:
    """The probes in all with which this reading's sampling error would fit the tolerance."""
    tolerance = situation.goal.tolerance(
        reading.size + reading.truncation * (reading.truncation < math.inf)
    )
    fixed = reading.rounding + min(reading.truncation, tolerance / 2)
    room = max(tolerance - fixed, _LEAST_ROOM * tolerance, reading.rounding)
    sampling = reading.sampling
    if not math.isfinite(sampling + reading.size):
        return max(reading.probes_needed, reading.probes + 1)
    if reading.truncation > tolerance and not reading.singular:
        sampling = max(sampling - reading.truncation, sampling / _WIDE_BRACKETS)
    ratio = min(sampling / room, _FAR_OFF) if room else _FAR_OFF
    wanted = _SPARE_PROBES * reading.probes * ratio**2
    if reading.probes < reading.probes_trusted:
        wanted = min(wanted, reading.probes_trusted)
    return max(wanted, reading.probes_needed)


def _prior_probes(situation: Situation, last: Round, first: int) -> float:
    """For a diagonal, whose samples are off by about ‖f(A) − f(Â)‖_F each."""
    f, decay, n = situation.request.f, last.decay, situation.system.n
    if decay is None or f.has_pole or not 0 < decay.residual_norm <= decay.missing < math.inf:
        return _VECTOR_PROBES * first
    rises = np.abs(f.attempt(np.append(decay.residual_norm, decay.eigenvalues)) - f.at_zero)
    rest = decay.missing / decay.residual_norm  # in effect, the eigenvalues that Â leaves
    deviation = float(rises[0]) * math.sqrt(rest)
    size = (float(rises[1:].sum() + rises[0] * rest) + n * abs(f.at_zero)) / math.sqrt(n)
    tolerance = _OPTIMISM * situation.goal.tolerance(size)
    ratio = min(deviation / tolerance, _FAR_OFF) if tolerance > 0 and deviation > 0 else 0.0
    return max(ratio**2, _VECTOR_PROBES * first)


def probes_of_logarithm(situation: Situation, last: Round) -> float | None:
    """For a log-determinant after a sketch, and otherwise None.

    The gap of its bounds is about tr log M. So is the variance of a probe, unless M is so near the
    identity that the linear control takes nearly all of it.
    """
    request, bounds, shift = situation.request, last.outcome.bounds, situation.system.balanced.shift
    if not (request.preconditioned and shift and bounds and last.decay) or request.inverse:
        return None
    excess = bounds_excess(situation, last)
    if situation.goal.budget or not 0 < excess < math.inf:
        return None
    nonlinear_share = min(last.decay.residual_norm / (_CURVED_FROM * shift), 1)
    return min(_LOGARITHM_WIDTH * nonlinear_share * excess / math.sqrt(bounds.error), _FAR_OFF) ** 2


def _probes_of_vecchia(situation: Situation, history: History) -> float:
    """By the pilot, until a reading has brackets that are too narrow to hide its variance."""
    system, plan = situation.system, history[-1].plan
    for each in reversed(history):
        reading = each.outcome.reading
        if each.plan.neighbours and reading.probes > 1 and reading.truncation <= reading.sampling:
            # The variance goes with the defect for a diagonal, and with its square for a trace.
            gain = vecchia_forecasts.defect(system, plan) / vecchia_forecasts.defect(
                system, each.plan
            )
            return probes_wanted(situation, reading) * gain ** (
                1 if situation.request.vector else 2
            )
    return vecchia_forecasts.probes(situation, plan)


def _columns_left(situation: Situation, history: History, steps: float) -> float:
    request, last = situation.request, history[-1]
    batches = last.plan.batches
    if request.columns is not None:
        return request.columns - (batches[-1].first + batches[-1].columns if batches else 0)
    if situation.goal.spends_budget:
        return max((situation.budget - last.products) / max(steps, 1), 1)
    first = first_probes(situation, routes.usual(situation, last))
    if last.plan.neighbours and (not batches or excess(situation, last) > 1):
        wanted = max(_probes_of_vecchia(situation, history), first)
        return max(wanted - sum(batch.columns for batch in batches), 0)
    sampled = next((each for each in reversed(history) if each.outcome.reading.probes > 1), None)
    if sampled is None:
        if request.vector:
            wanted = _prior_probes(situation, last, first)
        else:
            wanted = max(probes_of_logarithm(situation, last) or 0, first)
        return wanted - sum(batch.columns for batch in batches)
    wanted = probes_wanted(situation, sampled.outcome.reading)
    if batches and sampled.plan.route == last.plan.route:
        return max(wanted - sum(batch.columns for batch in batches), 0)
    if sampled.decay and last.decay and 0 < sampled.decay.missing < math.inf:
        # The deviation falls at least as fast as the trace that Â leaves.
        wanted *= min(last.decay.missing / sampled.decay.missing, 1) ** 2
    elif not sampled.decay and routes.is_helpful(last.decay):
        wanted = 0
    return max(wanted, first)
