// The own users' best layers on one vector of subbands, as solve.py defines them.
#pragma once
#include "../native/solver.hh"

// Rows `top` and on of the channels, on the subbands from `first` on.
template <class T>
void load_rows(const Precoding &work, Size top, Size first, Matrix<Complex<T>> h) {
    auto given = view(work.h, work.instantaneous * work.ports * work.antennas, work.subbands);
    for (Size r = 0; r < h.rows; r++) {
        auto from = given.block((top + r) * work.antennas, first, work.antennas, 1);
        for (Size m = 0; m < work.antennas; m++) h(r, m) = load<T>(&from(m), work.subbands - first);
    }
}

template <class T> T energy_of(Matrix<Complex<T>> a, Size row) {
    T energy = {};
    for (Size m = 0; m < a.columns; m++) energy += power(a(row, m));
    return energy;
}

// Each row of `beams` is a w^H. It is brought to unit length, and its arrivals with it.
template <class T>
void store_results(const Precoding &work, Size first, Matrix<Complex<T>> beams,
                   Matrix<Complex<T>> effective) {
    Size layers = beams.rows;
    Size lanes = smaller(work.subbands - first, Lanes<T>::count);
    auto directions = view(work.directions, work.subbands * layers, work.antennas);
    auto out = view(work.effective, effective.rows * layers, work.subbands);
    Scratch<T> unit(layers);
    for (Size l = 0; l < layers; l++) {
        unit(l) = 1 / square_root(energy_of(beams, l) + all<T>(1e-36));
        for (Size m = 0; m < work.antennas; m++)
            beams(l, m) = conjugate(scaled(beams(l, m), unit(l)));
        Complex64 *to = directions.some_rows(first * layers, lanes * layers).row(l);
        store_by_lane(beams.row(l), work.antennas, to, layers * work.antennas, lanes);
    }
    for (Size r = 0; r < effective.rows; r++)
        for (Size l = 0; l < layers; l++)
            store(scaled(effective(r, l), unit(l)), out.row(r * layers + l) + first, lanes);
}

// Its `dimensions` are the antennas, or any other basis that holds the best beams.
template <class T> class Layers {
    typedef Complex<T> Z;
    const Precoding &work;
    const Size dimensions;
    const Size ports = work.ports;
    const Size rows = work.instantaneous * ports;
    const Size layers = work.own * ports;
    const Matrix<int64_t> uncertain = view(work.uncertain, work.uncertain.size);
    const Size error_count = uncertain.rows * work.error_rank;
    // Together these just fit a core's own cache at 64 antennas, so one room has two uses.
    Scratch<Z> system{dimensions + layers + error_count, dimensions};  // A, then the own rows
    Scratch<Z> foreign{rows - layers, dimensions};
    Scratch<Z> room{(rows | 1) * (dimensions | 1)};
    const Matrix<Z> priced{room.at, dimensions, rows, rows | 1, 1};  // H^H Q

    Size uncertain_before(Size k) const {
        Size count = 0;
        while (count < uncertain.rows && uncertain(count) < k) count++;
        return count;
    }

    // An own user's ports in `system`, and then any error vectors.
    Matrix<Z> rows_of(Size k) const {
        auto top = [&](Size user) {
            return user * ports + uncertain_before(user) * work.error_rank;
        };
        return system.some_rows(dimensions + top(k), top(k + 1) - top(k));
    }

    // The adjoint of a [ports][ports] root, and then `border` down the diagonal.
    void set_adjoint(Matrix<Z> out, Matrix<Complex128> root, double border) {
        out.clear();
        for (Size i = 0; i < ports; i++)
            for (Size j = 0; j < ports; j++) out(j, i) = conjugate(in_all<T>(root(i, j)));
        for (Size i = ports; i < out.rows; i++) out(i, i).re = all<T>(border);
    }

    // With G = Y Y^H, the price Q Q^H and the receiver's R^-1 = W W^H, Woodbury's identity gives
    // W^H H A_k^-1 = (W^H + W^H G Q (I - Q^H G Q)^-1 Q^H) Y L^-1, whose bracket is `mix`.
    void find_layers(Size k) {
        auto y = rows_of(k);
        Size n = y.rows;
        Scratch<Z> squares(9 * n, n);
        auto square = [&](Size index) { return squares.some_rows(index * n, n); };
        auto gram = square(0);
        auto price = square(1);
        auto receiver = square(2);
        auto product = square(3);
        auto inner = square(4);
        auto outer = square(5);
        auto mix = square(6);
        auto quality = square(7);
        auto vectors = square(8);
        auto root = view(work.receiver_root, layers, ports).some_rows(k * ports, ports);
        double trace = 0;
        for (Size i = 0; i < ports * ports; i++) trace += power(root.at[i]);
        double credit =
            n > ports ? view(work.error_credit, uncertain.rows)(uncertain_before(k)) : 0;
        set_adjoint(receiver, root, sqrt(trace * credit));
        set_adjoint(price, view(work.price_root, rows, ports).some_rows(k * ports, ports),
                    sqrt(view(work.error_price, work.own)(k)));
        multiply<CONJUGATE>(gram, y, y);
        multiply<CONJUGATE>(product, price, gram);
        set_identity(inner);
        multiply<SUBTRACT | CONJUGATE>(inner, product, price);
        multiply<CONJUGATE>(outer, receiver, product);
        factorise(squares.some_rows(4 * n, 2 * n), all<T>(work.precise ? 1e-14 : 1e-6));
        substitute(inner, outer);
        copy(mix, receiver);
        multiply<ADD>(mix, outer, price.transposed());
        normalise(mix);
        multiply<CONJUGATE>(product, mix, gram);
        normalise(product);
        multiply<CONJUGATE>(quality, product, receiver);
        normalise(quality);
        fill_upper_half(quality);
        diagonalise(quality, vectors);
        auto best = product.some_rows(0, ports);
        multiply<CONJUGATE>(best.transposed(), mix.transposed(), vectors.some_rows(0, ports));
        multiply<SET>(beams.some_rows(k * ports, ports), best, y.transposed());
        for (Size l = k * ports; l < (k + 1) * ports; l++) normalise(beams.some_rows(l, 1));
    }

  public:
    const Matrix<Z> cost = system.some_rows(0, dimensions);  // the lower half of A, less H^H Pi H
    const Matrix<Z> beams{room.at, layers, dimensions, dimensions | 1, 1};  // each row is a w^H

    Layers(const Precoding &precoding, Size size) : work(precoding), dimensions(size) {}

    // `fill` writes the user's rows [port][dimension].
    template <class Fill> void set_channel(Size user, Fill fill) {
        Size top = user * ports;
        auto roots = view(work.price_root, rows, ports);
        auto h = user < work.own ? rows_of(user).some_rows(0, ports)
                                 : foreign.some_rows(top - layers, ports);
        fill(h);
        for (Size j = 0; j < ports; j++)
            for (Size i = j; i < ports; i++) {
                auto factor = as<typename Lanes<T>::Real>(roots(top + i, j));
                for (Size m = 0; m < dimensions; m++) {
                    Z term = conjugate(h(i, m)) * factor;
                    priced(m, top + j) = i == j ? term : priced(m, top + j) + term;
                }
            }
    }

    // To be filled for the n-th uncertain user, before each `solve`.
    Matrix<Z> error_vectors(Size n) const {
        return rows_of(uncertain(n)).some_rows(ports, work.error_rank);
    }

    // Fills `beams`, once all rows and the `cost` are set, whose eigenvalues are over `least`.
    // A = L L^H, and each own user's rows become Y = H L^-H. A beam b L^-1 then arrives as Y b^H,
    // which goes to `effective` [row][layer] unless that is empty.
    void solve(T least, Matrix<Z> effective) {
        multiply<ADD | CONJUGATE | LOWER>(cost, priced, priced);
        // The loading covers the rounding of the factorisation.
        for (Size m = 0; m < dimensions; m++)
            cost(m, m).re *= all<T>(work.precise ? 1 + 1e-13 : 1 + 1e-6);
        factorise<T>(system, least / 16);
        for (Size k = 0; k < work.own; k++) find_layers(k);
        for (Size k = 0; effective.rows && k < work.own; k++)
            multiply<CONJUGATE>(effective.some_rows(k * ports, ports),
                                rows_of(k).some_rows(0, ports), beams);
        substitute(cost, beams);
        if (effective.rows)
            multiply<CONJUGATE>(effective.some_rows(layers, foreign.rows), foreign, beams);
    }
};
