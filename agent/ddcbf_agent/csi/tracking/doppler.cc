// Fits a link's classes, Doppler spectra and gains. model.py defines each exported function.
// In the solves, a lane is a group.
#include "doppler.hh"

namespace {

enum { TIERS = 3, STEPS = 1024 };
const Size TIER_GROUPS[TIERS] = {1, 3, 4};
const double GAIN_PRECISION = 0.5 / (0.115 * 0.115);
const double DRIFT_PRECISION = 20 * GAIN_PRECISION;
const double DRIFT_SAMPLES = 2.5;
const double INDEPENDENT_WITNESSES = 4;
const float OVER_RELAXATION = 1.25;

// Fills `tracked_history` for `tracked`. Most were tracked `before`, and are found there: to read
// a wide link's whole history from memory would take longer than all the rest of its fit.
void gather(const LinkState &link, Matrix<int64_t> before, Matrix<int64_t> tracked) {
    Scratch<Size> source(tracked.rows), fresh(tracked.rows);
    Size fresh_count = 0;
    for (Size i = 0, j = 0; i < tracked.rows; i++) {
        while (j < before.rows && before(j) < tracked(i)) j++;
        bool found = j < before.rows && before(j) == tracked(i);
        source(i) = found ? j : 0;
        if (!found) fresh(fresh_count++) = i;
    }
    Scratch<Complex64> old(link.tracked.size);
    for (Size t = 0; t < link.count; t++)
        for (Size port = 0; port < link.ports; port++) {
            auto whole = row_of(link, link.history, link.antennas * link.subbands, t, port);
            auto part = row_of(link, link.tracked_history, old.rows, t, port);
            memcpy(old.at, part, old.rows * sizeof *part);
            for (Size i = 0; i < tracked.rows; i++) part[i] = old(source(i));
            for (Size n = 0; n < fresh_count; n++) part[fresh(n)] = whole[tracked(fresh(n))];
        }
}

int quarter_octaves(float gain) {
    uint32_t bits;
    memcpy(&bits, &gain, sizeof bits);
    return bits >> 21 & (STEPS - 1);
}

Size angle_bin(Complex<float> z) {
    float quadrants = 1 - z.re / (fabsf(z.re) + fabsf(z.im) + 1e-30f);
    float bin = ((z.im < 0 ? -quadrants : quadrants) + 2) * (BINS / 4);
    return bin > 0 ? smaller<Size>(bin, BINS - 1) : 0;
}

void estimate_gains(const LinkState &link, float *gain) {
    Size entries = link.antennas * link.subbands;
    const float *energy = view(link.energy, entries).at;
    float per_sample = 1 / (link.noise * link.count * link.ports);
    Floats8 sum = {};
    Floats8 lifted = {};
    for (Size i = 0; i < entries; i += 8) {
        Floats8 measured = load(energy + i, entries - i) * per_sample;
        sum += measured;
        store(larger(measured - 1, all<Floats8>(0.1)), gain + i, entries - i);
        lifted += load(gain + i, entries - i);
    }
    double total = larger(sum_of_lanes(sum) - entries, 0.003 * entries);
    float shrink = smaller(1.0, total / sum_of_lanes(lifted));
    float unseen = link.count < 3 ? 0.2 * total / entries / pow(link.count, 3) : 0;
    for (Size i = 0; i < entries; i++) gain[i] = gain[i] * shrink + unseen;
}

// Each tracked coefficient's mean Doppler shift, as a bin.
void find_shifts(const LinkState &link, Matrix<Size> shift) {
    Scratch<Complex<Floats8>> sums((shift.rows + 7) / 8), earlier(sums.rows);
    sums.clear();
    for (Size port = 0; port < link.ports; port++) {
        Samples samples(link, port);
        Factors factors(link, port);
        earlier.clear();
        for (Size t = 0; t < link.count; t++)
            for (Size v = 0; v < sums.rows; v++) {
                auto stored = load<Floats8>(samples.rows[t] + 8 * v, shift.rows - 8 * v);
                auto x = stored * as<float>(factors.at[t]);
                accumulate<CONJUGATE>(sums(v), x, earlier(v));
                earlier(v) = x;
            }
    }
    for (Size i = 0; i < shift.rows; i++)
        shift(i) = angle_bin({sums(i / 8).re[i % 8], sums(i / 8).im[i % 8]});
}

struct SampleCovariances {
    const Size n;
    Scratch<Vector> sums;
    double counts[GROUPS] = {};  // of all ports' witnesses
    double gains[GROUPS] = {};
    double total = 0;

    // The lower half.
    Matrix<Vector> of(Size port, Size half) const {
        return sums.some_rows((port * HALVES + half) * n, n);
    }

    explicit SampleCovariances(const LinkState &link)
        : n(link.count), sums(link.ports * HALVES * n, n) {
        auto classes = view(link.classes, link.tracked_count);
        auto gain = view(link.gain, classes.rows);
        Size witnesses[GROUPS][SNAPSHOTS];
        Size found[GROUPS] = {};
        double weights[GROUPS] = {};
        for (Size i = 0; i < classes.rows; i++) {
            Size g = classes(i) / GRADES;
            if (found[g] == SNAPSHOTS / link.ports) continue;
            witnesses[g][found[g]++] = i;
            weights[g] += 1 / (gain(i) + 1.0);
            gains[g] += gain(i) / (gain(i) + 1.0);
        }
        for (Size g = 0; g < GROUPS; g++) {
            gains[g] = found[g] ? gains[g] / weights[g] : 1;
            counts[g] = found[g] * link.ports;
            total += counts[g];
        }
        Scratch<Vector> z(n, SNAPSHOTS / link.ports);
        for (Size port = 0; port < link.ports; port++)
            for (Size half = 0; half < HALVES; half++) {
                Samples samples(link, port);
                Size most = 0;
                z.clear();
                for (Size lane = 0, g = 4 * half; lane < 4; lane++, g++) {
                    most = larger(most, found[g]);
                    for (Size w = 0; w < found[g]; w++) {
                        Size i = witnesses[g][w];
                        double weight =
                            sqrt(found[g] / (weights[g] * (gain(i) + 1.0) * link.noise));
                        for (Size t = 0; t < n; t++) {
                            z(t, w).re[lane] = weight * samples.rows[t][i].re;
                            z(t, w).im[lane] = weight * samples.rows[t][i].im;
                        }
                    }
                }
                multiply<CONJUGATE | LOWER>(of(port, half), z.block(0, 0, n, most),
                                            z.block(0, 0, n, most));
            }
    }
};

// Takes the step for up to four ports from `first` on, unless the link is coherent, and returns the
// nats that it promises. Here a lane is a port.
double calibrate(const LinkState &link, Matrix<Vector> form, Size first) {
    Size n = link.count;
    Size lanes = smaller<Size>(4, link.ports - first);
    Doubles4 log_amplitude[DEPTH] = {};
    double prior[DEPTH];  // by the distance between two samples
    for (Size t = 0; t < n; t++) {
        prior[t] = DRIFT_PRECISION * exp(-pow(t / DRIFT_SAMPLES, 2)) + (t ? 0 : GAIN_PRECISION);
        for (Size lane = 0; lane < lanes; lane++)
            log_amplitude[t][lane] = log_gain_of(link, t, first + lane).re;
    }
    Scratch<Vector> system(2 * n + 1, 2 * n);  // the real Hessian, with the gradient below it
    system.clear();
    Vector *step = system.row(2 * n);
    Doubles4 usual = {};
    for (Size t = 0; t < n; t++)
        for (Size s = 0; s < n; s++) {
            double precision = prior[larger(t - s, s - t)];
            system(t, s).re = form(t, s).re + precision;
            system(n + t, n + s).re = form(t, s).re;
            system(n + t, s).re = form(t, s).im;
            step[t].re += form(t, s).re + precision * log_amplitude[s];
            step[n + t].re += form(t, s).im;
            usual += form(t, s).re;
        }
    usual /= (double)n;
    for (Size t = 0; t < n; t++) {
        system(t, t).re += usual;
        system(n + t, n + t).re += 1;
        step[t].re -= usual;
    }
    factorise(system, all<Doubles4>(0.5));
    double worth = 0;
    for (Size t = 0; t < 2 * n; t++) worth += sum_of_lanes(power(step[t]));
    if (link.coherent) return worth;
    substitute(system, system.some_rows(2 * n, 1));
    for (Size lane = 0; lane < lanes; lane++) {
        double longest = 0.5;
        double level = 0;
        for (Size t = 0; t < 2 * n; t++) longest = larger(longest, fabs(step[t].re[lane]));
        for (Size t = 0; t < n; t++) {
            Complex128 &log_gain = log_gain_of(link, t, first + lane);
            log_gain.re -= step[t].re[lane] * 0.5 / longest;
            log_gain.im -= step[n + t].re[lane] * 0.5 / longest;
            level += log_gain.re / n;
        }
        for (Size t = 0; t < n; t++) log_gain_of(link, t, first + lane).re -= level;
    }
    return worth;
}

struct Responses {
    Spectra found, expected, bartlett;
};

// Fills the responses of four groups, and adds their part of the likelihood to each port's form.
void respond(const LinkState &link, const Lags &lags, const SampleCovariances &measured,
             const Spectra &spectra, Size half, Responses &out, Matrix<Vector> forms) {
    Size n = link.count;
    Scratch<Vector> system(2 * n, n), sample(n, n), inverse(n, n);
    auto model = system.some_rows(0, n);
    auto below = system.some_rows(n, n);
    Doubles4 gain;
    memcpy(&gain, measured.gains + 4 * half, sizeof gain);
    lags.covariance(spectra, half, model);
    for (Size t = 0; t < n; t++) {
        for (Size s = 0; s <= t; s++) model(t, s) = scaled(model(t, s), gain);
        model(t, t).re += 1;
    }
    set_identity(below);
    factorise(system, all<Doubles4>(0.5));
    // L^-H is upper triangular, so each pair of rows needs only the columns from its own on.
    for (Size t = 0; t < n; t += 2) {
        Size height = smaller<Size>(2, n - t);
        multiply<CONJUGATE>(inverse.block(t, 0, height, t + height),
                            below.block(t, t, height, n - t), below.block(0, t, t + height, n - t));
    }
    Doubles4 counts;
    memcpy(&counts, measured.counts + 4 * half, sizeof counts);
    Doubles4 trusted = INDEPENDENT_WITNESSES /
                       larger(counts / (double)link.ports, all<Doubles4>(INDEPENDENT_WITNESSES));
    sample.clear();
    for (Size port = 0; port < link.ports; port++) {
        Factors factors(link, port);
        auto form = forms.some_rows(port / 4 * n, n);
        auto sums = measured.of(port, half);
        for (Size t = 0; t < n; t++)
            for (Size s = 0; s <= t; s++) {
                Vector calibrated = sums(t, s) * (factors.at[t] * conjugate(factors.at[s]));
                Vector product = scaled(inverse(t, s) * conjugate(calibrated), trusted);
                put<ADD>(sample(t, s), calibrated);
                form(t, s).re[port % 4] += sum_of_lanes(product.re);
                form(t, s).im[port % 4] += sum_of_lanes(product.im);
            }
    }
    fill_upper_half(inverse);
    fill_upper_half(sample);
    multiply<CONJUGATE>(model, inverse, sample);
    multiply<CONJUGATE | LOWER>(below, model, inverse);
    lags.response(below, half, out.found);
    lags.response(inverse, half, out.expected);
    lags.response(sample, half, out.bartlett);
}

}  // namespace

EXPORT Size classify(const LinkState *state, double least_gain) {
    const LinkState &link = *state;
    Size entries = link.antennas * link.subbands;
    Scratch<float> all_gains(entries);
    estimate_gains(link, all_gains.at);
    int members[STEPS] = {};
    int top = 0;
    for (Size i = 0; i < entries; i++) {
        members[quarter_octaves(all_gains(i))]++;
        top = larger(top, quarter_octaves(all_gains(i)));
    }
    Size room = link.tracked.size;
    int bottom = top;
    for (int above = members[top]; bottom > quarter_octaves(least_gain); bottom--)
        if ((above += members[bottom - 1]) > room) break;

    auto tracked = view(link.tracked, room);
    auto classes = view(link.classes, room);
    auto gain = view(link.gain, room);
    auto untracked = view(link.untracked_gain, link.antennas);
    Scratch<int64_t> before(link.tracked_count);
    copy(before, tracked.some_rows(0, before.rows));
    Size count = 0;
    for (Size m = 0, i = 0; m < link.antennas; m++) {
        float rest = 0;
        for (Size d = 0; d < link.subbands; d++, i++) {
            if (quarter_octaves(all_gains(i)) < bottom || count == room) {
                rest += all_gains(i);
                continue;
            }
            tracked(count) = i;
            gain(count++) = all_gains(i);
        }
        untracked(m) = rest;
    }

    gather(link, before, tracked.some_rows(0, count));

    Scratch<Size> shift(count), level(count);
    find_shifts(link, shift);
    int span = larger(top - quarter_octaves(2), 4) + 1;
    Size below[TIERS][BINS + 1] = {};  // how many of a tier lie below each bin
    for (Size i = 0; i < count; i++) {
        level(i) =
            smaller((top - quarter_octaves(gain(i))) * TIERS * GRADES / span, TIERS * GRADES - 1);
        below[level(i) / GRADES][shift(i) + 1]++;
    }
    Size group_of[TIERS][BINS];
    for (Size tier = 0, first = 0; tier < TIERS; first += TIER_GROUPS[tier++]) {
        Size *sums = below[tier];
        for (Size bin = 0; bin < BINS; bin++) sums[bin + 1] += sums[bin];
        for (Size bin = 0; bin < BINS; bin++)
            group_of[tier][bin] =
                first + (sums[bin] + sums[bin + 1]) * TIER_GROUPS[tier] / (2 * sums[BINS] + 1);
    }
    for (Size i = 0; i < count; i++)
        classes(i) = group_of[level(i) / GRADES][shift(i)] * GRADES + level(i) % GRADES;
    return count;
}

EXPORT double fit_spectra(const LinkState *state, Size rounds, double forgetting,
                          double shrinkage) {
    const LinkState &link = *state;
    auto stored = view(link.log_spectrum, GROUPS, BINS);
    auto periodograms = view(link.periodograms, 2 * GROUPS, BINS);
    const float *prior = view(link.slow_prior, BINS).at;
    SampleCovariances measured(link);
    Lags lags(link);
    Spectra spectra, logs;
    for (Size f = 0; f < BINS; f += 8) {
        Floats8 slow = (float)forgetting * logarithm(load(prior + f, 8));
        for (Size g = 0; g < GROUPS; g++)
            spectra.set(g, f, (float)(1 - forgetting) * load(stored.row(g) + f, 8) + slow);
    }
    spectra.normalise();
    for (Size g = 0; g < GROUPS; g++)
        for (Size f = 0; f < BINS; f += 8)
            logs.set(
                g, f,
                logarithm(spectra.get(g, f) + 1e-5f * (load(prior + f, 8) + 0.01f / (int)BINS)));

    double worth = 0;
    Scratch<Vector> forms((link.ports + 3) / 4 * link.count, link.count);
    for (Size round = 0; round < rounds; round++) {
        for (Size g = 0; g < GROUPS; g++)
            for (Size f = 0; f < BINS; f += 8) spectra.set(g, f, exponential(logs.get(g, f)));
        Responses responses;
        forms.clear();
        for (Size half = 0; half < HALVES; half++)
            respond(link, lags, measured, spectra, half, responses, forms);
        for (Size f = 0; f < BINS; f += 8) {
            Floats8 pooled = {};
            for (Size g = 0; g < GROUPS; g++) {
                float count = larger(measured.counts[g], 1.0);
                float level = count * link.count * (measured.gains[g] + 1);
                Floats8 ratio = responses.found.get(g, f) / (count * responses.expected.get(g, f));
                Floats8 log_ratio =
                    logarithm(clipped(ratio, all<Floats8>(1e-2), all<Floats8>(1e2)));
                Floats8 bartlett = larger(responses.bartlett.get(g, f) / level, all<Floats8>(1e-8));
                store(logarithm(bartlett), periodograms.row(2 * g) + f, 8);
                store(log_ratio, periodograms.row(2 * g + 1) + f, 8);
                logs.set(g, f,
                         (float)measured.counts[g] *
                             (logs.get(g, f) + OVER_RELAXATION * log_ratio));
                pooled += logs.get(g, f) * (float)(shrinkage / measured.total);
            }
            for (Size g = 0; g < GROUPS; g++) {
                Floats8 mean = (logs.get(g, f) + pooled) / (float)(measured.counts[g] + shrinkage);
                logs.set(g, f, clipped(mean, all<Floats8>(-50), all<Floats8>(5)));
            }
        }
        worth = 0;
        for (Size first = 0; first < link.ports; first += 4) {
            auto form = forms.some_rows(first / 4 * link.count, link.count);
            fill_upper_half(form);
            worth += calibrate(link, form, first);
        }
    }
    logs.normalise();
    for (Size g = 0; g < GROUPS; g++)
        for (Size f = 0; f < BINS; f += 8)
            store(logarithm(logs.get(g, f) + 1e-20f), stored.row(g) + f, 8);
    double independent = 0;
    for (Size g = 0; g < GROUPS; g++)
        independent += smaller(measured.counts[g], INDEPENDENT_WITNESSES * link.ports);
    return worth / (independent * link.count);
}
