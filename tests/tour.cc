// Runs the tracker, the precoder, the allocation and all after it once, and prints their results.
#include <stdio.h>

#include "native/arrays.hh"

static double uniform() {
    static uint32_t state = 1;
    return (state = state * 1664525 + 1013904223) / 4294967296.0;
}

template <class Array> Array &zeroed(Array &array, Size size = 1 << 14) {
    array = {(__typeof__(array.at))calloc(size, sizeof *array.at), size};
    return array;
}

template <class... Arrays> void zero(Arrays &...arrays) { (zeroed(arrays), ...); }

enum { P = 2, M = 6, B = 9, USERS = 3, OWN = 2, L = OWN * P };

int main() {
    LinkState link = {};
    Prediction ahead = {};
    link.ports = P, link.antennas = M, link.subbands = B, link.noise = 0.01, link.period = 1;
    link.usual_miss = 1;
    zero(link.times, link.places, link.classes, link.history, link.fourier, link.log_gain);
    zero(link.energy, link.gain, link.untracked_gain, link.log_spectrum, link.slow_prior);
    zero(link.periodograms, link.correction, ahead.lags, ahead.excess, ahead.taps, ahead.unknown);
    zero(ahead.coefficients, ahead.known, ahead.error, ahead.totals);
    zero(link.tracked_history);
    zeroed(link.tracked, M * B);
    zero(link.left, link.right);
    link.slow_axis = 3;
    for (Size i = 0; i < 3; i++) link.left.at[4 * i].re = link.right.at[3 * i].re = 1;
    for (Size i = 0; i < B * B; i++) {
        double angle = -6.283185307179586 * (i / B) * (i % B) / B;
        link.fourier.at[i] = {(float)cos(angle) / 3, (float)sin(angle) / 3};
    }
    // A flat spectrum would predict zero, and leave the samples' timing to rounding.
    for (Size f = 0; f < BINS; f++) link.slow_prior.at[f] = exp(-pow(f - 32, 2) / 100) / 17.7;
    for (Size i = 0; i < GROUPS * BINS; i++)
        link.log_spectrum.at[i] = log(link.slow_prior.at[i % BINS]);
    ahead.count = 1, ahead.lags.at[0] = ahead.excess.at[0] = 1;
    ComplexFloats sample;
    zeroed(sample);
    for (Size t = 0; t < 10; t++) {
        for (Size i = 0; i < P * M * B; i++) {
            double first = 0.3 * t + 0.7 * i, second = 1.9 * i - 0.5 * t;
            sample.at[i] = {(float)(cos(first) + cos(second) + 0.2 * uniform() - 0.1),
                            (float)(sin(first) + sin(second) + 0.2 * uniform() - 0.1)};
        }
        printf("%g\n", store_sample(&link, sample, 1, t, t ? &ahead : nullptr, 0).measured_nmse);
        link.times.at[t] = link.places.at[t] = t, link.count = t + 1;
        if (t == 5) refit_basis(&link), link.tracked_count = 0;
        link.tracked_count = classify(&link, 0.3);
        if (t) fit_spectra(&link, 2, 0.1, 1);
        design_filters(&link, &ahead);
        apply_filters(&link, &ahead);
        printf("%g\n", ahead.totals.at[0]);
    }

    Precoding solve = {USERS, USERS, OWN, P, M, B, 2, 1, B, 3, 0};
    zero(solve.h, solve.error, solve.own_price, solve.interference, solve.start, solve.white);
    zero(solve.other_price, solve.outside, solve.power_price, solve.price_root);
    zero(solve.receiver_root, solve.receiver, solve.error_price, solve.error_credit);
    zero(solve.wideband_cost, solve.error_vectors, solve.directions, solve.effective);
    zeroed(solve.uncertain, 1);
    zero(solve.error_weight);
    for (Size u = 0; u < USERS; u++) solve.error_weight.at[u] = 0.6;
    zeroed(solve.priced_rows, USERS * P * 3 * M);
    for (Size i = 0; i < USERS * P * M * B; i++)
        solve.h.at[i] = {(float)(8 * uniform() - 4), (float)(8 * uniform() - 4)};
    for (Size row = 0; row < USERS * M; row++) solve.error.at[row * M + row % M] = uniform();
    for (Size i = 0; i < 2 * M; i++) solve.start.at[i].re = uniform() - 0.5;
    for (Size row = 0; row < USERS * P; row++) {
        solve.own_price.at[row * P + row % P].re = solve.other_price.at[row] = 1;
        solve.outside.at[row] = 1;
    }
    for (Size b = 0; b < B; b++) solve.power_price.at[b] = 2;
    solve.precise = set_costs(&solve);
    find_error_vectors(&solve);
    Size turns = 0;
    precode(&solve, &turns);

    Coupling tables = {2, 0.56};
    zero(tables.foreign_price, tables.error_leakage, tables.sampled_effective);
    zero(tables.gain, tables.floor, tables.coupling, tables.cost);
    spread_errors(&solve, &tables);
    require(couple(&solve, &tables));
    AllocationTuning tuning = {4, 8, 1e-2, 10, 0.05, 1e-15, 0.02, 0.05, 0.1};
    Allocation shared = {&tuning, OWN, P, B, 3, 1, 1e9, 1e3};
    zero(shared.given);
    shared.gain = tables.gain, shared.floor = tables.floor;
    shared.coupling = tables.coupling, shared.cost = tables.cost;
    zero(shared.priority, shared.power, shared.marginal, shared.power_price, shared.rate);
    for (Size l = 0; l < L; l++) shared.priority.at[l] = 1;
    allocate(&shared);
    for (Size i = 0; i < L * B; i++) printf("%g %g\n", tables.gain.at[i], shared.power.at[i]);

    PriceUpdate update = {USERS, USERS, OWN, P, B, tables.step, 0.56};
    zero(update.matrices, update.delivered);
    update.effective = tables.sampled_effective, update.error_leakage = tables.error_leakage;
    update.sent = shared.power, update.marginal = shared.marginal, update.receiver = solve.receiver;
    require(update_prices(&update));
    for (Size k = 0; k < OWN; k++) printf("%g\n", update.matrices.at[2 * k * P * P].re);

    Packing packing = {B, L, M, 9, solve.directions};
    packing.power = shared.power;
    zero(packing.data, packing.peaks);
    zeroed(packing.picked, 2).at[1] = 2;
    double gain = pack_weights(&packing, 2);
    printf("%g\n", packing.peaks.at[0] / (gain * gain));
    for (Size i = 0; i < 8; i++) printf("%d\n", packing.data.at[i] / 64);
}
