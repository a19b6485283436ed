/* linenet's stateless half: from a camera's counts to the shape of each spectrum.
 *
 * It is ShapeProjection in models/pixel_layers.py, fused with the cast and the white reference.
 * A vector holds neighbouring samples, so a BIL line is read where it lies.
 */
#include "linenet.h"

enum { FLOAT32, UINT16, INT16, UINT8 };
/* How many sums fit in the registers. */
enum { AT_ONCE = REGISTERS == 32 ? ROWS : ROWS / 2 };
static const float BOUND = 30, DARKEST = 1e-6f;

typedef struct {
    int64_t bands, used, samples, brightness;
    Buffer band_numbers; /* (used,) int32 */
    Buffer weights;      /* (used, ROWS) */
    Buffer biases;       /* (vectors in a line, ROWS, LANES), less what the dark would add */
    Buffer gains;        /* (vectors in a line, used, LANES); or empty */
} Front;

/* Statistics of a line's counts, from which Python decides whether any pixel might be bad. */
typedef struct {
    float highest, lowest, has_flat_pixel, has_flat_band;
} Summary;

/* Prefetch distances: bytes along each band from memory, and bands ahead into the L1 cache.
 * Fetching past the end is harmless. */
enum { AHEAD_BYTES = 128, AHEAD_BANDS = 8 };

INLINE int size_of(int type) { return type == FLOAT32 ? 4 : type == UINT8 ? 1 : 2; }

INLINE vec counts(const char *at, int type, int lanes) {
    union {
        float f32[LANES];
        uint16_t u16[LANES];
        int16_t i16[LANES];
        uint8_t u8[LANES];
    } raw = {0};
    ints wide;
    __builtin_memcpy(&raw, at, lanes * size_of(type));
    if (type == FLOAT32) return AT(raw.f32);
    for (int n = 0; n < LANES; n++)
        wide[n] = type == UINT16 ? raw.u16[n] : type == INT16 ? raw.i16[n] : raw.u8[n];
    return __builtin_convertvector(wide, vec);
}

/* Add one vector of pixels' product to the ROWS. Then come their highest and lowest count. */
INLINE void multiply(const Front *front, const char *pixels, int64_t ahead,
                     const vec *gains, int type, int lanes, vec *rows) {
    const int32_t *numbers = front->band_numbers.data;
    const int64_t used = front->used, band_bytes = front->samples * size_of(type);
    vec high = all(-__builtin_inff()), low = -high;
    for (int first = 0; first < ROWS; first += AT_ONCE) {
        const float *weights = (float *)front->weights.data + first;
        vec sums[AT_ONCE];
        UNROLLED for (int r = 0; r < AT_ONCE; r++) sums[r] = rows[first + r];
        for (int64_t n = 0; n < used; n++) {
            const char *band = pixels + numbers[n] * band_bytes;
            vec x = counts(band, type, lanes);
            __builtin_prefetch((void *)((uintptr_t)band + ahead), 0, 2);
            __builtin_prefetch((void *)((uintptr_t)band + AHEAD_BANDS * band_bytes));
            high = larger(high, x), low = smaller(low, x);
            if (gains) x *= gains[n];
            UNROLLED for (int r = 0; r < AT_ONCE; r++) sums[r] += weights[n * ROWS + r] * x;
        }
        UNROLLED for (int r = 0; r < AT_ONCE; r++) rows[first + r] = sums[r];
    }
    rows[ROWS] = high + 0 * rows[0], rows[ROWS + 1] = low; /* so that a NaN shows */
}

/* Each call that is written out here becomes a loop of its own, with no branch in it. */
static void multiply_any(const Front *front, const char *pixels, int64_t ahead,
                         const vec *gains, int type, int lanes, vec *rows) {
#define EITHER_WAY(type)                                                     \
    case type:                                                               \
        if (gains) multiply(front, pixels, ahead, gains, type, LANES, rows); \
        else multiply(front, pixels, ahead, NULL, type, LANES, rows);        \
        return;
    switch (lanes == LANES ? type : -1) {
        EITHER_WAY(FLOAT32) EITHER_WAY(UINT16) EITHER_WAY(INT16) EITHER_WAY(UINT8)
    default:
        multiply(front, pixels, ahead, gains, type, lanes, rows);
    }
}

/* In place: from the ROWS of the product to FEATURES. */
INLINE void shape(vec *rows, int brightness) {
    vec mean = larger(rows[ROWS - 1], all(DARKEST)), inverse = 1 / mean, unexplained = {0};
    for (int r = DIRECTIONS; r < DIRECTIONS + PROBES; r++)
        unexplained = larger(unexplained, magnitude(rows[r]));
    for (int r = 0; r < DIRECTIONS; r++) rows[r] = clamp(rows[r] * inverse, -BOUND, BOUND);
    if (brightness) rows[DIRECTIONS - 1] = logarithm(mean);
    unexplained = (unexplained + MOST_UNEXPLAINED * DARKEST) * inverse;
    rows[DIRECTIONS] = 1 + smaller(unexplained, all(MOST_UNEXPLAINED));
}

static Summary summarise(const Front *front, const char *line, int type, const float *highs) {
    const int64_t samples = front->samples, size = size_of(type);
    const float *lows = highs + samples;
    vec high = all(highs[0]), low = all(lows[0]);
    ints flat = {0}, odd = {0};
    for (int64_t x = 0; x + LANES <= samples; x += LANES) {
        high = larger(high, AT(highs + x)), low = smaller(low, AT(lows + x));
        flat |= AT(highs + x) == AT(lows + x), odd |= AT(highs + x) != AT(highs + x);
    }
    Summary found = {highs[0], lows[0], 0, 0};
    for (int64_t n = 0, x = samples - 1; n < LANES; n++, x -= x > 0) { /* and the last few */
        if (odd[n] || highs[x] != highs[x]) found.highest = __builtin_inff();
        if (high[n] > found.highest) found.highest = high[n];
        if (highs[x] > found.highest) found.highest = highs[x];
        if (low[n] < found.lowest) found.lowest = low[n];
        if (lows[x] < found.lowest) found.lowest = lows[x];
        if (flat[n] || highs[x] == lows[x]) found.has_flat_pixel = 1;
    }
    for (int64_t n = 0; n < front->used; n++) {
        const char *band = line + ((int32_t *)front->band_numbers.data)[n] * samples * size;
        if (!__builtin_memcmp(band, band + size, (samples - 1) * size)) found.has_flat_band = 1;
    }
    return found;
}

/* From (lines, bands, samples) counts to (lines, FEATURES + 2, samples): the features, and each
 * pixel's highest and lowest count. With a Summary for each line. */
int project(const Front *front, int64_t lines, int64_t type, const char *raw, int64_t raw_bytes,
            float *out, int64_t out_bytes, Summary *summaries, int64_t summary_bytes) {
    const int64_t samples = front->samples, used = front->used, size = size_of(type);
    if (!within(samples, 1, MOST_SAMPLES) || !within(front->bands, 1, MOST_BANDS) ||
        !within(used, 1, front->bands) || !within(lines, 0, MOST_LINES) ||
        !within(type, FLOAT32, UINT8))
        return SIZE_MISMATCH;
    const int64_t line_bytes = front->bands * samples * size;
    const vec *gains = front->gains.bytes ? front->gains.data : NULL;
    if (!holds(front->band_numbers, used) || !holds(front->weights, used * ROWS) ||
        !holds(front->biases, ROWS * rounded_up(samples, LANES)) ||
        (gains && !holds(front->gains, used * rounded_up(samples, LANES))) ||
        raw_bytes < lines * line_bytes || out_bytes < 4 * lines * (FEATURES + 2) * samples ||
        summary_bytes < lines * (int64_t)sizeof(Summary))
        return SIZE_MISMATCH;
    for (int64_t n = 0; n < used; n++)
        if (!within(((int32_t *)front->band_numbers.data)[n], 0, front->bands - 1)) return SIZE_MISMATCH;

    for (; lines--; raw += line_bytes, out += (FEATURES + 2) * samples) {
        for (int64_t x = 0; x < samples; x += LANES) {
            const int lanes = samples - x < LANES ? samples - x : LANES;
            int64_t ahead = AHEAD_BYTES; /* which near the end of a band is in the next line */
            if (x * size + ahead >= samples * size) ahead += line_bytes - samples * size;
            const vec *mine = gains ? gains + x / LANES * used : NULL;
            vec rows[ROWS + 2];
            UNROLLED for (int r = 0; r < ROWS; r++)
                rows[r] = AT((float *)front->biases.data + x * ROWS + r * LANES);
            for (int r = 0; r < FEATURES + 2; r++)
                __builtin_prefetch(out + r * samples + x + LANES, 1, 2);
            multiply_any(front, raw + x * size, ahead, mine, type, lanes, rows);
            shape(rows, front->brightness);
            rows[FEATURES] = rows[ROWS], rows[FEATURES + 1] = rows[ROWS + 1];
            for (int r = 0; r < FEATURES + 2; r++) store(out + r * samples + x, rows[r], lanes);
        }
        *summaries++ = summarise(front, raw, type, out + FEATURES * samples);
    }
    return 0;
}

int lanes(void) { return LANES; }

/* The most lanes that this processor has. Ask only the build that every processor can run. */
int supported_lanes(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 4;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                   __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
               ? 16
               : 8;
#else
    return LANES;
#endif
}
