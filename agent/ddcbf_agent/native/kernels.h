/* All that Python and the kernels share. cffi reads this file as it is, so it has no directives.
 *
 * Arrays are row-major, and carry their size so that a kernel can check its bounds. Each kernel has
 * a plain definition in the Python module that is named above it, where its fields are explained.
 */
typedef int64_t Size;
typedef struct { float re, im; } Complex64;
typedef struct { double re, im; } Complex128;

typedef struct { uint8_t *at; Size size; } Bytes;
typedef struct { int64_t *at; Size size; } Integers;
typedef struct { float *at; Size size; } Floats;
typedef struct { double *at; Size size; } Doubles;
typedef struct { Complex64 *at; Size size; } ComplexFloats;
typedef struct { Complex128 *at; Size size; } ComplexDoubles;

int has_avx2(void);

/* tracking/model.py */
enum {
    DEPTH = 20,
    BINS = 64,
    GROUPS = 8,
    GRADES = 3,
    WITNESSES = 32,
    MOST_TRACKED = 640,
    MOST_TIMES = 8,
    LARGEST_AXIS = 32
};

typedef struct {
    Size ports, antennas, subbands, slow_axis, count, tracked_count, coherent;
    double noise, gap, alias_odds, usual_miss;
    Integers times, places, tracked, classes;
    ComplexFloats history, tracked_history, left, right, fourier;
    ComplexDoubles log_gain;
    Floats energy, gain, untracked_gain, log_spectrum, slow_prior, periodograms, correction;
} LinkState;

typedef struct {
    Size count;
    Doubles lags, excess;
    ComplexFloats taps, coefficients;
    Floats unknown, error, known;
    Doubles totals;
} Prediction;

typedef struct { double missed, claimed, missed_by_latest, step_re, step_im; } Comparison;

typedef struct {
    Size users, ports, subbands;
    ComplexFloats h;
    Floats covariance;
} ChannelArrays;

Comparison store_sample(const LinkState *link, ComplexFloats sample, double amplitude, Size place,
                        const Prediction *expected, Size index);
Size classify(const LinkState *link, double least_gain);
double fit_spectra(const LinkState *link, Size rounds, double forgetting, double shrinkage);
void design_filters(const LinkState *link, const Prediction *out);
void apply_filters(const LinkState *link, const Prediction *out);
void write_channel(const LinkState *link, const Prediction *prediction, Size index,
                   const ChannelArrays *out, Size user, Size first_port, Size first_subband,
                   double amplitude, double weight);

/* planning/precoder.py */
typedef struct {
    Size own, rows, antennas, rank;
    Floats error;
    Doubles error_price;
    ComplexFloats priced, error_rows;
    ComplexDoubles usual_cost, start;
} ErrorSearch;

void find_error_rows(const ErrorSearch *work);

typedef struct {
    Size users, own, ports, error_rank, antennas, subbands, priced_antennas, precise;
    Integers uncertain;
    ComplexFloats h, error_rows, directions, arrival;
    ComplexDoubles price_root, wideband_cost, receiver_root;
    Doubles error_price, error_credit, power_price;
} Precoding;

void precode(const Precoding *work, Size part, Size parts);

/* planning/coupling.py */
typedef struct {
    Size users, own, ports, subbands;
    ComplexFloats arrival, receiver;
    Floats diffuse, outside, foreign_price, wideband_cost, gain, floor, coupling, cost;
    double fading_loss;
} Coupling;

void couple(const Coupling *work);

/* planning/allocation.py */
typedef struct {
    Size own, ports, subbands, max_layers, fixed, steps;
    double gap, highest_sinr, cap_nats;
    Floats gain, floor, coupling, cost, priority, power, bid, power_price, rate;
} Allocation;

void allocate(const Allocation *work);

/* beams/packing.py */
typedef struct {
    Size subbands, candidates, antennas, bits;
    ComplexFloats directions;
    Integers picked;
    Floats power;
    Bytes data;
    Doubles peaks;
} Packing;

double pack_weights(const Packing *work);

/* beams/algebra.py, and the trainer's `actor_inputs` */
typedef struct {
    Size subbands, users, antennas, beams;
    double scale;
    ComplexDoubles h, gram, w;
    Integers rows;
    Floats coupling, gain, kept, explained, length, leakage_weight, power_share;
} Steering;

void describe_channels(const Steering *work);
void steer_beams(const Steering *work);

/* actors/graph_inputs.py, and the trainer's `GraphActor` */
typedef struct {
    Size subbands, users;
    Floats weights, context, coupling, gain, kept, explained, length, csi_error;
    Floats leakage_weight, power_share;
} GraphRun;

Size graph_weights_size(void);
void run_graph(const GraphRun *work);
