/* Products of dense blocks. GEMM copies both factors before it starts, and for a tall block that
 * takes as long as the arithmetic. These loops copy only X, and read A while they compute. */

enum {
    LINE = 64,               /* bytes that the cache moves together */
    DEPTH = 256,             /* of one sum over rows of Aᵀ */
    SHORT_ROW = 1280,        /* bytes, up to which such rows are read as one stream */
    STREAMED_ROW = 8192,     /* the same for rows of A, where X is narrow */
    WIDEST = 1536,           /* bytes of a row of X that are packed together */
    PACKED_BYTES = SCRATCH_BYTES - DEPTH * LINE
};

/* Memory that will be needed soon. A tile asks for one address of it at each step of its sum. */
typedef struct {
    const char *at;
    index_t step;
} lookahead;

static inline index_t least(index_t a, index_t b) { return a < b ? a : b; }

/* The first columns of some vectors, one for each row. */
static __attribute__((noinline)) void store_part(index_t rows, index_t columns, const vector *part,
                                                 real *y, index_t ldy, index_t adding)
{
    for (index_t i = 0; i < rows; i++, y += ldy)
        UNROLLED for (int c = 0; c < LANES - 1; c++)
            if (c < columns)
                y[c] = adding ? y[c] + part[i][c] : part[i][c];
}

/* A tile of fewer than ROWS rows repeats its last one: fewer sums would wait for each other. */
TILE tile_of(index_t rows, int vectors, index_t row_step, index_t column_step,
             const product_task *t, lookahead next)
{
    const real *a = t->a, *x = t->x;
    real *y = t->y;
    const index_t ldx = t->ldx, ldy = t->ldy;
    vector sums[ROWS][ACROSS] = {0};
    for (const real *end = x + t->p * ldx; x < end; x += ldx, a += column_step) {
        __builtin_prefetch(next.at, 0, 2);
        next.at += next.step;
        UNROLLED for (int i = 0; i < ROWS; i++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[i][v] += a[least(i, rows - 1) * row_step] * AT(x + v * LANES);
    }

    const index_t adding = t->adding, odd = t->k % LANES;
    vector last[ROWS];
    UNROLLED for (int i = 0; i < ROWS; i++)
        UNROLLED for (int v = 0; v < vectors; v++)
            if (i >= rows)
                continue;
            else if (v == vectors - 1 && odd)
                last[i] = sums[i][v];
            else if (adding)
                AT(y + i * ldy + v * LANES) += sums[i][v];
            else
                AT(y + i * ldy + v * LANES) = sums[i][v];
    if (odd)
        store_part(rows, odd, last, y + (vectors - 1) * LANES, ldy, adding);
}

/* A task of at most one tile. X may be read to the end of its last vector. */
static __attribute__((noinline)) void tile(const product_task *t, lookahead next)
{
    UNROLLED for (int vectors = 1; vectors <= ACROSS; vectors++)
        if ((t->k + LANES - 1) / LANES != vectors)
            continue;
        else if (t->m == ROWS && t->row_step == 1)
            tile_of(ROWS, vectors, 1, t->column_step, t, next);
        else if (t->m == ROWS)
            tile_of(ROWS, vectors, t->row_step, 1, t, next);
        else
            tile_of(t->m, vectors, t->row_step, t->column_step, t, next);
}

/* The columns of the next tile, out of those left. A tile of one vector is slow, so the one before
 * leaves it a second if it can. */
static inline index_t tile_width(index_t left)
{
    const index_t vectors = (left + LANES - 1) / LANES;
    return LANES * least(vectors, ACROSS - (vectors == ACROSS + 1 && ACROSS > 2));
}

/* The columns of X for each tile, one after another, aligned and padded with zeros. */
static void pack(const product_task *t, real *packed)
{
    const index_t p = t->p, k = t->k, ldx = t->ldx;
    const real *x = t->x;
    for (index_t first = 0; first < p; first += 8) /* rows that are read side by side */
        for (index_t j = 0, width; j < k; j += width) {
            width = tile_width(k - j);
            const index_t whole = least(width, (k - j) & -LANES);
            for (index_t l = first; l < least(first + 8, p); l++) {
                const real *from = x + l * ldx + j;
                real *to = packed + j * p + l * width;
                UNROLLED for (int c = 0; c < ACROSS * LANES; c += LANES)
                    if (c < whole)
                        AT(to + c) = AT(from + c);
                if (whole < width) {
                    AT(to + whole) = (vector){0};
                    UNROLLED for (int c = 0; c < LANES - 1; c++)
                        if (j + whole + c < k)
                            to[whole + c] = from[whole + c];
                }
            }
        }
}

/* What the tile in row i and column j, the nth of its row, should ask for. The processor cannot
 * see that by itself, as a tile reads many rows at once. It must not ask for what lies beyond the
 * factors: that may be unmapped, and then each request walks the page tables again. */
static inline lookahead ahead_of(const product_task *t, int last, index_t i, index_t nth,
                                 index_t across)
{
    const index_t size = sizeof(real), ld = t->row_step * t->column_step;
    const real *a = t->a + i * t->row_step;
    if (t->column_step == 1 && across < ROWS && ld * size <= STREAMED_ROW && ld < 2 * t->p
        && i + 2 * ROWS <= t->m) { /* an even share of the next rows, as one stream */
        const index_t share = ROWS * ld * size / across;
        return (lookahead){(const char *)(a + ROWS * ld) + nth * share, share / t->p};
    }
    if (t->column_step == 1) { /* one of the next rows */
        const index_t row = least(i + ROWS + nth % ROWS, t->m - 1);
        return (lookahead){(const char *)(t->a + row * ld), across > 1 ? size : 0};
    }
    if (ld * size > SHORT_ROW) /* further along the same ones */
        return (lookahead){(const char *)a + 3 * LINE, nth ? 0 : ld * size};
    if (last)
        return (lookahead){(const char *)a, 0};

    /* An even share of the next rows of Aᵀ, and then of X. */
    const index_t step = (ld + t->ldx) * size / ((t->m + ROWS - 1) / ROWS * across) + 1;
    const index_t done = (i / ROWS * across + nth) * step * t->p, whole = t->p * ld * size;
    return (lookahead){done < whole ? (const char *)t->a + whole + done
                                    : (const char *)(t->x + t->p * t->ldx) + done - whole, step};
}

/* A task whose X fits in the cache. Unless it is the `last`, more rows of X follow. */
static void cached_product(const product_task *t, int last, real *scratch)
{
    real *strip = scratch, *packed = scratch + DEPTH * LINE / sizeof(real);
    const index_t across = (t->k + ACROSS * LANES - 1) / (ACROSS * LANES);
    pack(t, packed);
    for (index_t i = 0; i < t->m; i += ROWS) {
        const index_t k = i < t->whole_rows ? t->k : least(t->k, i + ROWS - t->diagonal);
        product_task part = *t;
        part.m = least(ROWS, t->m - i), part.a += i * t->row_step;
        if (t->column_step * sizeof(real) > SHORT_ROW && k > ACROSS * LANES && part.m == ROWS) {
            /* Each step would lie on a page of its own, for every tile of the row. */
            for (index_t l = 0; l < t->p; l++)
                memcpy(strip + l * ROWS, part.a + l * t->column_step, ROWS * sizeof(real));
            part.a = strip, part.column_step = ROWS;
        }
        for (index_t j = 0, nth = 0; j < k; j += part.ldx, nth++) {
            part.ldx = tile_width(t->k - j), part.x = packed + j * t->p;
            part.k = least(least(part.ldx, t->k - j), (k - j + LANES - 1) & -LANES);
            part.p = t->upper ? least(t->p, t->diagonal + j + part.k) : t->p;
            part.y = t->y + i * t->ldy + j;
            if (t->p > 64 || t->upper)
                for (index_t r = 0; r < part.m; r++)
                    for (index_t c = 0; c < part.k; c += LINE / sizeof(real))
                        __builtin_prefetch(part.y + r * t->ldy + c, 1, 2);
            tile(&part, ahead_of(t, last, i, nth, across));
        }
    }
}

/* The length of equal parts of n, each a multiple of `unit` and at most about `most`. */
static inline index_t part_of(index_t n, index_t most, index_t unit)
{
    const index_t parts = (n + most - 1) / most;
    return ((n + parts - 1) / parts + unit - 1) / unit * unit;
}

static void product(const product_task *t, real *scratch)
{
    const index_t width = part_of(t->k, WIDEST / sizeof(real), ACROSS * LANES);
    index_t depth = PACKED_BYTES / sizeof(real) / ((least(width, t->k) + LANES - 1) & -LANES);
    if (t->column_step != 1) {
        const int short_rows = t->column_step * sizeof(real) <= SHORT_ROW;
        depth = least(depth, t->k <= ACROSS * LANES ? 32 : short_rows ? 64 : DEPTH);
    }
    depth = part_of(t->p, depth, 1);
    for (index_t l = 0; l < t->p; l += depth)
        for (index_t j = 0; j < t->k; j += width) {
            product_task part = *t;
            part.p = least(depth, t->p - l), part.k = least(width, t->k - j);
            part.a += l * t->column_step, part.x += l * t->ldx + j, part.y += j;
            part.adding |= l > 0, part.diagonal = j;
            cached_product(&part, l + depth >= t->p, scratch);
        }
}

/* The same for factors that are already in the nearest caches, with whole vectors of columns. */
static void small_product(const product_task *t)
{
    product_task part = *t;
    for (index_t j = 0; j < t->k; j += part.k) {
        part.k = tile_width(t->k - j), part.x = t->x + j;
        for (index_t i = 0; i < t->m; i += ROWS) {
            part.m = least(ROWS, t->m - i);
            part.a = t->a + i * t->row_step, part.y = t->y + i * t->ldy + j;
            tile(&part, (lookahead){(const char *)part.x, 0});
        }
    }
}
