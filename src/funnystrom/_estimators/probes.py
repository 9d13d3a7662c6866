"""The ways to probe a trace. Each sample is an offset plus a form vᵀg(M)v, for a sign probe v."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.quadrature import Rules
from funnystrom._krylov.rounding import DOUBLE, Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._preconditioners import Preconditioner
from funnystrom._sketches import LowRankPart
from funnystrom._support import randomness
from funnystrom._support.functions import Function, Log, Resolvent
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array, DType
from funnystrom_core.eigenpairs import Eigenpairs

_ABOVE_ROUNDING = 30  # times its rounding error; a control that varies less is not used


class Control(NamedTuple):
    """Numbers with expectation zero, one for each probe, that follow the samples."""

    values: Array
    rounding: float
    polynomial: bool = True
    """Whether it is a form in the next power of M."""

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > _ABOVE_ROUNDING * self.rounding)


class Started(NamedTuple):
    """A batch of probes after its first Lanczos step on M."""

    run: Lanczos
    domain: Domain
    offsets: Array
    controls: list[Control]
    rounding: float = 0.0
    """That of the offsets."""
    rules: Rules | None = None
    """Those of a run that will take no further step."""


class Probes:
    """A way to probe."""

    g: Function
    deflated_above = math.inf
    """The offsets cancel what the eigenvalues of M above this add to the forms."""
    counts_eigenvalues = True
    """Whether Lanczos starts from the signs themselves, which weigh all eigenvalues alike."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def signs(
        self, rows: int, columns: range, dtype: DType, stream: Stream = Stream.PROBES
    ) -> Array:
        shape = rows, len(columns)
        return randomness.block(shape, dtype, draw.signs, self.seed, stream, columns.start)

    def start(self, columns: range) -> Started:
        """Draw these probes."""
        raise NotImplementedError


def low_rank_forms(low_rank: Eigenpairs, f: Function, v: Array) -> tuple[Array, Array]:
    """vᵀÂv − tr Â, and the same for f(Â) − f(0)·I, for each column v."""
    excess = low_rank.project(v) ** 2 - 1
    return low_rank.values @ excess, (f.at(low_rank.values) - f.at_zero) @ excess


def _square_control(run: Lanczos) -> list[Control]:
    """vᵀM²v − ‖M‖²_F, where that norm is known."""
    squares = run.A.survey.squares
    if squares is None:
        return []
    return [Control(run.moments()[1] ** 2 - squares, 2 * run.A.eps * squares)]


class PlainProbes(Probes):
    """Lanczos on A itself, for any f: tr f(A) = tr f(Â) + E vᵀ(f(A) − f(Â))v, with Â = 0 allowed.

    The controls are f(Â), the balanced A, A − Â, and without an Â also A².
    """

    def __init__(
        self, A: Matrix, f: Function, low_rank: LowRankPart | None, seed: int, frugal: bool
    ) -> None:
        super().__init__(seed)
        self.A = A
        self.g = f
        self.low_rank = None if low_rank is None or f.has_pole else low_rank.eigenpairs
        if low_rank is not None and self.low_rank is not None:
            self.deflated_above = float(low_rank.decay.eigenvalues.min(initial=math.inf))
        self.balanced = None if frugal else Balanced.of(A, f)

    def start(self, columns: range) -> Started:
        A = self.A
        v = self.signs(A.n, columns, A.dtype)
        product = A.multiply(v)
        if not A.survey.symmetric:
            faults.check_products(A, v, product)
        linear, offsets = np.zeros((2, len(columns)))
        controls = []
        if self.low_rank is not None:
            linear, forms = low_rank_forms(self.low_rank, self.g, v)
            offsets -= forms
            controls.append(Control(forms, A.eps * float(np.abs(forms).max()), False))
        if self.balanced:
            controls.append(self.balanced.control(v))
        run = Lanczos(A, v, product)
        quadratic, lengths = run.moments()
        if A.trace is not None:
            controls.append(Control(quadratic - A.trace - linear, A.eps * A.trace))
        if self.low_rank is None:
            controls += _square_control(run)
        typical = float(np.hypot.reduce(lengths)) / math.sqrt(v.size)
        return Started(run, Domain(A.survey.floor, typical), offsets, controls)


@dataclass(frozen=True)
class Balanced:
    """diag(s)·A·diag(s), which is like f(A) off the diagonal, where sign probes vary.

    To first order about the diagonal d of A, f(A) has the entries aᵢⱼ·f[dᵢ, dⱼ]. For a concave f
    that divided difference is near √(f′(dᵢ)·f′(dⱼ)).
    """

    A: Matrix
    s: Array
    trace: float

    @classmethod
    def of(cls, A: Matrix, f: Function) -> "Balanced | None":
        """None unless d is known, and so uneven that A itself would be a poor control."""
        if not (f.operator_monotone and A.trace) or (d := A.diagonal) is None:
            return None
        with np.errstate(all="ignore"):
            shares = d / A.trace
            if shares @ shares < 2 / A.n:  # their standard deviation is below their mean
                return None
            slopes = np.where(d > 0, f.derivative(d), 0)
            s = np.sqrt(slopes / (slopes @ shares)).astype(A.dtype)
            return cls(A, s, float(s * d @ s)) if np.isfinite(s).all() else None

    def control(self, v: Array) -> Control:
        """It takes a product for each probe."""
        x = v * self.s[:, None]
        forms = tall.dots(x, self.A.multiply(x))
        rounding = self.A.eps * self.trace + self.A.perturbation.norm * float(self.s @ self.s)
        return Control(forms - self.trace, rounding, polynomial=False)


class WhitenedProbes(Probes):
    """Lanczos on M = W·S·Wᵀ, which takes few steps. The control is the form in M itself."""

    recurrence = Lanczos

    def __init__(self, P: Preconditioner, seed: int, frugal: bool) -> None:
        super().__init__(seed)
        self.P = P
        self.frugal = frugal

    def first_step(self, u: Array, power: int, columns: range) -> tuple[Lanczos, Control | None]:
        """Start from u. The control is uᵀMu less its mean, tr S·P⁻ᵖ, if P can estimate that."""
        P, S, k = self.P, self.P.system.S, len(columns)
        companions = P.companions(
            power, lambda rows: self.signs(rows, columns, S.dtype, Stream.COMPANIONS)
        )
        if self.frugal and companions and companions.vectors is not None:
            companions = None
        if companions is None or companions.vectors is None:
            product = P.whitened.multiply(u)
            means = None if companions is None else companions.offsets
        else:  # the companions share the probes' pass over A
            both = np.hstack([P.whiten_transposed(u), companions.vectors])
            products = S.multiply(both)
            product = P.whiten(tall.copy(products[:, :k]))
            means = companions.offsets - tall.dots(both, products)[k:]
        if P.system.A.opaque and P.follows_a_sketch:
            # The sketch has checked A. In M its rounding is magnified, and would pass for a fault.
            faults.require_finite(P.whitened, product)
        elif not P.system.is_checked:
            faults.check_products(P.whitened, u, product)
        run = self.recurrence(P.whitened, u, product)
        if companions is None:
            return run, None
        rounding = S.eps * float(np.max(np.abs(companions.offsets)))
        if companions.vectors is not None and S.perturbation.norm:
            lengths = tall.dots(companions.vectors, companions.vectors)
            rounding += S.perturbation.norm * float(lengths.mean())
        return run, Control(run.moments()[0] - means, rounding)


class LogarithmProbes(WhitenedProbes):
    """log det S = log det P + E vᵀlog(M)v."""

    g = Log(0.0)

    def start(self, columns: range) -> Started:
        P = self.P
        v = self.signs(P.system.n, columns, P.system.A.dtype)
        run, linear = self.first_step(v, 1, columns)
        controls = [] if linear is None else [linear, *_square_control(run)]
        offsets = np.full(len(columns), P.log_determinant)
        return Started(run, P.domain, offsets, controls, DOUBLE * abs(P.log_determinant))


@dataclass(frozen=True)
class _InverseLessOne(Function):
    """weight·(1/x − 1)."""

    weight: float

    @property
    def alternating(self) -> bool:
        return True

    def __call__(self, x: Any) -> Any:
        return self.weight * (1 / x - 1)


class ResolventProbes(WhitenedProbes):
    """tr S⁻¹ = tr P⁻¹ + E uᵀ(M⁻¹ − I)u, for u = W·v."""

    counts_eigenvalues = False

    def __init__(self, P: Preconditioner, form: Resolvent, seed: int, frugal: bool) -> None:
        super().__init__(P, seed, frugal)
        self.g = _InverseLessOne(form.weight)
        parts = form.constant * P.system.n, form.weight * P.inverse_trace
        self.offset = sum(parts)
        self.rounding = 2 * DOUBLE * sum(map(abs, parts))

    def start(self, columns: range) -> Started:
        P = self.P
        u = P.whiten(self.signs(P.system.n, columns, P.system.A.dtype))
        run, linear = self.first_step(u, 2, columns)
        controls = []
        if linear is not None:  # the form in M − I, since the lengths of the u vary
            controls = [linear._replace(values=linear.values - run.norms**2 + P.inverse_trace)]
        return Started(run, P.domain, np.full(len(columns), self.offset), controls, self.rounding)
