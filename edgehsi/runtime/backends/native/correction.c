/* From a camera's counts to a model's float32 input, for every back end but linenet's own.
 *
 * It is Corrector.apply in radiometry/corrector.py. Each camera band that is read is a step, which
 * corrects it into a ring of rows. A model's band is a weighted sum of some of those rows, which
 * does the resampling and fills bad and stuck bands. It is written once its last row is there.
 */
#include "line_statistics.h"

/* Counts are fetched from memory so far ahead. Fetching past the end is harmless. */
enum { AHEAD_BYTES = 2048, CACHE_LINE = 64 };
/* A loop takes a block of pixels at a time. */
enum { VECTORS = 4, BLOCK = VECTORS * LANES };
#define EACH_VECTOR UNROLLED for (int v = 0; v < VECTORS; v++)

/* The entries of a table from `first`, and before `end`. */
typedef struct {
    int32_t first, end;
} Range;

/* A camera band that is read, and the model's bands that are complete once it is. */
typedef struct {
    int32_t band;
    Range dead_cells, outputs;
} Step;

/* It is filled from two other cells, which are given as places in the line. */
typedef struct {
    int32_t sample, below, above;
    float of_below, of_above;
} DeadCell;

/* One of the model's bands. With no taps it is 0. */
typedef struct {
    int32_t band;
    Range taps;
} Output;

typedef struct {
    int32_t row; /* of the ring */
    float weight;
} Tap;

typedef struct {
    int64_t bands, model_bands, samples, ring_rows;
    Buffer darks, gains; /* (bands, samples) */
    Buffer steps, dead_cells, outputs, taps;
    Buffer runs; /* the cells in which to look for a stuck band */
} Correction;

/* The rows of the scratch. Each is padded to whole blocks. */
enum { HIGHS, LOWS, NOT_FINITE, COVERED, RING };

/* A line that is being corrected. */
typedef struct {
    const char *counts;
    float *scratch, *values;
    int64_t pitch; /* of the scratch */
    int streaming;
} Line;

#define ENTRIES(buffer, Type) ((buffer).bytes / (int64_t)sizeof(Type))

/* A band's counts, in which each dead cell has a live one's, so that it is no pixel's extreme. */
INLINE const char *covered_band(const Correction *c, const Line *line, Step step, int type) {
    const int64_t size = size_of(type), bytes = c->samples * size;
    const char *band = line->counts + step.band * bytes;
    if (step.dead_cells.first == step.dead_cells.end) return band;
    char *copy = __builtin_memcpy(line->scratch + COVERED * line->pitch, band, bytes);
    for (int32_t n = step.dead_cells.first; n < step.dead_cells.end; n++) {
        const DeadCell *cell = (DeadCell *)c->dead_cells.data + n;
        __builtin_memcpy(copy + cell->sample * size, line->counts + cell->below * size, size);
    }
    return copy;
}

INLINE float corrected_cell(const Correction *c, const Line *line, int64_t cell, int type) {
    const float *darks = c->darks.data, *gains = c->gains.data;
    return (counts(line->counts + cell * size_of(type), type, 1)[0] - darks[cell]) * gains[cell];
}

/* Correct up to BLOCK pixels of a band from sample x on, and keep track of their extremes. */
INLINE void correct_block(const Correction *c, const Line *line, int64_t band, const char *from,
                          int type, int64_t x, int pixels, float *row) {
    const float *darks = (float *)c->darks.data + band * c->samples;
    const float *gains = (float *)c->gains.data + band * c->samples;
    float *highs = line->scratch + HIGHS * line->pitch, *lows = line->scratch + LOWS * line->pitch;
    const uintptr_t at = (uintptr_t)line->counts + (band * c->samples + x) * size_of(type);
    for (int n = 0; n < BLOCK * size_of(type); n += CACHE_LINE)
        __builtin_prefetch((void *)(at + AHEAD_BYTES + n));
    EACH_VECTOR if (v * LANES < pixels) {
        const int64_t n = x + v * LANES, lanes = pixels - v * LANES;
        const vec count = counts(from + n * size_of(type), type, lanes);
        AT(row + n) = (count - load(darks + n, lanes)) * load(gains + n, lanes);
        AT(highs + n) = larger(AT(highs + n), count);
        AT(lows + n) = smaller(AT(lows + n), count);
        if (type == FLOAT32) AT(line->scratch + NOT_FINITE * line->pitch + n) += 0 * count;
    }
}

/* Correct a step's band into a row of the ring. */
INLINE void correct_band(const Correction *c, const Line *line, Step step, int type, float *row) {
    const char *from = covered_band(c, line, step, type);
    int64_t x = 0;
    for (; x + BLOCK <= c->samples; x += BLOCK)
        correct_block(c, line, step.band, from, type, x, BLOCK, row);
    correct_block(c, line, step.band, from, type, x, c->samples - x, row);
    for (int32_t n = step.dead_cells.first; n < step.dead_cells.end; n++) {
        const DeadCell *cell = (DeadCell *)c->dead_cells.data + n;
        row[cell->sample] = cell->of_below * corrected_cell(c, line, cell->below, type) +
                            cell->of_above * corrected_cell(c, line, cell->above, type);
    }
}

/* Write the weighted sum of so many rows of the ring. */
INLINE void sum_taps(const Line *line, const Tap *taps, int count, int64_t samples, float *to) {
    for (int64_t x = 0; x < samples; x += BLOCK) {
        vec sums[VECTORS] = {0};
        for (int n = 0; n < count; n++) {
            const float *row = line->scratch + (RING + taps[n].row) * line->pitch;
            EACH_VECTOR sums[v] += taps[n].weight * AT(row + x + v * LANES);
        }
        if (x + BLOCK > samples) {
            EACH_VECTOR if (x + v * LANES < samples)
                store(to + x + v * LANES, sums[v], samples - x - v * LANES);
        } else if (line->streaming) {
            EACH_VECTOR stream(to + x + v * LANES, sums[v]);
        } else {
            EACH_VECTOR AT(to + x + v * LANES) = sums[v];
        }
    }
}

/* Write one of the model's bands. Most have one tap or two, whose copies can live in registers. */
INLINE void write_band(const Correction *c, const Line *line, Output output) {
    const Tap *taps = (Tap *)c->taps.data + output.taps.first;
    const int count = output.taps.end - output.taps.first;
    float *to = line->values + output.band * c->samples;
    if (count == 1) sum_taps(line, (Tap[]){taps[0]}, 1, c->samples, to);
    else if (count == 2) sum_taps(line, (Tap[]){taps[0], taps[1]}, 2, c->samples, to);
    else sum_taps(line, taps, count, c->samples, to);
}

/* It also writes (2, samples) extremes. A pixel's highest is NaN if any count is not finite.
 * The structures are copies, which no store can change, so that they can live in registers. */
static void correct_line(Correction c, Line line, int type, float *extremes) {
    float *highs = line.scratch + HIGHS * line.pitch, *lows = line.scratch + LOWS * line.pitch;
    float *not_finite = line.scratch + NOT_FINITE * line.pitch;
    for (int64_t x = 0; x < line.pitch; x++) {
        highs[x] = -__builtin_inff();
        lows[x] = __builtin_inff();
        not_finite[x] = 0;
    }
    for (int64_t n = 0; n < ENTRIES(c.steps, Step); n++) {
        const Step step = ((Step *)c.steps.data)[n];
        float *row = line.scratch + (RING + n % c.ring_rows) * line.pitch;
        /* Each of these becomes a loop of its own, with no test of the type in it. */
        if (type == FLOAT32) correct_band(&c, &line, step, FLOAT32, row);
        else if (type == UINT16) correct_band(&c, &line, step, UINT16, row);
        else if (type == INT16) correct_band(&c, &line, step, INT16, row);
        else correct_band(&c, &line, step, UINT8, row);
        for (int32_t k = step.outputs.first; k < step.outputs.end; k++)
            write_band(&c, &line, ((Output *)c.outputs.data)[k]);
    }
    for (int64_t x = 0; x < c.samples; x++) {
        extremes[x] = highs[x] + not_finite[x];
        extremes[c.samples + x] = lows[x];
    }
}

INLINE int is_among(Range range, int64_t entries) {
    return within(range.first, 0, range.end) && range.end <= entries;
}

/* Whether the tables are as large as they must be, and point only inside a line and each other. */
static int is_sound(const Correction *c) {
    if (!within(c->samples, 1, MOST_SAMPLES) || !within(c->bands, 1, MOST_BANDS) ||
        !within(c->model_bands, 1, MOST_BANDS) || !within(c->ring_rows, 1, c->bands))
        return 0;
    const int64_t cells = c->bands * c->samples, dead_cells = ENTRIES(c->dead_cells, DeadCell);
    const int64_t outputs = ENTRIES(c->outputs, Output), taps = ENTRIES(c->taps, Tap);
    const Step *step = c->steps.data;
    const DeadCell *dead = c->dead_cells.data;
    const Output *output = c->outputs.data;
    const Tap *tap = c->taps.data;
    int sound = holds(c->darks, cells) && holds(c->gains, cells);
    for (int64_t n = 0; sound && n < ENTRIES(c->steps, Step); n++)
        sound = within(step[n].band, 0, c->bands - 1) && is_among(step[n].dead_cells, dead_cells) &&
                is_among(step[n].outputs, outputs);
    for (int64_t n = 0; sound && n < dead_cells; n++)
        sound = within(dead[n].sample, 0, c->samples - 1) && within(dead[n].below, 0, cells - 1) &&
                within(dead[n].above, 0, cells - 1);
    for (int64_t n = 0; sound && n < outputs; n++)
        sound = within(output[n].band, 0, c->model_bands - 1) && is_among(output[n].taps, taps);
    for (int64_t n = 0; sound && n < taps; n++) sound = within(tap[n].row, 0, c->ring_rows - 1);
    return sound && runs_are_inside(c->runs, c->bands, c->samples);
}

int64_t scratch_floats(const Correction *c) {
    return is_sound(c) ? (RING + c->ring_rows) * rounded_up(c->samples, BLOCK) : SIZE_MISMATCH;
}

/* From (lines, bands, samples) counts to `PassOutput` in counts_pass.py, whose values are
 * (lines, model bands, samples). */
int correct_lines(const Correction *c, int64_t lines, int64_t type, int64_t keep_cached,
                  const char *raw, int64_t raw_bytes, float *scratch, int64_t scratch_bytes,
                  float *values, int64_t value_bytes, float *pixel_extremes, int64_t pixel_bytes,
                  Summary *summaries, int64_t summary_bytes, float *band_extremes,
                  int64_t band_bytes) {
    const int64_t floats = scratch_floats(c), samples = c->samples;
    if (floats == SIZE_MISMATCH || !within(lines, 0, MOST_LINES) || !within(type, FLOAT32, UINT8))
        return SIZE_MISMATCH;
    const int64_t line_bytes = c->bands * samples * size_of(type);
    const int64_t line_values = c->model_bands * samples;
    if (raw_bytes < lines * line_bytes || scratch_bytes < 4 * floats ||
        value_bytes < 4 * lines * line_values || pixel_bytes < 4 * lines * 2 * samples ||
        summary_bytes < lines * (int64_t)sizeof(Summary) || band_bytes < 4 * lines * 2 * c->bands)
        return SIZE_MISMATCH;
    const int streaming = !keep_cached && ((uintptr_t)values | 4 * samples) % CACHE_LINE == 0;
    for (int64_t n = 0; n < lines; n++, raw += line_bytes, values += line_values) {
        float *extremes = pixel_extremes + n * 2 * samples;
        const Line line = {raw, scratch, values, rounded_up(samples, BLOCK), streaming};
        correct_line(*c, line, type, extremes);
        summaries[n] = inspect(c->runs, c->bands, samples, raw, type, extremes,
                               band_extremes + n * 2 * c->bands);
    }
    end_streaming();
    return 0;
}

/* Write 0 in every band of (lines, bands, samples) values, where (lines, samples) flags are 0. */
int blank_pixels(int64_t lines, int64_t bands, int64_t samples, const float *valid,
                 int64_t valid_bytes, float *values, int64_t value_bytes) {
    if (!within(lines, 0, MOST_LINES) || !within(bands, 1, MOST_BANDS) ||
        !within(samples, 1, MOST_SAMPLES) || valid_bytes < 4 * lines * samples ||
        value_bytes < 4 * lines * bands * samples)
        return SIZE_MISMATCH;
    for (; lines--; valid += samples, values += bands * samples)
        for (int64_t x = 0; x < samples; x++) {
            const int64_t first = x;
            while (x < samples && !valid[x]) x++;
            if (x == first) continue;
            for (int64_t band = 0; band < bands; band++)
                __builtin_memset(values + band * samples + first, 0, 4 * (x - first));
        }
    return 0;
}
