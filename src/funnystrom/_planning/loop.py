"""The one adaptive loop: evaluate a plan, and revise it until its result is good enough."""

from typing import NamedTuple

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Reading
from funnystrom._estimators.task import Task
from funnystrom._planning import forecasts, planner
from funnystrom._planning.history import Round, Situation
from funnystrom._support import calls


class Result(NamedTuple):
    reading: Reading
    """The best of all routes."""
    plan: Plan
    """The one that gave it."""
    last: Round


def carry_out(task: Task, situation: Situation, plan: Plan) -> Result:
    """Every revision adds rank, steps or probes within their limits, or takes a new route."""
    history: list[Round] = []
    best: tuple[Reading, Plan] | None = None
    while True:
        outcome = task.evaluate(plan)
        products = calls.current().products
        spent = forecasts.spent(situation, history, plan, products)
        history.append(Round(plan, outcome.bare(), task.workspace.decay, products, spent))
        reading = outcome.best
        if task.goal.met_by(reading):
            return Result(reading, plan, history[-1])
        revised = planner.revise(situation, history)
        # Only a route's last reading counts. To pick its narrowest would be to pick a lucky one.
        ends = revised is None or revised.route != plan.route
        if ends and (best is None or not reading.error > best[0].error):
            best = reading, plan
        if revised is None:
            assert best is not None
            return Result(*best, history[-1])
        plan = revised
