/* A link's channel at another time, with the covariance of its error. */
#include "link.h"

/* The link's recent errors: fade to the latest sample where that has done as well, and own up to
 * the error that was seen. Returns the factor on the taps, and adds to the latest sample's. */
static double check(const Record *r, double gain, double reach, Double phase, double *unknown,
                    Double *latest) {
    double doubt = clipped(5 * (r->predicted / (r->latest + 1e-9) - 0.95), 0, 1);
    double excess = clipped(r->predicted / (r->claimed + 1e-9), 1, 30);
    double lasting = fmax(1 - r->latest * reach, 0.02), clean = gain / (1 + gain);
    /* A channel that is new at every sample may be far faster than the samples can show. */
    double aliased = reach > 0 ? r->predicted * r->predicted * r->predicted : 0;
    *unknown = (1 - doubt) * fmin(1, *unknown * pow(excess, reach)) + doubt * (1 - lasting * clean);
    *unknown = fmax(*unknown, aliased);
    *latest = doubt * clean * sqrt(lasting * (1 - aliased)) * ~phase;
    return (1 - doubt) * sqrt(1 - aliased);
}

/* With `awaits`, the filter ahead also takes a sample of time `coming`. */
void make_filters(Link *link, Size time, Size coming, int awaits) {
    if (link->ready && link->time == time && link->coming == coming && link->awaits == awaits)
        return;
    Size n = link->count, first = link->times[0], last = link->times[n - 1];
    /* With one sample there is no telling what is slow, so any wait counts as half a gap. */
    double period = link->period ? link->period
                    : awaits     ? fabs((double)(coming - last))
                                 : 2 * fabs((double)(time - last));
    period = fmax(period, 1);
    double to_coming =
        clipped((coming - last) / period, (first - last) / period - HORIZON, HORIZON);
    double beyond = clipped((time - coming) / period, -HORIZON, HORIZON),
           targets[2] = {to_coming + beyond, to_coming};
    Double correlations[TIERS][DEPTH][2], between[TIERS], factor[DEPTH], wave[BINS];
    for (Size t = 0; t < n; t++) {
        factor[t] = exponential(link->course.log_gain[t]);
        for (int i = 0; i < 1 + awaits; i++) {
            /* With even gaps, the sample before had this lag to the other time. */
            int known = awaits && t && !i && link->times[t] - link->times[t - 1] == beyond * period;
            if (!known) wave_at((link->times[t] - last) / period - targets[i], wave);
            for (int g = 0; g < TIERS; g++)
                correlations[g][t][i] = correlations[g][t][1] =
                    known ? correlations[g][t - 1][1] : correlation(link->course.spectrum[g], wave);
        }
    }
    wave_at(-beyond, wave);
    for (int g = 0; g < TIERS; g++) between[g] = correlation(link->course.spectrum[g], wave);
    Double latest_phase = awaits ? between[0] : correlations[0][n - 1][0];
    latest_phase /= sqrt(power(latest_phase)) + 1e-300;

    memset(&link->ahead, 0, sizeof(Filter)), memset(&link->expected, 0, sizeof(Filter));
    link->ahead.unknown[UNTRACKED] = link->expected.unknown[UNTRACKED] = 1;
    for (int grade = 0; grade < GRADES; grade++) {
        double gain = link->grade_gain[grade];
        if (!gain) continue;
        int g = link->tier[grade];
        Double x[DEPTH][2], explained[4], share = 0, latest;
        memcpy(x, correlations[g], sizeof x);
        wiener_filter(link->covariance[g], n, gain, x[0], explained);
        double unknown = fmax(1 - __real__ explained[0], 0),
               open = fmax(1 - __real__ explained[3], 0);
        if (awaits) {
            Double cross = between[g] - explained[2];
            share = cross / (open + 1 / gain),
            unknown = fmax(unknown - __real__(share * ~cross), 0);
        }
        double reach = fmin(fabs(awaits ? beyond : targets[0]), 1);
        double kept = check(&link->record, gain, reach, latest_phase, &unknown, &latest);
        for (Size t = 0; t < n; t++) {
            Double tap = kept * (x[t][0] - share * x[t][1]) + (t == n - 1 && !awaits ? ~latest : 0);
            link->ahead.taps[grade][link->place[t]] = tap * ~factor[t];
            link->expected.taps[grade][link->place[t]] = x[t][1] * ~factor[t];
        }
        link->ahead.last_tap[grade] = kept * ~share + latest;
        link->ahead.unknown[grade] = unknown, link->expected.unknown[grade] = open;
    }
    link->ready = 1, link->time = time, link->coming = coming, link->awaits = awaits;
}

/* out [port][delay][direction], in units. */
void apply_filter(const Link *link, const Filter *filter, Single *out) {
    Size each = link->subbands * link->antennas, depth = link->depth;
    memset(out, 0, entries_of(link) * sizeof(Single));
    for (Size first = 0; first < entries_of(link); first += each)
        for (Size at = 0; at < link->tracked; at++) {
            /* Tracked coefficients are scattered, so the processor cannot guess what is read next.
             */
            const Single *soon =
                link->z + (first + link->listed[smaller(at + 12, link->tracked - 1)]) * depth;
            for (Size t = 0; t < depth; t += 8) __builtin_prefetch(soon + t);
            Size i = link->listed[at];
            const Single *taps = filter->taps[link->grade[i]], *z = link->z + (first + i) * depth;
            out[first + i] = over_history(taps, z, depth);
        }
}

/* The sample by delay and direction, of mean power one, and timed as `expected` is if that is
 * given. */
void aligned(const Link *link, const Sample *sample, const Single *expected, Single *out,
             char *memory) {
    Size subbands = link->subbands, antennas = link->antennas, each = subbands * antennas;
    TAKE(Single, spare, each + antennas);
    TAKE(Single, wanted, each);
    TAKE(Single, overlap, subbands);
    memset(overlap, 0, subbands * sizeof(Single));
    for (Size port = 0; port < link->ports; port++) {
        if (expected && subbands > 1)
            transform(&link->fourier, SET, expected + port * each, antennas, wanted, antennas,
                      spare);
        for (Size b = 0; b < subbands; b++) {
            const Single *from = sample->at + port * sample->by_port + b * sample->by_subband;
            Single *y = out + port * each + b * antennas;
            for (Size m = 0; m < antennas; m++) y[m] = from[m * sample->by_antenna];
            turn_sample(&link->basis, link->basis.left, link->basis.right, y, y, spare);
            if (expected && subbands > 1)
                overlap[b] += dot_single(wanted + b * antennas, y, antennas);
        }
    }
    if (subbands == 1) return;
    double turns = expected ? timing_offset(overlap, subbands, link->coherent, memory) : 0;
    for (Size b = 0; b < subbands; b++)
        overlap[b] = phasor(-2 * M_PI * turns * (b - (subbands - 1) / 2.0));
    for (Single *y = out; y < out + entries_of(link); y += each) {
        for (Size b = 0; b < subbands; b++)
            combine_single(y + b * antennas, antennas, SET, overlap + b, 0, y + b * antennas, 0, 1);
        transform(&link->fourier, CONJUGATE, y, antennas, y, antennas, spare);
    }
}

/* Whether a sample could be of the same channel, and is near enough in time to be joined to it. */
int is_near(const Link *link, const Sample *sample) {
    double ratio = sample->level / (link->unit * link->unit),
           wait = fabs((double)(sample->time - link->newest));
    return link->count && ratio > 1e-6 && ratio < 1e6 &&
           (!link->period || wait <= (double)SPAN * link->period);
}

/* Whether the aligned sample `z` is no great surprise. On a slow link, a lesser one is more likely
 * interference than change, so `z` is drawn towards what was expected. */
int fits(const Link *link, const Sample *sample, const Single *expected, Single *z,
         Comparison *out) {
    Size entries = entries_of(link);
    double unknown = 0, foreseen = __real__ dot_single(expected, expected, entries);
    for (int grade = 0; grade <= GRADES; grade++)
        unknown += link->grade_power[grade] * link->expected.unknown[grade];
    Single overlap = dot_single(expected, z, entries);
    out->missed = clipped(1 - power(overlap) / (foreseen * entries + 1e-300), 0, 1);
    out->claimed = fmin(1, (unknown * link->ports / entries + 1) * link->noise * link->unit *
                               link->unit / sample->level);
    Double ratio = overlap * sqrt(sample->level) / (link->unit * foreseen + 1e-300);
    out->slipped = power(ratio - 1) > 4 * fmax(out->claimed, out->missed);
    double usual = fmax(out->claimed, link->record.predicted);
    if (link->slow && link->record.count >= 3 && out->missed > usual) {
        float kept = sqrt(usual / out->missed);
        Single along = overlap * (float)((1 - kept) / (foreseen + 1e-300));
        for (Size i = 0; i < entries; i++) z[i] = kept * z[i] + along * expected[i];
    }
    return sample->time < link->newest || link->record.count < 3 ||
           out->missed <= 0.3 + 8 * fmax(out->claimed, link->record.predicted);
}

/* What calibrates `z` times `amplitude`. Each expected coefficient counts as far as it is known. */
Double log_gain_of(const Link *link, const Single *expected, const Single *z, double amplitude) {
    Double seen = 1e-30;
    double certainty = 1e-30;
    for (Size first = 0; first < entries_of(link); first += link->subbands * link->antennas)
        for (Size at = 0; at < link->tracked; at++) {
            Size i = link->listed[at];
            double weight =
                1 / (link->noise * (1 + link->gain[i] * link->expected.unknown[link->grade[i]]));
            certainty += weight * power(expected[first + i]);
            seen += weight * amplitude * (~expected[first + i] * z[first + i]);
        }
    double size = log(certainty / sqrt(power(seen))) * certainty / (certainty + 4 * GAIN_PRECISION);
    return __builtin_complex(clipped(size, -0.5, 0.5), -atan2(__imag__ seen, __real__ seen));
}

/* Adds to `mean` the share of a sample that is not stored. Returns whether it belongs to the link.
 */
static int join(const Link *link, const Sample *sample, Single *mean, char *memory) {
    Size entries = entries_of(link), each = link->subbands * link->antennas;
    TAKE(Single, expected, entries);
    TAKE(Single, z, entries);
    Comparison comparison;
    apply_filter(link, &link->expected, expected);
    aligned(link, sample, expected, z, memory);
    if (!fits(link, sample, expected, z, &comparison)) return 0;
    Single factor = sqrt(sample->level) / link->unit;
    if (!link->coherent || comparison.slipped)
        factor *= exponential(log_gain_of(link, expected, z, factor));
    for (Size first = 0; first < entries; first += each)
        for (Size at = 0; at < link->tracked; at++) {
            Size i = link->listed[at];
            mean[first + i] += factor * link->ahead.last_tap[link->grade[i]] * z[first + i];
        }
    return 1;
}

/* Mirrored in link.py. The arrays have a row for each link. */
typedef struct {
    Link **links; /* null for a row that is left alone */
    Size users, ports, time;
    double scale;
    const Sounding *fresh; /* samples that are not stored, if any */
    Single *h;             /* [subband][user][port][antenna], times `scale` */
    float *variance;       /* [user][direction], times its square */
    Single *covariance;    /* [user][antenna][antenna], if wanted */
} Forecast;

static void forecast_row(const Forecast *f, Size row, Link *link, char *memory) {
    Size subbands = link->subbands, antennas = link->antennas, each = subbands * antennas;
    TAKE(Single, mean, entries_of(link));
    Sample sample = f->fresh ? sample_of(f->fresh, row) : (Sample){0};
    int awaits = f->fresh != NULL;
    for (Size t = 0; t < link->count; t++) awaits &= link->times[t] != sample.time;
    int belongs = !awaits || is_near(link, &sample);
    if (belongs) {
        make_filters(link, f->time, awaits ? sample.time : f->time, awaits);
        apply_filter(link, &link->ahead, mean);
    }
    if (!belongs || (awaits && !join(link, &sample, mean, memory))) {
        /* The sample stands alone, in a link that lasts for this call. */
        Size bytes, shape[] = {link->ports, subbands, antennas, 1, link->basis.slow};
        link = place_link(take(&memory, 0), shape, &link->fourier, &bytes);
        start_link(link, &sample, memory += bytes);
        make_filters(link, f->time, f->time, 0);
        apply_filter(link, &link->ahead, mean);
    }
    TAKE(Single, spare, each + antennas);
    double factor = f->scale * link->unit;
    for (Size port = 0; port < link->ports; port++) {
        Single *z = mean + port * each, *out = f->h + (row * f->ports + port) * antennas;
        int any = 0;
        for (Size d = 0; d < subbands; d++) {
            int tracked = 0;
            for (Size m = 0; m < antennas; m++)
                tracked |= link->grade[d * antennas + m] != UNTRACKED;
            if (!tracked) continue;
            scale_single(z + d * antennas, antennas, factor);
            turn_sample(&link->basis, link->basis.left_back, link->basis.right_back,
                        z + d * antennas, z + d * antennas, spare);
            any = 1;
        }
        if (any)
            transform(&link->fourier, SET, z, antennas, out, f->users * f->ports * antennas, spare);
    }
    float *variance = f->variance + row * antennas;
    for (int grade = 0; grade <= GRADES; grade++) {
        float share = link->ahead.unknown[grade] * link->noise * factor * factor / subbands;
        for (Size m = 0; m < antennas; m++)
            variance[m] += link->power[grade * antennas + m] * share;
    }
    if (f->covariance)
        covariance_of(&link->basis, variance, f->covariance + row * antennas * antennas, memory);
}

/* Rows `first`, `first + step` and so on. `h` and `variance` must start zeroed. */
EXPORT void forecast_links(const Forecast *f, Size first, Size step, char *memory) {
    for (Size row = first; row < f->users; row += step)
        if (f->links[row]) forecast_row(f, row, f->links[row], memory);
}

/* Gets links ready for a forecast at `time` with a sample of time `coming`. */
EXPORT void await_samples(Link **links, Size count, Size time, Size coming) {
    for (Size row = 0; row < count; row++)
        if (links[row]) {
            int awaits = coming != links[row]->newest;
            make_filters(links[row], time, awaits ? coming : time, awaits);
        }
}
