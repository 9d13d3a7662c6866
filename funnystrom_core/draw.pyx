"""Random test matrices. Entry (i, j) depends on the key, the stream, i and j, and nothing else."""

from cython cimport floating
from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t

from funnystrom_core.dispatch cimport DRAW_WIDTH, active

cdef enum:
    WIDTH = 64  # DRAW_WIDTH, as a constant that can size an array
assert <int>WIDTH == <int>DRAW_WIDTH


def normals(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, floating[:, :] out):
    """Standard normal entries, from (row, column) on. Both precisions get the same numbers."""
    cdef float[4][WIDTH] quad
    cdef Py_ssize_t q, i, j, part, start, width, stop = row + out.shape[0], k = out.shape[1]
    cdef floating *target
    with nogil:
        for q in range(row // 4, (stop + 3) // 4):
            for part in range((k + WIDTH - 1) // WIDTH):
                start = part * WIDTH
                width = min(<Py_ssize_t>WIDTH, k - start)
                active().draw_normals(key, stream, q, column + start, width, quad)
                for i in range(max(row, 4 * q), min(stop, 4 * q + 4)):
                    target = &out[i - row, start]
                    for j in range(width):
                        target[j] = quad[i - 4 * q][j]


def signs(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, floating[:, :] out):
    """Entries ±1, from (row, column) on. Each random word serves 32 rows."""
    cdef uint32_t[4][WIDTH] quad
    cdef Py_ssize_t q, i, j, part, start, width, stop = row + out.shape[0], k = out.shape[1]
    cdef floating *target
    with nogil:
        for q in range(row // 128, (stop + 127) // 128):
            for part in range((k + WIDTH - 1) // WIDTH):
                start = part * WIDTH
                width = min(<Py_ssize_t>WIDTH, k - start)
                active().draw_bits(key, stream, q, column + start, width, quad)
                for i in range(max(row, 128 * q), min(stop, 128 * q + 128)):
                    target = &out[i - row, start]
                    for j in range(width):
                        target[j] = 1 - 2 * <int32_t>((quad[i // 32 % 4][j] >> (i % 32)) & 1)


def sparse_signs(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, Py_ssize_t k,
                 int32_t[:, ::1] columns, floating[:, ::1] values):
    """Rows of a sparse sign matrix, whose k columns form ζ groups with one entry a row in each.

    The entries are ±√(k/ζ), so that a column has the mean square of a Gaussian one.
    """
    cdef uint32_t[4][WIDTH] quad
    cdef Py_ssize_t[WIDTH + 1] first
    cdef Py_ssize_t i, g, groups = columns.shape[1]
    cdef double magnitude = sqrt(<double>k / groups)
    cdef uint64_t bits
    with nogil:
        for g in range(groups + 1):
            first[g] = g * k // groups
        for i in range(columns.shape[0]):
            if i == 0 or (row + i) % 4 == 0:
                active().draw_bits(key, stream, (row + i) // 4, column, groups, quad)
            for g in range(groups):
                bits = quad[(row + i) % 4][g]
                columns[i, g] = first[g] + <Py_ssize_t>((bits * (first[g + 1] - first[g])) >> 32)
                values[i, g] = magnitude * (1 - 2 * <int32_t>(bits & 1))
