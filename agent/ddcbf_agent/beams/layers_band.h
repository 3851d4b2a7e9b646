/* The candidates of one subband, in the precision of REAL. layers.c includes it for each. */
#define COMPLEX REAL _Complex

/* The priced rows of all users, but for those that add next to nothing. Returns how many. */
static Size NAMED(priced_rows)(const Survey *s, Size subband, COMPLEX *out, COMPLEX *spare) {
    Size ports = s->ports, antennas = s->antennas, count = 0;
    for (Size user = 0; user < s->users; user++) {
        const Single *h = s->h + (subband * s->users + user) * ports * antennas;
        COMPLEX root[MAX_PORTS];
        for (Size i = 0; i < ports * antennas; i++) spare[i] = h[i];
        for (Size k = 0; k < ports; k++) {
            COMPLEX *row = out + count * antennas;
            for (Size p = 0; p < ports; p++) root[p] = s->roots[(user * ports + k) * ports + p];
            NAMED(combine)(row, antennas, SET, root, 1, spare, antennas, ports);
            count += __real__ NAMED(dot)(row, row, antennas) > s->negligible;
        }
    }
    return count;
}

static int NAMED(survey_band)(const Survey *s, Size subband, const COMPLEX *wideband,
                              char *memory) {
    Size ports = s->ports, antennas = s->antennas, width = ports + s->extra;
    Size columns = s->own_count * width, layers = s->own_count * ports;
    TAKE(COMPLEX, cost, antennas * antennas);
    TAKE(COMPLEX, rows, (s->users * ports + columns) * antennas);
    TAKE(COMPLEX, x, (columns + ports) * antennas);
    TAKE(COMPLEX, mixed, layers * antennas);
    const double *power_price = s->power_price + subband * antennas;

    memcpy(cost, wideband, antennas * antennas * sizeof(COMPLEX));
    NAMED(add_gram)(cost, antennas, rows, NAMED(priced_rows)(s, subband, rows, x));
    for (Size m = 0; m < antennas; m++)
        cost[m * (antennas + 1)] =
            (__real__ cost[m * (antennas + 1)] + power_price[m]) * (1 + LOADING);
    if (!NAMED(factor)(cost, antennas)) return 0;

    for (Size k = 0; k < s->own_count; k++)
        for (Size i = 0; i < width; i++) {
            const Single *row =
                i < ports ? s->h + ((subband * s->users + s->own[k]) * ports + i) * antennas
                          : s->error_rows + (k * s->extra + i - ports) * antennas;
            for (Size m = 0; m < antennas; m++) x[m * columns + k * width + i] = ~row[m];
        }
    NAMED(forward)(cost, antennas, x, columns);
    for (Size m = 0; m < antennas; m++)
        for (Size j = 0; j < columns; j++) rows[j * antennas + m] = x[m * columns + j];

    for (Size k = 0; k < s->own_count; k++) {
        const COMPLEX *y = rows + k * width * antennas;
        Double gram[MAX_WIDTH * MAX_WIDTH], mix[MAX_PORTS * MAX_WIDTH];
        for (Size i = 0; i < width; i++)
            for (Size j = i; j < width; j++)
                gram[j * width + i] = ~(
                    gram[i * width + j] = NAMED(dot)(y + i * antennas, y + j * antennas, antennas));
        best_layers(s, k, subband * s->own_count + k, gram, mix);
        for (Size layer = 0; layer < ports; layer++) {
            COMPLEX c[MAX_WIDTH];
            for (Size i = 0; i < width; i++) c[i] = mix[layer * width + i];
            NAMED(combine)(mixed + (k * ports + layer) * antennas, antennas, SET, c, 1, y, antennas,
                           width);
        }
    }
    for (Size m = 0; m < antennas; m++)
        for (Size j = 0; j < layers; j++) x[m * layers + j] = mixed[j * antennas + m];
    NAMED(backward)(cost, antennas, x, layers);

    for (Size j = 0, at = subband * layers; j < layers; j++, at++) {
        COMPLEX *beam = mixed + j * antennas;
        for (Size m = 0; m < antennas; m++) beam[m] = x[m * layers + j];
        double length = __real__ NAMED(dot)(beam, beam, antennas) + 1e-60,
               spent = length * *power_price;
        if (!(length < INFINITY)) return 0;
        if (s->by_antenna) {
            spent = 0;
            for (Size m = 0; m < antennas; m++) spent += power(beam[m]) * power_price[m];
        }
        NAMED(scale)(beam, antennas, 1 / sqrt(length));
        for (Size m = 0; m < antennas; m++) s->directions[at * antennas + m] = beam[m];
        s->length[at] = length, s->leakage[at] = fmax(1 - spent, 0);
    }
    return 1;
}

#undef COMPLEX
#undef REAL
#undef NAMED
#undef LOADING
