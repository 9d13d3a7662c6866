"""What rounding does to f(A): the one account of it for traces, diagonals and vectors.

Whatever was computed is exact for some A + E, whose eigenvalues are within δ of those of A. A
`RoundedSpectrum` holds the computed eigenvalues with that δ. It is the only way by which the Krylov
methods and the eigendecomposition evaluate f, and it gives the error with the values.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

DOUBLE = 2.0**-52
_PRODUCT_ROUNDINGS = 3  # of ε·‖A‖_F/√n: the entries, the sums of a product, and the recurrence
_EIGENSOLVER_ROUNDINGS = 4  # of ε·λ₁ in double precision, in which small problems are solved
_MIXING = 4  # of ε/√n: the share of a vector that rounding leaks into any one eigenvector
_LARGEST = float(np.finfo(np.float64).max)


class Domain(NamedTuple):
    """What is known of a spectrum before any eigenvalue is computed."""

    floor: float
    """No eigenvalue is below this, but for rounding."""
    typical: float
    """The size to which the rounding in a product is proportional, as a rule ‖A‖_F/√n."""
    size: float = 0.0
    """For a matrix derived from the user's, the norm of that one on this one's scale."""
    unit: float = 1.0
    """For such a matrix, the identity on this one's scale."""
    formed: bool = False
    """Whether only the entries are in the precision of A, and all arithmetic in float64."""
    sure_floor: float = 0.0
    """One that holds in spite of rounding, where that moves small eigenvalues far less than δ."""
    uncertainty: float = 0.0
    """How far the eigenvalues may be from the user's for any other cause, such as deflation."""

    def rounding_error(self, A: Matrix, largest: float) -> float:
        """δ, given the largest eigenvalue. Compression counts as rounding."""
        own = self.typical if self.formed else _PRODUCT_ROUNDINGS * self.typical + largest
        others = A.perturbation.norm + self.uncertainty
        return A.eps * own + _EIGENSOLVER_ROUNDINGS * DOUBLE * largest + others

    def judge(self, A: Matrix, deficit: float, largest: float) -> None:
        """Judge a computed eigenvalue that is this far below the floor."""
        evidence = "it has a negative eigenvalue"
        faults.judge_negative(A, deficit, max(self.size, largest), evidence, self.unit)


@dataclass(frozen=True)
class RoundedSpectrum:
    """f at computed eigenvalues, each of which may be off by δ."""

    f: Function
    eigenvalues: Array
    delta: float
    eps: float
    least: float = 0.0
    """Where f is taken for an eigenvalue that cannot be told from zero: above it, for a pole."""
    widened: bool = False
    """Whether the entries were rounded to a narrower type, which may have left A indefinite."""

    @classmethod
    def of(cls, A: Matrix, f: Function, domain: Domain, eigenvalues: Array) -> "RoundedSpectrum":
        """An eigenvalue below the floor shows how large δ really is, or that A is indefinite."""
        largest = float(np.abs(eigenvalues).max())
        deficit = domain.floor - float(eigenvalues.min())
        domain.judge(A, deficit, largest)
        delta = max(domain.rounding_error(A, largest), 2 * deficit)
        least = (delta or 1.0) if f.has_pole else 0.0
        return cls(f, eigenvalues, delta, A.eps, least, A.data_eps > A.eps)

    @cached_property
    def null(self) -> Array:
        """Which eigenvalues count as zero. A square root would turn a spurious 1e-16 into 1e-8."""
        return self.eigenvalues <= self.delta

    @cached_property
    def points(self) -> Array:
        return np.maximum(np.where(self.null, 0, self.eigenvalues), self.least)

    @cached_property
    def values(self) -> Array:
        """f at the eigenvalues, where it must be finite."""
        return self.f.at(self.points)

    @cached_property
    def errors(self) -> Array:
        """How far each value may be from f at the true eigenvalue."""
        return self.errors_beside(0.0)

    def errors_beside(self, slope: float) -> Array:
        """The same for f(x) − slope·x."""
        ends = np.stack([self.eigenvalues - self.delta, self.eigenvalues + self.delta])
        ends = np.maximum(ends, self.least)
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.abs(self.f.attempt(ends) - self.values - slope * (ends - self.points))
        largest = np.fmin(np.fmax.reduce(changes, initial=0), _LARGEST)
        return np.asarray(largest + 2 * self.eps * np.abs(self.values))

    def error_in_forms(self, weights: Array) -> Array:
        """The error in Σ weights·f(λ), summed over the last axis."""
        with np.errstate(over="ignore"):
            return np.asarray(np.vecdot(weights, self.errors))

    def error_in_vectors(self, coordinates: Array, n: int) -> Array:
        """The error in f(A)·b, for each column b of these coordinates in the eigenvectors.

        Rounding also mixes the eigenvectors, so a little of b meets the largest value of f.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            moved = np.hypot.reduce(self.errors[:, None] * coordinates, axis=0)
        leak = _MIXING * self.eps / math.sqrt(n) * float(np.abs(self.values).max())
        return np.asarray(moved + leak * np.hypot.reduce(coordinates, axis=0, initial=0))
