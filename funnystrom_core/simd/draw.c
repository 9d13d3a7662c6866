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

/* Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) on the counter (column, stream, quad). */
void JOIN(draw_bits, ISA)(uint64_t key, uint32_t stream, uint64_t quad, uint32_t column,
                          index_t width, void *out)
{
    uint32_t(*restrict bits)[DRAW_WIDTH] = out;
    const int padded = (int)(width + LANES - 1) & -LANES;
    for (int j = 0; j < padded; j++) {
        uint32_t c0 = column + j, c1 = stream, c2 = quad, c3 = quad >> 32;
        uint32_t k0 = key, k1 = key >> 32;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) {
            const uint64_t p0 = (uint64_t)0xD2511F53u * c0, p1 = (uint64_t)0xCD9E8D57u * c2;
            c0 = (uint32_t)(p1 >> 32) ^ c1 ^ k0;
            c2 = (uint32_t)(p0 >> 32) ^ c3 ^ k1;
            c1 = p1;
            c3 = p0;
            k0 += 0x9E3779B9u;
            k1 += 0xBB67AE85u;
        }
        bits[0][j] = c0, bits[1][j] = c1, bits[2][j] = c2, bits[3][j] = c3;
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
