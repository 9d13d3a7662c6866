"""Entries of a kernel matrix, and products with it, one cache-sized tile at a time.

Points are scaled so that the kernel is exp(−r²), exp(−r), (1 + r)·exp(−r) or
(1 + r + r²/3)·exp(−r), for `kind` 0 to 3. The points of a tile's columns come from `pack`.
"""

import numpy as np

from funnystrom_core.arrays import aligned_empty

from cython cimport floating
from libc.string cimport memcpy

from funnystrom_core.dispatch cimport POINT_GROUP, RBF, kernel_task, loops, product_task

cdef enum:
    TILE = 96  # whole groups of points, and whole register tiles in both directions
    STRIP = 48  # rows of a tile that are made and used together
    CENTRAL_SQUARE = 3  # the largest ‖x‖² for which the error in `are_central` is a few ε

ALIGNMENT = TILE


def pack(points):
    """Return points (n, d) as (groups, d, POINT_GROUP), padded with the origin."""
    n, d = points.shape
    padded = np.zeros((n + -n % POINT_GROUP, d), points.dtype)
    padded[:n] = points
    packed = aligned_empty((len(padded) // POINT_GROUP, d, POINT_GROUP), points.dtype)
    packed[:] = padded.reshape(-1, POINT_GROUP, d).transpose(0, 2, 1)
    return packed


cdef inline Py_ssize_t parts(Py_ssize_t points, Py_ssize_t size) noexcept nogil:
    return (points + size - 1) // size


cdef floating[:, ::1] new_tile(const floating[:, ::1] points):
    return aligned_empty((STRIP, TILE), np.asarray(points).dtype)


cdef kernel_task task_at(int kind, double variance, const floating[:, ::1] rows, Py_ssize_t i,
                         Py_ssize_t bottom, const floating[:, :, ::1] columns, Py_ssize_t j,
                         Py_ssize_t right, floating *tile) noexcept nogil:
    return kernel_task(
        kind, variance, min(<Py_ssize_t>STRIP, bottom - i), min(<Py_ssize_t>TILE, right - j),
        rows.shape[1], &rows[i, 0], &columns[j // POINT_GROUP, 0, 0], NULL, NULL, tile, TILE)


cdef bint are_central(const floating *squares, Py_ssize_t count) noexcept nogil:
    """Return whether ‖x‖² + ‖z‖² − 2xᵀz gives exp(−r²) to a few ε, for these x and any z.

    Its error is ε·(‖x‖ + ‖z‖)² ≤ ε·(2‖x‖ + r)², so a far z does no harm.
    """
    cdef Py_ssize_t i, far = 0
    for i in range(count):
        far += not squares[i] <= <floating>CENTRAL_SQUARE
    return not far


cdef void add_product(bint transpose, Py_ssize_t m, Py_ssize_t p, Py_ssize_t k,
                      const floating *tile, const floating *x, floating *y) noexcept nogil:
    cdef product_task task = product_task(
        m, p, k, tile, 1 if transpose else TILE, TILE if transpose else 1, x, k, y, k, True, m, 0,
        False)
    loops(sizeof(floating)).small_product(&task)


def entries(int kind, double variance, const floating[:, ::1] rows,
            const floating[:, :, ::1] columns, floating[:, :] out):
    """Write the kernel between two sets of points to `out`."""
    cdef floating[:, ::1] tile = new_tile(rows)
    cdef Py_ssize_t a, b, i, j, row, m = out.shape[0], n = out.shape[1]
    cdef kernel_task task
    with nogil:
        for a in range(parts(m, STRIP)):
            for b in range(parts(n, TILE)):
                i = a * STRIP
                j = b * TILE
                task = task_at(kind, variance, rows, i, m, columns, j, n, &tile[0, 0])
                loops(sizeof(floating)).kernel_tile(&task)
                for row in range(task.m):
                    memcpy(&out[i + row, j], &tile[row, 0], task.n * sizeof(floating))


def product(int kind, double variance, const floating[:, ::1] points,
            const floating[:, :, ::1] packed, const floating[::1] squares, rows, columns,
            const floating[:, ::1] x):
    """Return K[rows, columns]·x[columns], and what its mirror image gives to K·x in the other rows.

    The two slices start at multiples of ALIGNMENT, and are equal or have the rows first. x has
    whole vectors of columns, and `squares` has the points' squared lengths in whole groups.
    """
    cdef floating[:, ::1] tile = new_tile(points)
    cdef Py_ssize_t top = rows.start, bottom = rows.stop, left = columns.start, right = columns.stop
    cdef Py_ssize_t a, b, i, j, k = x.shape[1]
    result = aligned_empty((bottom - top + right - left, k), np.asarray(x).dtype)
    result.fill(0)
    cdef floating[:, ::1] own = result[: bottom - top], mirrored = result[bottom - top :]
    cdef kernel_task task
    with nogil:
        for b in range(left // TILE, parts(right, TILE)):
            for a in range(top // STRIP, parts(min(bottom, (b + 1) * TILE), STRIP)):
                i = a * STRIP
                j = b * TILE
                task = task_at(kind, variance, points, i, bottom, packed, j, right, &tile[0, 0])
                if kind == RBF and (
                    are_central(&squares[i], task.m) or are_central(&squares[j], task.n)
                ):
                    task.x_squares, task.z_squares = &squares[i], &squares[j]
                loops(sizeof(floating)).kernel_tile(&task)
                add_product(False, task.m, task.n, k, &tile[0, 0], &x[j, 0], &own[i - top, 0])
                if i < j:
                    add_product(
                        True, task.n, task.m, k, &tile[0, 0], &x[i, 0], &mirrored[j - left, 0])
    return result[: bottom - top], result[bottom - top :]
