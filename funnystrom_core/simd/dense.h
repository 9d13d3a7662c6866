/* Loops over dense blocks. */

/* Vectors side by side in a tile of six rows: what 16 or 32 registers can hold. */
enum { ACROSS = VECTOR_BYTES == 64 ? 4 : 2 };

/* The last vector is moved back by `overlap` lanes, which belong to the one before. */
TILE accumulate_tile(int rows, int vectors, int overlap, index_t p, const real *a, index_t row_step,
                     index_t column_step, const real *x, index_t ldx, real *y, index_t ldy)
{
    /* A tile reads too many rows of memory at once for the processor to see what comes next.
     * Where those are long, ask for more of each; where they are short, for the next ones. */
    const real *next = a + 192 / sizeof(real);
    index_t stride = column_step;
    if (row_step * column_step * sizeof(real) <= 2048) {
        next = a + (column_step == 1 ? rows * row_step : p * column_step);
        stride = column_step == 1 ? rows : column_step;
    }

    vector sums[6][ACROSS] = {0};
    const int last = vectors - 1;
    for (index_t l = 0; l < p; l++, a += column_step, x += ldx, next += stride) {
        __builtin_prefetch(next);
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[i][v] += a[i * row_step] * AT(x + v * LANES - (v == last) * overlap);
    }

    bits lanes = {0};
    for (int lane = 0; lane < LANES; lane++)
        lanes[lane] = lane;
    const bits own = (bits)(lanes >= (integer)overlap);
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < last; v++)
            AT(y + i * ldy + v * LANES) += sums[i][v];
    UNROLLED for (int i = 0; i < rows; i++)
        AT(y + i * ldy + last * LANES - overlap) += (vector)((bits)sums[i][last] & own);
}

TILE accumulate_rows(int rows, index_t p, index_t k, const real *a, index_t row_step,
                     index_t column_step, const real *x, index_t ldx, real *y, index_t ldy)
{
    for (index_t j = 0; j < k;) {
        /* A tile of one vector is slow, so the one before leaves it a second if it can. */
        const index_t left = (k - j + LANES - 1) / LANES;
        const int width = left <= ACROSS ? left : ACROSS - (left == ACROSS + 1 && ACROSS > 2);
        const int overlap = width == left ? j + width * LANES - k : 0;
        UNROLLED for (int vectors = 1; vectors <= ACROSS; vectors++)
            if (vectors == width)
                accumulate_tile(rows, vectors, overlap, p, a, row_step, column_step, x + j, ldx,
                                y + j, ldy);
        j += width * LANES;
    }
}

/* Y += A·X for an m × p matrix A of any strides, and k of at least LANES. Unlike GEMM it does not
 * copy A, which is most of the cost where k is small. */
static void accumulate(index_t m, index_t p, index_t k, const real *a, index_t row_step,
                       index_t column_step, const real *x, index_t ldx, real *y, index_t ldy)
{
    index_t i = 0;
    for (; i + 6 <= m; i += 6)
        accumulate_rows(6, p, k, a + i * row_step, row_step, column_step, x, ldx, y + i * ldy, ldy);
    for (; i < m; i++)
        accumulate_rows(1, p, k, a + i * row_step, row_step, column_step, x, ldx, y + i * ldy, ldy);
}

/* y ← a·x + b·w and sums += y·z, entry by entry; w and z may be y. The entries of a, b and sums
 * repeat with a period that is a multiple of LANES. */
static void combine(index_t size, index_t period, const real *a, const real *x, const real *b,
                    const real *w, real *y, const real *z, real *sums)
{
    index_t i = 0, j = 0;
    for (; i + LANES <= size; i += LANES) {
        AT(y + i) = AT(a + j) * AT(x + i) + AT(b + j) * AT(w + i);
        AT(sums + j) += AT(y + i) * AT(z + i);
        j = j + LANES == period ? 0 : j + LANES;
    }
    for (; i < size; i++, j++) {
        y[i] = a[j] * x[i] + b[j] * w[i];
        sums[j] += y[i] * z[i];
    }
}

/* The sums of `combine` alone, in double precision, where no float32 can overflow. */
static void dots(index_t size, index_t period, const real *x, const real *y, double *restrict sums)
{
    for (index_t i = 0; i < size; i += period)
        for (index_t j = 0; j < (size - i < period ? size - i : period); j++)
            sums[j] += (double)x[i + j] * y[i + j];
}

/* norms ← (Σ|row|, Σ row²), in double precision. */
static void row_norms(index_t n, const real *row, double *norms)
{
    enum { WIDTH = 32 };
    double absolute[WIDTH] = {0}, square[WIDTH] = {0};
    for (index_t start = 0; start < n; start += WIDTH)
        for (index_t j = 0; j < (n - start < WIDTH ? n - start : WIDTH); j++) {
            const double entry = row[start + j];
            absolute[j] += fabs(entry);
            square[j] += entry * entry;
        }
    norms[0] = norms[1] = 0;
    for (int j = 0; j < WIDTH; j++)
        norms[0] += absolute[j], norms[1] += square[j];
}
