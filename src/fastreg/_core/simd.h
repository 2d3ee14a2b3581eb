/* What the C kernels share: they are compiled once for any processor, and again for AVX2. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) || defined(__clang__)
#define GNU 1
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#else
#define GNU 0
#define INLINE static __forceinline
#endif

/* MSVC has no vector types. -DVECTORS=0 takes its path with any compiler. */
#ifndef VECTORS
#define VECTORS GNU
#endif

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define X86 1
#else
#define X86 0
#endif

#if X86 && GNU
#define AVX2 __attribute__((target("avx2,fma")))
#define AVX512 __attribute__((target("avx512f,avx512vl,avx2,fma")))
#else /* MSVC lets any function use any intrinsic */
#define AVX2
#define AVX512
#endif

#if X86 && !GNU
#define PREFETCH(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#elif !GNU
#define PREFETCH(address)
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
#elif X86 /* arrays, by SSE2; a size is then a multiple of 16 bytes */
#include <emmintrin.h>
#define VECTOR(name, type, size) typedef type name[size]
#define ADD_BY(kind, sum, factor, b, size) \
    for (int l_ = 0; l_ < (size); l_ += 16 / sizeof((sum)[0])) \
        _mm_storeu_##kind((void *)((sum) + l_), _mm_add_##kind(LOAD(kind, sum), \
                                                _mm_mul_##kind(factor, LOAD(kind, b))))
#define LOAD(kind, array) _mm_loadu_##kind((const void *)((array) + l_))
#define ADD_EITHER(sum, floats, doubles, b, size) do { \
        if (sizeof((sum)[0]) == sizeof(float)) \
            ADD_BY(ps, sum, floats, b, size); \
        else \
            ADD_BY(pd, sum, doubles, b, size); \
    } while (0)
#define ADD_PRODUCT(sum, a, b, size) ADD_EITHER(sum, LOAD(ps, a), LOAD(pd, a), b, size)
#define ADD_MULTIPLE(sum, factor, b, size) \
    ADD_EITHER(sum, _mm_set1_ps((float)(factor)), _mm_set1_pd(factor), b, size)
#else
#define VECTOR(name, type, size) typedef type name[size]
#define ADD_PRODUCT(sum, a, b, size) EACH(l_, size) (sum)[l_] += (a)[l_] * (b)[l_]
#define ADD_MULTIPLE(sum, factor, b, size) EACH(l_, size) (sum)[l_] += (factor) * (b)[l_]
#endif

/* NAME adds the precision to a name, and NAMED a number before that. */
#define NAMED(name, number) NUMBERED(name, number)
#define NUMBERED(name, number) NAME(name##number)
