"""The log-determinant of a sparse matrix whose entries can be ordered into a narrow band."""

import math

import numpy as np
from scipy.linalg import lapack

from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.base import Band
from funnystrom._support import checks, randomness
from funnystrom_core import pool, small, tall
from funnystrom_core.arrays import Array

_MOST_BYTES = 1 << 30


def cost(A: Matrix, band: Band, shift: float) -> float:
    """Of `log_determinant`; infinite if the band is too large."""
    size = A.n * (band.width + 1)
    if 8 * size > min(_MOST_BYTES, checks.memory_size() / 10):
        return math.inf
    return 2e7 + (1 + bool(shift)) * (A.n * 3e3 + size * (3 * band.width + 12 * pool.MEMORY_COST))


def log_determinant(A: Matrix, band: Band, shift: float) -> tuple[float, float] | None:
    """Of A + shift·I, and its rounding error. None if that matrix is near singular."""
    faults.inspect(A)
    norm, lower = A.survey.ceiling, _factor(band, shift)
    margin = faults.leeway(A) * norm
    doubted = not A.floor and margin > 0 and (lower is None or shift > margin)
    if doubted and _factor(band, margin) is None:
        faults.refuse_indefinite("its Cholesky factorisation meets a negative pivot")
    if lower is None:
        return None
    # How far rounding, in the entries of A and in the factor, may move an eigenvalue.
    moved = A.eps * norm + 4e-16 * math.sqrt(band.width + 1) * (norm + shift)
    least = max(_least_eigenvalue(lower), A.floor + shift)
    if not least > 100 * moved:
        return None
    logarithms = 2 * np.log(lower[:, 0])
    return float(logarithms.sum()), A.n * moved / least + 1e-15 * float(np.abs(logarithms).sum())


def _factor(band: Band, shift: float) -> Array | None:
    lower = band.entries()
    lower[:, 0] += shift
    definite = pool.interruptible(lambda: small.band_cholesky(lower), lower.size * band.width)
    return lower if definite else None


def _least_eigenvalue(lower: Array) -> float:
    """An estimate, by inverse iteration. LAPACK's own can take n² steps."""
    x = randomness.Gaussian(0, len(lower), 1, lower.dtype).toarray()
    with np.errstate(all="ignore"):
        for _ in range(3):
            x = lapack.dpbtrs(lower.T, x / tall.column_lengths(x), lower=1)[0]
        return float(np.nan_to_num(1 / tall.column_lengths(x)[0]))
