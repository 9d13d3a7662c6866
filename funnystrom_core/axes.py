"""Small eigenproblems, shared between threads where they are large enough, and open to Ctrl-C."""

import numpy as np

from funnystrom_core import pool, small, spectra, tall
from funnystrom_core.arrays import Array

# Rough costs in n³ flops at the speed of a large product. They only decide which thread runs what.
_CHOLESKY_COST = 0.5
_SOLVE_COST = 1
_STAGE_COST = 3  # of the tridiagonal form, of its eigenvectors, or of its basis
_EIGH_COST = 6
_SVD_COST = 16


def eigh(matrix: Array, vectors: bool = True) -> tuple[Array, Array]:
    """Return the descending eigenvalues and the eigenvectors (or None), from the lower triangle."""
    return pool.interruptible(lambda: spectra.eigh(matrix, vectors), _EIGH_COST * len(matrix) ** 3)


def tridiagonalize(matrix: Array) -> spectra.TridiagonalForm:
    """Return the form Q·T·Qᵀ of a symmetric matrix, from its lower triangle."""
    cost = _STAGE_COST * len(matrix) ** 3
    return pool.interruptible(lambda: spectra.TridiagonalForm(matrix), cost)


def eigenpairs(form: spectra.TridiagonalForm, lower: Array | None = None) -> tuple[Array, Array]:
    """Return the descending eigenvalues and their vectors W, or given a factor L, L⁻ᵀW.

    W = Q·Z for the eigenvectors Z of T. Two threads find Z and L⁻ᵀQ side by side, and all share
    their product, where `eigh` would do one after the other on one thread.
    """

    def basis() -> Array:
        Q = form.basis()
        if lower is not None:
            small.solve_transposed(lower, Q)
        return Q

    pairs, Q = pool.side_by_side(form.eigenpairs, basis, _STAGE_COST * form.order**3)
    values, Z = pairs
    return values, tall.times(Q, Z)


def principal_axes(
    gram: Array, mix: Array | None, relative_errors: Array, most_condition: float, mild: float
) -> tuple[Array, Array, Array] | None:
    """Find the SVD B·mix = UΣZᵀ from gram = BᵀB, given the relative errors of its columns.

    Returns Σ², the T for which U = B·T, and the relative errors of Σ². Returns None if gram,
    scaled to a unit diagonal, has a condition number above `most_condition`.

    With gram = LLᵀ and M = mixᵀ·L, the small SVD Mᵀ = WΣZᵀ gives T = L⁻ᵀW. Where Σ² spans no more
    than about 1/`mild`, W and Σ² are taken as the eigenpairs of MᵀM. That saves most of the SVD's
    time, and moves each eigenvalue by ε·λ₁.
    """
    cube = len(gram) ** 3
    L = pool.interruptible(
        lambda: small.graded_cholesky(gram, most_condition), _CHOLESKY_COST * cube
    )
    if L is None:
        return None
    M = L if mix is None else tall.times(mix.T.copy(), L)

    squared_lengths = gram.diagonal()
    if mix is not None or squared_lengths.min() > mild * squared_lengths.max():
        values, T = eigenpairs(tridiagonalize(tall.gram(M)), L)
        # The eigenvalues may span more than the squared lengths do, by the condition number.
        if values[-1] > mild / most_condition * values[0]:
            if relative_errors.any():
                Z_sigma = tall.times(M, tall.times(L.T.copy(), T))  # ZΣ = M·W = M·Lᵀ·T
                relative_errors = relative_errors @ np.square(Z_sigma) / values
            return values, T, relative_errors

    T, sigma, Zt = pool.interruptible(lambda: spectra.svd(M.T), _SVD_COST * cube)
    pool.interruptible(lambda: small.solve_transposed(L, T), _SOLVE_COST * cube)
    return np.square(sigma), T, np.square(Zt) @ relative_errors
