/* Complex linear algebra on rows, in the precision of REAL. `algebra.h` includes it for each.
 *
 * Matrices are row-major and interleaved, as numpy's are. Nearly all arithmetic is `combine`.
 */
#define COMPLEX REAL _Complex
#define PER_VECTOR ((Size)(32 / sizeof(COMPLEX)))
#define PER_WIDEST ((Size)(WIDEST / sizeof(COMPLEX)))

#define FIRSTS(i) 2 * (i), 2 * (i) + 32 / sizeof(REAL)
#define SECONDS(i) 2 * (i) + 1, 2 * (i) + 1 + 32 / sizeof(REAL)

typedef REAL NAMED(Vector) __attribute__((vector_size(32), aligned(4), may_alias));
typedef REAL NAMED(Wide) __attribute__((vector_size(64), aligned(4), may_alias));

/* `combine_rows` for up to four vectors. `pairs` lists what it is given for each complex number. */
#define COMBINE(Type, pairs, vectors)                                                              \
    do {                                                                                           \
        Type by_real[TALLEST][4] = {0}, by_imaginary[TALLEST][4] = {0}, turn = {pairs(TURNED)};    \
        for (Size j = 0; j < count; j++)                                                           \
            UNROLLED for (int r = 0; r < height; r++) UNROLLED for (int v = 0; v < vectors; v++) { \
                const REAL *factor = (const REAL *)(c + r * next + j * step);                      \
                Type x = ((const Type *)(rows + j * stride + at))[v];                              \
                by_real[r][v] += factor[0] * x, by_imaginary[r][v] += factor[1] * x;               \
            }                                                                                      \
        UNROLLED for (int r = 0; r < height; r++) UNROLLED for (int v = 0; v < vectors; v++) {     \
            Type *to = (Type *)(out + r * out_stride + at) + v, x = by_imaginary[r][v];            \
            x = by_real[r][v] + (how & CONJUGATE ? -turn : turn) * SWAP(x, pairs);                 \
            if (how & ADD) x = *to + x;                                                            \
            if (how & SUBTRACT) x = *to - x;                                                       \
            *to = x;                                                                               \
        }                                                                                          \
        at += vectors * (Size)(sizeof(Type) / sizeof(COMPLEX));                                    \
    } while (0)

#if WIDEST == 64
#define COMBINE_WIDEST(vectors) COMBINE(NAMED(Wide), WIDE_PAIRS, vectors)
#else
#define COMBINE_WIDEST(vectors) COMBINE(NAMED(Vector), PAIRS, vectors)
#endif

/* `combine` for 1 or TALLEST rows of `out`, whose coefficients lie `next` apart. */
INLINE void NAMED(combine_rows)(COMPLEX *out, Size out_stride, int height, Size n, int how,
                                const COMPLEX *c, Size next, Size step, const COMPLEX *rows,
                                Size stride, Size count) {
    Size at = 0;
    if (height == 1) {
        while (at + 4 * PER_WIDEST <= n) COMBINE_WIDEST(4);
        if (at + 3 * PER_WIDEST <= n) COMBINE_WIDEST(3);
    }
    while (at + 2 * PER_WIDEST <= n) COMBINE_WIDEST(2);
    if (at + PER_WIDEST <= n) COMBINE_WIDEST(1);
    if (WIDEST == 64 && at + PER_VECTOR <= n) COMBINE(NAMED(Vector), PAIRS, 1);
    for (; at < n; at++)
        for (int r = 0; r < height; r++) {
            COMPLEX sum = 0, *to = out + r * out_stride + at;
            for (Size j = 0; j < count; j++) {
                COMPLEX factor = c[r * next + j * step];
                sum += (how & CONJUGATE ? ~factor : factor) * rows[j * stride + at];
            }
            *to = how & ADD ? *to + sum : how & SUBTRACT ? *to - sum : sum;
        }
}

/* out[0..n) = sum over j of c[j step] rows[j stride + 0..n), or as `how` says. */
INLINE void NAMED(combine)(COMPLEX *out, Size n, int how, const COMPLEX *c, Size step,
                           const COMPLEX *rows, Size stride, Size count) {
    NAMED(combine_rows)(out, 0, 1, n, how, c, 0, step, rows, stride, count);
}

/* The same as `combine_rows`, for any height. */
INLINE void NAMED(combine_all)(COMPLEX *out, Size out_stride, Size height, Size n, int how,
                               const COMPLEX *c, Size next, Size step, const COMPLEX *rows,
                               Size stride, Size count) {
    Size r = 0;
    for (; r + TALLEST <= height; r += TALLEST)
        NAMED(combine_rows)(out + r * out_stride, out_stride, TALLEST, n, how, c + r * next, next,
                            step, rows, stride, count);
    for (; r < height; r++)
        NAMED(combine)(out + r * out_stride, n, how, c + r * next, step, rows, stride, count);
}

/* The sum of conj(a) b. */
INLINE COMPLEX NAMED(dot)(const COMPLEX *a, const COMPLEX *b, Size n) {
    NAMED(Vector) straight = {0}, crossed = {0};
    Size at = 0;
    for (; at + PER_VECTOR <= n; at += PER_VECTOR) {
        NAMED(Vector) x = *(const NAMED(Vector) *)(a + at), y = *(const NAMED(Vector) *)(b + at);
        straight += x * y, crossed += x * SWAP(y, PAIRS);
    }
    /* Each pair of lanes becomes one complex number, and then the halves are added. */
    NAMED(Vector) parts = __builtin_shufflevector(straight, crossed, PAIRS(FIRSTS)) +
                          __builtin_shufflevector(straight, -crossed, PAIRS(SECONDS));
    COMPLEX sum = 0, halves[PER_VECTOR];
    memcpy(halves, &parts, sizeof parts);
    for (int i = 0; i < PER_VECTOR / 2; i++) sum += halves[i] + halves[i + PER_VECTOR / 2];
    for (; at < n; at++) sum += ~a[at] * b[at];
    return sum;
}

INLINE void NAMED(scale)(COMPLEX *row, Size n, REAL factor) {
    Size at = 0;
    for (; WIDEST == 64 && at + PER_WIDEST <= n; at += PER_WIDEST)
        *(NAMED(Wide) *)(row + at) *= factor;
    for (; at + PER_VECTOR <= n; at += PER_VECTOR) *(NAMED(Vector) *)(row + at) *= factor;
    for (; at < n; at++) row[at] *= factor;
}

/* Adds g^H g, for g [count][n], to the upper triangle of a [n][n]. Just below it lands rubbish. */
SHARED void NAMED(add_gram)(COMPLEX *a, Size n, const COMPLEX *g, Size count) {
    for (Size i = 0; i < n; i += TALLEST) {
        Size from = i / PER_WIDEST * PER_WIDEST;
        NAMED(combine_all)(a + i * n + from, n, smaller(TALLEST, n - i), n - from, ADD | CONJUGATE,
                           g + i, 1, n, g + from, n, count);
    }
}

/* Turns the upper triangle of a [n][n] into U, with U^H U = a. Returns whether a is positive.
 * Here and in the solves, a few rows first take what the finished rows give them together. */
SHARED int NAMED(factor)(COMPLEX *a, Size n) {
    for (Size top = 0; top < n; top += TALLEST) {
        Size from = top / PER_WIDEST * PER_WIDEST, height = smaller(TALLEST, n - top);
        COMPLEX *block = a + top * n;
        NAMED(combine_all)(block + from, n, height, n - from, SUBTRACT | CONJUGATE, a + top, 1, n,
                           a + from, n, top);
        for (Size i = 0; i < height; i++) {
            COMPLEX *row = block + i * n + from;
            if (i)
                NAMED(combine)(row, n - from, SUBTRACT | CONJUGATE, block + top + i, n,
                               block + from, n, i);
            REAL pivot = __real__ block[i * n + top + i];
            if (!(pivot > 0 && pivot < INFINITY)) return 0;
            NAMED(scale)(row, n - from, 1 / (REAL)sqrt(pivot));
        }
    }
    return 1;
}

/* x [n][columns] becomes U^-H x. */
SHARED void NAMED(forward)(const COMPLEX *u, Size n, COMPLEX *x, Size columns) {
    for (Size top = 0; top < n; top += TALLEST) {
        Size height = smaller(TALLEST, n - top);
        COMPLEX *block = x + top * columns;
        NAMED(combine_all)(block, columns, height, columns, SUBTRACT | CONJUGATE, u + top, 1, n, x,
                           columns, top);
        for (Size i = 0; i < height; i++) {
            const COMPLEX *above = u + top * (n + 1) + i;
            if (i)
                NAMED(combine)(block + i * columns, columns, SUBTRACT | CONJUGATE, above, n, block,
                               columns, i);
            NAMED(scale)(block + i * columns, columns, 1 / __real__ above[i * n]);
        }
    }
}

/* x [n][columns] becomes U^-1 x. */
SHARED void NAMED(backward)(const COMPLEX *u, Size n, COMPLEX *x, Size columns) {
    for (Size end = n; end > 0; end -= TALLEST) {
        Size top = end - smaller(TALLEST, end);
        NAMED(combine_all)(x + top * columns, columns, end - top, columns, SUBTRACT,
                           u + top * n + end, n, 1, x + end * columns, columns, n - end);
        for (Size i = end - 1; i >= top; i--) {
            COMPLEX *row = x + i * columns;
            if (i + 1 < end)
                NAMED(combine)(row, columns, SUBTRACT, u + i * n + i + 1, 1, row + columns, columns,
                               end - i - 1);
            NAMED(scale)(row, columns, 1 / __real__ u[i * n + i]);
        }
    }
}

/* out [rows][columns] = a [rows][inner] b [inner][columns]. */
SHARED void NAMED(product)(COMPLEX *out, const COMPLEX *a, const COMPLEX *b, Size rows, Size inner,
                           Size columns) {
    NAMED(combine_all)(out, columns, rows, columns, SET, a, inner, 1, b, columns, inner);
}

#undef COMPLEX
#undef PER_VECTOR
#undef PER_WIDEST
#undef REAL
#undef NAMED
#undef COMBINE
#undef COMBINE_WIDEST
#undef FIRSTS
#undef SECONDS
#undef PAIRS
#undef WIDE_PAIRS
