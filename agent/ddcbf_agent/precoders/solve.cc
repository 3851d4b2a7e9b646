// solve.py states the equations, and defines this as `plain_precode`. A lane is a subband.
#include "layers.hh"

namespace {

// Those from `top` on. They are alike on all subbands.
template <class T> void load_error_vectors(const Precoding &work, Size top, Matrix<Complex<T>> e) {
    auto given = view(work.error_vectors, top + e.rows, work.antennas);
    for (Size r = 0; r < e.rows; r++)
        for (Size m = 0; m < work.antennas; m++) e(r, m) = in_all<T>(given(top + r, m));
}

template <class T> void solve_over_antennas(const Precoding &work, Size *turns) {
    Size antennas = work.antennas;
    auto wideband = view(work.wideband_cost, antennas, antennas);
    auto power_price = view(work.power_price, work.priced_antennas, work.priced_subbands);
    Layers<T> layers(work, antennas);
    Scratch<Complex<T>> effective(work.instantaneous * work.ports, layers.beams.rows);
    for (Size first; (first = next_turn(turns) * Lanes<T>::count) < work.subbands;) {
        for (Size user = 0; user < work.instantaneous; user++)
            layers.set_channel(user, [&](auto h) { load_rows(work, user * work.ports, first, h); });
        for (Size n = 0; n < work.uncertain.size; n++)
            load_error_vectors(work, n * work.error_rank, layers.error_vectors(n));
        T least = {};
        for (Size m = 0; m < antennas; m++) {
            for (Size n = 0; n <= smaller(m + 1, antennas - 1); n++)
                layers.cost(m, n) = in_all<T>(wideband(m, n));
            const double *price = power_price.row(smaller(m, power_price.rows - 1));
            for (Size lane = 0; lane < Lanes<T>::count; lane++)
                least[lane] = price[smaller(first + lane, power_price.columns - 1)];
            layers.cost(m, m).re += least;
        }
        layers.solve(least, effective);
        store_results<T>(work, first, layers.beams, effective);
    }
}

}  // namespace

EXPORT void precode(const Precoding *work, Size *turns) {
    if (work->precise) solve_over_antennas<Doubles4>(*work, turns);
    else solve_over_antennas<Singles>(*work, turns);
}
