/* The innermost loops, as tables of function pointers: one table for each precision and
 * instruction set. Blocks are row-major, and `ld…` is the distance between their rows. */
#ifndef FUNNYSTROM_LOOPS_H
#define FUNNYSTROM_LOOPS_H

#include <stddef.h>
#include <stdint.h>

typedef ptrdiff_t index_t;

/* A kernel k(r) has the derivative g(r)·r² in the logarithm of its lengthscale, and g(r)·Δ² in that
 * of one axis, along which the points are Δ apart. The `kind` of a tile is its family plus FAMILIES
 * times its part. The part of an axis is AXIS_SLOPE plus its number. */
enum { RBF, MATERN12, MATERN32, MATERN52, FAMILIES };
enum { VALUE, SLOPE_FACTOR, SLOPE, AXIS_SLOPE };
enum {
    DRAW_WIDTH = 64,          /* columns of Ω in one call of a draw_t */
    POINT_GROUP = 32,         /* points that kernel_tile reads side by side */
    SIGN_ROWS = 8,            /* rows of A that sign_product reads side by side */
    SCRATCH_BYTES = 400 << 10 /* for `product`, from the start of a cache line */
};

/* `real` is the table's precision inside the loops, and void to their callers. */
#ifdef REAL
typedef REAL real;
#else
typedef void real;
#endif

/* Y = A·X, or Y += A·X if `adding`, where A is m × p and X is p × k. One of A's two steps is 1.
 * From row `whole_rows` on, only the lower triangle of Y is wanted. Y's first column meets the
 * diagonal in row `diagonal`. If X is `upper` triangular, some of its stored zeros are skipped. */
typedef struct {
    index_t m, p, k;
    const real *a;
    index_t row_step, column_step;
    const real *x;
    index_t ldx;
    real *y;
    index_t ldy, adding, whole_rows, diagonal, upper;
} product_task;

/* Y = A·X, for A in CSR form with 64-bit indices if `wide`. Where `a` is given, the Lanczos
 * recurrence is fused in: Y = A·X·diag(a) + W·diag(b) and dots += diag(ZᵀY), and W may be Y.
 * `streaming` asks that Y bypass the caches, and needs its rows to be whole, aligned cache lines.
 * If A is `scattered`, the processor cannot foresee which rows of X it needs, and is told. */
typedef struct {
    int wide, streaming, scattered;
    index_t entries, k, ldx, ldy;
    const void *indptr, *indices;
    const real *data, *x, *a, *b, *w, *z;
    real *y, *dots;
} csr_task;

/* The kernel between m points x[m][d] and n points z[groups][d][POINT_GROUP]. Distances come from
 * the points' squared lengths where those are given. The tile has whole groups of columns. */
typedef struct {
    int kind;
    double variance;
    index_t m, n, d;
    const real *x, *z, *x_squares, *z_squares;
    real *tile;
    index_t ldt;
} kernel_task;

typedef struct {
    index_t lanes;
    void (*product)(const product_task *task, real *scratch);
    void (*small_product)(const product_task *task);
    void (*csr_product)(const csr_task *task, index_t first, index_t stop);
    void (*sign_product)(index_t n, index_t groups, const real *const *rows,
                         const int32_t *columns, const real *values, real *sums);
    void (*combine)(index_t size, index_t period, const real *a, const real *x, const real *b,
                    const real *w, real *y, const real *z, real *sums);
    void (*dots)(index_t size, index_t period, const real *x, const real *y, double *sums);
    void (*row_norms)(index_t n, const real *row, double *norms);
    void (*column_squares)(index_t m, index_t n, const real *a, index_t lda, double *sums);
    void (*kernel_tile)(const kernel_task *task);
    double (*weigh_tile)(const kernel_task *task, const real *weights, index_t ldw);
    double (*along_axis)(const kernel_task *task, index_t axis, real *out);
    void (*scan_row)(index_t n, const real *row, const double *s, const double *omega,
                     double weight, double *mirrored, double *totals);
} loop_table;

typedef void draw_t(uint64_t key, uint32_t stream, uint64_t quad, uint32_t column, index_t width,
                    void *out);

typedef struct {
    const char *name;
    draw_t *draw_bits;
    draw_t *draw_normals;
    const loop_table *floats, *doubles;
} instruction_set;

/* The i-th instruction set that this processor runs, the widest last; NULL past the end. */
const instruction_set *supported_instruction_set(int i);

#define JOIN_EXPANDED(a, b) a##_##b
#define JOIN(a, b) JOIN_EXPANDED(a, b)

#endif
