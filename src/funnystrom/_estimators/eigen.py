"""The exact route for any f: all eigenvalues of a matrix that has been formed."""

import math

import numpy as np

from funnystrom._krylov.actions import Errors
from funnystrom._krylov.rounding import DOUBLE, Domain, RoundedSpectrum
from funnystrom._matrices import Matrix, faults, forming
from funnystrom._preconditioners import System
from funnystrom._support import calls
from funnystrom._support.functions import Function
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array

_VECTOR_ROUNDINGS = 16  # by which the eigenvectors are not orthogonal


class Eigendecomposition:
    """That of a system's `base`, in double precision."""

    name = "eigen"

    def __init__(self, system: System, vectors: bool) -> None:
        precise = system.precise
        with calls.counted(0 if system.A.opaque else system.n):
            if precise.is_checked:
                array, self._asymmetry = faults.symmetrized(precise.A, forming.toarray(precise.A))
            else:
                array, self._asymmetry = precise.formed
        if system.excess is not None:
            array = array + np.diag(system.excess)
        faults.judge_diagonal(system.A)
        self._typical = tall.root_mean_square(array) * math.sqrt(system.n)
        self.values, self.vectors = axes.eigh(array, vectors)

    def spectrum(self, A: Matrix, f: Function) -> RoundedSpectrum:
        """f at the eigenvalues, with the rounding error that the precision of A leaves in them."""
        typical = self._typical + self._asymmetry / A.eps
        return RoundedSpectrum.of(A, f, Domain(0.0, typical, formed=True), self.values)

    def multiply(self, spectrum: RoundedSpectrum, block: Array) -> tuple[Array, Errors]:
        """f(A)·block, and its errors."""
        U = np.ascontiguousarray(self.vectors.T)  # by rows, for the products
        coordinates = tall.times(U, block)
        with np.errstate(over="ignore", invalid="ignore"):
            mapped = spectrum.values[:, None] * coordinates
        rounding = spectrum.error_in_vectors(coordinates, len(U))
        singular = bool(spectrum.null.any())
        errors = Errors(tall.column_lengths(mapped), 0 * rounding, rounding, singular)
        return tall.inner(U, mapped), errors

    def diagonal(self, spectrum: RoundedSpectrum) -> tuple[Array, Array]:
        """diag f(A), and each entry's error."""
        squares = np.square(self.vectors)
        # Rounding also turns the eigenvectors, by no more than moves f(A) as far again.
        largest = np.abs(spectrum.values).max()
        turning = spectrum.errors.mean() + _VECTOR_ROUNDINGS * DOUBLE * largest
        return squares @ spectrum.values, squares @ spectrum.errors + turning
