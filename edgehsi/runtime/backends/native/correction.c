/* From a camera's counts to a model's float32 input, for every back end but linenet's own.
 *
 * It is Corrector.apply in radiometry/corrector.py. Each camera band that is read is a step, which
 * corrects it into a ring of rows. A model's band is a weighted sum of some of those rows, which
 * does the resampling and fills bad and stuck bands. It is written once its last row is there.
 */
#include "line_statistics.h"

/* A few bands of several lines are taken together, so that their darks and gains stay cached. */
#ifndef L
#define L 8
#endif
#ifndef S
#define S 16
#endif
#ifndef A
#define A 2048
#endif
enum { LINES_AT_ONCE = L, STEPS_AT_ONCE = S };
enum { CACHE_LINE = 64, AHEAD_BYTES = A };
/* A sum is made for so many vectors at a time. */
enum { VECTORS = 4, BLOCK = VECTORS * LANES };
#define EACH_VECTOR UNROLLED for (int v = 0; v < VECTORS; v++)

/* The entries of a table from `first`, and before `end`. */
typedef struct {
    int32_t first, end;
} Range;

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

/* A line's rows of scratch. Its ring follows these. */
enum { HIGHS, LOWS, NOT_FINITE, COVERED, RING };

#define ENTRIES(buffer, Type) ((buffer).bytes / (int64_t)sizeof(Type))

INLINE int64_t pitch_of(const Correction *c) { return rounded_up(c->samples, BLOCK); }
INLINE int64_t floats_a_line(const Correction *c) { return (RING + c->ring_rows) * pitch_of(c); }

/* Correct some neighbouring cells, and keep track of their pixels' extremes. */
INLINE void correct_cells(const char *at, const float *dark, const float *gain, int type, int lanes,
                          float *row, float *scratch, int64_t pitch) {
    const vec x = counts(at, type, lanes);
    AT(row) = (x - load(dark, lanes)) * load(gain, lanes);
    AT(scratch + HIGHS * pitch) = larger(AT(scratch + HIGHS * pitch), x);
    AT(scratch + LOWS * pitch) = smaller(AT(scratch + LOWS * pitch), x);
    if (type == FLOAT32) AT(scratch + NOT_FINITE * pitch) += 0 * x;
}

INLINE float corrected_cell(const Correction *c, const char *line, int type, int64_t cell) {
    const float *darks = c->darks.data, *gains = c->gains.data;
    return (counts(line + cell * size_of(type), type, 1)[0] - darks[cell]) * gains[cell];
}

/* Correct a band into a row of the ring. Meanwhile, fetch the counts that are `upcoming`. */
INLINE void correct_band(const Correction *c, const Step *step, const char *line, int type,
                         uintptr_t upcoming, float *row, float *scratch) {
    const int64_t samples = c->samples, pitch = pitch_of(c), size = size_of(type);
    const int64_t first = step->band * samples;
    const float *dark = (float *)c->darks.data + first, *gain = (float *)c->gains.data + first;
    const DeadCell *dead = c->dead_cells.data;
    const char *band = line + first * size;
    if (step->dead_cells.first < step->dead_cells.end) { /* what they read must not be an extreme */
        char *covered = __builtin_memcpy(scratch + COVERED * pitch, band, samples * size);
        for (int32_t n = step->dead_cells.first; n < step->dead_cells.end; n++)
            __builtin_memcpy(covered + dead[n].sample * size, line + dead[n].below * size, size);
        band = covered;
    }
    int64_t x = 0;
    for (; x + BLOCK <= samples; x += BLOCK) {
        for (int n = 0; n < BLOCK * size; n += CACHE_LINE)
            __builtin_prefetch((void *)(upcoming + x * size + n));
        EACH_VECTOR {
            const int64_t n = x + v * LANES;
            correct_cells(band + n * size, dark + n, gain + n, type, LANES, row + n, scratch + n, pitch);
        }
    }
    for (; x < samples; x += LANES)
        correct_cells(band + x * size, dark + x, gain + x, type, samples - x, row + x, scratch + x, pitch);
    for (int32_t n = step->dead_cells.first; n < step->dead_cells.end; n++)
        row[dead[n].sample] = dead[n].of_below * corrected_cell(c, line, type, dead[n].below) +
                              dead[n].of_above * corrected_cell(c, line, type, dead[n].above);
}

/* Write one of the model's bands. */
INLINE void sum_taps(const Correction *c, const Output *output, const float *ring, int streaming,
                     float *values) {
    const int64_t samples = c->samples, pitch = pitch_of(c);
    const Tap *first = (Tap *)c->taps.data + output->taps.first;
    const Tap *end = (Tap *)c->taps.data + output->taps.end;
    float *to = values + output->band * samples;
    for (int64_t x = 0; x < samples; x += BLOCK) {
        vec sums[VECTORS] = {0};
        for (const Tap *tap = first; tap < end; tap++)
            EACH_VECTOR sums[v] += tap->weight * AT(ring + tap->row * pitch + x + v * LANES);
        if (x + BLOCK > samples) {
            EACH_VECTOR if (x + v * LANES < samples) store(to + x + v * LANES, sums[v], samples - x - v * LANES);
        } else if (streaming) {
            EACH_VECTOR stream(to + x + v * LANES, sums[v]);
        } else {
            EACH_VECTOR AT(to + x + v * LANES) = sums[v];
        }
    }
}

/* Up to LINES_AT_ONCE lines. Their extremes are left in the scratch. */
INLINE void correct_group(const Correction *c, int64_t lines, int type, int streaming,
                          const char *raw, float *scratch, float *values) {
    const int64_t pitch = pitch_of(c), steps = ENTRIES(c->steps, Step);
    const int64_t band_bytes = c->samples * size_of(type), line_bytes = c->bands * band_bytes;
    for (int64_t first = 0; first < steps; first += STEPS_AT_ONCE) {
        const int64_t end = first + STEPS_AT_ONCE < steps ? first + STEPS_AT_ONCE : steps;
        for (int64_t n = 0; n < lines; n++) {
            const char *line = raw + n * line_bytes;
            float *rows = scratch + n * floats_a_line(c), *ring = rows + RING * pitch;
            for (int64_t s = first; s < end; s++) {
                const Step *step = (Step *)c->steps.data + s;
                uintptr_t upcoming = (uintptr_t)line + (step->band + 2) * band_bytes;
                if (s + 2 >= end && n + 1 < lines) upcoming += line_bytes - (end - first) * band_bytes;
                else if (s + 2 >= end) upcoming -= n * line_bytes;
                correct_band(c, step, line, type, upcoming, ring + s % c->ring_rows * pitch, rows);
                for (int32_t o = step->outputs.first; o < step->outputs.end; o++)
                    sum_taps(c, (Output *)c->outputs.data + o, ring, streaming,
                             values + n * c->model_bands * c->samples);
            }
        }
    }
}

/* Each call that is written out here becomes a loop of its own, with no test of the type in it. */
static void correct_any(const Correction *c, int64_t lines, int type, int streaming,
                        const char *raw, float *scratch, float *values) {
#define AS(type) case type: correct_group(c, lines, type, streaming, raw, scratch, values); return;
    switch (type) { AS(FLOAT32) AS(UINT16) AS(INT16) AS(UINT8) }
}

static void forget_extremes(float *rows, int64_t pitch) {
    for (int64_t x = 0; x < pitch; x++) {
        rows[HIGHS * pitch + x] = -__builtin_inff();
        rows[LOWS * pitch + x] = __builtin_inff();
        rows[NOT_FINITE * pitch + x] = 0;
    }
}

/* Write (2, samples). A pixel's highest count is NaN if any of its counts is not finite. */
static void write_extremes(const float *rows, int64_t pitch, int64_t samples, float *extremes) {
    for (int64_t x = 0; x < samples; x++) {
        extremes[x] = rows[HIGHS * pitch + x] + rows[NOT_FINITE * pitch + x];
        extremes[samples + x] = rows[LOWS * pitch + x];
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
    return is_sound(c) ? LINES_AT_ONCE * floats_a_line(c) : SIZE_MISMATCH;
}

/* From (lines, bands, samples) counts to `PassOutput` in counts_pass.py, whose values are
 * (lines, model bands, samples). */
int correct_lines(const Correction *c, int64_t lines, int64_t type, int64_t keep_cached,
                  const char *raw, int64_t raw_bytes, float *scratch, int64_t scratch_bytes,
                  float *values, int64_t value_bytes, float *pixel_extremes, int64_t pixel_bytes,
                  Summary *summaries, int64_t summary_bytes, float *band_extremes,
                  int64_t band_bytes) {
    if (!is_sound(c) || !within(lines, 0, MOST_LINES) || !within(type, FLOAT32, UINT8))
        return SIZE_MISMATCH;
    const int64_t samples = c->samples, pitch = pitch_of(c);
    const int64_t line_bytes = c->bands * samples * size_of(type), line_values = c->model_bands * samples;
    if (raw_bytes < lines * line_bytes || scratch_bytes < 4 * LINES_AT_ONCE * floats_a_line(c) ||
        value_bytes < 4 * lines * line_values || pixel_bytes < 4 * lines * 2 * samples ||
        summary_bytes < lines * (int64_t)sizeof(Summary) || band_bytes < 4 * lines * 2 * c->bands)
        return SIZE_MISMATCH;
    const int streaming = !keep_cached && ((uintptr_t)values | 4 * samples) % CACHE_LINE == 0;
    for (int64_t first = 0; first < lines; first += LINES_AT_ONCE) {
        const int64_t group = lines - first < LINES_AT_ONCE ? lines - first : LINES_AT_ONCE;
        for (int64_t n = 0; n < group; n++) forget_extremes(scratch + n * floats_a_line(c), pitch);
        correct_any(c, group, type, streaming, raw + first * line_bytes, scratch,
                    values + first * line_values);
        for (int64_t n = first; n < first + group; n++) {
            float *extremes = pixel_extremes + n * 2 * samples;
            write_extremes(scratch + (n - first) * floats_a_line(c), pitch, samples, extremes);
            summaries[n] = inspect(c->runs, c->bands, samples, raw + n * line_bytes, type, extremes,
                                   band_extremes + n * 2 * c->bands);
        }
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
