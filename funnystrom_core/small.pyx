"""Factorisations of small matrices, in double precision and without the GIL."""

import numpy as np

from libc.math cimport sqrt
from scipy.linalg.cython_lapack cimport (
    dbdsqr, dgesdd, dgesvd, dpocon, dpotrf, dstevd, dsyevd, dtrtri,
)

from blas_integer cimport blas_int


cdef int require(blas_int info, str routine) except -1:
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with status {info}")
    return 0


def eigh(matrix, bint vectors=True):
    """Eigenvalues, descending, and eigenvectors (or None), from the lower triangle."""
    factor = np.array(matrix, "d", order="C")
    values = np.empty(len(factor))
    cdef double[:, ::1] a = factor
    cdef double[::1] w = values
    cdef blas_int n = a.shape[0], info = 0
    cdef blas_int lwork = 1 + 70 * n + (2 * n * n if vectors else 0), liwork = 3 + 5 * n
    cdef double[::1] work = np.empty(lwork)
    cdef blas_int[::1] iwork = np.empty(liwork, f"i{sizeof(blas_int)}")
    cdef char job = c'V' if vectors else c'N'
    if n:
        with nogil:
            dsyevd(&job, "U", &n, &a[0, 0], &n, &w[0], &work[0], &lwork, &iwork[0], &liwork, &info)
    require(info, "syevd")
    return values[::-1], factor[::-1].T if vectors else None


def eigh_tridiagonal(diagonal, off_diagonal):
    """Eigenvalues, ascending, and eigenvectors. Both arguments have one length."""
    values = np.array(diagonal, "d")
    vectors = np.empty((len(values), len(values)), order="F")
    cdef double[::1] d = values, e = np.array(off_diagonal, "d")
    cdef double[::1, :] z = vectors
    cdef blas_int n = d.shape[0], lwork = 1 + 4 * n + n * n, liwork = 3 + 5 * n, info
    cdef double[::1] work = np.empty(lwork)
    cdef blas_int[::1] iwork = np.empty(liwork, f"i{sizeof(blas_int)}")
    with nogil:
        dstevd("V", &n, &d[0], &e[0], &z[0, 0], &n, &work[0], &lwork, &iwork[0], &liwork, &info)
    require(info, "stevd")
    return values, vectors


def svd(matrix):
    """W, σ and Zᵀ of a square matrix."""
    cdef double[::1, :] a = np.array(matrix, "d", order="F")
    cdef blas_int n = a.shape[0], lwork = 4 * n * n + 140 * n, info
    left, values, right = np.empty((n, n), order="F"), np.empty(n), np.empty((n, n), order="F")
    cdef double[::1, :] w = left, zt = right
    cdef double[::1] s = values, work = np.empty(lwork)
    cdef blas_int[::1] iwork = np.empty(8 * n, f"i{sizeof(blas_int)}")
    with nogil:
        dgesdd("A", &n, &n, &a[0, 0], &n, &s[0], &w[0, 0], &n, &zt[0, 0], &n,
               &work[0], &lwork, &iwork[0], &info)
    if info > 0:  # divide and conquer sometimes fails where the slower QR iteration converges
        a = np.array(matrix, "d", order="F")
        with nogil:
            dgesvd("A", "A", &n, &n, &a[0, 0], &n, &s[0], &w[0, 0], &n, &zt[0, 0], &n,
                   &work[0], &lwork, &info)
    require(info, "gesvd")
    return left, values, right


def cholesky(double[:, ::1] a):
    """Overwrite the lower triangle with L, where A = LLᵀ, and zero the rest.

    Returns an estimate of 1/‖A⁻¹‖₁, which is at most about λ_min, or 0 if A is not definite.
    """
    cdef blas_int n = a.shape[0], info
    cdef double one = 1, smallest = 0
    cdef double[::1] work = np.empty(3 * n)
    cdef blas_int[::1] iwork = np.empty(n, f"i{sizeof(blas_int)}")
    cdef Py_ssize_t i
    with nogil:
        dpotrf("U", &n, &a[0, 0], &n, &info)
        if info == 0:
            dpocon("U", &n, &a[0, 0], &n, &one, &smallest, &work[0], &iwork[0], &info)
        for i in range(n - 1):
            a[i, i + 1:] = 0
    return smallest


def invert_lower(double[:, ::1] a):
    """Overwrite a lower triangular matrix with its inverse."""
    cdef blas_int n = a.shape[0], info
    with nogil:
        dtrtri("U", "N", &n, &a[0, 0], &n, &info)
    require(info, "trtri")


def accept_pivots(double[:, ::1] h, const double[::1] thresholds, Py_ssize_t most):
    """Eliminate, in order, each index whose residual diagonal is still above its threshold.

    Returns the accepted indices and the lower Cholesky factor of h on them.
    """
    cdef Py_ssize_t i, j, c, b = h.shape[0], count = 0
    factor, accepted = np.zeros((b, b)), np.empty(b, np.intp)
    cdef double[:, ::1] columns = factor
    cdef Py_ssize_t[::1] chosen = accepted
    cdef double root, entry
    with nogil:
        for j in range(b):
            if count < most and h[j, j] > thresholds[j]:
                root = sqrt(h[j, j])
                for i in range(j, b):
                    columns[count, i] = h[j, i] / root
                for i in range(j + 1, b):
                    entry = columns[count, i]
                    for c in range(i, b):
                        h[i, c] -= entry * columns[count, c]
                chosen[count] = j
                count += 1
    return accepted[:count], np.ascontiguousarray(factor[:count, accepted[:count]].T)


def quadrature(const double[::1] alpha, const double[::1] beta, double floor, bint radau,
               double[::1] nodes, double[::1] weights):
    """The Gauss rule of a Lanczos run, or its Gauss–Radau rule with one node at `floor`.

    Write T − floor·I = LLᵀ. The nodes are floor plus the squared singular values of L, and the
    weights come from the first row of its left singular vectors. For Radau, L gains a last row
    that ends in zero. Returns False if T has an eigenvalue at or below the floor.
    """
    cdef blas_int m = alpha.shape[0], n = m + radau, zero = 0, one = 1, info = 0
    cdef double[::1] below = np.empty(n), work = np.empty(4 * n)
    cdef double pivot = 1, unused
    cdef Py_ssize_t i
    with nogil:
        for i in range(m):
            pivot = alpha[i] - floor - (below[i - 1] ** 2 if i else 0)
            if not pivot > 0:
                break
            nodes[i] = sqrt(pivot)
            below[i] = beta[i] / nodes[i]
        else:
            nodes[m:] = 0
            weights[:] = 0
            weights[0] = 1
            dbdsqr("L", &n, &zero, &one, &zero, &nodes[0], &below[0], &unused, &one,
                   &weights[0], &one, &unused, &one, &work[0], &info)
            for i in range(n):
                nodes[i] = floor + nodes[i] ** 2
                weights[i] = weights[i] ** 2
    require(info, "bdsqr")
    return pivot > 0
