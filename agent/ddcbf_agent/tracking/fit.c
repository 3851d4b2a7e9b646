/* Fits a link's model to the samples that it holds. */
#include "link.h"

enum {
    WITNESSES = 24,      /* coefficients that speak for a tier */
    MOST_TRACKED = 1280, /* of a port's coefficients; the weaker ones count as error */
    STEPS = 1024,        /* of power, a quarter of an octave each */
    YOUNG = 8,           /* samples, up to which a link is fitted with more care */
    TINY = 128,          /* entries, up to which a link has finer grades and more rounds */
    SMALL = 2048,        /* entries, up to which a link's basis is turned often */
};

#define LEAST_TRACKED 0.05f /* over the noise, as is the next */
#define LOWEST_WITNESS 2.0f
#define FAINT 30              /* over the noise too */
#define SLOW 0.75             /* the correlation of samples four gaps apart */
#define CALM 0.95             /* and of successive ones */
#define WORTH_CALIBRATING 0.2 /* nats for each coefficient of each sample */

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
    int large = entries_of(link) > SMALL,
        grades = entries_of(link) > TINY || link->calm ? GRADES / 2 : GRADES;
    float least = large ? 3 / sqrt(n * link->ports) : LEAST_TRACKED;
    while (bottom > step_of(least) && tracked < MOST_TRACKED) tracked += members[--bottom];
    int width = (top - bottom + grades) / grades,
        tier_width = (top - step_of(LOWEST_WITNESS)) / TIERS + 1;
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
            link->power[(link->grade[i] = grade_at[step_of(gain[i])]) * link->antennas + m] +=
                gain[i];
    link->tracked = 0;
    for (Size i = 0; i < each; i++)
        link->listed[link->tracked] = i, link->tracked += link->grade[i] != UNTRACKED;
    memset(link->grade_power, 0, sizeof link->grade_power);
    for (Size i = 0; i < each; i++) link->grade_power[link->grade[i]] += gain[i];
    for (int grade = 0; grade < GRADES; grade++) {
        link->grade_gain[grade] = counts[grade] ? link->grade_power[grade] / counts[grade] : 0;
        link->tier[grade] =
            clipped((top - step_of(link->grade_gain[grade])) / tier_width, 0, TIERS - 1);
    }
    for (int g = 0; g < TIERS; g++) {
        lowest[g] = (highest[g] = top - g * tier_width) + 1;
        for (int found = 0;
             found < WITNESSES && lowest[g] > bottom && lowest[g] > highest[g] - tier_width + 1;)
            found += members[--lowest[g]] * link->ports;
    }
}

static void gather(const Link *link, const int *highest, const int *lowest, Evidence *e) {
    Size each = link->subbands * link->antennas, n = e->count = link->count;
    for (int g = 0; g < TIERS; g++) {
        Size picked[WITNESSES], found = 0;
        Double rows[WITNESSES * DEPTH];
        double mean_log = 0;
        for (Size at = 0; at < link->tracked && found < WITNESSES && lowest[g] <= highest[g];
             at++) {
            Size i = link->listed[at];
            if ((unsigned)(step_of(link->gain[i]) - lowest[g]) <=
                (unsigned)(highest[g] - lowest[g]))
                for (Size port = 0; port < link->ports && found < WITNESSES; port++)
                    picked[found++] = port * each + i, mean_log += logf(link->gain[i]);
        }
        e->witnesses[g] = found, e->gain[g] = exp(mean_log / (found + !found));
        for (Size w = 0; w < found; w++) {
            double factor =
                sqrt((e->gain[g] + 1) / ((link->gain[picked[w] % each] + 1) * link->noise));
            for (Size t = 0; t < n; t++)
                rows[w * n + t] = factor * ~link->z[picked[w] * link->depth + link->place[t]];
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
    int young = link->samples <= YOUNG, steady = is_steady(e),
        rounds = young                ? 3
                 : e->gain[0] < FAINT ? 1
                                      : 2 + (entries_of(link) <= TINY);
    if ((link->coherent &= steady)) memset(link->course.log_gain, 0, sizeof link->course.log_gain);
    double forgetting = (link->coherent ? 0.05 : 0.13) * rounds;
    double misfit = fit_course(&link->course, e, lags, rounds, forgetting, !link->coherent);
    Size trials = link->calm && link->samples > DEPTH ? 32 : link->coherent ? 8 : 4;
    if (!steady || ((link->coherent || !young) && (link->samples + link->turn) % trials)) return;
    Course other = link->course;
    if (!link->coherent) start_course(&other);
    double other_misfit = fit_course(&other, e, lags, link->coherent ? 3 : 5, 0, link->coherent);
    if (other_misfit < misfit + (link->coherent ? -WORTH_CALIBRATING : WORTH_CALIBRATING))
        link->course = other, link->coherent = !link->coherent;
}

void drop_sample(Link *link, Size t) {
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
        for (Size i = 0; i < each; i++, z += link->depth)
            link->gain[i] += __real__ over_history(z, z, link->depth);
}

/* `gain` must hold the energies, unless they are `stale`. Without `refit`, the model stays. */
void fit_link(Link *link, int stale, int refit, char *memory) {
    note_times(link);
    if (link->count > 2 && link->newest - link->times[link->count - 2] > SPAN * link->period)
        drop_sample(link, link->count - 1), note_times(link), stale = 1; /* its slot was wrong */
    while (link->period && link->newest - link->times[0] > SPAN * link->period)
        drop_sample(link, 0), stale = 1;
    note_times(link);
    /* Links take turns, so that the work is spread. */
    int small = entries_of(link) <= SMALL, early = link->samples <= (small ? YOUNG : 2);
    Size every = small && !link->calm ? 4 : 16;
    if (refit && turns(&link->basis) &&
        (early || link->samples == 5 || (link->samples + link->turn) % every == 0))
        refit_basis(&link->basis, link->z, link->ports * link->subbands, link->depth, memory),
            stale = 1;
    if (stale) measure_energy(link);
    TAKE(Lags, lags, 1);
    TAKE(Evidence, evidence, 1);
    int highest[TIERS], lowest[TIERS];
    grade_coefficients(link, highest, lowest);
    find_lags(lags, link->times, link->count, link->period);
    if (refit && link->count > 1)
        gather(link, highest, lowest, evidence), fit_either_way(link, evidence, lags);
    if (link->coherent) memset(link->course.log_gain, 0, sizeof link->course.log_gain);
    for (int g = 0; g < TIERS; g++)
        covariance_in_time(lags, link->course.spectrum[g], link->covariance[g]);
    /* A direct path alone is always alike, so the second tier must agree for a link to be calm. */
    Size last = link->count * link->count - 1;
    link->slow = link->count > 4 && power(link->covariance[0][last - 4]) > SLOW * SLOW;
    link->calm = link->slow && link->record.predicted < 3 * link->record.claimed;
    for (int g = 0; g < 2 && link->calm; g++)
        link->calm = power(link->covariance[g][last - 1]) > CALM * CALM;
}

/* One more sample says little about the model of a calm or faint link, so those take turns. */
int is_due(const Link *link) {
    if (link->samples <= link->depth) return 1;
    Size turn = link->samples + link->turn;
    if (link->calm) return turn % 8 == 0;
    return link->grade_gain[0] > FAINT || turn % 2 == 0;
}
