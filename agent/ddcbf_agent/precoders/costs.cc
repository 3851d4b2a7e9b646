// costs.py states the equations, and defines this as `plain_set_costs`.
#include "../native/solver.hh"

namespace {

typedef Complex<double> Z;

const double SINGLE_RANGE = 1e6;

void write(Matrix<Complex128> to, Matrix<Z> from) {
    for (Size i = 0; i < from.rows; i++)
        for (Size j = 0; j < from.columns; j++) to(i, j) = {from(i, j).re, from(i, j).im};
}

// Fills `price_root` and `error_price`.
void set_prices(const Precoding &work) {
    Size ports = work.ports;
    auto own_price = view(work.own_price, work.own * ports, ports);
    auto other_price = view(work.other_price, work.users, ports);
    auto roots = view(work.price_root, work.instantaneous * ports, ports);
    Scratch<Z> price(ports, ports);
    for (Size u = 0; u < work.users; u++) {
        bool own = u < work.own;
        double trace = 0;
        price.clear();
        for (Size i = 0; i < ports; i++) {
            price(i, i).re = other_price(u, i);
            for (Size j = 0; own && j <= i; j++)
                price(i, j) = as<double>(own_price(u * ports + i, j));
            trace += price(i, i).re;
        }
        view(work.error_price, work.users)(u) = trace * view(work.error_weight, work.users)(u);
        if (u >= work.instantaneous) continue;
        double loading = 1e-9 * trace + 1e-60;
        for (Size i = 0; i < ports; i++) price(i, i).re += loading;
        factorise(price, loading / 2);
        for (Size i = 0; i + 1 < ports; i++) price.block(i, i + 1, 1, ports - i - 1).clear();
        write(roots.some_rows(u * ports, ports), price);
    }
}

// With R = L L^H, the identity below R becomes W = L^-H, and R^-1 = W W^H.
void set_receivers(const Precoding &work) {
    Size ports = work.ports;
    Size layers = work.own * ports;
    auto interference = view(work.interference, layers, ports);
    Scratch<Z> system(2 * ports, ports), inverse(ports, ports);
    auto root = system.some_rows(ports, ports);
    for (Size top = 0; top < layers; top += ports) {
        for (Size i = 0; i < ports; i++) {
            for (Size j = 0; j < ports; j++) system(i, j) = as<double>(interference(top + i, j));
            system(i, i).re += view(work.outside, layers)(top + i);
        }
        set_identity(root);
        factorise(system, 1e-300);
        multiply<CONJUGATE>(inverse, root, root);
        write(view(work.receiver_root, layers, ports).some_rows(top, ports), root);
        write(view(work.receiver, layers, ports).some_rows(top, ports), inverse);
    }
}

// Returns its trace.
double set_wideband_cost(const Precoding &work, double white_cost) {
    Size antennas = work.antennas;
    Size entries = antennas * antennas;
    Scratch<float> room(1, entries);
    room.clear();
    for (Size u = 0; work.error.size && u < work.users; u++) {
        const float *error = view(work.error, work.users, entries).row(u);
        float price = view(work.error_price, work.users)(u);
        for_vectors(entries, [&, sum = room.at](Size i, Size count) {
            store(load<Singles>(sum + i, count) + price * load<Singles>(error + i, count), sum + i,
                  count);
        });
    }
    Matrix<float> sum = {room.at, antennas, antennas, antennas, 1};
    auto cost = view(work.wideband_cost, antennas, antennas);
    double trace = 0;
    for (Size m = 0; m < antennas; m++) {
        for (Size n = 0; n < antennas; n++)
            cost(m, n) = {(sum(m, n) + sum(n, m)) / 2, (sum(m, n) - sum(n, m)) / 2};
        cost(m, m).re += white_cost;
        trace += cost(m, m).re;
    }
    return trace;
}

// Returns their energy.
double set_priced_rows(const Precoding &work) {
    Size ports = work.ports;
    Size antennas = work.antennas;
    Size sampled = (work.subbands - 1) / work.priced_step + 1;
    auto roots = view(work.price_root, work.instantaneous * ports, ports);
    auto h = view(work.h, roots.rows * antennas, work.subbands);
    auto out = view(work.priced_rows, roots.rows * sampled, antennas);
    out.clear();
    for (Size row = 0; row < roots.rows; row++)
        for (Size j = 0; j <= row % ports; j++) {
            auto factor = as<float>(scaled(as<double>(roots(row, j)), 1 / sqrt(sampled)));
            auto sums = out.some_rows((row - row % ports + j) * sampled, sampled);
            for (Size m = 0; m < antennas; m++)
                for (Size s = 0, b = 0; s < sampled; s++, b += work.priced_step)
                    accumulate<CONJUGATE>(sums(s, m), h(row * antennas + m, b), factor);
        }
    Singles energy = {};
    for_vectors(out.rows * antennas,
                [&](Size i, Size count) { energy += power(load<Singles>(out.at + i, count)); });
    return sum_of_lanes(energy);
}

}  // namespace

EXPORT Size set_costs(const Precoding *precoding) {
    const Precoding &work = *precoding;
    set_prices(work);
    set_receivers(work);
    double white_cost = 0;
    for (Size u = 0; u < work.users; u++)
        white_cost += view(work.error_price, work.users)(u) * view(work.white, work.users)(u);
    double trace = set_wideband_cost(work, white_cost);

    auto power_price = view(work.power_price, work.priced_antennas * work.priced_subbands);
    double least = INFINITY;
    for (Size i = 0; i < power_price.rows; i++) least = smaller(least, power_price(i));
    least += white_cost + 0.02 * trace / work.antennas;
    return trace + set_priced_rows(work) > SINGLE_RANGE * least;
}
