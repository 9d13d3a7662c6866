"""The far field of a multipole method, one level of boxes at a time.

A box's polynomials are the products of p Chebyshev polynomials along each of d axes. Its moments
are their sums over its points, weighted by x. Every block has whole vectors of columns.
"""

import numpy as np

from funnystrom_core.arrays import aligned_empty

from libc.string cimport memcpy, memset

from funnystrom_core.tiles cimport STRIP, add_product, parts

cdef enum:
    LONGEST_SERIES = 64  # terms along one axis


cdef class Sweep:
    """One thread's passes over a level. `halves[side]` takes a half's moments to the whole's."""

    cdef const double[:, ::1] points, centres, basis
    cdef const double[:, :, ::1] halves
    cdef const Py_ssize_t[::1] corners, slots, parents, firsts
    cdef const Py_ssize_t[:, ::1] runs
    cdef double[:, :, ::1] scratch
    cdef double[:, ::1] values
    cdef double radius
    cdef Py_ssize_t d, p, terms, k

    def __init__(self, level, points, halves, Py_ssize_t k):
        self.points = points
        self.halves = halves
        self.centres = level.centres
        self.basis = level.basis
        self.corners = level.corners
        self.slots = level.slots
        self.parents = level.parents
        self.firsts = level.firsts
        self.runs = level.runs
        self.radius = level.width / 2
        self.d = points.shape[1]
        self.p = halves.shape[1]
        self.terms = level.basis.shape[0]
        self.k = k
        self.scratch = aligned_empty((3, self.terms, k), np.dtype(float))
        self.values = np.empty((STRIP, self.terms))

    cdef void evaluate(self, Py_ssize_t box, Py_ssize_t start, Py_ssize_t m) noexcept nogil:
        """Set a row of `values` to the box's polynomials, for each of m points."""
        cdef double[LONGEST_SERIES] series
        cdef Py_ssize_t i, j, c, axis, size, p = self.p
        cdef double *row
        cdef double t
        for i in range(m):
            row = &self.values[i, 0]
            row[0] = size = 1
            for axis in range(self.d - 1, -1, -1):
                t = (self.points[start + i, axis] - self.centres[box, axis]) / self.radius
                series[0] = 1
                series[1] = t
                for j in range(2, p):
                    series[j] = 2 * t * series[j - 1] - series[j - 2]
                if size == 1:
                    memcpy(row, series, p * sizeof(double))
                else:
                    for j in range(1, p):
                        for c in range(size):
                            row[j * size + c] = series[j] * row[c]
                size *= p

    cdef void shift(self, Py_ssize_t box, bint downward, const double *source,
                    double *target) noexcept nogil:
        """Add a box's moments to its parent's, or its parent's coefficients to its own."""
        cdef Py_ssize_t axis, i, p = self.p, before = 1, after = self.terms * self.k
        cdef const double *half
        cdef double *result
        for axis in range(self.d):
            after //= p
            half = &self.halves[self.corners[box] >> (self.d - 1 - axis) & 1, 0, 0]
            result = target if axis == self.d - 1 else self.cleared(1 + axis)
            for i in range(before):
                add_product(
                    downward, p, p, after, half, p, source + i * p * after, result + i * p * after)
            source = result
            before *= p

    cdef double *cleared(self, Py_ssize_t index) noexcept nogil:
        return <double *>memset(&self.scratch[index, 0, 0], 0, self.terms * self.k * sizeof(double))

    def upward(self, boxes, const double[:, ::1] x, double[:, :, ::1] own, double[:, :, ::1] above,
               double[:, :, ::1] weights):
        """Add each box's moments to those `above`, and add their skeleton's share to `weights`.

        `own` has the moments that the level below has left for the boxes with a slot.
        """
        cdef Py_ssize_t box, run, a, i, m, rank = self.basis.shape[1], k = self.k
        cdef Py_ssize_t first = boxes.start, stop = boxes.stop, terms = self.terms
        cdef double *moments
        with nogil:
            for box in range(first, stop):
                moments = self.cleared(0) if self.slots[box] < 0 else &own[self.slots[box], 0, 0]
                for run in range(self.firsts[box], self.firsts[box + 1]):
                    for a in range(parts(self.runs[run, 1], STRIP)):
                        i = self.runs[run, 0] + a * STRIP
                        m = min(<Py_ssize_t>STRIP, self.runs[run, 1] - a * STRIP)
                        self.evaluate(box, i, m)
                        add_product(True, terms, m, k, &self.values[0, 0], terms, &x[i, 0], moments)
                if rank:
                    add_product(
                        True, rank, terms, k, &self.basis[0, 0], rank, moments, &weights[box, 0, 0])
                if self.parents[box] >= 0:
                    self.shift(box, False, moments, &above[self.parents[box], 0, 0])

    def downward(self, boxes, double[:, ::1] y, double[:, :, ::1] own,
                 const double[:, :, ::1] above, const double[:, :, ::1] fields):
        """The transpose of `upward`: from the fields at each skeleton to those at the points."""
        cdef Py_ssize_t box, run, a, i, m, rank = self.basis.shape[1], k = self.k
        cdef Py_ssize_t first = boxes.start, stop = boxes.stop, terms = self.terms
        cdef double *series
        with nogil:
            for box in range(first, stop):
                series = self.cleared(0) if self.slots[box] < 0 else &own[self.slots[box], 0, 0]
                if self.parents[box] >= 0:
                    self.shift(box, True, &above[self.parents[box], 0, 0], series)
                if rank:
                    add_product(
                        False, terms, rank, k, &self.basis[0, 0], rank, &fields[box, 0, 0], series)
                for run in range(self.firsts[box], self.firsts[box + 1]):
                    for a in range(parts(self.runs[run, 1], STRIP)):
                        i = self.runs[run, 0] + a * STRIP
                        m = min(<Py_ssize_t>STRIP, self.runs[run, 1] - a * STRIP)
                        self.evaluate(box, i, m)
                        add_product(False, m, terms, k, &self.values[0, 0], terms, series, &y[i, 0])


def transfer(const double[:, :, ::1] matrices, const Py_ssize_t[:, ::1] pairs,
             const double[:, :, ::1] weights, double[:, :, ::1] fields):
    """For each (target, source, matrix, transposed), add that matrix times weights to fields."""
    cdef Py_ssize_t i, rank = weights.shape[1], k = weights.shape[2]
    with nogil:
        for i in range(pairs.shape[0]):
            add_product(pairs[i, 3], rank, rank, k, &matrices[pairs[i, 2], 0, 0], rank,
                        &weights[pairs[i, 1], 0, 0], &fields[pairs[i, 0], 0, 0])
