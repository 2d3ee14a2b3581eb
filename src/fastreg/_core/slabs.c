/* The loops of slabs_runs.h, compiled for two precisions and two instruction sets.
   AVX-512 gains nothing here, since most of the time goes to single loads and stores. */
#include "slabs.h"

#include <math.h>
#include <string.h>

#include "simd.h"

#define ROOM (MOST_SLABS + 16) /* in the buffers, which are filled a vector at a time */
#define COUNT4(k) k, k + 1, k + 2, k + 3
#define COUNT16(k) COUNT4(k), COUNT4(k + 4), COUNT4(k + 8), COUNT4(k + 12)
#define COUNT32(k) COUNT16(k), COUNT16(k + 16)
#define FLOOR(at) (sizeof(at) == sizeof(float) ? floorf((float)(at)) : (REAL)floor(at))

/* Two pairs as four lanes, and back. Compilers do best if they see a pair of floats as a double. */
#define JOIN(both, one, two) \
    if (sizeof(both) == 2 * sizeof(double)) { \
        VECTOR(doubles, double, 2); \
        double first, second; \
        memcpy(&first, one, sizeof(double)), memcpy(&second, two, sizeof(double)); \
        const doubles joined = {first, second}; \
        memcpy(&both, &joined, sizeof(joined)); \
    } else { \
        const quad joined = {(*one)[0], (*one)[1], (*two)[0], (*two)[1]}; \
        memcpy(&both, &joined, sizeof(joined)); \
    }
#define SPLIT(both, one, two) \
    if (sizeof(both) == 2 * sizeof(double)) { \
        VECTOR(doubles, double, 2); \
        doubles parts; \
        memcpy(&parts, &both, sizeof(parts)); \
        const double first = parts[0], second = parts[1]; \
        memcpy(two, &second, sizeof(double)), memcpy(one, &first, sizeof(double)); \
    } else { \
        (*two)[0] = both[2], (*two)[1] = both[3], (*one)[0] = both[0], (*one)[1] = both[1]; \
    }

#define REAL float
#define NAME(name) name##_float
#include "slabs_runs.h"
#undef REAL
#undef NAME

#define REAL double
#define NAME(name) name##_double
#include "slabs_runs.h"

AVX2 static void sweep_avx2(const Slabs *job, int single)
{
    single ? sweep_float(job, X86) : sweep_double(job, X86);
}

void slabs_sweep(Slabs *job, int single, int simd)
{
    int32_t steps[ROOM];
    EACH(k, ROOM) steps[k] = LESSER(k, job->last - job->first) * job->strides[0];
    job->steps = steps, job->one = 1;
    if (simd)
        sweep_avx2(job, single);
    else
        single ? sweep_float(job, 0) : sweep_double(job, 0);
}
