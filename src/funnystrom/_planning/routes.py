"""The choice of a preconditioner, or of an exact factorisation."""

import math
import sys
from dataclasses import replace

import numpy as np

from funnystrom._estimators.eigen import Eigendecomposition
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.task import Iteration
from funnystrom._matrices import forming
from funnystrom._planning.history import History, Round, Situation
from funnystrom._planning.work import Work, product_cost
from funnystrom._preconditioners import (
    Jacobi,
    KernelVecchia,
    Nystrom,
    Offer,
    Preconditioner,
    System,
)
from funnystrom._sketches import Decay
from funnystrom._support import checks, costs

_EIGEN_ARRAYS = 10  # of n × n at the peak of an eigendecomposition, with room for the user's own
_LARGEST_EIGEN = 12_000  # order; SciPy's threaded OpenBLAS has crashed somewhat above this
_SPENDING = 100  # times the cost of a budget's products, for an exact answer within that budget
_DROWNED = 1e-10  # of the shift, as a mean eigenvalue; rounding then takes all but four digits
_DECAY = 3  # λ₁ over ‖A − Â‖, from which Â is worth its sweeps
_NEAR_THE_END = 4  # times the rank so far, in which the rest of the trace would be used up
_FEW_NEIGHBOURS = 32  # ‖M‖ after Jacobi scaling, up to which a sketch has no outliers to remove
_FEW_ROWS = 1 / 64  # of all; so few above the shift make a sketch that a step hardly notices
_PAYBACK = 8  # times its cost and the work thrown away, for a stronger preconditioner
_SLOW = 200  # steps, below which such a one saves no more of them than it costs


def _exact_cost(situation: Situation, offer: Offer) -> float:
    """That of an answer from a Cholesky factor, once it is built."""
    request = situation.request
    if request.triangle and math.isinf(offer.inverse):
        return math.inf
    return offer.solve(request.solves) + (offer.inverse if request.inverse else 0.0)


def eigen_cost(situation: Situation) -> float:
    system, request = situation.system, situation.request
    n = system.n
    if request.eigenvectors is None or situation.insists:
        return math.inf
    if n > _LARGEST_EIGEN or 8 * _EIGEN_ARRAYS * n**2 > checks.memory_size():
        return math.inf
    cubic = costs.EIGENVECTORS if request.eigenvectors else costs.EIGENVALUES
    arrays = n**2 * (3 * costs.FRESH_MEMORY + 4 * (request.columns or 0))
    return 2 * forming.cost(system.A) + arrays + cubic * n**3


def budget_covers_eigenvalues(situation: Situation) -> bool:
    """Whether they count as no more products than are to be spent, and take no undue time."""
    system, budget = situation.system, int(situation.budget)
    allowance = max(_SPENDING * product_cost(system, budget), costs.UNNOTICED)
    return system.n <= budget and eigen_cost(situation) <= allowance


def direct(situation: Situation, history: History, allowance: float) -> Plan | None:
    """The cheapest exact route that is yet to be tried, if the allowance covers it."""
    last, system = history[-1], situation.system
    plan, tried = last.plan, {each.plan.direct for each in history} - {None}
    built = plan.preconditioner if plan.preconditioner and plan.preconditioner.exact else None
    formed = built or (tried and system.A.opaque)
    if not formed and last.products + system.n > (situation.goal.budget or math.inf):
        return None
    if situation.insists and not built:
        allowance = sys.float_info.max  # any route that is open
    if situation.goal.spends_budget:
        allowance = max(allowance, _SPENDING * product_cost(system, int(situation.budget)))

    choice: type[Preconditioner] | type[Eigendecomposition] | None = None
    if Eigendecomposition not in tried and eigen_cost(situation) <= allowance:
        choice, allowance = Eigendecomposition, eigen_cost(situation)
    if situation.request.preconditioned and not tried and (built or not _is_drowned(situation)):
        for kind in [built] if built else situation.kinds:
            offer = kind.offer(system, 0, allowance) if kind.exact else None
            if offer is None:
                continue
            cost = _exact_cost(situation, offer) + (0.0 if built else offer.build)
            paid_for = built and situation.request.solves < system.n and cost < math.inf
            # A tiny eigendecomposition may be cheaper, but is less accurate on small rows.
            if (
                cost <= allowance
                or paid_for
                or (choice is Eigendecomposition and cost < costs.UNNOTICED)
            ):
                choice, allowance = kind, cost
    if choice is None:
        return None
    kept = choice if issubclass(choice, Preconditioner) else built
    bare = replace(plan, growth=(), deflated=False, neighbours=0, compression=0.0, batches=())
    return replace(bare, direct=choice, preconditioner=kept)


def _is_drowned(situation: Situation) -> bool:
    """Whether A is so far below the shift that a factor of their sum would lose it."""
    system = situation.system
    faint = system.A.trace is not None and system.A.trace < _DROWNED * system.n * system.shift
    return faint and not situation.insists and situation.request.iteration is Iteration.QUADRATURE


def eigenvalues_may_help(situation: Situation, history: History) -> bool:
    """After a Cholesky factor, only if that needed a jitter, or lost A beside the shift."""
    system, reading = situation.system, history[-1].outcome.reading
    if situation.request.iteration is Iteration.DRAW:
        return True
    lost = (system.A.trace or 0.0) < system.n * system.shift
    return bool(system.shift) and (reading.singular or lost)


def scaled(situation: Situation, history: History) -> Plan | None:
    """Jacobi scaling, if it is yet to be tried. It keeps rounding in large rows from small ones."""
    plan = history[-1].plan
    tried = any(each.plan.direct or each.plan.preconditioner is Jacobi for each in history)
    if tried or not _may_use(situation, Jacobi) or not situation.system.uneven:
        return None
    if 2 * history[-1].products > situation.budget:
        return None
    return replace(
        plan, preconditioner=Jacobi, neighbours=0, deflated=False, batches=(), settled=True
    )


def _may_use(situation: Situation, kind: type[Preconditioner]) -> bool:
    return situation.request.preconditioned and kind in situation.kinds


def scaling_suffices(situation: Situation) -> bool:
    """Whether Jacobi scaling leaves no outlying eigenvalues, as for a mesh or a graph Laplacian."""
    system = situation.system
    radii, diagonal = system.A.survey.radii, system.S.diagonal
    if not _may_use(situation, Jacobi) or radii is None or diagonal is None:
        return False
    if np.mean(diagonal > 2 * system.shift) < _FEW_ROWS:  # A is of low rank beside the shift
        return False
    if system.A.sparse is not None and system.A.sparse.rows.longest <= _FEW_NEIGHBOURS:
        return True
    return bool((radii <= (_FEW_NEIGHBOURS - 1) * diagonal).all())


def is_helpful(decay: Decay | None) -> bool:
    """Whether Â is worth using, or is so flat that it would only cost time."""
    if decay is None or not len(decay.eigenvalues):
        return False
    decays = decay.eigenvalues[0] > _DECAY * decay.residual_norm
    return bool(decays or decay.missing <= _NEAR_THE_END * decay.columns * decay.residual_norm)


def usual(situation: Situation, last: Round) -> Plan:
    """The route for the present sketch: by Â where that helps, else scaled, else plain."""
    plan, system = last.plan, situation.system
    if plan.settled or (plan.preconditioner and plan.preconditioner.exact):
        return plan
    if situation.insists and Nystrom not in situation.kinds:
        kind = next(
            (kind for kind in situation.kinds if kind.offer(system, 0, 0.0)), situation.kinds[0]
        )
        return replace(plan, preconditioner=kind, settled=True)
    helpful = situation.request.sketched and is_helpful(last.decay)
    if _may_use(situation, Nystrom) and last.decay is not None:
        above_shift = helpful and last.decay.eigenvalues[0] > system.balanced.shift
        if above_shift or situation.insists:
            return replace(plan, preconditioner=Nystrom, deflated=True)
    if _may_use(situation, Jacobi) and system.uneven:
        return replace(plan, preconditioner=Jacobi, deflated=False)
    return replace(plan, preconditioner=None, deflated=helpful and system.balanced.scale is None)


def held(system: System, plan: Plan) -> type[Preconditioner]:
    """The plan's preconditioner, or where it needs none, one that does no harm."""
    return plan.preconditioner or (Nystrom if system.S.diagonal is None else Jacobi)


def iterative(situation: Situation, history: History, work: Work) -> Plan:
    """The route for the next batch. Slow progress pays for a stronger preconditioner, once."""
    last = history[-1]
    plan = usual(situation, last)
    if plan.route != last.plan.route:
        return replace(plan, batches=())
    noisy = (
        situation.request.least_probes and work.columns > _PAYBACK * situation.request.least_probes
    )
    if plan.settled or plan.deflated or not (work.observed and (noisy or work.steps >= _SLOW)):
        return plan
    if situation.goal.budget or not situation.request.preconditioned:
        return plan
    for kind in situation.kinds:
        stronger = not kind.exact and kind not in (Jacobi, Nystrom, KernelVecchia)
        offer = kind.offer(situation.system, 0, work.cost) if stronger else None
        if offer and _PAYBACK * (offer.build + last.spent) <= work.cost:
            return replace(plan, preconditioner=kind, batches=(), settled=True)
    return plan
