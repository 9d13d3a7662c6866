"""tr f(A), as a quantity for the driver."""

import math
from functools import cached_property

import numpy as np

from funnystrom._estimators.controls import Balanced
from funnystrom._estimators.equilibrated import Equilibrated, Equilibrium
from funnystrom._estimators.probing import Direct, Preconditioned, needs_null_search
from funnystrom._estimators.quantity import LEAST_PROBES, Goal, Reading, Sampler
from funnystrom._matrices import Matrix
from funnystrom._matrices.base import Band
from funnystrom._planning.deflation import Deflation
from funnystrom._preconditioners import banded, dense
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._support.functions import Function, Log, Power, Ridge, identity
from funnystrom_core.arrays import Array
from funnystrom_core.factor import NOISE

_UNNOTICED = 3e7  # a cost below that of the Python around one batch of probes
_WIDEST = 50  # tolerances; wider bounds are forecast to take no more steps
_BATCH = 2 * LEAST_PROBES


def trace_bounds(low_rank: Deflation, f: Function) -> tuple[float, float] | None:
    """Bounds on tr f(A) from Â. Where tr A is unknown, they rest on a generous estimate of it."""
    A, found = low_rank.A, low_rank.found
    if found is None or not f.operator_monotone or not math.isfinite(f.at_zero + low_rank.missing):
        return None
    trace = float(found.values.sum()) + low_rank.missing
    low, high = Enclosure.of(A.n, found, trace, A.eps).apply(f).bounds()
    if (diagonal := low_rank.residual_diagonal()) is not None:
        # The trace that neither Â nor the diagonal surely holds counts most if it is spread evenly.
        unplaced = max(low_rank.missing - float(diagonal.sum()), 0) + float(found.slack.sum())
        unplaced += NOISE * A.eps * trace
        own = math.fsum(f.at(found.values + found.slack) - f.at_zero) + A.n * f.at_zero
        upper = own + trace_gap(f, diagonal) + A.n * trace_gap(f, np.array([unplaced / A.n]))
        high = min(high, upper + 2e-15 * abs(upper))
    return low, high


def trace_gap(f: Function, diagonal: Array) -> float:
    """The most that tr f(A) − tr f(Â) can be for a concave f, given the diagonal of E = A − Â.

    With f(0) = 0, it is at most tr f(E) (Rotfel'd), and that is at most Σ f(Eᵢᵢ).
    """
    return float((f.at(diagonal) - f.at_zero).sum()) * (1 + 1e-13)


class Trace:
    """See `Quantity`."""

    def __init__(self, A: Matrix, f: Function, goal: Goal, key: int) -> None:
        self.A, self.f, self.goal, self.key = A, f, goal, key
        self.wary = needs_null_search(A, f)
        method = {Log: dense.CHOLESKY, Ridge: dense.INVERSE}.get(type(f), dense.EIGENVALUES)
        self.exact_cost = dense.cost(A, method + dense.CHOLESKY * bool(getattr(f, "shift", 0)))
        self._band: Band | None = None
        self.has_shortcut = isinstance(f, Log) and not goal.budget and A.ordering_cost < math.inf

    def shortcut(self, work: float) -> Reading | None:
        A, f = self.A, self.f
        assert isinstance(f, Log)
        if self._band is None and A.ordering_cost <= max(work / 20, _UNNOTICED):
            self._band = A.band()
        if self._band is None or banded.cost(A, self._band, f.shift) > work:
            return None
        self.has_shortcut, found = False, banded.log_determinant(A, self._band, f.shift)
        if found is None or self._is_swamped(found[0]):
            return None
        return Reading(found[0], rounding=found[1])

    def _is_swamped(self, value: float) -> bool:
        """Where f(0) = 0, a value of zero from a factor means that A was lost beside the shift."""
        return not (value or self.f.at_zero)

    def exact(self) -> Reading:
        formed, f, n = dense.Formed(self.A), self.f, self.A.n
        if isinstance(f, Log | Ridge) and (factored := formed.cholesky(f.shift)):
            lower, least = factored
            if isinstance(f, Log):
                value = 2 * float(np.log(lower.diagonal()).sum())
            else:
                value = n - f.shift * float(formed.inverse_diagonal(lower).sum())
            rounding = n * (formed.rounding / least + 1e-15) + 1e-15 * abs(value)
            reading = Reading(value, rounding=rounding)
            if self.goal.met_by(reading) and not self._is_swamped(value):
                return reading
        values, _ = formed.eigenpairs(vectors=False)
        if isinstance(f, Log) and not values[-1] + f.shift:
            return Reading(-math.inf, singular=True)
        return Reading(math.fsum(f.at(values)), rounding=float(formed.spread(f, values).sum()))

    def bracket(self, low_rank: Deflation) -> Reading | None:
        bounds, found = trace_bounds(low_rank, self.f), low_rank.found
        if bounds is None or found is None:
            return None
        (low, high), f = bounds, self.f
        if low_rank.exhausted:  # all that is missing is rounding
            value = float(f.at(found.values).sum()) + (self.A.n - len(found.values)) * f.at_zero
            return Reading(value, rounding=max(high - value, value - low))
        return Reading((low + high) / 2, bias=(high - low) / 2)

    def bracket_error(self, diagonal: Array) -> float:
        return trace_gap(self.f, diagonal) / 2

    def gains_by(self, rank: int) -> bool:
        """Sign probes are exact on the diagonal.

        So where A is little else, an Â that does not precondition has to take nearly all of f(A).
        """
        A, f = self.A, self.f
        if isinstance(f, Log | Ridge) or not f.operator_monotone or A.survey.coupling > 3:
            return True
        assert A.diagonal is not None
        parts = np.sort(f.attempt(A.diagonal))[::-1] - f.at_zero
        return not parts[:rank].sum() < 0.9 * parts.sum()

    @cached_property
    def _equilibrium(self) -> Equilibrium | None:
        return Equilibrium.of(self.A, self.f.shift) if isinstance(self.f, Log) else None

    def uses_sketch(self) -> bool:
        return not self._equilibrium

    def sampler(self, low_rank: Deflation) -> Sampler:
        A, f, goal = self.A, self.f, self.goal
        if self._equilibrium:
            return Equilibrated(A, f, self._equilibrium, goal, self.key)
        roomy = (goal.budget or math.inf) - A.matvecs >= 8 * LEAST_PROBES
        balanced = Balanced.of(A, f) if roomy else None
        direct = Direct(A, f, low_rank.helpful, balanced, goal, self.key)
        if not (isinstance(f, Log | Ridge) and (whitener := low_rank.whitener(f.shift))):
            return direct
        preconditioned = Preconditioned(A, f, whitener, goal, self.key)
        if balanced:  # a control as good as its own, so it has to pay by the steps that it saves
            steps = math.sqrt((low_rank.top + f.shift) / (whitener.found.values[0] + f.shift))
            if steps * preconditioned.step_cost(_BATCH) > direct.step_cost(_BATCH):
                return direct
        return preconditioned

    def steps(self, low_rank: Deflation, excess: float) -> float:
        if self.f == identity:
            return 1
        if isinstance(self.f, Log | Ridge):
            # Quadrature narrows the bounds to half the tolerance, with twice the digits of CG.
            digits = math.log10(2 * max(1, min(_WIDEST, excess)))
            return 1 + low_rank.steps(self.f.shift, digits / 2)
        if not low_rank.helpful:
            return 10
        steep_at_zero = isinstance(self.f, Power) and self.f.p < 1
        return max(low_rank.plain_steps(), 30) if steep_at_zero else 30
