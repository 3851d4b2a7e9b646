// model.py defines `refit_basis`.
#include "basis.hh"

namespace {

// `out` gets the eigenvectors as conjugate rows, the strongest first, and `basis` is turned by
// them. The lanes of `sums` add up to the lower half of a covariance.
void turn_axis(Matrix<Vector> sums, Matrix<Complex64> out, Matrix<Complex64> basis) {
    Size n = sums.rows;
    Scratch<Complex<double>> covariance(n, n), vectors(n, n), turned(n, n);
    double trace = 1e-300;
    for (Size i = 0; i < n; i++) trace += sum_of_lanes(sums(i, i).re);
    for (Size i = 0; i < n; i++)
        for (Size j = 0; j <= i; j++)
            covariance(i, j) = {sum_of_lanes(sums(i, j).re) / trace,
                                sum_of_lanes(sums(i, j).im) / trace};
    fill_upper_half(covariance);
    diagonalise(covariance, vectors);
    multiply<CONJUGATE>(turned.transposed(), basis.transposed(), vectors);
    for (Size i = 0; i < n; i++)
        for (Size j = 0; j < n; j++) {
            out(i, j) = {(float)vectors(i, j).re, (float)-vectors(i, j).im};
            basis(i, j) = {(float)turned(i, j).re, (float)turned(i, j).im};
        }
}

}  // namespace

EXPORT void refit_basis(const LinkState *state) {
    const LinkState &link = *state;
    Size slow = left_of(link).rows;
    Size fast = right_of(link).rows;
    Size vectors = vectors_for(link.subbands);
    auto history = view(link.history, link.history.size / link.subbands, link.subbands);
    auto stored = [&](Size row) {
        Size place = view(link.places, link.count)(row / link.ports);
        Size top = (place * link.ports + row % link.ports) * link.antennas;
        return history.some_rows(top, link.antennas);
    };
    Scratch<Vector> room(link.antennas * vectors);
    Matrix<Vector> x = {room.at, link.antennas, vectors, vectors, 1};
    Matrix<Vector> by_slow_axis = {room.at, slow, fast * vectors, fast * vectors, 1};

    Scratch<Vector> slow_sums(slow, slow), fast_sums(fast, fast);
    slow_sums.clear();
    fast_sums.clear();
    for (Size row = 0; row < link.count * link.ports; row++) {
        load_rows(x, stored(row));
        multiply<ADD | CONJUGATE | LOWER>(slow_sums, by_slow_axis, by_slow_axis);
        for (Size i = 0; i < slow; i++)
            multiply<ADD | CONJUGATE | LOWER>(fast_sums, x.some_rows(i * fast, fast),
                                              x.some_rows(i * fast, fast));
    }
    Scratch<Complex64> left(slow, slow), right(fast, fast);
    turn_axis(slow_sums, left, left_of(link));
    turn_axis(fast_sums, right, right_of(link));

    Scratch<Singles> sums(link.antennas, vectors);
    sums.clear();
    for (Size row = link.count * link.ports - 1; row >= 0; row--) {  // the last are still cached
        load_rows(x, stored(row));
        rotate_antennas<false>(left, right, x);
        store_rows(stored(row), x);
        for (Size m = 0; m < link.antennas; m++)
            for (Size v = 0; v < vectors; v++) sums(m, v) += power(x(m, v));
    }
    auto energy = view(link.energy, link.antennas, link.subbands);
    for (Size m = 0; m < link.antennas; m++)
        for_vectors(link.subbands, [&](Size d, Size count) {
            store(sums(m, d / LANES), energy.row(m) + d, count);
        });
}
