"""Sums over the derivatives of a kernel matrix in the logarithms of all its parameters at once.

Those are the variance, and then the lengthscale or one for each axis. Points are as in `kernel`.
"""

import numpy as np

from funnystrom_core.arrays import aligned_empty

from libc.string cimport memcpy, memset

from funnystrom_core.dispatch cimport (
    AXIS_SLOPE,
    FAMILIES,
    POINT_GROUP,
    SLOPE,
    SLOPE_FACTOR,
    kernel_task,
    loops,
)
from funnystrom_core.tiles cimport STRIP, TILE, add_product, pack_point, parts


def kind_of(int family, axis):
    """Return the kind whose tiles are the derivative for one axis, or for all if that is None."""
    return family + FAMILIES * (SLOPE if axis is None else AXIS_SLOPE + axis)


cdef class Sweep:
    """One thread's pass over some tiles."""

    cdef const double[:, ::1] points
    cdef double[:, :, ::1] tiles
    cdef double variance
    cdef int family
    cdef bint by_axis
    cdef Py_ssize_t d, count

    def __init__(self, int family, double variance, points, bint by_axis):
        self.family = family
        self.variance = variance
        self.points = points
        self.by_axis = by_axis
        self.d = points.shape[1]
        self.count = 1 + (self.d if by_axis else 1)
        self.tiles = aligned_empty((2, STRIP, TILE), np.dtype(float))

    cdef kernel_task task(self, const double *rows, Py_ssize_t m, const double *packed,
                          Py_ssize_t n) noexcept nogil:
        return kernel_task(self.family, self.variance, m, n, self.d, rows, packed, NULL, NULL,
                           &self.tiles[0, 0, 0], TILE)

    cdef void to_slope(self, kernel_task *task) noexcept nogil:
        """Compute the tile that all the lengthscales share."""
        task.kind += FAMILIES * (SLOPE_FACTOR if self.by_axis else SLOPE)
        loops(sizeof(double)).kernel_tile(task)

    cdef void add_weighted(self, kernel_task task, const double *weights, Py_ssize_t step,
                           double *sums) noexcept nogil:
        cdef Py_ssize_t axis
        loops(sizeof(double)).kernel_tile(&task)
        sums[0] += loops(sizeof(double)).weigh_tile(&task, weights, step)
        self.to_slope(&task)
        cdef double total = loops(sizeof(double)).weigh_tile(&task, weights, step)
        if not self.by_axis:
            sums[1] += total
        for axis in range(self.d * self.by_axis):
            sums[1 + axis] += loops(sizeof(double)).along_axis(&task, axis, NULL)

    def of_block(self, Py_ssize_t top, Py_ssize_t left, const double[:, ::1] weights):
        """Return Σ weights ⊙ ∂K, over the block with this corner."""
        result = np.zeros(self.count)
        cdef double[::1] sums = result
        cdef double[:, ::1] packed = np.zeros((TILE, self.d))
        cdef Py_ssize_t a, b, i, j, m, n, height = weights.shape[0], width = weights.shape[1]
        with nogil:
            for b in range(parts(width, TILE)):
                j = b * TILE
                n = min(<Py_ssize_t>TILE, width - j)
                for i in range(n):
                    pack_point(&self.points[left + j + i, 0], self.d, i, &packed[0, 0])
                for a in range(parts(height, STRIP)):
                    i = a * STRIP
                    m = min(<Py_ssize_t>STRIP, height - i)
                    self.add_weighted(self.task(&self.points[top + i, 0], m, &packed[0, 0], n),
                                      &weights[i, j], width, &sums[0])
        return result

    def of_sets(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] members,
                const double[::1] weights):
        """The same over submatrices, laid out as for `kernel.add_submatrices`.

        The weights are zero below their diagonals.
        """
        result = np.zeros(self.count)
        cdef double[::1] sums = result
        cdef Py_ssize_t index, size, a, b, i, j, m, n, d = self.d, largest = np.diff(starts).max()
        cdef double[:, ::1] rows = np.empty((largest, d)), packed = np.zeros((largest + TILE, d))
        cdef const double *matrix = &weights[0]
        with nogil:
            for index in range(starts.shape[0] - 1):
                size = starts[index + 1] - starts[index]
                for i in range(size):
                    j = members[starts[index] + i]
                    memcpy(&rows[i, 0], &self.points[j, 0], d * sizeof(double))
                    pack_point(&rows[i, 0], d, i, &packed[0, 0])
                for a in range(parts(size, POINT_GROUP)):
                    i = a * POINT_GROUP
                    m = min(<Py_ssize_t>POINT_GROUP, size - i)
                    for b in range(parts(size - i, TILE)):
                        j = i + b * TILE
                        n = min(<Py_ssize_t>TILE, size - j)
                        self.add_weighted(self.task(&rows[i, 0], m, &packed[j, 0], n),
                                          matrix + i * size + j, size, &sums[0])
                matrix += size * size
        return result

    def forms(self, rows, const double[:, ::1] u, const double[:, ::1] v):
        """Return each column's uᵀ·∂K·v over these rows of K, up to the diagonal.

        The tiles on the diagonal count half. `rows` starts at a multiple of `kernel.ALIGNMENT`, and
        the blocks have whole vectors of columns.
        """
        cdef Py_ssize_t a, b, i, j, m, n, c, which, k = u.shape[1]
        cdef Py_ssize_t top = rows.start, bottom = rows.stop, size = u.shape[0]
        result = np.zeros((self.count, k))
        cdef double[:, ::1] sums = result, packed = np.zeros((TILE, self.d))
        cdef double[:, :, ::1] products = aligned_empty((self.count, STRIP, k), np.dtype(float))
        cdef double[:, ::1] halved = aligned_empty((TILE, k), np.dtype(float))
        cdef const double *block
        cdef double *tile
        cdef kernel_task task
        with nogil:
            for a in range(top // STRIP, parts(bottom, STRIP)):
                i = a * STRIP
                m = min(<Py_ssize_t>STRIP, bottom - i)
                memset(&products[0, 0, 0], 0, self.count * STRIP * k * sizeof(double))
                for b in range(i // TILE + 1):
                    n = min(<Py_ssize_t>TILE, size - b * TILE)
                    for j in range(n):
                        pack_point(&self.points[b * TILE + j, 0], self.d, j, &packed[0, 0])
                    block = &v[b * TILE, 0]
                    if b == i // TILE:
                        for j in range(n * k):
                            (&halved[0, 0])[j] = block[j] / 2
                        block = &halved[0, 0]
                    task = self.task(&self.points[i, 0], m, &packed[0, 0], n)
                    for which in range(self.count):
                        tile = &self.tiles[self.by_axis and which > 0, 0, 0]
                        if which == 0:
                            loops(sizeof(double)).kernel_tile(&task)
                        elif which == 1:
                            self.to_slope(&task)
                        if self.by_axis and which > 0:
                            loops(sizeof(double)).along_axis(&task, which - 1, tile)
                        add_product(False, m, n, k, tile, TILE, block, &products[which, 0, 0])
                for which in range(self.count):
                    for j in range(m):
                        for c in range(k):
                            sums[which, c] += u[i + j, c] * products[which, j, c]
        return result
