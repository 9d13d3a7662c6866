"""The planner: from what has been seen so far to the next plan."""

import math
from dataclasses import replace

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import is_out_of_reach
from funnystrom._estimators.task import Iteration
from funnystrom._planning import batches, compression, degrees, forecasts, neighbours, ranks, routes
from funnystrom._planning.history import History, Situation
from funnystrom._support import costs

_WIDEN_FROM = 0.5  # of the tolerance; more rounding error leaves too little for the rest
_RESCUE = 30  # times the cost so far, for an exact route where iterating has failed
_SECOND_OPINION = 3  # the same for a matrix that seems singular, as it then nearly always is


def first_plan(situation: Situation, seed: int) -> Plan:
    """One that does nothing yet, but fixes the seed and the kind of sketch."""
    return Plan(seed, ranks.sketch_for(situation), frugal=batches.is_frugal(situation))


def resumed(situation: Situation, plan: Plan, seed: int) -> Plan:
    """The first plan of a call, which keeps what an earlier plan has built."""
    tolerance = compression.first(situation, plan)
    return replace(
        plan, seed=seed, frugal=batches.is_frugal(situation), compression=tolerance, degree=0
    )


def revise(situation: Situation, history: History) -> Plan | None:
    """The next plan, or None if no more work would be of use."""
    plan = _next(situation, history)
    if plan and plan.route != history[-1].plan.route:  # a control belongs to its route's batches
        return replace(plan, degree=0)
    return plan


def _next(situation: Situation, history: History) -> Plan | None:
    last = history[-1]
    if situation.request.iteration is Iteration.NONE:
        return ranks.for_approximation(situation, history)
    if remedy := _remedy(situation, history):
        return remedy
    if last.plan.direct or _is_over(situation, history):
        return None

    work = forecasts.remaining(situation, history)
    if controlled := degrees.raised(situation, history, work):
        return routes.direct(situation, history, last.spent) or controlled
    growth = ranks.next_growth(situation, history, work)
    left = min(work.cost, ranks.outlay(situation, history, growth))
    if vecchia := neighbours.cheapest(situation, history, work, left):
        # Rank now has to pay by what it saves of that route.
        growth = growth and ranks.next_growth(situation, history, vecchia.work)
        if growth and not neighbours.is_telling(
            situation, ranks.affordable_rank(situation, last, vecchia.work)
        ):
            growth = None
        left = min(vecchia.work.cost, ranks.outlay(situation, history, growth))
    # The work so far counts too, so iterating never goes on past the cost of factorising, however
    # far off its forecasts are.
    allowance = last.spent + left
    if direct := routes.direct(situation, history, allowance):
        return direct
    if growth:
        return replace(last.plan, growth=(*last.plan.growth, growth), batches=())
    if vecchia:
        return vecchia.plan
    return batches.next_plan(situation, history, routes.iterative(situation, history, work), work)


def _is_stalled(situation: Situation, history: History) -> bool:
    """Whether rounding, a singular matrix or the limit on steps keeps this route from the goal."""
    plan, outcome = history[-1].plan, history[-1].outcome
    reading = outcome.reading
    if plan.direct:
        return True
    if not plan.batches or batches.is_open(situation, history):
        return False
    if outcome.pending:
        return outcome.rounding_excess > 1 or plan.batches[-1].final
    if situation.request.columns is not None:
        return True
    if reading.singular:
        return reading.probes >= reading.probes_needed or math.isinf(reading.size)
    fixed = reading.rounding + reading.truncation * plan.batches[-1].final
    tolerance = situation.goal.tolerance(reading.size)
    return bool(is_out_of_reach(tolerance, fixed)) and not situation.goal.spends_budget


def _is_over(situation: Situation, history: History) -> bool:
    """A stalled estimate ends once more probes would hardly narrow its interval."""
    outcome = history[-1].outcome
    reading = outcome.reading
    if outcome.pending or not _is_stalled(situation, history):
        return False
    return reading.singular or reading.sampling <= reading.rounding + reading.truncation


def _remedy(situation: Situation, history: History) -> Plan | None:
    """Better products, a scaling or an exact route, where more of the same would not help."""
    last, system, goal = history[-1], situation.system, situation.goal
    plan, outcome = last.plan, last.outcome
    stalled = _is_stalled(situation, history)
    if goal.spends_budget and not outcome.reading.singular:
        return None

    reading = outcome.reading if plan.direct or plan.batches else outcome.best
    tolerance = goal.tolerance(reading.size + reading.truncation * (reading.truncation < math.inf))
    rounded = outcome.rounding_excess > _WIDEN_FROM or (
        reading.size and reading.rounding > _WIDEN_FROM * tolerance
    )
    affordable = plan.direct or 2 * last.products <= situation.budget
    if (rounded or stalled) and system.can_widen and not plan.widened and affordable:
        kept = None if plan.deflated else plan.preconditioner
        return replace(
            plan, widened=True, growth=(), deflated=False, preconditioner=kept, batches=()
        )
    if (rounded or stalled) and plan.compression and affordable:
        excess = max(outcome.rounding_excess, reading.rounding / (tolerance or math.inf))
        return replace(plan, compression=compression.finer(situation, history, excess), batches=())
    if not stalled or (rounded and situation.request.accepts_rounding):
        return None
    if scaled := routes.scaled(situation, history):
        return scaled
    factor = _SECOND_OPINION if outcome.reading.singular else _RESCUE
    allowance = max(factor * last.spent, costs.UNNOTICED)
    if plan.direct and not routes.eigenvalues_may_help(situation, history):
        return None
    return routes.direct(situation, history, allowance)


def method_of(plan: Plan) -> str:
    """How a result was found, as an `Estimate` says it."""
    if plan.direct is not None or not (plan.batches or plan.growth):
        return "exact"
    sketched = plan.growth and (plan.deflated or plan.neighbours or not plan.batches)
    parts = {plan.sketch.method: sketched, "vecchia": plan.neighbours, "lanczos": plan.batches}
    return "+".join(name for name, used in parts.items() if used)
