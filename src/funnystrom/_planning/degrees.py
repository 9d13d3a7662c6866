"""The degree of the polynomial that controls the probes of a sparse matrix."""

from dataclasses import replace

from funnystrom._estimators.plan import Plan
from funnystrom._matrices import Matrix, powers
from funnystrom._planning.history import History, Situation
from funnystrom._planning.work import Work, step_cost
from funnystrom._preconditioners import Jacobi

_DEGREES = 4, 6, 8  # degree 2 is free, and always used
_SHARE = 0.4  # of the cost of the probes that are left, of which each two degrees save over half
_OF_THE_WORK_SO_FAR = 2  # at most, so that little is lost if a factorisation follows
_HOPELESS = 1000  # times the probes so far; no degree makes up for so many


def affordable(A: Matrix, probing: float, most: float, steps: int, above: int = 0) -> int:
    """The highest degree that pays beside probes of this cost and so many steps, or else 0."""
    best = 0
    for degree in (each for each in _DEGREES if above < each < 2 * steps):
        if A.sparse is None or powers.cost(A.sparse, degree) > min(_SHARE * probing, most):
            break
        best = degree
    return best


def raised(situation: Situation, history: History, work: Work) -> Plan | None:
    """The same batches under a higher degree, once they show that many more would be needed."""
    last, request = history[-1], situation.request
    plan, probes = last.plan, last.outcome.reading.probes
    scaled = plan.preconditioner is Jacobi and not request.inverse
    if not (request.polynomial and plan.batches and 0 < work.columns < _HOPELESS * probes):
        return None
    if plan.deflated or not (plan.preconditioner is None or scaled):
        return None
    probing = work.steps * step_cost(situation.system, request, plan, work.columns)
    steps, most = min(batch.steps for batch in plan.batches), _OF_THE_WORK_SO_FAR * last.spent
    degree = affordable(situation.system.A, probing, most, steps, plan.degree)
    return replace(plan, degree=degree) if degree else None
