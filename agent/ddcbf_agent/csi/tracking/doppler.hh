// What doppler.cc and filters.cc share. A lane is a group.
#pragma once
#include "../../native/solver.hh"

namespace {

typedef Complex<Doubles4> Vector;
typedef Complex<double> Scalar;

enum { CLASSES = GROUPS * GRADES, HALVES = GROUPS / 4 };

// A value for each group and Doppler bin.
struct Spectra {
    alignas(32) float at[GROUPS][BINS];

    Floats8 get(Size group, Size bin) const { return load(&at[group][bin], 8); }
    void set(Size group, Size bin, Floats8 values) { store(values, &at[group][bin], 8); }

    Doubles4 groups(Size half, Size bin) const {
        const float *first = &at[4 * half][bin];
        return Doubles4{first[0], first[BINS], first[2 * BINS], first[3 * BINS]};
    }

    // From logs to spectra of sum one.
    void normalise() {
        for (Size g = 0; g < GROUPS; g++) {
            Floats8 sum = {};
            for (Size f = 0; f < BINS; f += 8) {
                set(g, f, exponential(get(g, f)));
                sum += get(g, f);
            }
            for (Size f = 0; f < BINS; f += 8) set(g, f, get(g, f) / (float)sum_of_lanes(sum));
        }
    }
};

void set_wave(Scalar *wave, double lag) {
    Scalar step = phasor(lag / BINS);
    wave[0] = phasor(-lag / 2);
    for (Size done = 1; done < BINS; done *= 2, step = step * step)
        for (Size f = 0; f < done; f++) wave[done + f] = wave[f] * step;
}

// Covariances depend on lags alone, and samples mostly have few distinct ones.
struct Lags {
    Size count, distinct = 1;
    uint8_t of[DEPTH][DEPTH] = {};  // [later][earlier]
    Scratch<Scalar> waves{DEPTH * DEPTH / 2, BINS};

    explicit Lags(const LinkState &link) : count(link.count) {
        require(count <= DEPTH);
        auto times = view(link.times, count);
        Size slots[DEPTH * DEPTH / 2] = {};
        set_wave(waves.row(0), 0);
        for (Size apart = 1; apart < count; apart++)
            for (Size t = apart; t < count; t++) {
                Size lag = times(t) - times(t - apart);
                Size found = distinct - 1;
                while (found >= 0 && slots[found] != lag) found--;
                if (found < 0) {
                    found = distinct++;
                    slots[found] = lag;
                    set_wave(waves.row(found), lag / link.period);
                }
                of[t][t - apart] = found;
            }
    }

    // The lower half of A diag(S) A^H.
    void covariance(const Spectra &spectra, Size half, Matrix<Vector> out) const {
        Doubles4 spectrum[BINS];
        for (Size f = 0; f < BINS; f++) spectrum[f] = spectra.groups(half, f);
        Scratch<Vector> by_lag(distinct);
        for (Size l = 0; l < distinct; l++) {
            Vector sums[4] = {};
            for (Size f = 0; f < BINS; f += 4)
                for (Size i = 0; i < 4; i++) {
                    sums[i].re += spectrum[f + i] * waves(l, f + i).re;
                    sums[i].im += spectrum[f + i] * waves(l, f + i).im;
                }
            by_lag(l) = sums[0] + sums[1] + sums[2] + sums[3];
        }
        for (Size t = 0; t < count; t++)
            for (Size s = 0; s < count; s++) out(t, s) = by_lag(of[t][s]);
    }

    // a_f^H matrix a_f, from the matrix's lower half.
    void response(Matrix<Vector> matrix, Size half, Spectra &out) const {
        Scratch<Vector> by_lag(distinct);
        by_lag.clear();
        for (Size t = 0; t < count; t++)
            for (Size s = 0; s <= t; s++)
                put<ADD>(by_lag(of[t][s]), scaled(matrix(t, s), s < t ? 2.0 : 1.0));
        for (Size f = 0; f < BINS; f += 8) {
            Doubles4 sums[8] = {};
            for (Size l = 0; l < distinct; l++)
                for (Size i = 0; i < 8; i++)
                    sums[i] +=
                        by_lag(l).re * waves(l, f + i).re + by_lag(l).im * waves(l, f + i).im;
            for (Size i = 0; i < 8; i++)
                for (Size lane = 0; lane < 4; lane++)
                    out.at[4 * half + lane][f + i] = sums[i][lane];
        }
    }
};

// The row of a history for one port of sample t, where the oldest is 0.
Complex64 *row_of(const LinkState &link, ComplexFloats history, Size width, Size t, Size port) {
    Size place = view(link.places, link.count)(t);
    return view(history, history.size / width, width).row(place * link.ports + port);
}

// One port's tracked coefficients, by sample.
struct Samples {
    const Complex64 *rows[DEPTH];

    Samples(const LinkState &link, Size port) {
        require(link.count <= DEPTH);
        for (Size t = 0; t < link.count; t++)
            rows[t] = row_of(link, link.tracked_history, link.tracked.size, t, port);
    }
};

Complex128 &log_gain_of(const LinkState &link, Size t, Size port) {
    return view(link.log_gain, DEPTH, link.ports).row(view(link.places, link.count)(t))[port];
}

// What undoes the gains of one port's samples.
struct Factors {
    Scalar at[DEPTH];

    Factors(const LinkState &link, Size port) {
        for (Size t = 0; t < link.count; t++) {
            Complex128 log_gain = log_gain_of(link, t, port);
            at[t] = scaled(Scalar{cos(log_gain.im), sin(log_gain.im)}, exp(log_gain.re));
        }
    }
};

}  // namespace
