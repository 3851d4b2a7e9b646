/* Takes a new sample into a link: aligns it, checks the last prediction, and stores it. */
#include "link.h"

#define DYNAMIC_RANGE 1e6 /* of power; even exact CSI is taken to have this much noise */

/* Lays a link out from `memory` on. `shape` is ports, subbands, antennas, depth and the slow
 * factor. With no `fourier` it only measures. */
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
    link->ports = shape[0], link->subbands = shape[1], link->antennas = shape[2],
    link->depth = shape[3];
    link->basis =
        (Basis){slow, fast, left, right, left + slow * slow * sides, right + fast * fast * sides};
    link->fourier = *fourier, link->z = z, link->gain = gain, link->power = summed,
    link->grade = grade;
    link->listed = listed;
    return link;
}

INLINE double noise_of(const Sample *sample) {
    return clipped(sample->error, sample->level / DYNAMIC_RANGE, sample->level);
}

void start_link(Link *link, const Sample *sample, char *memory) {
    Basis *b = &link->basis;
    for (Size i = 0; i < b->slow * b->slow && turns(b); i++)
        b->left[i] = b->left_back[i] = i % (b->slow + 1) == 0;
    for (Size i = 0; i < b->fast * b->fast && turns(b); i++)
        b->right[i] = b->right_back[i] = i % (b->fast + 1) == 0;
    link->count = link->samples = 1, link->coherent = link->place[0] = 0,
    link->times[0] = sample->time;
    link->level = sample->level, link->unit = sqrt(sample->level),
    link->noise = noise_of(sample) / sample->level;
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
    if (!(link->ready && link->awaits && link->coming == sample->time))
        make_filters(link, sample->time, sample->time, 1);
    apply_filter(link, &link->expected, expected);
    aligned(link, sample, expected, z, memory);
    if (!fits(link, sample, expected, z, &seen)) return start_link(link, sample, memory);

    Size t = link->count, latest = link->place[t - 1], wait = sample->time - link->newest,
         taken = 0, place = 0;
    if (t == link->depth) { /* the oldest gives up its place */
        if (sample->time < link->times[0]) return;
        place = link->place[0], t = --link->count;
        memmove(link->times, link->times + 1, t * sizeof(Size)),
            memmove(link->place, link->place + 1, t * sizeof(Size));
        memmove(link->course.log_gain, link->course.log_gain + 1, t * sizeof(Double));
    } else {
        for (Size s = 0; s < t; s++) taken |= 1 << link->place[s];
        while (taken >> place & 1) place++;
    }
    double amplitude = sqrt(sample->level) / link->unit;
    Double log_gain = log_gain_of(link, expected, z, amplitude);
    double latest_missed = store(link, z, amplitude, place, latest);
    if (wait > 0 && wait <= 2 * link->period) {
        Record *r = &link->record;
        double rate = fmax(link->slow ? 0.08 : 0.2, 1 / ++r->count);
        r->predicted += rate * (seen.missed - r->predicted),
            r->claimed += rate * (seen.claimed - r->claimed);
        r->latest += rate * (latest_missed - r->latest);
    }
    for (; t && link->times[t - 1] > sample->time; t--) {
        link->times[t] = link->times[t - 1], link->place[t] = link->place[t - 1];
        link->course.log_gain[t] = link->course.log_gain[t - 1];
    }
    link->times[t] = sample->time, link->place[t] = place, link->count++, link->samples++;
    link->course.log_gain[t] = log_gain;
    link->noise +=
        (noise_of(sample) / (link->unit * link->unit) - link->noise) / smaller(link->count, 4);
    link->coherent &= !seen.slipped;
    refit &= is_due(link);
    if (refit) __real__ link->course.log_gain[t] = 0; /* the fit finds it with less bias */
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
    Size entries =
        (4 * shape[0] + 3) * each + (DEPTH + 2 * LARGEST_FACTOR) * shape[2] + 16 * shape[1];
    return link_bytes(lone) + sizeof(Lags) + sizeof(Evidence) + entries * sizeof(Single) +
           (1 << 17);
}

/* An empty link, or with `old` one that has that link's newest samples. `turn` staggers its work.
 */
EXPORT Link *new_link(char *room, const Size *shape, const Fourier *fourier, Size turn,
                      const Link *old, char *memory) {
    Size bytes;
    Link *link = place_link(room, shape, fourier, &bytes), empty = *link;
    link->turn = turn;
    if (!old || !old->count) return link;
    Size count = smaller(old->count, link->depth), skipped = old->count - count,
         sides = turns(&old->basis);
    *link = *old;
    link->depth = empty.depth, link->count = count, link->basis = empty.basis, link->z = empty.z;
    link->gain = empty.gain, link->grade = empty.grade, link->power = empty.power,
    link->listed = empty.listed;
    memcpy(link->basis.left, old->basis.left,
           2 * sides * old->basis.slow * old->basis.slow * sizeof(Single));
    memcpy(link->basis.right, old->basis.right,
           2 * sides * old->basis.fast * old->basis.fast * sizeof(Single));
    for (Size i = 0; i < entries_of(link); i++)
        for (Size t = 0; t < link->depth; t++)
            link->z[i * link->depth + t] =
                t < count ? old->z[i * old->depth + old->place[skipped + t]] : 0;
    for (Size t = 0; t < count; t++) {
        link->times[t] = old->times[skipped + t], link->place[t] = t;
        link->course.log_gain[t] = old->course.log_gain[skipped + t];
    }
    fit_link(link, 1, 0, memory);
    return link;
}

/* Adds the sounding's rows `first`, `first + step` and so on before `last`, where there is a link.
 */
EXPORT void add_samples(Link **links, const Sounding *sounding, Size first, Size last, Size step,
                        int refit, char *memory) {
    for (Size row = first; row < last; row += step)
        if (links[row]) {
            Sample sample = sample_of(sounding, row);
            add_sample(links[row], &sample, refit, memory);
        }
}
