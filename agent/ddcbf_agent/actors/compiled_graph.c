/* The graph actor's forward pass. `graph_inputs.py` and the trainer's `GraphActor` define it, and
 * tests hold them equal.
 *
 * After an idle gap onnxruntime spends most of its time fetching the code of some seventy nodes.
 * Here every layer is the same short loop, `multiply`.
 */
#include <math.h>
#include <stdint.h>
#include "../beams/export.h"

#define INLINE static inline __attribute__((always_inline))

enum { FEATURES = 24, WIDTH = 48, HIDDEN = 64, BLOCKS = 3 };
enum { LANES = 8, TILE_ROWS = 4, TILE_COLUMNS = 2 * LANES, OUTPUTS = TILE_COLUMNS /* 6, padded */ };
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int64_t Size;

/* `Context` of context.py. */
typedef struct {
    float signal, interference, past_weight, servers, age, reports, own_interference, own_report;
    float serve, weight, beams, antennas, antenna_budget;
} Context;

/* Both are mirrored in compiled_graph.py. */
typedef struct {
    float floor[FEATURES], centre[FEATURES], spread[FEATURES];
    float embed[FEATURES][WIDTH], embed_bias[WIDTH];
    struct {
        float gather[4 * WIDTH][HIDDEN], gather_bias[HIDDEN];
        float update[HIDDEN][WIDTH], update_bias[WIDTH];
    } blocks[BLOCKS];
    float head[WIDTH][OUTPUTS], head_bias[OUTPUTS];
} Weights;

typedef struct {
    Size subbands, users;
    const Weights *weights;
    float *scratch;
    /* Each is [subband][user], and `coupling` has a second user axis. */
    const Context *context;
    const float *coupling, *gain, *kept, *explained, *length, *csi_error;
    float *leakage_weight, *power_share, *factors; /* the last is [subband][3][user] */
} Work;

/* Rows are padded to whole tiles. What the padding holds never reaches a user's row. */
typedef struct {
    float *at;
    Size stride;
} Matrix;

INLINE Size padded(Size users) { return (users + TILE_ROWS - 1) / TILE_ROWS * TILE_ROWS; }
INLINE float *row(Matrix a, Size i) { return a.at + i * a.stride; }
INLINE Matrix from_column(Matrix a, Size column) { return (Matrix){a.at + column, a.stride}; }
/* Unlike fmaxf and fminf, these pass NaN on. */
INLINE float at_least(float x, float low) { return x < low ? low : x; }
INLINE float at_most(float x, float high) { return x > high ? high : x; }

INLINE Matrix carve(float **memory, Size rows, Size columns) {
    *memory += rows * columns;
    return (Matrix){*memory - rows * columns, columns};
}

INLINE void fill(Matrix a, Size rows, const float *values, Size columns) {
    for (Size i = 0; i < rows; i++)
        for (Size j = 0; j < columns; j += LANES)
            *(Lanes *)(row(a, i) + j) = values ? *(const Lanes *)(values + j) : (Lanes){0};
}

/* out += a b, for b [inner][columns]. */
static __attribute__((noinline)) void multiply(Matrix out, Matrix a, Size rows, Size inner,
                                               const float *b, Size columns) {
    for (Size j = 0; j < columns; j += TILE_COLUMNS)
        for (Size i = 0; i < rows; i += TILE_ROWS) {
            Lanes sums[TILE_ROWS][2] = {0};
            for (Size k = 0; k < inner; k++) {
                const Lanes *right = (const Lanes *)(b + k * columns + j);
                for (int r = 0; r < TILE_ROWS; r++) {
                    float left = row(a, i + r)[k];
                    sums[r][0] += left * right[0], sums[r][1] += left * right[1];
                }
            }
            for (int r = 0; r < TILE_ROWS; r++) {
                Lanes *target = (Lanes *)(row(out, i + r) + j);
                target[0] += sums[r][0], target[1] += sums[r][1];
            }
        }
}

/* Each user's features, and how much of each other user it takes in: by overlap, and by harm. */
INLINE void describe(const Work *work, Size subband, Matrix features, Matrix overlap, Matrix harm,
                     float *spare) {
    const Weights *weights = work->weights;
    Size users = work->users, first = subband * users;
    const float *coupling = work->coupling + first * users, *kept = work->kept + first;
    const Context *context = work->context + first;
    float *beam = spare, *signal = beam + users, *leakage = signal + users, *rest = leakage + users;
    float *total = rest + users, *priority = total + users, *price = priority + users, usual = 1e-20f;
    for (Size u = 0; u < users; u++) {
        float length = at_least(work->length[first + u], 1e-14f);
        signal[u] = work->explained[first + u] * work->explained[first + u] / length;
        beam[u] = context[u].serve / length;
        usual += context[u].serve / context[u].beams * context[u].weight;
    }
    for (Size u = 0; u < users; u++) {
        Context c = context[u];
        float reported = (c.past_weight / usual + at_least(1 - c.servers, 0)) / at_least(c.servers, 1);
        priority[u] = c.serve * c.weight / usual + (1 - c.serve) * at_most(reported, 1e3f);
        float leaked = work->csi_error[first + u];
        for (Size v = 0; v < users; v++)
            leaked += beam[v] * (coupling[u * users + v] * coupling[u * users + v]);
        float wanted = (1 - c.serve) * c.signal + c.serve * signal[u];
        leakage[u] = leaked, rest[u] = 1 + c.interference + leaked, total[u] = rest[u] + wanted;
        price[u] = priority[u] * wanted / total[u] / rest[u];
    }
    for (Size u = 0; u < users; u++) {
        float cost = 0, crowding = 0;
        for (Size v = 0; v < users; v++) {
            float squared = coupling[u * users + v] * coupling[u * users + v];
            cost += price[v] * squared;
            crowding += row(overlap, u)[v] = squared / (kept[u] * kept[v]) + (u == v);
            row(harm, u)[v] = squared * (beam[v] / rest[u] + beam[u] / rest[v]);
        }
        for (Size v = 0; v < users; v++) row(overlap, u)[v] /= crowding;
        Context c = context[u];
        float past_rest = 1 + c.interference + c.own_interference;
        float raw[FEATURES] = {
            c.signal, c.interference, c.servers, c.age, c.reports, c.own_interference, c.own_report,
            c.serve, c.beams, c.antennas, c.antenna_budget,
            past_rest, past_rest + c.signal, priority[u],
            work->csi_error[first + u], work->gain[first + u] * c.beams, kept[u], signal[u],
            work->explained[first + u], leakage[u], rest[u], total[u], beam[u] * cost, crowding};
        for (Size f = 0; f < FEATURES; f++)
            row(features, u)[f] =
                (logf(raw[f] + weights->floor[f]) - weights->centre[f]) / weights->spread[f];
    }
}

INLINE void choose(const Work *work, Size subband, Matrix offsets) {
    Size users = work->users, first = subband * users;
    float *share = work->power_share + first, total = 0;
    for (Size u = 0; u < users; u++) {
        float gains[3];
        for (int i = 0; i < 3; i++) gains[i] = expf(at_most(at_least(2 * row(offsets, u)[i], -16), 16));
        for (int i = 0; i < 3; i++)
            work->factors[3 * first + i * users + u] = expf(at_most(at_least(row(offsets, u)[3 + i], -4), 4));
        work->leakage_weight[first + u] = gains[0] / work->context[first + u].beams;
        share[u] = gains[1] * work->context[first + u].serve * (work->gain[first + u] > 0);
        total += share[u] * (1 + 0.01f * gains[2]);
    }
    for (Size u = 0; u < users; u++) share[u] /= at_least(total, 1e-20f);
}

INLINE void forward(const Work *work, Size subband) {
    const Weights *weights = work->weights;
    Size users = work->users, rows = padded(users), first = subband * users;
    float *memory = work->scratch;
    Matrix features = carve(&memory, rows, FEATURES), tokens = carve(&memory, rows, WIDTH);
    Matrix views = carve(&memory, rows, 2 * WIDTH), hidden = carve(&memory, rows, HIDDEN);
    Matrix overlap = carve(&memory, rows, users), harm = carve(&memory, rows, users);
    describe(work, subband, features, overlap, harm, memory);

    fill(tokens, rows, weights->embed_bias, WIDTH);
    multiply(tokens, features, rows, FEATURES, *weights->embed, WIDTH);
    for (int b = 0; b < BLOCKS; b++) {
        const __typeof__(weights->blocks[0]) *block = &weights->blocks[b];
        fill(views, rows, 0, 2 * WIDTH);
        multiply(views, overlap, rows, users, tokens.at, WIDTH);
        multiply(from_column(views, WIDTH), harm, rows, users, tokens.at, WIDTH);
        /* The mean over served users is the same for every token, so it joins the bias. */
        float mean[WIDTH] = {0}, bias[HIDDEN];
        for (Size u = 0; u < users; u++) {
            float share = work->context[first + u].serve / work->context[first + u].beams;
            for (int j = 0; j < WIDTH; j++) mean[j] += share * row(tokens, u)[j];
        }
        for (int j = 0; j < HIDDEN; j++) bias[j] = block->gather_bias[j];
        for (int k = 0; k < WIDTH; k++)
            for (int j = 0; j < HIDDEN; j++) bias[j] += mean[k] * block->gather[3 * WIDTH + k][j];
        fill(hidden, rows, bias, HIDDEN);
        multiply(hidden, tokens, rows, WIDTH, block->gather[0], HIDDEN);
        multiply(hidden, views, rows, 2 * WIDTH, block->gather[WIDTH], HIDDEN);
        for (Size i = 0; i < rows * HIDDEN; i++) hidden.at[i] = at_least(hidden.at[i], 0);
        multiply(tokens, hidden, rows, HIDDEN, *block->update, WIDTH);
        for (Size u = 0; u < users; u++)
            for (int j = 0; j < WIDTH; j++) row(tokens, u)[j] += block->update_bias[j];
    }
    fill(hidden, rows, weights->head_bias, OUTPUTS);
    multiply(hidden, tokens, rows, WIDTH, *weights->head, OUTPUTS);
    choose(work, subband, hidden);
}

/* Both in floats. The scratch must start zeroed. */
EXPORT Size graph_weights_size(void) { return sizeof(Weights) / sizeof(float); }
EXPORT Size graph_scratch_size(Size users) {
    return padded(users) * (FEATURES + 3 * WIDTH + HIDDEN + 2 * users) + 7 * users;
}

EXPORT void run_graph(const Work *work) {
    for (Size subband = 0; subband < work->subbands; subband++) forward(work, subband);
}
