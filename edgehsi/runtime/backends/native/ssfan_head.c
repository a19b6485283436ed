/* SSFAN's recurrent block, run along each pixel's scan: `Ssrb` in models/ssfan.py.
 *
 * A token is a cell of the trunk's output plus a position. The norm only divides it by one number,
 * and the mixing to b, c and delta is linear. So each cell is mixed once, for all the patches that
 * hold it, and each position beforehand. What is left of the scan keeps the channels apart.
 *
 * A vector holds neighbouring samples, so a token is read from the table of cells with no gather.
 */
#include "kernel.h"

enum { MOST_WIDTH = 128, MOST_SIDE = 63 };
/* Samples that share one table of cells: few, so that a channel's part of it stays in L1. */
enum { STRIP = 32 };
static const float NORM_EPSILON = 1e-5f;

/* The terms of a cell or a position, less its mean over the channels. DELTA is times -1 / ln 2. */
enum { CENTRED, B, C, DELTA, TERMS };

typedef struct {
    float terms[TERMS], delta_bias, decay;
} Position;

typedef struct {
    float scale, shift, b_bias, c_bias, first_state;
} Channel;

typedef struct {
    int64_t width, side, samples;
    Buffer order;     /* (side²,) int32: the window's cells, as they are scanned */
    Buffer positions; /* (width, side²) of Position */
    Buffer channels;  /* (width,) of Channel */
    Buffer mixing;    /* from a centred cell to (B to DELTA, width), as `dense` takes it */
} Scan;

/* The layout of a strip's table, which is (width, rows, TERMS, pitch). Sizes are in floats. */
typedef struct {
    int64_t rows, pitch, row, plane;
} Table;

static Table table_for(const Scan *scan, int64_t lines) {
    const int64_t rows = lines + scan->side - 1, pitch = rounded_up(STRIP + scan->side - 1, LANES);
    return (Table){rows, pitch, TERMS * pitch, rows * TERMS * pitch};
}

/* 1 + 2^y, which is 1 / sigmoid(-y ln 2). It takes fewer operations than `exponential`, and its
 * bound keeps quotients out of the denormal numbers. */
INLINE vec one_plus_exp2(vec y) {
    const float rounder = 0x1.8p23f + 127; /* a sum with it ends in the bits of a float's exponent */
    y = clamp(y, -43, 43);
    const vec biased = y + rounder, r = y - (biased - rounder);
    /* The polynomial of least relative error within a half of 0. */
    const vec tail = 0.0555071328f + r * (0.00967554668f + r * 0.00132764872f);
    const vec power = 1.00000007f + r * (0.693146967f + r * (0.240221196f + r * tail));
    return 1 + power * (vec)((ints)biased << 23);
}

/* Centres and mixes `count` cells, whose channels lie `plane` apart, into one vector of the table. */
static void mix_cells(const Scan *scan, const float *cells, int64_t plane, int64_t count,
                      Table table, float *out) {
    const int64_t width = scan->width;
    vec centred[MOST_WIDTH], mixed[3 * MOST_WIDTH], mean = {0};
    for (int d = 0; d < width; d++) mean += centred[d] = load(cells + d * plane, count);
    mean /= (float)width;
    for (int d = 0; d < width; d++) centred[d] -= mean;
    dense(scan->mixing.data, centred, width, mixed, 3 * width, -__builtin_inff());
    for (int d = 0; d < width; d++, out += table.plane) {
        AT(out) = centred[d];
        for (int term = B; term < TERMS; term++)
            AT(out + term * table.pitch) = mixed[(term - B) * width + d];
    }
}

/* Scans the patches of one vector of pixels. `corner` is their first cell in the table, and token t
 * is `offsets[t]` after it. `sums` gets the normalised tokens' sum, and then the outputs'. */
static void scan_pixels(const Scan *scan, Table table, const float *corner, const int64_t *offsets,
                        vec *inverses, vec *sums) {
    const int64_t width = scan->width, tokens = scan->side * scan->side, pitch = table.pitch;
    const Position *position = scan->positions.data;
    for (int t = 0; t < tokens; t++) {
        vec squares = {0};
        for (int d = 0; d < width; d++) {
            const vec cell = AT(corner + d * table.plane + offsets[t]);
            const vec centred = cell + position[d * tokens + t].terms[CENTRED];
            squares += centred * centred;
        }
        inverses[t] = 1 / root(squares * (1.f / width) + NORM_EPSILON);
    }
    for (int d = 0; d < width; d++, corner += table.plane) {
        const Channel channel = ((Channel *)scan->channels.data)[d];
        vec state = all(channel.first_state), normalised = {0}, outputs = {0};
        for (int t = 0; t < tokens; t++, position++) {
            vec token[TERMS];
            UNROLLED for (int term = 0; term < TERMS; term++)
                token[term] = AT(corner + offsets[t] + term * pitch) + position->terms[term];
            const vec x = token[CENTRED] * inverses[t] * channel.scale + channel.shift;
            const vec b = token[B] * inverses[t] + channel.b_bias;
            const vec c = token[C] * inverses[t] + channel.c_bias;
            const vec delta = token[DELTA] * inverses[t] + position->delta_bias;
            state = position->decay * state + b * x / one_plus_exp2(delta);
            outputs += (c * state + x * x) / one_plus_exp2(x * (-1 / LN2));
            normalised += x;
        }
        sums[d] = normalised, sums[width + d] = outputs;
    }
}

/* The scratch space that one call needs: a strip's table, and the norm of each token. */
int64_t ssfan_scratch_floats(const Scan *scan, int64_t lines) {
    return scan->width * table_for(scan, lines).plane + scan->side * scan->side * LANES;
}

/* From the trunk's (width, lines + side - 1, samples + side - 1) to the (2, width, lines, samples)
 * sums. The strips are cut into `parts` shares, of which this call does one. */
int ssfan_scan(const Scan *scan, int64_t lines, int64_t part, int64_t parts, const float *shared,
               int64_t shared_bytes, float *scratch, int64_t scratch_bytes, float *out,
               int64_t out_bytes) {
    const int64_t width = scan->width, side = scan->side, samples = scan->samples;
    if (!within(width, 1, MOST_WIDTH) || !within(side, 1, MOST_SIDE) ||
        !within(samples, 1, MOST_SAMPLES) || !within(lines, 0, MOST_LINES) ||
        !within(parts, 1, MOST_LINES) || !within(part, 0, parts - 1))
        return SIZE_MISMATCH;
    const Table table = table_for(scan, lines);
    const int64_t tokens = side * side, columns = samples + side - 1, plane = table.rows * columns;
    if (!holds(scan->order, tokens) ||
        !holds(scan->positions, width * tokens * sizeof(Position) / 4) ||
        !holds(scan->channels, width * sizeof(Channel) / 4) ||
        !holds(scan->mixing, (1 + width) * rounded_up(3 * width, GROUP)) ||
        shared_bytes < 4 * width * plane || scratch_bytes < 4 * ssfan_scratch_floats(scan, lines) ||
        out_bytes < 4 * 2 * width * lines * samples)
        return SIZE_MISMATCH;
    int64_t offsets[MOST_SIDE * MOST_SIDE];
    for (int t = 0; t < tokens; t++) {
        const int32_t cell = ((int32_t *)scan->order.data)[t];
        if (!within(cell, 0, tokens - 1)) return SIZE_MISMATCH;
        offsets[t] = cell / side * table.row + cell % side;
    }

    vec *inverses = (vec *)(scratch + width * table.plane), sums[2 * MOST_WIDTH];
    const int64_t strips = rounded_up(samples, STRIP) / STRIP;
    for (int64_t strip = strips * part / parts; strip < strips * (part + 1) / parts; strip++) {
        const int64_t left = strip * STRIP;
        /* Past the end of the line, the table keeps old cells. No stored lane depends on those. */
        for (int64_t row = 0; row < table.rows; row++)
            for (int64_t x = 0; x < table.pitch && left + x < columns; x += LANES)
                mix_cells(scan, shared + row * columns + left + x, plane, columns - left - x, table,
                          scratch + row * table.row + x);
        for (int64_t line = 0; line < lines; line++)
            for (int64_t x = left; x < left + STRIP && x < samples; x += LANES) {
                const float *corner = scratch + line * table.row + x - left;
                scan_pixels(scan, table, corner, offsets, inverses, sums);
                for (int d = 0; d < 2 * width; d++)
                    store(out + (d * lines + line) * samples + x, sums[d], samples - x);
            }
    }
    return 0;
}
