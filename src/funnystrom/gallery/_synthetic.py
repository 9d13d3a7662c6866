"""Matrices with a prescribed decay of their eigenvalues."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from funnystrom._matrices import Matrix
from funnystrom._matrices.blackbox import BlackBox
from funnystrom._support import checks
from funnystrom.gallery._problem import Problem
from funnystrom_core import threads
from funnystrom_core.arrays import Array


class Synthetic(Problem):
    """U·diag(λ)·U, where U is the orthonormal type-I sine transform, which is its own inverse."""

    def __init__(self, eigenvalues: Array) -> None:
        super().__init__(len(eigenvalues), eigenvalues.dtype)
        self._values = eigenvalues

    def _spectrum(self) -> Array:
        return self._values

    def _as_matrix(self) -> Matrix:
        return BlackBox(self.shape, self.dtype, None, self._product, trace=self.trace())

    def _product(self, X: Array) -> Array:
        """A·X, in the memory of X."""
        with scipy.fft.set_workers(threads.count()):
            modes = scipy.fft.dst(X, 1, axis=0, norm="ortho", overwrite_x=True)
            modes *= self._values[:, None]
            return np.asarray(scipy.fft.dst(modes, 1, axis=0, norm="ortho", overwrite_x=True))

    def _entries(self) -> Array:
        """2·sin a·sin b = cos(a − b) − cos(a + b), so A is Toeplitz minus Hankel."""
        n = self.shape[0]
        cosines = scipy.fft.dct(np.pad(self._values, 1), 1) / (2 * n + 2)
        toeplitz = sliding_window_view(np.append(cosines[n - 1 : 0 : -1], cosines[:n]), n)[::-1]
        hankel = sliding_window_view(np.append(cosines[2:], cosines[n:1:-1]), n)
        return np.asarray(np.subtract(toeplitz, hankel, order="C"))


def algebraic(n: int = 5000, s: float = 1.0, c: float = 3.0) -> Synthetic:
    """The matrix with eigenvalues s·i⁻ᶜ for i = 1, …, n, and sines for eigenvectors.

    A product takes two fast sine transforms, which are fastest if n + 1 has only small factors.

    Parameters
    ----------
    n : int
        The size.
    s, c : float
        The scale and the rate of decay, both above zero.

    Returns
    -------
    LinearOperator
        With ``eigenvalues``, ``trace()`` and ``toarray()``.

    Examples
    --------
    >>> A = fn.gallery.algebraic(3, s=36.0, c=2.0)
    >>> A.eigenvalues, np.linalg.eigvalsh(A.toarray()).round(10)
    (array([36.,  9.,  4.]), array([ 4.,  9., 36.]))
    """
    return Synthetic(checks.positive("s", s) * _indices(n) ** -checks.positive("c", c))


def exponential(n: int = 5000, s: float = 1.0, gamma: float = 0.9) -> Synthetic:
    """The matrix with eigenvalues s·γⁱ for i = 1, …, n, and sines for eigenvectors.

    Parameters
    ----------
    n : int
        The size.
    s : float
        The scale, above zero.
    gamma : float
        The ratio γ of neighbouring eigenvalues, between 0 and 1.

    Returns
    -------
    LinearOperator
        With ``eigenvalues``, ``trace()`` and ``toarray()``.

    Examples
    --------
    >>> fn.gallery.exponential(4, s=16.0, gamma=0.5).eigenvalues
    array([8., 4., 2., 1.])
    """
    with np.errstate(under="ignore"):
        return Synthetic(checks.positive("s", s) * checks.fraction("gamma", gamma) ** _indices(n))


def _indices(n: int) -> Array:
    n = checks.integer("n", n, 1)
    checks.fits_in_memory(f"n = {n}", 16 * n, "take a smaller n")
    return np.arange(1.0, n + 1)
