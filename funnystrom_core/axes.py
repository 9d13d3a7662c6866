"""Small eigenproblems, shared between threads where they are large enough, and open to Ctrl-C."""

import numpy as np

from funnystrom_core import pool, small, spectra, tall
from funnystrom_core.arrays import Array

_SHARED = 112  # the order from which the stages of an eigenproblem gain by a second thread


def eigh(matrix: Array, vectors: bool = True) -> tuple[Array, Array]:
    """As `spectra.eigh`."""
    return pool.interruptible(lambda: spectra.eigh(matrix, vectors), 6 * len(matrix) ** 3)


def reduce(matrix: Array) -> spectra.Reduced:
    """As `spectra.Reduced`."""
    return pool.interruptible(lambda: spectra.Reduced(matrix), 3 * len(matrix) ** 3)


def eigenpairs(reduced: spectra.Reduced, lower: Array | None = None) -> tuple[Array, Array]:
    """The descending eigenvalues and their vectors W, or given a factor L, L⁻ᵀW.

    W = Q·Z for the eigenvectors Z of T, and L⁻ᵀQ takes about as long as Z.
    """

    def basis() -> Array:
        Q = reduced.basis()
        if lower is not None:
            small.solve_transposed(lower, Q)
        return Q

    pairs, Q = pool.side_by_side(reduced.eigenpairs, basis, 3 * reduced.order**3)
    return pairs[0], tall.times(Q, pairs[1])


def principal_axes(
    gram: Array, mix: Array | None, doubt: Array, most: float, mild: float
) -> tuple[Array, Array, Array] | None:
    """The SVD B·mix = UΣZᵀ from gram = BᵀB, as Σ², the T for which U = B·T, and doubt·Z².

    With B = QR and R·mix = WΣZᵀ, T is R⁻¹W. Returns None if gram, scaled to a unit diagonal, has
    a condition number above `most`.

    Where the eigenvalues span no more than about 1/`mild`, they come from the square of R·mix. That
    saves most of the SVD's time, and moves each by ε·λ₁.
    """
    cost = len(gram) ** 3
    lower = pool.interruptible(lambda: small.graded_cholesky(gram, most), cost / 2)
    if lower is None:
        return None
    times = np.dot if len(gram) < _SHARED else _shared_product
    transposed = lower if mix is None else times(mix.T, lower)  # of R·mix
    if mix is not None or (squares := gram.diagonal()).min() > mild * squares.max():
        values, T = _left_axes(transposed, lower)
        if values[-1] > mild / most * values[0]:
            if np.count_nonzero(doubt):  # Z·Σ = (R·mix)ᵀ·R·T
                doubt = doubt.dot(np.square(times(transposed, times(lower.T, T)))) / values
            return values, T, doubt
    T, sigma, Zt = pool.interruptible(lambda: spectra.svd(transposed.T), 16 * cost)
    pool.interruptible(lambda: small.solve_transposed(lower, T), cost)
    return np.square(sigma), T, np.square(Zt) @ doubt


def _left_axes(transposed: Array, lower: Array) -> tuple[Array, Array]:
    """Σ² and R⁻¹W, from the eigenpairs of the square of R·mix."""
    if len(lower) >= _SHARED:
        return eigenpairs(reduce(tall.gram(transposed)), lower)
    values, W = spectra.eigh(transposed.T.dot(transposed))
    small.solve_transposed(lower, T := W.copy())
    return values, T


def _shared_product(a: Array, b: Array) -> Array:
    return tall.times(np.ascontiguousarray(a), b)
