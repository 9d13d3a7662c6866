"""Traces of the powers of a sparse symmetric matrix, from short walks out of each row."""

import numpy as np

from cython cimport floating

from funnystrom_core.indices cimport index


def power_traces(const index[::1] indptr, const index[::1] indices, const floating[::1] data,
                 double centre, double spread, const Py_ssize_t[::1] rows, Py_ssize_t length):
    """Return these rows' share of tr B, …, tr B^(2·length), and the entries that were read.

    B = (A − centre·I)/spread. With wⱼ = Bʲeᵢ, its diagonal entries are wⱼᵀwⱼ₋₁ and wⱼᵀwⱼ.
    """
    cdef Py_ssize_t n = indptr.shape[0] - 1
    result = np.zeros(2 * length)
    cdef double[::1] traces = result
    # A vector is a list of its places and their values. The next is summed at full length.
    cdef double[::1] sums = np.zeros(n), values = np.empty(n)
    cdef Py_ssize_t[::1] places = np.empty(n + 1, np.intp)
    cdef unsigned char[::1] listed = np.zeros(n, np.uint8)
    cdef Py_ssize_t i, step, p, e, j, count, before, read = 0
    cdef double weight, odd, even, inverse = 1 / spread
    with nogil:
        for i in range(rows.shape[0]):
            places[0] = rows[i]
            values[0] = 1
            listed[rows[i]] = True
            count = 1
            for step in range(length):
                before = count  # the list only grows, so each vector's places lead the next one's
                for p in range(before):
                    weight = values[p] * inverse
                    sums[places[p]] -= centre * weight
                    read += indptr[places[p] + 1] - indptr[places[p]]
                    for e in range(indptr[places[p]], indptr[places[p] + 1]):
                        j = indices[e]
                        sums[j] += data[e] * weight
                        places[count] = j  # which stays only if it is new; a branch would be slower
                        count += 1 - listed[j]
                        listed[j] = True
                odd = even = 0
                for p in range(before):
                    odd += sums[places[p]] * values[p]
                for p in range(count):
                    values[p] = sums[places[p]]
                    even += values[p] * values[p]
                    sums[places[p]] = 0
                traces[2 * step] += odd
                traces[2 * step + 1] += even
            for p in range(count):
                listed[places[p]] = False
    return result, read
