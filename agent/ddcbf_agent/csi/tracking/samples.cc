// Between a link's samples and its coefficients. model.py defines each exported function.
// A lane is a subband or a delay.
#include "basis.hh"

namespace {

const double GAIN_PRECISION = 0.5 / (0.115 * 0.115);

const Complex64 *predicted_row(const LinkState &link, const Prediction &prediction, Size index,
                               Size port) {
    return view(prediction.coefficients, prediction.count * link.ports, link.tracked.size)
        .row(index * link.ports + port);
}

// x [direction][vector] becomes the predicted coefficients z by subband. They are listed by
// direction, so the sums of `width` vectors at a time stay in registers.
template <Size width = 5>
void set_by_subband(const LinkState &link, const Complex64 *z, Matrix<Vector> fourier,
                    float amplitude, Matrix<Vector> x) {
    auto tracked = view(link.tracked, link.tracked_count);
    Size v = 0;
    for (; v + width <= x.columns; v += width)
        for (Size m = 0, i = 0; m < x.rows; m++) {
            Vector sums[width] = {};
            for (; i < tracked.rows && tracked(i) < (m + 1) * link.subbands; i++) {
                const Vector *wave = fourier.row(tracked(i) - m * link.subbands) + v;
#pragma GCC unroll 5
                for (Size r = 0; r < width; r++) accumulate<SET>(sums[r], wave[r], z[i]);
            }
#pragma GCC unroll 5
            for (Size r = 0; r < width; r++) x(m, v + r) = scaled(sums[r], amplitude);
        }
    if constexpr (width > 1)
        set_by_subband<width - 1>(link, z, fourier.columns_from(v), amplitude, x.columns_from(v));
}

// The sum over the ports of |overlap|, once an offset of `turns` is undone.
double match_at(Matrix<Complex<double>> overlap, double turns) {
    double match = 0;
    Complex<double> step = phasor(-turns);
    for (Size p = 0; p < overlap.rows; p++) {
        Complex<double> sum = {};
        for (Size b = overlap.columns - 1; b >= 0; b--) sum = sum * step + overlap(p, b);
        match += sqrt(power(sum));
    }
    return match;
}

double timing_offset(Matrix<Complex<double>> overlap, Matrix<Vector> fourier, bool coherent) {
    // The Fourier matrix tries whole steps of the offset, from each of four quarter steps.
    Size subbands = overlap.columns;
    Size size = 4 * subbands;
    Scratch<Complex<float>> shifted(4, subbands);
    Scratch<Vector> sums(4, fourier.columns);
    Scratch<double> match(size);
    match.clear();
    for (Size p = 0; p < overlap.rows; p++) {
        for (Size quarter = 0; quarter < 4; quarter++) {
            Complex<double> wave = {1, 0};
            Complex<double> step = phasor(-(double)quarter / size);
            for (Size b = 0; b < subbands; b++, wave = wave * step)
                shifted(quarter, b) = as<float>(overlap(p, b) * wave);
        }
        multiply<SET>(sums.transposed(), fourier.transposed(), shifted);
        for (Size k = 0; k < size; k++) {
            const Vector &sum = sums(k % 4, k / 4 / LANES);
            match(k) += sqrt(power(Complex<double>{sum.re[k / 4 % LANES], sum.im[k / 4 % LANES]}));
        }
    }
    double best = 0;
    double tau = 0;
    for (Size k = 0; k < size; k++) {
        if (match(k) < match(k + 1 < size ? k + 1 : 0) || match(k) < match(k ? k - 1 : size - 1))
            continue;
        if (4 * match(k) <= best) continue;
        double turns = (double)(2 * k < size ? k : k - size) / size;
        double merit = match(k) * (3 + phasor(turns).re);
        if (merit <= best) continue;
        best = merit;
        tau = turns;
    }
    double at = 0;
    for (double width = 1.0 / size; width > 0.05 / size; width /= 12) {
        double before = match_at(overlap, tau - width);
        double after = match_at(overlap, tau + width);
        at = match_at(overlap, tau);
        double curvature = larger(2 * at - before - after, 1e-9 * at + 1e-300);
        tau += width * clipped(0.5 * (after - before) / curvature, -1.0, 1.0);
    }
    return coherent && at < 1.02 * match_at(overlap, 0) ? 0 : tau;
}

// x is [port and direction][vector].
double timing_of(const LinkState &link, Matrix<Vector> x, Matrix<Vector> fourier,
                 const Prediction &expected, Size index) {
    Scratch<Vector> predicted(x.rows, x.columns);
    for (Size p = 0; p < link.ports; p++)
        set_by_subband(link, predicted_row(link, expected, index, p), fourier, 1,
                       predicted.some_rows(p * link.antennas, link.antennas));
    Scratch<Complex<double>> overlap(link.ports, link.subbands);
    for (Size p = 0; p < link.ports; p++)
        for (Size v = 0; v < x.columns; v++) {
            Vector sum = {};
            for (Size m = p * link.antennas; m < (p + 1) * link.antennas; m++)
                accumulate<CONJUGATE>(sum, x(m, v), predicted(m, v));
            for (Size b = LANES * v; b < smaller(LANES * v + LANES, link.subbands); b++)
                overlap(p, b) = {sum.re[b % LANES], sum.im[b % LANES]};
        }
    return timing_offset(overlap, fourier, link.coherent);
}

// z = x conj(F), for rows x of B subbands. Subbands b and B - b share a cosine and a sine, as do
// delays d and B - d, which leaves a quarter of the products.
void to_delays(Matrix<Complex64> x, Matrix<Vector> fourier, Matrix<Complex64> z) {
    Size n = x.columns;
    Size half = n / 2 + 1;
    Scratch<Complex<float>> sums(2, half), differences(2, half);
    for (Size m = 0; m < x.rows; m += 2) {
        Size rows[2] = {m, smaller(m + 1, x.rows - 1)};
        for (Size r = 0; r < 2; r++)
            for (Size b = 0; b < half; b++) {
                Complex<float> mirrored =
                    b && 2 * b < n ? as<float>(x(rows[r], n - b)) : Complex<float>{};
                sums(r, b) = as<float>(x(rows[r], b)) + mirrored;
                differences(r, b) = as<float>(x(rows[r], b)) - mirrored;
            }
        for (Size v = 0; LANES * v < half; v++) {
            Vector even[2] = {};
            Vector odd[2] = {};
            for (Size b = 0; b < half; b++)
                for (Size r = 0; r < 2; r++) {
                    even[r].re += fourier(b, v).re * sums(r, b).re;
                    even[r].im += fourier(b, v).re * sums(r, b).im;
                    odd[r].re += fourier(b, v).im * differences(r, b).im;
                    odd[r].im -= fourier(b, v).im * differences(r, b).re;
                }
            for (Size r = 0; r < 2; r++) {
                Complex64 *out = z.row(rows[r]);
                Complex64 mirrored[LANES];
                store(even[r] + odd[r], out + LANES * v, half - LANES * v);
                store(even[r] - odd[r], mirrored, LANES);
                for (Size d = larger<Size>(LANES * v, 1); d < LANES * v + LANES && 2 * d < n; d++)
                    out[n - d] = mirrored[d % LANES];
            }
        }
    }
}

// Sums over all ports. `overlap`s add up in magnitude, since each port has its own phase.
struct Sums {
    double energy = 1e-30, latest_energy = 0, latest_overlap = 0, foreseen = 0, overlap = 0;
    Complex<double> step = {};
};

void measure(Size entries, const Complex64 *z, const Complex64 *latest, Sums &sums) {
    Singles total = {};
    Singles latest_total = {};
    Vector step = {};
    for_vectors(entries, [&](Size i, Size count) {
        Vector fresh = load<Singles>(z + i, count);
        Vector before = load<Singles>(latest + i, count);
        total += power(fresh);
        latest_total += power(before);
        accumulate<CONJUGATE>(step, fresh, before);
    });
    Complex<double> whole_step = {sum_of_lanes(step.re), sum_of_lanes(step.im)};
    sums.energy += sum_of_lanes(total);
    sums.latest_energy += sum_of_lanes(latest_total);
    sums.latest_overlap += sqrt(power(whole_step));
    sums.step = sums.step + whole_step;
}

// z becomes kept z + along predicted.
void draw_in(const LinkState &link, Complex64 *z, float kept, const Complex64 *predicted,
             Complex<double> along) {
    auto tracked = view(link.tracked, link.tracked_count);
    for (Size i = 0; i < link.antennas * link.subbands; i++)
        z[i] = {kept * z[i].re, kept * z[i].im};
    for (Size i = 0; i < tracked.rows; i++) {
        Complex<double> added = along * as<double>(predicted[i]);
        z[tracked(i)].re += added.re;
        z[tracked(i)].im += added.im;
    }
}

// Replaces a `row` of the histories by z.
void replace(const LinkState &link, const Complex64 *z, Size row) {
    Size entries = link.antennas * link.subbands;
    Complex64 *stored = view(link.history, row + 1, entries).row(row);
    Complex64 *part = view(link.tracked_history, row + 1, link.tracked.size).row(row);
    auto tracked = view(link.tracked, link.tracked_count);
    for (Size i = 0; i < tracked.rows; i++) part[i] = z[tracked(i)];
    float *energy = view(link.energy, entries).at;
    for_vectors(entries, [&](Size i, Size count) {
        Singles change =
            power(load<Singles>(z + i, count)) - power(load<Singles>(stored + i, count));
        store(larger(load<Singles>(energy + i, count) + change, Singles{}), energy + i, count);
    });
    memcpy(stored, z, entries * sizeof *z);
}

// Returns -log c of one port. `weight` is for each tracked coefficient.
Complex128 compare(const LinkState &link, const Complex64 *z, const Complex64 *predicted,
                   Matrix<float> weight, Sums &sums, Complex<double> &overlap) {
    auto tracked = view(link.tracked, link.tracked_count);
    overlap = {};
    Complex<double> weighted = {};
    double certainty = 0;
    for (Size i = 0; i < tracked.rows; i++) {
        Complex<double> product = as<double>(z[tracked(i)]) * conjugate(as<double>(predicted[i]));
        overlap = overlap + product;
        weighted = weighted + scaled(product, weight(i));
        certainty += weight(i) * power(predicted[i]);
        sums.foreseen += power(predicted[i]);
    }
    sums.overlap += sqrt(power(overlap));
    double size = clipped(log((sqrt(power(weighted)) + 1e-30) / (certainty + 1e-30)), -0.5, 0.5);
    return {-size * certainty / (certainty + 4 * GAIN_PRECISION), -atan2(weighted.im, weighted.re)};
}

// Fills `weight`, and returns the error that is expected in all coefficients of a port.
double weigh(const LinkState &link, const Prediction &expected, Size index, Matrix<float> weight) {
    auto classes = view(link.classes, weight.rows);
    auto gain = view(link.gain, weight.rows);
    const float *shares = view(expected.unknown, expected.count, GROUPS * GRADES).row(index);
    double unknown = link.antennas * link.subbands;
    for (Size m = 0; m < link.antennas; m++) unknown += view(link.untracked_gain, link.antennas)(m);
    for (Size i = 0; i < weight.rows; i++) {
        float error = gain(i) * shares[classes(i)];
        weight(i) = 1 / ((1 + error) * (float)link.noise);
        unknown += error;
    }
    return unknown * link.noise;
}

// Adds Re C + Im C, for independent directions of that `variance`.
void add_covariance(const LinkState &link, Matrix<float> variance, Matrix<float> out) {
    Size antennas = link.antennas;
    if (!link.left.size) {
        for (Size m = 0; m < antennas; m++) out(m, m) += variance(m);
        return;
    }
    // C[(a, b), (c, d)] = sum over i of left[i, a] conj(left[i, c]) inner[b, d][i]. A lane is a d.
    Size slow = link.slow_axis;
    Size fast = antennas / slow;
    Size vectors = vectors_for(fast);
    auto left = left_of(link);
    auto right = right_of(link);
    Scratch<Vector> rows(fast, vectors);
    Scratch<Vector> inner(fast * vectors, slow);
    load_rows(rows, right);
    inner.clear();
    for (Size i = 0; i < slow; i++)
        for (Size j = 0; j < fast; j++)
            for (Size b = 0; b < fast; b++) {
                Complex<float> factor = scaled(as<float>(right(j, b)), variance(i * fast + j));
                for (Size v = 0; v < vectors; v++)
                    accumulate<SET>(inner(b * vectors + v, i), conjugate(rows(j, v)), factor);
            }
    // Re C + Im C is a real product, with these factors on the parts of `inner`.
    Scratch<Complex<float>> outer(slow * slow, slow);
    for (Size a = 0; a < slow; a++)
        for (Size c = 0; c < slow; c++)
            for (Size i = 0; i < slow; i++) {
                Complex<float> product = as<float>(left(i, a)) * conjugate(as<float>(left(i, c)));
                outer(a * slow + c, i) = {product.re + product.im, product.re - product.im};
            }
    for (Size a = 0; a < slow; a++)
        for (Size c = 0; c < slow; c++)
            for (Size v = 0; v < vectors; v++)
                for (Size b = 0; b < fast; b += 4) {
                    Vector sums[4] = {};
                    const Vector *parts[4];
                    const Complex<float> *factors = outer.row(a * slow + c);
                    for (Size r = 0; r < 4; r++)
                        parts[r] = inner.row(smaller(b + r, fast - 1) * vectors + v);
                    for (Size i = 0; i < slow; i++)
                        for (Size r = 0; r < 4; r++) {
                            sums[r].re += factors[i].re * parts[r][i].re;
                            sums[r].im += factors[i].im * parts[r][i].im;
                        }
                    for (Size r = 0; r < 4 && b + r < fast; r++) {
                        float *to = out.row(a * fast + b + r) + c * fast + LANES * v;
                        store(load<Singles>(to, fast - LANES * v) + sums[r].re + sums[r].im, to,
                              fast - LANES * v);
                    }
                }
}

void write_channel(const Writing &job, const ChannelArrays &out) {
    const LinkState &link = *job.link;
    const Prediction &prediction = *job.prediction;
    Size user = job.user;
    Size antennas = link.antennas;
    bool resolved = user < out.users;
    if (job.weight > 0) {
        const float *error = view(prediction.error, prediction.count, antennas).row(job.row);
        const float *known = view(prediction.known, prediction.count, antennas).row(job.row);
        Scratch<float> variance(antennas);
        for (Size m = 0; m < antennas; m++)
            variance(m) =
                job.weight * job.amplitude * job.amplitude * (error[m] + (resolved ? 0 : known[m]));
        add_covariance(link, variance,
                       view(out.covariance, (user + 1) * antennas, antennas)
                           .some_rows(user * antennas, antennas));
    }
    if (!resolved) return;
    Size vectors = vectors_for(link.subbands);
    Scratch<Vector> fourier(link.subbands, vectors), x(antennas, vectors);
    load_rows(fourier, view(link.fourier, link.subbands, link.subbands));
    auto rows = view(out.h, out.users * out.ports * antennas, out.subbands);
    for (Size p = 0; p < link.ports; p++) {
        const Complex64 *z = predicted_row(link, prediction, job.row, p);
        set_by_subband(link, z, fourier, job.amplitude, x);
        rotate_antennas<true>(left_of(link), right_of(link), x);
        Size top = (user * out.ports + job.first_port + p) * antennas;
        store_rows(rows.block(top, job.first_subband, antennas, link.subbands), x);
    }
}

}  // namespace

EXPORT Comparison store_sample(const LinkState *state, ComplexFloats sample, double amplitude,
                               Size place, const Prediction *expected, Size index) {
    const LinkState &link = *state;
    Size subbands = link.subbands;
    Size rows = link.ports * link.antennas;
    Size entries = link.antennas * subbands;
    Size vectors = vectors_for(subbands);
    Scratch<Vector> fourier(subbands, vectors), x(rows, vectors);
    load_rows(fourier, view(link.fourier, subbands, subbands));
    load_rows(x, view(sample, rows, subbands));
    for (Size p = 0; p < link.ports; p++)
        rotate_antennas<false>(left_of(link), right_of(link),
                               x.some_rows(p * link.antennas, link.antennas));
    double tau = expected && subbands > 1 ? timing_of(link, x, fourier, *expected, index) : 0;

    Scratch<Complex64> timed(rows, subbands), flat(rows * subbands);
    Complex<double> wave = scaled(phasor(tau * (subbands - 1) / 2), amplitude);
    Complex<double> step = phasor(-tau);
    for (Size v = 0; v < vectors; v++) {
        Vector ramp;
        for (Size lane = 0; lane < LANES; lane++, wave = wave * step) {
            ramp.re[lane] = wave.re;
            ramp.im[lane] = wave.im;
        }
        for (Size m = 0; m < rows; m++)
            store(x(m, v) * ramp, timed.row(m) + LANES * v, subbands - LANES * v);
    }
    to_delays(timed, fourier, {flat.at, rows, subbands, subbands, 1});

    auto history = view(link.history, link.history.size / entries, entries);
    Size latest = link.count ? view(link.places, link.count)(link.count - 1) : place;
    Scratch<float> weight(expected ? link.tracked_count : 0);
    double predicted_nmse = expected ? link.ports * weigh(link, *expected, index, weight) : 0;
    Sums sums;
    Scratch<Complex<double>> overlaps(link.ports);
    for (Size p = 0; p < link.ports; p++) {
        const Complex64 *z = flat.at + p * entries;
        Complex128 log_gain = {};
        if (expected)
            log_gain = compare(link, z, predicted_row(link, *expected, index, p), weight, sums,
                               overlaps(p));
        view(link.log_gain, DEPTH, link.ports).row(place)[p] =
            link.coherent ? Complex128{} : log_gain;
        measure(entries, z, history.row(latest * link.ports + p), sums);
    }
    auto measured_nmse = [&](double overlap, double energy) {
        return larger(1 - overlap * overlap / (energy * sums.energy + 1e-300), 0.0);
    };
    double usual = larger(link.usual_miss, predicted_nmse / sums.energy);
    float kept =
        expected ? sqrt(smaller(usual / (measured_nmse(sums.overlap, sums.foreseen) + 1e-300), 1.0))
                 : 1;
    for (Size p = 0; p < link.ports; p++) {
        Complex64 *z = flat.at + p * entries;
        if (kept < 1) {
            double size = sums.overlap / (sums.foreseen * sqrt(power(overlaps(p))) + 1e-300);
            draw_in(link, z, kept, predicted_row(link, *expected, index, p),
                    scaled(overlaps(p), (1 - kept) * size));
        }
        replace(link, z, place * link.ports + p);
    }
    return {measured_nmse(sums.overlap, sums.foreseen), smaller(predicted_nmse / sums.energy, 1.0),
            measured_nmse(sums.latest_overlap, sums.latest_energy), sums.step.re, sums.step.im};
}

// A user's writings follow each other, and go to one thread, since they add to one covariance.
EXPORT void write_channels(const Writing *writings, Size count, const ChannelArrays *out,
                           Size *turns) {
    for (Size first; (first = next_turn(turns)) < count;) {
        Size user = writings[first].user;
        if (first && writings[first - 1].user == user) continue;
        for (Size i = first; i < count && writings[i].user == user; i++)
            write_channel(writings[i], *out);
    }
}
