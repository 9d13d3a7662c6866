"""Running totals of a stream. Overflow and NaN show in the results, and raise no warning."""

import numpy as np

from cython cimport floating
from libc.math cimport fabs

from funnystrom_core.dispatch cimport loops

cdef enum:
    PERIOD = 64  # a whole number of vectors
    STRIP = 256 * PERIOD  # entries in one sum at the block's own precision


def mix(double decay, const floating[:, ::1] old, double weight, floating[:, ::1] new):
    """Set new ← decay·old + weight·new, and return the sum of its squares."""
    cdef floating[PERIOD] a, b, sums
    cdef const floating *x = &old[0, 0]
    cdef floating *y = &new[0, 0]
    cdef Py_ssize_t at = 0, j, size = new.shape[0] * new.shape[1]
    cdef double squares = 0
    with nogil:
        for j in range(PERIOD):
            a[j] = decay
            b[j] = weight
            sums[j] = 0
        while at < size:
            loops(sizeof(floating)).combine(
                min(<Py_ssize_t>STRIP, size - at), PERIOD, a, x + at, b, y + at, y + at, y + at,
                sums)
            for j in range(PERIOD):
                squares += sums[j]
                sums[j] = 0
            at += STRIP
    return squares


def mix_diagonals(double decay, const double[:] old, double weight, const double[:] new):
    """Return decay·old + weight·new, and the largest size among its entries that are not NaN.

    A factor of zero also does away with NaN, which stands for an unknown entry.
    """
    result = np.empty(new.shape[0])
    cdef double[::1] out = result
    cdef double largest = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = (decay * old[i] if decay else 0) + (weight * new[i] if weight else 0)
            if fabs(out[i]) > largest:
                largest = fabs(out[i])
    return result, largest


def trace(const double[:] diagonal):
    """Return the sum, with Kahan's compensation, and the sum of the sizes."""
    cdef double total = 0, lost = 0, gross = 0, before, entry
    cdef Py_ssize_t i
    with nogil:
        for i in range(diagonal.shape[0]):
            before = total
            entry = diagonal[i] + lost
            total += entry
            lost = entry - (total - before)
            gross += fabs(diagonal[i])
    return total, gross
