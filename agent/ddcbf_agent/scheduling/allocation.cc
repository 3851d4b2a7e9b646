// allocation.py states the equations, and defines this as `plain_allocate`. A lane is a subband.
#include "../native/solver.hh"

namespace {

typedef Singles V;

V nats_at(const Allocation &work, V sinr) {
    V x = sinr / (float)work.gap;
    V nats = x < 1e-2f ? x * (1 - x / 2) : logarithm(1 + x);
    return smaller(nats, all<V>(work.cap_nats));
}

bool is_given(const Allocation &work, Size l) { return view(work.given, work.own * work.ports)(l); }

// A table's `row` goes down the first column of `to`.
INLINE void load_band(Matrix<V> to, Floats table, Size row, Size subbands) {
    const float *from = view(table, row + 1, subbands).row(row);
    for_vectors(subbands, [=](Size b, Size left) { to(b / LANES) = load<V>(from + b, left); });
}

// Some of the layers, with their tables by vector of subbands.
struct Ascent {
    const Allocation &work;
    const AllocationTuning &tuning = *work.tuning;
    const Size count;
    const Size vectors = vectors_for(work.subbands);
    Scratch<Size> layers{count};
    Scratch<V> gain{vectors, count}, floor{vectors, count}, cost{vectors, count};
    Scratch<V> weight{vectors, count}, coupling{vectors * count, count};
    Scratch<V> power{vectors, count}, spend{vectors, count}, price{vectors};
    // Of the vector in hand:
    Scratch<V> interference{count}, demand{count}, most{count}, marginal{count}, leakage{count},
        least{count};
    float highest_weight = 0;

    // Starts from the powers in `work`.
    Ascent(const Allocation &allocation, Matrix<Size> chosen)
        : work(allocation), count(chosen.rows) {
        Size all_layers = work.own * work.ports;
        copy<Size>(layers, chosen);
        for (Size l = 0; l < count; l++) {
            float priority = view(work.priority, all_layers)(layers(l));
            highest_weight = larger(highest_weight, priority);
            load_band(gain.block(0, l, vectors, 1), work.gain, layers(l), work.subbands);
            load_band(floor.block(0, l, vectors, 1), work.floor, layers(l), work.subbands);
            load_band(cost.block(0, l, vectors, 1), work.cost, layers(l), work.subbands);
            load_band(power.block(0, l, vectors, 1), work.power, layers(l), work.subbands);
            for (Size v = 0; v < vectors; v++) {
                auto heard = gain(v, l) > 0;
                weight(v, l) = heard ? all<V>(priority) : V{};
                power(v, l) = heard ? power(v, l) : V{};
                gain(v, l) += 1e-30f;
                floor(v, l) += 1e-30f;
                spend(v, l) = all<V>(1e30);
            }
            for (Size j = 0; j < count; j++)
                load_band({&coupling(l, j), vectors, 1, count * coupling.row_step, 1},
                          work.coupling, layers(l) * all_layers + layers(j), work.subbands);
        }
    }

    Size left(Size v) const { return work.subbands - LANES * v; }

    float *place(Floats table, Size l, Size v) const {
        return view(table, work.own * work.ports, work.subbands).row(layers(l)) + LANES * v;
    }

    // out[i] = start[i] + sum over j of a(i, j) x[j], in four sums that do not wait for each other.
    void add_product(V *out, const V *start, Matrix<V> a, const V *x) const {
        for (Size i = 0; i < count; i += 4) {
            Size rows[4];
            V sums[4];
            for (Size r = 0; r < 4; r++) sums[r] = start[rows[r] = smaller(i + r, count - 1)];
            for (Size j = 0; j < count; j++)
                for (Size r = 0; r < 4; r++) sums[r] += a(rows[r], j) * x[j];
            for (Size r = 0; r < 4; r++) out[rows[r]] = sums[r];
        }
    }

    void look_at(Size v) {
        add_product(interference.at, floor.row(v), coupling.some_rows(v * count, count),
                    power.row(v));
        for (Size l = 0; l < count; l++) {
            V signal = power(v, l) * gain(v, l);
            V value = weight(v, l) * (signal / ((float)work.gap * interference(l) + signal));
            V limit = smaller((float)work.highest_sinr * (interference(l) / gain(v, l)), all<V>(2));
            V paid = power(v, l) >= 0.8f * limit ? smaller(value, spend(v, l)) : value;
            marginal(l) = paid / interference(l);
            demand(l) = value;
            most(l) = limit;
        }
    }

    V power_at(Size l, V power_price) const {
        V wanted = demand(l) / (power_price + leakage(l));
        V limit = clipped(tuning.beyond_cap * wanted, most(l), tuning.safe_margin * most(l));
        return larger(smaller(wanted, limit), least(l));
    }

    V total_at(V power_price) const {
        V total = {};
        for (Size l = 0; l < count; l++) total += power_at(l, power_price);
        return total;
    }

    void step(Size v) {
        look_at(v);
        add_product(leakage.at, cost.row(v), coupling.some_rows(v * count, count).transposed(),
                    marginal.at);
        V high = all<V>(1e-20);
        for (Size l = 0; l < count; l++) {
            V given = all<V>(tuning.least_power);
            if (is_given(work, layers(l)))
                given = smaller(all<V>(tuning.given_layer_share / count),
                                10 * (float)work.gap * interference(l) / gain(v, l));
            least(l) = weight(v, l) > 0 ? given : V{};
            high += demand(l);
        }
        V low = tuning.least_power_price * smaller(high, all<V>(highest_weight));
        for (int i = 0; i < tuning.bisections; i++) {
            V middle = square_root(low) * square_root(high);
            auto over = total_at(middle) > 1;
            low = over ? middle : low;
            high = over ? high : middle;
        }
        V shrink = 1 / larger(total_at(low), all<V>(1));
        for (Size l = 0; l < count; l++) {
            power(v, l) = power_at(l, low) * shrink;
            spend(v, l) = power(v, l) * (low + leakage(l));
        }
        price(v) = low;
    }

    void run(Size steps) {
        for (Size v = 0; v < vectors; v++)
            for (Size i = 0; i < steps; i++) step(v);
    }

    void spend_spare_power() {
        for (Size v = 0; v < vectors; v++) {
            look_at(v);
            V total = {};
            for (Size l = 0; l < count; l++) total += power(v, l);
            V factor = 1 / square_root(clipped(total, all<V>(1e-4), all<V>(1)));
            for (Size l = 0; l < count; l++)
                power(v, l) = smaller(power(v, l) * factor, larger(most(l), power(v, l)));
        }
    }

    // Writes the results to `work`, and returns their utility.
    double report() {
        Size all_layers = work.own * work.ports;
        auto rate = view(work.rate, all_layers);
        view(work.power, all_layers, work.subbands).clear();
        view(work.marginal, all_layers, work.subbands).clear();
        rate.clear();
        double utility = 0;
        for (Size v = 0; v < vectors; v++) {
            look_at(v);
            for (Size l = 0; l < count; l++) {
                V nats = nats_at(work, power(v, l) * gain(v, l) / interference(l));
                rate(layers(l)) += larger(sum_of_lanes(nats) / work.subbands, 1e-20);
                utility += sum_of_lanes(weight(v, l) * nats - cost(v, l) * power(v, l));
                store(power(v, l), place(work.power, l, v), left(v));
                store(marginal(l), place(work.marginal, l, v), left(v));
            }
            store(price(v), view(work.power_price, work.subbands).at + LANES * v, left(v));
        }
        return utility / work.subbands;
    }
};

// Leaves the `given` layers, and those of most value, at the start of `layers`. Returns their
// count.
Size pick(const Allocation &work, Matrix<Size> layers, Size given) {
    auto rate = view(work.rate, work.own * work.ports);
    auto priority = view(work.priority, rate.rows);
    Scratch<double> value(rate.rows);
    Scratch<bool> enough(rate.rows);
    for (Size l = 0; l < rate.rows; l++) {
        Size first = l - l % work.ports;
        value(l) = is_given(work, l) ? 0 : (double)priority(l) * rate(l);
        enough(l) =
            rate(l) > larger(work.tuning->least_nats, work.tuning->least_share * rate(first));
        if (l == first) continue;
        value(l) = smaller(value(l), value(l - 1));
        enough(l) &= enough(l - 1);
    }
    Size count = 0;
    for (Size i = 0; i < layers.rows; i++) {
        Size l = layers(i);
        Size rank = given;
        for (Size j = 0; j < rate.rows; j++)
            rank += value(j) > value(l) || (value(j) == value(l) && j < l);
        bool wanted = value(l) > 0 && rank < work.max_layers && (enough(l) || rank == 0);
        if (wanted || is_given(work, l)) layers(count++) = l;
    }
    return count;
}

// The utility of a layer that is sent alone. Its powers go to `out`, if that is given.
double alone(const Allocation &work, Size l, float *out) {
    Size layers = work.own * work.ports;
    float weight = view(work.priority, layers)(l);
    V utility = {};
    for (Size b = 0; b < work.subbands; b += LANES) {
        auto get = [&](Floats table) {
            return load<V>(view(table, layers, work.subbands).row(l) + b, work.subbands - b);
        };
        V threshold = get(work.floor) / (get(work.gain) + 1e-30f) + 1e-30f;
        V wanted = weight / (get(work.cost) + 1e-20f) - (float)work.gap * threshold;
        V power = smaller(wanted, (float)work.highest_sinr * threshold);
        power = clipped(power, all<V>(work.tuning->least_power), all<V>(1));
        power = get(work.gain) > 0 ? power : V{};
        utility += weight * nats_at(work, power / threshold) - get(work.cost) * power;
        if (out) store(power, out + b, work.subbands - b);
    }
    return sum_of_lanes(utility) / work.subbands;
}

void finish(Ascent &ascent) {
    ascent.spend_spare_power();
    ascent.report();
}

}  // namespace

EXPORT void allocate(const Allocation *allocation) {
    const Allocation &work = *allocation;
    Size all_layers = work.own * work.ports;
    auto gain = view(work.gain, all_layers, work.subbands);
    auto power = view(work.power, all_layers, work.subbands);
    Scratch<Size> layers(all_layers);
    Size count = 0;
    Size given = 0;
    for (Size l = 0; l < all_layers && work.max_layers; l++) {
        bool heard = false;
        for (Size b = 0; b < work.subbands && !heard; b++) heard = gain(l, b) > 0;
        if (!heard || !(view(work.priority, all_layers)(l) > 0)) continue;
        layers(count++) = l;
        given += is_given(work, l);
    }
    if (!count) return;
    Size single = -1;
    double single_utility = -INFINITY;
    for (Size i = 0; i < count; i++) {
        for (Size b = 0; b < work.subbands; b++) power(layers(i), b) = 1.f / count;
        if (given || layers(i) % work.ports) continue;
        double utility = alone(work, layers(i), nullptr);
        if (!(utility > single_utility)) continue;
        single = layers(i);
        single_utility = utility;
    }
    Ascent offered(work, layers.some_rows(0, count));
    offered.run(work.tuning->steps);
    offered.report();
    Ascent picked(work, layers.some_rows(0, pick(work, layers.some_rows(0, count), given)));
    picked.run(work.tuning->steps / 2);
    if (!(single_utility > picked.report())) return finish(picked);
    alone(work, single, power.row(single));
    layers(0) = single;
    Ascent best(work, layers.some_rows(0, 1));
    best.run(1);
    finish(best);
}
