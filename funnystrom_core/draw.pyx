"""Random test matrices. Entry (i, j) depends on the key, the stream, i and j, and nothing else."""

from cython cimport floating
from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t

from funnystrom_core.dispatch cimport DRAW_WIDTH, active

cdef enum:
    WIDTH = 64  # DRAW_WIDTH, as a constant that can size an array
    QUAD = 4  # rows of numbers in one draw
    WORD_BITS = 32  # in each random word
    SIGNS_A_DRAW = QUAD * WORD_BITS  # rows, at one bit each
assert <int>WIDTH == <int>DRAW_WIDTH


def normals(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, floating[:, :] out):
    """Draw standard normal entries, from (row, column) on, the same in both precisions."""
    cdef float[QUAD][WIDTH] quad
    cdef Py_ssize_t q, i, j, part, start, width, stop = row + out.shape[0], k = out.shape[1]
    cdef floating *target
    with nogil:
        for q in range(row // QUAD, (stop + QUAD - 1) // QUAD):
            for part in range((k + WIDTH - 1) // WIDTH):
                start = part * WIDTH
                width = min(<Py_ssize_t>WIDTH, k - start)
                active().draw_normals(key, stream, q, column + start, width, quad)
                for i in range(max(row, QUAD * q), min(stop, QUAD * (q + 1))):
                    target = &out[i - row, start]
                    for j in range(width):
                        target[j] = quad[i - QUAD * q][j]


def signs(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, floating[:, :] out):
    """Draw entries ±1, from (row, column) on. Each random word serves 32 rows."""
    cdef uint32_t word
    cdef uint32_t[QUAD][WIDTH] quad
    cdef Py_ssize_t q, i, j, part, start, width, stop = row + out.shape[0], k = out.shape[1]
    cdef floating *target
    with nogil:
        for q in range(row // SIGNS_A_DRAW, (stop + SIGNS_A_DRAW - 1) // SIGNS_A_DRAW):
            for part in range((k + WIDTH - 1) // WIDTH):
                start = part * WIDTH
                width = min(<Py_ssize_t>WIDTH, k - start)
                active().draw_bits(key, stream, q, column + start, width, quad)
                for i in range(max(row, SIGNS_A_DRAW * q), min(stop, SIGNS_A_DRAW * (q + 1))):
                    target = &out[i - row, start]
                    for j in range(width):
                        word = quad[i // WORD_BITS % QUAD][j]
                        target[j] = 1 - 2 * <int32_t>((word >> (i % WORD_BITS)) & 1)


def sparse_signs(uint64_t key, uint32_t stream, Py_ssize_t row, Py_ssize_t column, Py_ssize_t k,
                 int32_t[:, ::1] columns, floating[:, ::1] values):
    """Draw rows of a sparse sign matrix. Its k columns form ζ groups, with one entry a row each.

    The entries are ±√(k/ζ), so that a column has the mean square of a Gaussian one.
    """
    cdef uint32_t[QUAD][WIDTH] quad
    cdef Py_ssize_t[WIDTH + 1] first
    cdef Py_ssize_t i, g, width, groups = columns.shape[1]
    cdef double magnitude = sqrt(<double>k / groups)
    cdef uint64_t bits
    with nogil:
        for g in range(groups + 1):
            first[g] = g * k // groups
        for i in range(columns.shape[0]):
            if i == 0 or (row + i) % QUAD == 0:
                active().draw_bits(key, stream, (row + i) // QUAD, column, groups, quad)
            for g in range(groups):
                bits = quad[(row + i) % QUAD][g]
                width = first[g + 1] - first[g]
                columns[i, g] = first[g] + <Py_ssize_t>((bits * width) >> WORD_BITS)
                values[i, g] = magnitude * (1 - 2 * <int32_t>(bits & 1))
