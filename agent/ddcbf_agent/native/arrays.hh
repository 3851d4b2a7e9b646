// Views of arrays, and the kernels' one allocator. The C++ library is not used.
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

extern "C" {
#include "kernels.h"
}

#ifdef _WIN32
// kernels.h must stay plain for cffi, so only the definitions say that they are exported.
#pragma clang diagnostic ignored "-Wdll-attribute-on-redeclaration"
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

#ifdef __OPTIMIZE__
#define INLINE inline __attribute__((always_inline))
#else
#define INLINE inline
#endif

// A failure is a fault of the program, never of its input.
INLINE void require(bool condition) {
    if (!condition) abort();
}

// The next piece of work that none of a kernel's threads has taken. See threads.py.
INLINE Size next_turn(Size *turns) { return __atomic_fetch_add(turns, 1, __ATOMIC_RELAXED); }

template <class T> INLINE T smaller(T a, T b) { return b < a ? b : a; }
template <class T> INLINE T larger(T a, T b) { return b > a ? b : a; }
template <class T> INLINE T clipped(T x, T low, T high) { return smaller(larger(x, low), high); }

// Every view, block and row is checked. With CHECK_ELEMENTS, as in the tests, each element is too.
template <class T> struct Matrix {
    T *at;
    Size rows, columns, row_step, column_step;

    INLINE T &operator()(Size row, Size column = 0) const {
#ifdef CHECK_ELEMENTS
        require(row >= 0 && row < rows && column >= 0 && column < columns);
#endif
        return at[row * row_step + column * column_step];
    }

    INLINE T *row(Size index) const {
        require(index >= 0 && index < rows && column_step == 1);
        return at + index * row_step;
    }

    INLINE Matrix block(Size top, Size left, Size height, Size width) const {
        require(top >= 0 && left >= 0 && top + height <= rows && left + width <= columns);
        return {at + top * row_step + left * column_step, height, width, row_step, column_step};
    }

    INLINE Matrix some_rows(Size top, Size height) const { return block(top, 0, height, columns); }
    INLINE Matrix columns_from(Size left) const { return block(0, left, rows, columns - left); }
    INLINE Matrix transposed() const { return {at, columns, rows, column_step, row_step}; }

    void clear() const {
        if (row_step == columns) memset((void *)at, 0, rows * columns * sizeof(T));
        else
            for (Size i = 0; i < rows; i++) memset((void *)row(i), 0, columns * sizeof(T));
    }
};

// The start of one of Python's arrays.
template <class Array> INLINE auto view(const Array &array, Size rows, Size columns = 1) {
    require(rows >= 0 && columns >= 0 && rows * columns <= array.size);
    return Matrix<__typeof__(*array.at)>{array.at, rows, columns, columns, 1};
}

// A matrix that lasts for its scope. Its values start undefined.
template <class T> struct Scratch : Matrix<T> {
    void *memory;

    explicit Scratch(Size rows, Size columns = 1) {
        // An odd step keeps the elements of a column in different sets of the cache.
        Size step = columns | 1;
        memory = malloc(rows * step * sizeof(T) + 64);
        require(memory != nullptr);
        T *start = (T *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
        *(Matrix<T> *)this = {start, rows, columns, step, 1};
    }

    Scratch(const Scratch &) = delete;
    ~Scratch() { free(memory); }
};
