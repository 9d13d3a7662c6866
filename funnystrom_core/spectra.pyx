"""Eigenvalues and singular values of small matrices, in double precision and without the GIL."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport (
    dgesdd, dgesvd, dorgtr, dsterf, dstevd, dstevr, dsyevd, dsyevr, dsytrd,
)

from blas_integer cimport blas_int

cdef enum:
    BLOCK = 64  # columns of workspace, which let LAPACK's reductions run in blocks

# LAPACK takes the length of a workspace, and indexes it, as its own integer, usually of 32 bits.
# Divide and conquer needs a multiple of n² entries. Where those are too many, a slower method that
# needs a multiple of n takes its place. Lengths are reckoned as Py_ssize_t, which cannot overflow.
# The multiples below are those that each routine documents, with BLOCK columns more.
LONGEST_WORKSPACE = 2 ** (8 * int(sizeof(blas_int)) - 1) - 1


cdef int require(blas_int info, str routine) except -1:
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with status {info}")
    return 0


cdef blas_int lapack_length(Py_ssize_t length) except -1:
    """Return the length of a workspace as LAPACK's integer, which must hold it."""
    if length > LONGEST_WORKSPACE:
        raise OverflowError(f"LAPACK cannot index a workspace of {length:,} entries")
    return <blas_int>length


cpdef Py_ssize_t eigh_workspace(Py_ssize_t n, bint vectors):
    """Return the entries that divide and conquer needs for a symmetric matrix of order n."""
    return 1 + (6 + BLOCK) * n + (2 * n * n if vectors else 0)


cpdef Py_ssize_t tridiagonal_workspace(Py_ssize_t n):
    """Return the entries that divide and conquer needs for a tridiagonal matrix of order n."""
    return 1 + 4 * n + n * n


cpdef Py_ssize_t svd_workspace(Py_ssize_t n):
    """Return the entries that divide and conquer needs for an SVD of order n."""
    return 4 * n * n + (12 + 2 * BLOCK) * n


def eigh(matrix, bint vectors=True):
    """Return the descending eigenvalues and the eigenvectors (or None), from the lower triangle."""
    factor = np.array(matrix, "d", order="C")
    cdef Py_ssize_t length = eigh_workspace(len(factor), vectors)
    if vectors and length > LONGEST_WORKSPACE:
        return eigh_by_mrrr(factor)
    values = np.empty(len(factor))
    cdef double[:, ::1] a = factor
    cdef double[::1] w = values
    cdef blas_int n = a.shape[0], info = 0
    cdef blas_int lwork = lapack_length(length), liwork = 3 + 5 * n
    cdef double[::1] work = np.empty(length + liwork)
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    cdef char job = c'V' if vectors else c'N'
    if n:
        with nogil:
            dsyevd(&job, "U", &n, &a[0, 0], &n, &w[0], &work[0], &lwork, iwork, &liwork, &info)
    require(info, "syevd")
    return values[::-1], factor[::-1].T if vectors else None


cdef eigh_by_mrrr(double[:, ::1] a):
    """Do as `eigh` does, by relatively robust representations. It overwrites a."""
    cdef blas_int n = a.shape[0], unused = 0, computed, info
    cdef blas_int lwork = lapack_length((26 + BLOCK) * a.shape[0]), liwork = 10 * n
    cdef double zero = 0
    values = np.empty(n)
    vectors = np.empty((n, n))
    cdef double[::1] w = values
    cdef double[:, ::1] z = vectors
    cdef double[::1] work = np.empty(lwork + liwork + 2 * a.shape[0])
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    cdef blas_int *supports = iwork + liwork
    with nogil:
        dsyevr("V", "A", "U", &n, &a[0, 0], &n, &zero, &zero, &unused, &unused, &zero, &computed,
               &w[0], &z[0, 0], &n, supports, &work[0], &lwork, iwork, &liwork, &info)
    require(info, "syevr")
    return values[::-1], vectors[::-1].T


def eigh_tridiagonal(diagonal, off_diagonal):
    """Return the ascending eigenvalues and the eigenvectors. Both arguments have one length."""
    values = np.array(diagonal, "d")
    cdef double[::1] d = values, e = np.array(off_diagonal, "d")
    cdef Py_ssize_t length = tridiagonal_workspace(d.shape[0])
    if length > LONGEST_WORKSPACE:
        return tridiagonal_by_mrrr(d, e)
    vectors = np.empty((len(values), len(values)), order="F")
    cdef double[::1, :] z = vectors
    cdef blas_int n = d.shape[0], lwork = lapack_length(length), liwork = 3 + 5 * n, info
    cdef double[::1] work = np.empty(length + liwork)
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    with nogil:
        dstevd("V", &n, &d[0], &e[0], &z[0, 0], &n, &work[0], &lwork, iwork, &liwork, &info)
    require(info, "stevd")
    return values, vectors


cdef tridiagonal_by_mrrr(double[::1] d, double[::1] e):
    """Return the eigenpairs by relatively robust representations, and overwrite d and e."""
    cdef blas_int n = d.shape[0], unused = 0, computed, info
    cdef blas_int lwork = lapack_length(20 * d.shape[0]), liwork = 10 * n
    cdef double zero = 0
    values = np.empty(n)
    vectors = np.empty((n, n), order="F")
    cdef double[::1] w = values
    cdef double[::1, :] z = vectors
    cdef double[::1] work = np.empty(lwork + liwork + 2 * d.shape[0])
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    cdef blas_int *supports = iwork + liwork
    with nogil:
        dstevr("V", "A", &n, &d[0], &e[0], &zero, &zero, &unused, &unused, &zero, &computed,
               &w[0], &z[0, 0], &n, supports, &work[0], &lwork, iwork, &liwork, &info)
    require(info, "stevr")
    return values, vectors


class TridiagonalForm:
    """A symmetric matrix of moderate norm as Q·T·Qᵀ, where T is tridiagonal.

    This is the first stage of `eigh`. The others can be put off, or run side by side.
    """

    def __init__(self, matrix):
        self.order = len(matrix)
        self.reflectors = np.array(matrix, "d", order="C")
        # The rows hold T's diagonal, its off-diagonal, and the scales of the reflectors.
        self.bands = np.zeros((3, self.order))
        cdef double[:, ::1] a = self.reflectors, t = self.bands
        cdef blas_int n = a.shape[0], lwork = BLOCK * n, info
        cdef double[::1] work = np.empty(lwork)
        with nogil:
            dsytrd("U", &n, &a[0, 0], &n, &t[0, 0], &t[1, 0], &t[2, 0], &work[0], &lwork, &info)
        require(info, "sytrd")

    def values(self):
        """Return the descending eigenvalues."""
        bands = self.bands.copy()
        cdef double[:, ::1] t = bands
        cdef blas_int n = t.shape[1], info
        with nogil:
            dsterf(&n, &t[0, 0], &t[1, 0], &info)
        require(info, "sterf")
        return bands[0, ::-1]

    def eigenpairs(self):
        """Return the descending eigenvalues and the eigenvectors of T."""
        values, vectors = eigh_tridiagonal(self.bands[0], self.bands[1])
        return values[::-1], np.ascontiguousarray(vectors[:, ::-1])

    def basis(self):
        """Return the orthogonal matrix Q."""
        transposed = self.reflectors.copy()
        cdef double[:, ::1] a = transposed, t = self.bands
        cdef blas_int n = a.shape[0], lwork = BLOCK * n, info
        cdef double[::1] work = np.empty(lwork)
        with nogil:
            dorgtr("U", &n, &a[0, 0], &n, &t[2, 0], &work[0], &lwork, &info)
        require(info, "orgtr")
        return np.ascontiguousarray(transposed.T)


def svd(matrix):
    """Return W, σ and Zᵀ, for a square matrix W·diag(σ)·Zᵀ."""
    cdef const double[:, ::1] a = np.ascontiguousarray(matrix)
    cdef Py_ssize_t order = a.shape[0], length = svd_workspace(order)
    cdef bint divide = length <= LONGEST_WORKSPACE
    if not divide:
        length = (5 + 2 * BLOCK) * order
    cdef blas_int n = order, lwork = lapack_length(length), info = 0
    result = np.empty((n, n)), np.empty(n), np.empty((n, n))
    cdef double[:, ::1] w = result[0], zt = result[2]
    cdef double[::1] sigma = result[1], work = np.empty(length + 8 * order + order * order)
    cdef double *copy = &work[length + 8 * order]
    with nogil:  # to LAPACK the arrays are transposed, so the two factors change places
        if divide:
            memcpy(copy, &a[0, 0], order * order * sizeof(double))
            dgesdd("A", &n, &n, copy, &n, &sigma[0], &zt[0, 0], &n, &w[0, 0], &n,
                   &work[0], &lwork, <blas_int *>&work[lwork], &info)
        # Divide and conquer sometimes fails where the slower QR iteration converges.
        if info > 0 or not divide:
            memcpy(copy, &a[0, 0], order * order * sizeof(double))
            dgesvd("A", "A", &n, &n, copy, &n, &sigma[0], &zt[0, 0], &n, &w[0, 0], &n,
                   &work[0], &lwork, &info)
    require(info, "gesvd")
    return result


def inverse_root(const double[:] values, const double[:, :] vectors, double noise, double unit):
    """Return V·D^(−1/2)/unit for the descending eigenvalues D above the noise, and noise/D."""
    cdef Py_ssize_t i, j, r = 0
    while r < values.shape[0] and values[r] > noise:
        r += 1
    root = np.empty((vectors.shape[0], r))
    relative_errors = np.empty(r)
    cdef double[:, ::1] t = root
    cdef double[::1] relative = relative_errors
    cdef double weight
    with nogil:
        for j in range(r):
            relative[j] = noise / values[j]
            weight = 1 / (sqrt(values[j]) * unit)
            for i in range(t.shape[0]):
                t[i, j] = vectors[i, j] * weight
    return root, relative_errors


def enclose(const double[:] values, const double[:] slack, Py_ssize_t n, trace, double rounding):
    """Return a descending spectrum below A's, and the most even one above it with A's trace.

    Each has one more entry than `values`, which stands for all the other eigenvalues.
    """
    cdef Py_ssize_t i, r = values.shape[0]
    floor = np.zeros(r + 1)
    cdef double[::1] low = floor
    cdef double total = 0, level = INFINITY, poured
    for i in range(r - 1, -1, -1):  # an eigenvalue is above the floor of any later one
        low[i] = max(values[i] - slack[i], low[i + 1])
        total += low[i]
    if trace is not None:
        # Pour the missing trace into the smallest entries. If the i largest stay as they are, the
        # others rise to one level, and the true level is the lowest of these.
        poured = max(trace - total, 0) + rounding * trace
        for i in range(r, -1, -1):
            poured += low[i]
            if i < n:
                level = min(level, poured / (n - i))
    return floor, np.maximum(floor, level)
