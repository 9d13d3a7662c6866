"""Covariance matrices of Gaussian processes, at standard normal points on the line."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from funnystrom._api.kernel import Kernel
from funnystrom._covariances import KernelFunction
from funnystrom._matrices import Matrix
from funnystrom._support import checks, randomness
from funnystrom.gallery._problem import Problem
from funnystrom_core.arrays import Array

_CLOSED_FORMS = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}
_SMOOTHEST = 40  # up to this ν, K_ν overflows only where the correlation is 1 to rounding


class Covariance(Problem):
    """A `Kernel` that keeps its points. Its eigenvalues take a dense factorisation."""

    def __init__(
        self, n: int, rng: Any, kind: str | KernelFunction, lengthscale: float, variance: float
    ) -> None:
        super().__init__(n := checks.integer("n", n, 1), np.dtype(np.float64))
        checks.fits_in_memory(f"n = {n}", 16 * n, "take a smaller n")
        seed = randomness.key_from(rng)
        self.points = randomness.Gaussian(seed, n, 1, self.dtype).toarray()[:, 0]
        self.points.flags.writeable = False
        self._kernel = Kernel(self.points, kind, lengthscale=lengthscale, variance=variance)
        self._variance = variance

    def _as_matrix(self) -> Matrix:
        return self._kernel._as_matrix()

    def _entries(self) -> Array:
        return self._kernel.toarray()

    def _spectrum(self) -> Array:
        return np.maximum(scipy.linalg.eigvalsh(self.toarray().T, overwrite_a=True)[::-1], 0)

    def trace(self) -> float:
        """tr A."""
        return self.shape[0] * self._variance


def squared_exponential(n: int = 5000, sigma2: float = 0.1, *, rng: Any = None) -> Covariance:
    """The matrix exp(−|xᵢ − xⱼ|²/(2σ²)) of n standard normal points.

    Parameters
    ----------
    n : int
        The number of points.
    sigma2 : float
        σ², the square of the lengthscale.
    rng : None, int or Generator
        Draws the points.

    Returns
    -------
    LinearOperator
        With ``points``, ``trace()``, ``toarray()`` and ``eigenvalues``. The first use of the
        last forms the matrix, and takes O(n³) time.

    Examples
    --------
    >>> A = fn.gallery.squared_exponential(100, rng=0)
    >>> A.points.shape, A.trace()
    ((100,), 100.0)
    """
    return Covariance(n, rng, "rbf", math.sqrt(checks.positive("sigma2", sigma2)), 1.0)


def matern(n: int = 5000, alpha: float = 1.0, nu: float = 1.5, *, rng: Any = None) -> Covariance:
    """The Matérn matrix of n standard normal points, scaled as by Persson and Kressner.

    At distance r the entry is √π·(αr)^ν·K_ν(αr) / (2^(ν−1)·Γ(ν + ½)·α^(2ν)), and on the
    diagonal it is the limit of that, √π·Γ(ν) / (Γ(ν + ½)·α^(2ν)).

    Parameters
    ----------
    n : int
        The number of points.
    alpha : float
        α, the inverse of the range.
    nu : float
        ν, the smoothness, at most 40. Other values than 1/2, 3/2 and 5/2 need a Bessel function
        for each entry, and are much slower.
    rng : None, int or Generator
        Draws the points.

    Returns
    -------
    LinearOperator
        As from `squared_exponential`.

    Examples
    --------
    >>> fn.gallery.matern(3, nu=0.5, rng=0).toarray().diagonal().round(4)
    array([3.1416, 3.1416, 3.1416])
    """
    alpha, nu = checks.positive("alpha", alpha), checks.positive("nu", nu)
    if nu > _SMOOTHEST:
        raise ValueError(
            f"nu must be at most {_SMOOTHEST}, not {nu}; its limit is squared_exponential"
        )
    logarithm = math.lgamma(nu) - math.lgamma(nu + 0.5) - 2 * nu * math.log(alpha)
    if abs(logarithm) > 600:
        raise ValueError(
            f"alpha = {alpha} and nu = {nu} give entries near 1e{logarithm / math.log(10):.0f}; "
            "take alpha nearer to 1"
        )
    variance = math.sqrt(math.pi) * math.exp(logarithm)
    if nu in _CLOSED_FORMS:
        return Covariance(n, rng, _CLOSED_FORMS[nu], math.sqrt(2 * nu) / alpha, variance)
    return Covariance(n, rng, partial(_correlation, nu), 1 / alpha, variance)


def _correlation(nu: float, left: Array, right: Array) -> Array:
    """2·(r/2)^ν·K_ν(r)/Γ(ν), which is 1 at r = 0 and underflows before r = 1000."""
    r = np.minimum(np.abs(left - right.T), 1000)
    with np.errstate(all="ignore"):
        values = (r / 2) ** nu * scipy.special.kv(nu, r) * (2 / math.gamma(nu))
    return np.where(np.isfinite(values), values, 1.0)
