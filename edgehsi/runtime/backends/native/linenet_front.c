/* linenet's stateless half: from a camera's counts to the shape of each spectrum.
 *
 * It is ShapeProjection in models/pixel_layers.py, fused with the whole radiometric correction,
 * which front_packing.py folds into its tables. A vector holds neighbouring samples, so a BIL line
 * is read where it lies.
 *
 * In 16 bits each cell's dark is first taken off, and each spectrum divided by its own level, so that
 * the precision is the same in any light and on any pedestal. In FP16 it is also centred: a typical
 * spectrum is taken off, since a float sum is only as fine as it is small.
 */
#include "line_statistics.h"
#include "linenet.h"

/* A block of pixels is so many Operands across. Two share the load of each weight. */
enum { ACROSS = INTEGERS && REGISTERS == 32 ? 2 : 1 };
enum { VECTORS = ACROSS * WIDE, BLOCK = ACROSS * PIXELS };
#define EACH_VECTOR UNROLLED for (int v = 0; v < VECTORS; v++)
#define EACH_OPERAND UNROLLED for (int a = 0; a < ACROSS; a++)
#if defined(IN_FP16) /* a band's eight products are so few that the loop's own cost shows */
#define IN_PAIRS _Pragma("GCC unroll 2")
#else
#define IN_PAIRS
#endif
/* How many rows' sums fit in the registers, beside what it takes to make an operand. */
enum { AT_ONCE = SIXTEEN_BITS ? ROWS / 3 : REGISTERS == 32 ? ROWS : ROWS / 2 };
/* The vectors that a block has for each band: its gains, and in 16 bits its darks after them. */
enum { CELL_VECTORS = (1 + SIXTEEN_BITS) * VECTORS };
enum { CENTRED = SIXTEEN_BITS && !INTEGERS };
/* After so many bands the sums are added to floats, which bounds their size and their rounding. */
enum { BANDS_IN_A_SUM = SIXTEEN_BITS ? 144 : 512 };
/* A pixel's level is judged from so many bands. A wrong one costs only precision, or time. */
enum { LEVEL_BANDS = 8 };
/* Prefetch distances: bytes along each band from memory, and bands ahead into the L1 cache.
 * Fetching past the end is harmless. */
enum { AHEAD_BYTES = 128, AHEAD_BANDS = 8 };
static const float BOUND = 30, DARKEST = 1e-6f, LEAST_LEVEL = 1e-9f;

/* A band that is read. Only 16 bits use more than its number. */
typedef struct {
    int32_t number;
    float dark; /* where there is none for each cell */
    float typical;
    float centring; /* what FP16 adds to its operands: minus the typical one */
} Band;

/* A dead cell, whose corrected value is a sum over the counts of two other bands. */
typedef struct {
    int32_t place; /* its block of BLOCK times the bands used, plus its band's position */
    int32_t pixel, below, above;
    float of_below, of_above, offset;
} DeadCell;

typedef struct {
    int64_t bands, used, samples, brightness;
    double per_level;  /* an operand's unit, for a level of 1 */
    Buffer used_bands; /* (used,) Band */
    Buffer weights;    /* (used / DEPTH, ROWS) Weight */
    Buffer scales;     /* (2, ROWS): the unit of each row's weights, and what a level adds to it */
    Buffer biases;     /* (blocks, VECTORS, ROWS, LANES); in FP32, less what the dark would add */
    Buffer gains;      /* (blocks, used, CELL_VECTORS, LANES); or empty, if a band's cells are alike */
    Buffer dead_cells; /* in the order of their places, and then one with the place -1 */
    Buffer runs;       /* the cells in which to look for a stuck band */
} Front;

/* Up to BLOCK neighbouring pixels, and what has been found of them. */
typedef struct {
    const char *pixels;
    int64_t ahead, place;
    const DeadCell *dead; /* the next one */
    vec level[VECTORS], inverse_unit[VECTORS], peak[VECTORS];
    vec high[VECTORS], low[VECTORS], not_finite[VECTORS];
} Block;

INLINE vec band_counts(const Front *front, const Block *block, int64_t band, int v, int type,
                       int pixels) {
    const char *at = block->pixels + (band * front->samples + v * LANES) * size_of(type);
    return counts(at, type, pixels - v * LANES);
}

INLINE vec corrected(const Band *band, const vec *gain, vec x) {
    if (SIXTEEN_BITS) x -= gain ? gain[VECTORS] : all(band->dark);
    if (gain) x *= *gain;
    return x;
}

/* Write VECTORS vectors of the nth used band, ready to be narrowed, and keep track of the extremes. */
INLINE void read_band(const Front *front, Block *block, int64_t n, const vec *gains, int type,
                      int pixels, vec *values) {
    const Band *band = (Band *)front->used_bands.data + n;
    const int64_t band_bytes = front->samples * size_of(type);
    const uintptr_t at = (uintptr_t)block->pixels + band->number * band_bytes;
    __builtin_prefetch((void *)(at + block->ahead), 0, 2);
    __builtin_prefetch((void *)(at + AHEAD_BANDS * band_bytes));
    vec x[VECTORS];
    EACH_VECTOR {
        x[v] = band_counts(front, block, band->number, v, type, pixels);
        values[v] = corrected(band, gains ? gains + n * CELL_VECTORS + v : NULL, x[v]);
    }
    for (; gains && __builtin_expect(block->dead->place == block->place + n, 0); block->dead++)
        EACH_VECTOR {
            const DeadCell *cell = block->dead;
            vec below = band_counts(front, block, cell->below, v, type, pixels);
            vec above = band_counts(front, block, cell->above, v, type, pixels);
            vec filled = cell->of_below * below + cell->of_above * above + cell->offset;
            ints here = lane_numbers() == cell->pixel - v * LANES;
            x[v] = either(here, below, x[v]);
            values[v] = either(here, filled, values[v]);
        }
    EACH_VECTOR {
        block->high[v] = larger(block->high[v], x[v]);
        block->low[v] = smaller(block->low[v], x[v]);
        if (type == FLOAT32) block->not_finite[v] += 0 * x[v];
        if (INTEGERS) block->peak[v] = larger_magnitude(block->peak[v], values[v]);
        if (SIXTEEN_BITS) values[v] *= block->inverse_unit[v];
        if (CENTRED) values[v] += band->centring;
    }
}

/* Write ACROSS Operands, of DEPTH used bands from the nth on. */
INLINE void read_operands(const Front *front, Block *block, int64_t n, const vec *gains, int type,
                          int pixels, Operand *operands) {
    vec values[VECTORS * DEPTH], band[VECTORS];
    UNROLLED for (int d = 0; d < DEPTH; d++) {
        read_band(front, block, n + d, gains, type, pixels, band);
        EACH_VECTOR values[v * DEPTH + d] = band[v];
    }
    EACH_OPERAND operands[a] = narrow(values + a * WIDE * DEPTH);
}

/* Write a block's product to its (VECTORS, ROWS) rows. The first rows make the operands, so that the
 * wait for memory is hidden behind their arithmetic. */
INLINE void multiply(const Front *front, Block *result, const vec *gains, int type, int pixels,
                     vec *rows) {
    Block block = *result; /* a copy can live in registers */
    int64_t start = 0;
    do {
        const int64_t left = front->used - start;
        const int64_t steps = (left < BANDS_IN_A_SUM ? left : BANDS_IN_A_SUM) / DEPTH;
        ALIGNED Operand kept[BANDS_IN_A_SUM / DEPTH][ACROSS];
        UNROLLED for (int first = 0; first < ROWS; first += AT_ONCE) {
            const Weight *weights = (Weight *)front->weights.data + start / DEPTH * ROWS + first;
            Sum sums[AT_ONCE][ACROSS];
            UNROLLED for (int r = 0; r < AT_ONCE; r++) EACH_OPERAND sums[r][a] = (Sum){0};
            IN_PAIRS for (int64_t n = 0; n < steps; n++, weights += ROWS) {
                Operand x[ACROSS];
                if (!first) read_operands(front, &block, start + n * DEPTH, gains, type, pixels, x);
                EACH_OPERAND {
                    if (first) x[a] = kept[n][a];
                    else if (AT_ONCE < (int)ROWS) kept[n][a] = x[a];
                }
                UNROLLED for (int r = 0; r < AT_ONCE; r++)
                    EACH_OPERAND sums[r][a] = add_product(sums[r][a], weights, r, x[a]);
            }
            UNROLLED for (int r = 0; r < AT_ONCE; r++) EACH_VECTOR {
                vec sum = widen(sums[r][v / WIDE], v % WIDE);
                if (start) sum += rows[v * ROWS + first + r];
                rows[v * ROWS + first + r] = sum;
            }
        }
    } while ((start += BANDS_IN_A_SUM) < front->used);
    *result = block;
}

/* Set each pixel's level: about 1 for a spectrum as bright as the typical one. */
INLINE void judge_level(const Front *front, Block *block, const vec *gains, int type, int pixels) {
    EACH_VECTOR {
        vec total = all(LEAST_LEVEL);
        float typical = LEAST_LEVEL;
        for (int64_t k = 0; k < LEVEL_BANDS; k++) {
            const int64_t n = (2 * k + 1) * front->used / (2 * LEVEL_BANDS);
            const Band *band = (Band *)front->used_bands.data + n;
            vec x = band_counts(front, block, band->number, v, type, pixels);
            x = magnitude(corrected(band, gains ? gains + n * CELL_VECTORS + v : NULL, x));
            total += only(x < __builtin_inff(), x), typical += band->typical;
        }
        block->level[v] = total / typical;
        block->inverse_unit[v] = 1 / (block->level[v] * (float)front->per_level);
    }
}

/* If a pixel did not fit in its integers, choose a unit in which it will, and say so. */
INLINE int make_room(Block *block) {
    ints found = {0};
    EACH_VECTOR {
        const vec peak = block->peak[v];
        const ints too_large = peak * block->inverse_unit[v] > MOST_OPERAND;
        block->inverse_unit[v] = either(too_large, MOST_OPERAND / peak, block->inverse_unit[v]);
        found |= too_large;
    }
    return any(found);
}

/* Find a block's (VECTORS, ROWS) rows, without their biases, and its extremes. */
INLINE void project_block(const Front *front, Block *block, const vec *gains, int type, int pixels,
                          vec *rows) {
    const DeadCell *first_dead = block->dead;
    int tries = 0;
    if (SIXTEEN_BITS) judge_level(front, block, gains, type, pixels);
    do {
        block->dead = first_dead;
        EACH_VECTOR {
            block->peak[v] = block->not_finite[v] = all(0);
            block->high[v] = all(-__builtin_inff()), block->low[v] = all(__builtin_inff());
        }
        multiply(front, block, gains, type, pixels, rows);
    } while (INTEGERS && !tries++ && make_room(block));
}

/* Each call that is written out here becomes a loop of its own, with no test of the type in it. */
static void project_any(const Front *front, Block *block, const vec *gains, int type, int pixels,
                        vec *rows) {
#define EITHER_WAY(type)                                                   \
    case type:                                                             \
        if (gains) project_block(front, block, gains, type, BLOCK, rows); \
        else project_block(front, block, NULL, type, BLOCK, rows);        \
        return;
    switch (pixels == BLOCK ? type : -1) {
        EITHER_WAY(FLOAT32) EITHER_WAY(UINT16) EITHER_WAY(INT16) EITHER_WAY(UINT8)
    default:
        project_block(front, block, gains, type, pixels, rows);
    }
}

/* In place: from the ROWS of a product to those of the projection. A pixel that overflowed is made
 * black, which is wholly unexplained, and so unknown. */
INLINE void finish_rows(const Front *front, const Block *block, int v, const vec *biases,
                        vec *rows) {
    const float *units = front->scales.data, *by_level = units + ROWS;
    const vec unit = 1 / block->inverse_unit[v];
    vec total = block->not_finite[v];
    UNROLLED for (int r = 0; r < ROWS; r++) {
        if (SIXTEEN_BITS) rows[r] = rows[r] * units[r] * unit + by_level[r] * block->level[v];
        total += rows[r] += biases[r];
    }
    const ints overflowed = 0 * total != 0;
    if (any(overflowed))
        for (int r = 0; r < ROWS; r++) rows[r] = only(~overflowed, rows[r]);
}

/* In place: from the ROWS of the projection to FEATURES. */
INLINE void shape(vec *rows, int brightness) {
    vec mean = larger(rows[ROWS - 1], all(DARKEST)), inverse = 1 / mean, unexplained = {0};
    for (int r = DIRECTIONS; r < DIRECTIONS + PROBES; r++)
        unexplained = larger(unexplained, magnitude(rows[r]));
    for (int r = 0; r < DIRECTIONS; r++) rows[r] = clamp(rows[r] * inverse, -BOUND, BOUND);
    if (brightness) rows[DIRECTIONS - 1] = logarithm(mean);
    unexplained = (unexplained + MOST_UNEXPLAINED * DARKEST) * inverse;
    rows[DIRECTIONS] = 1 + smaller(unexplained, all(MOST_UNEXPLAINED));
}

static void project_line(const Front *front, const char *line, int type, float *out) {
    const int64_t samples = front->samples, size = size_of(type);
    Block block = {.dead = front->dead_cells.data};
    for (int64_t x = 0; x < samples; x += BLOCK, block.place += front->used) {
        const int pixels = samples - x < BLOCK ? samples - x : BLOCK;
        const vec *gains = front->gains.bytes ? front->gains.data : NULL;
        if (gains) gains += block.place * CELL_VECTORS;
        block.pixels = line + x * size;
        block.ahead = AHEAD_BYTES; /* which near the end of a band is in the next line */
        if (x * size + AHEAD_BYTES >= samples * size) block.ahead += (front->bands - 1) * samples * size;
        for (int r = 0; r < FEATURES + 2; r++) __builtin_prefetch(out + r * samples + x + BLOCK, 1, 2);
        ALIGNED vec products[VECTORS * ROWS];
        project_any(front, &block, gains, type, pixels, products);
        for (int v = 0; v < VECTORS && v * LANES < pixels; v++) {
            const int64_t first = x + v * LANES;
            vec *rows = products + v * ROWS;
            finish_rows(front, &block, v, (vec *)front->biases.data + first / LANES * ROWS, rows);
            shape(rows, front->brightness);
            rows[FEATURES] = block.high[v] + block.not_finite[v]; /* so that a NaN shows */
            rows[FEATURES + 1] = block.low[v];
            for (int r = 0; r < FEATURES + 2; r++)
                store(out + r * samples + first, rows[r], samples - first);
        }
    }
}

/* Whether the tables are as large as they must be, and point only inside a line. */
static int is_sound(const Front *front) {
    const int64_t samples = front->samples, used = front->used, last_band = front->bands - 1;
    if (!within(samples, 1, MOST_SAMPLES) || !within(front->bands, 1, MOST_BANDS) ||
        !within(used, 1, MOST_BANDS) || used % DEPTH)
        return 0;
    const int64_t padded = rounded_up(samples, BLOCK), per_band = padded / VECTORS * CELL_VECTORS;
    const int64_t cells = front->dead_cells.bytes / (int64_t)sizeof(DeadCell);
    const Band *bands = front->used_bands.data;
    const DeadCell *dead = front->dead_cells.data;
    int sound = front->used_bands.bytes >= used * (int64_t)sizeof(Band) &&
                holds_weights(front->weights, used / DEPTH * ROWS) &&
                holds(front->scales, 2 * ROWS) && holds(front->biases, ROWS * padded) &&
                (front->gains.bytes ? holds(front->gains, used * per_band) : cells == 1) &&
                cells > 0 && dead[cells - 1].place == -1;
    for (int64_t n = 0; sound && n < used; n++) sound = within(bands[n].number, 0, last_band);
    for (int64_t n = 0; sound && n < cells; n++)
        sound = within(dead[n].below, 0, last_band) && within(dead[n].above, 0, last_band);
    return sound && runs_are_inside(front->runs, front->bands, samples);
}

/* From (lines, bands, samples) counts to (lines, FEATURES + 2, samples): the features, and each
 * pixel's highest and lowest count. With a Summary, and room for (2, bands), for each line. */
int project_lines(const Front *front, int64_t lines, int64_t type, const char *raw,
                  int64_t raw_bytes, float *out, int64_t out_bytes, Summary *summaries,
                  int64_t summary_bytes, float *extremes, int64_t extreme_bytes) {
    if (!is_sound(front) || !within(lines, 0, MOST_LINES) || !within(type, FLOAT32, UINT8))
        return SIZE_MISMATCH;
    const int64_t samples = front->samples, line_bytes = front->bands * samples * size_of(type);
    if (raw_bytes < lines * line_bytes || out_bytes < 4 * lines * (FEATURES + 2) * samples ||
        summary_bytes < lines * (int64_t)sizeof(Summary) ||
        extreme_bytes < 4 * lines * 2 * front->bands)
        return SIZE_MISMATCH;
    for (int64_t n = 0; n < lines; n++, raw += line_bytes, out += (FEATURES + 2) * samples) {
        project_line(front, raw, type, out);
        summaries[n] = inspect(front->runs, front->bands, samples, raw, type,
                               out + FEATURES * samples, extremes + n * 2 * front->bands);
    }
    return 0;
}

int interface_version(void) { return INTERFACE_VERSION; }
int lanes(void) { return LANES; }
int pixels_at_once(void) { return BLOCK; }
