/* Tiles of a kernel matrix. */

#ifdef REAL_IS_DOUBLE
enum { MANTISSA = 52, DEGREE = 12, CUTOFF = 300 };
#define SQRT sqrt
#else
enum { MANTISSA = 23, DEGREE = 7, CUTOFF = 60 };
#define SQRT sqrtf
#endif

/* Vectors that go through the exponential together, so that no step waits for the one before. */
enum { ABREAST = POINT_GROUP / LANES < 4 ? POINT_GROUP / LANES : 4 };
#define EACH(v) UNROLLED for (int v = 0; v < ABREAST; v++)

/* out ← exp(−x) for x ≥ 0. It is zero past CUTOFF, which keeps subnormal numbers, slow on many
 * processors, out of the products. */
TILE decay(const real *x, vector *out)
{
    static const real taylor[] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600,
    };
    const real shifter = (real)((integer)3 << (MANTISSA - 1)); /* adding it rounds to integers */
    vector shifted[ABREAST], r[ABREAST];
    EACH(v) {
        shifted[v] = shifter - AT(x + v * LANES) * (real)1.4426950408889634;
        const vector power = shifted[v] - shifter;
        r[v] = (-AT(x + v * LANES) - power * (real)0.693359375) + power * (real)2.1219444005469058e-4;
        out[v] = taylor[DEGREE] * r[v] + taylor[DEGREE - 1];
    }
    _Pragma("GCC unroll 12") for (int i = DEGREE - 2; i >= 0; i--)
        EACH(v) out[v] = out[v] * r[v] + taylor[i];
    EACH(v) {
        const bits scaled = (bits)out[v] + ((bits)shifted[v] << MANTISSA);
        out[v] = (vector)(scaled & (bits)(AT(x + v * LANES) < (real)CUTOFF));
    }
}

/* Squared distances to kernel values. The points carry each kernel's constant factor on r. */
TILE profile(int kind, real variance, index_t n, real *row)
{
    if (kind != RBF)
        for (index_t j = 0; j < n; j++)
            row[j] = SQRT(row[j] < CUTOFF * CUTOFF ? row[j] : CUTOFF * CUTOFF);
    for (index_t j = 0; j < n; j += ABREAST * LANES) {
        vector value[ABREAST];
        decay(row + j, value);
        EACH(v) {
            const vector r = AT(row + j + v * LANES);
            if (kind == MATERN32)
                value[v] *= 1 + r;
            if (kind == MATERN52)
                value[v] *= 1 + r * (1 + r * (real)(1. / 3));
            AT(row + j + v * LANES) = variance * value[v];
        }
    }
}

/* Sums of squared differences. ‖x‖² − 2xᵀz + ‖z‖² would save little, and cancels for near points. */
TILE distances(int rows, index_t d, const real *x, const real *z, real *tile, index_t ldt)
{
    vector sums[4][2] = {0};
    for (index_t l = 0; l < d; l++, z += POINT_GROUP)
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int v = 0; v < 2; v++) {
                const vector difference = x[i * d + l] - AT(z + v * LANES);
                sums[i][v] += difference * difference;
            }
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < 2; v++)
            AT(tile + i * ldt + v * LANES) = sums[i][v];
}

/* The kernel between m points x[m][d] and the points z[groups][d][POINT_GROUP]. */
static void kernel_tile(int kind, double variance, index_t m, index_t groups, index_t d,
                        const real *x, const real *z, real *tile, index_t ldt)
{
    const index_t n = groups * POINT_GROUP;
    for (index_t j = 0; j < n; j += 2 * LANES) {
        const real *group = z + j / POINT_GROUP * d * POINT_GROUP + j % POINT_GROUP;
        index_t i = 0;
        for (; i + 4 <= m; i += 4)
            distances(4, d, x + i * d, group, tile + i * ldt + j, ldt);
        for (; i < m; i++)
            distances(1, d, x + i * d, group, tile + i * ldt + j, ldt);
    }
    for (real *row = tile; row < tile + m * ldt; row += ldt)
        switch (kind) {
        case RBF: profile(RBF, variance, n, row); break;
        case MATERN12: profile(MATERN12, variance, n, row); break;
        case MATERN32: profile(MATERN32, variance, n, row); break;
        default: profile(MATERN52, variance, n, row);
        }
}
