/* One step of the reduction of a symmetric matrix to tridiagonal form. LAPACK sweeps once for the
 * product and, now and then, once for the update. One sweep for both takes half the time. */

TILE reflect_rows(int rows, const reflect_task t, index_t first)
{
    real *a = t.a + first * t.lda, v[2], w[2], x[2];
    vector sums[2] = {0};
    UNROLLED for (int i = 0; i < rows; i++)
        v[i] = t.v[first + i], w[i] = t.w[first + i], x[i] = t.x[first + i];
    const index_t diagonal = first & -LANES;
    for (index_t j = 0; j < diagonal; j += LANES) {
        const vector vs = AT(t.v + j), ws = AT(t.w + j), xs = AT(t.x + j);
        vector ys = AT(t.y + j);
        UNROLLED for (int i = 0; i < rows; i++) {
            const vector entries = AT(a + i * t.lda + j) - v[i] * ws - w[i] * vs;
            AT(a + i * t.lda + j) = entries, sums[i] += entries * xs, ys += entries * x[i];
        }
        AT(t.y + j) = ys;
    }
    UNROLLED for (int i = 0; i < rows; i++) {
        vector *entries = &AT(a + i * t.lda + diagonal);
        *entries = *entries - v[i] * AT(t.w + diagonal) - w[i] * AT(t.v + diagonal);
        sums[i] += *entries * AT(t.x + diagonal);
        real sum = 0;
        UNROLLED for (int c = 0; c < LANES; c++)
            sum += sums[i][c];
        t.y[first + i] = sum; /* only later rows add to it */
    }
}

static void reflect(const reflect_task *task)
{
    index_t i = 0;
    for (; i + 2 <= task->m; i += 2)
        reflect_rows(2, *task, i);
    if (i < task->m)
        reflect_rows(1, *task, i);
}
