"""Bounds that hold for a given Ω, random or not."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from funnystrom._support import checks
from funnystrom._support.functions import FunctionLike
from funnystrom.bounds._setting import NORMS, Setting, schatten_norm
from funnystrom_core.arrays import Array, epsilon


class Sketched(Setting):
    """A setting with its k and its Ω₂Ω₁†."""

    def __init__(
        self,
        eigenvalues: ArrayLike,
        f: FunctionLike,
        k: int,
        omega: ArrayLike,
        q: int,
        eigenvectors: ArrayLike | None,
    ) -> None:
        super().__init__(eigenvalues, f, q)
        n, k = self.n, checks.integer("k", k, 1)
        test = checks.finite_array("omega", omega).astype(np.float64)
        if test.ndim != 2 or len(test) != n:
            raise ValueError(f"omega must have shape ({n}, k + p), not {test.shape}")
        if eigenvectors is not None:
            test = _in_basis(eigenvectors, test)
        first, second = np.split(test[self.order], [k])
        inverse, rank = scipy.linalg.pinv(first, return_rank=True)
        if rank < k:
            raise ValueError(
                f"the structural bounds assume that Ω₁ = U₁ᵀΩ has rank k, but its rank is {rank} "
                f"and k = {k}; lower k, or give omega more columns"
            )
        self.k, self.gap, self.tangent = k, float(self.gaps[k]), second @ inverse

    def scaled(self, power: float) -> Array:
        """(Λ₂/λₖ)^power·Ω₂Ω₁†."""
        return np.asarray((self.values[self.k : -1, None] / self.last) ** power * self.tangent)

    def norm(self, power: float, s: float) -> float:
        """The Schatten norm of `scaled`."""
        return schatten_norm(np.linalg.svdvals(self.scaled(power)), s)

    def best(self, s: float) -> float:
        """‖f(Λ₂)‖, the error of the best approximation of rank k."""
        return schatten_norm(self.tail_maxima[self.k :], s)

    @property
    def last(self) -> float:
        """λₖ."""
        return float(self.values[self.k - 1])


def _in_basis(eigenvectors: ArrayLike, omega: Array) -> Array:
    """UᵀΩ. U must bring it back to Ω, which costs far less than forming UᵀU."""
    U, n = checks.finite_array("eigenvectors", eigenvectors), len(omega)
    if U.shape != (n, n):
        raise ValueError(f"eigenvectors must have shape ({n}, {n}), not {U.shape}")
    turned = U.T @ omega
    miss, size = (np.abs(X).max(initial=0) for X in (U @ turned - omega, omega))
    if miss > math.sqrt(epsilon(checks.working_dtype("eigenvectors", U.dtype))) * size:
        raise ValueError(
            "the structural bounds assume that eigenvectors has orthonormal columns, but UUᵀΩ "
            f"differs from Ω by {miss / size:.1g} of its size; take them from np.linalg.eigh(A)"
        )
    return np.asarray(turned)


def _exponent(name: str, s: Any) -> float:
    if isinstance(s, float) and s == math.inf:
        return s
    if (number := checks.real(name, s)) < 1:
        raise ValueError(f"the bounds assume a Schatten norm with s ≥ 1, but {name} = {s}")
    return number


def structural(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    k: int,
    omega: ArrayLike,
    *,
    norm: str | float = "nuclear",
    q: int = 1,
    eigenvectors: ArrayLike | None = None,
) -> float:
    """A bound that surely holds for ``funnystrom(A, f, omega=omega, q=q)``.

    With X = Ω₂Ω₁† and F = Λ₂^(q−½)·X·Λ₁^(½−q), the bounds are

    - "nuclear": ‖f(Λ₂)‖_* + γ^(2q−2)·f(λₖ)/λₖ·‖Λ₂^½·X‖²_F;
    - "frobenius", for q ≥ 2: the root of ‖f(Λ₂)‖²_F + 5γ^(2q−3)·(f(λₖ)/λₖ)²·‖Λ₂·X‖²_F, and for
      the square root and any q the root of tr Λ₂ + γ^(2q−2)·‖Λ₂^½·X‖²_F;
    - "spectral": f(λₖ₊₁) + f(γ^(2q−2)·‖Λ₂^½·X‖₂²);
    - a number s: ‖f(Λ₂)‖ + ‖f(Λ₁^½·FᵀF·Λ₁^½)‖ in the Schatten s-norm.

    Parameters
    ----------
    eigenvalues, f, q
        As for `nuclear`.
    k : int
        The rank to compare with. Ω₁, the part of Ω along the k leading eigenvectors, must have
        full rank.
    omega : array of shape (n, k + p)
        The test matrix Ω.
    norm : {"nuclear", "frobenius", "spectral"} or float
        A number is the s of a Schatten norm, from 1 to ``inf``.
    eigenvectors : array of shape (n, n), optional
        Orthonormal columns in the order of `eigenvalues`. Without them A is diag(eigenvalues).

    Returns
    -------
    float
        An absolute error.

    Examples
    --------
    >>> omega = [[1.0], [0.5]]
    >>> fn.bounds.structural([4.0, 1.0], fn.sqrt, 1, omega)
    1.125
    >>> round(3 - fn.funnystrom(np.diag([4.0, 1.0]), fn.sqrt, omega=omega).trace(), 3)
    1.045
    """
    named = isinstance(norm, str)
    s = NORMS[checks.choice("norm", norm, NORMS)] if named else _exponent("norm", norm)
    S = Sketched(eigenvalues, f, k, omega, q, eigenvectors)
    if norm == "frobenius":
        S.require_frobenius()
    if not S.last:
        return 0.0
    best, weight, f_last = S.best(s), S.gap ** (S.q - 1), float(S.f(S.last))
    if norm == "nuclear":
        return best + f_last * (weight * S.norm(0.5, 2)) ** 2
    if norm == "frobenius" and S.is_root:
        return math.hypot(best, f_last * weight * S.norm(0.5, 2))
    if norm == "frobenius":
        return math.hypot(best, f_last * math.sqrt(5) * S.gap ** (S.q - 1.5) * S.norm(1, 2))
    if norm == "spectral":
        return best + float(S.f(S.last * (weight * S.norm(0.5, s)) ** 2))
    singular = np.linalg.svdvals(S.scaled(S.q - 0.5) * (S.last / S.values[: S.k]) ** (S.q - 1))
    return best + schatten_norm(S.f(S.last * singular**2), s)


def schatten(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    k: int,
    omega: ArrayLike,
    s: float,
    *,
    q: int = 1,
    eigenvectors: ArrayLike | None = None,
) -> float:
    """The paper's bound in the Schatten s-norm, for a given Ω and 1 ≤ s ≤ ∞.

    With X = Ω₂Ω₁†, it is ‖f(Λ₂)‖ₛ + f′(0)·γ^(2q−2)·‖Λ₂^½·X‖²₂ₛ. For q ≥ 2, the second term may be
    f′(0)·γ^(q−3/2)·‖Λ₂·X‖ₛ if that is smaller. So f′(0) must be finite, except that the square
    root has the second term γ^(q−1)·‖Λ₂^½·X‖ₛ. The other arguments are those of `structural`.

    Examples
    --------
    >>> fn.bounds.schatten([4.0, 1.0], fn.sqrt, 1, [[1.0], [0.5]], 3)
    1.5
    """
    s, S = _exponent("s", s), Sketched(eigenvalues, f, k, omega, q, eigenvectors)
    slope = float(S.f.derivative(0.0))
    if slope == math.inf and not S.is_root:
        raise ValueError(
            f"the Schatten bound assumes that f′(0) is finite unless f is fn.sqrt, but "
            f"f = {S.f!r}; fn.bounds.structural with norm=s takes any operator monotone f"
        )
    if not S.last:
        return 0.0
    weight = S.gap ** (S.q - 1)
    if S.is_root:
        return S.best(s) + math.sqrt(S.last) * weight * S.norm(0.5, s)
    excess = (weight * S.norm(0.5, 2 * s)) ** 2
    if S.q >= 2:
        excess = min(excess, S.gap ** (S.q - 1.5) * S.norm(1, s))
    return S.best(s) + slope * S.last * excess
