/* Takes a new sample into a link: aligns it, checks the last prediction, and fits the link again. */
#include "link.h"

enum {
    WITNESSES = 24,      /* coefficients that speak for a tier */
    MOST_TRACKED = 1280, /* of a port's coefficients; the weaker ones count as error */
    STEPS = 1024,        /* of power, a quarter of an octave each */
    YOUNG = 8,           /* samples, up to which a link is fitted with more care */
    SMALL = 2048,        /* entries, up to which a link's basis is turned often */
};

#define DYNAMIC_RANGE 1e6      /* of power; even exact CSI is taken to have this much noise */
#define LEAST_TRACKED 0.05f    /* over the noise, as is the next */
#define LOWEST_WITNESS 2.0f
#define WORTH_CALIBRATING 0.2  /* nats for each coefficient of each sample */

/* Lays a link out from `memory` on. `shape` is ports, subbands, antennas, depth and the slow factor.
 * With no `fourier` it only measures. */
Link *place_link(char *memory, const Size *shape, const Fourier *fourier, Size *bytes) {
    char *start = memory;
    Size each = shape[1] * shape[2], slow = shape[4], fast = shape[2] / slow;
    Size sides = slow <= LARGEST_FACTOR;
    TAKE(Link, link, 1);
    TAKE(Single, left, 2 * slow * slow * sides);
    TAKE(Single, right, 2 * fast * fast * sides);
    TAKE(Single, z, shape[0] * each * shape[3]);
    TAKE(float, gain, each);
    TAKE(float, summed, (GRADES + 1) * shape[2]);
    TAKE(uint8_t, grade, each);
    TAKE(int32_t, listed, each + 1);
    *bytes = memory - start + 64;
    if (!fourier) return NULL;
    memset(link, 0, sizeof *link);
    link->ports = shape[0], link->subbands = shape[1], link->antennas = shape[2], link->depth = shape[3];
    link->basis = (Basis){slow, fast, left, right, left + slow * slow * sides, right + fast * fast * sides};
    link->fourier = *fourier, link->z = z, link->gain = gain, link->power = summed, link->grade = grade;
    link->listed = listed;
    return link;
}

INLINE int step_of(float gain) {
    uint32_t bits;
    memcpy(&bits, &gain, sizeof bits);
    return bits >> 21 & (STEPS - 1);
}

/* Turns `gain` from each coefficient's energy into its power over the noise, and grades it. The
 * steps from which a tier's witnesses are drawn go to `highest` and `lowest`. */
static void grade_coefficients(Link *link, int *highest, int *lowest) {
    Size each = link->subbands * link->antennas, n = link->count;
    float per_sample = 1 / (link->noise * n * link->ports), *gain = link->gain;
    double total = 0, lifted = 0;
    for (Size i = 0; i < each; i++) {
        float energy = gain[i] * per_sample - 1;
        total += energy, lifted += gain[i] = energy > 0.1f ? energy : 0.1f;
    }
    total = fmax(total, 0.003 * each);
    /* Noise lifts some coefficients by chance, so all are scaled to the link's whole energy. And
     * one or two samples cannot show that any direction is empty. */
    float shrink = fmin(1, total / lifted), unseen = n < 3 ? 0.2 * total / each / (n * n * n) : 0;
    int members[STEPS] = {0}, top = 0;
    for (Size i = 0; i < each; i++) {
        int step = step_of(gain[i] = gain[i] * shrink + unseen);
        members[step]++, top = step > top ? step : top;
    }
    int bottom = top + 1, tracked = 0;
    /* Among many coefficients, most of those that are barely above the noise are so by chance. */
    int large = entries_of(link) > SMALL, grades = large ? GRADES / 2 : GRADES;
    float least = large ? 3 / sqrt(n * link->ports) : LEAST_TRACKED;
    while (bottom > step_of(least) && tracked < MOST_TRACKED) tracked += members[--bottom];
    int width = (top - bottom + grades) / grades, tier_width = (top - step_of(LOWEST_WITNESS)) / TIERS + 1;
    tier_width = tier_width < 2 ? 2 : tier_width;
    uint8_t grade_at[STEPS];
    double counts[GRADES + 1] = {0};
    for (int step = 0; step <= top; step++) {
        grade_at[step] = step < bottom ? UNTRACKED : (top - step) / width;
        counts[grade_at[step]] += members[step];
    }
    memset(link->power, 0, (GRADES + 1) * link->antennas * sizeof(float));
    for (Size d = 0, i = 0; d < link->subbands; d++)
        for (Size m = 0; m < link->antennas; m++, i++)
            link->power[(link->grade[i] = grade_at[step_of(gain[i])]) * link->antennas + m] += gain[i];
    link->tracked = 0;
    for (Size i = 0; i < each; i++)
        link->listed[link->tracked] = i, link->tracked += link->grade[i] != UNTRACKED;
    for (int grade = 0; grade < GRADES; grade++) {
        double sum = 0;
        for (Size m = 0; m < link->antennas; m++) sum += link->power[grade * link->antennas + m];
        link->grade_gain[grade] = counts[grade] ? sum / counts[grade] : 0;
        link->tier[grade] = clipped((top - step_of(link->grade_gain[grade])) / tier_width, 0, TIERS - 1);
    }
    for (int g = 0; g < TIERS; g++) {
        lowest[g] = (highest[g] = top - g * tier_width) + 1;
        for (int found = 0; found < WITNESSES && lowest[g] > bottom && lowest[g] > highest[g] - tier_width + 1;)
            found += members[--lowest[g]] * link->ports;
    }
}

static void gather(const Link *link, const int *highest, const int *lowest, Evidence *e) {
    Size each = link->subbands * link->antennas, n = e->count = link->count;
    for (int g = 0; g < TIERS; g++) {
        Size picked[WITNESSES], found = 0;
        Double rows[WITNESSES * DEPTH];
        double mean_log = 0;
        for (Size at = 0; at < link->tracked && found < WITNESSES && lowest[g] <= highest[g]; at++) {
            Size i = link->listed[at];
            if ((unsigned)(step_of(link->gain[i]) - lowest[g]) <= (unsigned)(highest[g] - lowest[g]))
                for (Size port = 0; port < link->ports && found < WITNESSES; port++)
                    picked[found++] = port * each + i, mean_log += logf(link->gain[i]);
        }
        e->witnesses[g] = found, e->gain[g] = exp(mean_log / (found + !found));
        for (Size w = 0; w < found; w++) {
            double factor = sqrt((e->gain[g] + 1) / ((link->gain[picked[w] % each] + 1) * link->noise));
            for (Size t = 0; t < n; t++) rows[w * n + t] = factor * ~link->z[picked[w] * link->depth + link->place[t]];
        }
        memset(e->scatter[g], 0, n * n * sizeof(Double));
        add_gram_double(e->scatter[g], n, rows, found);
        for (Size t = 0; t < n; t++)
            for (Size s = 0; s < t; s++) e->scatter[g][t * n + s] = ~e->scatter[g][s * n + t];
    }
}

/* From a coherent radio, the phase moves alike from each sample to the next. */
static int is_steady(const Evidence *e) {
    Double sum = 0;
    double lengths = 0;
    for (Size t = 1; t < e->count; t++) {
        Double step = 0;
        for (int g = 0; g < TIERS; g++) step += e->scatter[g][t * e->count + t - 1];
        sum += step, lengths += sqrt(power(step));
    }
    return e->count > 4 && sqrt(power(sum)) > 0.8 * lengths;
}

/* Calibration costs some accuracy, so samples that fit as they came are left so. Now and then the
 * other way is tried. */
static void fit_either_way(Link *link, const Evidence *e, const Lags *lags) {
    int young = link->samples <= YOUNG, steady = is_steady(e), rounds = young ? 3 : e->gain[0] < 30 ? 1 : 2 + (entries_of(link) <= SMALL);
    if ((link->coherent &= steady)) memset(link->course.log_gain, 0, sizeof link->course.log_gain);
    double forgetting = (link->coherent ? 0.05 : 0.13) * rounds;
    double misfit = fit_course(&link->course, e, lags, rounds, forgetting, !link->coherent);
    if (!steady || (link->coherent ? link->samples % 8 : !young && link->samples % 4)) return;
    Course other = link->course;
    if (!link->coherent) start_course(&other);
    double other_misfit = fit_course(&other, e, lags, link->coherent ? 3 : 5, 0, link->coherent);
    if (other_misfit < misfit + (link->coherent ? -WORTH_CALIBRATING : WORTH_CALIBRATING))
        link->course = other, link->coherent = !link->coherent;
}

static void drop_sample(Link *link, Size t) {
    for (Size i = 0; i < entries_of(link); i++) link->z[i * link->depth + link->place[t]] = 0;
    for (link->count--; t < link->count; t++) {
        link->times[t] = link->times[t + 1], link->place[t] = link->place[t + 1];
        link->course.log_gain[t] = link->course.log_gain[t + 1];
    }
}

/* The period is the median of the last gaps. */
static void note_times(Link *link) {
    Size gaps[5], count = smaller(link->count - 1, 5);
    for (Size i = 0; i < count; i++) {
        Size gap = link->times[link->count - 1 - i] - link->times[link->count - 2 - i], at = i;
        for (; at && gaps[at - 1] > gap; at--) gaps[at] = gaps[at - 1];
        gaps[at] = gap;
    }
    link->period = count > 0 ? gaps[(count - 1) / 2] : 0;
    link->newest = link->times[link->count - 1], link->ready = 0;
}

static void measure_energy(Link *link) {
    Size each = link->subbands * link->antennas;
    memset(link->gain, 0, each * sizeof(float));
    for (const Single *z = link->z; z < link->z + entries_of(link) * link->depth;)
        for (Size i = 0; i < each; i++, z += link->depth) link->gain[i] += __real__ over_history(z, z, link->depth);
}

/* `gain` must hold the energies, unless they are `stale`. Without `refit`, the model stays. */
static void fit_link(Link *link, int stale, int refit, char *memory) {
    note_times(link);
    if (link->count > 2 && link->newest - link->times[link->count - 2] > SPAN * link->period)
        drop_sample(link, link->count - 1), note_times(link), stale = 1; /* its slot was wrong */
    while (link->period && link->newest - link->times[0] > SPAN * link->period) drop_sample(link, 0), stale = 1;
    note_times(link);
    /* Links take turns, so that the work is spread. */
    Size every = entries_of(link) <= SMALL ? 4 : 16, early = link->samples <= (every == 4 ? YOUNG : 2);
    if (refit && turns(&link->basis) && (early || link->samples == 5 || (link->samples + link->turn) % every == 0))
        refit_basis(&link->basis, link->z, link->ports * link->subbands, link->depth, memory), stale = 1;
    if (stale) measure_energy(link);
    TAKE(Lags, lags, 1);
    TAKE(Evidence, evidence, 1);
    int highest[TIERS], lowest[TIERS];
    grade_coefficients(link, highest, lowest);
    find_lags(lags, link->times, link->count, link->period);
    if (refit && link->count > 1) gather(link, highest, lowest, evidence), fit_either_way(link, evidence, lags);
    if (link->coherent) memset(link->course.log_gain, 0, sizeof link->course.log_gain);
    for (int g = 0; g < TIERS; g++) covariance_in_time(lags, link->course.spectrum[g], link->covariance[g]);
}

INLINE double noise_of(const Sample *sample) { return clipped(sample->error, sample->level / DYNAMIC_RANGE, sample->level); }

void start_link(Link *link, const Sample *sample, char *memory) {
    Basis *b = &link->basis;
    for (Size i = 0; i < b->slow * b->slow && turns(b); i++) b->left[i] = b->left_back[i] = i % (b->slow + 1) == 0;
    for (Size i = 0; i < b->fast * b->fast && turns(b); i++) b->right[i] = b->right_back[i] = i % (b->fast + 1) == 0;
    link->count = link->samples = 1, link->coherent = link->place[0] = 0, link->times[0] = sample->time;
    link->level = sample->level, link->unit = sqrt(sample->level), link->noise = noise_of(sample) / sample->level;
    link->record = (Record){0};
    start_course(&link->course);
    TAKE(Single, z, entries_of(link));
    aligned(link, sample, NULL, z, memory);
    memset(link->z, 0, entries_of(link) * link->depth * sizeof(Single));
    for (Size i = 0; i < entries_of(link); i++) link->z[i * link->depth] = z[i];
    fit_link(link, 1, 1, memory);
}

/* Writes `z` times `amplitude` to a place, and sums the energies on the way, since the history is
 * too large to read twice. Returns the share of `z` that the sample in place `latest` misses. */
static double store(Link *link, const Single *z, float amplitude, Size place, Size latest) {
    Size each = link->subbands * link->antennas, depth = link->depth;
    Single *history = link->z;
    Double overlap = 0;
    double energy = 1e-300;
    memset(link->gain, 0, each * sizeof(float));
    for (Size port = 0; port < link->ports; port++)
        for (Size i = 0; i < each; i++, z++, history += depth) {
            Single fresh = amplitude * *z;
            overlap += ~history[latest] * *z, energy += power(history[latest]);
            /* The sum comes first: read back at once, the new value would stall the processor. */
            float sum = __real__ over_history(history, history, depth);
            link->gain[i] += sum - (float)power(history[place]) + (float)power(fresh);
            history[place] = fresh;
        }
    return clipped(1 - power(overlap) / (energy * entries_of(link)), 0, 1);
}

static void add_sample(Link *link, const Sample *sample, int refit, char *memory) {
    for (Size t = 0; t < link->count; t++)
        if (link->times[t] == sample->time) { /* a second sample of one time replaces the first */
            drop_sample(link, t), link->samples--;
            if (link->count) fit_link(link, 1, 0, memory);
        }
    if (!is_near(link, sample) || link->depth == 1) return start_link(link, sample, memory);
    TAKE(Single, expected, entries_of(link));
    TAKE(Single, z, entries_of(link));
    Comparison seen;
    if (!(link->ready && link->awaits && link->coming == sample->time)) make_filters(link, sample->time, sample->time, 1);
    apply_filter(link, &link->expected, expected);
    aligned(link, sample, expected, z, memory);
    if (!fits(link, sample, expected, z, &seen)) return start_link(link, sample, memory);

    Size t = link->count, latest = link->place[t - 1], wait = sample->time - link->newest, taken = 0, place = 0;
    if (t == link->depth) { /* the oldest gives up its place */
        if (sample->time < link->times[0]) return;
        place = link->place[0], t = --link->count;
        memmove(link->times, link->times + 1, t * sizeof(Size)), memmove(link->place, link->place + 1, t * sizeof(Size));
        memmove(link->course.log_gain, link->course.log_gain + 1, t * sizeof(Double));
    } else {
        for (Size s = 0; s < t; s++) taken |= 1 << link->place[s];
        while (taken >> place & 1) place++;
    }
    double latest_missed = store(link, z, sqrt(sample->level) / link->unit, place, latest);
    if (wait > 0 && wait <= 2 * link->period) {
        Record *r = &link->record;
        double rate = fmax(0.2, 1 / ++r->count);
        r->predicted += rate * (seen.missed - r->predicted), r->claimed += rate * (seen.claimed - r->claimed);
        r->latest += rate * (latest_missed - r->latest);
    }
    for (; t && link->times[t - 1] > sample->time; t--) {
        link->times[t] = link->times[t - 1], link->place[t] = link->place[t - 1];
        link->course.log_gain[t] = link->course.log_gain[t - 1];
    }
    link->times[t] = sample->time, link->place[t] = place, link->count++, link->samples++;
    link->course.log_gain[t] = __builtin_complex(0.0, -atan2(__imag__ seen.overlap, __real__ seen.overlap));
    link->noise += (noise_of(sample) / (link->unit * link->unit) - link->noise) / smaller(link->count, 4);
    link->coherent &= !seen.slipped;
    link->level = wait > 0 ? sample->level : link->level;
    fit_link(link, 0, refit, memory);
}

EXPORT Size link_bytes(const Size *shape) {
    Size bytes;
    place_link(NULL, shape, NULL, &bytes);
    return bytes;
}

/* In bytes, for any call on links of this shape. */
EXPORT Size link_scratch(const Size *shape) {
    Size lone[] = {shape[0], shape[1], shape[2], 1, shape[4]}, each = shape[1] * shape[2];
    Size entries = (4 * shape[0] + 3) * each + (DEPTH + 2 * LARGEST_FACTOR) * shape[2] + 16 * shape[1];
    return link_bytes(lone) + sizeof(Lags) + sizeof(Evidence) + entries * sizeof(Single) + (1 << 17);
}

/* An empty link, or with `old` one that has that link's newest samples. `turn` staggers its work. */
EXPORT Link *new_link(char *room, const Size *shape, const Fourier *fourier, Size turn, const Link *old, char *memory) {
    Size bytes;
    Link *link = place_link(room, shape, fourier, &bytes), empty = *link;
    link->turn = turn;
    if (!old || !old->count) return link;
    Size count = smaller(old->count, link->depth), skipped = old->count - count, sides = turns(&old->basis);
    *link = *old;
    link->depth = empty.depth, link->count = count, link->basis = empty.basis, link->z = empty.z;
    link->gain = empty.gain, link->grade = empty.grade, link->power = empty.power, link->listed = empty.listed;
    memcpy(link->basis.left, old->basis.left, 2 * sides * old->basis.slow * old->basis.slow * sizeof(Single));
    memcpy(link->basis.right, old->basis.right, 2 * sides * old->basis.fast * old->basis.fast * sizeof(Single));
    for (Size i = 0; i < entries_of(link); i++)
        for (Size t = 0; t < link->depth; t++)
            link->z[i * link->depth + t] = t < count ? old->z[i * old->depth + old->place[skipped + t]] : 0;
    for (Size t = 0; t < count; t++) {
        link->times[t] = old->times[skipped + t], link->place[t] = t;
        link->course.log_gain[t] = old->course.log_gain[skipped + t];
    }
    fit_link(link, 1, 0, memory);
    return link;
}

/* Adds the sounding's rows `first`, `first + step` and so on before `last`, where there is a link. */
EXPORT void add_samples(Link **links, const Sounding *sounding, Size first, Size last, Size step, int refit, char *memory) {
    for (Size row = first; row < last; row += step)
        if (links[row]) {
            Sample sample = sample_of(sounding, row);
            add_sample(links[row], &sample, refit, memory);
        }
}
