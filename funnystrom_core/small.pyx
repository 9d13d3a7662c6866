"""Factorisations of small matrices, in double precision and without the GIL."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport (
    dgesdd, dgesvd, dormtr, dpbtrf, dpocon, dpotrf, dsterf, dstevd, dsyevd, dsytrd, dtrtri,
)

from blas_integer cimport blas_int
from funnystrom_core.blas cimport gemm, gemv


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
    cdef double[::1] work = np.empty(lwork + liwork)
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    cdef char job = c'V' if vectors else c'N'
    if n:
        with nogil:
            dsyevd(&job, "U", &n, &a[0, 0], &n, &w[0], &work[0], &lwork, iwork, &liwork, &info)
    require(info, "syevd")
    return values[::-1], factor[::-1].T if vectors else None


def eigh_tridiagonal(diagonal, off_diagonal):
    """Eigenvalues, ascending, and eigenvectors. Both arguments have one length."""
    values = np.array(diagonal, "d")
    vectors = np.empty((len(values), len(values)), order="F")
    cdef double[::1] d = values, e = np.array(off_diagonal, "d")
    cdef double[::1, :] z = vectors
    cdef blas_int n = d.shape[0], lwork = 1 + 4 * n + n * n, liwork = 3 + 5 * n, info
    cdef double[::1] work = np.empty(lwork + liwork)
    cdef blas_int *iwork = <blas_int *>&work[lwork]
    with nogil:
        dstevd("V", &n, &d[0], &e[0], &z[0, 0], &n, &work[0], &lwork, iwork, &liwork, &info)
    require(info, "stevd")
    return values, vectors


class Spectrum:
    """`eigh` in two stages, for a matrix of moderate norm whose vectors may never be needed."""

    def __init__(self, matrix):
        self.reflectors = np.array(matrix, "d", order="C")
        cdef blas_int n = len(matrix), lwork = 64 * n, info
        self.bands = np.zeros((3, n))  # the diagonal, the off-diagonal, and the reflectors' scales
        cdef double[:, ::1] a = self.reflectors, t = self.bands, copy = np.empty((2, n))
        cdef double[::1] work = np.empty(lwork)
        with nogil:
            dsytrd("U", &n, &a[0, 0], &n, &t[0, 0], &t[1, 0], &t[2, 0], &work[0], &lwork, &info)
            memcpy(&copy[0, 0], &t[0, 0], 2 * n * sizeof(double))
            dsterf(&n, &copy[0, 0], &copy[1, 0], &info)
        require(info, "sterf")
        self.values = np.asarray(copy[0])[::-1]

    def vectors(self):
        """The eigenvectors, in the order of the descending `values`."""
        vectors = eigh_tridiagonal(self.bands[0], self.bands[1])[1]
        cdef double[:, ::1] a = self.reflectors, t = self.bands
        cdef double[::1, :] z = vectors
        cdef blas_int n = z.shape[0], lwork = 64 * (n + 65), info
        cdef double[::1] work = np.empty(lwork)
        with nogil:
            dormtr("L", "U", "N", &n, &n, &a[0, 0], &n, &t[2, 0], &z[0, 0], &n,
                   &work[0], &lwork, &info)
        return vectors[:, ::-1]


cdef void svd(double[:, ::1] a, double[::1] sigma, double[:, ::1] w, double[:, ::1] zt) except *:
    """a = W·diag(σ)·Zᵀ. To LAPACK the arrays are transposed, so the two factors change places."""
    cdef blas_int n = a.shape[0], lwork = 4 * n * n + 140 * n, info
    cdef double[::1] work = np.empty(lwork + 8 * n + n * n)
    cdef double *copy = &work[lwork + 8 * n]
    with nogil:
        memcpy(copy, &a[0, 0], n * n * sizeof(double))
        dgesdd("A", &n, &n, copy, &n, &sigma[0], &zt[0, 0], &n, &w[0, 0], &n,
               &work[0], &lwork, <blas_int *>&work[lwork], &info)
        if info > 0:  # divide and conquer sometimes fails where the slower QR iteration converges
            dgesvd("A", "A", &n, &n, &a[0, 0], &n, &sigma[0], &zt[0, 0], &n, &w[0, 0], &n,
                   &work[0], &lwork, &info)
    require(info, "gesvd")


def inverse_root(const double[:] values, const double[:, :] vectors, double noise, double unit):
    """V·D^(−1/2)/unit for the descending eigenvalues D above the noise, and noise/D."""
    cdef Py_ssize_t i, j, r = 0
    while r < values.shape[0] and values[r] > noise:
        r += 1
    root, doubt = np.empty((vectors.shape[0], r)), np.empty(r)
    cdef double[:, ::1] t = root
    cdef double[::1] relative = doubt
    cdef double weight
    with nogil:
        for j in range(r):
            relative[j], weight = noise / values[j], 1 / (sqrt(values[j]) * unit)
            for i in range(t.shape[0]):
                t[i, j] = vectors[i, j] * weight
    return root, doubt


def principal_axes(const double[:, :] gram, const double[:, ::1] mix, const double[:] doubt,
                   double most, double mild):
    """The SVD B·mix = UΣZᵀ from gram = BᵀB, as Σ², the T for which U = B·T, and doubt·Z².

    With B = QR and R·mix = WΣZᵀ, T is R⁻¹W. `mix` may be None. Returns None if gram, scaled to a
    unit diagonal, has a condition number above `most`.

    Where the eigenvalues span no more than about 1/`mild`, they come from the square of R·mix. That
    saves most of the SVD's time, and moves each by ε·λ₁.
    """
    cdef blas_int n = gram.shape[0]
    cdef Py_ssize_t i, j
    cdef double zero = 0, one = 1, shortest = INFINITY, longest = 0
    cdef bint doubted = False
    cdef double[:, ::1] lower = np.empty((n + 1, n))
    cdef double[::1] lengths = lower[n]
    for i in range(n):
        if not gram[i, i] > 0:
            return None
        lengths[i] = sqrt(gram[i, i])
        doubted |= doubt[i] != 0
        shortest, longest = min(shortest, lengths[i]), max(longest, lengths[i])
        for j in range(i + 1):
            lower[i, j] = gram[i, j] / (lengths[i] * lengths[j])
    if not cholesky(lower[:n]) or least_eigenvalue(lower[:n]) * most < 1:
        return None

    values, doubts, rotation = np.empty(n), np.zeros(n), np.empty((n, n))
    cdef double[:, ::1] w = rotation, r_mix = np.empty((n, n)), zt = np.empty((n, n))
    cdef double[::1] sigma = values, mixed = doubts
    cdef double[:] squares
    cdef double[:, :] vectors
    with nogil:
        for i in range(n):
            for j in range(i + 1):
                lower[i, j] *= lengths[i]  # now Rᵀ
        for i in range(n):
            for j in range(n):
                r_mix[i, j] = lower[j, i] if mix is None else mix[i, j]
        if mix is not None:
            dtrmm("R", "U", "T", "N", &n, &n, &one, &lower[0, 0], &n, &r_mix[0, 0], &n)
    cdef bint squaring = mix is not None or (shortest / longest) ** 2 > mild
    if squaring:
        with nogil:
            dsyrk("U", "T", &n, &n, &one, &r_mix[0, 0], &n, &zero, &w[0, 0], &n)
        squares, vectors = eigh(rotation)
        squaring = squares[n - 1] > mild / most * squares[0]
    if squaring:
        with nogil:
            for j in range(n):
                sigma[j] = sqrt(squares[j])
                for i in range(n):
                    w[i, j] = vectors[i, j]
            if doubted:
                gemm(True, False, n, n, n, one, &w[0, 0], n, &r_mix[0, 0], n, zero, &zt[0, 0], n)
                for i in range(n):
                    for j in range(n):
                        zt[i, j] /= sigma[i]
    else:
        svd(r_mix, sigma, w, zt)
    with nogil:
        dtrsm("R", "U", "T", "N", &n, &n, &one, &lower[0, 0], &n, &w[0, 0], &n)
        for i in range(n):
            sigma[i] *= sigma[i]
            for j in range(n if doubted else 0):
                mixed[i] += doubt[j] * zt[i, j] ** 2
    return values, rotation, doubts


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


cpdef double least_eigenvalue(double[:, ::1] lower) except -1:
    """An estimate of 1/‖(LLᵀ)⁻¹‖₁, which is at most about λ_min."""
    cdef blas_int n = lower.shape[0], info
    cdef double one = 1, least = 0
    cdef double[::1] work = np.empty(4 * n)
    with nogil:
        dpocon("U", &n, &lower[0, 0], &n, &one, &least, &work[n], <blas_int *>&work[0], &info)
    return least


def invert_lower(double[:, ::1] a):
    """Overwrite a lower triangular matrix with its inverse."""
    cdef blas_int n = a.shape[0], info
    with nogil:
        dtrtri("U", "N", &n, &a[0, 0], &n, &info)
    require(info, "trtri")


def enclose(const double[:] values, const double[:] slack, Py_ssize_t n, trace, double rounding):
    """A descending spectrum below that of A, and the most even one above it with A's trace.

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


def accept_pivots(const double[:, ::1] h, const double[::1] thresholds, Py_ssize_t most):
    """Eliminate, in order, each index whose residual diagonal is still above its threshold.

    Returns the accepted indices and the lower Cholesky factor of h on them.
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
