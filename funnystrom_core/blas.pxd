# SciPy's BLAS for row-major blocks in either precision, with arguments by value.
#
# A row-major block is its own transpose to Fortran, so each call below states the transposed
# identity. Blocks have unit stride along a row, and any distance between rows.

from cython cimport floating
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, sgemm, sgemv, ssyrk

from blas_integer cimport blas_int


cdef inline Py_ssize_t lead(const floating[:, :] a) noexcept nogil:
    """Return the distance between rows. NumPy leaves it arbitrary for a single row."""
    return max(a.strides[0] // <Py_ssize_t>sizeof(floating), a.shape[1], 1)


cdef inline void gemm(bint transpose_a, bint transpose_b, blas_int m, blas_int n, blas_int p,
                      floating alpha, const floating *a, blas_int lda,
                      const floating *b, blas_int ldb,
                      floating beta, floating *c, blas_int ldc) noexcept nogil:
    """Set C ← α·op(A)·op(B) + β·C, where C is m × n."""
    cdef char op_a = c'T' if transpose_a else c'N'
    cdef char op_b = c'T' if transpose_b else c'N'
    if floating is float:
        sgemm(&op_b, &op_a, &n, &m, &p, &alpha, <float *>b, &ldb, <float *>a, &lda,
              &beta, c, &ldc)
    else:
        dgemm(&op_b, &op_a, &n, &m, &p, &alpha, <double *>b, &ldb, <double *>a, &lda,
              &beta, c, &ldc)


cdef inline void gemv(bint transpose, blas_int m, blas_int n,
                      floating alpha, const floating *a, blas_int lda,
                      const floating *x, blas_int step_x,
                      floating beta, floating *y, blas_int step_y) noexcept nogil:
    """Set y ← α·op(A)·x + β·y, where A is m × n."""
    cdef char op = c'N' if transpose else c'T'
    if floating is float:
        sgemv(&op, &n, &m, &alpha, <float *>a, &lda, <float *>x, &step_x, &beta, y, &step_y)
    else:
        dgemv(&op, &n, &m, &alpha, <double *>a, &lda, <double *>x, &step_x, &beta, y, &step_y)


cdef inline void syrk(blas_int m, blas_int n, const floating *a, blas_int lda,
                      floating *c) noexcept nogil:
    """Set the lower triangle of C to that of AᵀA, where A is m × n."""
    cdef char upper = c'U', op = c'N'
    cdef floating one = 1, zero = 0
    if floating is float:
        ssyrk(&upper, &op, &n, &m, &one, <float *>a, &lda, &zero, c, &n)
    else:
        dsyrk(&upper, &op, &n, &m, &one, <double *>a, &lda, &zero, c, &n)
