"""Rows of a factorised sparse approximate inverse: their patterns, and then their values."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from funnystrom_core.indices cimport index, seek


def strongest(const index[::1] indptr, const index[::1] indices, const double[::1] strengths,
              const Py_ssize_t[::1] limits, Py_ssize_t most):
    """Mark, in each CSR row i, the `most` greatest positive strengths in columns below limits[i].

    Of equal ones, those stored first are preferred.
    """
    result = np.zeros(indices.shape[0], bool)
    cdef unsigned char[::1] marked = result.view(np.uint8)
    cdef Py_ssize_t[::1] best = np.empty(most + 1, np.intp)  # entries, the strongest first
    cdef Py_ssize_t i, e, rank, count
    with nogil:
        for i in range(limits.shape[0]):
            count = 0
            for e in range(indptr[i], indptr[i + 1]):
                if indices[e] >= limits[i] or not strengths[e] > 0:
                    continue
                rank = count
                while rank and strengths[best[rank - 1]] < strengths[e]:
                    best[rank] = best[rank - 1]
                    rank -= 1
                best[rank] = e
                count = min(count + 1, most)
            for rank in range(count):
                marked[best[rank]] = True
    return result


cdef void gather(const index *indptr, const index *indices, const double *data,
                 const Py_ssize_t *chosen, Py_ssize_t m, double *out) noexcept nogil:
    """Write the upper triangle of S[chosen][:, chosen]. A long row of S is searched, not read."""
    cdef Py_ssize_t i, j, e, stop
    memset(out, 0, m * m * sizeof(double))
    for i in range(m):
        e = indptr[chosen[i]]
        stop = indptr[chosen[i] + 1]
        for j in range(i, m):
            e = seek(indices, e, stop, chosen[j])
            if e == stop:
                break
            if indices[e] == chosen[j]:
                out[i * m + j] = data[e]


cdef bint last_inverse_column(double *u, Py_ssize_t m, double *g) noexcept nogil:
    """Overwrite the upper triangle of C with the U for which C = UᵀU, and g with U⁻¹e_m.

    Returns whether C is positive definite. At these orders LAPACK's overhead would exceed the work.
    """
    cdef Py_ssize_t i, j, c
    cdef double entry
    for i in range(m):
        if not 0 < u[i * m + i] < INFINITY:
            return False
        entry = 1 / sqrt(u[i * m + i])
        for c in range(i, m):
            u[i * m + c] *= entry
        for j in range(i + 1, m):
            entry = u[i * m + j]
            if entry != 0:
                for c in range(j, m):
                    u[j * m + c] -= entry * u[i * m + c]
    for i in range(m - 1, -1, -1):
        entry = i == m - 1
        for c in range(i + 1, m):
            entry -= u[i * m + c] * g[c]
        g[i] = entry / u[i * m + i]
    return True


def solve(const index[::1] indptr, const index[::1] indices, const double[::1] data,
          const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns):
    """Return the values of some CSR rows of G, or None if a submatrix of S is not definite.

    Each row's `columns` ascend through earlier ones N to its own, i. With b = S_NN⁻¹S_Ni and
    d = Sᵢᵢ − S_iN·b, the row is (eᵢ − b)/√d. That is the last column of the inverse of the upper
    Cholesky factor of S on those columns.
    """
    cdef Py_ssize_t i, m, longest = np.diff(starts).max()
    result = np.empty(columns.shape[0])
    cdef double[::1] values = result
    cdef double[::1] small = np.empty(longest * longest)
    cdef const Py_ssize_t *chosen
    cdef bint definite = True
    with nogil:
        for i in range(starts.shape[0] - 1):
            chosen = &columns[starts[i]]
            m = starts[i + 1] - starts[i]
            gather(&indptr[0], &indices[0], &data[0], chosen, m, &small[0])
            definite = last_inverse_column(&small[0], m, &values[starts[i]])
            if not definite:
                break
    return result if definite else None
