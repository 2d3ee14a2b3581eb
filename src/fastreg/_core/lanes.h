/* The inner loops of windows.pyx, on vectors of four lanes. */
#include <stddef.h>
#include <stdint.h>

typedef struct {
    const int64_t *indptr;  /* the windows of each packed row */
    const int64_t *rows;    /* its place in the matrix */
    const uint32_t *starts; /* where each window lies in x and z */
    const void *values;     /* four a window */
    ptrdiff_t first, last;  /* the packed rows to sweep */
    const void *x;          /* x and z in the rows' layout; either may be NULL */
    void *z, *y;
    const double *gain;
    ptrdiff_t y_pitch, gain_pitch; /* entries from one vector to the next */
    int count;                     /* vectors: 1, 2, 4 or 8, interleaved in x and z */
} Lanes;

void lanes_sweep(const Lanes *job, int single, int avx2);
