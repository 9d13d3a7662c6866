"""Selected inversion: Σ = (UᵀU)⁻¹ on the pattern of the sparse Cholesky factor U = Lᵀ.

U·Σ = U⁻ᵀ is lower triangular. For a supernode with columns J and further rows R, that says

    Σ_JR = −U_JJ⁻¹·U_JR·Σ_RR,
    Σ_JJ = U_JJ⁻¹·(U_JJ⁻ᵀ − U_JR·Σ_RJ).

All of Σ_RR lies in the pattern of later supernodes, so the recursion runs from the last one back
(Takahashi, Fagan and Chen, 1973). Σ has the layout of U, and both triangles of each Σ_JJ.
"""

import numpy as np

from funnystrom_core.blas cimport gemm
from funnystrom_core.indices cimport seek
from funnystrom_core.supernodal cimport Layout, Supernode, add_product, backward, forward


cdef Py_ssize_t gather(Supernode node, Py_ssize_t start, Supernode ancestor, const double *inverse,
                       Py_ssize_t *places, double *out) noexcept nogil:
    """Set out ← Σ[K, T], where T are the node's rows from `start` on, and K those of T that are
    columns of the ancestor. Returns the size of K."""
    cdef Py_ssize_t i, j, place = 0, shared = 0, m = node.height - start
    cdef const double *source
    for i in range(m):
        place = seek(ancestor.rows, place, ancestor.height, node.rows[start + i])
        places[i] = place
        shared += place < ancestor.width
        place += 1
    for j in range(shared):
        source = inverse + ancestor.offset + places[j] * ancestor.height
        for i in range(m):
            out[j * m + i] = source[places[i]]
    return shared


cdef void invert_beside(Layout layout, Supernode node, const double *u, double *inverse,
                        Py_ssize_t *places, double *strip) noexcept nogil:
    """Set Σ_JR ← −U_JJ⁻¹·U_JR·Σ_RR, with one strip of Σ_RR from each ancestor that holds some."""
    cdef Py_ssize_t w = node.width, h = node.height, start = w, stop, shared, m
    cdef double *sigma = inverse + node.offset
    cdef Supernode ancestor
    while start < h:
        ancestor = layout.at(layout.owner[node.rows[start]])
        shared = gather(node, start, ancestor, inverse, places, strip)
        stop = start + shared
        m = h - start
        # Σ_JT ← Σ_JT − U_JK·Σ_KT
        add_product(False, w, m, shared, -1, u + start, h, strip, m, sigma + start, h)
        if stop < h:
            # Σ_JK ← Σ_JK − U_JB·Σ_KBᵀ, where B is T without K
            gemm(False, True, w, shared, h - stop, -1.0, u + stop, h, strip + shared, m,
                 1.0, sigma + start, h)
        start = stop
    backward(w, u, h, h - w, sigma + w, h)


cdef void invert_diagonal(Supernode node, const double *u, double *sigma) noexcept nogil:
    """Set Σ_JJ ← U_JJ⁻¹·(U_JJ⁻ᵀ − U_JR·Σ_JRᵀ), made exactly symmetric."""
    cdef Py_ssize_t i, j, w = node.width, h = node.height
    for j in range(w):
        sigma[j * h + j] = 1
    forward(w, u, h, w, sigma, h)
    if w < h:
        gemm(False, True, w, w, h - w, -1.0, u + w, h, sigma + w, h, 1.0, sigma, h)
    backward(w, u, h, w, sigma, h)
    for i in range(w):
        for j in range(i):
            sigma[i * h + j] = sigma[j * h + i]


def invert(Layout layout, const double[::1] values, double[::1] inverse, Py_ssize_t start,
           Py_ssize_t stop):
    """Fill the supernodes from `start` to `stop` of Σ, which are zero. Their ancestors are done."""
    cdef Py_ssize_t[::1] places = np.empty(layout.tallest, np.intp)
    cdef double[::1] strip = np.empty(layout.widest * layout.tallest)
    cdef Py_ssize_t s
    cdef Supernode node
    with nogil:
        for s in range(stop - 1, start - 1, -1):
            node = layout.at(s)
            invert_beside(layout, node, &values[node.offset], &inverse[0], &places[0], &strip[0])
            invert_diagonal(node, &values[node.offset], &inverse[node.offset])
