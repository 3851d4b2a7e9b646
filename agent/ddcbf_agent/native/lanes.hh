// Numbers that hold one value in each SIMD lane, so that one formula solves several problems.
//
// A lane is a subband in the precoder and the power allocation, and a group in the tracker.
#pragma once
#include "arrays.hh"

typedef float Floats8 __attribute__((vector_size(32)));
typedef double Doubles4 __attribute__((vector_size(32)));
typedef int32_t Integers8 __attribute__((vector_size(32)));

template <class T> struct Lanes {
    typedef __typeof__(T{}[0]) Real;
    static constexpr Size count = sizeof(T) / sizeof(Real);
};

INLINE Size vectors_for(Size count) { return (count + 7) / 8; }

// Calls `work` with the first index and the count of each vector. All but the last are known to be
// whole, so their loads and stores need no branch.
template <class Work> INLINE __attribute__((flatten)) void for_vectors(Size count, Work work) {
    Size first = 0;
    for (; first + 8 <= count; first += 8) work(first, 8);
    if (first < count) work(first, count - first);
}

template <class T> INLINE T all(double value) { return T{} + (typename Lanes<T>::Real)value; }

template <class T> INLINE T square_root(T x) {
    for (Size lane = 0; lane < Lanes<T>::count; lane++) x[lane] = sqrt(x[lane]);
    return x;
}
INLINE Floats8 square_root(Floats8 x) {
    for (Size lane = 0; lane < 8; lane++) x[lane] = sqrtf(x[lane]);
    return x;
}
INLINE float square_root(float x) { return sqrtf(x); }
INLINE double square_root(double x) { return sqrt(x); }

template <class T> INLINE double sum_of_lanes(T x) {
    double sum = 0;
    for (Size lane = 0; lane < Lanes<T>::count; lane++) sum += x[lane];
    return sum;
}

// For positive x, by the series of 2 artanh((m - 1) / (m + 1)) for its mantissa m.
INLINE Floats8 logarithm(Floats8 x) {
    const int32_t root_of_half = 0x3f3504f3;
    Integers8 exponent = ((Integers8)x - root_of_half) >> 23;
    Floats8 mantissa = (Floats8)((Integers8)x - exponent * (1 << 23));
    Floats8 t = (mantissa - 1) / (mantissa + 1);
    Floats8 t2 = t * t;
    Floats8 series = 2 * t * (1 + t2 * (1.f / 3 + t2 * (1.f / 5 + t2 * (1.f / 7))));
    return series + __builtin_convertvector(exponent, Floats8) * 0.69314718f;
}

// By Taylor's series around the nearest power of two. x is held within 80 of zero.
INLINE Floats8 exponential(Floats8 x) {
    x = clipped(x, all<Floats8>(-80), all<Floats8>(80));
    Integers8 exponent = __builtin_convertvector(x * 1.44269504f + 127.5f, Integers8);
    Floats8 r = x - __builtin_convertvector(exponent - 127, Floats8) * 0.69314718f;
    Floats8 series = all<Floats8>(1);
    for (int order = 6; order > 0; order--) series = 1 + series * r * (1.f / order);
    return series * (Floats8)(exponent << 23);
}

template <class T> struct Complex { T re, im; };

template <class T> INLINE Complex<T> operator+(Complex<T> a, Complex<T> b) {
    return {a.re + b.re, a.im + b.im};
}
template <class T> INLINE Complex<T> operator-(Complex<T> a, Complex<T> b) {
    return {a.re - b.re, a.im - b.im};
}
template <class T, class U> INLINE Complex<T> operator*(Complex<T> a, Complex<U> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class T, class U> INLINE Complex<T> scaled(Complex<T> a, U factor) {
    return {a.re * factor, a.im * factor};
}
template <class T> INLINE Complex<T> conjugate(Complex<T> a) { return {a.re, -a.im}; }
template <class Z> INLINE auto power(Z a) { return a.re * a.re + a.im * a.im; }

INLINE Complex<double> phasor(double turns) {
    const double two_pi = 6.283185307179586;
    return {cos(two_pi * turns), sin(two_pi * turns)};
}

template <class T, class Z> INLINE Complex<T> as(Z z) { return {(T)z.re, (T)z.im}; }
template <class T, class Z> INLINE Complex<T> in_all(Z z) { return {all<T>(z.re), all<T>(z.im)}; }

template <class T> INLINE Complex<double> in_lane(const Complex<T> &z, Size lane) {
    return {z.re[lane], z.im[lane]};
}

// The `count` values from `from` on, and zeros in any lanes that are left.
INLINE Floats8 load(const float *from, Size count) {
    Floats8 x = {};
    if (count >= 8) memcpy(&x, from, sizeof x);
    else
        for (Size lane = 0; lane < count; lane++) x[lane] = from[lane];
    return x;
}

INLINE void store(Floats8 x, float *to, Size count) {
    if (count >= 8) memcpy(to, &x, sizeof x);
    else
        for (Size lane = 0; lane < count; lane++) to[lane] = x[lane];
}

template <class T> INLINE Complex<T> load(const Complex64 *from, Size count) {
    Complex<T> z = {};
    for (Size lane = 0; lane < smaller(count, Lanes<T>::count); lane++) {
        z.re[lane] = from[lane].re;
        z.im[lane] = from[lane].im;
    }
    return z;
}

template <> INLINE Complex<Floats8> load(const Complex64 *from, Size count) {
    Floats8 low = load(&from->re, 2 * count);
    Floats8 high = count > 4 ? load(&from[4].re, 2 * count - 8) : Floats8{};
    return {__builtin_shufflevector(low, high, 0, 2, 4, 6, 8, 10, 12, 14),
            __builtin_shufflevector(low, high, 1, 3, 5, 7, 9, 11, 13, 15)};
}

template <class T> INLINE void store(Complex<T> z, Complex64 *to, Size count) {
    for (Size lane = 0; lane < smaller(count, Lanes<T>::count); lane++)
        to[lane] = {(float)z.re[lane], (float)z.im[lane]};
}

INLINE void store(Complex<Floats8> z, Complex64 *to, Size count) {
    store(__builtin_shufflevector(z.re, z.im, 0, 8, 1, 9, 2, 10, 3, 11), &to->re, 2 * count);
    if (count <= 4) return;
    Floats8 high = __builtin_shufflevector(z.re, z.im, 4, 12, 5, 13, 6, 14, 7, 15);
    store(high, &to[4].re, 2 * count - 8);
}

// Lane i of `from`[j] goes to `to`[i * step + j], for the first `lanes` lanes.
template <class T>
INLINE void store_by_lane(const Complex<T> *from, Size count, Complex64 *to, Size step,
                          Size lanes) {
    for (Size lane = 0; lane < lanes; lane++)
        for (Size j = 0; j < count; j++)
            to[lane * step + j] = {(float)from[j].re[lane], (float)from[j].im[lane]};
}

INLINE void store_by_lane(const Complex<Floats8> *from, Size count, Complex64 *to, Size step,
                          Size lanes) {
    Size j = 0;
    for (; j + 2 <= count; j += 2) {
        // A complex number is moved as one double.
        Doubles4 low[2], high[2];
        for (Size n = 0; n < 2; n++) {
            Complex<Floats8> z = from[j + n];
            low[n] = (Doubles4)__builtin_shufflevector(z.re, z.im, 0, 8, 1, 9, 4, 12, 5, 13);
            high[n] = (Doubles4)__builtin_shufflevector(z.re, z.im, 2, 10, 3, 11, 6, 14, 7, 15);
        }
        // Each has two numbers of one lane, and then those of the lane that is four further on.
        Doubles4 pairs[4] = {__builtin_shufflevector(low[0], low[1], 0, 4, 2, 6),
                             __builtin_shufflevector(low[0], low[1], 1, 5, 3, 7),
                             __builtin_shufflevector(high[0], high[1], 0, 4, 2, 6),
                             __builtin_shufflevector(high[0], high[1], 1, 5, 3, 7)};
#pragma GCC unroll 8
        for (Size lane = 0; lane < 8; lane++)
            if (lane < lanes)
                memcpy(to + lane * step + j, (char *)&pairs[lane % 4] + lane / 4 * 16, 16);
    }
    store_by_lane<Floats8>(from + j, count - j, to + j, step, lanes);
}
