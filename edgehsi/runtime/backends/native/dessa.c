/* DESSA-Net's entropy and convolutions: `Ebim`, `Conv3dBlock` and `Conv2dBlock` in models/dessa.py.
 *
 * Over lines and samples a convolution is Winograd's F(4×4, 3×3) (Lavin and Gray, 2016): a tile of
 * 4 by 4 outputs takes 36 products for each pair of channels, not 144. Over bands it is direct.
 *
 * A row is stored as (channels, SIDE, pitch), with sample s at [s % SIDE][s / SIDE]. So a vector
 * holds the same cell of neighbouring tiles, and no transform has to shuffle.
 */
#include "kernel.h"

enum { SIDE = 4, SPAN = SIDE + 2, POINTS = SPAN * SPAN, OUTPUT_GROUP = 8, MOST_CHANNELS = 1 << 17 };
/* The sums that stay in registers: so many outputs, for the vectors of one strip of tiles. */
enum { AT_ONCE = REGISTERS == 32 ? OUTPUT_GROUP : OUTPUT_GROUP / 2, VECTORS = 3 };
enum { STRIP = VECTORS * LANES };
/* Channels lie too far apart for the processor to fetch them ahead by itself. */
enum { CHANNELS_AHEAD = 2 };
enum { GREY_LEVELS = 256, CELLS = 9 };

/* A 2-D convolution is one with a single band. Channels are (bands, inputs) or (bands, outputs). */
typedef struct {
    int64_t bands, inputs, outputs, depth, pitch;
    Buffer weights; /* (POINTS, outputs / OUTPUT_GROUP, depth * inputs, OUTPUT_GROUP) */
    Buffer terms;   /* (3, outputs): the bias, and the scale and shift that follow the ReLU */
} Layer;

INLINE int64_t channels_in(const Layer *layer) { return layer->bands * layer->inputs; }
INLINE int64_t bands_out(const Layer *layer) { return layer->bands - layer->depth + 1; }
INLINE int64_t channels_out(const Layer *layer) { return bands_out(layer) * layer->outputs; }
/* Vectors from one point's inputs to the next's. It is odd, to spread them over the cache. */
INLINE int64_t point_pitch(const Layer *layer) { return (channels_in(layer) | 1) * VECTORS; }

/* The transforms along one axis, for the points 0, 1, -1, 2, -2 and infinity. */
INLINE void to_points(const vec d[SPAN], vec *to, int64_t step) {
    const vec even = d[4] - 4 * d[2], odd = d[3] - 4 * d[1];
    const vec even_2 = d[4] - d[2], odd_2 = d[3] - d[1];
    to[0] = 4 * d[0] - 5 * d[2] + d[4];
    to[step] = even + odd;
    to[2 * step] = even - odd;
    to[3 * step] = even_2 + 2 * odd_2;
    to[4 * step] = even_2 - 2 * odd_2;
    to[5 * step] = 4 * d[1] - 5 * d[3] + d[5];
}

INLINE void from_points(const vec *m, int64_t step, vec *to, int64_t to_step) {
    const vec even = m[step] + m[2 * step], odd = m[step] - m[2 * step];
    const vec even_2 = m[3 * step] + m[4 * step], odd_2 = m[3 * step] - m[4 * step];
    to[0] = m[0] + even + even_2;
    to[to_step] = odd + 2 * odd_2;
    to[2 * to_step] = even + 4 * even_2;
    to[3 * to_step] = odd + 8 * odd_2 + m[5 * step];
}

/* Where a column of a tile lies in its channel. The last two are the next tile's first. */
INLINE int64_t column(int64_t pitch, int x) { return x % SIDE * pitch + x / SIDE; }

/* From SPAN rows of a strip to (POINTS, channels, VECTORS). */
static void transform(const Layer *layer, const float *in, vec *points) {
    const int64_t pitch = layer->pitch, channel = SIDE * pitch, row = channels_in(layer) * channel;
    const int64_t step = point_pitch(layer);
    for (int64_t c = 0; c < channels_in(layer); c++, in += channel)
        for (int v = 0; v < VECTORS; v++, points++) {
            ALIGNED vec across[SPAN][SPAN];
            UNROLLED for (int y = 0; y < SPAN; y++) {
                vec d[SPAN];
                UNROLLED for (int x = 0; x < SPAN; x++) {
                    const float *from = in + y * row + column(pitch, x) + v * LANES;
                    if (x < SIDE) __builtin_prefetch(from + CHANNELS_AHEAD * channel);
                    d[x] = AT(from);
                }
                to_points(d, &across[0][y], SPAN);
            }
            UNROLLED for (int x = 0; x < SPAN; x++)
                to_points(across[x], points + x * step, SPAN * step);
        }
}

#define EACH_SUM                               \
    UNROLLED for (int o = 0; o < AT_ONCE; o++) \
    UNROLLED for (int v = 0; v < VECTORS; v++)

/* One point's products, from (channels, VECTORS) to its place in (channels, POINTS, VECTORS). */
static void multiply(const Layer *layer, const float *weights, const vec *in, vec *out) {
    const int64_t window = layer->depth * layer->inputs;
    for (int64_t band = 0; band < bands_out(layer); band++, in += layer->inputs * VECTORS)
        for (int64_t first = 0; first < layer->outputs; first += AT_ONCE) {
            const int64_t in_group = first % OUTPUT_GROUP;
            const float *w = weights + (first - in_group) * window + in_group;
            vec sums[AT_ONCE][VECTORS];
            EACH_SUM sums[o][v] = all(0);
            for (int64_t n = 0; n < window; n++, w += OUTPUT_GROUP)
                EACH_SUM sums[o][v] += w[o] * in[n * VECTORS + v];
            EACH_SUM out[o * POINTS * VECTORS + v] = sums[o][v];
            out += AT_ONCE * POINTS * VECTORS;
        }
}

/* From (channels, POINTS, VECTORS) to SIDE rows of a strip: the bias, ReLU, norm and residual. */
static void finish(const Layer *layer, const vec *products, const float *in, float *out) {
    const int64_t pitch = layer->pitch, channel = SIDE * pitch, outputs = layer->outputs;
    const int64_t row_in = channels_in(layer) * channel, row = channels_out(layer) * channel;
    const int has_residual = layer->inputs == outputs;
    in += row_in + layer->depth / 2 * layer->inputs * channel;
    for (int64_t c = 0; c < channels_out(layer); c++, products += POINTS * VECTORS) {
        const float *terms = (float *)layer->terms.data + c % outputs;
        const float bias = terms[0], scale = terms[outputs], shift = terms[2 * outputs];
        for (int v = 0; v < VECTORS; v++) {
            const int64_t at = c * channel + v * LANES;
            ALIGNED vec along[SIDE][SPAN];
            UNROLLED for (int x = 0; x < SPAN; x++)
                from_points(products + x * VECTORS + v, SPAN * VECTORS, &along[0][x], SPAN);
            UNROLLED for (int y = 0; y < SIDE; y++) {
                vec sums[SIDE];
                from_points(along[y], 1, sums, 1);
                UNROLLED for (int x = 0; x < SIDE; x++) {
                    vec result = larger(sums[x] + bias, all(0)) * scale + shift;
                    if (has_residual) result += AT(in + at + y * row_in + column(pitch, x + 1));
                    float *to = out + at + y * row + column(pitch, x);
                    __builtin_prefetch(to + CHANNELS_AHEAD * channel, 1);
                    AT(to) = result;
                }
            }
        }
    }
}

/* The entropy of the 3 by 3 cells whose first is column x, for a vector of tiles. */
INLINE vec entropy(ints levels[3][SPAN], int x) {
    vec product = all(1);
    UNROLLED for (int i = 0; i < CELLS; i++) {
        ints count = {0}; /* a comparison gives -1 */
        UNROLLED for (int j = 0; j < CELLS; j++)
            count -= levels[i / 3][x + i % 3] == levels[j / 3][x + j % 3];
        product *= __builtin_convertvector(count, vec);
    }
    return 3.169925f /* log2 of 9 */ - logarithm(product) * (1 / (CELLS * LN2));
}

/* From 2 + `lines` rows to `lines`: each value plus its entropy. `grey` is (2, channels): where the
 * grey levels begin, and how many there are to a unit. */
int dessa_add_entropy(int64_t channels, int64_t pitch, int64_t lines, const float *grey,
                      int64_t grey_bytes, const float *in, int64_t in_bytes, float *out,
                      int64_t out_bytes) {
    if (!within(channels, 1, MOST_BANDS) || !within(pitch, 1, MOST_SAMPLES) ||
        !within(lines, 0, MOST_LINES))
        return SIZE_MISMATCH;
    const int64_t row = channels * SIDE * pitch;
    if (grey_bytes < 4 * 2 * channels || in_bytes < 4 * (lines + 2) * row ||
        out_bytes < 4 * lines * row)
        return SIZE_MISMATCH;

    for (int64_t n = 0; n < lines * channels; n++) {
        const float low = grey[n % channels], scale = grey[channels + n % channels];
        for (int64_t tile = 0; tile + LANES < pitch; tile += LANES) {
            const int64_t at = n * SIDE * pitch + tile;
            ints levels[3][SPAN];
            UNROLLED for (int y = 0; y < 3; y++)
                UNROLLED for (int x = 0; x < SPAN; x++) {
                    const vec level = (AT(in + at + y * row + column(pitch, x)) - low) * scale;
                    levels[y][x] = __builtin_convertvector(clamp(level, 0, GREY_LEVELS - 1), ints);
                }
            UNROLLED for (int x = 0; x < SIDE; x++)
                AT(out + at + column(pitch, x)) =
                    AT(in + at + row + column(pitch, x + 1)) + entropy(levels, x);
        }
    }
    return 0;
}

/* The pitch that rows of so many samples must have: whole strips, and a tile more. */
int64_t dessa_pitch(int64_t samples) { return rounded_up(samples, SIDE * STRIP) / SIDE + LANES; }

int64_t dessa_scratch_floats(const Layer *layer) {
    return POINTS * LANES * (point_pitch(layer) + channels_out(layer) * VECTORS);
}

/* From 2 + `lines` rows to `lines`, which is a multiple of SIDE. The work is cut into `parts`
 * shares, of which this call does one. */
int dessa_convolve(const Layer *layer, int64_t lines, int64_t part, int64_t parts, const float *in,
                   int64_t in_bytes, vec *scratch, int64_t scratch_bytes, float *out,
                   int64_t out_bytes) {
    const int64_t pitch = layer->pitch, inputs = layer->inputs, outputs = layer->outputs;
    if (!within(layer->bands, 1, MOST_BANDS) || !within(layer->depth, 1, layer->bands) ||
        !within(inputs, 1, MOST_CHANNELS / layer->bands) ||
        !within(outputs, 1, MOST_CHANNELS / layer->bands) || outputs % OUTPUT_GROUP ||
        !within(pitch, STRIP + 1, MOST_SAMPLES) || !within(lines, 0, MOST_LINES) || lines % SIDE ||
        !within(parts, 1, MOST_LINES) || !within(part, 0, parts - 1))
        return SIZE_MISMATCH;
    const int64_t row_in = channels_in(layer) * SIDE * pitch;
    const int64_t row = channels_out(layer) * SIDE * pitch;
    const int64_t point_weights = outputs * layer->depth * inputs;
    if (!holds(layer->weights, POINTS * point_weights) || !holds(layer->terms, 3 * outputs) ||
        in_bytes < 4 * (lines + 2) * row_in || out_bytes < 4 * lines * row ||
        scratch_bytes < 4 * dessa_scratch_floats(layer))
        return SIZE_MISMATCH;

    const int64_t strips = (pitch - 1) / STRIP, pieces = strips * lines / SIDE;
    vec *products = scratch + POINTS * point_pitch(layer);
    for (int64_t n = pieces * part / parts; n < pieces * (part + 1) / parts; n++) {
        const int64_t line = n / strips * SIDE, tile = n % strips * STRIP;
        transform(layer, in + line * row_in + tile, scratch);
        for (int point = 0; point < POINTS; point++)
            multiply(layer, (float *)layer->weights.data + point * point_weights,
                     scratch + point * point_pitch(layer), products + point * VECTORS);
        finish(layer, products, in + line * row_in + tile, out + line * row + tile);
    }
    return 0;
}
