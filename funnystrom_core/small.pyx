"""Symmetric parts and Cholesky factors of small matrices, in double precision, without the GIL."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dsbmv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpbtrf, dpocon, dpotrf, dtrtri

from blas_integer cimport blas_int
from funnystrom_core.blas cimport gemv


cdef (double, double, double) fold(const double[:, :] a, double[:, ::1] out,
                                   double unit) noexcept nogil:
    """out ← (A + Aᵀ)/2. Returns max|A|, and the sums of squares of unit·A and of its skew part."""
    cdef Py_ssize_t i, j, strip, n = a.shape[0]
    cdef double size = 1e-300, whole = 0, skew = 0, below, above
    for strip in range(0, n, 32):  # the rows that one strip reads down stay in cache
        for i in range(strip, n):
            for j in range(strip, min(strip + 32, i + 1)):
                below, above = a[i, j], a[j, i]
                out[i, j] = out[j, i] = below / 2 + above / 2
                size = max(size, max(fabs(below), fabs(above)))
                whole += (below * unit) ** 2 + (j < i) * (above * unit) ** 2
                skew += (below * unit - above * unit) ** 2 / 2
    return size, whole, skew


def symmetrize(const double[:, :] a):
    """(A + Aᵀ)/2, the Frobenius norm of A, and that of (A − Aᵀ)/2. NaN if A is not finite."""
    result = np.empty((a.shape[0], a.shape[0]))
    cdef double[:, ::1] out = result
    cdef double size, whole, skew, scale = 1
    with nogil:
        size, whole, skew = fold(a, out, 1)
        if not 1e-100 < size < 1e100:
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
    """As `cholesky`, where row j of a holds column j from the diagonal down."""
    cdef blas_int n = a.shape[0], length = a.shape[1], width = length - 1, info
    with nogil:
        dpbtrf("L", &n, &width, &a[0, 0], &length, &info)
    return info == 0


def band_inverse(const double[:, ::1] lower):
    """The entries of Σ = (LLᵀ)⁻¹ within the band, in the same layout, by Takahashi's recursion."""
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


cpdef double least_eigenvalue(double[:, ::1] lower) except -1:
    """An estimate of 1/‖(LLᵀ)⁻¹‖₁, which is at most about λ_min."""
    cdef blas_int n = lower.shape[0], info
    cdef double one = 1, least = 0
    cdef double[::1] work = np.empty(4 * n)
    with nogil:
        dpocon("U", &n, &lower[0, 0], &n, &one, &least, &work[n], <blas_int *>&work[0], &info)
    return least


def graded_cholesky(const double[:, :] a, double most):
    """The L for which A = LLᵀ, or None if A's condition at a unit diagonal is above `most`."""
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
    """The upper triangle of h ← h/unit − FFᵀ."""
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
    factor, accepted = np.zeros((b, b)), np.empty(b, np.intp)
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
