/* One body, compiled for two precisions and for two instruction sets, chosen at run time. */
#include "lanes.h"

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define QUAD(T) typedef T quad __attribute__((vector_size(4 * sizeof(T)), aligned(4), may_alias))
#define ADD_PRODUCT(sum, a, b) ((sum) += (a) * (b))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#else
#define INLINE static inline
#define QUAD(T) typedef T quad[4]
#define ADD_PRODUCT(sum, a, b) for (int l = 0; l < 4; l++) (sum)[l] += (a)[l] * (b)[l]
#define PREFETCH(address)
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define AVX2 __attribute__((target("avx2,fma")))
int lanes_have_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
#define AVX2
int lanes_have_avx2(void) { return 0; }
#endif

#define EACH_VECTOR for (int c = 0; c < count; c++)

/* Both loops fetch half of the next row, so that memory streams while either one computes. */
#define DEFINE_SWEEP(NAME, T)                                                                  \
    INLINE void NAME(const Lanes *job, const int count)                                        \
    {                                                                                          \
        QUAD(T);                                                                               \
        const quad *values = job->values;                                                      \
        const uint32_t *starts = job->starts;                                                  \
        const T *x = job->x;                                                                   \
        T *z = job->z;                                                                         \
        const ptrdiff_t pitch = job->pitch;                                                    \
        const size_t stream = x && z ? sizeof(quad) : 2 * sizeof(quad);                        \
        for (ptrdiff_t r = job->first; r < job->last; r++) {                                   \
            const ptrdiff_t begin = job->indptr[r], end = job->indptr[r + 1];                  \
            uintptr_t ahead = (uintptr_t)(values + end);                                       \
            quad even[4] = {{0}}, odd[4] = {{0}};                                              \
            ptrdiff_t w;                                                                       \
            if (x) {                                                                           \
                for (w = begin; w + 1 < end; w += 2, ahead += stream) {                        \
                    const T *a = x + starts[w], *b = x + starts[w + 1];                        \
                    PREFETCH(ahead);                                                           \
                    EACH_VECTOR {                                                              \
                        ADD_PRODUCT(even[c], values[w], *(const quad *)(a + c * pitch));       \
                        ADD_PRODUCT(odd[c], values[w + 1], *(const quad *)(b + c * pitch));    \
                    }                                                                          \
                }                                                                              \
                if (w < end)                                                                   \
                    EACH_VECTOR ADD_PRODUCT(even[c], values[w],                                \
                                            *(const quad *)(x + starts[w] + c * pitch));       \
            }                                                                                  \
            EACH_VECTOR {                                                                      \
                T *y = (T *)job->y + c * job->y_pitch + job->rows[r];                          \
                T gain = job->gain ? (T)job->gain[c * job->gain_pitch + job->rows[r]] : 1;     \
                if (x)                                                                         \
                    *y += gain * (((even[c][0] + odd[c][0]) + (even[c][1] + odd[c][1]))        \
                                  + ((even[c][2] + odd[c][2]) + (even[c][3] + odd[c][3])));    \
                for (int l = 0; l < 4; l++)                                                    \
                    even[c][l] = gain * *y;                                                    \
            }                                                                                  \
            if (z) {                                                                           \
                for (w = begin; w + 1 < end; w += 2, ahead += stream) {                        \
                    T *a = z + starts[w], *b = z + starts[w + 1];                              \
                    PREFETCH(ahead);                                                           \
                    EACH_VECTOR ADD_PRODUCT(*(quad *)(a + c * pitch), values[w], even[c]);     \
                    EACH_VECTOR ADD_PRODUCT(*(quad *)(b + c * pitch), values[w + 1], even[c]); \
                }                                                                              \
                if (w < end)                                                                   \
                    EACH_VECTOR ADD_PRODUCT(*(quad *)(z + starts[w] + c * pitch), values[w],   \
                                            even[c]);                                          \
            }                                                                                  \
        }                                                                                      \
    }

DEFINE_SWEEP(sweep_float, float)
DEFINE_SWEEP(sweep_double, double)

INLINE void sweep_any(const Lanes *job, int single)
{
    if (job->count == 1)
        single ? sweep_float(job, 1) : sweep_double(job, 1);
    else if (job->count == 2)
        single ? sweep_float(job, 2) : sweep_double(job, 2);
    else
        single ? sweep_float(job, 4) : sweep_double(job, 4);
}

AVX2 static void sweep_avx2(const Lanes *job, int single) { sweep_any(job, single); }

void lanes_sweep(const Lanes *job, int single, int avx2)
{
    if (avx2)
        sweep_avx2(job, single);
    else
        sweep_any(job, single);
}
