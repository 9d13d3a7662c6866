"""Dense kernels on one panel of rows. Each releases the GIL."""

import numpy as np

from cython cimport floating
from libc.string cimport memcpy, memset

from funnystrom_core.blas cimport gemm, gemv, lead, syrk
from funnystrom_core.dispatch cimport loops

cdef enum:
    STRIP = 256  # rows that stay in cache together
    SHORT = 32  # and those that stay in the nearest cache


def product(const floating[:, :] a, const floating[:, :] b, floating[:, :] out,
            bint transpose_a=False, bint transpose_b=False, double alpha=1, double beta=0):
    """out ← α·op(a)·op(b) + β·out, with no dimension empty."""
    cdef Py_ssize_t inner = a.shape[0] if transpose_a else a.shape[1]
    with nogil:
        if out.shape[1] == 1:
            gemv(transpose_a, a.shape[0], a.shape[1], <floating>alpha, &a[0, 0], lead(a),
                 &b[0, 0], 1 if transpose_b else lead(b),
                 <floating>beta, &out[0, 0], lead[floating](out))
        else:
            gemm(transpose_a, transpose_b, out.shape[0], out.shape[1], inner, <floating>alpha,
                 &a[0, 0], lead(a), &b[0, 0], lead(b),
                 <floating>beta, &out[0, 0], lead[floating](out))


def thin_product(const floating[:, :] a, const floating[:, :] b, floating[:, :] out,
                 bint transpose_a=False):
    """out += op(a)·b, where b has one or a few vectors of columns. It streams through a once."""
    cdef Py_ssize_t start = 0, lda = lead(a), k = b.shape[1], inner = b.shape[0]
    cdef Py_ssize_t step = SHORT if transpose_a else 262144 // (k * sizeof(floating))
    with nogil:
        while start < inner:
            loops(sizeof(floating)).accumulate(
                out.shape[0], min(step, inner - start), k,
                &a[start, 0] if transpose_a else &a[0, start],
                1 if transpose_a else lda, lda if transpose_a else 1,
                &b[start, 0], lead(b), &out[0, 0], lead[floating](out))
            start += step


def symmetric_product(const floating[:, :] a, const floating[:, :] b, floating[:, ::1] out,
                      Py_ssize_t whole_rows):
    """aᵀb, which should be symmetric, into a zeroed `out`.

    The first `whole_rows`, a multiple of 6, are computed in full, to show whether it is. Of the
    others, the upper triangle is a copy of the lower.
    """
    cdef Py_ssize_t start = 0, i, j, k = a.shape[1], lda = lead(a), ldb = lead(b)
    cdef Py_ssize_t lanes = loops(sizeof(floating)).lanes
    with nogil:
        if lanes <= k and k * sizeof(floating) <= 2048:  # SYRK is slow on so few columns
            while start < a.shape[0]:
                for i in range(0, k, 6):
                    loops(sizeof(floating)).accumulate(
                        min(6, k - i), min(<Py_ssize_t>SHORT, a.shape[0] - start),
                        k if i < whole_rows else min(k, (i + 5 + lanes) // lanes * lanes),
                        &a[start, i], 1, lda, &b[start, 0], ldb, &out[i, 0], k)
                start += SHORT
        elif &a[0, 0] == &b[0, 0] and not whole_rows:
            syrk(a.shape[0], k, &a[0, 0], lda, &out[0, 0])
        else:
            gemm(True, False, k, k, a.shape[0], <floating>1, &a[0, 0], lda, &b[0, 0], ldb,
                 <floating>0, &out[0, 0], k)
        for i in range(k):
            for j in range(whole_rows, i):
                out[j, i] = out[i, j]


def rotate(floating[:, :] a, const floating[:, ::1] t):
    """Overwrite the first columns of a with a·t."""
    cdef Py_ssize_t start = 0, rows, i, k = t.shape[0], r = t.shape[1], lda = lead[floating](a)
    cdef Py_ssize_t lanes = loops(sizeof(floating)).lanes
    cdef floating[:, ::1] strip = np.empty((STRIP, r), "f" if floating is float else "d")
    with nogil:
        while start < a.shape[0]:
            rows = min(<Py_ssize_t>STRIP, a.shape[0] - start)
            if lanes <= r <= 8 * lanes:  # GEMM would spend a third of its time on copying
                memset(&strip[0, 0], 0, rows * r * sizeof(floating))
                loops(sizeof(floating)).accumulate(
                    rows, k, r, &a[start, 0], lda, 1, &t[0, 0], r, &strip[0, 0], r)
            else:
                gemm(False, False, rows, r, k, <floating>1, &a[start, 0], lda, &t[0, 0], r,
                     <floating>0, &strip[0, 0], r)
            for i in range(rows):
                memcpy(&a[start + i, 0], &strip[i, 0], r * sizeof(floating))
            start += rows


def row_norms(const floating[:, :] a, double[:, ::1] out):
    """out[i] ← (Σⱼ |aᵢⱼ|, Σⱼ aᵢⱼ²)."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(a.shape[0]):
            loops(sizeof(floating)).row_norms(a.shape[1], &a[i, 0], &out[i, 0])
