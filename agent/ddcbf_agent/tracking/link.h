/* What is known of one user's channel. update.c adds to it, fit.c fits it, and forecast.c
 * draws on it. */
#pragma once
#include "basis.h"
#include "doppler.h"

enum {
    SPAN = 40,    /* usual gaps, beyond which a sample is dropped */
    HORIZON = 24, /* usual gaps, beyond which a prediction is held */
    GRADES = 16,  /* of power; the coefficients of one share a filter */
    UNTRACKED = GRADES,
};

/* How recent samples were foreseen, as shares of their energy that were missed. */
typedef struct {
    double predicted, claimed; /* the second is what the model expected to miss */
    double latest;             /* what the sample before would have missed */
    double count;
} Record;

typedef struct {
    Single taps[GRADES][DEPTH]; /* conjugate, by place in `z`, for the samples as they are stored */
    Single last_tap[GRADES];    /* for a calibrated sample that is not stored */
    float unknown[GRADES + 1];  /* the share of a coefficient's power that is left as error */
} Filter;

/* The fields up to `record` are mirrored in link.py. */
typedef struct {
    Size ports, subbands, antennas, depth;
    Size count, period, newest, coherent; /* coherent: the samples are best taken as they came */
    double level;                         /* the mean power of the newest sample */
    Record record;
    Size samples, turn;                   /* ever taken, and an offset that staggers work */
    Size times[DEPTH], place[DEPTH];      /* in the order of time */
    double unit, noise;                   /* an amplitude, and a sample's error variance in units */
    Basis basis;
    Fourier fourier;
    Single *z;       /* [port][delay][direction][place], free of timing offsets, in units */
    float *gain;     /* [delay][direction], over the noise; ports share it */
    uint8_t *grade;  /* the same */
    int32_t *listed; /* the places in those two of the `tracked` coefficients */
    Size tracked;
    float *power;                   /* [grade][direction]: the gains, summed over the delays */
    double grade_gain[GRADES];      /* zero for a grade that nothing has */
    double grade_power[GRADES + 1]; /* `power`, summed over the directions too */
    int tier[GRADES];
    Course course;
    Double covariance[TIERS][AREA];
    int slow, calm; /* samples stay alike for long; and the model has little to learn */
    /* The filters for the channel at `time`, and for a sample of time `coming`, if they are ready.
     */
    Size ready, time, coming, awaits;
    Filter ahead, expected;
} Link;

/* A measurement of mean power one, with its strides in entries. */
typedef struct {
    const Single *at;
    Size by_port, by_subband, by_antenna;
    double level, error; /* its true mean power, and the variance of its error */
    Size time;
} Sample;

/* Mirrored in link.py: samples of several users. */
typedef struct {
    const Single *at;
    Size by_user, by_port, by_subband, by_antenna, time;
    const double *level, *error;
} Sounding;

INLINE Sample sample_of(const Sounding *s, Size row) {
    return (Sample){s->at + row * s->by_user,
                    s->by_port,
                    s->by_subband,
                    s->by_antenna,
                    s->level[row],
                    s->error[row],
                    s->time};
}

INLINE Size entries_of(const Link *link) { return link->ports * link->subbands * link->antennas; }

/* `dot_single` over a coefficient's history. With a fixed size the compiler unrolls it. */
INLINE Single over_history(const Single *a, const Single *b, Size depth) {
    return depth == DEPTH ? dot_single(a, b, DEPTH)
           : depth == 12  ? dot_single(a, b, 12)
                          : dot_single(a, b, depth);
}

/* How a sample stands to what was expected. */
typedef struct {
    double missed, claimed;
    int slipped; /* its phase or gain is further off than the channel's change explains */
} Comparison;

void make_filters(Link *link, Size time, Size coming, int awaits);
void apply_filter(const Link *link, const Filter *filter, Single *out);
void aligned(const Link *link, const Sample *sample, const Single *expected, Single *out,
             char *memory);
int is_near(const Link *link, const Sample *sample);
int fits(const Link *link, const Sample *sample, const Single *expected, Single *z,
         Comparison *out);
Double log_gain_of(const Link *link, const Single *expected, const Single *z, double amplitude);
void drop_sample(Link *link, Size t);
int is_due(const Link *link);
void fit_link(Link *link, int stale, int refit, char *memory);
void start_link(Link *link, const Sample *sample, char *memory);
Link *place_link(char *memory, const Size *shape, const Fourier *fourier, Size *bytes);
