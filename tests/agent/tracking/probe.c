/* Lets test_kernels.py call the pieces that the tracker is made of. */
#include "tracking/link.h"

static char memory[1 << 22];

#define SOLVE(Complex, kind)                                                        \
    EXPORT int solve_##kind(Complex *a, Size n, Complex *g, Size count, Complex *x, \
                            Size columns) {                                         \
        add_gram_##kind(a, n, g, count);                                            \
        int regular = factor_##kind(a, n);                                          \
        forward_##kind(a, n, x, columns), backward_##kind(a, n, x, columns);        \
        return regular;                                                             \
    }
SOLVE(Single, single)
SOLVE(Double, double)

EXPORT void dots(Single *a, Double *b, Size n, Double *out) {
    out[0] = dot_single(a, a + n, n), out[1] = dot_double(b, b + n, n);
}

EXPORT void eigen(Double *a, Double *vectors, Size n) { diagonalise(a, vectors, n, 1e-26); }

EXPORT void fourier(const Fourier *f, int back, Single *x, Size antennas) {
    transform(f, back ? CONJUGATE : SET, x, antennas, x, antennas, (Single *)memory);
}

/* `left` and `right` each come as two identities. */
EXPORT void basis(Size slow, Size fast, Single *left, Single *right, Single *z, Size blocks,
                  Size depth, Single *y, float *variance, Single *covariance) {
    Basis b = {slow, fast, left, right, left + slow * slow, right + fast * fast};
    refit_basis(&b, z, blocks, depth, memory);
    turn_sample(&b, b.left, b.right, y, y, (Single *)memory);
    covariance_of(&b, variance, covariance, memory);
}

EXPORT void offset(Single *overlap, Size subbands, double *turns) {
    *turns = timing_offset(overlap, subbands, 0, memory);
}

EXPORT void wiener(Size *times, Size n, Size period, double *spectrum, double *gain, Double *x,
                   Double *explained) {
    Double covariance[AREA];
    find_lags((Lags *)memory, times, n, period);
    covariance_in_time((Lags *)memory, spectrum, covariance);
    wiener_filter(covariance, n, *gain, x, explained);
}

/* One round from the usual start. `scatter` is [tier][AREA]. */
EXPORT void course(Size *times, Size n, Size period, double *witnesses, double *gain,
                   Double *scatter, double *spectrum, Double *log_gain) {
    static Evidence e;
    Course found;
    e.count = n, memcpy(e.scatter, scatter, sizeof e.scatter);
    memcpy(e.witnesses, witnesses, sizeof e.witnesses), memcpy(e.gain, gain, sizeof e.gain);
    find_lags((Lags *)memory, times, n, period);
    start_course(&found);
    fit_course(&found, &e, (Lags *)memory, 1, 0, 1);
    memcpy(spectrum, found.spectrum, sizeof found.spectrum);
    memcpy(log_gain, found.log_gain, n * sizeof(Double));
}
