"""Entries of a kernel matrix, and products with it, one cache-sized tile at a time.

Points are scaled so that the kernel is exp(−r²), exp(−r), (1 + r)·exp(−r) or
(1 + r + r²/3)·exp(−r), for `kind` 0 to 3. The points of a tile's columns come from `pack`.
"""

import numpy as np

from funnystrom_core.arrays import aligned_empty

from cython cimport floating
from libc.string cimport memcpy, memset

from funnystrom_core.dispatch cimport POINT_GROUP, RBF, kernel_task, loops
from funnystrom_core.tiles cimport STRIP, TILE, add_product, kernel_strip, pack_point, parts

cdef enum:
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
                add_product(
                    False, task.m, task.n, k, &tile[0, 0], TILE, &x[j, 0], &own[i - top, 0])
                if i < j:
                    add_product(True, task.n, task.m, k, &tile[0, 0], TILE, &x[i, 0],
                                &mirrored[j - left, 0])
    return result[: bottom - top], result[bottom - top :]


def block_products(int kind, double variance, const double[:, ::1] points,
                   const Py_ssize_t[:, ::1] blocks, const double[:, ::1] x):
    """Return what each of some blocks of K gives to K·x: in its rows, and then in its columns.

    A block is (top, height, left, width). One off the diagonal stands for its mirror image too.
    """
    cdef Py_ssize_t index, a, b, i, j, m, n, top, height, left, width, place = 0
    cdef Py_ssize_t d = points.shape[1], k = x.shape[1]
    result = aligned_empty((np.sum(blocks[:, 1::2]), k), np.dtype(float))
    cdef double[:, ::1] y = result, packed = np.zeros((TILE, d))
    cdef double[:, ::1] strip = new_tile(points)
    cdef double *tile = &strip[0, 0]
    with nogil:
        for index in range(blocks.shape[0]):
            top, height = blocks[index, 0], blocks[index, 1]
            left, width = blocks[index, 2], blocks[index, 3]
            memset(&y[place, 0], 0, (height + width) * k * sizeof(double))
            for b in range(parts(width, TILE)):
                j = b * TILE
                n = min(<Py_ssize_t>TILE, width - j)
                for i in range(n):
                    pack_point(&points[left + j + i, 0], d, i, &packed[0, 0])
                for a in range(parts(j + n if top == left else height, STRIP)):
                    i = a * STRIP
                    m = min(<Py_ssize_t>STRIP, height - i)
                    kernel_strip(kind, variance, &points[top + i, 0], m, &packed[0, 0], n, d, tile)
                    add_product(False, m, n, k, tile, TILE, &x[left + j, 0], &y[place + i, 0])
                    if top != left or i < j:
                        add_product(
                            True, n, m, k, tile, TILE, &x[top + i, 0], &y[place + height + j, 0])
            place += height + width
    return result


def add_shares(const Py_ssize_t[:, ::1] blocks, const double[:, ::1] shares, double[:, ::1] y):
    """Add the result of `block_products` to y."""
    cdef Py_ssize_t index, side, i, size
    cdef const double *share = &shares[0, 0]
    cdef double *target
    with nogil:
        for index in range(blocks.shape[0]):
            for side in range(2):
                target = &y[blocks[index, 2 * side], 0]
                size = blocks[index, 2 * side + 1] * y.shape[1]
                for i in range(size):
                    target[i] += share[i]
                share += size


def add_submatrices(int kind, double variance, const double[:, ::1] points,
                    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] members, double[::1] out):
    """For each set members[starts[i]:starts[i + 1]], add the upper triangle of K on it to `out`.

    That holds the square matrices one after another.
    """
    cdef Py_ssize_t d = points.shape[1], largest = np.diff(starts).max()
    cdef double[:, ::1] rows = np.empty((largest, d)), packed = np.zeros((largest + TILE, d))
    cdef double[:, ::1] tile = aligned_empty((STRIP, TILE), np.dtype(float))
    cdef Py_ssize_t index, size, a, b, i, j, m, n, row, column
    cdef double *matrix = &out[0]
    with nogil:
        for index in range(starts.shape[0] - 1):
            size = starts[index + 1] - starts[index]
            for i in range(size):
                memcpy(&rows[i, 0], &points[members[starts[index] + i], 0], d * sizeof(double))
                pack_point(&rows[i, 0], d, i, &packed[0, 0])
            for a in range(parts(size, POINT_GROUP)):
                i = a * POINT_GROUP
                m = min(<Py_ssize_t>POINT_GROUP, size - i)
                for b in range(parts(size - i, TILE)):
                    j = i + b * TILE
                    n = min(<Py_ssize_t>TILE, size - j)
                    kernel_strip(kind, variance, &rows[i, 0], m, &packed[j, 0], n, d, &tile[0, 0])
                    for row in range(m):
                        for column in range(n):
                            matrix[(i + row) * size + j + column] += tile[row, column]
            matrix += size * size
