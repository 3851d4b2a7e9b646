// The antennas of each polarisation. See polarisations.py.
#pragma once
#include "../native/lanes.hh"

struct Polarisations {
    Size step;  // from an antenna to its partner: 1, half of the array, or 0 for a single part

    Size count() const { return step ? 2 : 1; }

    template <class T> Matrix<T> columns(Matrix<T> a, Size part) const {
        return {a.at + part * step * a.column_step, a.rows, a.columns / count(), a.row_step,
                (step == 1 ? 2 : 1) * a.column_step};
    }

    template <class T> Matrix<T> block(Matrix<T> a, Size row_part, Size column_part) const {
        return columns(columns(a, column_part).transposed(), row_part).transposed();
    }
};
