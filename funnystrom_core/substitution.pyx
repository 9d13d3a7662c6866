"""Solves and products with a sparse lower triangle, in place on a block and without the GIL."""

import numpy as np

from libc.string cimport memset

from funnystrom_core.indices cimport index
from funnystrom_core.supernodal cimport Layout, Supernode, add_product, backward, forward


cdef inline void scatter_product(Supernode node, const double *u, Py_ssize_t skipped, double alpha,
                                 Py_ssize_t k, const double *factor, double *x,
                                 double *work) noexcept nogil:
    """Set X ← X + α·L[:, J]·factor, in all but the first `skipped` of the supernode's rows."""
    cdef Py_ssize_t i, c, m = node.height - skipped
    cdef double *target
    memset(work, 0, m * k * sizeof(double))
    add_product(True, m, k, node.width, alpha, u + skipped, node.height, factor, k, work, k)
    for i in range(m):
        target = x + node.rows[skipped + i] * k
        for c in range(k):
            target[c] += work[i * k + c]


def solve_lower(Layout layout, const double[::1] values, double[:, ::1] x):
    """Set X ← L⁻¹X."""
    cdef Py_ssize_t s, k = x.shape[1]
    cdef double[::1] work = np.empty(layout.tallest * k)
    cdef const double *u
    cdef double *own
    cdef Supernode node
    with nogil:
        for s in range(layout.count):
            node = layout.at(s)
            u = &values[node.offset]
            own = &x[node.first, 0]
            # X_J ← L_JJ⁻¹·X_J
            forward(node.width, u, node.height, k, own, k)
            # X_R ← X_R − L_RJ·X_J
            scatter_product(node, u, node.width, -1, k, own, &x[0, 0], &work[0])


def solve_upper(Layout layout, const double[::1] values, double[:, ::1] x):
    """Set X ← L⁻ᵀX."""
    cdef Py_ssize_t s, i, c, m, k = x.shape[1]
    cdef double[:, ::1] below = np.empty((layout.tallest, k))
    cdef const double *u
    cdef double *own
    cdef Supernode node
    with nogil:
        for s in range(layout.count - 1, -1, -1):
            node = layout.at(s)
            u = &values[node.offset]
            own = &x[node.first, 0]
            m = node.height - node.width
            for i in range(m):
                for c in range(k):
                    below[i, c] = x[node.rows[node.width + i], c]
            # X_J ← X_J − L_RJᵀ·X_R
            add_product(
                False, node.width, k, m, -1, u + node.width, node.height, &below[0, 0], k, own, k)
            # X_J ← L_JJ⁻ᵀ·X_J
            backward(node.width, u, node.height, k, own, k)


def times_lower(Layout layout, const double[::1] values, double[:, ::1] x):
    """Set X ← LX."""
    cdef Py_ssize_t s, j, c, k = x.shape[1]
    cdef double[::1] work = np.empty(layout.tallest * k)
    cdef double[:, ::1] own = np.empty((layout.widest, k))
    cdef Supernode node
    with nogil:
        # From the last supernode back, so that each still finds its own rows of X unchanged.
        for s in range(layout.count - 1, -1, -1):
            node = layout.at(s)
            for j in range(node.width):
                for c in range(k):
                    own[j, c] = x[node.first + j, c]
                    x[node.first + j, c] = 0
            scatter_product(node, &values[node.offset], 0, 1, k, &own[0, 0], &x[0, 0], &work[0])


def solve_rows(const index[::1] indptr, const index[::1] indices, const double[::1] data,
               double[:, ::1] x):
    """Set X ← G⁻¹X, for a lower triangular CSR matrix G whose rows end with their diagonal."""
    cdef Py_ssize_t i, e, c, last, k = x.shape[1]
    cdef const double *source
    cdef double *target
    cdef double entry
    with nogil:
        for i in range(x.shape[0]):
            target = &x[i, 0]
            last = indptr[i + 1] - 1
            for e in range(indptr[i], last):
                source = &x[indices[e], 0]
                entry = data[e]
                for c in range(k):
                    target[c] -= entry * source[c]
            entry = 1 / data[last]
            for c in range(k):
                target[c] *= entry
