"""Getting ready for questions that are yet to come."""

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.task import Iteration, Request, Task
from funnystrom._estimators.workspace import Workspace
from funnystrom._support.functions import inverse

# The questions are taken to be as much work as a solve with so many columns, to so many digits.
_COLUMNS = 16
_DIGITS = 8


class Preparation(Task):
    """It builds all that a solve would, and is done as soon as the plan would start solving."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, Goal(rtol=0.0, atol=1.0))
        f = inverse.shifted(workspace.system.shift)
        self.request = Request(
            Iteration.SOLVE, f, _COLUMNS, _DIGITS, preconditioned=True, solves=_COLUMNS
        )

    def evaluate(self, plan: Plan) -> Outcome:
        self.workspace.prepare(plan)
        if not (plan.direct or plan.batches):
            return Outcome(pending=_COLUMNS)
        if plan.preconditioner:
            self.workspace.preconditioner(plan.preconditioner)
        return Outcome(Reading(None, 1.0, rounding=0.0))
