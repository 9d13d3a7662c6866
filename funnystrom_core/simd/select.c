/* Which instruction sets this processor runs. */
#include "loops.h"

#define DEFINE_SET(isa)                                                                           \
    extern draw_t draw_bits_##isa, draw_normals_##isa;                                            \
    extern const loop_table float_##isa, double_##isa;                                            \
    static const instruction_set isa = {#isa, draw_bits_##isa, draw_normals_##isa, &float_##isa,  \
                                        &double_##isa};

DEFINE_SET(baseline)
#ifdef __x86_64__
DEFINE_SET(avx2)
DEFINE_SET(avx512)
#endif

const instruction_set *supported_instruction_set(int i)
{
    if (i == 0)
        return &baseline;
#ifdef __x86_64__
    if (i == 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &avx2;
    if (i == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        return &avx512;
#endif
    return NULL;
}
