"""Dense kernels on one panel of rows. Each releases the GIL."""

import numpy as np

from cpython.bytes cimport PyBytes_FromStringAndSize
from cython cimport floating
from libc.string cimport memcpy

from funnystrom_core.blas cimport gemm, gemv, lead, syrk
from funnystrom_core.dispatch cimport CACHE_LINE, SCRATCH_BYTES, loop_table, loops, product_task

cdef enum:
    STRIP = 384  # rows that are rotated together
    PAGE = 4096  # bytes, at the least
    MIRRORED_STRIP = 32  # columns; the rows that one strip writes stay in cache
    BASELINE_BYTES = 16  # in a vector of the instructions that every processor has
    WIDE_BLOCK = 8  # such vectors in a row, beyond which arithmetic outweighs GEMM's copying


cpdef bint calls_blas(Py_ssize_t k, size_t itemsize) noexcept nogil:
    """Return whether a product with k columns runs on BLAS, and not on our register tiles.

    The tiles copy only the small factor, where GEMM copies both. GEMV copies nothing, so it takes
    a single column. BLAS also takes a wide block where we have only the baseline instructions,
    since it may know better ones.
    """
    cdef const loop_table *table = loops(itemsize)
    return k == 1 or (table.lanes * itemsize <= BASELINE_BYTES and k > WIDE_BLOCK * table.lanes)


cdef void multiply(const floating[:, :] a, const floating[:, :] b, floating[:, :] out,
                   bint transpose, bint add, Py_ssize_t whole_rows,
                   char *scratch, bint upper) noexcept nogil:
    """Do what `product` does. For `whole_rows` and `upper`, see `product_task` in loops.h."""
    cdef Py_ssize_t lda = lead(a), ldo = lead[floating](out), k = b.shape[1]
    cdef product_task task = product_task(
        out.shape[0], b.shape[0], k, &a[0, 0], 1 if transpose else lda, lda if transpose else 1,
        &b[0, 0], lead(b), &out[0, 0], ldo, add, whole_rows, 0, upper)
    if k == 1:
        gemv(transpose, a.shape[0], a.shape[1], <floating>1, &a[0, 0], lda, &b[0, 0], lead(b),
             <floating>add, &out[0, 0], ldo)
    elif not calls_blas(k, sizeof(floating)):
        loops(sizeof(floating)).product(&task, scratch + (-<size_t>scratch & (CACHE_LINE - 1)))
    elif not whole_rows and &a[0, 0] == &b[0, 0]:
        syrk(a.shape[0], k, &a[0, 0], lda, &out[0, 0])
    else:
        gemm(transpose, False, task.m, k, task.p, <floating>1, &a[0, 0], lda, &b[0, 0], lead(b),
             <floating>add, &out[0, 0], ldo)


cpdef bint may_be_a_file(array):
    """Return whether the array's memory is not NumPy's own."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array is not None


cdef void map_pages(const floating[:, :] a) noexcept nogil:
    """Read a byte of each page, in order.

    The product would cross a file in stripes, and prefetch pages that are not yet mapped, which
    takes several times as long.
    """
    cdef Py_ssize_t i, j, n = a.shape[1], page = PAGE // sizeof(floating)
    cdef Py_ssize_t together = max(page // lead(a), 1)  # rows in one page
    for i in range((a.shape[0] + together - 1) // together):
        for j in range(1 if together > 1 else (n - 1) // page + 2):
            _ = (<const volatile char *>&a[i * together, min(j * page, n - 1)])[0]


cdef bytes new_scratch():
    """Return uninitialised room for `multiply`, with enough to spare to align it."""
    return PyBytes_FromStringAndSize(NULL, SCRATCH_BYTES + CACHE_LINE)


def product(const floating[:, :] a, const floating[:, :] b, floating[:, :] out,
            bint transpose=False, bint add=False):
    """Write a·b or aᵀ·b to `out`, or `add` it. No dimension is empty."""
    cdef bytes owner = new_scratch()
    cdef char *scratch = owner
    cdef bint mapping = may_be_a_file(a.base) and not calls_blas(b.shape[1], sizeof(floating))
    with nogil:
        if mapping:
            map_pages(a)
        multiply(a, b, out, transpose, add, out.shape[0], scratch, False)


def symmetric_product(const floating[:, :] a, const floating[:, :] b, floating[:, ::1] out,
                      Py_ssize_t whole_rows):
    """Write the lower triangle of aᵀb and its first `whole_rows` to `out`. Ignore the rest."""
    cdef bytes owner = new_scratch()
    cdef char *scratch = owner
    with nogil:
        multiply[floating](a, b, out, True, False, whole_rows, scratch, False)


def mirror(double[:, ::1] out, Py_ssize_t whole_rows):
    """Copy the lower triangle to the upper, but for the first `whole_rows`."""
    cdef Py_ssize_t strip = 0, i, j, k = out.shape[0]
    with nogil:
        while strip < k:
            for i in range(strip, k):
                for j in range(max(strip, whole_rows), min(strip + MIRRORED_STRIP, i)):
                    out[j, i] = out[i, j]
            strip += MIRRORED_STRIP


def rotate(floating[:, :] a, const floating[:, ::1] t):
    """Overwrite the first columns of a with a·t."""
    cdef Py_ssize_t start = 0, rows, i, r = t.shape[1]
    cdef floating[:, ::1] strip = np.empty((STRIP, r), "f" if floating is float else "d")
    cdef bytes owner = new_scratch()
    cdef char *scratch = owner
    with nogil:
        while start < a.shape[0]:
            rows = min(<Py_ssize_t>STRIP, a.shape[0] - start)
            multiply[floating](
                a[start:start + rows], t, strip[:rows], False, False, rows, scratch, False)
            for i in range(rows):
                memcpy(&a[start + i, 0], &strip[i, 0], r * sizeof(floating))
            start += rows


def eliminate(floating[:, :] factor, const floating[:, ::1] known, floating[:, ::1] columns,
              const floating[:, ::1] upper):
    """Take a block step of Cholesky, after the first columns F of `factor`.

    The new columns are (columns + F·known)·upper. Returns their rows' sums of squares, and
    overwrites `columns`.
    """
    cdef Py_ssize_t i, m = factor.shape[0], k = known.shape[0], t = upper.shape[0]
    squares = np.empty(m)
    cdef double[::1] sums = squares
    cdef double[2] norms
    cdef bytes owner = new_scratch()
    cdef char *scratch = owner
    with nogil:
        if k:
            multiply[floating](factor[:, :k], known, columns, False, True, m, scratch, False)
        multiply[floating](columns, upper, factor[:, k:k + t], False, False, m, scratch, True)
        for i in range(m):
            loops(sizeof(floating)).row_norms(t, &factor[i, k], norms)
            sums[i] = norms[1]
    return squares


def accumulate(double[::1] residual, const double[::1] spent, double[::1] mass):
    """Zero each residual that is not above what is spent, and write their running sum to `mass`.

    Returns by how much they were below zero, in sum.
    """
    cdef Py_ssize_t i
    cdef double total = 0, below = 0
    with nogil:
        for i in range(residual.shape[0]):
            if residual[i] <= spent[i]:
                below -= min(residual[i], 0)
                residual[i] = 0
            total += residual[i]
            mass[i] = total
    return below


def row_norms(const floating[:, :] a, double[:, ::1] out):
    """Set out[i] ← (Σⱼ |aᵢⱼ|, Σⱼ aᵢⱼ²)."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            loops(sizeof(floating)).row_norms(a.shape[1], &a[i, 0], &out[i, 0])


def add_column_squares(const floating[:, :] a, double[::1] out):
    """Add Σᵢ aᵢⱼ² to out[j]."""
    with nogil:
        loops(sizeof(floating)).column_squares(a.shape[0], a.shape[1], &a[0, 0], lead(a), &out[0])
