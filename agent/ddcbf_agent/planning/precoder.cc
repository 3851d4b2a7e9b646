// precoder.py states the equations, and defines these as `plain_find_error_rows` and
// `plain_precode`. A lane is a subband.
#include "../native/solver.hh"

namespace {

// To a sum of magnitudes of one. Only directions matter, and squares could overflow.
template <class T> void normalise(Matrix<Complex<T>> a) {
    T size = all<T>(1e-35);
    for (Size i = 0; i < a.rows; i++)
        for (Size j = 0; j < a.columns; j++)
            size += larger(a(i, j).re, -a(i, j).re) + larger(a(i, j).im, -a(i, j).im);
    T factor = 1 / size;
    for (Size i = 0; i < a.rows; i++)
        for (Size j = 0; j < a.columns; j++) a(i, j) = scaled(a(i, j), factor);
}

typedef Complex<Floats8> Vector;

// By Gram and Schmidt, twice, since the rows can be nearly parallel.
void orthonormalise(Matrix<Vector> x) {
    Scratch<Vector> overlap(1, x.rows);
    for (Size i = 0; i < x.rows; i++)
        for (int pass = 0; pass < 2; pass++) {
            auto row = x.some_rows(i, 1);
            auto earlier = x.some_rows(0, i);
            normalise(row);
            multiply<CONJUGATE>(overlap.block(0, 0, 1, i), row, earlier);
            multiply<SUBTRACT>(row, overlap.block(0, 0, 1, i), earlier.transposed());
            Floats8 energy = all<Floats8>(1e-24);
            for (Size m = 0; m < x.columns; m++) energy += power(row(0, m));
            Floats8 factor = 1 / square_root(energy);
            for (Size m = 0; m < x.columns; m++) row(0, m) = scaled(row(0, m), factor);
        }
}

// Here a lane is a user, from `first` on. Both matrices are brought to a trace of one at most.
void search_error_rows(const ErrorSearch &work, Size first) {
    Size antennas = work.antennas;
    Size rank = work.rank;
    Size lanes = smaller<Size>(8, work.own - first);
    auto usual = view(work.usual_cost, antennas, antennas);
    double trace = 1e-300;
    for (Size m = 0; m < antennas; m++) trace += usual(m, m).re;
    const float *packed[8];
    Floats8 size, price;
    Scratch<Vector> priced(antennas, work.rows);
    for (Size lane = 0; lane < 8; lane++) {
        Size k = first + smaller(lane, lanes - 1);
        packed[lane] = view(work.error, work.own, antennas * antennas).row(k);
        size[lane] = 1e-30;
        for (Size m = 0; m < antennas; m++) size[lane] += packed[lane][m * (antennas + 1)];
        price[lane] = view(work.error_price, work.own)(k) * size[lane] / trace;
        auto rows =
            view(work.priced, work.own * work.rows, antennas).some_rows(k * work.rows, work.rows);
        double factor = 1 / sqrt(trace);
        for (Size r = 0; r < work.rows; r++)
            for (Size m = 0; m < antennas; m++) {
                priced(m, r).re[lane] = factor * rows(r, m).re;
                priced(m, r).im[lane] = -factor * rows(r, m).im;
            }
    }
    Scratch<Vector> covariance(antennas, antennas), cost(antennas, antennas), rows(rank, antennas),
        beams(rank, antennas);
    auto gather = [&](Size i) {
        return Floats8{packed[0][i], packed[1][i], packed[2][i], packed[3][i],
                       packed[4][i], packed[5][i], packed[6][i], packed[7][i]};
    };
    Floats8 half = 0.5f / size;
    for (Size m = 0; m < antennas; m++)
        for (Size n = 0; n <= smaller(m + 1, antennas - 1); n++) {
            Floats8 here = gather(m * antennas + n) * half;
            Floats8 mirrored = gather(n * antennas + m) * half;
            covariance(m, n) = {here + mirrored, here - mirrored};
            covariance(n, m) = conjugate(covariance(m, n));
            cost(m, n) = in_all<Floats8>(scaled(as<double>(usual(m, n)), 1 / trace)) -
                         scaled(covariance(m, n), price);
        }
    multiply<SUBTRACT | CONJUGATE | LOWER>(cost, priced, priced);
    factorise(cost, all<Floats8>(5e-7));
    for (Size e = 0; e < rank; e++)
        for (Size m = 0; m < antennas; m++)
            beams(e, m) = in_all<Floats8>(view(work.start, rank, antennas)(e, m));
    for (int step = 0; step < 2; step++) {
        multiply<CONJUGATE>(rows, beams, covariance);
        solve_forward(cost, rows);
        substitute(cost, rows);
        orthonormalise(rows);
        copy<Vector>(beams, rows);
    }
    multiply<CONJUGATE>(rows, beams, covariance);
    Scratch<Vector> whitened(rank + antennas, rank);  // the Gram matrix, then E^H
    multiply<CONJUGATE>(whitened.some_rows(0, rank), rows, beams);
    for (Size e = 0; e < rank; e++) {
        whitened(e, e).re += 1e-6f;
        for (Size m = 0; m < antennas; m++) whitened(rank + m, e) = conjugate(rows(e, m));
    }
    factorise(whitened, all<Floats8>(5e-7));
    Floats8 amplitude = square_root(size);
    for (Size lane = 0; lane < lanes; lane++)
        for (Size e = 0; e < rank; e++) {
            Complex64 *to =
                view(work.error_rows, work.own * rank, antennas).row((first + lane) * rank + e);
            for (Size m = 0; m < antennas; m++)
                to[m] = {amplitude[lane] * whitened(rank + m, e).re[lane],
                         -amplitude[lane] * whitened(rank + m, e).im[lane]};
        }
}

template <class T> class Solve {
    typedef Complex<T> Z;
    const Precoding &work;
    const Size ports = work.ports;
    const Size antennas = work.antennas;
    const Size rows = work.users * ports;
    const Size layers = work.own * ports;
    const Matrix<int64_t> uncertain = view(work.uncertain, work.uncertain.size);
    const Size error_count = uncertain.rows * work.error_rank;
    Scratch<Z> h{rows, antennas};
    Scratch<Z> priced{antennas, rows};
    Scratch<Z> system{antennas + layers + error_count, antennas};  // A, then the own users' rows
    Scratch<Z> beams{layers, antennas};                            // conjugate, until `finish`
    Scratch<Z> arrival{rows, layers};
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

    void load_channels() {
        auto all_rows = view(work.h, rows * antennas, work.subbands);
        auto roots = view(work.price_root, rows, ports);
        for (Size r = 0; r < rows; r++)
            for (Size m = 0; m < antennas; m++)
                h(r, m) = load<T>(all_rows.row(r * antennas + m) + first, left);
        typedef typename Lanes<T>::Real Real;
        for (Size top = 0; top < rows; top += ports)
            for (Size j = 0; j < ports; j++)
                for (Size i = j; i < ports; i++) {
                    Complex<Real> factor = as<Real>(roots(top + i, j));
                    for (Size m = 0; m < antennas; m++) {
                        Z term = conjugate(h(top + i, m)) * factor;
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
            copy(own.some_rows(0, ports), h.some_rows(k * ports, ports));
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
    }

    void finish() {
        substitute<T>(system, beams);
        auto directions = view(work.directions, work.subbands * layers, antennas);
        for (Size l = 0; l < layers; l++) {
            normalise(beams.some_rows(l, 1));
            T energy = all<T>(1e-12);
            for (Size m = 0; m < antennas; m++) energy += power(beams(l, m));
            T factor = 1 / square_root(energy);
            for (Size m = 0; m < antennas; m++) beams(l, m) = scaled(beams(l, m), factor);
            for (Size lane = 0; lane < smaller(left, Lanes<T>::count); lane++) {
                Complex64 *to = directions.row((first + lane) * layers + l);
                for (Size m = 0; m < antennas; m++)
                    to[m] = {(float)beams(l, m).re[lane], (float)-beams(l, m).im[lane]};
            }
        }
        multiply<CONJUGATE>(arrival, h, beams);
        auto out = view(work.arrival, rows * layers, work.subbands);
        for (Size r = 0; r < rows; r++)
            for (Size l = 0; l < layers; l++)
                store(arrival(r, l), out.row(r * layers + l) + first, left);
    }

  public:
    explicit Solve(const Precoding &precoding) : work(precoding) {}

    void run(Size part, Size parts) {
        for (first = part * Lanes<T>::count; first < work.subbands;
             first += parts * Lanes<T>::count) {
            left = work.subbands - first;
            load_channels();
            whiten();
            for (Size k = 0; k < work.own; k++) find_layers(k);
            finish();
        }
    }
};

}  // namespace

EXPORT void find_error_rows(const ErrorSearch *work) {
    for (Size first = 0; first < work->own; first += 8) search_error_rows(*work, first);
}

// Does one of `parts` shares of the subbands.
EXPORT void precode(const Precoding *work, Size part, Size parts) {
    if (work->precise) Solve<Doubles4>(*work).run(part, parts);
    else Solve<Floats8>(*work).run(part, parts);
}
