"""Titsias's lower bound on a Gaussian log-likelihood, from a few pivots, and its exact gradient.

For the pivots' columns C and their block LLᵀ, let F = D^(−1/2)·C·L⁻ᵀ, where D is the noise. Then
Â = D^(1/2)·FFᵀ·D^(1/2), and the bound is log N(y; 0, Â + D) − ½·tr D⁻¹(K − Â).
"""

import math

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._matrices.derivatives import Derivatives
from funnystrom_core import pool, small, tall
from funnystrom_core.arrays import Array

_JITTER = 1e-11  # of the diagonal, since pivots that suited other parameters may be redundant
_PANEL = 1024  # rows
_KEPT_ENTRIES = 1 << 26  # of F, between the two passes; the rest is computed again


def lower_bound(
    K: Matrix, noise: Array, Y: Array, of_kernel: Derivatives, of_noise: Derivatives
) -> tuple[float, Array]:
    """K and its derivatives are on the pivots, and then on all the points. They have no noise."""
    (n, targets), entries, diagonal = Y.shape, K.entries, K.diagonal
    assert entries is not None
    assert diagonal is not None
    rank, root = K.n - n, np.sqrt(noise)[:, None]
    pivots, panels, white = slice(0, rank), pool.split(n, 0, _PANEL), Y / root
    inverse = _inverse_factor(
        entries.block(pivots, np.arange(rank)) + np.diag(_JITTER * diagonal[pivots])
    )
    upper = np.ascontiguousarray(inverse.T)

    def below(rows: slice) -> slice:
        return slice(rank + rows.start, rank + rows.stop)

    def columns(rows: slice) -> Array:
        return np.asarray(entries.block(below(rows), np.arange(rank)) / root[rows])

    kept: dict[int, Array] = {}

    def first_pass(rows: slice) -> Array:
        F = tall.times(columns(rows), upper)
        if rows.stop * rank <= _KEPT_ENTRIES:
            kept[rows.start] = F
        return tall.gram(np.hstack([F, white[rows]]))

    gram = pool.total(first_pass, panels)
    FtF, Fty = gram[:rank, :rank], gram[:rank, rank:]
    half = _inverse_factor(FtF + np.eye(rank))
    solved = half.T @ (half @ Fty)  # y − F·solved is the white α, whose product with Fᵀ is this too
    missing = float(diagonal[rank:] @ (1 / noise) - FtF.trace())
    log_determinant = float(np.log(2 * math.pi * noise).sum() - 2 * np.log(half.diagonal()).sum())
    energy = float(gram[rank:, rank:].trace() - np.vdot(Fty, solved))

    # With T = ααᵀ + targets·(D⁻¹ − (Â + D)⁻¹) and H = C·(LLᵀ)⁻¹, the derivative of the bound is
    # T·H in C, and −½·HᵀTH in the pivots' block.
    mix = targets * half.T @ (half @ FtF) @ inverse
    reduced = solved.T @ inverse
    on_noise = np.empty(n)

    def second_pass(rows: slice) -> Array:
        C = columns(rows)
        F = kept.pop(rows.start) if rows.start in kept else tall.times(C, upper)
        weights, alpha = tall.times(F, mix), white[rows] - F @ solved
        on_noise[rows] = np.vecdot(alpha, alpha) - np.vecdot(C, weights)
        weights += alpha @ reduced
        return of_kernel.of_block(below(rows), pivots, weights / root[rows])

    gradient = pool.total(second_pass, panels)
    on_noise += targets * (diagonal[rank:] / noise - 1)
    gradient += of_noise.of_diagonal(on_noise / noise / 2)
    on_pivots = -(reduced.T @ reduced + inverse.T @ FtF @ mix) / 2
    gradient += of_kernel.of_block(pivots, pivots, on_pivots)
    gradient += of_kernel.of_diagonal(
        np.append(_JITTER * on_pivots.diagonal(), -targets / noise / 2)
    )
    return -(energy + targets * (log_determinant + missing)) / 2, gradient


def _inverse_factor(array: Array) -> Array:
    """L⁻¹, written over the array LLᵀ."""
    if not small.cholesky(array):
        raise np.linalg.LinAlgError("rounding has made a block of the kernel indefinite")
    small.invert_lower(array)
    return array
