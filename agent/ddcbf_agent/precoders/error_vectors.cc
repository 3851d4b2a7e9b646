// error_vectors.py defines this as `plain_find_error_vectors`. A lane is a user.
#include "../native/solver.hh"

namespace {

const float WHITE_MARGIN = 1.1;
const float STRUCTURED = 0.6;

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

// For a covariance of trace one.
Floats8 credit_of(Matrix<Vector> covariance) {
    Floats8 squares = all<Floats8>(1e-30);
    for (Size m = 0; m < covariance.rows; m++)
        for (Size n = 0; n < covariance.columns; n++) squares += power(covariance(m, n));
    return larger(1 - WHITE_MARGIN / ((float)covariance.rows * squares), all<Floats8>(0.02));
}

// The lower half of A, as a mean over the band. Here a lane is a column.
void set_usual_cost(const Precoding &work, Matrix<Complex64> priced,
                    Matrix<Complex<double>> usual) {
    Size antennas = work.antennas;
    Scratch<Vector> columns(vectors_for<8>(antennas), priced.rows), gram(columns.rows, antennas);
    for (Size v = 0; v < columns.rows; v++)
        for (Size row = 0; row < priced.rows; row++)
            columns(v, row) = load<Floats8>(priced.row(row) + 8 * v, antennas - 8 * v);
    for (Size v = 0; v < columns.rows; v += 2) {
        Size count = smaller<Size>(2, columns.rows - v);
        multiply<CONJUGATE>(gram.some_rows(v, count).columns_from(8 * v),
                            columns.some_rows(v, count), priced.columns_from(8 * v).transposed());
    }
    auto wideband = view(work.wideband_cost, antennas, antennas);
    auto power_price = view(work.power_price, work.priced_antennas * work.priced_subbands);
    double loading = 0;
    for (Size i = 0; i < power_price.rows; i++) loading += power_price(i) / power_price.rows;
    for (Size m = 0; m < antennas; m++) {
        for (Size n = 0; n <= m; n++)
            usual(m, n) = as<double>(wideband(m, n)) + in_lane(gram(n / 8, m), n % 8);
        loading += 1e-6 * usual(m, m).re;
    }
    for (Size m = 0; m < antennas; m++) usual(m, m).re += loading;
}

// For the uncertain users from `first` on. Both matrices are brought to a trace of one at most.
void search_error_vectors(const Precoding &work, Matrix<Complex64> all_priced,
                       Matrix<Complex<double>> usual, Size first) {
    Size antennas = work.antennas;
    Size rank = work.error_rank;
    Size each = all_priced.rows / work.instantaneous;
    auto uncertain = view(work.uncertain, work.uncertain.size);
    Size lanes = smaller<Size>(8, uncertain.rows - first);
    double trace = 1e-300;
    for (Size m = 0; m < antennas; m++) trace += usual(m, m).re;
    const float *packed[8];
    Floats8 size, price;
    Scratch<Vector> priced(antennas, each);
    for (Size lane = 0; lane < 8; lane++) {
        Size k = uncertain(first + smaller(lane, lanes - 1));
        packed[lane] = view(work.error, work.own, antennas * antennas).row(k);
        size[lane] = 1e-30;
        for (Size m = 0; m < antennas; m++) size[lane] += packed[lane][m * (antennas + 1)];
        price[lane] = view(work.error_price, work.own)(k) * size[lane] / trace;
        auto rows = all_priced.some_rows(k * each, each);
        double factor = 1 / sqrt(trace);
        for (Size r = 0; r < each; r++)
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
    double share = 1 / trace;
    for (Size m = 0; m < antennas; m++) {
        if (m + 1 < antennas) cost(m, m + 1) = Vector{};  // `multiply` works in pairs
        for (Size n = 0; n <= m; n++) {
            Floats8 here = gather(m * antennas + n) * half;
            Floats8 mirrored = gather(n * antennas + m) * half;
            covariance(m, n) = {here + mirrored, here - mirrored};
            covariance(n, m) = conjugate(covariance(m, n));
            cost(m, n) =
                in_all<Floats8>(scaled(usual(m, n), share)) - scaled(covariance(m, n), price);
        }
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
    Floats8 credit = credit_of(covariance);
    Floats8 taken = smaller(credit / STRUCTURED, all<Floats8>(1));
    Floats8 amplitude = square_root(size * taken);
    credit /= larger(taken, all<Floats8>(0.2));
    auto out = view(work.error_vectors, uncertain.rows * rank, antennas);
    for (Size lane = 0; lane < lanes; lane++) {
        view(work.error_credit, uncertain.rows)(first + lane) = credit[lane];
        for (Size e = 0; e < rank; e++) {
            Complex64 *to = out.row((first + lane) * rank + e);
            for (Size m = 0; m < antennas; m++)
                to[m] = {amplitude[lane] * whitened(rank + m, e).re[lane],
                         -amplitude[lane] * whitened(rank + m, e).im[lane]};
        }
    }
}

}  // namespace

EXPORT void find_error_vectors(const Precoding *work) {
    if (!work->uncertain.size) return;
    auto priced = view(work->priced_rows, work->priced_rows.size / work->antennas, work->antennas);
    Scratch<Complex<double>> usual(work->antennas, work->antennas);
    set_usual_cost(*work, priced, usual);
    for (Size first = 0; first < work->uncertain.size; first += 8)
        search_error_vectors(*work, priced, usual, first);
}
