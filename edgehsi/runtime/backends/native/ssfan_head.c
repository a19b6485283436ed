/* SSFAN's recurrent block, run along each pixel's scan, as in models/ssfan/streamed_head.py.
 *
 * A vector holds neighbouring samples, so a token is read where the trunk left it, with no gather.
 */
#include "kernel.h"

enum { MOST_WIDTH = 128, MOST_SIDE = 63 };
static const float NORM_EPSILON = 1e-5f;

typedef struct {
    int64_t width, side, samples;
    Buffer order;   /* (side²,) int32: the window's cells, as they are scanned */
    Buffer tokens;  /* (side², 3, width): each one's position, shift of delta, and decay */
    Buffer vectors; /* (3, width): the norm's scale and shift, and the class token's state */
    Buffer mixing;  /* to b, c and delta, as `dense` takes it */
} Scan;

/* The bound keeps products of the result out of the denormal numbers. */
INLINE vec sigmoid(vec x) { return 1 / (1 + exponential(clamp(-x, -30, 30))); }

/* `sums` gets the normalised tokens' sum, and then the outputs'. */
static void scan_pixels(const Scan *scan, const float *corner, int64_t plane, int64_t count,
                        vec *sums) {
    const int64_t width = scan->width, side = scan->side, pitch = scan->samples + side - 1;
    const float *scale = scan->vectors.data, *shift = scale + width, *token = scan->tokens.data;
    vec state[MOST_WIDTH], x[MOST_WIDTH], mixed[3 * MOST_WIDTH];
    for (int d = 0; d < width; d++)
        state[d] = all(shift[width + d]), sums[d] = sums[width + d] = all(0);
    for (int t = 0; t < side * side; t++, token += 3 * width) {
        const int32_t cell = ((int32_t *)scan->order.data)[t];
        const float *at = corner + cell / side * pitch + cell % side;
        vec mean = {0}, squares = {0};
        for (int d = 0; d < width; d++) mean += x[d] = load(at + d * plane, count) + token[d];
        mean /= (float)width;
        for (int d = 0; d < width; d++) x[d] -= mean, squares += x[d] * x[d];
        const vec inverse = 1 / root(squares / (float)width + NORM_EPSILON);
        for (int d = 0; d < width; d++) sums[d] += x[d] = x[d] * inverse * scale[d] + shift[d];
        dense(scan->mixing.data, x, width, mixed, 3 * width, -__builtin_inff());
        for (int d = 0; d < width; d++) {
            vec delta = sigmoid(mixed[2 * width + d] + token[width + d]);
            state[d] = token[2 * width + d] * state[d] + delta * mixed[d] * x[d];
            sums[width + d] += (mixed[width + d] * state[d] + x[d] * x[d]) * sigmoid(x[d]);
        }
    }
}

/* From the trunk's (width, lines + side - 1, samples + side - 1) to the (2, width, lines, samples)
 * sums. The work is cut into `parts` pieces, of which this call does one. */
int scan_tokens(const Scan *scan, int64_t lines, int64_t part, int64_t parts, const float *shared,
                int64_t shared_bytes, float *out, int64_t out_bytes) {
    const int64_t width = scan->width, side = scan->side, samples = scan->samples;
    if (!within(width, 1, MOST_WIDTH) || !within(side, 1, MOST_SIDE) ||
        !within(samples, 1, MOST_SAMPLES) || !within(lines, 0, MOST_LINES) ||
        !within(parts, 1, MOST_LINES) || !within(part, 0, parts - 1))
        return SIZE_MISMATCH;
    const int64_t pitch = samples + side - 1, plane = (lines + side - 1) * pitch;
    if (!holds(scan->order, side * side) || !holds(scan->tokens, side * side * 3 * width) ||
        !holds(scan->vectors, 3 * width) ||
        !holds(scan->mixing, (1 + width) * rounded_up(3 * width, GROUP)) ||
        shared_bytes < 4 * width * plane || out_bytes < 4 * 2 * width * lines * samples)
        return SIZE_MISMATCH;
    for (int t = 0; t < side * side; t++)
        if (!within(((int32_t *)scan->order.data)[t], 0, side * side - 1)) return SIZE_MISMATCH;

    const int64_t across = rounded_up(samples, LANES) / LANES, vectors = lines * across;
    for (int64_t n = vectors * part / parts; n < vectors * (part + 1) / parts; n++) {
        const int64_t line = n / across, x = n % across * LANES;
        vec sums[2 * MOST_WIDTH];
        scan_pixels(scan, shared + line * pitch + x, plane, samples - x, sums);
        for (int d = 0; d < 2 * width; d++)
            store(out + (d * lines + line) * samples + x, sums[d], samples - x);
    }
    return 0;
}
