/* Which vector instructions the processor has, and the operating system saves. */
#include "simd.h"

#if X86 && GNU
#include <cpuid.h>
#define CPUID(leaf, r) __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3])
static unsigned saved_registers(void)
{
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0)); /* or it may be run before it is allowed */
    return low;
}
#elif X86
#include <intrin.h>
#define CPUID(leaf, r) __cpuidex((int *)r, leaf, 0)
#define saved_registers() ((unsigned)_xgetbv(0))
#endif

#define HAS(bits, wanted) (((bits) & (wanted)) == (wanted))

/* 0 for none beyond the compiler's default, 1 for AVX2 and FMA, 2 for AVX-512 F and VL. */
static int vector_level(void)
{
#if X86
    const unsigned fma = 1u << 12, xgetbv = 1u << 27, avx2 = 1u << 5;
    const unsigned avx512 = 1u << 16 | 1u << 31, ymm = 0x06, zmm = 0xE6;
    unsigned highest[4], basic[4], extended[4];
    CPUID(0, highest);
    CPUID(1, basic);
    if (highest[0] < 7 || !HAS(basic[2], fma | xgetbv))
        return 0;
    CPUID(7, extended);
    if (HAS(extended[1], avx2) && HAS(saved_registers(), ymm))
        return 1 + (HAS(extended[1], avx512) && HAS(saved_registers(), zmm));
#endif
    return 0;
}
