/* The inner loops of slabs.pyx. */
#include <stddef.h>
#include <stdint.h>

#define MOST_SLABS 112 /* that one call may take */

/* A ray in units of cells. In slab k of its main axis, it spans low + k slope to that plus |slope|
   along each other axis. It lacks the shares `head` of its first slab and `tail` of its last. */
typedef struct {
    double low[2], slope[2], inverse[2]; /* the last is 1 / |slope| */
    double length; /* in a whole slab */
    double head, tail;
    int32_t first, last; /* its slabs */
    int32_t axis;        /* negative if it is left to another kernel */
} Run;

typedef struct {
    const Run *runs;
    ptrdiff_t count; /* of runs, of which only those along `axis` are taken */
    int axis, axes;
    int first, last;    /* the slabs to take */
    void *cells;        /* cell zero of the padded grid, with `width` vectors interleaved */
    int32_t strides[2]; /* of the main axis, and in 3-D of the next; the last one's is one */
    void *sums;         /* `width` values for each run */
    int width;          /* 1, 2, 4 or 8 */
    int back;           /* whether to add the sums to the cells, and not the cells to the sums */
    /* `slabs_sweep` fills in these: the multiples of the first stride, and a one that the compiler
       cannot see, since it would turn a minimum with it into a slower choice. */
    const int32_t *steps;
    double one;
} Slabs;

void slabs_sweep(Slabs *job, int single, int simd);
