/* What the C kernels share: they are compiled once for any processor, and again for AVX2. */
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#define VECTORS 1
#else
#define INLINE static __forceinline
#define PREFETCH(address)
#define VECTORS 0
#define restrict __restrict
#endif

#if VECTORS && defined(__x86_64__)
#define X86 1
#define AVX2 __attribute__((target("avx2,fma")))
#define AVX512 __attribute__((target("avx512f,avx512vl,avx2,fma")))
#define HAVE_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define HAVE_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl"))
#else
#define X86 0
#define AVX2
#define AVX512
#define HAVE_AVX2 0
#define HAVE_AVX512 0
#endif

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

/* A type of `size` values that may lie anywhere, and arithmetic on it. */
#if VECTORS
#define VECTOR(name, type, size) \
    typedef type name __attribute__((vector_size((size) * sizeof(type)), aligned(4), may_alias))
#define ADD_PRODUCT(sum, a, b, size) ((sum) += (a) * (b))
#define ADD_MULTIPLE(sum, factor, b, size) ((sum) += (factor) * (b))
#else
#define VECTOR(name, type, size) typedef type name[size]
#define ADD_PRODUCT(sum, a, b, size) EACH(l_, size) (sum)[l_] += (a)[l_] * (b)[l_]
#define ADD_MULTIPLE(sum, factor, b, size) EACH(l_, size) (sum)[l_] += (factor) * (b)[l_]
#endif

/* NAME adds the precision to a name, and NAMED a number before that. */
#define NAMED(name, number) NUMBERED(name, number)
#define NUMBERED(name, number) NAME(name##number)
