/* Products in which one factor is sparse. */

static inline index_t index_at(int wide, const void *indices, index_t i)
{
    return wide ? ((const int64_t *)indices)[i] : ((const int32_t *)indices)[i];
}

/* `vectors`·LANES columns from j on, or column j alone if there are no vectors. */
TILE csr_tile(int vectors, int wide, int fused, const csr_task *task, index_t first, index_t stop,
              index_t j)
{
    const csr_task t = *task;
    const real *data = t.data, *x = t.x + j;
    for (index_t i = first; i < stop; i++) {
        const index_t end = index_at(wide, t.indptr, i + 1), at = i * t.ldy + j;
        vector sums[8] = {0};
        real sum = 0;
        for (index_t e = index_at(wide, t.indptr, i); e < end; e++) {
            const real *row = x + index_at(wide, t.indices, e) * t.ldx;
            if (!vectors)
                sum += data[e] * *row;
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[v] += data[e] * AT(row + v * LANES);
        }
        if (!vectors) {
            t.y[at] = sum = fused ? t.a[j] * sum + t.b[j] * t.w[at] : sum;
            if (fused)
                t.dots[j] += sum * t.z[at];
        }
        UNROLLED for (int v = 0; v < vectors; v++) {
            const index_t c = j + v * LANES, p = at + v * LANES;
            if (fused) {
                sums[v] = AT(t.a + c) * sums[v] + AT(t.b + c) * AT(t.w + p);
                AT(t.dots + c) += sums[v] * AT(t.z + p);
            }
            AT(t.y + p) = sums[v];
        }
    }
}

TILE csr_rows(int wide, int fused, const csr_task *task, index_t first, index_t stop)
{
    enum { ROWS = 16 }; /* few enough that their rows of X stay in cache from tile to tile */
    const index_t k = task->k;
    for (index_t i = first; i < stop; i += ROWS) {
        const index_t end = i + ROWS < stop ? i + ROWS : stop;
        index_t j = 0;
        for (; j + 8 * LANES <= k; j += 8 * LANES)
            csr_tile(8, wide, fused, task, i, end, j);
        for (; j + 4 * LANES <= k; j += 4 * LANES)
            csr_tile(4, wide, fused, task, i, end, j);
        for (; j + 2 * LANES <= k; j += 2 * LANES)
            csr_tile(2, wide, fused, task, i, end, j);
        for (; j + LANES <= k; j += LANES)
            csr_tile(1, wide, fused, task, i, end, j);
        if (j < k && k > LANES && !fused) /* a last vector, which overlaps the one before */
            csr_tile(1, wide, fused, task, i, end, k - LANES);
        else
            for (; j < k; j++)
                csr_tile(0, wide, fused, task, i, end, j);
    }
}

/* Rows first … stop of a csr_task. */
static void csr_product(const csr_task *task, index_t first, index_t stop)
{
    if (task->wide)
        task->a ? csr_rows(1, 1, task, first, stop) : csr_rows(1, 0, task, first, stop);
    else
        task->a ? csr_rows(0, 1, task, first, stop) : csr_rows(0, 0, task, first, stop);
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
