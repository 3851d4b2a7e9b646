// Numbers that hold one value in each SIMD lane, so that one formula solves several problems.
//
// A lane is a subband in the precoder and the power allocation, and a group in the tracker.
#pragma once
#include "arrays.hh"

// `Singles` is the widest vector: the build asks for sixteen lanes under AVX-512. Kernels whose
// lanes are few, such as the tracker's groups, keep to the fixed widths.
#ifndef LANES
#define LANES 8
#endif

typedef float Singles __attribute__((vector_size(4 * LANES)));
typedef float Floats8 __attribute__((vector_size(32)));
typedef double Doubles4 __attribute__((vector_size(32)));
typedef int32_t Integers8 __attribute__((vector_size(32)));

template <class T> struct Lanes {
    typedef __typeof__(T{}[0]) Real;
    typedef __typeof__(T{} < T{}) Integers;
    static constexpr Size count = sizeof(T) / sizeof(Real);
};

template <Size lanes = LANES> INLINE Size vectors_for(Size count) {
    return (count + lanes - 1) / lanes;
}

// Calls `work` with the first index and the count of each vector. All but the last are known to be
// whole, so their loads and stores need no branch.
template <Size lanes = LANES, class Work>
INLINE __attribute__((flatten)) void for_vectors(Size count, Work work) {
    Size first = 0;
    for (; first + lanes <= count; first += lanes) work(first, lanes);
    if (first < count) work(first, count - first);
}

template <class T> INLINE T all(double value) { return T{} + (typename Lanes<T>::Real)value; }
template <> INLINE double all(double value) { return value; }

INLINE float square_root(float x) { return sqrtf(x); }
INLINE double square_root(double x) { return sqrt(x); }
template <class T> INLINE T square_root(T x) {
    for (Size lane = 0; lane < Lanes<T>::count; lane++) x[lane] = square_root(+x[lane]);
    return x;
}

template <class T> INLINE double sum_of_lanes(T x) {
    double sum = 0;
    for (Size lane = 0; lane < Lanes<T>::count; lane++) sum += x[lane];
    return sum;
}

// For positive floats, by the series of 2 artanh((m - 1) / (m + 1)) for their mantissa m.
template <class T> INLINE T logarithm(T x) {
    typedef typename Lanes<T>::Integers Bits;
    const int32_t root_of_half = 0x3f3504f3;
    Bits exponent = ((Bits)x - root_of_half) >> 23;
    T mantissa = (T)((Bits)x - exponent * (1 << 23));
    T t = (mantissa - 1) / (mantissa + 1);
    T t2 = t * t;
    T series = 2 * t * (1 + t2 * (1.f / 3 + t2 * (1.f / 5 + t2 * (1.f / 7))));
    return series + __builtin_convertvector(exponent, T) * 0.69314718f;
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
template <class T = Floats8> INLINE T load(const float *from, Size count) {
    T x = {};
    if (count >= Lanes<T>::count) memcpy(&x, from, sizeof x);
    else
        for (Size lane = 0; lane < count; lane++) x[lane] = from[lane];
    return x;
}

template <class T> INLINE void store(T x, float *to, Size count) {
    if (count >= Lanes<T>::count) memcpy(to, &x, sizeof x);
    else
        for (Size lane = 0; lane < count; lane++) to[lane] = x[lane];
}

#if LANES == 16 && defined __AVX512F__
INLINE uint16_t first_lanes(Size count) { return count >= 16 ? 0xffff : (1 << count) - 1; }

template <> INLINE Singles load(const float *from, Size count) {
    return __builtin_ia32_loadups512_mask(from, Singles{}, first_lanes(count));
}

template <> INLINE void store(Singles x, float *to, Size count) {
    __builtin_ia32_storeups512_mask(to, x, first_lanes(count));
}
#endif

// From floats as numpy keeps complex numbers, and back.
INLINE Complex<Floats8> split(Floats8 low, Floats8 high) {
    return {__builtin_shufflevector(low, high, 0, 2, 4, 6, 8, 10, 12, 14),
            __builtin_shufflevector(low, high, 1, 3, 5, 7, 9, 11, 13, 15)};
}

INLINE void interleave(Complex<Floats8> z, Floats8 &low, Floats8 &high) {
    low = __builtin_shufflevector(z.re, z.im, 0, 8, 1, 9, 2, 10, 3, 11);
    high = __builtin_shufflevector(z.re, z.im, 4, 12, 5, 13, 6, 14, 7, 15);
}

#if LANES == 16
INLINE Complex<Singles> split(Singles low, Singles high) {
    return {__builtin_shufflevector(low, high, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26,
                                    28, 30),
            __builtin_shufflevector(low, high, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27,
                                    29, 31)};
}

INLINE void interleave(Complex<Singles> z, Singles &low, Singles &high) {
    low =
        __builtin_shufflevector(z.re, z.im, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    high = __builtin_shufflevector(z.re, z.im, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30,
                                   15, 31);
}
#endif

template <class T> INLINE Complex<T> load(const Complex64 *from, Size count) {
    const Size half = Lanes<T>::count / 2;
    T high = count > half ? load<T>(&from[half].re, 2 * (count - half)) : T{};
    return split(load<T>(&from->re, 2 * count), high);
}

template <> INLINE Complex<Doubles4> load(const Complex64 *from, Size count) {
    Complex<Doubles4> z = {};
    for (Size lane = 0; lane < smaller<Size>(count, 4); lane++) {
        z.re[lane] = from[lane].re;
        z.im[lane] = from[lane].im;
    }
    return z;
}

template <class T> INLINE void store(Complex<T> z, Complex64 *to, Size count) {
    const Size half = Lanes<T>::count / 2;
    T low, high;
    interleave(z, low, high);
    store(low, &to->re, 2 * count);
    if (count > half) store(high, &to[half].re, 2 * (count - half));
}

template <> INLINE void store(Complex<Doubles4> z, Complex64 *to, Size count) {
    for (Size lane = 0; lane < smaller<Size>(count, 4); lane++)
        to[lane] = {(float)z.re[lane], (float)z.im[lane]};
}

// Lane i of `from`[j] goes to `to`[i * step + j], for the first `lanes` lanes.
template <class T>
INLINE void store_by_lane(const Complex<T> *from, Size count, Complex64 *to, Size step,
                          Size lanes) {
    const bool single = sizeof(typename Lanes<T>::Real) == sizeof(float);
    Size j = 0;
    for (; single && j + 2 <= count; j += 2)
        for (Size first = 0; first < lanes; first += 8) {
            // A complex number is moved as one double.
            Doubles4 low[2], high[2];
            for (Size n = 0; n < 2; n++) {
                Floats8 re = load((const float *)&from[j + n].re + first, 8);
                Floats8 im = load((const float *)&from[j + n].im + first, 8);
                low[n] = (Doubles4)__builtin_shufflevector(re, im, 0, 8, 1, 9, 4, 12, 5, 13);
                high[n] = (Doubles4)__builtin_shufflevector(re, im, 2, 10, 3, 11, 6, 14, 7, 15);
            }
            // Each has two numbers of one lane, and then those of the lane that is four further on.
            Doubles4 pairs[4] = {__builtin_shufflevector(low[0], low[1], 0, 4, 2, 6),
                                 __builtin_shufflevector(low[0], low[1], 1, 5, 3, 7),
                                 __builtin_shufflevector(high[0], high[1], 0, 4, 2, 6),
                                 __builtin_shufflevector(high[0], high[1], 1, 5, 3, 7)};
#pragma GCC unroll 8
            for (Size lane = 0; lane < 8; lane++)
                if (first + lane < lanes)
                    memcpy(to + (first + lane) * step + j, (char *)&pairs[lane % 4] + lane / 4 * 16,
                           16);
        }
    for (; j < count; j++)
        for (Size lane = 0; lane < lanes; lane++)
            to[lane * step + j] = {(float)from[j].re[lane], (float)from[j].im[lane]};
}
