"""The tridiagonal matrices of Lanczos runs side by side: their entries, and their quadrature."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dbdsqr

from blas_integer cimport blas_int


def close_step(const double[::1] alpha, const double[::1] squares, const double[::1] last_beta,
               const double[::1] scale, double noise):
    """Return β, 1/β and −β·scale from the new vectors' squared lengths, or None if not finite.

    A β that is rounding beside the rest of its row ends that run, and all three are then zero.
    """
    result = np.zeros((3, alpha.shape[0]))
    cdef double[:, ::1] out = result
    cdef double beta
    cdef Py_ssize_t j
    for j in range(alpha.shape[0]):
        beta = sqrt(squares[j])
        if not beta < INFINITY:
            return None
        if beta > noise * (fabs(alpha[j]) + last_beta[j]):
            out[0, j] = beta
            out[1, j] = 1 / beta
            out[2, j] = -beta * scale[j]
    return result[0], result[1], result[2]


def rules(const double[:, ::1] alpha, const double[:, ::1] beta, const Py_ssize_t[::1] lengths,
          double floor, bint radau, double[:, ::1] nodes, double[:, ::1] weights):
    """Write the Gauss rule of each run, or its Gauss–Radau rule with one node at `floor`.

    A row holds one run, and its nodes descend. What a short run does not use has no weight.
    Returns False if some T has an eigenvalue at or below the floor.
    """
    cdef double[::1] work = np.empty(5 * nodes.shape[1])  # 4n for bdsqr, n for L's subdiagonal
    cdef Py_ssize_t j, m
    cdef blas_int status = 0
    with nogil:
        weights[:] = 0
        for j in range(alpha.shape[0]):
            m = lengths[j]
            nodes[j] = alpha[j, 0]
            if m and not status:
                status = rule(m, &alpha[j, 0], &beta[j, 0], floor, radau and beta[j, m - 1] > 0,
                              &nodes[j, 0], &weights[j, 0], &work[0])
    if status > 0:
        raise np.linalg.LinAlgError(f"LAPACK's bdsqr failed with status {status}")
    return status == 0


cdef blas_int rule(blas_int m, const double *alpha, const double *beta, double floor, bint radau,
                   double *nodes, double *weights, double *work) noexcept nogil:
    """Write one rule. Return LAPACK's status, or −1 if T − floor·I = LLᵀ does not exist.

    The nodes are floor plus the squared singular values of L, and the weights come from the first
    row of its left singular vectors. For Radau, L gains a last row that ends in zero.
    """
    cdef blas_int i, n = m + radau, zero = 0, one = 1, info
    cdef double *below = work + 4 * n
    cdef double pivot, unused
    for i in range(m):
        pivot = alpha[i] - floor - (below[i - 1] ** 2 if i else 0)
        if not pivot > 0:
            return -1
        nodes[i] = sqrt(pivot)
        below[i] = beta[i] / nodes[i]
    if radau:
        nodes[m] = 0
    weights[0] = 1
    dbdsqr("L", &n, &zero, &one, &zero, nodes, below, &unused, &one, weights, &one, &unused, &one,
           work, &info)
    for i in range(n):
        nodes[i] = floor + nodes[i] ** 2
        weights[i] = weights[i] ** 2
    return info
