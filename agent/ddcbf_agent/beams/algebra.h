/* What the kernels share. `~z` is the conjugate of z. */
#pragma once
#include <math.h>
#include <stdint.h>
#include "export.h"
#include <string.h>

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif
#define SHARED static __attribute__((unused))

typedef int64_t Size;
typedef float _Complex Single;
typedef double _Complex Double;

enum { SET = 0, ADD = 1, SUBTRACT = 2, CONJUGATE = 4 /* of the coefficients */ };

INLINE Size smaller(Size a, Size b) { return a < b ? a : b; }
INLINE double clipped(double x, double low, double high) {
    return x < low ? low : x > high ? high : x;
}
INLINE double power(Double z) { return __real__ z * __real__ z + __imag__ z * __imag__ z; }
INLINE Double phasor(double angle) { return __builtin_complex(cos(angle), sin(angle)); }
INLINE Double exponential(Double z) { return exp(__real__ z) * phasor(__imag__ z); }

/* Callers provide scratch memory, so that a kernel neither allocates nor fails. */
INLINE void *take(char **memory, Size bytes) {
    char *start = (char *)(((uintptr_t)*memory + 63) & ~(uintptr_t)63);
    *memory = start + bytes;
    return start;
}
#define TAKE(type, name, count) type *name = take(&memory, (count) * (Size)sizeof(type))

#ifdef __AVX512F__
#define WIDEST 64 /* bytes in a vector */
#define TALLEST 4 /* rows whose sums the registers hold at once */
#else
#define WIDEST 32
#define TALLEST 2
#endif

#define UNROLLED _Pragma("GCC unroll 4")
#define TURNED(i) -1, 1
#define SWAPPED(i) 2 * (i) + 1, 2 * (i)
#define SWAP(x, pairs) __builtin_shufflevector(x, x, pairs(SWAPPED))
#define TWO(f) f(0), f(1)
#define FOUR(f) TWO(f), f(2), f(3)
#define EIGHT(f) FOUR(f), f(4), f(5), f(6), f(7)

#define REAL float
#define NAMED(name) name##_single
#define PAIRS FOUR
#define WIDE_PAIRS EIGHT
#include "rows.h"

#define REAL double
#define NAMED(name) name##_double
#define PAIRS TWO
#define WIDE_PAIRS FOUR
#include "rows.h"

/* Jacobi's method: Hermitian a [n][n] becomes diagonal, and the rows of `vectors` its eigenvectors.
 * It stops once every |a_pq|^2 is below `tolerance` times |a_pp a_qq|. */
INLINE void diagonalise(Double *a, Double *vectors, Size n, double tolerance) {
    for (Size i = 0; i < n * n; i++) vectors[i] = i % (n + 1) == 0;
    for (int sweep = 0, turned = 1; turned && sweep < 30; sweep++) {
        turned = 0;
        for (Size p = 0; p < n; p++)
            for (Size q = p + 1; q < n; q++) {
                double first = __real__ a[p * n + p], second = __real__ a[q * n + q];
                double off = power(a[p * n + q]), half = (second - first) / 2;
                if (!(off > tolerance * fabs(first * second) + 1e-28 * half * half)) continue;
                double slope = 1 / (half + copysign(sqrt(half * half + off), half));
                double c = 1 / sqrt(1 + slope * slope * off);
                Double s = c * slope * a[p * n + q];
                for (Size k = 0; k < n; k++) {
                    Double x = a[k * n + p], y = a[k * n + q];
                    if (k != p && k != q) {
                        a[p * n + k] = ~(a[k * n + p] = c * x - ~s * y);
                        a[q * n + k] = ~(a[k * n + q] = s * x + c * y);
                    }
                    x = vectors[p * n + k], y = vectors[q * n + k];
                    vectors[p * n + k] = c * x - ~s * y, vectors[q * n + k] = s * x + c * y;
                }
                a[p * n + p] = first - slope * off, a[q * n + q] = second + slope * off;
                a[p * n + q] = a[q * n + p] = 0, turned = 1;
            }
    }
}
