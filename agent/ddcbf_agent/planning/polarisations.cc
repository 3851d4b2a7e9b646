// polarisations.py defines this as `plain_part_polarisations`.
#include "polarisations.hh"

namespace {

const double MOST_LEFT_OUT = 0.06;
const double MOST_OWN_ERROR = 0.25;

double energy_of(Matrix<Complex64> a) {
    double energy = 0;
    for (Size i = 0; i < a.rows; i++) {
        float sum = 0;
        for (Size j = 0; j < a.columns; j++) sum += power(a(i, j));
        energy += sum;
    }
    return energy;
}

}  // namespace

EXPORT Size part_polarisations(const Precoding *precoding) {
    const Precoding &work = *precoding;
    Size antennas = work.antennas;
    if (antennas % 2) return 0;
    double power_price = view(work.power_price, 1)(0);
    auto uncertain = view(work.uncertain, work.uncertain.size);
    auto error_rows = view(work.error_rows, uncertain.rows, work.error_rank * antennas);
    for (Size n = 0; n < uncertain.rows; n++) {
        double price = *view(work.error_price, work.own).row(uncertain(n));
        if (price * energy_of(error_rows.some_rows(n, 1)) > MOST_OWN_ERROR * power_price) return 0;
    }
    auto cost = view(work.wideband_cost, antennas, antennas);
    double energy = energy_of(cost);
    for (Size m = 0; m < antennas; m++) energy += power_price * (power_price + 2 * cost(m, m).re);
    Size steps[] = {antennas / 2, 1};
    for (Size step : steps) {
        Polarisations parts = {step};
        auto between = parts.block(cost, 1, 0);
        if (!(2 * energy_of(between) <= MOST_LEFT_OUT * energy)) continue;
        for (Size i = 0; i < between.rows; i++)
            for (Size j = 0; j < between.columns; j++)
                between(i, j) = parts.block(cost, 0, 1)(i, j) = {};
        return step;
    }
    return 0;
}
