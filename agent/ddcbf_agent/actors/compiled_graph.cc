// The graph actor's forward pass. `graph_inputs.py` and the trainer's `GraphActor` define it.
//
// After an idle gap onnxruntime spends most of its time fetching the code of some seventy nodes.
// Here every layer is the same short loop, `add_product`.
#include "../native/lanes.hh"

namespace {

enum { FEATURES = 24, WIDTH = 48, HIDDEN = 64, BLOCKS = 3, TILE_ROWS = 4, TILE_COLUMNS = 16 };
enum { OUTPUTS = TILE_COLUMNS };  // three, padded

// `Context` of context.py.
struct Context {
    float signal, interference, past_weight, servers, age, reports, own_interference, own_report;
    float serve, weight, beams, antennas, antenna_budget;
};

// As `flat_weights` of compiled_graph.py lays them out.
struct Weights {
    float floor[FEATURES], centre[FEATURES], spread[FEATURES];
    float embed[FEATURES][WIDTH], embed_bias[WIDTH];
    struct Block {
        float gather[4 * WIDTH][HIDDEN], gather_bias[HIDDEN];
        float update[HIDDEN][WIDTH], update_bias[WIDTH];
    } blocks[BLOCKS];
    float head[WIDTH][OUTPUTS], head_bias[OUTPUTS];
};

void fill(Matrix<float> a, const float *row) {
    for (Size i = 0; i < a.rows; i++) memcpy(a.row(i), row, a.columns * sizeof(float));
}

// out += a b, for a `b` whose rows are `step` apart.
__attribute__((noinline)) void add_product(Matrix<float> out, Matrix<float> a, const float *b,
                                           Size step) {
    for (Size j = 0; j < out.columns; j += TILE_COLUMNS)
        for (Size i = 0; i < out.rows; i += TILE_ROWS) {
            Floats8 sums[TILE_ROWS][2] = {};
            const float *rows[TILE_ROWS];
            for (Size r = 0; r < TILE_ROWS; r++) rows[r] = a.row(smaller(i + r, a.rows - 1));
            for (Size k = 0; k < a.columns; k++)
                for (Size r = 0; r < TILE_ROWS; r++) {
                    sums[r][0] += rows[r][k] * load(b + k * step + j, 8);
                    sums[r][1] += rows[r][k] * load(b + k * step + j + 8, 8);
                }
            for (Size r = 0; r < TILE_ROWS; r++)
                for (Size half = 0; half < 2 && i + r < out.rows; half++) {
                    float *to = out.row(i + r) + j + 8 * half;
                    store(load(to, 8) + sums[r][half], to, 8);
                }
        }
}

class Pass {
    const GraphRun &work;
    const Size subband;
    const Size users = work.users;
    const Weights &weights =
        *(const Weights *)view(work.weights, sizeof(Weights) / sizeof(float)).at;
    const Context *context =
        (const Context *)view(work.context, work.subbands, users * sizeof(Context) / sizeof(float))
            .row(subband);
    Scratch<float> features{users, FEATURES}, overlap{users, users}, harm{users, users};

    float *of(Floats array) const { return view(array, work.subbands, users).row(subband); }

    // Each user's features, and how much of each other user it takes in: by overlap, and by harm.
    void describe() {
        auto coupling =
            view(work.coupling, work.subbands * users, users).some_rows(subband * users, users);
        const float *kept = of(work.kept);
        const float *explained = of(work.explained);
        Scratch<float> beam(users), signal(users), leakage(users), rest(users), total(users);
        Scratch<float> priority(users), price(users);
        float usual = 1e-20f;
        for (Size u = 0; u < users; u++) {
            float length = larger(of(work.length)[u], 1e-14f);
            signal(u) = explained[u] * explained[u] / length;
            beam(u) = context[u].serve / length;
            usual += context[u].serve / context[u].beams * context[u].weight;
        }
        for (Size u = 0; u < users; u++) {
            Context c = context[u];
            float reported =
                (c.past_weight / usual + larger(1 - c.servers, 0.f)) / larger(c.servers, 1.f);
            priority(u) = c.serve * c.weight / usual + (1 - c.serve) * smaller(reported, 1e3f);
            leakage(u) = of(work.csi_error)[u];
            for (Size v = 0; v < users; v++)
                leakage(u) += beam(v) * (coupling(u, v) * coupling(u, v));
            float wanted = (1 - c.serve) * c.signal + c.serve * signal(u);
            rest(u) = 1 + c.interference + leakage(u);
            total(u) = rest(u) + wanted;
            price(u) = priority(u) * wanted / total(u) / rest(u);
        }
        for (Size u = 0; u < users; u++) {
            float cost = 0;
            float crowding = 0;
            for (Size v = 0; v < users; v++) {
                float squared = coupling(u, v) * coupling(u, v);
                cost += price(v) * squared;
                overlap(u, v) = squared / (kept[u] * kept[v]) + (u == v);
                crowding += overlap(u, v);
                harm(u, v) = squared * (beam(v) / rest(u) + beam(u) / rest(v));
            }
            for (Size v = 0; v < users; v++) overlap(u, v) /= crowding;
            Context c = context[u];
            float past_rest = 1 + c.interference + c.own_interference;
            float raw[FEATURES] = {c.signal,
                                   c.interference,
                                   c.servers,
                                   c.age,
                                   c.reports,
                                   c.own_interference,
                                   c.own_report,
                                   c.serve,
                                   c.beams,
                                   c.antennas,
                                   c.antenna_budget,
                                   past_rest,
                                   past_rest + c.signal,
                                   priority(u),
                                   of(work.csi_error)[u],
                                   of(work.gain)[u] * c.beams,
                                   kept[u],
                                   signal(u),
                                   explained[u],
                                   leakage(u),
                                   rest(u),
                                   total(u),
                                   beam(u) * cost,
                                   crowding};
            for (Size f = 0; f < FEATURES; f++)
                features(u, f) =
                    (logf(raw[f] + weights.floor[f]) - weights.centre[f]) / weights.spread[f];
        }
    }

    void update(const Weights::Block &block, Matrix<float> tokens) {
        Scratch<float> views(users, 2 * WIDTH), hidden(users, HIDDEN), mean(1, WIDTH),
            bias(1, HIDDEN);
        views.clear();
        add_product(views.block(0, 0, users, WIDTH), overlap, tokens.at, tokens.row_step);
        add_product(views.block(0, WIDTH, users, WIDTH), harm, tokens.at, tokens.row_step);
        // The last view, the served users' mean, is the same for all, and so is a bias.
        mean.clear();
        for (Size u = 0; u < users; u++)
            for (Size j = 0; j < WIDTH; j++)
                mean(0, j) += context[u].serve / context[u].beams * tokens(u, j);
        fill(bias, block.gather_bias);
        add_product(bias, mean, block.gather[3 * WIDTH], HIDDEN);
        fill(hidden, bias.at);
        add_product(hidden, tokens, block.gather[0], HIDDEN);
        add_product(hidden, views, block.gather[WIDTH], HIDDEN);
        for (Size u = 0; u < users; u++)
            for (Size j = 0; j < HIDDEN; j++) hidden(u, j) = larger(hidden(u, j), 0.f);
        add_product(tokens, hidden, block.update[0], WIDTH);
        for (Size u = 0; u < users; u++)
            for (Size j = 0; j < WIDTH; j++) tokens(u, j) += block.update_bias[j];
    }

    void choose(Matrix<float> offsets) {
        float *share = of(work.power_share);
        float total = 0;
        for (Size u = 0; u < users; u++) {
            float gains[3];
            for (Size i = 0; i < 3; i++) gains[i] = expf(clipped(2 * offsets(u, i), -16.f, 16.f));
            of(work.leakage_weight)[u] = gains[0] / context[u].beams;
            share[u] = gains[1] * context[u].serve * (of(work.gain)[u] > 0);
            total += share[u] * (1 + 0.01f * gains[2]);
        }
        for (Size u = 0; u < users; u++) share[u] /= larger(total, 1e-20f);
    }

  public:
    Pass(const GraphRun &run, Size index) : work(run), subband(index) {}

    void forward() {
        Scratch<float> tokens(users, WIDTH), offsets(users, OUTPUTS);
        describe();
        fill(tokens, weights.embed_bias);
        add_product(tokens, features, weights.embed[0], WIDTH);
        for (const Weights::Block &block : weights.blocks) update(block, tokens);
        fill(offsets, weights.head_bias);
        add_product(offsets, tokens, weights.head[0], OUTPUTS);
        choose(offsets);
    }
};

}  // namespace

EXPORT Size graph_weights_size(void) { return sizeof(Weights) / sizeof(float); }

EXPORT void run_graph(const GraphRun *work) {
    for (Size subband = 0; subband < work->subbands; subband++) Pass(*work, subband).forward();
}
