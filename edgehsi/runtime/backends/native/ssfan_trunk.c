/* SSFAN's two convolutions: `SpectralStreams` and `SpatialStreams` in models/ssfan.py.
 *
 * The first one's output is far larger than the cache, so it is never kept. Each band of it is made
 * for one strip of a row, and is added at once to the sums of the three output rows that it reaches.
 */
#include "kernel.h"

enum { STREAMS = 2, KERNELS = 8, TAPS = 3, MOST_WIDTH = 128 };
/* Columns of the first convolution in a strip: whole tiles in every build, and sums that fit L1. */
enum { STRIP = 96, STRIP_OUTPUTS = STRIP - (TAPS - 1) };
/* A tile is the sums that stay in registers: so many channels, of so many vectors each. */
enum { TILE_CHANNELS = REGISTERS == 32 ? KERNELS : KERNELS / 2, TILE_VECTORS = 3 };
enum { ROW_WEIGHTS = TAPS * KERNELS }; /* from one input row to a group of KERNELS outputs */

typedef struct {
    int64_t features, width, columns;
    Buffer spectral;      /* (STREAMS, row, band, column, KERNELS) */
    Buffer spectral_bias; /* (STREAMS, KERNELS) */
    Buffer spatial;       /* (STREAMS, features - 2, row, groups, KERNELS in, column, KERNELS out) */
    Buffer spatial_bias;  /* (STREAMS, width) */
    Buffer sums;          /* (strips, STREAMS, TAPS, groups * KERNELS, STRIP), the oldest row first */
} Trunk;

typedef vec Tile[TILE_CHANNELS][TILE_VECTORS];

#define EACH_IN_TILE                                 \
    UNROLLED for (int c = 0; c < TILE_CHANNELS; c++) \
    UNROLLED for (int v = 0; v < TILE_VECTORS; v++)

/* Adds the convolution along each of `rows` input rows, which lie `pitch` apart. */
INLINE void add_rows(Tile tile, const float *weights, const float *in, int rows, int64_t pitch) {
    _Pragma("GCC unroll 1") for (int row = 0; row < rows; row++, in += pitch)
        _Pragma("GCC unroll 1") for (int tap = 0; tap < TAPS; tap++, weights += KERNELS)
            EACH_IN_TILE tile[c][v] += weights[c] * AT(in + tap + v * LANES);
}

/* One stream's first convolution of three bands, from (TAPS, features, pitch) to (KERNELS, STRIP). */
static void spectral_band(const Trunk *trunk, int stream, const float *in, int64_t pitch,
                          float *out) {
    const float *weights = (float *)trunk->spectral.data + stream * TAPS * TAPS * ROW_WEIGHTS;
    const float *bias = (float *)trunk->spectral_bias.data + stream * KERNELS;
    for (int x = 0; x < STRIP; x += TILE_VECTORS * LANES)
        for (int first = 0; first < KERNELS; first += TILE_CHANNELS) {
            Tile tile;
            EACH_IN_TILE tile[c][v] = all(bias[first + c]);
            for (int row = 0; row < TAPS; row++)
                add_rows(tile, weights + row * TAPS * ROW_WEIGHTS + first,
                         in + row * trunk->features * pitch + x, TAPS, pitch);
            EACH_IN_TILE AT(out + (first + c) * STRIP + x + v * LANES) = larger(tile[c][v], all(0));
        }
}

/* Adds the second convolution of one band's (KERNELS, STRIP) to the (channels, STRIP) sums. */
static void spatial_band(const float *weights, const float *in, float *sums, int64_t channels) {
    for (int64_t first = 0; first < channels; first += TILE_CHANNELS) {
        const float *w = weights + first / KERNELS * KERNELS * ROW_WEIGHTS + first % KERNELS;
        for (int x = 0; x < STRIP; x += TILE_VECTORS * LANES) {
            float *at = sums + first * STRIP + x;
            Tile tile;
            EACH_IN_TILE tile[c][v] = AT(at + c * STRIP + v * LANES);
            add_rows(tile, w, in + x, KERNELS, STRIP);
            EACH_IN_TILE AT(at + c * STRIP + v * LANES) = tile[c][v];
        }
    }
}

/* Takes one more row of a strip, and writes `count` columns of the output row that it completes. */
static void advance(const Trunk *trunk, const float *in, int64_t pitch, float *sums, float *out,
                    int64_t plane, int64_t count) {
    const int64_t width = trunk->width, padded = rounded_up(width, KERNELS), row = padded * STRIP;
    const float *weights = trunk->spatial.data, *bias = trunk->spatial_bias.data;
    /* The last two columns of the sums read past a row, and are never used. */
    _Alignas(64) float hidden[KERNELS * STRIP + TAPS - 1] = {0};
    for (int stream = 0; stream < STREAMS; stream++)
        for (int64_t band = 0; band < trunk->features - (TAPS - 1); band++) {
            spectral_band(trunk, stream, in + band * pitch, pitch, hidden);
            spatial_band(weights, hidden, sums + stream * TAPS * row, TAPS * padded);
            weights += TAPS * padded * ROW_WEIGHTS;
        }
    for (int64_t d = 0; d < width; d++)
        for (int64_t x = 0; x < count; x += LANES) {
            vec both = {0};
            for (int stream = 0; stream < STREAMS; stream++) {
                const vec sum = AT(sums + stream * TAPS * row + d * STRIP + x);
                both += larger(sum + bias[stream * width + d], all(0));
            }
            store(out + d * plane + x, both, count - x);
        }
    for (int stream = 0; stream < STREAMS; stream++, sums += TAPS * row) {
        __builtin_memmove(sums, sums + row, 4 * (TAPS - 1) * row);
        __builtin_memset(sums + (TAPS - 1) * row, 0, 4 * row);
    }
}

static int64_t strips_of(const Trunk *trunk) {
    return rounded_up(trunk->columns, STRIP_OUTPUTS) / STRIP_OUTPUTS;
}

/* The length that a row of features must have, with the zeros that fill its last strip. */
int64_t ssfan_feature_pitch(const Trunk *trunk) {
    return strips_of(trunk) * STRIP_OUTPUTS + 2 * (TAPS - 1);
}

int64_t ssfan_sum_floats(const Trunk *trunk) {
    return strips_of(trunk) * STREAMS * TAPS * rounded_up(trunk->width, KERNELS) * STRIP;
}

/* From (2 + lines, features, pitch) to (width, lines, columns). The strips are cut into `parts`
 * shares, of which this call does one. */
int ssfan_convolve(const Trunk *trunk, int64_t lines, int64_t part, int64_t parts, const float *in,
                   int64_t in_bytes, float *out, int64_t out_bytes) {
    const int64_t features = trunk->features, width = trunk->width, columns = trunk->columns;
    if (!within(features, TAPS, MOST_BANDS) || !within(width, 1, MOST_WIDTH) ||
        !within(columns, 1, 2 * MOST_SAMPLES) || !within(lines, 0, MOST_LINES) ||
        !within(parts, 1, MOST_LINES) || !within(part, 0, parts - 1))
        return SIZE_MISMATCH;
    const int64_t pitch = ssfan_feature_pitch(trunk), strips = strips_of(trunk);
    const int64_t bands = features - (TAPS - 1), padded = rounded_up(width, KERNELS);
    if (!holds(trunk->spectral, STREAMS * TAPS * TAPS * ROW_WEIGHTS) ||
        !holds(trunk->spectral_bias, STREAMS * KERNELS) ||
        !holds(trunk->spatial, STREAMS * bands * TAPS * padded * ROW_WEIGHTS) ||
        !holds(trunk->spatial_bias, STREAMS * width) ||
        !holds(trunk->sums, ssfan_sum_floats(trunk)) ||
        in_bytes < 4 * (lines + TAPS - 1) * features * pitch ||
        out_bytes < 4 * width * lines * columns)
        return SIZE_MISMATCH;

    for (int64_t strip = strips * part / parts; strip < strips * (part + 1) / parts; strip++) {
        const int64_t x = strip * STRIP_OUTPUTS;
        const int64_t count = columns - x < STRIP_OUTPUTS ? columns - x : STRIP_OUTPUTS;
        float *sums = (float *)trunk->sums.data + strip * STREAMS * TAPS * padded * STRIP;
        for (int64_t line = 0; line < lines; line++)
            advance(trunk, in + line * features * pitch + x, pitch, sums, out + line * columns + x,
                    lines * columns, count);
    }
    return 0;
}
