"""Kernels in which one factor is sparse. `indptr` is the slice for a panel of CSR rows.

With `scattered`, the rows of x are prefetched. That changes no result.
"""

import numpy as np

from cython cimport floating
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from funnystrom_core.blas cimport lead
from funnystrom_core.dispatch cimport CACHE_LINE, SIGN_ROWS, csr_task, loops
from funnystrom_core.indices cimport index

cdef enum:
    CLENSHAW_ROWS = 16  # few, so that all the blocks stream from memory at once
    AHEAD = 16  # entries of A, for a prefetch
    SUMMED_ROWS = 64  # in one sum at the block's own precision

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *address) noexcept nogil


cdef inline Py_ssize_t index_ahead(const index *indices, Py_ssize_t count,
                                   Py_ssize_t e) noexcept nogil:
    """Return the index to prefetch for while at entry e."""
    return indices[min(e + AHEAD, count - 1)]


def product(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
            const floating[:, :] x, floating[:, :] out, bint cached=True,
            bint scattered=False):
    """Set out ← A·x. It takes less traffic if `out` need not stay `cached`."""
    cdef size_t row = out.shape[1] * sizeof(floating)
    cdef bint in_lines = not (<size_t>&out[0, 0] | <size_t>out.strides[0] | row) % CACHE_LINE
    cdef csr_task task = csr_task(
        index is int64_t, in_lines and not cached, scattered, indices.shape[0], x.shape[1],
        lead(x), lead[floating](out), &indptr[0], &indices[0], &data[0], &x[0, 0],
        NULL, NULL, NULL, NULL, &out[0, 0], NULL)
    with nogil:
        loops(sizeof(floating)).csr_product(&task, 0, out.shape[0])


def combine(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
            const floating[::1] a, const floating[:, ::1] x, const floating[::1] b,
            const floating[:, ::1] w, floating[:, ::1] y, const floating[:, ::1] z,
            bint scattered=False):
    """Set y ← A·x·diag(a) + w·diag(b) in one sweep, and return diag(zᵀy). w may be y."""
    cdef Py_ssize_t start = 0, j, k = a.shape[0]
    result = np.zeros(k)
    cdef double[::1] dots = result
    cdef floating[::1] short_sums = np.zeros(k, "f" if floating is float else "d")
    cdef csr_task task = csr_task(
        index is int64_t, False, scattered, indices.shape[0], k, k, k, &indptr[0], &indices[0],
        &data[0], &x[0, 0], &a[0], &b[0], &w[0, 0], &z[0, 0], &y[0, 0], &short_sums[0])
    with nogil:
        while start < y.shape[0]:
            loops(sizeof(floating)).csr_product(&task, start, min(start + SUMMED_ROWS, y.shape[0]))
            for j in range(k):
                dots[j] += short_sums[j]
                short_sums[j] = 0
            start += SUMMED_ROWS
    return result


def clenshaw(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
             double a, const floating[:, ::1] x, double b, const floating[:, ::1] w,
             double c, const floating[:, ::1] v, floating[:, ::1] y, bint scattered=False):
    """Set y ← a·A·x + b·w + c·v − y, in one sweep."""
    cdef Py_ssize_t start = 0, rows, at, j, k = x.shape[1]
    cdef floating[::1] strip = np.empty(CLENSHAW_ROWS * k, "f" if floating is float else "d")
    cdef floating p = a, q = b, r = c
    cdef const floating *ws = &w[0, 0]
    cdef const floating *vs = &v[0, 0]
    cdef floating *ys = &y[0, 0]
    cdef floating *product = &strip[0]
    cdef csr_task task = csr_task(
        index is int64_t, False, scattered, indices.shape[0], k, k, k, NULL, &indices[0],
        &data[0], &x[0, 0], NULL, NULL, NULL, NULL, product, NULL)
    with nogil:
        while start < y.shape[0]:
            rows = min(<Py_ssize_t>CLENSHAW_ROWS, y.shape[0] - start)
            at = start * k
            task.indptr = &indptr[start]
            loops(sizeof(floating)).csr_product(&task, 0, rows)
            for j in range(rows * k):
                ys[at + j] = p * product[j] + q * ws[at + j] + r * vs[at + j] - ys[at + j]
            start += rows


def transposed_product(const index[::1] indptr, const index[::1] indices,
                       const floating[::1] data, const floating[:, :] x,
                       Py_ssize_t first, floating[:, :] out, bint scattered=False):
    """Add the rows of Aᵀ·x from `first` on to `out`."""
    cdef Py_ssize_t i, e, j, row
    cdef Py_ssize_t lines = (x.shape[1] * sizeof(floating) + CACHE_LINE - 1) // CACHE_LINE
    cdef const floating *source
    cdef floating *target
    cdef floating value
    with nogil:
        for i in range(x.shape[0]):
            source = &x[i, 0]
            for e in range(indptr[i], indptr[i + 1]):
                if scattered:  # another thread's row is replaced by the first of our own
                    row = index_ahead(&indices[0], indices.shape[0], e) - first
                    target = &out[row * (<size_t>row < <size_t>out.shape[0]), 0]
                    for j in range(lines):
                        prefetch(<char *>target + CACHE_LINE * j)
                row = indices[e] - first
                if 0 <= row < out.shape[0]:
                    target = &out[row, 0]
                    value = data[e]
                    for j in range(x.shape[1]):
                        target[j] += value * source[j]


def row_summary(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
                Py_ssize_t first, double[:, :] out):
    """Set out[:, i] ← (Σⱼ |aᵢⱼ|, Σⱼ aᵢⱼ², aᵢᵢ) for rows from `first` on.

    Returns whether the indices rise in every row. If not, an entry may be stored in several
    parts, and only the diagonal is exact.
    """
    cdef Py_ssize_t i, e, previous
    cdef double absolute, square, diagonal, value
    cdef bint rising = True
    with nogil:
        for i in range(out.shape[1]):
            absolute = square = diagonal = 0
            previous = -1
            for e in range(indptr[i], indptr[i + 1]):
                value = data[e]
                absolute += fabs(value)
                square += value * value
                if indices[e] == first + i:
                    diagonal += value
                rising &= indices[e] > previous
                previous = indices[e]
            out[0, i] = absolute
            out[1, i] = square
            out[2, i] = diagonal
    return rising


def gather(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
           const Py_ssize_t[:] rows, const Py_ssize_t[:] columns, const Py_ssize_t[:] places,
           floating[:, ::1] out):
    """Add A[rows[r], columns[c]] to out[places[c], r]. The columns ascend, and may repeat."""
    cdef Py_ssize_t r, e, c, above, middle, count = columns.shape[0]
    with nogil:
        for r in range(rows.shape[0]):
            for e in range(indptr[rows[r]], indptr[rows[r] + 1]):
                c = 0
                above = count if columns[0] <= indices[e] <= columns[count - 1] else 0
                while c < above:
                    middle = (c + above) // 2
                    if columns[middle] < indices[e]:
                        c = middle + 1
                    else:
                        above = middle
                while c < count and columns[c] == indices[e]:
                    out[places[c], r] += data[e]
                    c += 1


def scatter_signs(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
                  const int32_t[:, ::1] columns, const floating[:, ::1] values,
                  floating[:, ::1] out, bint scattered=False):
    """Set out ← A·Ω, where row j of Ω holds values[j] at columns[j]."""
    cdef Py_ssize_t i, e, g, j, groups = columns.shape[1]
    cdef floating *target
    cdef floating value
    with nogil:
        for i in range(out.shape[0]):
            target = &out[i, 0]
            memset(target, 0, out.shape[1] * sizeof(floating))
            for e in range(indptr[i], indptr[i + 1]):
                if scattered:
                    j = index_ahead(&indices[0], indices.shape[0], e)
                    prefetch(&columns[j, 0])
                    prefetch(&values[j, 0])
                j = indices[e]
                value = data[e]
                for g in range(groups):
                    target[columns[j, g]] += value * values[j, g]


def sign_product(const floating[:, :] a, const int32_t[:, ::1] columns,
                 const floating[:, ::1] values, floating[:, :] out):
    """Set out ← a·Ω for a dense a, with Ω as in `scatter_signs`."""
    cdef Py_ssize_t start = 0, i, j, m = a.shape[0], k = out.shape[1]
    cdef floating[:, ::1] sums = np.empty((k, SIGN_ROWS), "f" if floating is float else "d")
    cdef const void *rows[SIGN_ROWS]
    with nogil:
        while start < m:
            for i in range(SIGN_ROWS):
                rows[i] = &a[min(start + i, m - 1), 0]
            memset(&sums[0, 0], 0, k * SIGN_ROWS * sizeof(floating))
            loops(sizeof(floating)).sign_product(
                a.shape[1], columns.shape[1], rows, &columns[0, 0], &values[0, 0], &sums[0, 0])
            for i in range(min(<Py_ssize_t>SIGN_ROWS, m - start)):
                for j in range(k):
                    out[start + i, j] = sums[j, i]
            start += SIGN_ROWS
