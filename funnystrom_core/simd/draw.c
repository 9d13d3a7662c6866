/* Random entries fixed by key and position.
 *
 * Saved sketches draw their Ω again from these functions, so their output is part of the file
 * format and must never change. They use only correctly rounded IEEE operations.
 *
 * One call gives rows 4·quad … 4·quad + 3 of `width` columns, as out[4][DRAW_WIDTH]. */
#include <math.h>
#include <string.h>

#include "loops.h"

enum { LANES = VECTOR_BYTES / 4 };
typedef uint32_t words __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef uint64_t pairs __attribute__((vector_size(VECTOR_BYTES)));
#define AT(pointer) (*(words *)(pointer))

/* The 64-bit products of the low halves of x and y. Compilers do not find the one instruction. */
#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDENING_PRODUCT(x, y) (pairs) _mm512_mul_epu32((__m512i)(x), (__m512i)(y))
#elif defined(__AVX2__) && VECTOR_BYTES == 32
#include <immintrin.h>
#define WIDENING_PRODUCT(x, y) (pairs) _mm256_mul_epu32((__m256i)(x), (__m256i)(y))
#elif defined(__SSE2__) && VECTOR_BYTES == 16
#include <emmintrin.h>
#define WIDENING_PRODUCT(x, y) (pairs) _mm_mul_epu32((__m128i)(x), (__m128i)(y))
#else
#define WIDENING_PRODUCT(x, y) (((x) & 0xFFFFFFFFu) * (y))
#endif

static inline words high_product(words x, uint32_t factor)
{
    const pairs y = (pairs){0} + factor;
    const pairs even = WIDENING_PRODUCT((pairs)x, y), odd = WIDENING_PRODUCT((pairs)x >> 32, y);
    return (words)(even >> 32 | (odd & 0xFFFFFFFF00000000u));
}

/* Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) on the counter (column, stream, quad). */
void JOIN(draw_bits, ISA)(uint64_t key, uint32_t stream, uint64_t quad, uint32_t column,
                          index_t width, void *out)
{
    uint32_t(*bits)[DRAW_WIDTH] = out;
    const int padded = (int)(width + LANES - 1) & -LANES;
    uint32_t *c0 = bits[0], *c1 = bits[1], *c2 = bits[2], *c3 = bits[3];
    uint32_t k0 = key, k1 = key >> 32;
    for (int j = 0; j < padded; j++)
        c0[j] = column + j, c1[j] = stream, c2[j] = quad, c3[j] = quad >> 32;
    /* Rounds are the outer loop: within one, the columns do not wait for each other. */
    for (int round = 0; round < 10; round++, k0 += 0x9E3779B9u, k1 += 0xBB67AE85u)
        for (int j = 0; j < padded; j += LANES) {
            const words x0 = AT(c0 + j), x2 = AT(c2 + j);
            AT(c0 + j) = high_product(x2, 0xCD9E8D57u) ^ AT(c1 + j) ^ k0;
            AT(c2 + j) = high_product(x0, 0xD2511F53u) ^ AT(c3 + j) ^ k1;
            AT(c1 + j) = x2 * 0xCD9E8D57u;
            AT(c3 + j) = x0 * 0xD2511F53u;
        }
}

static inline uint32_t as_bits(float x)
{
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static inline float as_float(uint32_t bits)
{
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* √(−2 log u) for u = (2·⌊bits/4⌋ + 1)/2³¹. With u = 2ᵉm and m near 1, log m is the series of
 * 2·atanh((m − 1)/(m + 1)). */
static inline float radius(uint32_t bits)
{
    const uint32_t root_half = 0x3F3504F3u;
    const uint32_t shifted = as_bits((float)(int32_t)(bits >> 1 | 1)) - root_half;
    const float halvings = (float)(31 - (int32_t)(shifted >> 23));
    const float m = as_float((shifted & 0x007FFFFFu) + root_half);
    const float s = (m - 1) / (m + 1), z = s * s;
    const float log_m2 = s * (4 + z * (4.f / 3 + z * (4.f / 5 + z * (4.f / 7))));
    return sqrtf(halvings * 1.38629436f - log_m2);
}

/* Box–Muller. The angle is π/4 + x for x uniform in ±π/4, and two more bits give the signs. */
void JOIN(draw_normals, ISA)(uint64_t key, uint32_t stream, uint64_t quad, uint32_t column,
                             index_t width, void *out)
{
    float(*restrict normals)[DRAW_WIDTH] = out;
    uint32_t bits[4][DRAW_WIDTH];
    const int padded = (int)(width + LANES - 1) & -LANES;
    JOIN(draw_bits, ISA)(key, stream, quad, column, width, bits);
    for (int i = 0; i < 4; i += 2)
        for (int j = 0; j < padded; j++) {
            const uint32_t angle = bits[i + 1][j];
            const float r = radius(bits[i][j]) * 0.70710678f;
            const float x = (float)(int32_t)(angle << 2) * (0.78539816f / 2147483648.f), z = x * x;
            const float sine = x * (1 + z * (-1.f / 6 + z * (1.f / 120 + z * (-1.f / 5040))));
            const float cosine =
                1 + z * (-1.f / 2 + z * (1.f / 24 + z * (-1.f / 720 + z * (1.f / 40320))));
            normals[i][j] = as_float(as_bits(r * (cosine - sine)) ^ (angle & 0x80000000u));
            normals[i + 1][j] = as_float(as_bits(r * (cosine + sine)) ^ (angle << 1 & 0x80000000u));
        }
}
