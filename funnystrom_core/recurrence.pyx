"""The vector work of Lanczos and CG, for many columns side by side, on one panel of rows.

Each kernel updates a block and takes its column-wise dot products in the same sweep.
"""

import numpy as np

from cython cimport floating

from funnystrom_core.dispatch cimport loops

cdef enum:
    REPEAT = 16  # this many rows are a whole number of vectors, whatever their length
    STRIP = 256  # rows in one sum at the block's own precision


cdef void collect(floating *sums, double[::1] dots) noexcept nogil:
    """Move short sums into double precision, so that float32 loses nothing to a large n."""
    cdef Py_ssize_t i, j, k = dots.shape[0]
    for i in range(REPEAT):
        for j in range(k):
            dots[j] += sums[i * k + j]
            sums[i * k + j] = 0


def combine(const double[::1] a, const floating[:, ::1] x, const double[::1] b,
            const floating[:, ::1] w, floating[:, ::1] y, const floating[:, ::1] z):
    """Set y ← x·diag(a) + w·diag(b), and return diag(zᵀy). w and z may be y."""
    cdef Py_ssize_t start = 0, i, j, k = a.shape[0]
    cdef floating[:, ::1] repeated = np.zeros((3, REPEAT * k), "f" if floating is float else "d")
    result = np.zeros(k)
    cdef double[::1] totals = result
    with nogil:
        for i in range(REPEAT):
            for j in range(k):
                repeated[0, i * k + j] = a[j]
                repeated[1, i * k + j] = b[j]
        while start < y.shape[0]:
            loops(sizeof(floating)).combine(
                min(<Py_ssize_t>STRIP, y.shape[0] - start) * k, REPEAT * k, &repeated[0, 0],
                &x[start, 0], &repeated[1, 0], &w[start, 0], &y[start, 0], &z[start, 0],
                &repeated[2, 0])
            collect(&repeated[2, 0], totals)
            start += STRIP
    return result


def dots(const floating[:, ::1] x, const floating[:, ::1] y):
    """Return diag(xᵀy)."""
    cdef Py_ssize_t k = x.shape[1]
    cdef double[::1] sums = np.zeros(REPEAT * k)
    result = np.zeros(k)
    cdef double[::1] totals = result
    with nogil:
        loops(sizeof(floating)).dots(x.shape[0] * k, REPEAT * k, &x[0, 0], &y[0, 0], &sums[0])
        collect[double](&sums[0], totals)
    return result


def add_scaled(const floating[::1] a, const floating[:, ::1] x, floating[:, ::1] y):
    """Add x·diag(a) to y, where `a` is given for several rows of x at a time."""
    cdef Py_ssize_t start = 0, j, size = y.shape[0] * y.shape[1]
    cdef const floating *source = &x[0, 0]
    cdef const floating *factors = &a[0]
    cdef floating *target = &y[0, 0]
    with nogil:
        while start < size:
            for j in range(min(a.shape[0], size - start)):
                target[start + j] += factors[j] * source[start + j]
            start += a.shape[0]


def scale_rows(const double[:] s, const floating[:, ::1] x, floating[:, ::1] y, bint add):
    """Write diag(s)·x to y, or `add` it. x may be y."""
    cdef Py_ssize_t i, j
    cdef floating factor
    with nogil:
        for i in range(x.shape[0]):
            factor = s[i]
            if add:
                for j in range(x.shape[1]):
                    y[i, j] += factor * x[i, j]
            else:
                for j in range(x.shape[1]):
                    y[i, j] = factor * x[i, j]
