"""The setting that all of the paper's theorems share."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._support import checks
from funnystrom._support.functions import FunctionLike, as_function, sqrt
from funnystrom_core.arrays import Array, epsilon

NORMS = {"nuclear": 1.0, "frobenius": 2.0, "spectral": math.inf}
"""Each with its s as a Schatten norm."""


def schatten_norm(singular_values: Array, s: float) -> float:
    """The ℓˢ norm of non-negative numbers, without overflow."""
    largest = singular_values.max(initial=0)
    return float(largest * np.linalg.norm(singular_values / largest, s)) if largest else 0.0


def checked_spectrum(eigenvalues: ArrayLike, name: str = "eigenvalues") -> Array:
    """Eigenvalues of a semi-definite matrix, in their order, with negative rounding set to 0."""
    if len(shape := getattr(eigenvalues, "shape", ())) == 2:
        raise ValueError(
            f"{name} must have shape (n,), not {shape}; for a matrix A, give "
            "np.linalg.eigvalsh(A), or A.eigenvalues if it is from fn.gallery"
        )
    given = checks.finite_array(name, eigenvalues)
    if given.ndim != 1 or not given.size:
        raise ValueError(f"{name} must have shape (n,) with n ≥ 1, not {given.shape}")
    values = given.astype(np.float64)
    eps = epsilon(checks.working_dtype(name, given.dtype))
    if values.min() < -min(len(values) * eps, math.sqrt(eps)) * values.max():
        raise ValueError(
            f"the bounds assume that A is positive semi-definite, but {name} has {values.min()}"
        )
    return np.maximum(values, 0)


class Setting:
    """A spectrum, an operator monotone f with f(0) = 0, and q ≥ 1 passes.

    Arrays are indexed by k, so that ``tail_sums[k]`` is ‖f(Λ₂)‖_* and ``gaps[k]`` is γ.
    """

    def __init__(self, eigenvalues: ArrayLike, f: FunctionLike, q: int) -> None:
        values = checked_spectrum(eigenvalues)
        self.f, self.q = as_function(f), checks.integer("q", q, 1)
        if not self.f.operator_monotone:
            raise ValueError(
                f"the bounds assume that f is operator monotone, which f = {self.f!r} is not known "
                "to be; use fn.sqrt, fn.log1p, fn.ridge(mu), or fn.power(p) with 0 < p ≤ 1"
            )
        if self.f.at_zero != 0:
            raise ValueError(
                f"the bounds assume that f(0) = 0, but f(0) = {self.f.at_zero} for f = {self.f!r}; "
                "for log(x + mu), give fn.log1p and eigenvalues / mu"
            )
        self.n, self.is_root = len(values), self.f == sqrt
        self.order = np.argsort(-values, kind="stable")
        self.values = np.append(values[self.order], 0.0)
        self.tail_maxima = self.f.at(self.values)

    @cached_property
    def tail_sums(self) -> Array:
        return np.cumsum(self.tail_maxima[::-1])[::-1]

    @cached_property
    def tail_norms(self) -> Array:
        return np.hypot.accumulate(self.tail_maxima[::-1])[::-1]

    @cached_property
    def gaps(self) -> Array:
        before, gaps = np.append(0.0, self.values[:-1]), np.zeros(self.n + 1)
        np.divide(self.values, before, out=gaps, where=before > 0)
        return gaps

    def require_frobenius(self) -> None:
        """Only the square root has a Frobenius bound for one pass."""
        if self.q < 2 and not self.is_root:
            raise ValueError(
                f"the Frobenius bound assumes q ≥ 2 unless f is fn.sqrt, but q = {self.q}; "
                "the nuclear bound holds for q = 1, and bounds the Frobenius norm too"
            )
