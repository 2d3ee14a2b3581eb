/* The sweep over packed rows in the precision REAL. lanes.c includes this once for each. */

/* Add a row's product with vector c to y, and return what the row adds to z. */
INLINE REAL NAME(finish)(const Lanes *job, ptrdiff_t r, int c, REAL product)
{
    REAL *y = (REAL *)job->y + c * job->y_pitch;
    REAL gain = job->gain ? (REAL)job->gain[c * job->gain_pitch + job->rows[r]] : 1;
    if (r + 2 < job->last)
        PREFETCH(y + job->rows[r + 2]);
    if (job->x)
        y[job->rows[r]] += gain * product;
    return gain * y[job->rows[r]];
}

/* With `count` vectors interleaved place by place, a window covers `count` quads of x. Lane l of
   quad j belongs to place (4 j + l) / count and to vector (4 j + l) % count. */
#define SPREAD(v, j) {(v)[4 * (j) / count], (v)[(4 * (j) + 1) / count], \
                      (v)[(4 * (j) + 2) / count], (v)[(4 * (j) + 3) / count]}
#define GATHER(w, set) EACH(j, count) { \
        const quad factor = SPREAD(values + 4 * (w), j); \
        ADD_PRODUCT(sum[((set) * count + j) % 4], factor, \
                    ((const quad *)(x + (size_t)starts[w] * count))[j], 4); \
    }
#define SCATTER(at, w) { \
        const REAL held[4] = {values[4 * (w)], values[4 * (w) + 1], values[4 * (w) + 2], \
                              values[4 * (w) + 3]}; \
        EACH(j, count) { \
            const quad factor = SPREAD(held, j); \
            ADD_PRODUCT(((quad *)(at))[j], factor, scale.quads[j % 2], 4); \
        } \
    }

/* A row is read from memory once and used twice, so each loop fetches half of what it uses. */
INLINE void NAME(rows)(const Lanes *job, const int count)
{
    VECTOR(quad, REAL, 4);
    const REAL *values = job->values, *x = job->x;
    const uint32_t *starts = job->starts;
    REAL *z = job->z;
    const int unroll = count < 4 ? 4 : 1;
    for (ptrdiff_t r = job->first; r < job->last; r++) {
        const ptrdiff_t begin = job->indptr[r], end = job->indptr[r + 1];
        uintptr_t ahead = (uintptr_t)(values + 4 * begin) + AHEAD;
        quad sum[4] = {{0}};
        REAL each[8] = {0};
        union { REAL lanes[8]; quad quads[2]; } scale;
        ptrdiff_t w = begin;
        for (; x && w + unroll <= end; w += unroll, ahead += unroll * sizeof(quad) / 2) {
            PREFETCH(ahead);
            EACH(i, unroll) GATHER(w + i, i)
        }
        for (; x && w < end; w++)
            GATHER(w, 0)
        EACH(j, 2) ADD_MULTIPLE(sum[j], 1, sum[j + 2], 4);
        EACH(lane, 8) each[lane % count] += sum[lane / 4][lane % 4];
        EACH(c, count) each[c] = NAME(finish)(job, r, c, each[c]);
        EACH(lane, 8) scale.lanes[lane] = each[lane % count];
        for (w = begin; z && w + unroll <= end; w += unroll, ahead += unroll * sizeof(quad) / 2) {
            REAL *at[4]; /* addresses first, so that no load waits for a store's */
            PREFETCH(ahead);
            EACH(i, unroll) at[i] = z + (size_t)starts[w + i] * count;
            EACH(i, unroll) SCATTER(at[i], w + i)
        }
        for (; z && w < end; w++)
            SCATTER(z + (size_t)starts[w] * count, w)
    }
}

INLINE void NAME(sweep)(const Lanes *job)
{
    switch (job->count) {
    case 1: NAME(rows)(job, 1); break;
    case 2: NAME(rows)(job, 2); break;
    case 4: NAME(rows)(job, 4); break;
    default: NAME(rows)(job, 8);
    }
}
