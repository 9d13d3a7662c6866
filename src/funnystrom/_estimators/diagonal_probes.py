"""The ways to probe a diagonal. Each has a known base, and samples whose mean is the rest."""

import math

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.columns import Problem
from funnystrom._estimators.plan import Batch, Method
from funnystrom._estimators.readings import norm
from funnystrom._krylov.actions import Action, Errors
from funnystrom._krylov.rounding import DOUBLE, Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._preconditioners import Preconditioner, System
from funnystrom._sketches import LowRankPart
from funnystrom._support import randomness
from funnystrom._support.functions import Function, Power, Resolvent, inverse
from funnystrom._support.randomness import Draw, Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array, DType
from funnystrom_core.eigenpairs import Eigenpairs

_ROUNDINGS = 8  # in a sample, apart from those in its Krylov method
_ABOVE_ROUNDING = 30  # times its rounding error; a control that varies less is not used


def diagonals_of(low_rank: Eigenpairs, f: Function) -> tuple[Array, Array]:
    """diag Â and diag f(Â)."""
    U = low_rank.times(low_rank.rotation)
    weights = low_rank.values, f.at(low_rank.values) - f.at_zero
    plain, mapped = (tall.row_squares(U, each).astype(np.float64) for each in weights)
    return plain, mapped + f.at_zero


class DiagonalProbes:
    """A way to probe."""

    base: Array
    problem: Problem | None = None
    rounding = 0.0
    """The norm of the rounding error in the base and the controls."""

    def __init__(self, n: int, dtype: DType, seed: int) -> None:
        self._description = n, dtype, seed

    def draw(self, batch: Batch, kernel: Draw) -> Array:
        n, dtype, seed = self._description
        return randomness.block((n, batch.columns), dtype, kernel, seed, Stream.PROBES, batch.first)

    def start(self, batch: Batch, frugal: bool) -> Action:
        """Draw the batch's probes, and start its Krylov method."""
        raise NotImplementedError

    def samples(self, block: Array) -> Array:
        """From the result of that method, a sample for each probe, in double precision."""
        raise NotImplementedError

    def gain(self, errors: Errors) -> Array | float:
        """The error in a sample, for each unit of error in that result."""
        return 1.0

    def widths(self, means: Array, errors: Array, probes: int, confidence: float) -> Array:
        """Each entry's half-width, from the mean of its samples and the standard error of that."""
        return statistics.quantile(probes - 1, confidence) * errors


class _Controlled(DiagonalProbes):
    """Sign probes v. Where diag A is known, v ⊙ (A − Â)v is a control with one coefficient."""

    def __init__(self, A: Matrix, low_rank: Eigenpairs | None, own: Array, seed: int) -> None:
        """`own` is diag Â."""
        super().__init__(A.n, A.dtype, seed)
        self.A = A
        self.low_rank = low_rank
        self._residual = None if A.diagonal is None else A.diagonal - own
        self._coefficient: float | None = None

    def controlled(self, samples: Array, v: Array, product: Array) -> Array:
        """The samples less their share of the control. `product` is A·v, and is overwritten."""
        if self._residual is None or self.A.diagonal is None:
            return samples
        if self.low_rank is not None:
            self.low_rank.expand(-self.low_rank.values[:, None] * self.low_rank.project(v), product)
        control = v * product - self._residual[:, None]
        if self._coefficient is None:
            rounding = _ROUNDINGS * self.A.eps * norm(self.A.diagonal)
            self._coefficient = _slope(samples, control, rounding / _ROUNDINGS)
            self.rounding += abs(self._coefficient) * (rounding + self.A.perturbation.frobenius)
        samples -= self._coefficient * control
        return samples


def _slope(samples: Array, control: Array, rounding: float) -> float:
    """The coefficient that removes the most variance, or 0 for a control that is only rounding."""
    centred = control - control.mean(axis=1, keepdims=True)
    size = tall.root_mean_square(centred)
    if size * math.sqrt(len(control)) <= _ABOVE_ROUNDING * rounding:
        return 0.0
    return float(np.vdot(centred / size, samples) / centred.size / size)


class PlainDiagonalProbes(_Controlled):
    """diag f(A) = diag f(Â) + E v ⊙ (f(A) − f(Â))v, with Â = 0 allowed."""

    def __init__(self, A: Matrix, f: Function, low_rank: LowRankPart | None, seed: int) -> None:
        eigenpairs = None if low_rank is None or f.has_pole else low_rank.eigenpairs
        own, self.base = (np.zeros(A.n),) * 2 if eigenpairs is None else diagonals_of(eigenpairs, f)
        super().__init__(A, eigenpairs, own, seed)
        self.f = f
        self.rounding = _ROUNDINGS * A.eps * norm(self.base)

    def start(self, batch: Batch, frugal: bool) -> Action:
        A = self.A
        self._v = self.draw(batch, draw.signs)
        self._product = A.multiply(self._v)
        if self.problem is None:
            if not A.survey.symmetric:
                faults.check_products(A, self._v, self._product)
            domain = Domain(A.survey.floor, tall.root_mean_square(self._product))
            self.problem = Problem(A, self.f, domain)
        product = self._product.copy() if batch.method is Method.LANCZOS else None
        return self.problem.start(self._v.copy(), batch.method, frugal, product)

    def samples(self, block: Array) -> Array:
        v, f = self._v, self.f
        if self.low_rank is not None:
            weights = f.at_zero - f.at(self.low_rank.values)
            self.low_rank.expand(weights[:, None] * self.low_rank.project(v), block)
            block -= f.at_zero * v
        return self.controlled(np.multiply(v, block, dtype=np.float64), v, self._product)


class ResolventDiagonalProbes(_Controlled):
    """diag S⁻¹ = diag P⁻¹ + E v ⊙ Wᵀ(M⁻¹ − I)W·v, for a P that is close to S.

    The control needs the sketch that P is made of.
    """

    def __init__(
        self, P: Preconditioner, form: Resolvent, low_rank: LowRankPart | None, seed: int
    ) -> None:
        B, eigenpairs = P.system.balanced.B, low_rank.eigenpairs if low_rank else None
        own = diagonals_of(eigenpairs, Power(1.0))[0] if eigenpairs else np.zeros(B.n)
        super().__init__(B, eigenpairs, own, seed)
        self.P = P
        self.weight = form.weight
        self.problem = Problem(P.whitened, inverse, P.domain)
        part = form.weight * P.inverse_diagonal()
        self.base = form.constant + part
        self.rounding = _ROUNDINGS * B.eps * abs(form.weight) * P.norm**2 * math.sqrt(B.n)

    def start(self, batch: Batch, frugal: bool) -> Action:
        assert self.problem is not None
        self._v = self.draw(batch, draw.signs)
        self._whitened = self.P.whiten(self._v)
        self._frugal = frugal
        return self.problem.start(self._whitened.copy(), batch.method, frugal)

    def gain(self, errors: Errors) -> float:
        return abs(self.weight) * self.P.norm

    def samples(self, block: Array) -> Array:
        v = self._v
        samples = np.multiply(v, self.P.whiten_transposed(block - self._whitened), dtype=np.float64)
        samples *= self.weight
        if self._frugal or self.low_rank is None or self.A.diagonal is None:
            return samples
        return self.controlled(samples, v, self.A.multiply(v))


def sure_bounds(system: System, f: Function, form: Resolvent) -> tuple[Array, Array]:
    """On each entry, from 1/sᵢᵢ ≤ (S⁻¹)ᵢᵢ ≤ 1/shiftᵢ."""
    diagonal = system.base.diagonal
    near = np.full(system.n, form.constant) if diagonal is None else f.attempt(diagonal)
    far = f.attempt(np.zeros(system.n) if system.excess is None else system.excess)
    return np.fmin(near, far), np.fmax(near, far)


class ConditionalDraws(DiagonalProbes):
    """(S⁻¹)ᵢᵢ = 1/sᵢᵢ + E (xᵢ − (Sx)ᵢ/sᵢᵢ)², for draws x of N(0, S⁻¹), which is never negative.

    That is the variance of xᵢ given the others, plus that of its mean given them (Sidén, Lindgren,
    Bolin and Villani).
    """

    def __init__(
        self, system: System, P: Preconditioner | None, f: Function, form: Resolvent, seed: int
    ) -> None:
        super().__init__(system.n, system.A.dtype, seed)
        assert system.base.diagonal is not None
        self.system = system
        self.P = P
        self.weight = form.weight
        self.base = f.at(system.base.diagonal)
        self.rounding = _ROUNDINGS * DOUBLE * norm(self.base)
        self._length = 0.0
        root = Power(-0.5)
        if P is None:
            self.problem = Problem.plain(system.base, root.shifted(system.shift))
        else:
            self.problem = Problem(P.whitened, root, P.domain)

    def start(self, batch: Batch, frugal: bool) -> Action:
        assert self.problem is not None
        return self.problem.start(self.draw(batch, draw.normals), batch.method, frugal)

    def gain(self, errors: Errors) -> Array:
        """A relative error in a draw moves its square by twice that share."""
        first_guess = abs(self.weight) * norm(1 / self.system.diagonal) if not self._length else 0.0
        length = self._length or min(first_guess, norm(self.base))
        return np.asarray(2 * length / np.where(errors.lengths > 0, errors.lengths, 1))

    def samples(self, block: Array) -> Array:
        x, A = block if self.P is None else self.P.whiten_transposed(block), self.system.A
        assert A.diagonal is not None
        # The shift cancels in sᵢᵢ·xᵢ − (Sx)ᵢ.
        others = A.diagonal[:, None] * x - A.multiply(x)
        others /= self.system.diagonal[:, None]
        samples = self.weight * np.square(others, out=others)
        self._length = norm(samples.mean(axis=1))
        return np.asarray(samples)

    def widths(self, means: Array, errors: Array, probes: int, confidence: float) -> Array:
        return statistics.share_of_squares(probes, confidence) * np.abs(means)
