/* The loops of segments_loops.h, compiled for two precisions and three instruction sets. */
#include "segments.h"

#include "simd.h"

#define LINE 64      /* bytes */
#define ROWS_AHEAD 6 /* segments between the one in use and the one whose data are being fetched */
#define AHEAD 2048   /* and bytes, for the values */

#define TARGET
#define BYTES 16
#define SET(name) name##_portable
#include "segments_loops.h"

#if X86
#define TARGET AVX2
#define BYTES 32
#define SET(name) name##_avx2
#include "segments_loops.h"
#define TARGET AVX512
#define BYTES 64
#define SET(name) name##_avx512
#include "segments_loops.h"
#endif

#define BOTH(set) {sweep_double_##set, sweep_float_##set}

void segments_sweep(const Segments *job, int single, int simd)
{
#if X86
    static void (*const sweeps[][2])(const Segments *) = {BOTH(portable), BOTH(avx2), BOTH(avx512)};
#else
    static void (*const sweeps[][2])(const Segments *) = {BOTH(portable)};
#endif
    sweeps[X86 * LESSER(simd, job->lines ? 2 : 1)][single](job); /* one vector gains no more */
}
