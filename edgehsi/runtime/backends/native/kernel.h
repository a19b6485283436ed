/* What the kernels share with each other, and with library.py. */
#pragma once
#include "vectors.h"

/* An array's address, and its size in bytes. */
typedef struct {
    void *data;
    int64_t bytes;
} Buffer;

INLINE int holds(Buffer b, int64_t floats) { return floats >= 0 && b.bytes >= 4 * floats; }
INLINE int within(int64_t x, int64_t low, int64_t high) { return low <= x && x <= high; }
INLINE int64_t rounded_up(int64_t x, int64_t step) { return (x + step - 1) / step * step; }

/* An entry point returns this, and does nothing, if the sizes that it is given do not fit. */
enum { SIZE_MISMATCH = -1 };
enum { MOST_SAMPLES = 65536, MOST_BANDS = 8192, MOST_LINES = 1 << 20 };

enum { GROUP = 16, OUTPUTS_AT_ONCE = REGISTERS == 32 ? GROUP : GROUP / 2 };

/* A layer whose weights are (groups, 1 + inputs, GROUP), with the bias first. It writes whole
 * groups, of at least `least`, and gives the next layer's weights. */
INLINE const float *dense(const float *weights, const vec *in, int64_t inputs, vec *out,
                          int64_t outputs, float least) {
    for (int64_t first = 0; first < outputs; first += OUTPUTS_AT_ONCE) {
        const float *w = weights + first / GROUP * (1 + inputs) * GROUP + first % GROUP;
        vec sums[OUTPUTS_AT_ONCE];
        UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++) sums[r] = all(w[r]);
        for (int64_t n = 0; n < inputs; n++) {
            w += GROUP;
            UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++) sums[r] += w[r] * in[n];
        }
        UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++)
            out[first + r] = larger(sums[r], all(least));
    }
    return weights + (1 + inputs) * rounded_up(outputs, GROUP);
}
