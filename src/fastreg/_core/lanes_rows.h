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

/* One or two vectors that lie apart: the lanes are the four places of a window. A row is read
   from memory once and used twice, so each loop fetches half of what it uses. */
INLINE void NAME(apart)(const Lanes *job, const int count)
{
    QUAD;
    const quad *values = job->values;
    const uint32_t *starts = job->starts;
    const REAL *x = job->x;
    REAL *z = job->z;
    const ptrdiff_t pitch = job->pitch;
    for (ptrdiff_t r = job->first; r < job->last; r++) {
        const ptrdiff_t begin = job->indptr[r], end = job->indptr[r + 1];
        uintptr_t ahead = (uintptr_t)(values + begin) + AHEAD;
        quad sum[2][2] = {{{0}}};
        REAL scale[2];
        ptrdiff_t w = begin;
        for (; x && w + 4 <= end; w += 4, ahead += 2 * sizeof(quad)) {
            PREFETCH(ahead);
            EACH(i, 4) EACH(c, count)
                ADD_PRODUCT(sum[c][i % 2], values[w + i], *(quad *)(x + c * pitch + starts[w + i]));
        }
        for (; x && w < end; w++)
            EACH(c, count) ADD_PRODUCT(sum[c][0], values[w], *(quad *)(x + c * pitch + starts[w]));
        EACH(c, count) {
            ADD_MULTIPLE(sum[c][0], 1, sum[c][1]);
            scale[c] = NAME(finish)(
                job, r, c, (sum[c][0][0] + sum[c][0][1]) + (sum[c][0][2] + sum[c][0][3]));
        }
        for (w = begin; z && w + 4 <= end; w += 4, ahead += 2 * sizeof(quad)) {
            REAL *at[4]; /* addresses first, so that no load waits for a store's */
            PREFETCH(ahead);
            EACH(i, 4) at[i] = z + starts[w + i];
            EACH(i, 4) EACH(c, count)
                ADD_MULTIPLE(*(quad *)(at[i] + c * pitch), scale[c], values[w + i]);
        }
        for (; z && w < end; w++)
            EACH(c, count) ADD_MULTIPLE(*(quad *)(z + c * pitch + starts[w]), scale[c], values[w]);
    }
}

/* Four or eight vectors, interleaved place by place: the lanes are vectors. */
INLINE void NAME(interleaved)(const Lanes *job, const int quads)
{
    QUAD;
    const REAL *values = job->values;
    const uint32_t *starts = job->starts;
    const quad *x = job->x;
    quad *z = job->z;
    for (ptrdiff_t r = job->first; r < job->last; r++) {
        const ptrdiff_t begin = job->indptr[r], end = job->indptr[r + 1];
        quad sum[2][2] = {{{0}}};
        union { REAL each[8]; quad all[2]; } scale;
        for (ptrdiff_t w = begin; x && w < end; w++) {
            const quad *at = x + (size_t)starts[w] * quads;
            EACH(i, 4) EACH(c, quads)
                ADD_MULTIPLE(sum[c][i % 2], values[4 * w + i], at[i * quads + c]);
        }
        EACH(c, quads) {
            ADD_MULTIPLE(sum[c][0], 1, sum[c][1]);
            EACH(i, 4) scale.each[4 * c + i] = NAME(finish)(job, r, 4 * c + i, sum[c][0][i]);
        }
        for (ptrdiff_t w = begin; z && w < end; w++) {
            quad *at = z + (size_t)starts[w] * quads;
            REAL value[4];
            PREFETCH((uintptr_t)(values + 4 * w) + AHEAD / 2);
            EACH(i, 4) value[i] = values[4 * w + i];
            EACH(i, 4) EACH(c, quads) ADD_MULTIPLE(at[i * quads + c], value[i], scale.all[c]);
        }
    }
}

INLINE void NAME(sweep)(const Lanes *job)
{
    switch (job->count) {
    case 1: NAME(apart)(job, 1); break;
    case 2: NAME(apart)(job, 2); break;
    case 4: NAME(interleaved)(job, 1); break;
    default: NAME(interleaved)(job, 2);
    }
}
