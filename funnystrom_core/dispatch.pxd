from libc.stdint cimport int32_t, uint32_t, uint64_t


cdef extern from "loops.h" nogil:
    ctypedef Py_ssize_t index_t
    enum: FAMILIES, SLOPE_FACTOR, SLOPE, AXIS_SLOPE
    enum: RBF, DRAW_WIDTH, POINT_GROUP, SIGN_ROWS, SCRATCH_BYTES

    ctypedef struct product_task:
        index_t m, p, k
        const void *a
        index_t row_step, column_step
        const void *x
        index_t ldx
        void *y
        index_t ldy, adding, whole_rows, diagonal, upper

    ctypedef struct csr_task:
        int wide, streaming, scattered
        index_t entries, k, ldx, ldy
        const void *indptr
        const void *indices
        const void *data
        const void *x
        const void *a
        const void *b
        const void *w
        const void *z
        void *y
        void *dots

    ctypedef struct kernel_task:
        int kind
        double variance
        index_t m, n, d
        const void *x
        const void *z
        const void *x_squares
        const void *z_squares
        void *tile
        index_t ldt

    ctypedef struct loop_table:
        index_t lanes
        void (*product)(const product_task *, void *) noexcept nogil
        void (*small_product)(const product_task *) noexcept nogil
        void (*csr_product)(const csr_task *, index_t, index_t) noexcept nogil
        void (*sign_product)(index_t, index_t, const void **, const int32_t *, const void *,
                             void *) noexcept nogil
        void (*combine)(index_t, index_t, const void *, const void *, const void *, const void *,
                        void *, const void *, void *) noexcept nogil
        void (*dots)(index_t, index_t, const void *, const void *, double *) noexcept nogil
        void (*row_norms)(index_t, const void *, double *) noexcept nogil
        void (*column_squares)(index_t, index_t, const void *, index_t, double *) noexcept nogil
        void (*kernel_tile)(const kernel_task *) noexcept nogil
        double (*weigh_tile)(const kernel_task *, const void *, index_t) noexcept nogil
        double (*along_axis)(const kernel_task *, index_t, void *) noexcept nogil
        void (*scan_row)(index_t, const void *, const double *, const double *, double, double *,
                         double *) noexcept nogil

    ctypedef struct instruction_set:
        const char *name
        void (*draw_bits)(uint64_t, uint32_t, uint64_t, uint32_t, index_t, void *) noexcept nogil
        void (*draw_normals)(uint64_t, uint32_t, uint64_t, uint32_t, index_t, void *) noexcept nogil
        const loop_table *floats
        const loop_table *doubles

cdef enum:
    CACHE_LINE = 64  # bytes


cdef const instruction_set *active() noexcept nogil
cdef const loop_table *loops(size_t itemsize) noexcept nogil
