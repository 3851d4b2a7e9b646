// precoder.py states the equations, and defines this as `plain_precode`. A lane is a subband.
#include "../native/solver.hh"

namespace {

template <class T> class Solve {
    typedef Complex<T> Z;
    const Precoding &work;
    const Size ports = work.ports;
    const Size antennas = work.antennas;
    const Size rows = work.resolved * ports;
    const Size layers = work.own * ports;
    const Matrix<int64_t> uncertain = view(work.uncertain, work.uncertain.size);
    const Size error_count = uncertain.rows * work.error_rank;
    // Together these just fit a core's own cache at 64 antennas, so one room has two uses.
    Scratch<Z> system{antennas + layers + error_count, antennas};  // A, then the own users' rows
    Scratch<Z> foreign{rows - layers, antennas};                   // the other users' rows
    Scratch<Z> room{(rows | 1) * (antennas | 1)};
    const Matrix<Z> priced{room.at, antennas, rows, rows | 1, 1};       // H^H Q, until `whiten`
    const Matrix<Z> beams{room.at, layers, antennas, antennas | 1, 1};  // conjugate
    Scratch<Z> arrival{rows, layers};
    Scratch<T> unit{layers};  // what brings a beam to unit length
    Size first = 0;
    Size left = 0;  // the subbands from `first` on

    Size uncertain_before(Size k) const {
        Size count = 0;
        while (count < uncertain.rows && uncertain(count) < k) count++;
        return count;
    }

    // An own user's ports in `system`, and then any error rows.
    Matrix<Z> rows_of(Size k) const {
        auto top = [&](Size user) {
            return user * ports + uncertain_before(user) * work.error_rank;
        };
        return system.some_rows(antennas + top(k), top(k + 1) - top(k));
    }

    void load_channel(Size user) {
        Size top = user * ports;
        auto given = view(work.h, rows * antennas, work.subbands);
        auto roots = view(work.price_root, rows, ports);
        auto h = user < work.own ? rows_of(user) : foreign.some_rows(top - layers, ports);
        for (Size p = 0; p < ports; p++) {
            const Complex64 *from = given.some_rows((top + p) * antennas, antennas).at + first;
            for (Size m = 0; m < antennas; m++) h(p, m) = load<T>(from + m * work.subbands, left);
        }
        for (Size j = 0; j < ports; j++)
            for (Size i = j; i < ports; i++) {
                auto factor = as<typename Lanes<T>::Real>(roots(top + i, j));
                for (Size m = 0; m < antennas; m++) {
                    Z term = conjugate(h(i, m)) * factor;
                    priced(m, top + j) = i == j ? term : priced(m, top + j) + term;
                }
            }
    }

    // A = L L^H, and each own user's rows become Y = H L^-H.
    void whiten() {
        auto wideband = view(work.wideband_cost, antennas, antennas);
        auto power_price = view(work.power_price, work.priced_antennas, work.subbands);
        auto error_rows = view(work.error_rows, error_count, antennas);
        T least = {};
        for (Size m = 0; m < antennas; m++) {
            for (Size n = 0; n <= smaller(m + 1, antennas - 1); n++)
                system(m, n) = in_all<T>(wideband(m, n));
            const double *price = power_price.row(smaller(m, power_price.rows - 1)) + first;
            for (Size lane = 0; lane < Lanes<T>::count; lane++)
                least[lane] = price[smaller(lane, left - 1)];
            system(m, m).re += least;
        }
        multiply<ADD | CONJUGATE | LOWER>(system.some_rows(0, antennas), priced, priced);
        // The loading covers the rounding of the factorisation.
        for (Size m = 0; m < antennas; m++)
            system(m, m).re *= all<T>(work.precise ? 1 + 1e-13 : 1 + 1e-6);
        for (Size k = 0; k < work.own; k++) {
            auto own = rows_of(k);
            for (Size e = 0; ports + e < own.rows; e++) {
                const Complex64 *row = error_rows.row(uncertain_before(k) * work.error_rank + e);
                for (Size m = 0; m < antennas; m++) own(ports + e, m) = in_all<T>(row[m]);
            }
        }
        factorise<T>(system, least / 16);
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
        Scratch<Z> room(9 * n, n);
        auto square = [&](Size index) { return room.some_rows(index * n, n); };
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
        factorise(room.some_rows(4 * n, 2 * n), all<T>(work.precise ? 1e-14 : 1e-6));
        substitute(inner, outer);
        copy(mix, receiver);
        multiply<ADD>(mix, outer, price.transposed());
        normalise(mix);
        multiply<CONJUGATE>(product, mix, gram);
        normalise(product);
        multiply<CONJUGATE>(quality, product, receiver);
        normalise(quality);
        for (Size i = 0; i < n; i++)
            for (Size j = 0; j < i; j++) quality(j, i) = conjugate(quality(i, j));
        diagonalise(quality, vectors);
        auto best = product.some_rows(0, ports);
        multiply<CONJUGATE>(best.transposed(), mix.transposed(), vectors.some_rows(0, ports));
        multiply<SET>(beams.some_rows(k * ports, ports), best, y.transposed());
        for (Size l = k * ports; l < (k + 1) * ports; l++) normalise(beams.some_rows(l, 1));
    }

    // A beam is w = L^-H b^H for its row b in `beams`, so an own user's H w is Y b^H.
    void finish() {
        for (Size k = 0; k < work.own; k++)
            multiply<CONJUGATE>(arrival.some_rows(k * ports, ports), rows_of(k).some_rows(0, ports),
                                beams);
        substitute<T>(system, beams);
        multiply<CONJUGATE>(arrival.some_rows(layers, foreign.rows), foreign, beams);
        auto directions = view(work.directions, work.subbands * layers, antennas);
        auto out = view(work.arrival, rows * layers, work.subbands);
        Size lanes = smaller(left, Lanes<T>::count);
        for (Size l = 0; l < layers; l++) {
            T energy = all<T>(1e-36);
            for (Size m = 0; m < antennas; m++) energy += power(beams(l, m));
            T factor = 1 / square_root(energy);
            for (Size m = 0; m < antennas; m++)
                beams(l, m) = conjugate(scaled(beams(l, m), factor));
            Complex64 *to = directions.some_rows(first * layers, lanes * layers).row(l);
            store_by_lane(beams.row(l), antennas, to, layers * antennas, lanes);
            unit(l) = factor;
        }
        for (Size r = 0; r < rows; r++)
            for (Size l = 0; l < layers; l++)
                store(scaled(arrival(r, l), unit(l)), out.row(r * layers + l) + first, left);
    }

  public:
    explicit Solve(const Precoding &precoding) : work(precoding) {}

    void run(Size *turns) {
        while ((first = next_turn(turns) * Lanes<T>::count) < work.subbands) {
            left = work.subbands - first;
            for (Size user = 0; user < work.resolved; user++) load_channel(user);
            whiten();
            for (Size k = 0; k < work.own; k++) find_layers(k);
            finish();
        }
    }
};

}  // namespace

EXPORT void precode(const Precoding *work, Size *turns) {
    if (work->precise) Solve<Doubles4>(*work).run(turns);
    else Solve<Floats8>(*work).run(turns);
}
