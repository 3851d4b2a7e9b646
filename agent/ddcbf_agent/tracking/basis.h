/* The directions and delays in which a link is sparse.
 *
 * A link is a few clusters of rays. A ray's response on any regular array is a product over the
 * factors of the antenna count, so the eigenvectors along those two axes gather its energy whatever
 * the array's true shape. A Fourier transform does the same across subbands.
 */
#pragma once
#include "../beams/algebra.h"

enum { LARGEST_FACTOR = 32 }; /* an array with a larger one keeps its antennas as directions */

/* A sample y [slow][fast] has the directions left y right. */
typedef struct {
    Size slow, fast;
    Single *left, *right, *left_back, *right_back; /* the last two are the adjoints */
} Basis;

/* The two stages of a unitary transform of radix * rest points; link.py makes the tables. */
typedef struct {
    Size radix, rest;
    const Single *first, *second; /* [radix][radix] and [point][rest] */
} Fourier;

INLINE int turns(const Basis *basis) { return basis->slow <= LARGEST_FACTOR; }

/* out = left y right; `out` may be `y`. */
INLINE void turn_sample(const Basis *b, const Single *left, const Single *right, const Single *y,
                        Single *out, Single *spare) {
    if (!turns(b)) {
        memmove(out, y, b->slow * b->fast * sizeof(Single));
        return;
    }
#define TURN_WITH(slow, fast)                                                             \
    do {                                                                                  \
        combine_all_single(spare, fast, slow, fast, SET, y, fast, 1, right, fast, fast);  \
        combine_all_single(out, fast, slow, fast, SET, left, slow, 1, spare, fast, slow); \
    } while (0)
    /* With fixed sizes the compiler unrolls it, and these are the usual panels. */
    if (b->slow == 8 && b->fast == 8) TURN_WITH(8, 8);
    else if (b->slow == 8 && b->fast == 4) TURN_WITH(8, 4);
    else TURN_WITH(b->slow, b->fast);
}

/* From delays to subbands, or with CONJUGATE back, for x [point][antennas]. */
SHARED void transform(const Fourier *f, int how, const Single *x, Size antennas, Single *out,
                      Size out_stride, Single *spare) {
    Size block = f->rest * antennas;
    combine_all_single(spare, block, f->radix, block, how, f->first, f->radix, 1, x, block,
                       f->radix);
    for (Size k = 0; k < f->radix; k++)
        combine_all_single(out + k * out_stride, f->radix * out_stride, f->rest, antennas, how,
                           f->second + k * f->rest, f->radix * f->rest, 1, spare + k * block,
                           antennas, f->rest);
}

/* Makes `turn` [n][n] the change of basis that diagonalises `scatter`, whose upper half is given.
 */
SHARED void turn_for(Double *scatter, Size n, Single *turn) {
    Double vectors[LARGEST_FACTOR * LARGEST_FACTOR];
    for (Size i = 0; i < n; i++)
        for (Size j = 0; j < i; j++) scatter[i * n + j] = ~scatter[j * n + i];
    diagonalise(scatter, vectors, n, 1e-6);
    for (Size i = 0; i < n * n; i++) turn[i] = vectors[i];
}

/* Turns the basis to the eigenvectors of z [blocks][slow][fast][depth], and z with it. */
SHARED void refit_basis(Basis *b, Single *z, Size blocks, Size depth, char *memory) {
    Size slow = b->slow, fast = b->fast, line = fast * depth;
    TAKE(Double, down, slow * slow);
    TAKE(Double, across, fast * fast);
    TAKE(Single, left, slow * slow);
    TAKE(Single, right, fast * fast);
    TAKE(Single, spare, slow * (line + slow));
    memset(down, 0, slow * slow * sizeof(Double)), memset(across, 0, fast * fast * sizeof(Double));
    for (Single *x = z; x < z + blocks * slow * line; x += slow * line) {
        Single *y = spare; /* x with its two axes swapped */
        for (Size i = 0; i < slow * fast; i++)
            memcpy(y + (i % fast * slow + i / fast) * depth, x + i * depth, depth * sizeof(Single));
        for (Size i = 0; i < slow; i++)
            for (Size j = i; j < slow; j++)
                down[i * slow + j] += dot_single(x + i * line, x + j * line, line);
        for (Size i = 0; i < fast; i++)
            for (Size j = i; j < fast; j++)
                across[i * fast + j] +=
                    dot_single(y + i * slow * depth, y + j * slow * depth, slow * depth);
    }
    turn_for(down, slow, left), turn_for(across, fast, right);
    for (Single *x = z; x < z + blocks * slow * line; x += slow * line) {
        product_single(spare, left, x, slow, slow, line);
        for (Size i = 0; i < slow; i++)
            product_single(x + i * line, right, spare + i * line, fast, fast, depth);
    }
    product_single(spare, left, b->left, slow, slow, slow);
    for (Size i = 0; i < slow * slow; i++)
        b->left_back[i % slow * slow + i / slow] = ~(b->left[i] = spare[i]);
    for (Size i = 0; i < fast * fast; i++) right[i] = ~right[i];
    product_single(spare, right, b->right_back, fast, fast, fast);
    for (Size i = 0; i < fast * fast; i++)
        b->right[i % fast * fast + i / fast] = ~(b->right_back[i] = spare[i]);
}

/* out [antenna][antenna] = E[y^H y], for independent directions of `variance` [antenna]. */
SHARED void covariance_of(const Basis *b, const float *variance, Single *out, char *memory) {
    Size slow = b->slow, fast = b->fast, antennas = slow * fast;
    TAKE(Single, rows, slow * antennas);
    TAKE(Single, inner, 2 * fast);
    float total = 0;
    if (!turns(b)) memset(out, 0, antennas * antennas * sizeof(Single));
    for (Size column = 0; column < fast && turns(b); column++) {
        for (Size i = 0; i < slow; i++) {
            for (Size j = 0; j < fast; j++)
                inner[fast + j] = variance[i * fast + j] * b->right[column * fast + j];
            combine_single(inner, fast, SET, inner + fast, 1, b->right_back, fast, fast);
            for (Size a = 0; a < slow; a++)
                combine_single(rows + i * antennas + a * fast, fast, CONJUGATE,
                               b->left + i * slow + a, 0, inner, 0, 1);
        }
        combine_all_single(out + column * antennas, fast * antennas, slow, antennas, SET, b->left,
                           1, slow, rows, antennas, slow);
    }
    for (Size m = 0; m < antennas; m++) total += variance[m];
    /* The loading keeps it positive in single precision. */
    for (Size m = 0; m < antennas; m++)
        out[m * (antennas + 1)] += turns(b) ? 2e-7f * total : variance[m];
}

INLINE double match_at(const Single *overlap, Size subbands, double turns) {
    Double sum = 0, step = phasor(-2 * M_PI * turns);
    for (Size b = subbands - 1; b >= 0; b--) sum = sum * step + overlap[b];
    return sqrt(power(sum));
}

/* A sample's timing offset in turns a subband, from its inner product with what was expected.
 * A `steady` link is from a coherent radio so far, and is left alone unless the offset is plain. */
SHARED double timing_offset(const Single *overlap, Size subbands, int steady, char *memory) {
    Size size = 4 * subbands, peak = 0;
    TAKE(float, table, 5 * size);
    float *cosine = table, *sine = cosine + size, *re = sine + size, *im = re + size,
          *match = im + size;
    Double wave = 1, step = phasor(-2 * M_PI / size);
    for (Size k = 0; k < size; k++, wave *= step)
        cosine[k] = __real__ wave, sine[k] = __imag__ wave, re[k] = im[k] = 0;
    for (Size b = subbands - 1; b >= 0; b--) {
        float add_re = __real__ overlap[b], add_im = __imag__ overlap[b];
        for (Size k = 0; k < size; k++) {
            float next = re[k] * cosine[k] - im[k] * sine[k] + add_re;
            im[k] = re[k] * sine[k] + im[k] * cosine[k] + add_im, re[k] = next;
        }
    }
    for (Size k = 0; k < size; k++) match[k] = sqrt((double)re[k] * re[k] + (double)im[k] * im[k]);
    /* Where the channel has changed much, other paths can line up; small offsets are more likely.
     */
    double best = 0;
    for (Size k = 0; k < size; k++)
        if (match[k] >= match[(k + 1) % size] && match[k] >= match[(k + size - 1) % size] &&
            match[k] * (3 + cosine[k]) > best)
            best = match[k] * (3 + cosine[k]), peak = k;
    double turns = (double)peak / size, at = 0;
    for (double width = 1.0 / size; width > 0.01 / size; width /= 12) {
        double before = match_at(overlap, subbands, turns - width),
               after = match_at(overlap, subbands, turns + width);
        at = match_at(overlap, subbands, turns);
        turns += width *
                 clipped(0.5 * (after - before) / fmax(2 * at - before - after, 1e-9 * at + 1e-300),
                         -1, 1);
    }
    return steady && at < 1.02 * match[0] ? 0 : turns - floor(turns + 0.5);
}
