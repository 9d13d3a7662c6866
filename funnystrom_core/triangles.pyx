"""Kernels on one lower triangular tile, in double precision and without the GIL.

No dimension is empty, and nothing above a diagonal is read or written. To Fortran a row-major L
is the upper triangular Lᵀ, so each call states the transposed identity.
"""

from libc.math cimport INFINITY
from scipy.linalg.cython_blas cimport dsyrk, dtrmm, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from blas_integer cimport blas_int
from funnystrom_core.blas cimport lead


def factor(double[:, :] a):
    """Overwrite A with the L for which A = LLᵀ. Returns whether A is positive definite."""
    cdef blas_int n = a.shape[0], lda = lead[double](a), info
    cdef Py_ssize_t i
    with nogil:
        dpotrf("U", &n, &a[0, 0], &lda, &info)
    # OpenBLAS accepts a pivot that is infinite or NaN.
    for i in range(n):
        if not 0 < a[i, i] < INFINITY:
            return False
    return info == 0


def subtract_square(double[:, :] a, const double[:, :] x):
    """Set A ← A − XXᵀ."""
    cdef blas_int n = x.shape[0], k = x.shape[1], lda = lead[double](a), ldx = lead(x)
    cdef double one = 1, minus_one = -1
    with nogil:
        dsyrk("U", "T", &n, &k, &minus_one, <double *>&x[0, 0], &ldx, &one, &a[0, 0], &lda)


def solve_rows(const double[:, :] lower, double[:, :] x):
    """Set X ← X·L⁻ᵀ."""
    cdef blas_int m = x.shape[0], n = x.shape[1], ldl = lead(lower), ldx = lead[double](x)
    cdef double one = 1
    with nogil:
        dtrsm("L", "U", "T", "N", &n, &m, &one, <double *>&lower[0, 0], &ldl, &x[0, 0], &ldx)


def solve(const double[:, :] lower, double[:, :] x, bint transpose):
    """Set X ← L⁻¹X, or L⁻ᵀX."""
    cdef blas_int n = x.shape[0], k = x.shape[1], ldl = lead(lower), ldx = lead[double](x)
    cdef double *entries = <double *>&lower[0, 0]
    cdef double one = 1
    cdef char from_left = c'N' if transpose else c'T'
    cdef char from_right = c'T' if transpose else c'N'
    with nogil:
        if k == 1:
            dtrsv("U", &from_left, "N", &n, entries, &ldl, &x[0, 0], &ldx)
        else:
            dtrsm("R", "U", &from_right, "N", &k, &n, &one, entries, &ldl, &x[0, 0], &ldx)


def multiply(const double[:, :] lower, double[:, :] x):
    """Set X ← LX."""
    cdef blas_int n = x.shape[0], k = x.shape[1], ldl = lead(lower), ldx = lead[double](x)
    cdef double one = 1
    with nogil:
        dtrmm("R", "U", "N", "N", &k, &n, &one, <double *>&lower[0, 0], &ldl, &x[0, 0], &ldx)
