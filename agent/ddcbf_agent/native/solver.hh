// The kernels' one solver: a matrix product, Cholesky's factorisation on top of it, and Jacobi's
// method (Golub and Van Loan, Matrix Computations, sections 4.2 and 8.5).
#pragma once
#include "lanes.hh"

enum { SET = 0, ADD = 1, SUBTRACT = 2, CONJUGATE = 4, LOWER = 8 };

// sum += a b, in steps that each become one fused instruction. By reference, each part of a scalar
// goes to all lanes straight from memory.
template <int how, class C, class A, class B>
INLINE void accumulate(C &sum, const A &a, const B &b) {
    sum.re += a.re * b.re;
    sum.im += a.im * b.re;
    if (how & CONJUGATE) {
        sum.re += a.im * b.im;
        sum.im -= a.re * b.im;
    } else {
        sum.re -= a.im * b.im;
        sum.im += a.re * b.im;
    }
}

// For a real b, the parts of a may be any two numbers.
template <int how>
INLINE void accumulate(Complex<Singles> &sum, const Complex<Singles> &a, const Singles &b) {
    sum.re += a.re * b;
    sum.im += a.im * b;
}

template <int how, class C> INLINE void put(C &to, C value) {
    to = how & ADD ? to + value : how & SUBTRACT ? to - value : value;
}

// c = a b^T, or with CONJUGATE a b^H. ADD and SUBTRACT change c instead of setting it. With LOWER,
// what lies above the diagonal may be left out. Two by two sums are what the registers hold.
template <int how, class C, class A, class B> void multiply(Matrix<C> c, Matrix<A> a, Matrix<B> b) {
    require(c.rows == a.rows && c.columns == b.rows && a.columns == b.columns);
    for (Size i = 0; i < c.rows; i += 2) {
        Size i1 = smaller(i + 1, c.rows - 1);
        Size columns = how & LOWER ? smaller(i + 1, c.columns) : c.columns;
        for (Size j = 0; j < columns; j += 2) {
            Size j1 = smaller(j + 1, c.columns - 1);
            C sums[2][2] = {};
            for (Size k = 0; k < a.columns; k++) {
                accumulate<how>(sums[0][0], a(i, k), b(j, k));
                accumulate<how>(sums[0][1], a(i, k), b(j1, k));
                accumulate<how>(sums[1][0], a(i1, k), b(j, k));
                accumulate<how>(sums[1][1], a(i1, k), b(j1, k));
            }
            put<how>(c(i, j), sums[0][0]);
            if (j1 > j) put<how>(c(i, j1), sums[0][1]);
            if (i1 > i) put<how>(c(i1, j), sums[1][0]);
            if (i1 > i && j1 > j) put<how>(c(i1, j1), sums[1][1]);
        }
    }
}

// The square top of `a` holds the lower half of a Hermitian A, and becomes L with L L^H = A. Any
// rows X below it become X L^-H. No pivot falls under `least`, so a singular A stays finite.
template <class T> void factorise(Matrix<Complex<T>> a, T least) {
    for (Size first = 0; first < a.columns; first += 2) {
        Size width = smaller<Size>(2, a.columns - first);
        Size height = a.rows - first;
        auto done = a.block(first, 0, height, first);
        auto panel = a.block(first, first, height, width);
        multiply<SUBTRACT | CONJUGATE>(panel, done, done.some_rows(0, width));
        for (Size j = 0; j < width; j++) {
            for (Size i = j; j && i < height; i++)
                panel(i, j) = panel(i, j) - panel(i, 0) * conjugate(panel(j, 0));
            T root = square_root(larger(panel(j, j).re, least));
            T inverse = 1 / root;
            panel(j, j) = {root, T{}};
            for (Size i = j + 1; i < height; i++) panel(i, j) = scaled(panel(i, j), inverse);
        }
    }
}

// X becomes X L^-H, as if it had been below A in `factorise`. One L may serve all lanes.
template <class L, class X> void solve_forward(Matrix<L> l, Matrix<X> x) {
    for (Size first = 0; first < x.columns; first += 2) {
        Size width = smaller<Size>(2, x.columns - first);
        multiply<SUBTRACT | CONJUGATE>(x.block(0, first, x.rows, width),
                                       x.block(0, 0, x.rows, first),
                                       l.block(first, 0, width, first));
        for (Size j = first; j < first + width; j++) {
            auto inverse = 1 / l(j, j).re;
            for (Size i = 0; i < x.rows; i++) {
                if (j > first) x(i, j) = x(i, j) - x(i, first) * conjugate(l(j, first));
                x(i, j) = scaled(x(i, j), inverse);
            }
        }
    }
}

// X becomes X L^-1. After `factorise`, that makes the original X A^-1.
template <class L, class X> void substitute(Matrix<L> l, Matrix<X> x) {
    for (Size end = x.columns; end > 0; end -= 2) {
        Size width = smaller<Size>(2, end);
        Size first = end - width;
        Size done = x.columns - end;
        multiply<SUBTRACT>(x.block(0, first, x.rows, width), x.block(0, end, x.rows, done),
                           l.block(end, first, done, width).transposed());
        for (Size j = end - 1; j >= first; j--) {
            auto inverse = 1 / l(j, j).re;
            for (Size i = 0; i < x.rows; i++) {
                if (j + 1 < end) x(i, j) = x(i, j) - x(i, j + 1) * l(j + 1, j);
                x(i, j) = scaled(x(i, j), inverse);
            }
        }
    }
}

template <class T> void set_identity(Matrix<Complex<T>> a) {
    a.clear();
    for (Size i = 0; i < smaller(a.rows, a.columns); i++) a(i, i).re = T{} + 1;
}

// Of a Hermitian matrix.
template <class T> void fill_upper_half(Matrix<T> a) {
    for (Size i = 0; i < a.rows; i++)
        for (Size j = 0; j < i; j++) a(j, i) = conjugate(a(i, j));
}

template <class T> void copy(Matrix<T> to, Matrix<T> from) {
    require(to.rows == from.rows && to.columns == from.columns);
    for (Size i = 0; i < to.rows; i++)
        for (Size j = 0; j < to.columns; j++) to(i, j) = from(i, j);
}

// To a sum of magnitudes of one. Only directions matter, and squares could overflow.
template <class T> void normalise(Matrix<Complex<T>> a) {
    T size = all<T>(1e-35);
    for (Size i = 0; i < a.rows; i++)
        for (Size j = 0; j < a.columns; j++)
            size += larger(a(i, j).re, -a(i, j).re) + larger(a(i, j).im, -a(i, j).im);
    T factor = 1 / size;
    for (Size i = 0; i < a.rows; i++)
        for (Size j = 0; j < a.columns; j++) a(i, j) = scaled(a(i, j), factor);
}

template <class T> INLINE void rotate(Complex<T> &x, Complex<T> &y, T cosine, Complex<T> sine) {
    Complex<T> first = scaled(x, cosine) - conjugate(sine) * y;
    y = sine * x + scaled(y, cosine);
    x = first;
}

// A Hermitian `a` of trace about one becomes diagonal, with the largest eigenvalue first, and the
// rows of `vectors` become its eigenvectors.
template <class T> void diagonalise(Matrix<Complex<T>> a, Matrix<Complex<T>> vectors) {
    Size n = a.rows;
    set_identity(vectors);
    for (int sweep = 0; sweep < (n > 4 ? 6 : n > 2 ? 4 : 1); sweep++)
        for (Size p = 0; p < n; p++)
            for (Size q = p + 1; q < n; q++) {
                // What has converged is zeroed, since denormal numbers are slow.
                auto open = power(a(p, q)) > all<T>(1e-24);
                Complex<T> off = {open ? a(p, q).re : T{}, open ? a(p, q).im : T{}};
                T half = (a(q, q).re - a(p, p).re) / 2;
                T radius = square_root(half * half + power(off) + all<T>(1e-30));
                T slope = 1 / (half < 0 ? half - radius : half + radius);
                T cosine = 1 / square_root(1 + slope * slope * power(off));
                Complex<T> sine = scaled(off, cosine * slope);
                for (Size k = 0; k < n; k++) {
                    rotate(vectors(p, k), vectors(q, k), cosine, sine);
                    if (k == p || k == q) continue;
                    rotate(a(k, p), a(k, q), cosine, sine);
                    a(p, k) = conjugate(a(k, p));
                    a(q, k) = conjugate(a(k, q));
                }
                a(p, p).re -= slope * power(off);
                a(q, q).re += slope * power(off);
                a(p, q) = a(q, p) = Complex<T>{};
            }
    for (Size p = 0; p < n; p++)
        for (Size q = p + 1; q < n; q++) {
            auto swap = a(q, q).re > a(p, p).re;
            auto exchange = [swap](T &x, T &y) {
                T first = swap ? y : x;
                y = swap ? x : y;
                x = first;
            };
            exchange(a(p, p).re, a(q, q).re);
            for (Size k = 0; k < n; k++) {
                exchange(vectors(p, k).re, vectors(q, k).re);
                exchange(vectors(p, k).im, vectors(q, k).im);
            }
        }
}
