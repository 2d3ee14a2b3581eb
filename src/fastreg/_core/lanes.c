/* The loops of lanes_rows.h, compiled for two precisions and two instruction sets. */
#include "lanes.h"

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define QUAD typedef REAL quad __attribute__((vector_size(4 * sizeof(REAL)), aligned(4), may_alias))
#define ADD_PRODUCT(sum, a, b) ((sum) += (a) * (b))
#define ADD_MULTIPLE(sum, factor, b) ((sum) += (factor) * (b))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#else
#define INLINE static inline
#define QUAD typedef REAL quad[4]
#define ADD_PRODUCT(sum, a, b) for (int l = 0; l < 4; l++) (sum)[l] += (a)[l] * (b)[l]
#define ADD_MULTIPLE(sum, factor, b) for (int l = 0; l < 4; l++) (sum)[l] += (factor) * (b)[l]
#define PREFETCH(address)
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define AVX2 __attribute__((target("avx2,fma")))
#define HAVE_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define AVX2
#define HAVE_AVX2 0
#endif

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define AHEAD 8192 /* bytes between the window in use and the one being fetched */

#define REAL float
#define NAME(name) name##_float
#include "lanes_rows.h"
#undef REAL
#undef NAME

#define REAL double
#define NAME(name) name##_double
#include "lanes_rows.h"

AVX2 static void sweep_avx2(const Lanes *job, int single)
{
    single ? sweep_float(job) : sweep_double(job);
}

int lanes_have_avx2(void) { return HAVE_AVX2; }

void lanes_sweep(const Lanes *job, int single, int avx2)
{
    if (avx2)
        sweep_avx2(job, single);
    else
        single ? sweep_float(job) : sweep_double(job);
}
