"""Symmetric parts and Cholesky factors of small matrices, in double precision, without the GIL."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dsbmv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpbtrf, dpocon, dpotrf, dtrtri

from blas_integer cimport blas_int
from funnystrom_core.blas cimport gemv

cdef enum:
    STRIP = 32  # columns; the rows that one strip reads down stay in cache

# Entries between these sizes can be squared and summed without scaling.
cdef double LEAST_UNSCALED = 1e-100
cdef double MOST_UNSCALED = 1e100
cdef double LEAST_SIZE = 1e-300  # stands in for zero, so that its reciprocal is finite


cdef (double, double, double) fold(const double[:, :] a, double[:, ::1] out,
                                   double unit) noexcept nogil:
    """Set out ← (A + Aᵀ)/2. Return max|A| and the sums of squares of unit·A and its skew part."""
    cdef Py_ssize_t i, j, strip = 0, n = a.shape[0]
    cdef double size = LEAST_SIZE, whole = 0, skew = 0, below, above
    while strip < n:
        for i in range(strip, n):
            for j in range(strip, min(strip + STRIP, i + 1)):
                below, above = a[i, j], a[j, i]
                out[i, j] = out[j, i] = below / 2 + above / 2
                size = max(size, max(fabs(below), fabs(above)))
                whole += (below * unit) ** 2 + (j < i) * (above * unit) ** 2
                skew += (below * unit - above * unit) ** 2 / 2
        strip += STRIP
    return size, whole, skew


def symmetrize(const double[:, :] a):
    """Return (A + Aᵀ)/2 and the Frobenius norms of A and (A − Aᵀ)/2, NaN if A is not finite."""
    result = np.empty((a.shape[0], a.shape[0]))
    cdef double[:, ::1] out = result
    cdef double size, whole, skew, scale = 1
    with nogil:
        size, whole, skew = fold(a, out, 1)
        if not LEAST_UNSCALED < size < MOST_UNSCALED:
            scale = size
            size, whole, skew = fold(a, out, 1 / scale)
    return result, scale * sqrt(whole), scale * sqrt(skew)


cpdef bint cholesky(double[:, ::1] a) except -1:
    """Overwrite a with the lower triangular L for which A = LLᵀ. Returns whether A is definite."""
    cdef blas_int n = a.shape[0], info
    cdef Py_ssize_t i
    with nogil:
        dpotrf("U", &n, &a[0, 0], &n, &info)
        for i in range(n - 1):
            memset(&a[i, i + 1], 0, (n - 1 - i) * sizeof(double))
    return info == 0


def band_cholesky(double[:, ::1] a):
    """Do as `cholesky` does, where row j of a holds column j from the diagonal down."""
    cdef blas_int n = a.shape[0], length = a.shape[1], width = length - 1, info
    with nogil:
        dpbtrf("L", &n, &width, &a[0, 0], &length, &info)
    return info == 0


def band_inverse(const double[:, ::1] lower):
    """Return Σ = (LLᵀ)⁻¹ within the band, in the same layout, by Takahashi's recursion."""
    result = np.zeros((lower.shape[0], lower.shape[1]))
    cdef double[:, ::1] sigma = result
    cdef blas_int m, width, length = lower.shape[1], one = 1
    cdef Py_ssize_t j, n = lower.shape[0]
    cdef double factor, below, zero = 0
    with nogil:
        for j in range(n - 1, -1, -1):
            m = min(length - 1, n - 1 - j)
            width = m - 1
            factor = -1 / lower[j, 0]
            below = 0
            if m:
                # Σ₂₁ = −Σ₂₂·l/λ, for the pivot λ and the column l below it
                dsbmv("L", &m, &width, &factor, &sigma[j + 1, 0], &length,
                      <double *>&lower[j, 1], &one, &zero, &sigma[j, 1], &one)
                below = ddot(&m, <double *>&lower[j, 1], &one, &sigma[j, 1], &one)
            sigma[j, 0] = factor * (factor + below)
    return result


cdef double least_eigenvalue(double[:, ::1] lower) except -1:
    """Return an estimate of 1/‖(LLᵀ)⁻¹‖₁, which is at most about λ_min."""
    cdef blas_int n = lower.shape[0], info
    cdef double one = 1, least = 0
    cdef double[::1] work = np.empty(4 * n)
    with nogil:
        dpocon("U", &n, &lower[0, 0], &n, &one, &least, &work[n], <blas_int *>&work[0], &info)
    return least


def graded_cholesky(const double[:, :] a, double most):
    """Return the L of A = LLᵀ, or None if A's condition at a unit diagonal is above `most`."""
    cdef Py_ssize_t i, j, n = a.shape[0]
    factor = np.empty((n + 1, n))
    cdef double[:, ::1] lower = factor
    cdef double *lengths = &lower[n, 0]
    for i in range(n):
        if not a[i, i] > 0:
            return None
        lengths[i] = sqrt(a[i, i])
        for j in range(i + 1):
            lower[i, j] = a[i, j] / (lengths[i] * lengths[j])
    if not cholesky(lower[:n]) or least_eigenvalue(lower[:n]) * most < 1:
        return None
    for i in range(n):
        for j in range(i + 1):
            lower[i, j] *= lengths[i]
    return factor[:n]


def invert_lower(double[:, ::1] a):
    """Overwrite a lower triangular matrix with its inverse."""
    cdef blas_int n = a.shape[0], info
    with nogil:
        dtrtri("U", "N", &n, &a[0, 0], &n, &info)
    if info:
        raise np.linalg.LinAlgError("a triangular factor is singular")


def solve_transposed(const double[:, ::1] lower, double[:, ::1] x):
    """Overwrite x with L⁻ᵀx."""
    cdef blas_int n = x.shape[0], k = x.shape[1]
    cdef double one = 1
    with nogil:
        dtrsm("R", "U", "T", "N", &k, &n, &one, <double *>&lower[0, 0], &n, &x[0, 0], &k)


def downdate(double[:, ::1] h, double unit, const double[:, ::1] f):
    """Set the upper triangle of h ← h/unit − FFᵀ."""
    cdef blas_int n = f.shape[0], k = f.shape[1]
    cdef Py_ssize_t i, j
    cdef double one = 1, minus = -1
    with nogil:
        for i in range(n):
            for j in range(i, n):
                h[i, j] /= unit
        if k:
            dsyrk("L", "T", &n, &k, &minus, <double *>&f[0, 0], &k, &one, &h[0, 0], &n)


def accept_pivots(const double[:, ::1] h, const double[::1] thresholds, Py_ssize_t most):
    """Eliminate, in order, each index whose residual diagonal is still above its threshold.

    Returns the accepted indices, and the lower Cholesky factor on them of h's upper triangle.
    """
    cdef Py_ssize_t i, j, b = h.shape[0], count = 0
    factor = np.zeros((b, b))
    accepted = np.empty(b, np.intp)
    cdef double[:, ::1] columns = factor
    cdef double[::1] residual = np.diagonal(h).copy()
    cdef Py_ssize_t[::1] chosen = accepted
    cdef double root
    with nogil:
        for j in range(b):
            if count < most and residual[j] > thresholds[j]:
                memcpy(&columns[count, j], &h[j, j], (b - j) * sizeof(double))
                gemv(True, count, b - j, -1.0, &columns[0, j], b, &columns[0, j], b, 1.0,
                     &columns[count, j], 1)
                columns[count, j] = root = sqrt(residual[j])
                for i in range(j + 1, b):
                    columns[count, i] /= root
                    residual[i] -= columns[count, i] ** 2
                chosen[count] = j
                count += 1
    return accepted[:count], np.ascontiguousarray(factor[:count, accepted[:count]].T)
