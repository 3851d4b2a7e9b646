/* `candidates` and `water_fill` of layers.py, which defines them. Tests hold them equal. */
#include "algebra.h"

enum { MAX_PORTS = 8, MAX_WIDTH = 2 * MAX_PORTS, BISECTIONS = 12 };

/* Mirrored in compiled_layers.py. A user's width is its ports and its `extra` error rows. */
typedef struct {
    Size subbands, users, ports, antennas, own_count, extra, by_antenna, sample_step;
    double negligible;   /* the priced energy of a row that may be left out */
    const Single *h;     /* [subband][user][port][antenna] */
    const Single *error; /* [user][antenna][antenna], if there are extra rows */
    const Size *own;
    const Double *known;       /* [user][port][port] */
    const double *unknown;     /* [user] */
    const double *power_price; /* [subband][antenna] */
    const Double *worth_root;  /* [own][port][port]: R with R R^H the inverse of `rest` */
    /* What `survey_begin` works out for all subbands. */
    Double *roots;    /* [user][port][port]: rows G with G^H G the price */
    Double *wideband; /* [antenna][antenna]: the priced errors */
    Single *wideband_single;
    Single *error_rows; /* [own][extra][antenna] */
    /* The results. Each starts [subband][own]. */
    Single *directions;
    double *sinr, *length, *leakage, *diffuse;
    Double *arrival;
} Survey;

/* Solves a x = b by elimination with pivoting, for [n][n] each. x replaces b. */
INLINE void eliminate(Double *a, Double *b, Size n) {
    for (Size i = 0; i < n; i++) {
        Size best = i;
        for (Size r = i + 1; r < n; r++)
            if (power(a[r * n + i]) > power(a[best * n + i])) best = r;
        Double inverse = ~a[best * n + i] / (power(a[best * n + i]) + 1e-300);
        for (Size j = 0; j < n; j++) {
            Double x = a[best * n + j], y = b[best * n + j];
            a[best * n + j] = a[i * n + j], b[best * n + j] = b[i * n + j];
            a[i * n + j] = x * inverse, b[i * n + j] = y * inverse;
        }
        for (Size r = 0; r < n; r++) {
            Double factor = a[r * n + i];
            if (r == i) continue;
            combine_double(a + r * n, n, SUBTRACT, &factor, 0, a + i * n, 0, 1);
            combine_double(b + r * n, n, SUBTRACT, &factor, 0, b + i * n, 0, 1);
        }
    }
}

INLINE void best_layers_of(const Survey *s, Size k, Size at, const Double *gram, Double *mix,
                           Size ports, Size n) {
    enum { AREA = MAX_WIDTH * MAX_WIDTH };
    Double a[AREA], solved[AREA], seen[AREA], vectors[AREA];
    const Double *price = s->known + s->own[k] * ports * ports,
                 *root = s->worth_root + k * ports * ports;
    double spread = sqrt(__real__ dot_double(root, root, ports * ports));
    /* By Woodbury's identity, (I - price gram)^-1 takes the user's own price out of the cost. */
    for (Size i = 0; i < n; i++) {
        for (Size j = 0; j < n; j++) {
            a[i * n + j] =
                (i == j) * (1 + 1e-13) - (i < ports ? 0 : s->unknown[s->own[k]] * gram[i * n + j]);
            solved[i * n + j] = i < ports && j < ports ? root[i * ports + j] : (i == j) * spread;
        }
        if (i < ports) combine_double(a + i * n, n, SUBTRACT, price + i * ports, 1, gram, n, ports);
    }
    eliminate(a, solved, n);
    for (Size i = 0; i < n; i++)
        combine_double(seen + i * n, n, SET, gram + i * n, 1, solved, n, n);
    for (Size i = 0; i < n; i++)
        if (i < ports) combine_double(a + i * n, n, CONJUGATE, root + i, ports, seen, n, ports);
        else
            for (Size j = 0; j < n; j++) a[i * n + j] = spread * seen[i * n + j];
    for (Size i = 0; i < n; i++)
        for (Size j = 0; j <= i; j++)
            a[j * n + i] = ~(a[i * n + j] = (a[i * n + j] + ~a[j * n + i]) / 2);
    diagonalise(a, vectors, n, 1e-5);

    for (Size layer = 0; layer < ports; layer++) {
        Size best = 0;
        for (Size i = 1; i < n; i++)
            if (__real__ a[i * (n + 1)] > __real__ a[best * (n + 1)]) best = i;
        double sinr = fmax(__real__ a[best * (n + 1)], 1e-30), diffuse = 0;
        double factor = sinr > 1e-30 ? 1 / sqrt(sinr) : 0;
        a[best * (n + 1)] = -INFINITY;
        for (Size i = 0; i < n; i++) {
            Double part = 0, arrival = 0;
            for (Size j = 0; j < n; j++)
                part += solved[i * n + j] * vectors[best * n + j],
                    arrival += seen[i * n + j] * vectors[best * n + j];
            mix[layer * n + i] = part * factor;
            if (i < ports) s->arrival[(at * ports + i) * ports + layer] = arrival * factor;
            else diffuse += power(arrival * factor);
        }
        s->sinr[at * ports + layer] = sinr, s->diffuse[at * ports + layer] = diffuse;
    }
}

/* From the Gram matrix of own user k's rows, its results at `at`, and `mix` [layer][row]. */
static void best_layers(const Survey *s, Size k, Size at, const Double *gram, Double *mix) {
    /* With fixed sizes the compiler unrolls it, and this is the usual handset. */
    if (s->ports == 2 && s->extra == 2) best_layers_of(s, k, at, gram, mix, 2, 4);
    else best_layers_of(s, k, at, gram, mix, s->ports, s->ports + s->extra);
}

#define REAL float
#define NAMED(name) name##_single
#define LOADING 1e-6
#include "layers_band.h"

#define REAL double
#define NAMED(name) name##_double
#define LOADING 1e-13
#include "layers_band.h"

/* Adds own user k's share, or with k < 0 everyone's, of the cost's mean over sampled subbands. */
static void add_mean_cost(const Survey *s, Size k, Double *cost, char *memory) {
    Size ports = s->ports, antennas = s->antennas, samples = 0;
    Survey part = *s;
    TAKE(Double, rows, s->users * ports * antennas);
    TAKE(Double, spare, ports * antennas);
    if (k >= 0) part.users = 1, part.roots += s->own[k] * ports * ports;
    for (Size b = 0; b < s->subbands; b += s->sample_step) samples++;
    for (Size b = 0; b < s->subbands; b += s->sample_step) {
        part.h = s->h + (b * s->users + (k < 0 ? 0 : s->own[k])) * ports * antennas;
        Size count = priced_rows_double(&part, 0, rows, spare);
        scale_double(rows, count * antennas, 1 / sqrt(samples));
        add_gram_double(cost, antennas, rows, count);
        for (Size m = 0; m < antennas && k < 0; m++)
            cost[m * (antennas + 1)] += s->power_price[b * antennas + m] / samples;
    }
}

static void find_error_rows(const Survey *s, Size k, const Double *usual, char *memory) {
    Size antennas = s->antennas, area = antennas * antennas, count = s->extra;
    TAKE(Double, cost, area);
    TAKE(Double, error, area);
    TAKE(Double, beams, count * antennas);
    TAKE(Double, rows, count * antennas);
    TAKE(Double, x, count * antennas);
    const Single *given = s->error + s->own[k] * area;
    memset(cost, 0, area * sizeof(Double));
    add_mean_cost(s, k, cost, memory);
    for (Size i = 0; i < area; i++)
        error[i] = given[i], cost[i] = usual[i] - cost[i] - s->unknown[s->own[k]] * error[i];
    for (Size m = 0; m < antennas; m++)
        cost[m * (antennas + 1)] += 1e-13 * usual[m * (antennas + 1)];
    int regular = factor_double(cost, antennas);
    for (Size j = 0; j < count; j++)
        for (Size m = 0; m < antennas; m++)
            beams[j * antennas + m] = phasor(0.7071 * (m * m * (j + 1)));
    for (int step = 0;; step++) {
        for (Size j = 0; j < count; j++) /* beams^H error */
            combine_double(rows + j * antennas, antennas, CONJUGATE, beams + j * antennas, 1, error,
                           antennas, antennas);
        if (step == 2 || !regular) break;
        for (Size i = 0; i < count * antennas; i++)
            x[i % antennas * count + i / antennas] = ~rows[i];
        forward_double(cost, antennas, x, count), backward_double(cost, antennas, x, count);
        for (Size j = 0; j < count; j++) {
            Double *beam = beams + j * antennas;
            for (Size m = 0; m < antennas; m++) beam[m] = x[m * count + j];
            for (Size i = 0; i < 2 * j; i++) { /* twice, against rounding */
                Double along = dot_double(beams + i % j * antennas, beam, antennas);
                combine_double(beam, antennas, SUBTRACT, &along, 0, beams + i % j * antennas, 0, 1);
            }
            scale_double(beam, antennas,
                         1 / sqrt(__real__ dot_double(beam, beam, antennas) + 1e-300));
        }
    }
    Double gram[MAX_PORTS * MAX_PORTS];
    double trace = 0;
    for (Size i = 0; i < count * count; i++) {
        gram[i] = 0;
        for (Size m = 0; m < antennas; m++)
            gram[i] += rows[i / count * antennas + m] * beams[i % count * antennas + m];
        trace += i % (count + 1) ? 0 : __real__ gram[i];
    }
    for (Size j = 0; j < count; j++) gram[j * (count + 1)] += 1e-9 * trace + 1e-100;
    regular = factor_double(gram, count);
    if (regular) forward_double(gram, count, rows, antennas);
    for (Size i = 0; i < count * antennas; i++)
        s->error_rows[k * count * antennas + i] = regular ? rows[i] : 0;
}

/* In bytes, for any of the three calls below. */
EXPORT Size survey_scratch(const Survey *s) {
    Size rows =
        3 * s->antennas + s->users * s->ports + 3 * (s->own_count + 1) * (s->ports + s->extra);
    return rows * s->antennas * (Size)sizeof(Double) + 1024;
}

EXPORT void survey_begin(const Survey *s, char *memory) {
    Size ports = s->ports, area = s->antennas * s->antennas;
    for (Size user = 0; user < s->users; user++) {
        Double price[MAX_PORTS * MAX_PORTS], *root = s->roots + user * ports * ports;
        memcpy(price, s->known + user * ports * ports, ports * ports * sizeof(Double));
        diagonalise(price, root, ports, 1e-26);
        for (Size i = 0; i < ports * ports; i++)
            root[i] = ~root[i] * sqrt(fmax(__real__ price[i / ports * (ports + 1)], 0));
    }
    memset(s->wideband, 0, area * sizeof(Double));
    for (Size user = 0; user < s->users && s->extra; user++)
        for (Size i = 0; i < 2 * area; i++)
            ((double *)s->wideband)[i] +=
                s->unknown[user] * ((const float *)(s->error + user * area))[i];
    for (Size i = 0; i < area; i++) s->wideband_single[i] = s->wideband[i];
    if (!s->extra) return;
    TAKE(Double, usual, area);
    memcpy(usual, s->wideband, area * sizeof(Double));
    add_mean_cost(s, -1, usual, memory);
    for (Size k = 0; k < s->own_count; k++) find_error_rows(s, k, usual, memory);
}

/* Subbands `first` to `last`, in single precision where that is allowed and works. 0 is failure. */
EXPORT int survey_bands(const Survey *s, Size first, Size last, int single, char *memory) {
    for (Size b = first; b < last; b++)
        if (!(single && survey_band_single(s, b, s->wideband_single, memory)) &&
            !survey_band_double(s, b, s->wideband, memory))
            return 0;
    return 1;
}

/* Mirrored in compiled_layers.py. `worth` and `floor` are [layer], and the rest [subband][layer].
 */
typedef struct {
    Size subbands, layers;
    double gap, highest, least_price, eagerness;
    const double *sinr, *length, *leakage, *worth, *floor;
    double *amount, *marginal, *power_price;
} Filling;

EXPORT void water_fill(const Filling *f, char *memory) {
    Size used = 0;
    TAKE(Size, place, f->layers);
    TAKE(double, table, 8 * f->layers);
    double total = 0, top = 0;
    for (Size j = 0; j < f->layers; j++)
        if (f->worth[j] > 0 || f->floor[j] > 0)
            place[used++] = j, total += f->worth[j], top = fmax(top, f->worth[j]);
    double *worth = table, *length = worth + used, *leakage = length + used,
           *threshold = leakage + used;
    double *least = threshold + used, *most = least + used, *more = most + used,
           *fewer = more + used;
#define SPENT(amount, price)                                                              \
    ({                                                                                    \
        double sum = 0;                                                                   \
        for (Size j = 0; j < used; j++) {                                                 \
            double wanted = worth[j] / ((price) * length[j] + leakage[j]) - threshold[j]; \
            wanted = wanted > least[j] ? wanted : least[j];                               \
            amount[j] = wanted < most[j] ? wanted : most[j];                              \
        }                                                                                 \
        for (Size j = 0; j < used; j++) sum += amount[j] * length[j];                     \
        sum;                                                                              \
    })
    for (Size b = 0, first = 0; b < f->subbands; b++, first += f->layers) {
        double keen = 0, spent = 0;
        for (Size j = 0; j < used; j++) {
            Size at = first + place[j];
            worth[j] = f->worth[place[j]], length[j] = f->length[at], leakage[j] = f->leakage[at];
            threshold[j] = f->gap / f->sinr[at], most[j] = threshold[j] * f->highest;
            least[j] =
                fmin(f->floor[place[j]] / length[j], 10 * threshold[j]) * (f->sinr[at] > 1e-20);
            keen = fmax(keen, worth[j] / (threshold[j] * length[j]));
        }
        double high = fmin(keen, total) + 1e-100,
               low = fmin(keen / 4, f->least_price * top) + 1e-100;
        for (int step = 0; step < BISECTIONS; step++) {
            double middle = sqrt(low * high);
            if (SPENT(more, middle) > 1) low = middle;
            else high = middle;
        }
        double over = SPENT(more, low), under = SPENT(fewer, high);
        double share = clipped((1 - under) / fmax(over - under, 1e-12), 0, 1);
        for (Size j = 0; j < used; j++)
            spent += (fewer[j] += share * (more[j] - fewer[j])) * length[j];
        double raise = pow(clipped(spent, 1e-4, 1), -f->eagerness);
        for (Size j = 0; j < f->layers; j++) f->amount[first + j] = f->marginal[first + j] = 0;
        for (Size j = 0; j < used; j++) {
            double amount = f->amount[first + place[j]] = fmin(fewer[j] * raise, most[j]);
            f->marginal[first + place[j]] =
                fmin(high * length[j] + leakage[j], worth[j] / (threshold[j] + amount));
        }
        f->power_price[b] = high;
    }
}

/* out[b][i] = amplitude[b][i] directions[b][picked[i]]. */
EXPORT void send_layers(Single *out, const Single *directions, const double *amplitude,
                        const Size *picked, Size subbands, Size candidates, Size count,
                        Size antennas) {
    for (Size b = 0; b < subbands; b++)
        for (Size i = 0; i < count; i++, out += antennas) {
            const float *row =
                (const float *)(directions + (b * candidates + picked[i]) * antennas);
            float factor = amplitude[b * count + i];
            for (Size m = 0; m < 2 * antennas; m++) ((float *)out)[m] = factor * row[m];
        }
}
