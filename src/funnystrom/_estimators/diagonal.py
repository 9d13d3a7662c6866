"""diag f(A), as a quantity for the driver: that of f(Â), plus the mean of v ⊙ (f(A) − f(Â))v."""

import math

import numpy as np
from scipy.special import fdtri

from funnystrom._estimators import statistics
from funnystrom._estimators.quantity import LEAST_PROBES, Goal, Reading, Sampler, norm
from funnystrom._estimators.trace import trace_bounds, trace_gap
from funnystrom._krylov.action import Action
from funnystrom._krylov.cg import ConjugateGradients
from funnystrom._krylov.lanczos import step_cost
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._planning.deflation import Deflation
from funnystrom._preconditioners import dense
from funnystrom._support import randomness
from funnystrom._support.functions import Function, Log, Ridge, identity
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, factor, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_BIAS_SHARE = 0.15  # of the tolerance, for the error in each f(A)·v


def _diagonals(found: Eigenpairs, f: Function) -> tuple[Array, Array]:
    """diag Â and diag f(Â)."""
    U = found.times(found.rotation)
    weights = found.values, f.at(found.values) - f.at_zero
    plain, mapped = (tall.row_squares(U, each).astype(np.float64) for each in weights)
    return plain, mapped + f.at_zero


class Diagonal:
    """See `Quantity`."""

    wary = False

    def __init__(self, A: Matrix, f: Function, goal: Goal, key: int) -> None:
        self.A, self.f, self.goal, self.key = A, f, goal, key
        method = 1.5 * dense.INVERSE if isinstance(f, Ridge) else dense.EIGENVECTORS
        self.has_shortcut = False
        self.exact_cost = dense.cost(A, method)

    def shortcut(self, work: float) -> None:
        return None

    def exact(self) -> Reading:
        formed, f, n = dense.Formed(self.A), self.f, self.A.n
        if isinstance(f, Ridge) and (factored := formed.cholesky(f.shift)):
            value = 1 - f.shift * formed.inverse_diagonal(factored[0])
            widths = np.full(n, formed.rounding / factored[1] + 1e-15)
            if self.goal.met_by(reading := Reading(value, rounding=norm(widths), widths=widths)):
                return reading
        values, U = formed.eigenpairs(vectors=True)
        mapped, spread = f.at(values), formed.spread(f, values)
        U *= U
        # Rounding also turns the eigenvectors, by no more than moves f(A) as far again.
        widths = U @ spread + spread.mean() + 4e-15 * np.abs(mapped).max()
        return Reading(U @ mapped, rounding=norm(widths), widths=widths)

    def bracket(self, low_rank: Deflation) -> Reading | None:
        """The diagonal of f(A) − f(Â) is not negative, and adds up to the gap in the trace."""
        bounds, found = trace_bounds(low_rank, self.f), low_rank.found
        if bounds is None or found is None:
            return None
        gap, largest = bounds[1] - bounds[0], max(map(abs, bounds))
        if gap > self.goal.tolerance(largest):  # hopeless, and the diagonal takes a sweep
            return None
        return Reading(_diagonals(found, self.f)[1], bias=gap, widths=np.full(self.A.n, gap))

    def bracket_error(self, diagonal: Array) -> float:
        return trace_gap(self.f, diagonal)

    def gains_by(self, rank: int) -> bool:
        return True

    def uses_sketch(self) -> bool:
        return True

    def sampler(self, low_rank: Deflation) -> Sampler:
        return DiagonalProbing(self, low_rank)

    def steps(self, low_rank: Deflation, excess: float) -> float:
        if self.f == identity:
            return 1
        if isinstance(self.f, Ridge):
            return 1 + low_rank.steps(self.f.shift, 3)
        return 60 if low_rank.helpful and not isinstance(self.f, Log) else 20


class DiagonalProbing:
    """Where diag A is known, v ⊙ (A − Â)v is a control, with one coefficient for all entries."""

    def __init__(self, quantity: Diagonal, low_rank: Deflation) -> None:
        self.A, self.f, self.goal, self.key = quantity.A, quantity.f, quantity.goal, quantity.key
        self.found = low_rank.helpful if math.isfinite(self.f.at_zero) else None
        self.whitener = low_rank.whitener(self.f.shift) if isinstance(self.f, Ridge) else None
        zero: Array = np.zeros(self.A.n)
        self.plain, self.base = (
            (zero, zero) if self.found is None else _diagonals(self.found, self.f)
        )
        self.probes = self.steps = 0
        self.gave_up = False
        self._coefficient, self._unit, self._size = 0.0, 1.0, 0.0
        self._origin, self._sums, self._squares = zero, zero.copy(), zero.copy()
        self._errors = self._rounding = 0.0
        self._freedom = 1.0

    def step_cost(self, k: int) -> float:
        return step_cost(self.A, k) + (self.whitener.cost(k) if self.whitener else 0)

    def _multiply(self, v: Array, product: Array, most_steps: int) -> tuple[Array, Array]:
        """f(A)·v and its errors, given A·v."""
        A, f, goal = self.A, self.f, self.goal
        size = faults.root_mean_square(product)
        if f == identity or most_steps < 1:
            return product.copy(), np.full(v.shape[1], 0.0 if f == identity else math.inf)
        # Before the first batch, ‖diag f(A)‖ is taken to be at least ‖f(A)·v‖/√n.
        rtol = max(_BIAS_SHARE * (goal.rtol or 1e-3) / math.sqrt(A.n), 10 * A.eps)
        known = self._size or norm(self.base)
        atol = _BIAS_SHARE * (goal.tolerance(known) if not goal.spends_budget else 1e-3 * known)
        if isinstance(f, Ridge):
            # f(A)·v = (A + μI)⁻¹·A·v = v − μ·(A + μI)⁻¹·v. The second form cancels for a large μ.
            # The error of either is below `gain` times the residual.
            gain = min(size / f.shift, 1) or 1
            sides = v.copy() if gain == 1 else product / size
            run = ConjugateGradients(A, f.shift, self.whitener, sides)
            guess = rtol * math.sqrt(A.n) * float(f(size))
            run.advance(max((atol or guess) / gain, 4 * A.eps * math.sqrt(A.n)), most_steps)
            return v - f.shift * run.x if gain == 1 else size * run.x, gain * run.norms
        domain = Domain(A.floor if self.found is None else 0.0, A.eps * size)
        action = Action(A, f, domain, rtol, atol, most_steps, recompute=goal.budget is None)
        return action(v.copy(), product.copy())

    def draw(self, first: int, k: int, most_steps: int, planned: int, patience: float) -> Reading:
        A, found, before = self.A, self.found, self.A.matvecs
        v = randomness.block((A.n, k), A.dtype, draw.signs, self.key, Stream.PROBES, first)
        product = A.multiply(v)
        if not self.probes:
            faults.check_products(A, v, product)
        mapped, errors = self._multiply(v, product, most_steps - isinstance(self.f, Ridge))
        self._rounding = 8 * A.eps * faults.root_mean_square(mapped) * math.sqrt(A.n)
        if found is not None:
            coordinates, at_zero = found.project(v), self.f.at_zero
            found.expand(-found.values[:, None] * coordinates, product)
            found.expand((at_zero - self.f.at(found.values))[:, None] * coordinates, mapped)
            mapped -= at_zero * v
        samples = np.multiply(v, mapped, dtype=np.float64)
        if A.diagonal is not None:
            control = v * product - (A.diagonal - self.plain)[:, None]
            if not self.probes:
                self._coefficient = _slope(samples, control, A.eps * norm(A.diagonal))
            samples -= self._coefficient * control
        self.steps = max(math.ceil((A.matvecs - before) / k), 1)
        self._add(samples, float(errors.sum()))
        return self._read()

    def _add(self, samples: Array, errors: float) -> None:
        k = samples.shape[1]
        if not self.probes:
            self._origin = samples.mean(axis=1)  # sums about this point do not cancel
            self._unit = factor.power_of_two(faults.root_mean_square(samples))
        samples -= self._origin[:, None]
        samples /= self._unit
        self._sums += samples.sum(axis=1)
        self._squares += np.einsum("ij,ij->i", samples, samples)
        if not self.probes and k >= 4:
            # ‖error‖² is a sum of χ² terms. Their effective number, (tr Σ)²/tr Σ², shows in the
            # angles between independent differences of samples.
            gram = tall.gram(samples[:, : k - 1 : 2] - samples[:, 1::2])
            across = np.mean(gram[np.triu_indices(k // 2, 1)] ** 2)
            self._freedom = max(gram.diagonal().mean() ** 2 / (3 * across), 1) if across else 1
        self.probes, self._errors = self.probes + k, self._errors + errors

    def _read(self) -> Reading:
        m, n, confidence = self.probes, self.A.n, self.goal.confidence
        value = self.base + self._origin + self._unit * self._sums / m
        self._size, bias = norm(value), self._errors / m
        if m < 2 or (m < LEAST_PROBES and not self._squares.any()):
            return Reading(value, math.inf, bias, widths=np.full(n, math.inf))
        errors = self._unit * np.sqrt(
            np.maximum(self._squares - self._sums**2 / m, 0) / (m - 1) / m
        )
        risk = statistics.risk(confidence)
        ratio = float(fdtri(self._freedom, self._freedom * (m - 1), 1 - risk))
        # Of a vector of known length, at most a share `risk` of the entries can exceed this.
        fixed = (bias + self._rounding) / math.sqrt(max(risk * n, 1))
        widths = statistics.quantile(m - 1, confidence) * errors + fixed
        sampling = math.sqrt(ratio) * norm(errors)
        return Reading(value, sampling, bias, self._rounding, widths, probes=m)


def _slope(samples: Array, control: Array, rounding: float) -> float:
    """The coefficient that removes the most variance, or 0 for a control that is only rounding."""
    centred = control - control.mean(axis=1, keepdims=True)
    size = faults.root_mean_square(centred)
    if size * math.sqrt(len(control)) <= 30 * rounding:
        return 0.0
    return float(np.vdot(centred / size, samples) / centred.size / size)
