/* Gathering from pairs of neighbouring cells, or scattering to them, for WIDTH vectors at once.

   A pair has 2 WIDTH values. They are taken four at a time. */

#if WIDTH == 2
#define SPREAD(w, part) {(w)[0], (w)[0], (w)[1], (w)[1]}
#else
#define SPREAD(w, part) {(w)[(part) * 4 / WIDTH], (w)[(part) * 4 / WIDTH], \
                         (w)[(part) * 4 / WIDTH], (w)[(part) * 4 / WIDTH]}
#endif
#define LANES 4
#define PARTS (2 * WIDTH / LANES)
#define SETS (WIDTH < 4 ? 4 : 2) /* slabs at a time, whose sums do not wait for each other */

INLINE void NAMED(pairs, WIDTH)(const Slabs *job, int count, const int32_t *restrict places,
                                const REAL *restrict weights, REAL *restrict sums, const int rows)
{
    VECTOR(lanes, REAL, LANES);
    REAL *const cells[2] = {job->cells, (REAL *)job->cells + (ptrdiff_t)job->strides[1] * WIDTH};
    lanes total[SETS][PARTS] = {{{0}}};
    if (job->back) {
        union { REAL values[2 * WIDTH]; lanes parts[PARTS]; } scale;
        EACH(l, 2 * WIDTH) scale.values[l] = sums[l % WIDTH];
        for (ptrdiff_t k = 0; k < count; k += SETS)
            EACH(set, SETS) {
                const ptrdiff_t place = (ptrdiff_t)places[k + set] * WIDTH;
                EACH(row, rows) {
                    const REAL *w = weights + 2 * (row * ROOM + k + set), held[2] = {w[0], w[1]};
                    EACH(part, PARTS) {
                        const lanes factor = SPREAD(held, part);
                        lanes *const pair = (lanes *)(cells[row] + place);
                        ADD_PRODUCT(pair[part], factor, scale.parts[part], LANES);
                    }
                }
            }
        return;
    }
    for (ptrdiff_t k = 0; k < count; k += SETS)
        EACH(set, SETS) EACH(row, rows) EACH(part, PARTS) {
            const lanes factor = SPREAD(weights + 2 * (row * ROOM + k + set), part);
            const REAL *pair = cells[row] + (ptrdiff_t)places[k + set] * WIDTH;
            ADD_PRODUCT(total[set][part], factor, ((const lanes *)pair)[part], LANES);
        }
    EACH(set, SETS - 1) EACH(part, PARTS)
        ADD_MULTIPLE(total[0][part], 1, total[set + 1][part], LANES);
    EACH(l, WIDTH) EACH(side, 2)
        sums[l] += total[0][(l + side * WIDTH) / LANES][(l + side * WIDTH) % LANES];
}

#undef SPREAD
#undef WIDTH
