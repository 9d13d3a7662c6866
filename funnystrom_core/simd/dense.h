/* Sweeps over dense blocks, entry by entry. */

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
    double absolute = 0, square = 0;
    _Pragma("omp simd reduction(+ : absolute, square)") for (index_t j = 0; j < n; j++) {
        const double entry = row[j];
        absolute += fabs(entry), square += entry * entry;
    }
    norms[0] = absolute, norms[1] = square;
}

/* Adds a stretch of one row to its totals (Σ|a|, Σa², max|a|·s, Σa·ω), and weight·a to `mirrored`. */
static void scan_row(index_t n, const real *row, const double *s, const double *omega,
                     double weight, double *restrict mirrored, double *totals)
{
    double absolute = 0, square = 0, peak = totals[2], product = 0;
    _Pragma("omp simd reduction(+ : absolute, square, product) reduction(max : peak)")
    for (index_t j = 0; j < n; j++) {
        const double entry = row[j], scaled = fabs(entry) * s[j];
        absolute += fabs(entry);
        square += entry * entry;
        peak = scaled > peak ? scaled : peak;
        product += entry * omega[j];
        mirrored[j] += entry * weight;
    }
    totals[0] += absolute, totals[1] += square, totals[2] = peak, totals[3] += product;
}

/* sums[j] += Σᵢ aᵢⱼ², in double precision. Taking four rows at once spares trips to `sums`. */
static void column_squares(index_t m, index_t n, const real *a, index_t lda, double *restrict sums)
{
    for (; m >= 4; m -= 4, a += 4 * lda)
        for (index_t j = 0; j < n; j++) {
            const double w = a[j], x = a[lda + j], y = a[2 * lda + j], z = a[3 * lda + j];
            sums[j] += (w * w + x * x) + (y * y + z * z);
        }
    for (; m; m--, a += lda)
        for (index_t j = 0; j < n; j++)
            sums[j] += (double)a[j] * a[j];
}
