"""A sparse inverse factor G whose rows come in groups that share their columns.

Group i has the columns members[starts[i]:starts[i + 1]]: its neighbours, and then its own
`owned[i]` points. Its rows are a dense block that begins at values[places[i]].
"""

import numpy as np

from funnystrom_core.arrays import aligned_empty

from libc.math cimport fabs, log
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from blas_integer cimport blas_int
from funnystrom_core.dispatch cimport loops
from funnystrom_core.tiles cimport add_product

cdef double LEAST_PIVOT = 2.0**-49  # of its diagonal entry, 8ε; a smaller one is rounding error


cdef class Groups:
    cdef const Py_ssize_t[::1] starts, members, owned, places
    cdef double[::1] values
    cdef Py_ssize_t largest

    def __init__(self, starts, members, owned, places, values):
        self.starts = starts
        self.members = members
        self.owned = owned
        self.places = places
        self.values = values
        self.largest = np.diff(starts).max()

    def factor(self, groups, double[::1] matrices, const double[::1] shifts, const double[:, :] F):
        """Set the rows of these groups, and return whether they are all definite.

        `matrices` has the upper triangle of K on each group's members, and is overwritten. With
        K + diag(shifts) − FFᵀ = UᵀU there, the rows are the last ones of U⁻ᵀ.
        """
        cdef double[:, ::1] gathered = np.empty((self.largest, F.shape[1] + 1))
        cdef double[::1] diagonal = np.empty(self.largest)
        cdef blas_int size, own, info, rank = F.shape[1], lead = rank + 1
        cdef Py_ssize_t group, i, j, first = groups.start, stop = groups.stop
        cdef const Py_ssize_t *members
        cdef double *C = &matrices[0]
        cdef double *rows
        cdef double one = 1, minus_one = -1
        cdef bint definite = True
        with nogil:
            for group in range(first, stop):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                for i in range(size):
                    C[i * size + i] += shifts[members[i]]
                    diagonal[i] = C[i * size + i]
                    for j in range(rank):
                        gathered[i, j] = F[members[i], j]
                if rank:
                    dsyrk("L", "T", &size, &rank, &minus_one, &gathered[0, 0], &lead, &one, C,
                          &size)
                dpotrf("L", &size, C, &size, &info)
                definite = info == 0
                for i in range(size):
                    definite &= C[i * size + i] ** 2 > LEAST_PIVOT * diagonal[i]
                if not definite:
                    break
                rows = &self.values[self.places[group]]
                memset(rows, 0, own * size * sizeof(double))
                for i in range(own):
                    rows[i * size + size - own + i] = 1
                dtrsm("L", "L", "T", "N", &size, &own, &one, C, &size, rows, &size)
                C += size * size
        return definite

    def gram(self, groups, double[::1] matrices, double factor):
        """Overwrite `matrices` with factor·RᵀR, for each group's rows R.

        Each is folded: its upper triangle has the sum of both, and its lower one is zero.
        """
        cdef Py_ssize_t group, i, first = groups.start, stop = groups.stop
        cdef blas_int size, own
        cdef double *C = &matrices[0]
        cdef double doubled = 2 * factor, zero = 0
        with nogil:
            for group in range(first, stop):
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                dsyrk("L", "N", &size, &own, &doubled, &self.values[self.places[group]], &size,
                      &zero, C, &size)
                for i in range(size):
                    memset(C + i * size, 0, i * sizeof(double))
                    C[i * size + i] /= 2
                C += size * size

    def likelihood(self, groups, double[::1] matrices, const double[:, ::1] Y):
        """Return Σ log gᵢᵢ − ½‖G·y‖² over these groups and the columns y, right after `factor`.

        `matrices` become its derivatives in their own entries, folded as in `gram`. With a = C⁻¹y
        on the neighbours alone and w = RᵀR·y, those are ½(awᵀ + waᵀ + wwᵀ − RᵀR).
        """
        cdef Py_ssize_t group, i, j, c, first = groups.start, stop = groups.stop
        cdef Py_ssize_t targets = Y.shape[1], length = self.starts[stop] - self.starts[first]
        cdef double[:, :, ::1] vectors = np.zeros((2, targets, length))
        cdef blas_int size, earlier, one = 1
        cdef const Py_ssize_t *members
        cdef double *C = &matrices[0]
        cdef double *a
        cdef double *w
        cdef const double *row
        cdef double total = 0
        with nogil:
            for group in range(first, stop):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                earlier = size - self.owned[group]
                for c in range(targets):
                    a = &vectors[0, c, self.starts[group] - self.starts[first]]
                    w = &vectors[1, c, self.starts[group] - self.starts[first]]
                    for i in range(size):
                        a[i] = Y[members[i], c]
                    dtrsv("L", "N", "N", &size, C, &size, a, &one)
                    for i in range(earlier, size):
                        total -= log(C[i * size + i]) + a[i] * a[i] / 2
                        row = &self.values[self.places[group] + (i - earlier) * size]
                        for j in range(size):
                            w[j] += a[i] * row[j]
                        a[i] = 0
                    dtrsv("L", "T", "N", &earlier, C, &size, a, &one)
                C += size * size
        self.gram(groups, matrices, -0.5 * targets)
        C = &matrices[0]
        with nogil:
            for group in range(first, stop):
                size = self.starts[group + 1] - self.starts[group]
                for c in range(targets):
                    a = &vectors[0, c, self.starts[group] - self.starts[first]]
                    w = &vectors[1, c, self.starts[group] - self.starts[first]]
                    for i in range(size):
                        C[i * size + i] += (a[i] + w[i] / 2) * w[i]
                        for j in range(i + 1, size):
                            C[i * size + j] += (a[i] + w[i]) * w[j] + w[i] * a[j]
                C += size * size
        return total

    cdef double[:, :, ::1] scratch(self, Py_ssize_t k):
        """Two blocks for the rows of a group, in whole vectors of columns."""
        cdef Py_ssize_t lanes = loops(sizeof(double)).lanes
        blocks = aligned_empty((2, self.largest, (k + lanes - 1) // lanes * lanes), np.dtype(float))
        blocks.fill(0)
        return blocks

    def multiply(self, groups, const double[:, ::1] x, double[:, ::1] out):
        """Set the rows of G·x that these groups own."""
        cdef double[:, :, ::1] blocks = self.scratch(x.shape[1])
        cdef Py_ssize_t group, i, size, own, first = groups.start, stop = groups.stop
        cdef Py_ssize_t row = x.shape[1] * sizeof(double), width = blocks.shape[2]
        cdef const Py_ssize_t *members
        with nogil:
            for group in range(first, stop):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                for i in range(size):
                    memcpy(&blocks[0, i, 0], &x[members[i], 0], row)
                memset(&blocks[1, 0, 0], 0, own * width * sizeof(double))
                add_product(False, own, size, width, &self.values[self.places[group]], size,
                            &blocks[0, 0, 0], &blocks[1, 0, 0])
                for i in range(own):
                    memcpy(&out[members[size - own + i], 0], &blocks[1, i, 0], row)

    def add_transposed(self, groups, const double[:, ::1] x, double[:, ::1] out):
        """Add what these groups give to Gᵀ·x."""
        cdef double[:, :, ::1] blocks = self.scratch(x.shape[1])
        cdef Py_ssize_t group, i, c, size, own, first = groups.start, stop = groups.stop
        cdef Py_ssize_t k = x.shape[1], width = blocks.shape[2]
        cdef const Py_ssize_t *members
        with nogil:
            for group in range(first, stop):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                for i in range(own):
                    memcpy(&blocks[0, i, 0], &x[members[size - own + i], 0], k * sizeof(double))
                memset(&blocks[1, 0, 0], 0, size * width * sizeof(double))
                add_product(True, size, own, width, &self.values[self.places[group]], size,
                            &blocks[0, 0, 0], &blocks[1, 0, 0])
                for i in range(size):
                    for c in range(k):
                        out[members[i], c] += blocks[1, i, c]

    def substitute(self, groups, double[:, ::1] x):
        """Take these groups' turn in overwriting x with G⁻¹·x."""
        cdef double[:, :, ::1] blocks = self.scratch(x.shape[1])
        cdef Py_ssize_t group, i, j, c, size, own, first = groups.start, stop = groups.stop
        cdef Py_ssize_t earlier, k = x.shape[1], width = blocks.shape[2]
        cdef const Py_ssize_t *members
        cdef const double *row
        cdef double *solved
        with nogil:
            for group in range(first, stop):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                earlier = size - own
                for i in range(earlier):
                    memcpy(&blocks[0, i, 0], &x[members[i], 0], k * sizeof(double))
                memset(&blocks[1, 0, 0], 0, own * width * sizeof(double))
                add_product(False, own, earlier, width, &self.values[self.places[group]], size,
                            &blocks[0, 0, 0], &blocks[1, 0, 0])
                for i in range(own):
                    row = &self.values[self.places[group] + i * size]
                    solved = &x[members[earlier + i], 0]
                    for j in range(earlier, earlier + i):
                        for c in range(k):
                            blocks[1, i, c] += row[j] * x[members[j], c]
                    for c in range(k):
                        solved[c] = (solved[c] - blocks[1, i, c]) / row[earlier + i]

    def norms(self, Py_ssize_t n):
        """Return diag G, |G|·1, |G|ᵀ|G|·1 and diag GᵀG."""
        result = np.zeros((4, n))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t group, i, j, size, own
        cdef const Py_ssize_t *members
        cdef const double *row
        cdef double total
        with nogil:
            for group in range(self.owned.shape[0]):
                members = &self.members[self.starts[group]]
                size = self.starts[group + 1] - self.starts[group]
                own = self.owned[group]
                for i in range(own):
                    row = &self.values[self.places[group] + i * size]
                    total = 0
                    for j in range(size):
                        total += fabs(row[j])
                    out[0, members[size - own + i]] = row[size - own + i]
                    out[1, members[size - own + i]] = total
                    for j in range(size):
                        out[2, members[j]] += fabs(row[j]) * total
                        out[3, members[j]] += row[j] * row[j]
        return result
