"""The vector work of Lanczos and CG, for many columns side by side, on one panel of rows.

Each kernel updates a block and takes its column-wise dot products in the same sweep.
"""

import numpy as np

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from funnystrom_core.dispatch cimport loops

ctypedef fused index:
    int32_t
    int64_t

cdef enum:
    REPEAT = 16  # this many rows are a whole number of vectors, whatever their length
    STRIP = 128  # rows that stay in cache together


cdef floating[:, ::1] repeated(const double[::1] a, const double[::1] b, const floating *like):
    """Rows of a, b and zero sums, each REPEAT times over, for the loop `combine`."""
    cdef Py_ssize_t i, j, k = a.shape[0]
    cdef floating[:, ::1] pattern = np.zeros((3, REPEAT * k), "f" if floating is float else "d")
    for i in range(REPEAT):
        for j in range(k):
            pattern[0, i * k + j], pattern[1, i * k + j] = a[j], b[j]
    return pattern


cdef void combine_strip(Py_ssize_t rows, floating[:, ::1] pattern, const floating *x,
                        const floating *w, floating *y, const floating *z,
                        double[::1] dots) noexcept nogil:
    """One strip. Its short sums move into double precision, so float32 loses nothing to n."""
    cdef Py_ssize_t i, j, k = dots.shape[0]
    loops(sizeof(floating)).combine(
        rows * k, REPEAT * k, &pattern[0, 0], x, &pattern[1, 0], w, y, z, &pattern[2, 0])
    for i in range(REPEAT):
        for j in range(k):
            dots[j] += pattern[2, i * k + j]
            pattern[2, i * k + j] = 0


def combine(const double[::1] a, const floating[:, ::1] x, const double[::1] b,
            const floating[:, ::1] w, floating[:, ::1] y, const floating[:, ::1] z):
    """y ← x·diag(a) + w·diag(b). Returns diag(zᵀy); w and z may be y."""
    cdef Py_ssize_t start = 0
    cdef floating[:, ::1] pattern = repeated(a, b, &x[0, 0])
    result = np.zeros(a.shape[0])
    cdef double[::1] dots = result
    with nogil:
        while start < y.shape[0]:
            combine_strip(min(<Py_ssize_t>STRIP, y.shape[0] - start), pattern,
                          &x[start, 0], &w[start, 0], &y[start, 0], &z[start, 0], dots)
            start += STRIP
    return result


def sparse_combine(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
                   const double[::1] a, const floating[:, ::1] x, const double[::1] b,
                   const floating[:, ::1] w, floating[:, ::1] y, const floating[:, ::1] z):
    """As `combine`, with A·x in place of x for CSR rows A. That product never leaves the cache."""
    cdef Py_ssize_t start = 0, rows, k = a.shape[0]
    cdef floating[:, ::1] pattern = repeated(a, b, &x[0, 0])
    cdef floating[:, ::1] strip = np.empty((STRIP, k), "f" if floating is float else "d")
    result = np.zeros(k)
    cdef double[::1] dots = result
    with nogil:
        while start < y.shape[0]:
            rows = min(<Py_ssize_t>STRIP, y.shape[0] - start)
            loops(sizeof(floating)).csr_product(
                rows, k, index is int64_t, &indptr[start], &indices[0], &data[0],
                &x[0, 0], k, &strip[0, 0], k)
            combine_strip(rows, pattern, &strip[0, 0], &w[start, 0], &y[start, 0], &z[start, 0],
                          dots)
            start += rows
    return result


def add_scaled(const floating[::1] a, const floating[:, ::1] x, floating[:, ::1] y):
    """y += x·diag(a), where `a` is given for several rows of x at a time."""
    cdef Py_ssize_t start = 0, j, size = y.shape[0] * y.shape[1]
    cdef const floating *source = &x[0, 0]
    cdef const floating *factors = &a[0]
    cdef floating *target = &y[0, 0]
    with nogil:
        while start < size:
            for j in range(min(a.shape[0], size - start)):
                target[start + j] += factors[j] * source[start + j]
            start += a.shape[0]
