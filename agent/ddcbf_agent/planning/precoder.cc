// precoder.py states the equations, and defines this as `plain_precode`. A lane is a subband.
#include "layers.hh"
#include "polarisations.hh"

namespace {

typedef Complex<Singles> Vector;

// Rows `top` and on of the channels, on the subbands from `first` on.
template <class T>
void load_rows(const Precoding &work, Size top, Size first, Matrix<Complex<T>> h) {
    auto given = view(work.h, work.resolved * work.ports * work.antennas, work.subbands);
    for (Size r = 0; r < h.rows; r++) {
        auto from = given.block((top + r) * work.antennas, first, work.antennas, 1);
        for (Size m = 0; m < work.antennas; m++) h(r, m) = load<T>(&from(m), work.subbands - first);
    }
}

// Those from `top` on. They are alike on all subbands.
template <class T> void load_error_rows(const Precoding &work, Size top, Matrix<Complex<T>> e) {
    auto given = view(work.error_rows, top + e.rows, work.antennas);
    for (Size r = 0; r < e.rows; r++)
        for (Size m = 0; m < work.antennas; m++) e(r, m) = in_all<T>(given(top + r, m));
}

template <class T> T energy_of(Matrix<Complex<T>> a, Size row) {
    T energy = {};
    for (Size m = 0; m < a.columns; m++) energy += power(a(row, m));
    return energy;
}

// Each row of `beams` is a w^H. It is brought to unit length, and its arrivals with it.
template <class T>
void store_results(const Precoding &work, Size first, Matrix<Complex<T>> beams,
                   Matrix<Complex<T>> arrival) {
    Size layers = beams.rows;
    Size lanes = smaller(work.subbands - first, Lanes<T>::count);
    auto directions = view(work.directions, work.subbands * layers, work.antennas);
    auto out = view(work.arrival, arrival.rows * layers, work.subbands);
    Scratch<T> unit(layers);
    for (Size l = 0; l < layers; l++) {
        unit(l) = 1 / square_root(energy_of(beams, l) + all<T>(1e-36));
        for (Size m = 0; m < work.antennas; m++)
            beams(l, m) = conjugate(scaled(beams(l, m), unit(l)));
        Complex64 *to = directions.some_rows(first * layers, lanes * layers).row(l);
        store_by_lane(beams.row(l), work.antennas, to, layers * work.antennas, lanes);
    }
    for (Size r = 0; r < arrival.rows; r++)
        for (Size l = 0; l < layers; l++)
            store(scaled(arrival(r, l), unit(l)), out.row(r * layers + l) + first, lanes);
}

template <class T> void solve_over_antennas(const Precoding &work, Size *turns) {
    Size antennas = work.antennas;
    auto wideband = view(work.wideband_cost, antennas, antennas);
    auto power_price = view(work.power_price, work.priced_antennas, work.priced_subbands);
    Layers<T> layers(work, antennas);
    Scratch<Complex<T>> arrival(work.resolved * work.ports, layers.beams.rows);
    for (Size first; (first = next_turn(turns) * Lanes<T>::count) < work.subbands;) {
        for (Size user = 0; user < work.resolved; user++)
            layers.set_channel(user, [&](auto h) { load_rows(work, user * work.ports, first, h); });
        for (Size n = 0; n < work.uncertain.size; n++)
            load_error_rows(work, n * work.error_rank, layers.error_rows(n));
        T least = {};
        for (Size m = 0; m < antennas; m++) {
            for (Size n = 0; n <= smaller(m + 1, antennas - 1); n++)
                layers.cost(m, n) = in_all<T>(wideband(m, n));
            const double *price = power_price.row(smaller(m, power_price.rows - 1));
            for (Size lane = 0; lane < Lanes<T>::count; lane++)
                least[lane] = price[smaller(first + lane, power_price.columns - 1)];
            layers.cost(m, m).re += least;
        }
        layers.solve(least, arrival);
        store_results<T>(work, first, layers.beams, arrival);
    }
}

// L, with L L^H the wideband cost and the price of power, which is one number. It is zero between
// the polarisations.
class WidebandRoot {
    const Polarisations parts;
    Scratch<Complex<float>> root;

    Matrix<Complex<float>> of(Size part) const { return parts.block(root, part, part); }

  public:
    explicit WidebandRoot(const Precoding &work)
        : parts{work.partner_step}, root(work.antennas, work.antennas) {
        auto wideband = view(work.wideband_cost, work.antennas, work.antennas);
        float power_price = view(work.power_price, 1)(0);
        for (Size m = 0; m < work.antennas; m++) {
            for (Size n = 0; n < work.antennas; n++) root(m, n) = as<float>(wideband(m, n));
            root(m, m).re = (root(m, m).re + power_price) * (1 + 1e-6f);
        }
        for (Size part = 0; part < parts.count(); part++) factorise(of(part), power_price / 16);
    }

    // X becomes X L^-H.
    void whiten(Matrix<Vector> x) const {
        for (Size part = 0; part < parts.count(); part++)
            solve_forward(of(part), parts.columns(x, part));
    }

    // X becomes X L^-1.
    void return_to_antennas(Matrix<Vector> x) const {
        for (Size part = 0; part < parts.count(); part++)
            substitute(of(part), parts.columns(x, part));
    }
};

// C, with C C^H = `gram`. The loading covers rows that depend on each other.
void set_gram_root(Matrix<Vector> gram, Matrix<Vector> c) {
    copy(c, gram);
    Singles trace = all<Singles>(1e-20);
    for (Size r = 0; r < c.rows; r++) {
        c(r, r).re *= 1 + 4e-6f;
        trace += c(r, r).re;
    }
    factorise(c, 1e-14f * trace);
    for (Size r = 0; r + 1 < c.rows; r++) c.block(r, r + 1, 1, c.rows - r - 1).clear();
}

// The same result for less work, if the rest L L^H of the cost is alike on all subbands. All rows,
// whitened to Y = H L^-H, have the Gram matrix C C^H, so C is the channel in the orthonormal basis
// C^-1 Y. That holds the best beams, and there the rest of the cost is the identity.
void solve_over_rows(const Precoding &work, Size *turns) {
    Size antennas = work.antennas;
    Size rank = work.error_rank;
    Size rows = work.resolved * work.ports;
    Size size = rows + work.uncertain.size * rank;
    Layers<Singles> layers(work, size);
    auto mix = layers.beams;
    WidebandRoot root(work);
    Scratch<Vector> y(size, antennas), gram(size, size), c(size, size);
    Scratch<Vector> beams(mix.rows, antennas), arrival(rows, mix.rows);
    Scratch<Singles> promised(mix.rows);
    load_error_rows(work, 0, y.some_rows(rows, size - rows));
    root.whiten(y.some_rows(rows, size - rows));
    for (Size first; (first = next_turn(turns) * LANES) < work.subbands;) {
        load_rows(work, 0, first, y.some_rows(0, rows));
        root.whiten(y.some_rows(0, rows));
        multiply<CONJUGATE | LOWER>(gram, y, y);
        fill_upper_half(gram);
        set_gram_root(gram, c);
        for (Size user = 0; user < work.resolved; user++)
            layers.set_channel(user, [&](auto h) { copy(h, c.some_rows(user * h.rows, h.rows)); });
        for (Size n = 0; n < work.uncertain.size; n++)
            copy(layers.error_rows(n), c.some_rows(rows + n * rank, rank));
        set_identity(layers.cost);
        layers.solve(all<Singles>(1), {});

        for (Size l = 0; l < mix.rows; l++) promised(l) = energy_of(mix, l);
        substitute(c, mix);
        multiply<SET>(beams, mix, y.transposed());
        // Where rows depend on each other, the loading feigns dimensions. A layer in those is none.
        for (Size l = 0; l < mix.rows; l++) {
            Singles kept = energy_of(beams, l) > promised(l) / 4 ? all<Singles>(1) : Singles{};
            for (Size r = 0; r < size; r++) mix(l, r) = scaled(mix(l, r), kept);
            for (Size m = 0; m < antennas; m++) beams(l, m) = scaled(beams(l, m), kept);
        }
        multiply<CONJUGATE>(arrival, gram.some_rows(0, rows), mix);
        root.return_to_antennas(beams);
        store_results(work, first, beams, arrival);
    }
}

}  // namespace

EXPORT void precode(const Precoding *work, Size *turns) {
    if (work->over_rows) solve_over_rows(*work, turns);
    else if (work->precise) solve_over_antennas<Doubles4>(*work, turns);
    else solve_over_antennas<Singles>(*work, turns);
}
