"""The six calls that each matrix gets, and how their answers are checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

import funnystrom as fn
from bench.direct.matrices import Problem
from bench.direct.peers import DIAGONAL, LOGDET, SOLVE, Answers
from funnystrom._estimators.plan import Plan
from funnystrom._planning import loop

# Of 16 independent intervals at 95%, fewer than three quarters hold once in a thousand times.
_LEAST_COVERED = 0.75


class Question(NamedTuple):
    quantity: str
    rtol: float
    atol: float = 0.0

    @property
    def name(self) -> str:
        tolerance = f"atol={self.atol:g}" if self.atol else f"rtol={self.rtol:g}"
        return f"{self.quantity}, {tolerance}"

    def ask(self, problem: Problem, b: np.ndarray):
        """Our call, which is given nothing but the tolerance and a seed."""
        A, options = problem.operator(), {"shift": problem.shift, "rtol": self.rtol, "rng": 0}
        if self.quantity == SOLVE:
            return fn.solve(A, b, **options)
        if self.quantity == LOGDET:
            return fn.logdet(A, atol=self.atol, **options)
        return fn.diagonal(A, fn.power(-1), atol=self.atol, **options)

    def fault(self, problem: Problem, ours, theirs: Answers) -> str | None:
        """What is wrong with our answer, if anything."""
        if self.quantity == SOLVE:
            residual = problem.residual(ours)
            met = residual <= max(self.rtol, theirs.residual)
            return None if met else f"the residual is {residual:.2g}"
        value, low, high = (np.atleast_1d(each) for each in (ours.value, *ours.interval))
        truth = theirs.logdet
        if self.quantity == DIAGONAL:
            if value.min() < 0:
                return "a variance is negative"
            truth = theirs.variances
            value, low, high = (each[theirs.places] for each in (value, low, high))
        error = np.linalg.norm(value - truth)
        tolerance = max(self.atol, self.rtol * np.linalg.norm(truth))
        if error <= tolerance or np.mean((low <= truth) & (truth <= high)) >= _LEAST_COVERED:
            return None
        return f"the error is {error / tolerance:.2g} tolerances, and outside the interval"


QUESTIONS = [
    Question(LOGDET, 1e-2),
    Question(LOGDET, 0, atol=1),
    Question(SOLVE, 1e-3),
    Question(SOLVE, 1e-8),
    Question(DIAGONAL, 1e-2),
    Question(DIAGONAL, 1e-6),
]


def _route_of(plan: Plan) -> str:
    if plan.direct:
        return plan.direct.__name__
    kind = plan.preconditioner.__name__ if plan.preconditioner else "plain"
    return f"{kind} iteration" + (f" (rank {plan.rank})" if plan.rank else "")


@contextmanager
def noting_routes() -> Iterator[list[str]]:
    """Yields a list that gains the route of each call. The result of `solve` does not tell it."""
    routes: list[str] = []
    carry_out = loop.carry_out

    def noting(*arguments):
        result = carry_out(*arguments)
        routes.append(_route_of(result.plan))
        return result

    with mock.patch.object(loop, "carry_out", noting):
        yield routes
