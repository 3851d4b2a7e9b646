// Between antennas and a link's directions. A lane is a subband or a delay.
#pragma once
#include "../../native/solver.hh"

namespace {

typedef Complex<Singles> Vector;

inline void load_rows(Matrix<Vector> to, Matrix<Complex64> from) {
    for (Size i = 0; i < from.rows; i++)
        for_vectors(from.columns, [&](Size j, Size count) {
            to(i, j / LANES) = load<Singles>(from.row(i) + j, count);
        });
}

inline void store_rows(Matrix<Complex64> to, Matrix<Vector> from) {
    for (Size i = 0; i < to.rows; i++)
        for_vectors(to.columns, [vectors = from.row(i), row = to.row(i)](Size j, Size count) {
            store(vectors[j / LANES], row + j, count);
        });
}

// Both are empty for an array that is not rotated.
inline Matrix<Complex64> left_of(const LinkState &link) {
    Size slow = link.left.size ? link.slow_axis : 0;
    return view(link.left, slow, slow);
}

inline Matrix<Complex64> right_of(const LinkState &link) {
    Size fast = link.left.size ? link.antennas / link.slow_axis : 0;
    return view(link.right, fast, fast);
}

// x [antenna][vector] becomes (left (x) right) x, or with `back` its adjoint times x.
template <bool back>
void rotate_antennas(Matrix<Complex64> left, Matrix<Complex64> right, Matrix<Vector> x) {
    Scratch<Vector> half(right.rows, left.rows);
    for (Size v = 0; v < x.columns; v++) {
        Matrix<Vector> panel = {&x(0, v), left.rows, right.rows, right.rows * x.row_step,
                                x.row_step};
        if (back) {
            multiply<CONJUGATE>(half.transposed(), panel, right.transposed());
            multiply<CONJUGATE>(panel.transposed(), half, left.transposed());
        } else {
            multiply<SET>(half.transposed(), panel, right);
            multiply<SET>(panel.transposed(), half, left);
        }
    }
}

}  // namespace
