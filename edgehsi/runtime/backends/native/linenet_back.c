/* linenet's stateful half: smoothing, the classifier, novelty and the vote, a line at a time.
 *
 * It matches models/linenet.py. Each stage keeps its past rows in a ring buffer, and writes into
 * the next stage's. Pixels outside the scene are zeros at every stage, which gives the padding.
 */
#include "linenet.h"

enum { MOST_STAGES = 64, MOST_REACH = 64, MOST_WIDTH = 4096 };
/* Weights in one class's Gaussian: each whitening row, with its offset first; then padding. */
enum { GAUSSIAN = DEPTH == 1 ? 136 : 80, OPERANDS = (DIRECTIONS + DEPTH - 1) / DEPTH };
static const float RATE = 0.2f, FAR_BETTER = 1.6f, RULED_OUT = 0.8f, PENALTY = 40, VETO = 1e-4f,
                   ALONE = 2, LEAST_SHARE = 0.002f, TINY = 1e-4f,
                   VOTE_SCALE = 8, LOGIT_BOUND = 80;
/* Odds below this make no difference, and their products would be slow denormal numbers. */
static const float LEAST_LOG_ODDS = -30;

/* What one class's sums are multiplied by. */
typedef struct {
    float distance, unexplained, logit;
} Scales;

/* One strip of the swath. It reads samples [left, right), and writes samples [first, last). */
typedef struct {
    int64_t samples, left, first, last, right, smoothings, layers, vote_radius, line;
    int64_t dilations[MOST_STAGES], widths[MOST_STAGES]; /* the last width is the classes */
    double inverse_temperature;
    Buffer contrasts;  /* (smoothings, FEATURES) */
    Buffer gaussians;  /* (classes, GAUSSIAN), divided by their novelty thresholds */
    Buffer perceptron; /* each layer, as `dense` takes it */
    Buffer scales;     /* (classes,) Scales */
    Buffer feature_scales; /* (FEATURES,): what 16 bits multiply the classifier's inputs by */
    Buffer state;      /* zeros before the first line */
    Buffer labels, confidence, novelty; /* (lines, samples) */
    Buffer probabilities;               /* (lines, classes, samples); or empty */
} Back;

/* 2 radius + 1 rows of (channels, pitch), with zeros on either side of each channel's samples. */
typedef struct {
    float *start;
    int64_t radius, floats;
} Ring;

typedef struct {
    int64_t width, pitch, classes;
    Ring rings[MOST_STAGES + 2]; /* before each smoothing, the classifier and the vote */
    float *column_sums;
    vec *scratch[3 + WIDE];
} Plan;

INLINE float *row(Ring ring, int64_t line) {
    return ring.start + (line + 2 * ring.radius + 1) % (2 * ring.radius + 1) * ring.floats;
}

/* Place the rings in the state buffer. Returns how many floats they take, or SIZE_MISMATCH. */
static int64_t arrange(const Back *back, Plan *plan) {
    if (!within(back->samples, 1, MOST_SAMPLES) || !within(back->right, 1, back->samples) ||
        !within(back->last, 1, back->right) || !within(back->first, 0, back->last - 1) ||
        !within(back->left, 0, back->first) || (back->first - back->left) % LANES ||
        !within(back->smoothings, 0, MOST_STAGES) || !within(back->layers, 1, MOST_STAGES) ||
        !within(back->vote_radius, 0, MOST_REACH) || back->line < 0)
        return SIZE_MISMATCH;
    int64_t guard = back->vote_radius, widest = 0, weights = 0, inputs = DIRECTIONS, used = 0;
    for (int n = 0; n < back->smoothings; n++) {
        if (!within(back->dilations[n], 1, MOST_REACH)) return SIZE_MISMATCH;
        if (back->dilations[n] > guard) guard = back->dilations[n];
    }
    for (int n = 0; n < back->layers; inputs = back->widths[n++]) {
        if (!within(back->widths[n], 1, MOST_WIDTH)) return SIZE_MISMATCH;
        if (back->widths[n] > widest) widest = back->widths[n];
        weights += (1 + operands_for(inputs)) * rounded_up(back->widths[n], GROUP);
    }
    if (!holds(back->contrasts, back->smoothings * FEATURES) || !holds(back->scales, 3 * inputs) ||
        !holds(back->feature_scales, FEATURES) || !holds_weights(back->perceptron, weights) ||
        !holds_weights(back->gaussians, inputs * GAUSSIAN))
        return SIZE_MISMATCH;

    uintptr_t base = (uintptr_t)back->state.data;
    plan->classes = inputs, plan->width = rounded_up(back->right - back->left, PIXELS);
    used = guard = rounded_up(guard, LANES); /* one channel's right guard is the next one's left */
    plan->pitch = plan->width + guard;
    for (int n = 0; n < back->smoothings + 2; n++) {
        const int votes = n > back->smoothings;
        int64_t radius = n < back->smoothings ? back->dilations[n] : votes * back->vote_radius;
        int64_t floats = (votes ? plan->classes + 2 : FEATURES) * plan->pitch;
        plan->rings[n] = (Ring){(float *)(base + 4 * used), radius, floats};
        used += (2 * radius + 1) * floats;
    }
    plan->column_sums = (float *)(base + 4 * used), used += (plan->classes + 1) * plan->pitch;
    for (int n = 0; n < 3 + WIDE; n++, used += rounded_up(widest + 1, GROUP) * LANES)
        plan->scratch[n] = (vec *)(base + 4 * used);
    return used;
}

static void take(const Back *back, const Plan *plan, const float *features, const float *valid) {
    float *to = row(plan->rings[0], back->line);
    for (int c = 0; c < FEATURES; c++)
        for (int64_t x = back->left; x < back->right; x += LANES) {
            vec value = load(features + c * back->samples + x, back->right - x);
            ints good = load(valid + x, back->right - x) != 0;
            AT(to + c * plan->pitch + x - back->left) = only(good, value);
        }
}

static void diffuse(const Plan *plan, Ring ring, int64_t line, const float *contrast, float *to) {
    const int64_t r = ring.radius, pitch = plan->pitch;
    const float *centre = row(ring, line - r);
    const float *around[4] = {row(ring, line - 2 * r), row(ring, line), centre - r, centre + r};
    for (int64_t x = 0; x < plan->width; x += LANES) {
        vec gates[4] = {0}, kept = all(1);
        for (int c = 0; c < FEATURES; c++)
            UNROLLED for (int n = 0; n < 4; n++) {
                vec d = AT(around[n] + c * pitch + x) - AT(centre + c * pitch + x);
                gates[n] += contrast[c] * d * d;
            }
        UNROLLED for (int n = 0; n < 4; n++) kept -= gates[n] = RATE * larger(1 - gates[n], all(0));
        for (int c = 0; c < FEATURES; c++) {
            vec sum = kept * AT(centre + c * pitch + x);
            /* A wide line's old rows have left the cache, in too many streams for it to prefetch. */
            __builtin_prefetch(centre + c * pitch + x + 2 * LANES);
            __builtin_prefetch(around[0] + c * pitch + x + 2 * LANES);
            __builtin_prefetch(to + c * pitch + x + 2 * LANES, 1);
            UNROLLED for (int n = 0; n < 4; n++) sum += gates[n] * AT(around[n] + c * pitch + x);
            AT(to + c * pitch + x) = sum;
        }
    }
}

/* Write the distance to each class, for each of WIDE vectors. */
static void measure(const Back *back, int64_t classes, const Operand *features,
                    vec *const *distances) {
    const Weight *gaussian = back->gaussians.data;
    const Scales *scales = back->scales.data;
    Operand x[OPERANDS];
    UNROLLED for (int c = 0; c < OPERANDS; c++) x[c] = features[c];
    for (int64_t k = 0; k < classes; k++, gaussian += GAUSSIAN) {
        Squares squares = {0};
        int n = 0;
        UNROLLED for (int r = 0; r < DIRECTIONS; r++) {
            Sum white = from_bias(gaussian, n++);
            UNROLLED for (int c = 0; c <= r / DEPTH; c++)
                white = add_product(white, gaussian, n++, x[c]);
            squares = add_square(squares, white);
        }
        EACH_PART distances[part][k] = quick_root(widen_squares(squares, part)) * scales[k].distance;
    }
}

/* In place, from logits to odds against the largest. Returns their sum. */
INLINE vec to_odds(vec *logits, int64_t classes, vec highest, vec scale) {
    vec total = {0};
    for (int64_t k = 0; k < classes; k++) {
        logits[k] = quick_exponential(larger((logits[k] - highest) * scale, all(LEAST_LOG_ODDS)));
        total += logits[k];
    }
    return total;
}

/* Each pixel's weighted vote for each class, its weighted log novelty, and its novelty. */
INLINE void cast_vote(const Back *back, const Plan *plan, const Sum *sums, int part, vec last,
                      float *to) {
    const int64_t classes = plan->classes, pitch = plan->pitch;
    const Scales *scales = back->scales.data;
    const vec *distances = plan->scratch[3 + part];
    vec novelty = all(__builtin_inff()), *logits = plan->scratch[2];
    for (int64_t k = 0; k < classes; k++) {
        vec unexplained = (last - 1) * scales[k].unexplained;
        novelty = smaller(novelty, larger(distances[k], unexplained * unexplained));
    }
    vec allowed = larger(FAR_BETTER * novelty, all(RULED_OUT)), highest = all(-LOGIT_BOUND);
    for (int64_t k = 0; k < classes; k++) {
        vec logit = widen(sums[k], part) * scales[k].logit;
        logit -= PENALTY * larger(distances[k] - allowed, all(0));
        highest = larger(highest, logits[k] = clamp(logit, -LOGIT_BOUND, LOGIT_BOUND));
    }
    vec weight = smaller(last, all(1)) / larger(last - 1, all(1));
    vec share = weight / to_odds(logits, classes, highest, all(1));
    for (int64_t k = 0; k < classes; k++) {
        AT(to + k * pitch) = logits[k] * share;
        __builtin_prefetch(to + k * pitch + LANES, 1);
    }
    novelty = smaller(novelty, all(MOST_UNEXPLAINED));
    AT(to + classes * pitch) = logarithm(novelty + TINY) * weight;
    AT(to + (classes + 1) * pitch) = novelty;
}

static void cast_votes(const Back *back, const Plan *plan, const float *from, float *to,
                       uintptr_t next_features) {
    const int64_t pitch = plan->pitch;
    for (int64_t x = 0; x < plan->width; x += PIXELS) {
        /* This stage waits for no memory, so it has the time to fetch the next line. */
        for (int64_t c = 0; c < FEATURES && x % 16 == 0; c++)
            __builtin_prefetch((void *)(next_features + 4 * (c * back->samples + back->left + x)), 0, 2);
        ALIGNED Operand features[OPERANDS];
        const Operand *values = features;
        for (int c = 0; c < OPERANDS; c++) {
            vec wide[DEPTH * WIDE];
            UNROLLED for (int n = 0; n < DEPTH * WIDE; n++) {
                const int feature = c * DEPTH + n / WIDE;
                const float scale = ((float *)back->feature_scales.data)[feature];
                wide[n] = AT(from + feature * pitch + x + n % WIDE * LANES);
                if (SIXTEEN_BITS) wide[n] = clamp(wide[n] * scale, -MOST_FEATURE, MOST_FEATURE);
            }
            features[c] = narrow(wide);
        }
        measure(back, plan->classes, features, plan->scratch + 3);
        const Weight *weights = back->perceptron.data;
        for (int64_t n = 0, inputs = DIRECTIONS; n < back->layers; inputs = back->widths[n++]) {
            const float least = n + 1 < back->layers ? 0 : -__builtin_inff();
            Sum *out = (Sum *)plan->scratch[n % 2];
            weights = dense(weights, values, inputs, out, back->widths[n], least);
            values = out;
        }
        EACH_PART {
            const int64_t first = x + part * LANES;
            cast_vote(back, plan, values, part, AT(from + DIRECTIONS * pitch + first), to + first);
        }
    }
}

/* The sum of 2 r + 1 rows at `x`, with triangular weights. */
INLINE vec tent(const float *const *rows, int64_t r, int64_t x) {
    vec inner = AT(rows[r] + x), sum = inner;
    for (int64_t n = 1; n <= r; n++) sum += inner += AT(rows[r - n] + x) + AT(rows[r + n] + x);
    return sum;
}

/* Count the votes around each pixel, and write output row `out`. */
INLINE void count_votes(const Back *back, const Plan *plan, Ring ring, int64_t r, int64_t out) {
    const int64_t classes = plan->classes, pitch = plan->pitch, samples = back->samples;
    const float *down[2 * MOST_REACH + 1], *across[2 * MOST_REACH + 1];
    for (int64_t n = 0; n <= 2 * r; n++)
        down[n] = row(ring, back->line - n), across[n] = plan->column_sums + n - r;
    const float scale = 1.f / ((r + 1) * (r + 1) * (r + 1) * (r + 1));
    for (int64_t at = 0; at < (classes + 1) * pitch; at += LANES)
        AT(plan->column_sums + at) = scale * tent(down, r, at);

    for (int64_t sample = back->first; sample < back->last; sample += LANES) {
        const int64_t x = sample - back->left, count = back->last - sample;
        vec *votes = plan->scratch[0], cast = {0}, total = {0}, best = all(-1);
        ints label = {0};
        for (int32_t k = 0; k < classes; k++) {
            vec around = votes[k] = tent(across, r, k * pitch + x);
            if (r) votes[k] *= smaller(AT(down[r] + k * pitch + x) * (1 / VETO), all(1));
            ints better = votes[k] > best;
            label = (better & k) | (~better & label), best = larger(best, votes[k]);
            cast += around, total += votes[k];
        }
        vec novelty = AT(down[r] + (classes + 1) * pitch + x);
        if (r) {
            vec mean = exponential(tent(across, r, classes * pitch + x) / (cast + TINY));
            novelty = larger(mean, novelty * (1 / ALONE));
        }
        vec a_vote = 1 / (total + TINY);
        for (int64_t k = 0; k < classes; k++) votes[k] = quick_root(votes[k] * a_vote + LEAST_SHARE);
        vec sharpness = VOTE_SCALE * (float)back->inverse_temperature / (novelty * novelty + 1);
        vec confidence = 1 / to_odds(votes, classes, quick_root(best * a_vote + LEAST_SHARE), sharpness);
        store((int32_t *)back->labels.data + out * samples + sample, (vec)label, count);
        store((float *)back->confidence.data + out * samples + sample, confidence, count);
        store((float *)back->novelty.data + out * samples + sample, novelty, count);
        for (int64_t k = 0; back->probabilities.bytes && k < classes; k++)
            store((float *)back->probabilities.data + (out * classes + k) * samples + sample,
                  votes[k] * confidence, count);
    }
}

int64_t state_floats(const Back *back) {
    Plan plan;
    return arrange(back, &plan);
}

/* Take what `project_lines` gave, and (lines, samples) flags that are 0 at bad pixels. */
int step(Back *back, int64_t lines, const float *features, int64_t feature_bytes,
         const float *valid, int64_t valid_bytes) {
    Plan plan;
    if (!within(lines, 0, MOST_LINES) || !holds(back->state, arrange(back, &plan))) return SIZE_MISMATCH;
    const int64_t pixels = lines * back->samples, stages = back->smoothings;
    if (feature_bytes < 4 * pixels * (FEATURES + 2) || valid_bytes < 4 * pixels ||
        !holds(back->labels, pixels) || !holds(back->confidence, pixels) ||
        !holds(back->novelty, pixels) ||
        (back->probabilities.bytes && !holds(back->probabilities, pixels * plan.classes)))
        return SIZE_MISMATCH;

    const Ring *rings = plan.rings, votes = rings[stages + 1];
    for (int64_t out = 0; out < lines; out++, back->line++) {
        const int64_t start = out * back->samples;
        take(back, &plan, features + start * (FEATURES + 2), valid + start);
        for (int64_t n = 0; n < stages; n++)
            diffuse(&plan, rings[n], back->line, (float *)back->contrasts.data + n * FEATURES,
                    row(rings[n + 1], back->line));
        cast_votes(back, &plan, row(rings[stages], back->line), row(votes, back->line),
                   (uintptr_t)(features + (start + back->samples) * (FEATURES + 2)));
        if (votes.radius == 3) count_votes(back, &plan, votes, 3, out); /* unrolled default */
        else count_votes(back, &plan, votes, votes.radius, out);
    }
    return 0;
}
