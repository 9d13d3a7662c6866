# The storage of a sparse triangle by supernodes, and the dense steps on one of them.

from libc.stdint cimport int64_t

from funnystrom_core.blas cimport gemm, gemv

cdef enum:
    SCALAR_ORDER = 4  # of a triangle, up to which plain loops beat a call of BLAS


# Columns J of L, stored as the row-major block [U_JJ U_JR] of U = Lᵀ, where R are the rows of L
# below J. The block is `width` × `height`, and `rows` lists J and then R.
cdef struct Supernode:
    Py_ssize_t first, width, height
    Py_ssize_t offset  # of the block among all the values
    const int64_t *rows


cdef class Layout:
    cdef const Py_ssize_t[::1] starts, row_starts, offsets, owner
    cdef const int64_t[::1] rows
    cdef readonly Py_ssize_t count, size, widest, tallest

    cdef Supernode at(self, Py_ssize_t s) noexcept nogil


cdef inline void add_product(bint transpose, Py_ssize_t m, Py_ssize_t k, Py_ssize_t p, double alpha,
                             const double *a, Py_ssize_t lda, const double *x, Py_ssize_t ldx,
                             double *y, Py_ssize_t ldy) noexcept nogil:
    """Set Y ← Y + α·op(A)·X, where op(A) is m × p and X has k columns."""
    if m == 0 or p == 0 or k == 0:
        return
    if k > 1:
        gemm(transpose, False, m, k, p, alpha, a, lda, x, ldx, 1.0, y, ldy)
    elif transpose:
        gemv(True, p, m, alpha, a, lda, x, ldx, 1.0, y, ldy)
    else:
        gemv(False, m, p, alpha, a, lda, x, ldx, 1.0, y, ldy)


cdef inline void forward(Py_ssize_t n, const double *u, Py_ssize_t ldu,
                         Py_ssize_t k, double *x, Py_ssize_t ldx) noexcept nogil:
    """Set X ← U⁻ᵀX, by halves, so that most of the work is in products."""
    cdef Py_ssize_t i, j, c, half = n // 2
    cdef double entry
    if n > SCALAR_ORDER:
        forward(half, u, ldu, k, x, ldx)
        # X₂ ← X₂ − U₁₂ᵀ·X₁
        add_product(True, n - half, k, half, -1, u + half, ldu, x, ldx, x + half * ldx, ldx)
        forward(n - half, u + half * ldu + half, ldu, k, x + half * ldx, ldx)
        return
    for i in range(n):
        for j in range(i):
            entry = u[j * ldu + i]
            for c in range(k):
                x[i * ldx + c] -= entry * x[j * ldx + c]
        entry = 1 / u[i * ldu + i]
        for c in range(k):
            x[i * ldx + c] *= entry


cdef inline void backward(Py_ssize_t n, const double *u, Py_ssize_t ldu,
                          Py_ssize_t k, double *x, Py_ssize_t ldx) noexcept nogil:
    """Set X ← U⁻¹X, in the same way."""
    cdef Py_ssize_t i, j, c, half = n // 2
    cdef double entry
    if n > SCALAR_ORDER:
        backward(n - half, u + half * ldu + half, ldu, k, x + half * ldx, ldx)
        # X₁ ← X₁ − U₁₂·X₂
        add_product(False, half, k, n - half, -1, u + half, ldu, x + half * ldx, ldx, x, ldx)
        backward(half, u, ldu, k, x, ldx)
        return
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            entry = u[i * ldu + j]
            for c in range(k):
                x[i * ldx + c] -= entry * x[j * ldx + c]
        entry = 1 / u[i * ldu + i]
        for c in range(k):
            x[i * ldx + c] *= entry
