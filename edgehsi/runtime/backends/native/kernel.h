/* What the kernels share with each other, and with library.py. */
#pragma once
#include "products.h"

/* An array's address, and its size in bytes. */
typedef struct {
    void *data;
    int64_t bytes;
} Buffer;

INLINE int holds(Buffer b, int64_t floats) { return floats >= 0 && b.bytes >= 4 * floats; }
INLINE int holds_weights(Buffer b, int64_t n) { return b.bytes >= n * (int64_t)sizeof(Weight); }
INLINE int within(int64_t x, int64_t low, int64_t high) { return low <= x && x <= high; }
INLINE int64_t rounded_up(int64_t x, int64_t step) { return (x + step - 1) / step * step; }

/* Raise it, here and in library.py, when a structure or an argument changes. */
enum { INTERFACE_VERSION = 3 };
/* An entry point returns this, and does nothing, if the sizes that it is given do not fit. */
enum { SIZE_MISMATCH = -1 };
enum { MOST_SAMPLES = 65536, MOST_BANDS = 8192, MOST_LINES = 1 << 20 };

enum { GROUP = 16, OUTPUTS_AT_ONCE = REGISTERS == 32 ? GROUP : GROUP / 2 };

INLINE int64_t operands_for(int64_t inputs) { return (inputs + DEPTH - 1) / DEPTH; }

/* A layer whose weights are (groups, 1 + operands, GROUP), with the bias first. It writes whole
 * groups, and gives the next layer's weights. `least` is 0 for a ReLU, whose outputs are Operands,
 * or minus infinity for plain Sums. */
INLINE const Weight *dense(const Weight *weights, const Operand *in, int64_t inputs, Sum *out,
                           int64_t outputs, float least) {
    const int64_t operands = operands_for(inputs);
    for (int64_t first = 0; first < outputs; first += OUTPUTS_AT_ONCE) {
        const Weight *w = weights + first / GROUP * (1 + operands) * GROUP + first % GROUP;
        Sum sums[OUTPUTS_AT_ONCE];
        UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++) sums[r] = from_bias(w, r);
        for (int64_t n = 0; n < operands; n++) {
            w += GROUP;
            UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++)
                sums[r] = add_product(sums[r], w, r, in[n]);
        }
        if (least == 0) {
            UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r += DEPTH)
                out[first / DEPTH + r / DEPTH] = rectify(sums + r);
        } else {
            UNROLLED for (int r = 0; r < OUTPUTS_AT_ONCE; r++) out[first + r] = sums[r];
        }
    }
    return weights + (1 + operands) * rounded_up(outputs, GROUP);
}
