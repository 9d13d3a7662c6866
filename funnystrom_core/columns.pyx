"""Sums down the columns of a dense panel."""

from cython cimport floating


def add_squares(const floating[:, :] a, double[::1] out):
    """out[j] += Σᵢ aᵢⱼ², in double precision. Taking four rows at once spares trips to `out`."""
    cdef Py_ssize_t i = 0, j, m = a.shape[0], n = a.shape[1]
    cdef const floating *p
    cdef const floating *q
    cdef const floating *r
    cdef const floating *s
    cdef double *sums = &out[0]
    cdef double w, x, y, z
    with nogil:
        while i + 4 <= m:
            p, q, r, s = &a[i, 0], &a[i + 1, 0], &a[i + 2, 0], &a[i + 3, 0]
            for j in range(n):
                w, x, y, z = p[j], q[j], r[j], s[j]
                sums[j] += (w * w + x * x) + (y * y + z * z)
            i += 4
        while i < m:
            p = &a[i, 0]
            for j in range(n):
                w = p[j]
                sums[j] += w * w
            i += 1
