"""Bounds for a Gaussian Ω, on average or with a given probability."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._support import checks
from funnystrom._support.functions import FunctionLike
from funnystrom.bounds._setting import NORMS, Setting
from funnystrom_core.arrays import Array

# The ways that are tried of sharing a failure probability between 2·t⁻ᵖ and exp(−u²/2).
_SHARES = 1 / (1 + np.exp(np.linspace(-8, 8, 129)))[:, None]


class Theorem:
    """The bound in one norm, for any arrays of k and p."""

    def __init__(self, setting: Setting, norm: str, failure: float | None) -> None:
        self.setting, self.norm = setting, checks.choice("norm", norm, NORMS)
        self.failure = None if failure is None else checks.fraction("failure", failure)
        self.least = 2 if failure is None else 5
        """Of k and of p."""
        if norm == "frobenius":
            setting.require_frobenius()

    def __call__(self, k: Array, p: Array) -> Array:
        formula: Callable[[Array, Array], Array] = getattr(self, f"_{self.norm}")
        return formula(k, p)

    def _spread(self, k: Array, p: Array, frobenius: Any, spectral: Any) -> Any:
        """A bound on ‖DΩ₂Ω₁†‖_F, or on its root mean square, from ‖D‖_F and ‖D‖₂."""
        if self.failure is None:
            return np.sqrt(k / (p - 1)) * frobenius
        return self._deviation(k, p, frobenius, 0.0, spectral)

    def _deviation(self, k: Array, p: Array, a: Any, b: Any, c: Any) -> Any:
        """t·(√(3k/(p+1))·a + e√(k+p)/(p+1)·(b + u·c)), for the best t, u ≥ 1 that are allowed."""
        assert self.failure is not None
        logarithm = math.log(self.failure)
        t = np.exp((np.log(2 / _SHARES) - logarithm) / p)
        u = np.sqrt(np.maximum(-2 * (np.log1p(-_SHARES) + logarithm), 1))
        terms = np.sqrt(3 * k / (p + 1)) * a + math.e * np.sqrt(k + p) / (p + 1) * (b + u * c)
        return (t * terms).min(axis=0)

    def _nuclear(self, k: Array, p: Array) -> Any:
        s = self.setting
        spread = self._spread(k, p, np.sqrt(s.tail_sums[k]), np.sqrt(s.tail_maxima[k]))
        return s.tail_sums[k] + s.gaps[k] ** (2 * s.q - (1.5 if s.is_root else 2)) * spread**2

    def _frobenius(self, k: Array, p: Array) -> Any:
        s = self.setting
        weight = s.gaps[k] ** (s.q - 1) if s.is_root else math.sqrt(5) * s.gaps[k] ** (s.q - 1.5)
        excess = weight * self._spread(k, p, s.tail_norms[k], s.tail_maxima[k])
        if self.failure is None or s.is_root:
            return np.hypot(s.tail_norms[k], excess)
        return s.tail_norms[k] + excess

    def _spectral(self, k: Array, p: Array) -> Any:
        s = self.setting
        weight, best = s.gaps[k] ** (s.q - 1), s.tail_maxima[k]
        largest, total = np.sqrt(s.values[k]), np.sqrt(np.cumsum(s.values[::-1])[::-1][k])
        if self.failure is not None:  # Halko, Martinsson and Tropp, Theorem 10.8
            return best + s.f((weight * self._deviation(k, p, largest, total, largest)) ** 2)
        if s.is_root:
            spread = np.sqrt(k / (p - 1)) * largest + math.e * np.sqrt(k + p) / p * total
            return best + weight * spread
        factors = weight**2 * 2 * math.e**2 * (k + p) / (p**2 - 1)
        sums = [s.f(factor * s.values[i:]).sum() for factor, i in zip(factors, k, strict=True)]
        return best + s.f(weight**2 * 2 * k / (p - 1) * s.values[k]) + sums

    def at(self, k: int, p: int) -> float:
        """For one k and p from a user."""
        k, p = checks.integer("k", k, 0), checks.integer("p", p, 0)
        if min(k, p) < self.least:
            kind = "expectation" if self.failure is None else "deviation"
            raise ValueError(
                f"the {kind} bounds assume k ≥ {self.least} and p ≥ {self.least}, "
                f"but k = {k} and p = {p}"
            )
        self.require_within("k + p", k + p)
        return float(self(np.array([k]), np.array([p]))[0])

    def require_within(self, name: str, rank: int) -> None:
        if rank > self.setting.n:
            raise ValueError(
                f"the bounds assume {name} ≤ n, but {name} = {rank} and there are "
                f"{self.setting.n} eigenvalues; give all n of them, zeros included"
            )


def nuclear(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    k: int,
    p: int,
    *,
    q: int = 1,
    failure: float | None = None,
) -> float:
    """A bound on the nuclear norm of the error, which is also the error in the trace.

    On average that is at most (1 + γ^(2q−2)·k/(p − 1))·‖f(Λ₂)‖_*. For the square root the
    exponent rises to 2q − 3/2.

    Parameters
    ----------
    eigenvalues : array of shape (n,)
        All those of A, in any order.
    f : callable
        `sqrt`, `log1p`, `ridge`, or `power` with an exponent of at most 1.
    k, p : int
        The rank to compare with, and the oversampling. Each is at least 2, or 5 with `failure`.
    q : int
        The passes over A.
    failure : float, optional
        If given, the error exceeds the bound with at most this probability. The theorem's
        parameters t and u are chosen to make the bound small. Otherwise the mean is bounded.

    Returns
    -------
    float
        An absolute error.

    References
    ----------
    [1] D. Persson and D. Kressner, "Randomized low-rank approximation of monotone matrix
    functions", SIAM J. Matrix Anal. Appl. 44 (2023), Theorems 3.9 and 3.10.

    Examples
    --------
    >>> values = 0.5 ** np.arange(100)
    >>> print(f"{fn.bounds.nuclear(values, fn.log1p, 10, 11):.4f}")
    0.0039
    >>> print(f"{fn.bounds.nuclear(values, fn.log1p, 10, 11, failure=1e-6):.2f}")
    0.91
    """
    return Theorem(Setting(eigenvalues, f, q), "nuclear", failure).at(k, p)


def frobenius(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    k: int,
    p: int,
    *,
    q: int = 1,
    failure: float | None = None,
) -> float:
    """A bound on the Frobenius norm of the error, not its square. The arguments are `nuclear`'s.

    For q ≥ 2 the mean is at most √(1 + 5γ^(2q−3)·k/(p − 1))·‖f(Λ₂)‖_F. The square root has
    γ^(2q−2) in place of 5γ^(2q−3), and is the only f that may have q = 1.

    Examples
    --------
    >>> print(f"{fn.bounds.frobenius(0.5 ** np.arange(100), fn.sqrt, 10, 11):.4f}")
    0.0625
    """
    return Theorem(Setting(eigenvalues, f, q), "frobenius", failure).at(k, p)


def spectral(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    k: int,
    p: int,
    *,
    q: int = 1,
    failure: float | None = None,
) -> float:
    """A bound on the operator norm of the error. The arguments are `nuclear`'s.

    With g = γ^(2q−2), the mean is at most

        f(λₖ₊₁) + f(g·2k/(p − 1)·λₖ₊₁) + ‖f(g·2e²(k + p)/(p² − 1)·Λ₂)‖_*,

    and for the square root at most √λₖ₊₁ + √g·(√(k·λₖ₊₁/(p − 1)) + e/p·√((k + p)·tr Λ₂)).
    With `failure` = 2t⁻ᵖ + exp(−u²/2), the bound is f(λₖ₊₁) + f(g·t²·d²) for every f, where

        d = √(3k·λₖ₊₁/(p + 1)) + e·√(k + p)/(p + 1)·(√(tr Λ₂) + u·√λₖ₊₁).

    Examples
    --------
    >>> print(f"{fn.bounds.spectral(0.5 ** np.arange(100), fn.log1p, 10, 11):.4f}")
    0.0080
    """
    return Theorem(Setting(eigenvalues, f, q), "spectral", failure).at(k, p)
