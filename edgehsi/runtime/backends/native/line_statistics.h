/* What Python needs to know of a line's counts, to find its bad pixels and its stuck bands. */
#pragma once
#include "counts.h"
#include "kernel.h"

/* LineStatistics in radiometry/bad_pixels.py. */
typedef struct {
    float highest, lowest, has_flat_pixel, has_flat_band;
} Summary;

/* Neighbouring live cells of a band, which start at that cell of the line. They come in order. */
typedef struct {
    int32_t band, first, cells;
} Run;

/* From each pixel's highest count, which its lowest follow. A NaN counts as infinite. */
static Summary summarise(const float *highs, int64_t samples) {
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
    return found;
}

static int has_flat_band(const Run *run, const Run *end, const char *line, int64_t size) {
    while (run < end) {
        const char *value = line + run->first * size;
        int flat = 1;
        for (const int32_t band = run->band; run < end && run->band == band; run++) {
            const char *at = line + run->first * size;
            flat = flat && !__builtin_memcmp(at, at + size, (run->cells - 1) * size) &&
                   !__builtin_memcmp(at, value, size);
        }
        if (flat) return 1;
    }
    return 0;
}

/* Write each band's highest and lowest live count. Returns the highest of all, as a Summary has. */
INLINE float measure_bands(const Run *run, const Run *end, const char *line, int type,
                           float *highs, float *lows) {
    const int64_t size = size_of(type);
    float highest = -__builtin_inff();
    while (run < end) {
        const int32_t band = run->band;
        vec high = all(-__builtin_inff()), low = -high, not_finite = {0};
        for (; run < end && run->band == band; run++) {
            const char *at = line + run->first * size;
            const int64_t last = run->cells - LANES;
            /* The last vector overlaps the one before. A short run goes a cell at a time. */
            for (int64_t n = 0; n < run->cells; n += last < 0 ? 1 : LANES) {
                vec x = last < 0 ? all(counts(at + n * size, type, 1)[0])
                                 : counts(at + (n < last ? n : last) * size, type, LANES);
                high = larger(high, x), low = smaller(low, x);
                if (type == FLOAT32) not_finite += 0 * x;
            }
        }
        highs[band] = any(not_finite != 0) ? __builtin_inff() : largest(high);
        lows[band] = -largest(-low);
        if (highs[band] > highest) highest = highs[band];
    }
    return highest;
}

/* Summarise a line. If it has a flat band, also write (2, bands) highest and lowest counts. */
static Summary inspect(Buffer runs, int64_t bands, int64_t samples, const char *line, int type,
                       const float *pixel_highs, float *highs) {
    const Run *run = runs.data, *end = run + runs.bytes / sizeof(Run);
    Summary found = summarise(pixel_highs, samples);
    if (!has_flat_band(run, end, line, size_of(type))) return found;
    float *lows = highs + bands;
#define MEASURE(type) measure_bands(run, end, line, type, highs, lows)
    const float highest = type == FLOAT32  ? MEASURE(FLOAT32)
                          : type == UINT16 ? MEASURE(UINT16)
                          : type == UINT8  ? MEASURE(UINT8)
                                           : MEASURE(INT16);
    if (highest > found.highest) found.highest = highest;
    found.has_flat_band = 1;
    return found;
}

static int runs_are_inside(Buffer runs, int64_t bands, int64_t samples) {
    const Run *run = runs.data, *end = run + runs.bytes / sizeof(Run);
    for (; run < end; run++)
        if (!within(run->band, 0, bands - 1) || !within(run->cells, 1, samples) ||
            !within(run->first, 0, bands * samples - run->cells))
            return 0;
    return 1;
}
