"""The cost of the pieces of work that plans are made of."""

import math
from typing import NamedTuple

from funnystrom._estimators.plan import Method, Plan
from funnystrom._estimators.task import Iteration, Request
from funnystrom._matrices import Matrix
from funnystrom._preconditioners import Offer, System
from funnystrom._sketches import Pivoted, SignProducts, Sketcher
from funnystrom._sketches.pivoted import reach
from funnystrom._support import costs

_SWEEPS = {  # over the block, in one step and apart from the product
    Iteration.NONE: 0,
    Iteration.QUADRATURE: 3,
    Iteration.SOLVE: 9,
    Iteration.ACTION: 6,
    Iteration.DRAW: 6,
}
_OPENING_BLOCKS = 12  # that are written anew before a batch's first step is over
_LOOK_COLUMNS = 2  # of a block of actions, at the cost of which all its looks are priced


class Work(NamedTuple):
    """A forecast of what is left to do on the present route."""

    cost: float
    columns: float
    """The probes or columns that are yet to be started."""
    steps: float
    """Those of each of them."""
    observed: bool
    """Whether it rests on a batch on this route."""


def product_cost(system: System, k: float) -> float:
    return system.A.cost(math.ceil(k))


def offer_of(system: System, plan: Plan) -> Offer | None:
    """That of the plan's preconditioner."""
    kind = plan.preconditioner
    return kind.offer(system, plan.rank, 0.0, **plan.options) if kind else None


def step_cost(system: System, request: Request, plan: Plan, k: float) -> float:
    """That of one Krylov step with k columns."""
    k = math.ceil(k)
    cost = (
        system.compressed(plan.compression).A.cost(k)
        + _SWEEPS[request.iteration] * system.n * k * costs.MEMORY
    )
    if offer := offer_of(system, plan):
        cost += offer.solve(k) * (
            1 if request.iteration is Iteration.SOLVE or not plan.deflated else 2
        )
    return cost + costs.STEP_OVERHEAD


def opening_cost(system: System, request: Request, plan: Plan, k: float) -> float:
    """That of drawing a batch, and of its controls, which take two more sweeps of a sketch."""
    blocks = _OPENING_BLOCKS * system.n * k * costs.FRESH_MEMORY
    offer = offer_of(system, plan) if plan.deflated and request.least_probes else None
    return blocks + (offer.build + offer.solve(math.ceil(2 * k)) if offer else 0.0)


def look_cost(request: Request, steps: float, k: float, method: Method = Method.LANCZOS) -> float:
    """That of finding the error of a batch after so many steps."""
    constant, square = costs.QUADRATURE
    if method is Method.BLOCK:
        return costs.LOOK_OVERHEAD + costs.BLOCK_LOOK * (k * steps) ** 3
    if request.iteration is Iteration.SOLVE:
        return costs.LOOK_OVERHEAD / 2
    if request.iteration is Iteration.QUADRATURE:
        return costs.LOOK_OVERHEAD + k * (constant + square * steps**2)
    return costs.LOOK_OVERHEAD + costs.ACTION_LOOK * _LOOK_COLUMNS * steps**2


def closing_cost(request: Request, steps: float, k: float) -> float:
    """That of all the looks at a batch, of which the last costs as much as the rest."""
    if request.iteration in (Iteration.ACTION, Iteration.DRAW):
        return 2 * look_cost(request, steps, k) + k * (
            costs.ACTION_COLUMN + costs.ACTION_LOOK * steps**2
        )
    return 2 * look_cost(request, steps, k)


def growth_cost(kind: type[Sketcher], A: Matrix, before: int, after: int) -> float:
    """That of more columns, and of finding the eigenvalues anew."""
    repeated = (costs.PIVOTED_CORE if kind is Pivoted else costs.SKETCH_CORE) * before**3
    paid = sketch_cost(kind, A, before) - repeated if before else 0.0
    return sketch_cost(kind, A, after) - paid + costs.SKETCH_OVERHEAD


def sketch_cost(kind: type[Sketcher], A: Matrix, k: int) -> float:
    """That of growing to k columns, and of the eigenvalues there."""
    entries = A.entries
    if kind is Pivoted:
        assert entries is not None
        constant, slope = costs.PIVOTED_SKETCH
        columns = reach(A, k) * k * (entries.cost + constant + slope * k)
        return columns + A.n * k * costs.PIVOT_DRAW + costs.PIVOTED_CORE * k**3
    if kind is SignProducts:
        if entries is None or entries.sign_cost is None:
            return math.inf
        constant, slope = costs.SIGN_SKETCH
        sweeps = A.n * (k * (constant + slope * k) + costs.SIGN_DRAW)
        return entries.sign_cost(k) + sweeps + costs.SKETCH_CORE * k**3 + costs.SIGN_OVERHEAD
    constant, slope = costs.GAUSSIAN_SKETCH
    return A.cost(k) + A.n * k * (constant + slope * k) + costs.SKETCH_CORE * k**3
