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
    cost, shared = len(gram) ** 3, len(gram) >= _SHARED
    lower = pool.interruptible(lambda: small.graded_cholesky(gram, most), cost / 2)
    if lower is None:
        return None
    m = lower if mix is None else tall.times(mix.T.copy(), lower)  # (R·mix)ᵀ
    if mix is not None or min(squares := gram.diagonal().tolist()) > mild * max(squares):
        values, T, mixed = (_left_axes if shared else spectra.left_axes)(m, lower, doubt)
        if values[-1] > mild / most * values[0]:
            return values, T, mixed / values
    T, sigma, Zt = pool.interruptible(lambda: spectra.svd(m.T), 16 * cost)
    pool.interruptible(lambda: small.solve_transposed(lower, T), cost)
    return np.square(sigma), T, np.square(Zt) @ doubt


def _left_axes(m: Array, lower: Array, doubt: Array) -> tuple[Array, Array, Array]:
    """As `spectra.left_axes`, on several threads."""
    values, T = eigenpairs(reduce(tall.gram(m)), lower)
    if doubt.any():  # Z·Σ = M·Lᵀ·T
        doubt = doubt @ np.square(tall.times(m, tall.times(lower.T.copy(), T)))
    return values, T, doubt
