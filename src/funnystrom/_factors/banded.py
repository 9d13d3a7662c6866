"""The Cholesky factor of a sparse matrix whose entries can be ordered into a narrow band."""

from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from funnystrom_core import pool, small, threads
from funnystrom_core.arrays import Array

_WIDE = 400  # from which LAPACK's updates are large enough to gain by BLAS's threads


class Band(NamedTuple):
    """An order that keeps the entries of a matrix within `width` places of the diagonal."""

    width: int
    place: Array | None
    """The new place of each row, or None for the order that they came in."""

    @classmethod
    def as_given(cls, S: csr_array) -> "Band":
        """The band of a canonical S, which the first entry of each row shows."""
        rows = np.flatnonzero(np.diff(S.indptr))
        first, last = S.indices[S.indptr[rows]], S.indices[S.indptr[rows + 1] - 1]
        return cls(int(np.maximum(rows - first, last - rows).max(initial=0)), None)

    @classmethod
    def reordered(cls, S: csr_array) -> "Band":
        """The band in the reverse Cuthill–McKee order."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        place = np.empty(S.shape[0], np.intp)
        place[reverse_cuthill_mckee(S, symmetric_mode=True)] = np.arange(len(place))
        distances = np.repeat(place, np.diff(S.indptr)) - place[S.indices]
        return cls(int(np.abs(distances).max(initial=0)), place)

    def offsets(self, rows: Array, columns: Array) -> Array | None:
        """Where entries lie in an array whose row j holds column j from the diagonal down."""
        if self.place is not None:
            rows, columns = self.place[rows], self.place[columns]
        distances = np.abs(rows - columns)
        if distances.max(initial=0) > self.width:
            return None
        return np.asarray(np.minimum(rows, columns).astype(np.intp) * (self.width + 1) + distances)


class BandFactor:
    """S = RRᵀ, where R = PᵀL for a permutation P and a banded L. Blocks are left unchanged."""

    def __init__(self, band: Band, lower: Array) -> None:
        self._band = band
        self._lower = lower
        self.log_determinant = 2 * float(np.log(lower[:, 0]).sum())

    @classmethod
    def of(cls, A: csr_array, shifts: Array, band: Band) -> "BandFactor | None":
        """The factor of S = A + diag(shifts), or None if S is not positive definite."""
        n = A.shape[0]
        offsets = band.offsets(np.repeat(np.arange(n), np.diff(A.indptr)), A.indices)
        assert offsets is not None
        lower = np.zeros((n, band.width + 1))
        lower.ravel()[offsets] = A.data
        lower[slice(None) if band.place is None else band.place, 0] += shifts
        with threads.lent_to_blas(threads.count()) if band.width >= _WIDE else nullcontext():
            cost = lower.size * band.width
            definite = pool.interruptible(lambda: small.band_cholesky(lower), cost)
        return cls(band, lower) if definite else None

    def _permuted(self, B: Array) -> Array:
        """PB, in the order of columns that LAPACK takes."""
        X = np.empty(B.shape, order="F")
        X[slice(None) if self._band.place is None else self._band.place] = B
        return X

    def _restored(self, X: Array) -> Array:
        """PᵀX."""
        return np.ascontiguousarray(X if self._band.place is None else X[self._band.place])

    def _substitute(self, X: Array, transpose: str) -> Array:
        def solve() -> Array:
            return np.asarray(lapack.dtbtrs(self._lower.T, X, "L", transpose, overwrite_b=True)[0])

        return pool.interruptible(solve, self._lower.size * X.shape[1] * pool.MEMORY_COST)

    def solve(self, B: Array) -> Array:
        """S⁻¹B."""
        return self._restored(self._substitute(self._substitute(self._permuted(B), "N"), "T"))

    def solve_lower(self, B: Array) -> Array:
        """R⁻¹B."""
        return np.ascontiguousarray(self._substitute(self._permuted(B), "N"))

    def solve_upper(self, B: Array) -> Array:
        """R⁻ᵀB."""
        return self._restored(self._substitute(np.array(B, np.float64, order="F"), "T"))

    def times_lower(self, B: Array) -> Array:
        """RB."""
        columns = [blas.dtbmv(self._band.width, self._lower.T, b, lower=1) for b in B.T]
        return self._restored(np.array(columns).T)

    def inverse_diagonal(self) -> Array:
        """The diagonal of S⁻¹."""
        return self._restored(self._inverse[:, 0])

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        """The entries S⁻¹[rows[e], columns[e]], or None if one lies outside the band."""
        offsets = self._band.offsets(rows, columns)
        return None if offsets is None else self._inverse.ravel()[offsets]

    @cached_property
    def _inverse(self) -> Array:
        cost = self._lower.size * self._band.width * pool.MEMORY_COST
        return pool.interruptible(lambda: small.band_inverse(self._lower), cost)
