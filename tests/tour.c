/* Takes made-up channels through the tracker and the solves, and prints the results. */
#include "beams/layers.c"
#include "tracking/forecast.c"
#include <stdio.h>

enum { USERS = 3, PORTS = 2, BANDS = 3, ANTENNAS = 14, EACH = PORTS * BANDS * ANTENNAS, OWN = 2 };

Link *new_link(char *, const Size *, const Fourier *, Size, const Link *, char *);
void add_samples(Link **, const Sounding *, Size, Size, Size, int, char *);
void pack_weights(const float *, Size, Size, Size, Size, double, uint8_t *, double *, char *);
int describe_bands(const void *, double), steer_bands(const void *);

static char heap[1 << 25], *memory = heap, scratch[1 << 23];

static double uniform(void) {
    static uint32_t state = 1;
    return (state = state * 1664525 + 1013904223) / 4294967296.0;
}

static Link **tracked(void) {
    static Single one = 1, table[BANDS * BANDS], y[USERS * EACH];
    static Link *links[USERS];
    Size shape[] = {PORTS, BANDS, ANTENNAS, DEPTH, 7};
    double level[] = {1, 1, 1}, error[] = {0.01, 0.01, 0.01};
    for (int i = 0; i < BANDS * BANDS; i++)
        table[i] = phasor(-2 * M_PI * (i / BANDS) * (i % BANDS) / BANDS) / sqrt(BANDS);
    for (int u = 0; u < USERS; u++)
        links[u] = new_link(take(&memory, 1 << 18), shape, &(Fourier){1, BANDS, &one, table}, u,
                            NULL, scratch);
    for (int t = 0; t < 24; t++) {
        for (int i = 0; i < USERS * EACH; i++) {
            int m = i % ANTENNAS, row = i / ANTENNAS, link = row / BANDS;
            y[i] = 0.8 * phasor(0.3 * t + m * (1 + link) + row) +
                   0.6 * phasor(0.4 * m * link - 0.7 * t - row) + 0.3 * (uniform() - 0.5);
        }
        add_samples(links, &(Sounding){y, EACH, BANDS * ANTENNAS, ANTENNAS, 1, t, level, error}, 0,
                    USERS, 1, 1, scratch);
    }
    return links;
}

static void layers(Single *h, Single *error) {
    static Double known[USERS * 4], root[OWN * 4], arrival[BANDS * OWN * 4];
    static double price[BANDS * ANTENNAS], out[7][BANDS * OWN * PORTS], peaks[2];
    double unknown[] = {1, 1, 1}, worth[] = {1, 1, 1, 1}, floor[4] = {0};
    for (int i = 0; i < USERS * 4; i++) known[i] = root[i % (OWN * 4)] = i % 4 % 3 == 0;
    for (int i = 0; i < BANDS * ANTENNAS; i++) price[i] = 1;
    Survey s = {BANDS,
                USERS,
                PORTS,
                ANTENNAS,
                OWN,
                2,
                0,
                1,
                0,
                h,
                error,
                (Size[]){0, 2},
                known,
                unknown,
                price,
                root,
                take(&memory, 1 << 14),
                take(&memory, 1 << 14),
                take(&memory, 1 << 14),
                take(&memory, 1 << 14),
                take(&memory, 1 << 14),
                out[0],
                out[1],
                out[2],
                out[3],
                arrival};
    survey_begin(&s, scratch), survey_bands(&s, 0, 1, 0, scratch),
        survey_bands(&s, 1, BANDS, 1, scratch);
    water_fill(&(Filling){BANDS, 4, 1, 1e3, 0.01, 0.5, out[0], out[1], out[2], worth, floor, out[4],
                          out[5], out[6]},
               scratch);
    pack_weights((float *)s.directions, BANDS, 4, ANTENNAS, 9, 3e4, (uint8_t *)heap + (1 << 24),
                 peaks, scratch);
    for (int i = 0; i < BANDS * 4; i++) printf("%g %g ", out[0][i], out[4][i]);
    printf("%g ", peaks[0]);
}

static void plain_beams(const Single *h) {
    static Double rows[USERS * ANTENNAS], w[ANTENNAS];
    static float in[5][USERS * USERS], weight[] = {1, 0.3, 2}, share[] = {1, 1, 1};
    for (int i = 0; i < USERS * ANTENNAS; i++) rows[i] = h[i];
    struct {
        Size sizes[4];
        void *arrays[11];
    } work = {{1, USERS, ANTENNAS, 1},
              {rows, (Size[]){1}, take(&memory, 1 << 16), in[0], in[1], in[2], in[3], in[4], weight,
               share, w}};
    describe_bands(&work, 1), steer_bands(&work);
    for (int m = 0; m < ANTENNAS; m++) printf("%g ", power(w[m]));
}

int main(void) {
    static Single h[USERS * EACH], error[USERS * ANTENNAS * ANTENNAS];
    static float variance[USERS * ANTENNAS];
    forecast_links(&(Forecast){tracked(), USERS, PORTS, 24, 3, NULL, h, variance, error}, 0, 1,
                   scratch);
    for (int i = 0; i < USERS * EACH; i += 7) printf("%g ", power(h[i]));
    layers(h, error), plain_beams(h);
}
