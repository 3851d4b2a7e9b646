/* A link's course in time: its Doppler spectra, each sample's unknown gain, and a Wiener filter.
 *
 * A link's coefficients are taken as independent Gaussian processes. Those of like power, a tier,
 * share a spectrum: a direct path is a line, and the weaker echoes beneath it are broad. Each
 * sample multiplies them all by its own complex gain. Spectra and gains are found by maximum
 * likelihood.
 *
 * Times are in units of the usual gap between samples, and values in units of the samples' noise.
 * Matrices are [count][count], for the samples in the order of time.
 */
#pragma once
#include "../beams/algebra.h"

enum { DEPTH = 20, AREA = DEPTH * DEPTH, BINS = 96, TIERS = 3, MOST_LAGS = AREA / 2 };

#define GAIN_PRECISION (0.5 / (0.115 * 0.115)) /* of the log of a sample's amplitude: 1 dB */
#define KINSHIP 4.0 /* how many coefficients the other tiers count for in a tier's spectrum */

/* All that a fit needs of the samples: a few witnesses of each tier, brought to one gain. */
typedef struct {
    Size count;
    double witnesses[TIERS], gain[TIERS];
    Double scatter[TIERS][AREA];
} Evidence;

typedef struct {
    double spectrum[TIERS][BINS]; /* each of sum one; bin f is at f / BINS - 0.5 turns a gap */
    Double log_gain[DEPTH];       /* a sample times its exponential is calibrated */
} Course;

/* Covariances depend on lags alone, and samples mostly have few distinct ones. */
typedef struct {
    Size count, distinct;
    uint8_t of[DEPTH][DEPTH]; /* [later][earlier] */
    Double waves[MOST_LAGS][BINS];
} Lags;

INLINE void wave_at(double lag, Double *wave) {
    Double step = phasor(2 * M_PI * lag / BINS);
    wave[0] = phasor(-M_PI * lag);
    for (Size done = 1; done < BINS; done *= 2, step *= step)
        combine_double(wave + done, smaller(done, BINS - done), SET, &step, 0, wave, 0, 1);
}

INLINE Double correlation(const double *spectrum, const Double *wave) {
    Double sums[4] = {0};
    for (int f = 0; f < BINS; f += 4)
        for (int i = 0; i < 4; i++) sums[i] += spectrum[f + i] * wave[f + i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

SHARED void find_lags(Lags *lags, const Size *times, Size count, Size period) {
    Size values[MOST_LAGS];
    lags->count = count, lags->distinct = 0;
    for (Size apart = 1; apart < count; apart++)
        for (Size t = apart; t < count; t++) {
            Size lag = times[t] - times[t - apart], place = lags->distinct - 1;
            while (place >= 0 && values[place] != lag) place--;
            if (place < 0)
                values[place = lags->distinct++] = lag,
                               wave_at((double)lag / period, lags->waves[place]);
            lags->of[t][t - apart] = place;
        }
}

SHARED void covariance_in_time(const Lags *lags, const double *spectrum, Double *out) {
    Double by_lag[MOST_LAGS];
    double total = 0;
    for (int f = 0; f < BINS; f++) total += spectrum[f];
    for (Size l = 0; l < lags->distinct; l++) by_lag[l] = correlation(spectrum, lags->waves[l]);
    for (Size t = 0, n = lags->count; t < n; t++) {
        out[t * (n + 1)] = total;
        for (Size s = 0; s < t; s++) out[s * n + t] = ~(out[t * n + s] = by_lag[lags->of[t][s]]);
    }
}

/* a^H matrix a for the wave a of each bin, in the real parts of `out`. */
SHARED void response(const Lags *lags, const Double *matrix, Double *out) {
    Double by_lag[MOST_LAGS], trace = 0;
    memset(by_lag, 0, lags->distinct * sizeof(Double));
    for (Size t = 0, n = lags->count; t < n; t++) {
        trace += matrix[t * (n + 1)];
        for (Size s = 0; s < t; s++) by_lag[lags->of[t][s]] += 2 * matrix[t * n + s];
    }
    for (int f = 0; f < BINS; f++) out[f] = trace;
    combine_double(out, BINS, ADD | CONJUGATE, by_lag, 1, lags->waves[0], BINS, lags->distinct);
}

/* Unknown phases could turn any fast channel into a slow one, so the search starts from slow ones.
 */
INLINE double slow_spectrum(int bin) {
    double x = ((double)bin / BINS - 0.5) / 0.2;
    return 1 / (1 + x * x * x * x * (x * x * x * x)) / 39.4;
}

SHARED void start_course(Course *course) {
    memset(course, 0, sizeof *course);
    for (int i = 0; i < TIERS * BINS; i++)
        course->spectrum[i / BINS][i % BINS] = slow_spectrum(i % BINS);
}

INLINE void normalise(double *spectrum) {
    double total = 0;
    for (int f = 0; f < BINS; f++) total += spectrum[f];
    for (int f = 0; f < BINS; f++) spectrum[f] /= total;
}

/* A Gauss-Newton step on x^H form x, in the logs of x, at x = 1. */
SHARED void calibrate(const Double *form, Size n, Double *log_gain) {
    Double hessian[4 * AREA], step[2 * DEPTH], slope[DEPTH];
    double usual = 0, longest = 0.5, drift = 0;
    for (Size t = 0; t < n; t++) {
        slope[t] = 0;
        for (Size s = 0; s < n; s++) slope[t] += form[t * n + s];
        usual += __real__ slope[t] / n;
    }
    for (Size t = 0; t < n; t++) {
        Double *amplitude = hessian + t * 2 * n, *phase = amplitude + 2 * n * n;
        for (Size s = 0; s < n; s++) {
            amplitude[s] = phase[n + s] = __real__ form[t * n + s];
            amplitude[n + s] = -(phase[s] = __imag__ form[t * n + s]);
        }
        amplitude[t] += GAIN_PRECISION + usual, phase[n + t] += 1;
        step[t] = __real__ slope[t] - usual + GAIN_PRECISION * __real__ log_gain[t],
        step[n + t] = __imag__ slope[t];
    }
    if (!factor_double(hessian, 2 * n)) return;
    forward_double(hessian, 2 * n, step, 1), backward_double(hessian, 2 * n, step, 1);
    for (Size t = 0; t < 2 * n; t++) longest = fmax(longest, fabs(__real__ step[t]));
    for (Size t = 0; t < n; t++) {
        log_gain[t] -= __builtin_complex(__real__ step[t], __real__ step[n + t]) * (0.5 / longest);
        drift += __real__ log_gain[t] / n;
    }
    for (Size t = 0; t < n; t++) log_gain[t] -= drift; /* the mean level is what the radio says */
}

/* Improves `course`, first forgetting that share of its spectra. Returns the negative
 * log-likelihood of one coefficient of one sample, as it stood before the last round. */
SHARED double fit_course(Course *course, const Evidence *e, const Lags *lags, int rounds,
                         double forgetting, int calibrating) {
    Size n = e->count;
    double misfit = 0, all = 0;
    for (int g = 0; g < TIERS; g++) {
        double *spectrum = course->spectrum[g];
        for (int f = 0; f < BINS; f++)
            spectrum[f] *= powf(slow_spectrum(f) / spectrum[f], forgetting);
        normalise(spectrum);
        for (int f = 0; f < BINS; f++) spectrum[f] += 1e-5 * (slow_spectrum(f) + 0.01 / BINS);
        all += e->witnesses[g];
    }
    for (int round = 0; round < rounds && all; round++) {
        Double form[AREA] = {0}, factor[DEPTH];
        double votes[TIERS][BINS] = {0}, shared[BINS] = {0};
        for (Size t = 0; t < n; t++) factor[t] = exponential(course->log_gain[t]);
        misfit = 0;
        for (int g = 0; g < TIERS; g++) {
            Double a[AREA], inverse[AREA], scatter[AREA], found[BINS], expected[BINS];
            if (!e->witnesses[g]) continue;
            covariance_in_time(lags, course->spectrum[g], a);
            scale_double(a, n * n, e->gain[g]);
            memset(inverse, 0, n * n * sizeof(Double));
            for (Size t = 0; t < n; t++) a[t * (n + 1)] += 1, inverse[t * (n + 1)] = 1;
            if (!factor_double(a, n)) return INFINITY;
            forward_double(a, n, inverse, n), backward_double(a, n, inverse, n);
            for (Size t = 0; t < n; t++) {
                misfit += 2 * log(__real__ a[t * (n + 1)]) * e->witnesses[g];
                for (Size i = t * n; i < (t + 1) * n; i++) {
                    scatter[i] = e->scatter[g][i] * factor[t] * ~factor[i - t * n];
                    form[i] += inverse[i] * ~scatter[i];
                }
            }
            product_double(a, scatter, inverse, n, n, n);
            for (Size t = 0; t < n; t++) /* only the lower triangle is read */
                combine_double(scatter + t * n, smaller(n, (t + 2) / 2 * 2), SET, inverse + t * n,
                               1, a, n, n);
            response(lags, scatter, found), response(lags, inverse, expected);
            for (int f = 0; f < BINS; f++) {
                double ratio = clipped(__real__ found[f] / (__real__ expected[f] * e->witnesses[g]),
                                       1e-2, 1e2);
                votes[g][f] =
                    logf(course->spectrum[g][f] * ratio * sqrt(sqrt(ratio))) * e->witnesses[g];
                shared[f] += votes[g][f] / all;
            }
        }
        for (Size i = 0; i < n * n; i++) misfit += __real__ form[i];
        if (calibrating) calibrate(form, n, course->log_gain);
        /* A tier with few witnesses leans on the others. */
        for (int g = 0; g < TIERS; g++)
            for (int f = 0; f < BINS; f++)
                course->spectrum[g][f] = expf(clipped(
                    (votes[g][f] + KINSHIP * shared[f]) / (e->witnesses[g] + KINSHIP), -50, 50));
    }
    for (int g = 0; g < TIERS; g++) normalise(course->spectrum[g]);
    return misfit / (all * n + 1e-300);
}

/* The Wiener filters of a coefficient of power `gain`, for two times at once.
 *
 * `x` [n][2] comes as each sample's correlation with the value at either time, and leaves as the
 * conjugate taps. `explained` [2][2] is what the samples tell of the two values' covariance. */
SHARED void wiener_filter(const Double *covariance, Size n, double gain, Double *x,
                          Double *explained) {
    Double a[AREA];
    memcpy(a, covariance, n * n * sizeof(Double));
    for (Size t = 0; t < n; t++) a[t * (n + 1)] += 1 / gain;
    if (!factor_double(a, n)) {
        memset(x, 0, 2 * n * sizeof(Double)), memset(explained, 0, 4 * sizeof(Double));
        return;
    }
    forward_double(a, n, x, 2);
    for (int i = 0; i < 2; i++) combine_double(explained + 2 * i, 2, CONJUGATE, x + i, 2, x, 2, n);
    backward_double(a, n, x, 2);
}
