/* The loops of lanes_rows.h, compiled for two precisions and two instruction sets. */
#include "lanes.h"

#include "simd.h"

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

void lanes_sweep(const Lanes *job, int single, int avx2)
{
    if (avx2)
        sweep_avx2(job, single);
    else
        single ? sweep_float(job) : sweep_double(job);
}
