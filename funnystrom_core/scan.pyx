"""One look at every entry off the diagonal of a stored matrix, a panel of rows at a time.

Column i of `totals` gets Σ|aᵢⱼ|, Σaᵢⱼ², max|aᵢⱼ|·sⱼ and Σaᵢⱼ·ωⱼ for the panel's row i, and the
panel's share of Aᵀω is added to `mirrored`. Row i has the weight `row_omega[i]` in that product,
and its diagonal entry in the column i + `offset`.
"""

from cython cimport floating
from libc.math cimport fabs

from funnystrom_core.dispatch cimport loops
from funnystrom_core.indices cimport index

cdef enum:
    TOTALS = 4  # for each row, as listed above


def dense(const floating[:, :] a, Py_ssize_t offset, const double[::1] s, const double[::1] omega,
          const double[::1] row_omega, double[:, :] totals, double[::1] mirrored):
    """Scan the rows of an array."""
    cdef Py_ssize_t i, part, before, after, n = a.shape[1]
    cdef double[TOTALS] row
    with nogil:
        for i in range(a.shape[0]):
            row[0] = row[1] = row[2] = row[3] = 0
            before = min(max(i + offset, 0), n)
            after = min(max(i + offset + 1, 0), n)
            if before > 0:
                loops(sizeof(floating)).scan_row(
                    before, &a[i, 0], &s[0], &omega[0], row_omega[i], &mirrored[0], row)
            if after < n:
                loops(sizeof(floating)).scan_row(
                    n - after, &a[i, after], &s[after], &omega[after], row_omega[i],
                    &mirrored[after], row)
            for part in range(TOTALS):
                totals[part, i] = row[part]


def sparse(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
           Py_ssize_t offset, const double[::1] s, const double[::1] omega,
           const double[::1] row_omega, double[:, :] totals, double[::1] mirrored):
    """Scan rows in CSR form, in which each entry is stored once."""
    cdef Py_ssize_t i, e, j
    cdef double entry, absolute, square, peak, product
    with nogil:
        for i in range(totals.shape[1]):
            absolute = square = peak = product = 0
            for e in range(indptr[i], indptr[i + 1]):
                j = indices[e]
                entry = data[e] if j != i + offset else 0
                absolute += fabs(entry)
                square += entry * entry
                peak = max(peak, fabs(entry) * s[j])
                product += entry * omega[j]
                mirrored[j] += entry * row_omega[i]
            totals[0, i] = absolute
            totals[1, i] = square
            totals[2, i] = peak
            totals[3, i] = product
