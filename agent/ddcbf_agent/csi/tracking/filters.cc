// A link's Wiener filters. model.py defines each exported function.
// To design them a lane is a group, and to apply them it is a lag.
#include "doppler.hh"

namespace {

typedef Complex<Floats8> Eight;

const Size AHEAD = 24;  // coefficients; from so far on, rows are fetched into the cache

// For four groups: each bin's power times the conjugate of its wave at each lag, [lag][bin].
void aliased_waves(const Spectra &spectra, const Spectra *shares, Size half, Matrix<double> lags,
                   Matrix<Vector> out) {
    for (Size l = 0; l < lags.rows; l++) {
        Scalar wave[BINS];
        Scalar turn = phasor(lags(l));
        set_wave(wave, lags(l));
        for (Size f = 0; f < BINS; f++) {
            Doubles4 below = shares[0].groups(half, f);
            Doubles4 above = shares[1].groups(half, f);
            Vector mix = {1 + (below + above) * (turn.re - 1), (above - below) * turn.im};
            out(l, f) = scaled(mix * wave[f], spectra.groups(half, f));
        }
    }
}

void corrected_spectra(const LinkState &link, Spectra &spectra, Spectra *shares) {
    auto log_spectrum = view(link.log_spectrum, GROUPS, BINS);
    auto correction = view(link.correction, 3 * GROUPS, BINS);
    for (Size g = 0; g < GROUPS; g++)
        for (Size f = 0; f < BINS; f += 8) {
            float odds = link.alias_odds * (g ? 1 : 0.01);
            Floats8 below = odds * exponential(load(correction.row(3 * g + 1) + f, 8));
            Floats8 above = odds * exponential(load(correction.row(3 * g + 2) + f, 8));
            spectra.set(g, f,
                        load(log_spectrum.row(g) + f, 8) + load(correction.row(3 * g) + f, 8));
            shares[0].set(g, f, below / (1 + below + above));
            shares[1].set(g, f, above / (1 + below + above));
        }
    spectra.normalise();
}

// The tracked coefficients of `ports` ports, eight at a time, with the samples' gains undone.
template <Size ports> class Calibrated {
    const Size samples;
    const Complex64 *rows[DEPTH][ports];
    Complex<float> factors[DEPTH][ports];

  public:
    Eight at[DEPTH][ports];

    Calibrated(const LinkState &link, Size first_port) : samples(link.count) {
        for (Size p = 0; p < ports; p++) {
            Samples stored(link, first_port + p);
            Factors undoing(link, first_port + p);
            for (Size t = 0; t < samples; t++) {
                rows[t][p] = stored.rows[t];
                factors[t][p] = as<float>(undoing.at[t]);
            }
        }
    }

    // The processor cannot follow so many rows by itself, so the next ones are fetched meanwhile.
    INLINE void read(Size first, Size count) {
        for (Size t = 0; t < samples; t++)
            for (Size p = 0; p < ports; p++) {
                __builtin_prefetch(rows[t][p] + first + AHEAD, 0, 2);
                at[t][p] = load<Floats8>(rows[t][p] + first, count) * factors[t][p];
            }
    }
};

// Fills those ports' coefficients, and adds their power to `known` [direction]. The ports share
// each load of `taps` [class][sample].
template <Size ports>
void filter_ports(const LinkState &link, Size first_port, Matrix<Eight> taps,
                  Matrix<uint32_t> direction, const Prediction &out, Matrix<Floats8> known) {
    auto classes = view(link.classes, link.tracked_count);
    auto coefficients = view(out.coefficients, out.count * link.ports, link.tracked.size);
    Calibrated<ports> x(link, first_port);
    for_vectors<8>(classes.rows, [&](Size first, Size count) {
        x.read(first, count);
        for (Size l = 0; l < out.count; l++)
            for (Size p = first_port; p < first_port + ports; p++)
                __builtin_prefetch(coefficients.row(l * link.ports + p) + first + AHEAD, 1);
        Eight z[ports][8];
        for (Size i = 0; i < count; i++) {
            const Eight *filter = taps.row(classes(first + i));
            Eight by_real[ports] = {};
            Eight by_imaginary[ports] = {};
            for (Size t = 0; t < link.count; t++)
                for (Size p = 0; p < ports; p++) {
                    put<ADD>(by_real[p], scaled(filter[t], ((float *)&x.at[t][p].re)[i]));
                    put<ADD>(by_imaginary[p], scaled(filter[t], ((float *)&x.at[t][p].im)[i]));
                }
            for (Size p = 0; p < ports; p++) {
                z[p][i] = {by_real[p].re - by_imaginary[p].im, by_real[p].im + by_imaginary[p].re};
                known(direction(first + i)) += power(z[p][i]);
            }
        }
        for (Size p = 0; p < ports; p++)
            store_by_lane(z[p], count, coefficients.row(first_port + p) + first,
                          link.ports * coefficients.columns, out.count);
    });
}

}  // namespace

EXPORT void design_filters(const LinkState *state, const Prediction *out) {
    const LinkState &link = *state;
    Size n = link.count;
    require(out->count <= MOST_TIMES);
    auto lags = view(out->lags, out->count);
    auto taps = view(out->taps, CLASSES * DEPTH, MOST_TIMES);
    auto unknown = view(out->unknown, lags.rows, CLASSES);
    double gains[CLASSES] = {};
    double members[CLASSES] = {};
    for (Size i = 0; i < link.tracked_count; i++) {
        Size number = view(link.classes, link.tracked_count)(i);
        gains[number] += view(link.gain, link.tracked_count)(i);
        members[number]++;
    }
    Spectra spectra, shares[2];
    corrected_spectra(link, spectra, shares);
    Lags past(link);
    Scratch<Scalar> waves(n, BINS);  // conj(A)
    for (Size t = 0; t < n; t++) memcpy(waves.row(t), past.waves.row(past.of[n - 1][t]), 16 * BINS);
    Scratch<Vector> ahead(lags.rows, BINS), shared(n + lags.rows, n), system(n + lags.rows, n);
    for (Size half = 0; half < HALVES; half++) {
        past.covariance(spectra, half, shared.some_rows(0, n));
        aliased_waves(spectra, shares, half, lags, ahead);
        multiply<SET>(shared.some_rows(n, lags.rows), ahead, waves);
        for (Size grade = 0; grade < GRADES; grade++) {
            auto class_of = [=](Size lane) { return (4 * half + lane) * GRADES + grade; };
            Doubles4 noise;
            for (Size lane = 0; lane < 4; lane++)
                noise[lane] =
                    members[class_of(lane)] ? members[class_of(lane)] / gains[class_of(lane)] : 1;
            copy<Vector>(system, shared);
            for (Size t = 0; t < n; t++) system(t, t).re += noise;
            factorise(system, noise / 2);
            for (Size l = 0; l < lags.rows; l++) {
                Doubles4 measured_nmse = all<Doubles4>(1);
                for (Size t = 0; t < n; t++) measured_nmse -= power(system(n + l, t));
                for (Size lane = 0; lane < 4; lane++)
                    unknown(l, class_of(lane)) = larger(measured_nmse[lane], 0.0);
            }
            substitute(system, system.some_rows(n, lags.rows));
            for (Size l = 0; l < lags.rows; l++)
                for (Size t = 0; t < n; t++) {
                    const Vector &tap = system(n + l, t);
                    for (Size lane = 0; lane < 4; lane++)
                        taps(class_of(lane) * DEPTH + t, l) = {(float)tap.re[lane],
                                                               (float)tap.im[lane]};
                }
        }
    }
}

EXPORT void apply_filters(const LinkState *state, const Prediction *out) {
    const LinkState &link = *state;
    Size lags = out->count;
    require(lags <= MOST_TIMES);
    auto tracked = view(link.tracked, link.tracked_count);
    auto classes = view(link.classes, tracked.rows);
    auto given = view(out->taps, CLASSES * DEPTH, MOST_TIMES);
    Scratch<Eight> taps(CLASSES, link.count);
    Scratch<Floats8> known(link.antennas), error(link.antennas), measured_nmse(CLASSES);
    Scratch<uint32_t> direction(tracked.rows);
    known.clear();
    error.clear();
    measured_nmse.clear();
    for (Size number = 0; number < CLASSES; number++) {
        for (Size t = 0; t < link.count; t++)
            taps(number, t) = load<Floats8>(given.row(number * DEPTH + t), MOST_TIMES);
        for (Size l = 0; l < lags; l++)
            measured_nmse(number)[l] = smaller(
                view(out->unknown, lags, CLASSES)(l, number) * view(out->excess, lags)(l), 1.0);
    }
    for (Size i = 0; i < tracked.rows; i++) {
        direction(i) = (uint32_t)tracked(i) / (uint32_t)link.subbands;
        error(direction(i)) += view(link.gain, tracked.rows)(i) * measured_nmse(classes(i));
    }
    for (Size port = 0; port < link.ports; port += 2) {
        if (port + 1 < link.ports) filter_ports<2>(link, port, taps, direction, *out, known);
        else filter_ports<1>(link, port, taps, direction, *out, known);
    }
    auto untracked = view(link.untracked_gain, link.antennas);
    auto known_power = view(out->known, lags, link.antennas);
    auto error_power = view(out->error, lags, link.antennas);
    auto totals = view(out->totals, lags, 2);
    totals.clear();
    for (Size m = 0; m < link.antennas; m++) {
        known(m) /= (float)(link.subbands * link.ports);
        error(m) = (error(m) + untracked(m)) * (float)(link.noise / link.subbands);
        for (Size l = 0; l < lags; l++) {
            totals(l, 0) += known_power(l, m) = known(m)[l];
            totals(l, 1) += error_power(l, m) = error(m)[l];
        }
    }
}
