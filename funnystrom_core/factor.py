"""The QR and SVD of tall blocks, and the Nyström core, by sweeps at GEMM speed.

A Gram matrix squares the condition number, so each routine checks the one it gets, and sweeps
again where that would cost accuracy. All of them overwrite their block.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from funnystrom_core import axes, spectra, tall
from funnystrom_core.arrays import Array, DType, epsilon
from funnystrom_core.eigenpairs import Eigenpairs

NOISE = 4  # an eigenvalue below NOISE·ε·λ₁ cannot be told from zero
MILD = 1e-6  # λ_min/λ₁, for which an error of ε·λ₁ costs no digit that counts
MOST_REFILLS = 4  # in one QR; a second one is already a rare accident
_SWEEPS_A_REFILL = 3  # two lift any direction that is there above the rounding
_MOST_ROTATIONS = 4  # of a factor towards orthogonal columns; each resolves 1/√ε more of its range
_WELL_CONDITIONED = 500  # a Gram matrix that loses this many ε is good enough
_MOST_CONDITION = {8: 2000, 4: 200}  # by item size; U is then orthonormal to about this many ε/2
_SLACK_PER_NOISE = 4  # a margin, since every sweep that led to an eigenvalue adds its own rounding
_SAFE_RANGE = 3  # in powers of ε; ε⁴, the rounding of the least square, is still a normal float32


def power_of_two(size: float) -> float:
    """Return a power of two near `size`, or 1 for zero. Dividing by it is exact."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0


def _is_safe(square: float, dtype: DType) -> bool:
    """Return whether squares of this size, and their rounding errors, are well within range."""
    limit = epsilon(dtype) ** -_SAFE_RANGE
    return 1 / limit < square < limit


def orthonormalize(
    x: Array, against: Array | None, refill: Callable[[Array], None], projected: bool = False
) -> None:
    """Make the columns of x orthonormal, and orthogonal to the orthonormal `against`.

    If x is `projected`, the caller has taken the first of the projections.

    A sweep lifts the directions that the Gram matrix cannot resolve by about 1/√ε, for the next
    one to see. Those still missing then were never there, and `refill` draws random ones.
    """
    eps = epsilon(x.dtype)
    k = x.shape[1]
    for sweep in range(_SWEEPS_A_REFILL * MOST_REFILLS):
        if against is not None and (sweep or not projected):
            tall.times(against, -tall.inner(against, x), add_to=x)
        gram = tall.gram(x)
        if sweep == 0 and not _is_safe(gram.diagonal().max(), x.dtype):
            x /= power_of_two(float(max(x.max(), -x.min())))
            gram = tall.gram(x)
        values, vectors = axes.eigh(gram)
        # After the first sweep the columns are of length 1, unless the projection took it away.
        top = max(values[0], 1.0) if sweep else values[0] or 1.0
        tall.rotate(x, vectors / np.sqrt(np.maximum(values, k * eps * top)))
        if values[-1] * _WELL_CONDITIONED > top and (sweep or against is None):
            return
        missing = int(np.count_nonzero(values < k * eps * top))
        if missing and (sweep + 1) % _SWEEPS_A_REFILL == 0:
            refill(x[:, k - missing :])
            x[:, k - missing :] /= math.sqrt(len(x))
    raise np.linalg.LinAlgError("the columns of a block could not be made orthonormal")


def _try_eigenpairs(
    block: Array, gram: Array, mix: Array | None, relative_errors: Array, mild: float = MILD
) -> Eigenpairs | None:
    """Return the eigenpairs of BBᵀ for B = block·mix, or None if `gram` is too ill-conditioned."""
    svd = axes.principal_axes(gram, mix, relative_errors, _MOST_CONDITION[block.itemsize], mild)
    if svd is None:
        return None
    values, rotation, relative_errors = svd
    values, slack = _above_noise(values, block.dtype, relative_errors)
    return Eigenpairs(values, slack, block, lambda: rotation[:, : len(values)])


def _above_noise(values: Array, dtype: DType, relative_errors: Array) -> tuple[Array, Array]:
    """Return the eigenvalues above rounding level, and how far rounding may have moved each."""
    noise = NOISE * epsilon(dtype) * float(values[0])
    r = np.count_nonzero(values > noise)
    return values[:r], _SLACK_PER_NOISE * noise + values[:r] * relative_errors[:r]


def rough_eigenpairs(block: Array, gram: Array, relative_errors: Array) -> Eigenpairs:
    """Return what `eigenpairs` does, but sooner: the vector for λ is orthogonal only to ε·λ₁/λ.

    They come from gram = VΛVᵀ as U = block·V·Λ^(−1/2), and V is put off until it is needed.
    """
    if not len(gram):
        return Eigenpairs(np.zeros(0), np.zeros(0), block, lambda: gram)
    form = axes.tridiagonalize(gram)
    vectors = cache(lambda: axes.eigenpairs(form)[1])
    if relative_errors.any():
        relative_errors = relative_errors @ np.square(vectors())
    values, slack = _above_noise(form.values(), block.dtype, relative_errors)
    r = len(values)
    return Eigenpairs(values, slack, block, lambda: vectors()[:, :r] / np.sqrt(values), gram)


def eigenpairs(block: Array, gram: Array, relative_errors: Array, mild: float = MILD) -> Eigenpairs:
    """Return the eigenpairs of BBᵀ, for B = block with the Gram matrix `gram`.

    Each column of B has its own relative error. See `axes.principal_axes` for `mild`.
    """
    for _ in range(_MOST_ROTATIONS):
        if not len(gram):
            return rough_eigenpairs(block, gram, relative_errors)
        result = _try_eigenpairs(block, gram, None, relative_errors, mild)
        if result is not None:
            return result
        # An orthogonal rotation keeps BBᵀ, and this one leaves the columns nearly orthogonal.
        values, vectors = axes.eigh(gram)
        vectors = vectors[:, values > epsilon(block.dtype) * values[0]]
        gram = tall.gram(block, vectors)
        relative_errors = relative_errors @ vectors**2
        block = block[:, : len(gram)]
    raise np.linalg.LinAlgError("the columns of a factor could not be made orthogonal")


class Factor(NamedTuple):
    """B = block·mix·unit, whose product may be put off, and the relative errors of its columns."""

    block: Array
    mix: Array
    unit: float
    relative_errors: Array
    well_conditioned: bool
    """Whether the block is so well-conditioned that its own Gram matrix may serve for B's."""


def times_inverse_root(Y: Array, V: Array, D: Array, noise: float) -> Factor:
    """Return B = Y·V·D^(−1/2), where the descending D count as zero up to `noise`.

    This leaves out the paper's trailing Vᵀ. BBᵀ is the same, and B becomes a well-conditioned
    matrix times a diagonal one, for which a Gram matrix loses nothing.
    """
    unit = power_of_two(math.sqrt(max(D[0], 0) / len(Y)))
    mix, relative_errors = spectra.inverse_root(D, V, noise, unit)
    flat = D[-1] > max(noise, D[0] / _WELL_CONDITIONED)
    square = unit * unit  # the size of an entry of Y
    return Factor(Y, mix, unit, relative_errors, flat and _is_safe(square * square, Y.dtype))


def tall_svd(B: Factor, rough: bool = False) -> Eigenpairs:
    """Return U and Σ² for B = UΣWᵀ, or if `rough` allows it, those of `rough_eigenpairs`."""
    Y = B.block
    result = None
    if B.well_conditioned:  # this saves the sweep that forms B
        result = _try_eigenpairs(Y, tall.gram(Y), B.mix, B.relative_errors)
    if result is None:
        gram = tall.gram(Y, B.mix)
        decompose = rough_eigenpairs if rough else eigenpairs
        result = decompose(Y[:, : len(gram)], gram, B.relative_errors)
    return result.scaled(B.unit * B.unit)
