// What costs.cc and error_rows.cc share.
#pragma once
#include "../native/solver.hh"

// Rows Q^H H on a few subbands, user by user. Their Gram matrix is a mean over the band.
struct PricedRows : Scratch<Complex64> {
    static const Size SAMPLED_SUBBANDS = 3;

    static Size step(const Precoding &work) {
        return (work.subbands + SAMPLED_SUBBANDS - 1) / SAMPLED_SUBBANDS;
    }

    static Size count(const Precoding &work) { return (work.subbands - 1) / step(work) + 1; }

    explicit PricedRows(const Precoding &work)
        : Scratch(work.resolved * work.ports * count(work), work.antennas) {
        Size ports = work.ports;
        Size sampled = count(work);
        auto roots = view(work.price_root, work.resolved * ports, ports);
        auto h = view(work.h, roots.rows * columns, work.subbands);
        clear();
        for (Size row = 0; row < roots.rows; row++)
            for (Size j = 0; j <= row % ports; j++) {
                auto factor = as<float>(scaled(as<double>(roots(row, j)), 1 / sqrt(sampled)));
                auto out = some_rows((row - row % ports + j) * sampled, sampled);
                for (Size m = 0; m < columns; m++)
                    for (Size s = 0, b = 0, gap = step(work); s < sampled; s++, b += gap)
                        accumulate<CONJUGATE>(out(s, m), h(row * columns + m, b), factor);
            }
    }
};
