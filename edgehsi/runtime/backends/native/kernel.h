/* What the two halves of the kernel share with each other, and with library.py. */
#pragma once
#include "vectors.h"

enum { DIRECTIONS = 15, PROBES = 8, FEATURES = DIRECTIONS + 1, ROWS = DIRECTIONS + PROBES + 1 };
static const float MOST_UNEXPLAINED = 50;

/* An array, and the size that its owner gave it. */
typedef struct {
    void *data;
    int64_t bytes;
} Buffer;

INLINE int holds(Buffer b, int64_t floats) { return floats >= 0 && b.bytes >= 4 * floats; }
INLINE int within(int64_t x, int64_t low, int64_t high) { return low <= x && x <= high; }
INLINE int64_t rounded_up(int64_t x, int64_t step) { return (x + step - 1) / step * step; }

/* An entry point gives this if the sizes that it is told of do not fit, and does nothing. */
enum { MISFIT = -1 };
enum { MOST_SAMPLES = 65536, MOST_BANDS = 8192, MOST_LINES = 1 << 20 };
