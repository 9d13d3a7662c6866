/* Products in which one factor is sparse. */

enum { AHEAD_BYTES = 3072 }; /* of X, on their way while a scattered A is at work */

static inline index_t index_at(int wide, const void *indices, index_t i)
{
    return wide ? ((const int64_t *)indices)[i] : ((const int32_t *)indices)[i];
}

/* Of row i: `vectors`·LANES columns from j on, or column j alone if there are no vectors. */
TILE csr_tile(int vectors, int wide, int fused, int scattered, const csr_task t, index_t i,
              index_t j)
{
    const index_t end = index_at(wide, t.indptr, i + 1), at = i * t.ldy + j;
    const index_t ahead = 8 + AHEAD_BYTES / sizeof(real) / t.k; /* entries */
    vector sums[8] = {0};
    real sum = 0;
    for (index_t e = index_at(wide, t.indptr, i); e < end; e++) {
        const real *row = t.x + index_at(wide, t.indices, e) * t.ldx + j;
        if (scattered && vectors) {
            const index_t later = least(e + ahead, t.entries - 1);
            const real *needed = t.x + index_at(wide, t.indices, later) * t.ldx + j;
            UNROLLED for (int c = 0; c < vectors * LANES; c += LINE / sizeof(real))
                __builtin_prefetch(needed + c, 0, 2);
        }
        if (!vectors)
            sum += t.data[e] * *row;
        UNROLLED for (int v = 0; v < vectors; v++)
            sums[v] += t.data[e] * AT(row + v * LANES);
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
        if (!fused && t.streaming)
            STREAM(t.y + p, sums[v]);
        else
            AT(t.y + p) = sums[v];
    }
}

/* One whole row after another: that is the order in which the processor reads ahead. */
TILE csr_rows(int wide, int fused, int scattered, const csr_task *task, index_t first,
              index_t stop)
{
    const csr_task t = *task;
    /* Rows of one short tile have no time to spare for the tests below. */
    UNROLLED for (int vectors = 0; vectors <= 2; vectors++)
        if (t.k == (vectors ? vectors * LANES : 1)) {
            for (index_t i = first; i < stop; i++)
                csr_tile(vectors, wide, fused, scattered, t, i, 0);
            return;
        }
    for (index_t i = first; i < stop; i++) {
        index_t j = 0;
        for (; j + 8 * LANES <= t.k; j += 8 * LANES)
            csr_tile(8, wide, fused, scattered, t, i, j);
        if (t.k & 4 * LANES)
            csr_tile(4, wide, fused, scattered, t, i, j), j += 4 * LANES;
        if (t.k & 2 * LANES)
            csr_tile(2, wide, fused, scattered, t, i, j), j += 2 * LANES;
        if (t.k & LANES)
            csr_tile(1, wide, fused, scattered, t, i, j), j += LANES;
        if (j < t.k && t.k > LANES && !fused) /* a last vector, which overlaps the one before */
            csr_tile(1, wide, fused, scattered, t, i, t.k - LANES);
        else
            for (; j < t.k; j++)
                csr_tile(0, wide, fused, scattered, t, i, j);
    }
}

/* Rows first … stop of a csr_task. */
static void csr_product(const csr_task *task, index_t first, index_t stop)
{
    const int kind = 4 * !!task->wide + 2 * !!task->a + !!task->scattered;
    UNROLLED for (int each = 0; each < 8; each++)
        if (each == kind)
            csr_rows(each & 4, each & 2, each & 1, task, first, stop);
    if (task->streaming)
        FENCE();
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
