/* The reply path's complex algebra, before and after the graph. `algebra.py` and the trainer's
 * `actor_inputs` define it, and tests hold them equal.
 *
 * After an idle gap a decision is mostly cache misses, so what pays is little code: everything
 * here is one short loop, `combine`, on matrices split into real and imaginary parts.
 */
#include <stdint.h>
#include "export.h"

#define INLINE static inline __attribute__((always_inline))

enum { LANES = 4, PLAIN = 1, CONJUGATE = -1 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t Size;

/* Mirrored in kernel.py. Arrays start with a subband axis, except `rows` and `scratch`. */
typedef struct {
    Size subbands, users, antennas, beams;
    const double *h;  /* [user][antenna], complex */
    const Size *rows; /* [beam]: the user of each */
    double *scratch;
    float *coupling, *gain, *kept, *explained, *length; /* the graph's inputs */
    const float *leakage_weight, *power_share;          /* its outputs, [user] */
    double *w;                                          /* [beam][antenna], complex */
} Work;

/* Rows are padded to whole vectors. What the padding holds never reaches a result. */
typedef struct {
    double *re, *im;
    Size stride;
} Matrix;

INLINE Size padded(Size n) { return (n + LANES - 1) / LANES * LANES; }
INLINE Size smaller(Size a, Size b) { return a < b ? a : b; }

INLINE Matrix carve(double **memory, Size rows, Size columns) {
    Size size = rows * padded(columns);
    *memory += 2 * size;
    return (Matrix){*memory - 2 * size, *memory - size, padded(columns)};
}

INLINE Matrix from(Matrix a, Size row, Size column) {
    return (Matrix){a.re + row * a.stride + column, a.im + row * a.stride + column, a.stride};
}

INLINE void set(Matrix a, Size row, Size column, double re, double im) {
    a.re[row * a.stride + column] = re, a.im[row * a.stride + column] = im;
}

INLINE void diagonal_matrix(Matrix a, Size rows, double value) {
    for (Size i = 0; i < rows * a.stride; i++) a.re[i] = a.im[i] = 0;
    for (Size i = 0; i < smaller(rows, a.stride); i++) set(a, i, i, value, 0);
}

/* out[0][first..last) += factor * sum_j c_j b[j], where the c_j lie `step` apart in `c`. */
INLINE void combine(Matrix out, double factor, Matrix c, Size step, int kind, Matrix b, Size count,
                    Size first, Size last) {
    for (Size at = first / LANES * LANES; at < last; at += LANES) {
        Lanes rr = {0}, ii = {0}, ri = {0}, ir = {0};
        for (Size j = 0; j < count; j++) {
            Lanes re = *(Lanes *)(b.re + j * b.stride + at), im = *(Lanes *)(b.im + j * b.stride + at);
            rr += c.re[j * step] * re, ii += c.im[j * step] * im;
            ri += c.re[j * step] * im, ir += c.im[j * step] * re;
        }
        *(Lanes *)(out.re + at) += factor * (rr - (double)kind * ii);
        *(Lanes *)(out.im + at) += factor * (ri + (double)kind * ir);
    }
}

INLINE void scale(Matrix row, double factor, Size first, Size last) {
    for (Size at = first / LANES * LANES; at < last; at += LANES)
        *(Lanes *)(row.re + at) *= factor, *(Lanes *)(row.im + at) *= factor;
}

/* Turns x into a^-1 x by Cholesky's method, using up the upper triangle of a [n][n]. With
 * `inverting`, x is the identity and only its lower triangle comes out right. 1 means failure. */
INLINE int solve(Matrix a, Size n, Matrix x, Size columns, int inverting) {
    for (Size i = 0; i < n; i++) {
        Size last = inverting ? i + 1 : columns;
        combine(from(a, i, 0), -1, from(a, 0, i), a.stride, CONJUGATE, a, i, i, n);
        combine(from(x, i, 0), -1, from(a, 0, i), a.stride, CONJUGATE, x, i, 0, last);
        double pivot = *from(a, i, i).re;
        if (!(pivot > 0)) return 1;
        scale(from(a, i, 0), 1 / __builtin_sqrt(pivot), i, n);
        scale(from(x, i, 0), 1 / __builtin_sqrt(pivot), 0, last);
    }
    for (Size i = n - 1; i >= 0; i--) {
        Size last = inverting ? i + 1 : columns;
        combine(from(x, i, 0), -1, from(a, i, i + 1), 1, PLAIN, from(x, i + 1, 0), n - i - 1, 0, last);
        scale(from(x, i, 0), 1 / *from(a, i, i).re, 0, last);
    }
    return 0;
}

INLINE void copy(Matrix to, Matrix source, Size rows) {
    for (Size i = 0; i < rows * to.stride; i++) to.re[i] = source.re[i], to.im[i] = source.im[i];
}

/* What a subband keeps from `describe` for `steer`, followed by room that all subbands share. */
typedef struct {
    Matrix adjoint; /* H^H / sqrt(K), at unit power and noise */
    Matrix gram;    /* H H^H / K + I */
    double *spare;
} Band;

INLINE Size band_size(Size users, Size antennas) { return 2 * (antennas + users) * padded(users); }

INLINE Band band_of(const Work *work, Size subband) {
    Size users = work->users, size = band_size(users, work->antennas);
    double *memory = work->scratch + subband * size;
    Matrix adjoint = carve(&memory, work->antennas, users), gram = carve(&memory, users, users);
    return (Band){adjoint, gram, work->scratch + work->subbands * size};
}

INLINE int describe(const Work *work, Size subband, double amplitude) {
    Size users = work->users, antennas = work->antennas, first = subband * users;
    Band band = band_of(work, subband);
    const double *h = work->h + 2 * first * antennas;
    for (Size u = 0; u < users; u++)
        for (Size m = 0; m < antennas; m++, h += 2)
            set(band.adjoint, m, u, amplitude * h[0], -amplitude * h[1]);
    diagonal_matrix(band.gram, users, 1);
    for (Size u = 0; u < users; u++)
        combine(from(band.gram, u, 0), 1, from(band.adjoint, 0, u), band.adjoint.stride, CONJUGATE,
                band.adjoint, antennas, u, users);

    Matrix factor = carve(&band.spare, users, users), inverse = carve(&band.spare, users, users);
    copy(factor, band.gram, users);
    diagonal_matrix(inverse, users, 1);
    if (solve(factor, users, inverse, users, 1)) return 1;
    double *length = factor.re;
    float *coupling = work->coupling + first * users;
    for (Size u = 0; u < users; u++) {
        Matrix row = from(inverse, u, 0);
        length[u] = row.re[u] * (1 - row.re[u]);
        for (Size v = 0; v < u; v++) {
            double squared = row.re[v] * row.re[v] + row.im[v] * row.im[v];
            coupling[u * users + v] = coupling[v * users + u] = __builtin_sqrtf(squared);
            length[u] -= squared, length[v] -= squared;
        }
        work->gain[first + u] = *from(band.gram, u, u).re - 1;
        work->kept[first + u] = row.re[u], work->explained[first + u] = 1 - row.re[u];
    }
    for (Size u = 0; u < users; u++) work->length[first + u] = length[u];
    return 0;
}

INLINE int steer(const Work *work, Size subband) {
    Size users = work->users, antennas = work->antennas, beams = work->beams;
    const float *weight = work->leakage_weight + subband * users;
    Band band = band_of(work, subband);
    Size n = smaller(users, antennas);
    Matrix a = carve(&band.spare, n, n), x = carve(&band.spare, n, beams), directions = x;
    diagonal_matrix(x, n, 0);
    if (users <= antennas) {
        copy(a, band.gram, n);
        for (Size u = 0; u < n; u++) *from(a, u, u).re += 1 / ((double)beams * weight[u]) - 1;
        for (Size k = 0; k < beams; k++) set(x, work->rows[k], k, 1, 0);
    } else {
        Matrix weighted = carve(&band.spare, users, n);
        diagonal_matrix(weighted, users, 0);
        diagonal_matrix(a, n, 1.0 / beams);
        for (Size m = 0; m < n; m++) {
            Matrix row = from(band.adjoint, m, 0);
            for (Size u = 0; u < users; u++)
                set(weighted, u, m, weight[u] * row.re[u], -weight[u] * row.im[u]);
            for (Size k = 0; k < beams; k++) set(x, m, k, row.re[work->rows[k]], row.im[work->rows[k]]);
        }
        for (Size m = 0; m < n; m++)
            combine(from(a, m, 0), 1, from(band.adjoint, m, 0), 1, PLAIN, weighted, users, m, n);
    }
    for (Size i = 0; i < n; i++) *from(a, i, i).re *= 1 + 3e-14; /* _LOADING of algebra.py */
    if (solve(a, n, x, beams, 0)) return 1;
    if (users <= antennas) {
        diagonal_matrix(directions = carve(&band.spare, antennas, beams), antennas, 0);
        for (Size m = 0; m < antennas; m++)
            combine(from(directions, m, 0), 1, from(band.adjoint, m, 0), 1, PLAIN, x, n, 0, beams);
    }
    for (Size k = 0; k < beams; k++) {
        double *w = work->w + 2 * (subband * beams + k) * antennas, energy = 1e-300;
        for (Size m = 0; m < antennas; m++) {
            w[2 * m] = *from(directions, m, k).re, w[2 * m + 1] = *from(directions, m, k).im;
            energy += w[2 * m] * w[2 * m] + w[2 * m + 1] * w[2 * m + 1];
        }
        double factor = __builtin_sqrt(work->power_share[subband * users + work->rows[k]] / energy);
        for (Size i = 0; i < 2 * antennas; i++) w[i] *= factor;
    }
    return 0;
}

/* In doubles. It must start zeroed. */
EXPORT Size scratch_size(Size subbands, Size users, Size antennas) {
    return subbands * band_size(users, antennas) + 2 * (3 * users + antennas) * padded(users);
}

/* `scale` brings h to unit power and noise. Each returns 0, or 1 for a singular matrix. */
EXPORT int describe_bands(const Work *work, double scale) {
    for (Size subband = 0; subband < work->subbands; subband++)
        if (describe(work, subband, scale / __builtin_sqrt(work->beams))) return 1;
    return 0;
}

EXPORT int steer_bands(const Work *work) {
    for (Size subband = 0; subband < work->subbands; subband++)
        if (steer(work, subband)) return 1;
    return 0;
}

