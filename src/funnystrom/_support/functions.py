"""Scalar functions f, and what is known of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from funnystrom._support import checks
from funnystrom_core.arrays import Array, DType

FunctionLike: TypeAlias = Callable[[Any], Any]


class Function:
    """A scalar function on [0, ∞). This base class claims nothing of it."""

    operator_monotone = False
    """Whether A ⪰ B ⪰ 0 implies f(A) ⪰ f(B). Such an f is also increasing and concave."""

    @property
    def alternating(self) -> bool:
        """Whether f″, f‴, … alternate in sign, so that Gauss and Radau rules bracket vᵀf(A)v."""
        return self.operator_monotone

    def __call__(self, x: Any) -> Any:
        raise NotImplementedError

    def derivative(self, x: Any) -> Any:
        """f′, which every operator monotone f gives."""
        raise NotImplementedError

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

    @cached_property
    def has_pole(self) -> bool:
        """Whether f has no finite limit at zero. x·log x has one, though it gives NaN there."""
        if math.isfinite(self.at_zero):
            return False
        near, nearer = self.attempt(np.array([1e-150, 1e-300])).tolist()
        return not abs(near - nearer) < 1e-6


@dataclass(frozen=True, repr=False)
class Power(Function):
    """xᵖ."""

    p: float

    @property
    def operator_monotone(self) -> bool:  # type: ignore[override]
        return 0 < self.p <= 1

    @property
    def alternating(self) -> bool:
        return self.p <= 2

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
    operator_monotone = True

    def __call__(self, x: Any) -> Any:
        return np.log1p(x) if self.shift == 1 else np.log(np.add(x, self.shift))

    def derivative(self, x: Any) -> Any:
        return 1 / np.add(x, self.shift)

    def __repr__(self) -> str:
        return "log1p" if self.shift == 1 else f"log(x + {self.shift!r})"


@dataclass(frozen=True, repr=False)
class Ridge(Function):
    """x/(x + shift)."""

    shift: float
    operator_monotone = True

    def __call__(self, x: Any) -> Any:
        return np.divide(x, np.add(x, self.shift))

    def derivative(self, x: Any) -> Any:
        return self.shift / np.add(x, self.shift) ** 2

    def __repr__(self) -> str:
        return f"ridge({self.shift!r})"


@dataclass(frozen=True, repr=False)
class Custom(Function):
    """A user's vectorised callable. It gets a one-dimensional array that it may change."""

    function: FunctionLike

    def __call__(self, x: Any) -> Any:
        points = np.array(x, np.float64)
        if not points.size:
            return points
        values = checks.real_array("the result of f", self.function(points.reshape(-1)))
        if values.shape != (points.size,):
            raise ValueError(
                f"f must be vectorised: given {points.size} numbers it returned shape "
                f"{values.shape}; np.vectorize(f) serves"
            )
        return values.astype(np.float64).reshape(points.shape)

    def attempt(self, x: Array) -> Array:
        try:
            return super().attempt(x)
        except (ArithmeticError, ValueError):  # as the math module says "outside my domain"
            if x.size == 1:
                return np.full(x.shape, np.nan)
            return np.array([self.attempt(point) for point in x.reshape(-1, 1)]).reshape(x.shape)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


sqrt = Power(0.5)
log1p = Log(1.0)
identity = Power(1.0)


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


def increasing_values(f: Function, eigenvalues: Array, dtype: DType) -> Array:
    """f at descending positive eigenvalues, on which it must not decrease."""
    if f.operator_monotone or not len(eigenvalues):
        return np.asarray(f(eigenvalues))
    values = f.at(eigenvalues)
    rises = np.diff(values, append=0.0)
    if rises.max() > 2e-15 * np.abs(values).max():
        raise ValueError(
            f"f must be increasing, but f = {f!r} decreases just below the eigenvalue "
            f"{eigenvalues[rises.argmax()]:.6g}; fn.trace and fn.funm_multiply take any f"
        )
    if values[0] > np.finfo(dtype).max:
        raise ValueError(f"f is not finite in {dtype}: it reaches {values[0]:.6g}")
    return np.minimum.accumulate(values)
