"""Scalar functions f, and what is known of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.special

from funnystrom._support import checks
from funnystrom_core.arrays import Array, DType

FunctionLike: TypeAlias = Callable[[Any], Any]

# A function that is undefined at zero has a limit there if it settles along these points.
_TOWARDS_ZERO = np.array([1e-6, 1e-8, 1e-32, 1e-150, 1e-300])
_SETTLED = 1e-6  # the last move
_SETTLED_EARLY = 1e-4  # the first, relative to the value
_EVALUATION_ERROR = 2e-15  # a few roundings in a user's formula, relative to its largest value


class Logarithm(NamedTuple):
    """The form f(x) = log(x + shift)."""

    shift: float


class Resolvent(NamedTuple):
    """The form f(x) = constant + weight/(x + shift)."""

    shift: float
    constant: float
    weight: float


class Function:
    """A scalar function on [0, ∞). This base class claims nothing of it."""

    @property
    def operator_monotone(self) -> bool:
        """Whether A ⪰ B ⪰ 0 implies f(A) ⪰ f(B). Such an f is also increasing and concave."""
        return False

    @property
    def alternating(self) -> bool:
        """Whether f″, f‴, … alternate in sign, so that Gauss and Radau rules bracket vᵀf(A)v."""
        return self.operator_monotone

    @property
    def form(self) -> Logarithm | Resolvent | None:
        """How f(A) follows from a factor of A + shift·I, if it does."""
        return None

    def __call__(self, x: Any) -> Any:
        raise NotImplementedError

    def derivative(self, x: Any) -> Any:
        """f′, which every operator monotone f gives."""
        raise NotImplementedError

    def shifted(self, shift: float) -> "Function":
        """The function f(x + shift), of which as much is known as of f."""
        return Shifted(self, shift) if shift else self

    def attempt(self, x: Array) -> Array:
        """f at points that may lie outside its domain, where it gives NaN or infinity."""
        with np.errstate(all="ignore"):
            return np.asarray(self(x), np.float64)

    def at(self, x: Array) -> Array:
        """f at computed eigenvalues, where it must be finite."""
        with np.errstate(all="ignore"):
            values = np.asarray(self(x), np.float64)
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))[0]
            raise ValueError(
                f"f is not finite on the spectrum of A: f({x.flat[bad]:.6g}) = {values.flat[bad]}"
            )
        return values

    @cached_property
    def at_zero(self) -> float:
        """f(0), which may be infinite or NaN."""
        return float(self.attempt(np.zeros(1))[0])

    @property
    def has_pole(self) -> bool:
        """Whether f has no finite value at zero."""
        return not math.isfinite(self.at_zero)


@dataclass(frozen=True, repr=False)
class Power(Function):
    """xᵖ."""

    p: float

    @property
    def operator_monotone(self) -> bool:
        return 0 < self.p <= 1

    @property
    def alternating(self) -> bool:
        return self.p <= 2

    @property
    def form(self) -> Resolvent | None:
        return Resolvent(0.0, 0.0, 1.0) if self.p == -1 else None

    def __call__(self, x: Any) -> Any:
        return np.sqrt(x) if self.p == 0.5 else np.power(x, self.p)

    def derivative(self, x: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self.p * np.power(x, self.p - 1 if self.p else 0.0)

    def __repr__(self) -> str:
        return "sqrt" if self.p == 0.5 else f"power({self.p!r})"


@dataclass(frozen=True, repr=False)
class Log(Function):
    """log(x + shift)."""

    shift: float

    @property
    def operator_monotone(self) -> bool:
        return True

    @property
    def form(self) -> Logarithm:
        return Logarithm(self.shift)

    def __call__(self, x: Any) -> Any:
        return np.log1p(x) if self.shift == 1 else np.log(np.add(x, self.shift))

    def derivative(self, x: Any) -> Any:
        return 1 / np.add(x, self.shift)

    def shifted(self, shift: float) -> "Log":
        return Log(self.shift + shift)

    def __repr__(self) -> str:
        return "log1p" if self.shift == 1 else f"log(x + {self.shift!r})"


@dataclass(frozen=True, repr=False)
class Ridge(Function):
    """x/(x + shift)."""

    shift: float

    @property
    def operator_monotone(self) -> bool:
        return True

    @property
    def form(self) -> Resolvent:
        return Resolvent(self.shift, 1.0, -self.shift)

    def __call__(self, x: Any) -> Any:
        return np.divide(x, np.add(x, self.shift))

    def derivative(self, x: Any) -> Any:
        return self.shift / np.add(x, self.shift) ** 2

    def __repr__(self) -> str:
        return f"ridge({self.shift!r})"


@dataclass(frozen=True, repr=False)
class Entropy(Function):
    """−x·log x, which is 0 at 0, and at what rounding has left below it."""

    @property
    def alternating(self) -> bool:
        return True

    def __call__(self, x: Any) -> Any:
        return scipy.special.entr(np.maximum(x, 0))

    def __repr__(self) -> str:
        return "entropy"


@dataclass(frozen=True, repr=False)
class Shifted(Function):
    """f(x + shift)."""

    f: Function
    shift: float

    @property
    def operator_monotone(self) -> bool:
        return self.f.operator_monotone

    @property
    def alternating(self) -> bool:
        return self.f.alternating

    @property
    def form(self) -> Logarithm | Resolvent | None:
        form = self.f.form
        return None if form is None else form._replace(shift=form.shift + self.shift)

    def __call__(self, x: Any) -> Any:
        return self.f(np.add(x, self.shift))

    def derivative(self, x: Any) -> Any:
        return self.f.derivative(np.add(x, self.shift))

    def attempt(self, x: Array) -> Array:
        return self.f.attempt(x + self.shift)

    def __repr__(self) -> str:
        return f"{self.f!r} of x + {self.shift!r}"


@dataclass(frozen=True, repr=False)
class Custom(Function):
    """A user's vectorised callable. It gets a one-dimensional array that it may change.

    Where it is undefined at zero but has a limit there, as x·log x has, it is given that limit.
    """

    function: FunctionLike

    def __call__(self, x: Any) -> Any:
        points = np.asarray(x, np.float64)
        if points.all() or self._limit is None:
            return self._evaluate(points)
        values = np.full(points.shape, self._limit)
        values[points != 0] = self._evaluate(points[points != 0])
        return values

    def _evaluate(self, points: Array) -> Array:
        if not points.size:
            return points
        values = checks.real_array("the result of f", self.function(points.flatten()))
        if values.shape != (points.size,):
            raise ValueError(
                f"f must be vectorised: given {points.size} numbers it returned shape "
                f"{values.shape}; np.vectorize(f) serves"
            )
        return values.astype(np.float64).reshape(points.shape)

    @cached_property
    def _limit(self) -> float | None:
        """The limit at zero, or None if the callable has a value there, or no limit."""
        if not np.isnan(_leniently(self._evaluate, np.zeros(1))[0]):
            return None
        values = _leniently(self._evaluate, _TOWARDS_ZERO)
        with np.errstate(invalid="ignore"):
            moves = np.abs(np.diff(values))
        if moves[0] < _SETTLED_EARLY * abs(values[1]) and not moves[1] <= moves[0]:
            return float(values[1])  # a formula such as (1 − e⁻ˣ)/x cancels at smaller x
        if not (moves[-1] < _SETTLED and moves[1:].max() <= moves[0] + _SETTLED):
            return None
        return 0.0 if abs(values[-1]) <= moves[-1] else float(values[-1])

    def attempt(self, x: Array) -> Array:
        return _leniently(self, x)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


def _leniently(evaluate: Callable[[Array], Any], x: Array) -> Array:
    """The values at x, with NaN where an error says "outside my domain", as those of `math` do."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(x), np.float64)
    except (ArithmeticError, ValueError):
        if x.size == 1:
            return np.full(x.shape, np.nan)
        halves = np.array_split(x.ravel(), 2)
        return np.concatenate([_leniently(evaluate, half) for half in halves]).reshape(x.shape)


sqrt = Power(0.5)
log1p = Log(1.0)
entropy = Entropy()
identity = Power(1.0)
inverse = Power(-1.0)


def ridge(mu: float) -> Ridge:
    """The function x/(x + mu), whose trace is the effective dimension.

    Parameters
    ----------
    mu : float
        The regularisation, above zero.

    Examples
    --------
    >>> float(fn.ridge(1.0)(3.0))
    0.75
    """
    return Ridge(checks.positive("mu", mu))


def power(p: float) -> Power:
    """The function xᵖ. It is operator monotone for 0 < p ≤ 1.

    Parameters
    ----------
    p : float
        The exponent. `funnystrom` needs p > 0; `trace` and `funm_multiply` take any.

    Examples
    --------
    >>> fn.power(0.25).operator_monotone, fn.power(2).operator_monotone
    (True, False)
    """
    return Power(checks.real("p", p))


def as_function(f: object) -> Function:
    """What a user gave as f."""
    if isinstance(f, Function):
        return f
    for ufunc, known in ((np.sqrt, sqrt), (np.log1p, log1p), (np.log, Log(0.0))):
        if f is ufunc:
            return known
    if f is ridge or f is power:
        raise TypeError("f needs its parameter: write fn.ridge(mu) or fn.power(p)")
    if not callable(f):
        raise TypeError(f"f must be a vectorised callable such as fn.sqrt, not {f!r}")
    return Custom(f)


def require_zero_at_zero(f: Function) -> None:
    """Only then is f of a low-rank matrix of low rank."""
    if f.at_zero != 0:
        raise ValueError(
            f"f(0) must be 0 for f(A) to have low rank, but f(0) = {f.at_zero} for f = {f!r}; use "
            "fn.logdet for a log-determinant, fn.trace for a trace, or fn.funm_multiply for f(A)B"
        )


def increasing_values(f: Function, eigenvalues: Array, dtype: DType, at_zero: float = 0) -> Array:
    """f at descending positive eigenvalues, on which it must not decrease."""
    if f.operator_monotone or not len(eigenvalues):
        return np.asarray(f(eigenvalues))
    values = f.at(eigenvalues)
    rises = np.diff(values, append=at_zero)
    if rises.max() > _EVALUATION_ERROR * np.abs(values).max():
        raise ValueError(
            f"f must be increasing, but f = {f!r} decreases just below the eigenvalue "
            f"{eigenvalues[rises.argmax()]:.6g}; fn.trace and fn.funm_multiply take any f"
        )
    if values[0] > np.finfo(dtype).max:
        raise ValueError(f"f is not finite in {dtype}: it reaches {values[0]:.6g}")
    return np.minimum.accumulate(values)
