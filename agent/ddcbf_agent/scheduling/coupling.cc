// coupling.py states the equations, and defines these as `plain_spread_errors` and `plain_couple`.
#include "../native/solver.hh"

namespace {

typedef Singles V;

const Size BLOCK_ROWS = 4;  // of a matrix over the antennas

// Rows `top` and on of the packed sum of w w^H, for `beams` [subband][antenna]. A lane is a column.
// With w = a + i b, that is a (a - b)^T + b (a + b)^T, and `mixed` holds a - b and a + b.
void outer_rows(Matrix<Complex64> beams, Matrix<Complex<V>> mixed, Size top, Matrix<V> out) {
    for (Size v = 0; v < mixed.columns; v++) {
        Complex<V> sums[BLOCK_ROWS] = {};
        for (Size s = 0; s < beams.rows; s++)
            for (Size r = 0; r < BLOCK_ROWS; r++) {
                const Complex64 &w = beams(s, smaller(top + r, beams.columns - 1));
                sums[r].re += w.re * mixed(s, v).re;
                sums[r].im += w.im * mixed(s, v).im;
            }
        for (Size r = 0; r < BLOCK_ROWS; r++) out(r * mixed.columns + v) = sums[r].re + sums[r].im;
    }
}

// sums[pair][user] gets the sum of w^H C w for two layers, as its two parts.
void add_error_powers(const Precoding &solved, Size step, Matrix<Complex<V>> sums) {
    Size antennas = solved.antennas;
    Size layers = solved.own * solved.ports;
    Size sampled = (solved.subbands - 1) / step + 1;
    Size vectors = vectors_for(antennas);
    auto directions = view(solved.directions, solved.subbands * layers, antennas);
    auto error = view(solved.error, solved.users * antennas, antennas);
    auto beams = [&](Size l) {
        return Matrix<Complex64>{directions.row(l), sampled, antennas, step * layers * antennas, 1};
    };
    Scratch<Complex<V>> mixed(layers * sampled, vectors), outer(sums.rows, BLOCK_ROWS * vectors);
    Scratch<V> rows(solved.users, outer.columns);
    for (Size l = 0; l < layers; l++)
        for (Size s = 0; s < sampled; s++)
            for (Size v = 0; v < vectors; v++) {
                Complex<V> w = load<V>(beams(l).row(s) + LANES * v, antennas - LANES * v);
                mixed(l * sampled + s, v) = {w.re - w.im, w.re + w.im};
            }
    outer.clear();
    for (Size top = 0; top < antennas; top += BLOCK_ROWS) {
        for (Size l = 0; l < layers; l++) {
            V *part = l % 2 ? &outer.row(l / 2)->im : &outer.row(l / 2)->re;
            outer_rows(beams(l), mixed.some_rows(l * sampled, sampled), top,
                       {part, outer.columns, 1, 2, 1});
        }
        for (Size u = 0; u < solved.users; u++)
            for (Size r = 0; r < BLOCK_ROWS; r++) {
                const float *from = error.row(u * antennas + smaller(top + r, antennas - 1));
                V *to = rows.row(u) + r * vectors;
                for_vectors(antennas, [&](Size n, Size count) {
                    to[n / LANES] = top + r < antennas ? load<V>(from + n, count) : V{};
                });
            }
        multiply<ADD>(sums, outer, rows);
    }
}

// The tables of one vector of subbands, from `first` on.
class Coupler {
    const Precoding &solved;
    const Coupling &work;
    const Size ports = solved.ports;
    const Size layers = solved.own * ports;
    const Size rows = solved.instantaneous * ports;
    const Matrix<float> error_leakage = view(work.error_leakage, solved.users, layers);
    const Matrix<double> price = view(work.foreign_price, solved.users *ports);
    Scratch<float> wideband_cost{layers};
    Scratch<Complex<V>> a{rows, layers}, seen{ports, layers};
    Scratch<Complex<float>> inverse{ports, ports};
    Scratch<V> spread{layers};
    Size first = 0;

    void put(V values, Floats table, Size row) {
        store(values, view(table, row + 1, solved.subbands).row(row) + first,
              solved.subbands - first);
        fault += 0 * values;
    }

    void load_effective() {
        Size sampled = (solved.subbands - 1) / work.step + 1;
        auto given = view(solved.effective, rows * layers, solved.subbands);
        auto kept = view(work.sampled_effective, rows * layers, sampled);
        Size first_kept = (first + work.step - 1) / work.step;
        Size end = smaller(first + LANES, solved.subbands);
        for (Size r = 0; r < rows; r++)
            for (Size l = 0; l < layers; l++) {
                const Complex64 *from = given.row(r * layers + l);
                a(r, l) = load<V>(from + first, solved.subbands - first);
                for (Size s = first_kept; s * work.step < end; s++)
                    kept(r * layers + l, s) = from[s * work.step];
            }
    }

    // seen = R^-1 a for every layer, so a_l^H seen_j is what layer l's receiver passes of j.
    void look_through_receiver(Size k) {
        auto receiver = view(solved.receiver, layers, ports).some_rows(k * ports, ports);
        for (Size p = 0; p < ports; p++)
            for (Size q = 0; q < ports; q++) inverse(p, q) = as<float>(receiver(p, q));
        multiply<SET>(seen.transposed(), a.some_rows(k * ports, ports).transposed(), inverse);
        spread.clear();
        for (Size p = 0; p < ports; p++)
            for (Size j = 0; j < layers; j++) spread(j) += power(seen(p, j));
    }

    void couple_layer(Size l) {
        Size k = l / ports;
        auto here = a.some_rows(k * ports, ports);
        float faded = work.fading_loss * error_leakage(k, l);
        V gain = {};
        V floor = {};
        V white = {};
        for (Size p = 0; p < ports; p++) {
            V passed = power(seen(p, l));
            for (Size q = 0; q < ports; q++) passed += faded * power(inverse(p, q));
            gain += (seen(p, l) * conjugate(here(p, l))).re + faded * inverse(p, p).re;
            floor += passed * (float)view(solved.outside, solved.own, ports)(k, p);
            white += passed;
        }
        gain = gain > 1e-15f ? gain : V{};
        V share = gain > 0 ? 1 / gain : V{};
        V apart = gain;
        for (Size j = k * ports; j < l; j++) {
            Complex<V> shared = {};
            V earlier = all<V>(1e-30f);
            for (Size p = 0; p < ports; p++) {
                accumulate<CONJUGATE>(shared, here(p, j), seen(p, l));
                earlier += (seen(p, j) * conjugate(here(p, j))).re;
            }
            apart -= power(scaled(shared, 1 / square_root(larger(earlier, all<V>(1e-30f)))));
        }
        put(apart > 1e-4f * gain ? apart : V{}, work.gain, l);
        fault += 0 * apart;
        put(floor * share, work.floor, l);
        for (Size j = 0; j < layers; j++) {
            Complex<V> passed = {};
            for (Size p = 0; p < ports; p++) accumulate<CONJUGATE>(passed, here(p, j), seen(p, l));
            V coupled = power(passed) * share + (faded * share) * spread(j) +
                        white * share * error_leakage(k, j);
            bool sibling = j >= k * ports && j < (k + 1) * ports;
            put(sibling ? V{} : coupled, work.coupling, l * layers + j);
        }
        V cost = all<V>(wideband_cost(l));
        for (Size r = layers; r < rows; r++) cost += (float)price(r) * power(a(r, l));
        put(cost, work.cost, l);
    }

  public:
    V fault = {};  // zero while all results are finite

    Coupler(const Precoding &precoding, const Coupling &coupling)
        : solved(precoding), work(coupling) {
        wideband_cost.clear();
        for (Size r = 0; r < price.rows; r++)
            for (Size l = 0; l < layers; l++)
                wideband_cost(l) += price(r) * error_leakage(r / ports, l);
        for (; first < solved.subbands; first += LANES) {
            load_effective();
            for (Size l = 0; l < layers; l++) {
                if (l % ports == 0) look_through_receiver(l / ports);
                couple_layer(l);
            }
        }
    }
};

}  // namespace

EXPORT void spread_errors(const Precoding *solved, const Coupling *work) {
    Size layers = solved->own * solved->ports;
    Size sampled = (solved->subbands - 1) / work->step + 1;
    auto error_leakage = view(work->error_leakage, solved->users, layers);
    Scratch<Complex<V>> sums((layers + 1) / 2, solved->users);
    sums.clear();
    if (solved->error.size) add_error_powers(*solved, work->step, sums);
    for (Size u = 0; u < solved->users; u++)
        for (Size l = 0; l < layers; l++) {
            double sum = sum_of_lanes(l % 2 ? sums(l / 2, u).im : sums(l / 2, u).re);
            error_leakage(u, l) =
                view(solved->white, solved->users)(u) + larger(sum, 0.0) / sampled;
        }
}

EXPORT Size couple(const Precoding *solved, const Coupling *work) {
    return sum_of_lanes(Coupler(*solved, *work).fault) == 0;
}
