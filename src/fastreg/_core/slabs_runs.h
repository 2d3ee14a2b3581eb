/* Rays through a few slabs, in the precision REAL. slabs.c includes this once for each. */

/* Along one cross axis, in slab k: the lower of the ray's two cells, and its share of the ray. */
INLINE REAL NAME(share)(REAL at, REAL inverse, REAL whole, int32_t *cell, const int simd)
{
    REAL below = simd ? FLOOR(at) : (REAL)(int32_t)at; /* plain x86 has no instruction for it */
    if (!simd)
        below -= at < below;
    const REAL share = (below + 1 - at) * inverse;
    *cell = (int32_t)below;
    return LESSER(share, whole);
}

static const REAL NAME(counting)[ROOM] = {COUNT32(0), COUNT32(32), COUNT32(64), COUNT32(96)};

/* The places and weights of `count` slabs from slab `first`, in each of which the ray goes from
   the share `from` to the share `to`. Row r of `weights` has a pair of neighbours for each slab.

   Positions are taken from the nearest grid line, so that even in single precision a ray that
   runs close to a line is on its right side. */
INLINE void NAME(trace)(const Slabs *job, const Run *run, int first, int count, double from,
                        double to, int32_t *restrict places, REAL *restrict weights, const int axes,
                        const int simd)
{
    REAL low[2], slope[2], inverse[2];
    int32_t place = first * job->strides[0];
    const int32_t across = job->strides[1];
    const REAL part = (REAL)((to - from) * job->one);
    EACH(a, axes - 1) {
        const double s = run->slope[a], at = run->low[a] + first * s + (s > 0 ? from : to - 1) * s;
        const int32_t line = (int32_t)(at + 2.5) - 2; /* the padding keeps `at` above -2 */
        low[a] = (REAL)(at - line), slope[a] = (REAL)s;
        inverse[a] = (REAL)run->inverse[a];
        place += line * (a == axes - 2 ? 1 : across);
    }
#define SHARE(a, k, cell) \
    NAME(share)(low[a] + NAME(counting)[k] * slope[a], inverse[a], part, cell, simd)
    if (axes == 2) {
        EACH(k, count) {
            int32_t j;
            const REAL a = SHARE(0, k, &j);
            places[k] = place + job->steps[k] + j;
            weights[2 * k] = a, weights[2 * k + 1] = part - a;
        }
        return;
    }
    /* If the slopes have one sign, the ray is in both lower cells from the same end of the slab. */
    const int alike = (run->slope[0] > 0) == (run->slope[1] > 0);
    const REAL turn = alike ? 0 : 1, sign = alike ? 1 : -1;
    EACH(k, count) {
        int32_t i, j;
        const REAL a = SHARE(0, k, &i);
        const REAL b = SHARE(1, k, &j);
        const REAL other = turn * part + sign * b, both = turn * a + sign * LESSER(a, other);
        places[k] = place + job->steps[k] + i * across + j;
        weights[2 * k] = both, weights[2 * k + 1] = a - both;
        weights[2 * (ROOM + k)] = b - both;
        weights[2 * (ROOM + k) + 1] = (part - a) - (b - both);
    }
}

/* For a single vector, the pairs of two slabs fill four lanes. */
INLINE void NAME(pairs1)(const Slabs *job, int count, const int32_t *restrict places,
                         const REAL *restrict weights, REAL *restrict sum, const int rows)
{
    VECTOR(pair, REAL, 2);
    VECTOR(quad, REAL, 4);
    REAL *const cells[2] = {job->cells, (REAL *)job->cells + job->strides[1]};
    const REAL scale = *sum;
    const int back = job->back;
    quad total[2] = {{0}};
#define TWO_SLABS(action) \
    for (ptrdiff_t k = 0; k < count; k += 4) EACH(set, 2) { \
        const ptrdiff_t here = places[k + 2 * set], next = places[k + 2 * set + 1]; \
        EACH(row, rows) { \
            pair *one = (pair *)(cells[row] + here), *two = (pair *)(cells[row] + next); \
            const quad *factor = (const quad *)(weights + 2 * (row * ROOM + k + 2 * set)); \
            quad both; \
            JOIN(both, one, two); \
            action \
        } \
    }
    if (back) /* the second may be padding, at the place of the first */
        TWO_SLABS(ADD_MULTIPLE(both, scale, *factor, 4); SPLIT(both, one, two);)
    else
        TWO_SLABS(ADD_PRODUCT(total[set], *factor, both, 4);)
    if (!back) {
        ADD_MULTIPLE(total[0], 1, total[1], 4);
        *sum += (total[0][0] + total[0][2]) + (total[0][1] + total[0][3]);
    }
}

#define WIDTH 2
#include "slabs_pairs.h"
#define WIDTH 4
#include "slabs_pairs.h"
#define WIDTH 8
#include "slabs_pairs.h"

INLINE void NAME(runs)(const Slabs *job, const int axes, const int simd)
{
    int32_t places[ROOM];
    REAL weights[4 * ROOM];
    for (ptrdiff_t r = 0; r < job->count; r++) {
        const Run *run = job->runs + r;
        const int first = GREATER(run->first, job->first), last = LESSER(run->last, job->last);
        const int count = last - first;
        if (run->axis != job->axis || count <= 0)
            continue;
        NAME(trace)(job, run, first, (count + 7) & -8, 0, 1, places, weights, axes, simd);
        for (int end = 0; end < 2 && run->head + run->tail > 0; end++) {
            const int k = end * (count - 1);
            NAME(trace)(job, run, first + k, 1, first + k == run->first ? run->head : 0,
                        first + k == run->last - 1 ? 1 - run->tail : 1, places + k,
                        weights + 2 * k, axes, 0);
        }
        EACH(k, 3) { /* so that the slabs can be taken four at a time */
            places[count + k] = places[0];
            EACH(row, axes - 1) EACH(l, 2) weights[2 * (row * ROOM + count + k) + l] = 0;
        }
        REAL *sums = (REAL *)job->sums + r * job->width;
        switch (job->width) {
        case 1: NAME(pairs1)(job, count, places, weights, sums, axes - 1); break;
        case 2: NAME(pairs2)(job, count, places, weights, sums, axes - 1); break;
        case 4: NAME(pairs4)(job, count, places, weights, sums, axes - 1); break;
        default: NAME(pairs8)(job, count, places, weights, sums, axes - 1);
        }
    }
}

INLINE void NAME(sweep)(const Slabs *job, const int simd)
{
    job->axes == 2 ? NAME(runs)(job, 2, simd) : NAME(runs)(job, 3, simd);
}
