/* The table of loops for one precision (REAL) and one instruction set (ISA, VECTOR_BYTES). */
#include <math.h>
#include <string.h>

#include "loops.h"

#ifdef REAL_IS_DOUBLE
typedef uint64_t integer;
#else
typedef uint32_t integer;
#endif
typedef integer bits __attribute__((vector_size(VECTOR_BYTES)));
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
enum { LANES = VECTOR_BYTES / sizeof(real) };

/* A tile has ROWS × ACROSS vectors: what 16 or 32 registers can hold. */
enum { ROWS = 6, ACROSS = VECTOR_BYTES == 64 ? 4 : 2 };

/* Functions marked so take their tile's shape as constants, and keep the tile in registers. */
#define TILE static inline __attribute__((always_inline)) void
#define UNROLLED _Pragma("GCC unroll 16")
#define AT(pointer) (*(vector *)(pointer))

/* A store to an aligned address that spares the caches, and so the fetch of the line that it
 * overwrites. Other threads see it only after a FENCE. */
#if defined(__x86_64__) && VECTOR_BYTES > 16
#define STREAM(pointer, value) __asm__("vmovntps %1, %0" : "=m"(AT(pointer)) : "v"(value))
#define FENCE() __asm__ volatile("sfence" ::: "memory")
#else
#define STREAM(pointer, value) (AT(pointer) = (value))
#define FENCE()
#endif

#include "dense.h"
#include "kernel.h"
#include "product.h"
#include "sparse.h"

const loop_table JOIN(REAL, ISA) = {
    LANES,     product,        small_product, csr_product, sign_product, combine,  dots,
    row_norms, column_squares, kernel_tile,   weigh_tile,  along_axis,   scan_row,
};
