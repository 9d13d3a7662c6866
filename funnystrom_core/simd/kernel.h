/* Tiles of a kernel matrix. */

#ifdef REAL_IS_DOUBLE
typedef uint64_t real_bits;
enum { MANTISSA = 52, DEGREE = 12, CUTOFF = 300 };
#define SQRT sqrt
#else
typedef uint32_t real_bits;
enum { MANTISSA = 23, DEGREE = 7, CUTOFF = 60 };
#define SQRT sqrtf
#endif

/* exp(−x) for x ≥ 0, in a form that vectorises. It is zero past CUTOFF, which keeps subnormal
 * numbers, slow on many processors, out of the products. */
static inline real decay(real x)
{
    static const real taylor[] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600,
    };
    const real shifter = (real)((real_bits)3 << (MANTISSA - 1)); /* adding it rounds to integers */
    const real shifted = shifter - x * (real)1.4426950408889634, power = shifted - shifter;
    const real r = (-x - power * (real)0.693359375) + power * (real)2.1219444005469058e-4;
    real series = taylor[DEGREE];
    _Pragma("GCC unroll 12") for (int i = DEGREE - 1; i >= 0; i--)
        series = series * r + taylor[i];

    real_bits bits, exponent;
    memcpy(&bits, &series, sizeof bits);
    memcpy(&exponent, &shifted, sizeof exponent);
    bits += exponent << MANTISSA;
    memcpy(&series, &bits, sizeof bits);
    return x < CUTOFF ? series : 0;
}

/* Squared distances to kernel values. The points carry each kernel's constant factor on r. */
TILE profile(int kind, real variance, index_t n, real *restrict row)
{
    for (index_t j = 0; j < n; j++) {
        const real square = row[j] < CUTOFF * CUTOFF ? row[j] : CUTOFF * CUTOFF, r = SQRT(square);
        row[j] = variance * (kind == RBF        ? decay(row[j])
                             : kind == MATERN12 ? decay(r)
                             : kind == MATERN32 ? decay(r) * (1 + r)
                                                : decay(r) * (1 + r + square * (real)(1. / 3)));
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
