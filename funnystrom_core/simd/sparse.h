/* Products in which one factor is sparse. */

static inline index_t index_at(int wide, const void *indices, index_t i)
{
    return wide ? ((const int64_t *)indices)[i] : ((const int32_t *)indices)[i];
}

/* Columns j … j + vectors·LANES of Y = A·X; column j alone if there are no vectors. */
TILE csr_tile(int vectors, int wide, index_t m, const void *indptr, const void *indices,
              const real *data, const real *x, index_t ldx, real *y, index_t ldy)
{
    for (index_t i = 0; i < m; i++, y += ldy) {
        const index_t stop = index_at(wide, indptr, i + 1);
        vector sums[8] = {0};
        real sum = 0;
        for (index_t e = index_at(wide, indptr, i); e < stop; e++) {
            const real *row = x + index_at(wide, indices, e) * ldx;
            if (!vectors)
                sum += data[e] * *row;
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[v] += data[e] * AT(row + v * LANES);
        }
        if (!vectors)
            *y = sum;
        UNROLLED for (int v = 0; v < vectors; v++)
            AT(y + v * LANES) = sums[v];
    }
}

TILE csr_rows(int wide, index_t m, index_t k, const void *indptr, const void *indices,
              const real *data, const real *x, index_t ldx, real *y, index_t ldy)
{
#define COLUMNS(vectors, j) csr_tile(vectors, wide, m, indptr, indices, data, x + j, ldx, y + j, ldy)
    index_t j = 0;
    for (; j + 8 * LANES <= k; j += 8 * LANES)
        COLUMNS(8, j);
    for (; j + 4 * LANES <= k; j += 4 * LANES)
        COLUMNS(4, j);
    for (; j + 2 * LANES <= k; j += 2 * LANES)
        COLUMNS(2, j);
    for (; j < k && k >= LANES; j += LANES) /* the last vector may overlap the one before */
        COLUMNS(1, (j + LANES <= k ? j : k - LANES));
    for (; j < k; j++)
        COLUMNS(0, j);
#undef COLUMNS
}

/* Y = A·X for m rows of A in CSR form, with 64-bit indices if `wide`. */
static void csr_product(index_t m, index_t k, int wide, const void *indptr, const void *indices,
                        const real *data, const real *x, index_t ldx, real *y, index_t ldy)
{
    enum { ROWS = 16 }; /* few enough that their rows of X stay in cache from tile to tile */
    for (index_t i = 0; i < m; i += ROWS) {
        const index_t rows = m - i < ROWS ? m - i : ROWS;
        if (wide)
            csr_rows(1, rows, k, (const int64_t *)indptr + i, indices, data, x, ldx, y + i * ldy, ldy);
        else
            csr_rows(0, rows, k, (const int32_t *)indptr + i, indices, data, x, ldx, y + i * ldy, ldy);
    }
}

/* sums += (rows·Ω)ᵀ for SIGN_ROWS dense rows, where row j of Ω has `groups` entries. */
static void sign_product(index_t n, index_t groups, const real *const *rows,
                         const int32_t *columns, const real *values, real *sums)
{
    enum { BYTES = SIGN_ROWS * sizeof(real) < VECTOR_BYTES ? SIGN_ROWS * sizeof(real) : VECTOR_BYTES };
    enum { PARTS = SIGN_ROWS * sizeof(real) / BYTES, WIDTH = SIGN_ROWS / PARTS };
    typedef real part __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));
    for (index_t j = 0; j < n; j++) {
        part entries[PARTS];
        UNROLLED for (int v = 0; v < PARTS; v++) {
            part gathered = {0};
            UNROLLED for (int i = 0; i < WIDTH; i++)
                gathered[i] = rows[v * WIDTH + i][j];
            entries[v] = gathered;
        }
        for (index_t g = 0; g < groups; g++) {
            part *target = (part *)(sums + (index_t)*columns++ * SIGN_ROWS);
            const real value = *values++;
            UNROLLED for (int v = 0; v < PARTS; v++)
                target[v] += value * entries[v];
        }
    }
}
