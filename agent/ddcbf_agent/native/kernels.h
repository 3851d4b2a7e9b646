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

Size vector_bits(void);

/* csi/tracking/model.py */
enum {
    DEPTH = 20,
    BINS = 64,
    GROUPS = 8,
    GRADES = 3,
    SNAPSHOTS = 32,
    MOST_TIMES = 8,
    LARGEST_AXIS = 32
};

typedef struct {
    Size ports, antennas, subbands, slow_axis, count, tracked_count, coherent;
    double noise, period, alias_odds, usual_miss;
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

typedef struct { double measured_nmse, predicted_nmse, latest_nmse, step_re, step_im; } Comparison;

typedef struct {
    Size users, ports, subbands;
    ComplexFloats h;
    Floats covariance;
} ChannelArrays;

Comparison store_sample(const LinkState *link, ComplexFloats sample, double amplitude, Size place,
                        const Prediction *expected, Size index);
void refit_basis(const LinkState *link);
Size classify(const LinkState *link, double least_gain);
double fit_spectra(const LinkState *link, Size rounds, double forgetting, double shrinkage);
void design_filters(const LinkState *link, const Prediction *out);
void apply_filters(const LinkState *link, const Prediction *out);

/* csi/tracking/compiled.py: the steps of many links at once. Results are the last fields. */
typedef struct {
    const LinkState *link;
    const Prediction *out;
    Size design;
} Predicting;

typedef struct {
    const LinkState *link;
    ComplexFloats sample;
    double amplitude;
    Size place;
    const Prediction *expected;
    Size row;
    Comparison seen;
} Storing;

typedef struct { const LinkState *link; } Rotating;

typedef struct {
    const LinkState *link;
    double least_gain;
    Size rounds;
    double forgetting, shrinkage;
    Size tracked_count;
    double worth;
} Fitting;

typedef struct {
    const LinkState *link;
    const Prediction *prediction;
    Size row, user, first_port, first_subband;
    double amplitude, weight;
} Writing;

void predict_links(const Predicting *steps, Size count, Size *turns);
void store_samples(Storing *steps, Size count, Size *turns);
void rotate_links(const Rotating *steps, Size count, Size *turns);
void fit_links(Fitting *steps, Size count, Size *turns);
void write_channels(const Writing *steps, Size count, const ChannelArrays *out, Size *turns);

/* neighbours/message.py */
Size is_ascending(Integers values);
Size is_within(Floats values, Floats bounds);

/* precoders/solve.py; costs.py and error_vectors.py fill the second half of its arrays */
typedef struct {
    Size users, instantaneous, own, ports, antennas, subbands, error_rank;
    Size priced_antennas, priced_subbands, priced_step, precise;
    ComplexFloats h;
    Floats error;
    Integers uncertain;
    ComplexDoubles own_price, interference, start;
    Doubles white, error_weight, other_price, outside, power_price;

    ComplexDoubles price_root, receiver_root, receiver;
    Doubles error_price, error_credit;
    ComplexFloats wideband_cost, priced_rows, error_vectors, directions, effective;
} Precoding;

Size set_costs(const Precoding *work);
void find_error_vectors(const Precoding *work);
void precode(const Precoding *work, Size *turns);
void precode_in_row_space(const Precoding *work, Size *turns);

/* scheduling/coupling.py */
typedef struct {
    Size step;
    double fading_loss;
    Doubles foreign_price;
    Floats error_leakage, gain, floor, coupling, cost;
    ComplexFloats sampled_effective;
} Coupling;

void spread_errors(const Precoding *solved, const Coupling *work);
Size couple(const Precoding *solved, const Coupling *work);

/* scheduling/price_update.py */
typedef struct {
    Size users, instantaneous, own, ports, subbands, step;
    double fading_loss;
    ComplexFloats effective;
    Floats error_leakage, sent, marginal;
    ComplexDoubles receiver, matrices;
    Doubles delivered;
} PriceUpdate;

Size update_prices(const PriceUpdate *work);

/* scheduling/allocation.py */
typedef struct {
    Size steps, bisections;
    float least_power_price, safe_margin, beyond_cap, least_power, least_nats, least_share;
    float given_layer_share;
} AllocationTuning;

typedef struct {
    const AllocationTuning *tuning;
    Size own, ports, subbands, max_layers;
    double gap, highest_sinr, cap_nats;
    Bytes given;
    Floats gain, floor, coupling, cost, priority, power, marginal, power_price, rate;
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

double pack_weights(const Packing *work, Size count);
void gather_weights(const Packing *work, Size count, double power_w);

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
