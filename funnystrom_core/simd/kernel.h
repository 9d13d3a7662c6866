/* Tiles of a kernel matrix. */

/* `series` is 1 + r·q(r), where q is the Chebyshev interpolant of (exp(r) − 1)/r on |r| ≤ ½·log 2.
 * Its relative error is below ε/20. */
#ifdef REAL_IS_DOUBLE
enum { MANTISSA = 52, DEGREE = 11, CUTOFF = 300 };
static const real series[] = {
    1, 1, 0.5000000000000006, 0.1666666666666667, 0.041666666666573066, 0.008333333333326136,
    0.001388888893251478, 0.00019841269874820627, 2.480150431378554e-05, 2.7557255400206422e-06,
    2.7626371065696354e-07, 2.5105217004720745e-08,
};
#define SQRT sqrt
#else
enum { MANTISSA = 23, DEGREE = 6, CUTOFF = 60 };
static const real series[] = {
    1, 1.0000000108, 0.5000000013, 0.1666650520, 0.04166646493, 0.008369155668, 0.001393365000,
};
#define SQRT sqrtf
#endif

/* Vectors that go through the exponential together, so that no step waits for the one before. */
enum { ABREAST = POINT_GROUP / LANES < 8 ? POINT_GROUP / LANES : 8 };
#define EACH(v) UNROLLED for (int v = 0; v < ABREAST; v++)

/* out ← exp(−x) for x ≥ 0. It is zero past CUTOFF, which keeps subnormal numbers, slow on many
 * processors, out of the products. */
TILE decay(const real *x, vector *out)
{
    const real shifter = (real)((integer)3 << (MANTISSA - 1)); /* adding it rounds to integers */
    vector shifted[ABREAST], r[ABREAST];
    EACH(v) {
        shifted[v] = shifter - AT(x + v * LANES) * (real)1.4426950408889634;
        const vector power = shifted[v] - shifter;
        r[v] = (-AT(x + v * LANES) - power * (real)0.693359375) + power * (real)2.1219444005469058e-4;
        out[v] = series[DEGREE] * r[v] + series[DEGREE - 1];
    }
    _Pragma("GCC unroll 12") for (int i = DEGREE - 2; i >= 0; i--)
        EACH(v) out[v] = out[v] * r[v] + series[i];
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

/* Squared distances to g(r), or to g(r)·r² if `whole`. Where r = 0, so is every Δ. */
static void slope_profile(int family, int whole, real variance, index_t n, real *row)
{
    enum { WIDTH = ABREAST * LANES };
    for (; n > 0; n -= WIDTH, row += WIDTH) {
        real r[WIDTH], g[WIDTH];
        vector value[ABREAST];
        for (int j = 0; j < WIDTH; j++) {
            row[j] = row[j] < CUTOFF * CUTOFF ? row[j] : CUTOFF * CUTOFF;
            r[j] = SQRT(row[j]);
        }
        decay(family == RBF ? row : r, value);
        memcpy(g, value, sizeof g);
        if (family == MATERN12)
            for (int j = 0; j < WIDTH; j++)
                g[j] = r[j] > 0 ? g[j] / r[j] : 0;
        if (family == MATERN52)
            for (int j = 0; j < WIDTH; j++)
                g[j] *= (1 + r[j]) * (real)(1. / 3);
        const real factor = family == RBF ? 2 * variance : variance;
        for (int j = 0; j < WIDTH; j++)
            row[j] = factor * g[j] * (whole ? row[j] : 1);
    }
}

enum { SIDE_BY_SIDE = POINT_GROUP / LANES < ACROSS ? POINT_GROUP / LANES : ACROSS };

/* Squared distances from point i on, to the points from j on: as sums of squared differences, or
 * in half the operations as ‖x‖² + ‖z‖² − 2xᵀz. */
TILE distances(int rows, int expanded, const kernel_task *t, index_t i, index_t j)
{
    const index_t d = t->d, ldt = t->ldt;
    const real *x = t->x + i * d, *z = t->z + j / POINT_GROUP * d * POINT_GROUP + j % POINT_GROUP;
    vector sums[ROWS][SIDE_BY_SIDE] = {0};
    for (const real *end = x + d; x < end; x++, z += POINT_GROUP)
        UNROLLED for (int r = 0; r < rows; r++)
            UNROLLED for (int v = 0; v < SIDE_BY_SIDE; v++) {
                const vector difference = x[r * d] - AT(z + v * LANES);
                sums[r][v] += expanded ? x[r * d] * AT(z + v * LANES) : difference * difference;
            }
    const real *x_squares = t->x_squares, *z_squares = t->z_squares;
    real *out = t->tile + i * ldt + j;
    UNROLLED for (int r = 0; r < rows; r++)
        UNROLLED for (int v = 0; v < SIDE_BY_SIDE; v++) {
            if (expanded)
                sums[r][v] = x_squares[i + r] + AT(z_squares + j + v * LANES) - 2 * sums[r][v];
            AT(out + r * ldt + v * LANES) = sums[r][v];
        }
}

TILE kernel_rows(int rows, const kernel_task *t, index_t i, index_t n)
{
    for (index_t j = 0; j < n; j += SIDE_BY_SIDE * LANES)
        t->x_squares ? distances(rows, 1, t, i, j) : distances(rows, 0, t, i, j);
    for (real *row = t->tile + i * t->ldt; rows--; row += t->ldt)
        switch (t->kind) {
        case RBF: profile(RBF, t->variance, n, row); break;
        case MATERN12: profile(MATERN12, t->variance, n, row); break;
        case MATERN32: profile(MATERN32, t->variance, n, row); break;
        case MATERN52: profile(MATERN52, t->variance, n, row); break;
        default: slope_profile(t->kind % FAMILIES, t->kind / FAMILIES == SLOPE, t->variance, n, row);
        }
}

static inline double sum_of_lanes(vector sums)
{
    double total = 0;
    for (int lane = 0; lane < LANES; lane++)
        total += sums[lane];
    return total;
}

/* The tile times Δ² along one axis: written to `out`, which may be the tile, or else summed. */
static double along_axis(const kernel_task *t, index_t axis, real *out)
{
    enum { VECTORS = POINT_GROUP / LANES };
    vector sums[VECTORS] = {0};
    for (index_t j = 0; j < t->n; j += POINT_GROUP) {
        const real *z = t->z + j * t->d + axis * POINT_GROUP;
        for (index_t i = 0; i < t->m; i++) {
            const real x = t->x[i * t->d + axis];
            UNROLLED for (int v = 0; v < VECTORS; v++) {
                const index_t at = i * t->ldt + j + v * LANES;
                const vector gap = x - AT(z + v * LANES), entry = AT(t->tile + at) * gap * gap;
                if (out)
                    AT(out + at) = entry;
                else
                    sums[v] += entry;
            }
        }
    }
    for (int v = 1; v < VECTORS; v++)
        sums[0] += sums[v];
    return sum_of_lanes(sums[0]);
}

/* Multiplies the tile by weights, entry by entry, clears its padding, and returns its sum. */
static double weigh_tile(const kernel_task *t, const real *weights, index_t ldw)
{
    const index_t padded = (t->n + POINT_GROUP - 1) & -POINT_GROUP;
    vector sums = {0};
    for (real *row = t->tile; row < t->tile + t->m * t->ldt; row += t->ldt, weights += ldw) {
        index_t j = 0;
        for (; j + LANES <= t->n; j += LANES)
            sums += AT(row + j) *= AT(weights + j);
        for (; j < t->n; j++)
            sums[0] += row[j] *= weights[j];
        for (; j < padded; j++)
            row[j] = 0;
    }
    return sum_of_lanes(sums);
}

static void kernel_tile(const kernel_task *t)
{
    const index_t n = (t->n + POINT_GROUP - 1) & -POINT_GROUP;
    index_t i = 0;
    for (; i + ROWS <= t->m; i += ROWS)
        kernel_rows(ROWS, t, i, n);
    for (; i < t->m; i++)
        kernel_rows(1, t, i, n);
    if (t->kind / FAMILIES >= AXIS_SLOPE)
        along_axis(t, t->kind / FAMILIES - AXIS_SLOPE, t->tile);
}
