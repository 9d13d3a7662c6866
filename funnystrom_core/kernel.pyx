"""Entries of a kernel matrix, and products with it, one cache-sized tile at a time.

Points are scaled so that the kernel is exp(−r²), exp(−r), (1 + r)·exp(−r) or
(1 + r + r²/3)·exp(−r), for `kind` 0 to 3. The points of a tile's columns come from `pack`.
"""

import numpy as np

from funnystrom_core.arrays import aligned_zeros

from cython cimport floating
from libc.string cimport memcpy

from funnystrom_core.blas cimport lead
from funnystrom_core.dispatch cimport POINT_GROUP, loops, product_task

cdef enum:
    TILE = 96  # whole groups of points, and whole register tiles in both directions

ALIGNMENT = TILE


def pack(points):
    """Points (n, d) as (groups, d, POINT_GROUP), padded with the origin."""
    n, d = points.shape
    padded = np.zeros((n + -n % POINT_GROUP, d), points.dtype)
    padded[:n] = points
    packed = aligned_zeros((len(padded) // POINT_GROUP, d, POINT_GROUP), points.dtype)
    packed[:] = padded.reshape(-1, POINT_GROUP, d).transpose(0, 2, 1)
    return packed


cdef inline Py_ssize_t tiles(Py_ssize_t points) noexcept nogil:
    return (points + TILE - 1) // TILE


cdef void fill(int kind, double variance, const floating[:, ::1] rows, Py_ssize_t i, Py_ssize_t m,
               const floating[:, :, ::1] columns, Py_ssize_t j, Py_ssize_t n,
               floating *tile) noexcept nogil:
    loops(sizeof(floating)).kernel_tile(
        kind, variance, m, (n + POINT_GROUP - 1) // POINT_GROUP, rows.shape[1],
        &rows[i, 0], &columns[j // POINT_GROUP, 0, 0], tile, TILE)


cdef void add_product(bint transpose, Py_ssize_t m, Py_ssize_t p, Py_ssize_t k,
                      const floating *tile, const floating *x, floating *y) noexcept nogil:
    cdef product_task task = product_task(
        m, p, k, tile, 1 if transpose else TILE, TILE if transpose else 1, x, k, y, k, True, m, 0)
    loops(sizeof(floating)).small_product(&task)


def entries(int kind, double variance, const floating[:, ::1] rows,
            const floating[:, :, ::1] columns, floating[:, :] out):
    """out ← the kernel between two sets of points."""
    cdef floating[:, ::1] tile = aligned_zeros((TILE, TILE), np.dtype(f"f{sizeof(floating)}"))
    cdef Py_ssize_t a, b, i, j, m, n, row, ldo = lead[floating](out)
    with nogil:
        for a in range(tiles(out.shape[0])):
            i, m = a * TILE, min(<Py_ssize_t>TILE, out.shape[0] - a * TILE)
            for b in range(tiles(out.shape[1])):
                j, n = b * TILE, min(<Py_ssize_t>TILE, out.shape[1] - b * TILE)
                fill(kind, variance, rows, i, m, columns, j, n, &tile[0, 0])
                for row in range(m):
                    memcpy(&out[i, j] + row * ldo, &tile[row, 0], n * sizeof(floating))


def product(int kind, double variance, const floating[:, ::1] points,
            const floating[:, :, ::1] packed, rows, columns,
            const floating[:, ::1] x, floating[:, ::1] out):
    """Add to out what K[rows, columns] and its mirror image give to K·x.

    The two slices start at multiples of ALIGNMENT, and are equal or have the rows first.
    x has whole vectors of columns.
    """
    cdef floating[:, ::1] tile = aligned_zeros((TILE, TILE), np.dtype(f"f{sizeof(floating)}"))
    cdef Py_ssize_t top = rows.start, bottom = rows.stop, left = columns.start, right = columns.stop
    cdef Py_ssize_t a, b, i, j, m, n, k = x.shape[1]
    with nogil:
        for a in range(tiles(top), tiles(bottom)):
            i, m = a * TILE, min(<Py_ssize_t>TILE, bottom - a * TILE)
            for b in range(max(tiles(left), a), tiles(right)):
                j, n = b * TILE, min(<Py_ssize_t>TILE, right - b * TILE)
                fill(kind, variance, points, i, m, packed, j, n, &tile[0, 0])
                add_product(False, m, n, k, &tile[0, 0], &x[j, 0], &out[i, 0])
                if j != i:
                    add_product(True, n, m, k, &tile[0, 0], &x[i, 0], &out[j, 0])
