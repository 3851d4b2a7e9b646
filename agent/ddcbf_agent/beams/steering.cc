// The algebra before and after the graph actor, for a request with exact CSI. `algebra.py` and the
// trainer's `actor_inputs` define it. Such a request mostly has one subband, so there are no lanes.
#include "../native/solver.hh"

namespace {

typedef Complex<double> Z;

Matrix<Z> of_subband(const ComplexDoubles &array, Size subband, Size rows, Size columns) {
    auto part = view(array, (subband + 1) * rows, columns).some_rows(subband * rows, rows);
    return {(Z *)part.at, rows, columns, columns, 1};
}

// With K beams, `gram` becomes the lower half of H H^H / K, at unit power and noise.
void describe(const Steering &work, Size subband) {
    Size users = work.users;
    auto h = of_subband(work.h, subband, users, work.antennas);
    auto gram = of_subband(work.gram, subband, users, users);
    auto row_of = [&](Floats array) { return view(array, work.subbands, users).row(subband); };
    for (Size u = 0; u < users; u++)
        for (Size m = 0; m < work.antennas; m++)
            h(u, m) = scaled(h(u, m), work.scale / sqrt(work.beams));
    multiply<CONJUGATE | LOWER>(gram, h, h);
    Scratch<Z> system(2 * users, users), inverse(users, users);
    auto below = system.some_rows(users, users);
    copy(system.some_rows(0, users), gram);
    for (Size u = 0; u < users; u++) system(u, u).re += 1;
    set_identity(below);
    factorise(system, 0.5);
    multiply<CONJUGATE | LOWER>(inverse, below, below);
    auto coupling =
        view(work.coupling, work.subbands * users, users).some_rows(subband * users, users);
    for (Size u = 0; u < users; u++) {
        double kept = inverse(u, u).re;
        double length = kept * (1 - kept);
        for (Size v = 0; v < users; v++) {
            double squared = v == u ? 0 : power(inverse(larger(u, v), smaller(u, v)));
            coupling(u, v) = sqrtf(squared);
            length -= squared;
        }
        row_of(work.gain)[u] = gram(u, u).re;
        row_of(work.kept)[u] = kept;
        row_of(work.explained)[u] = 1 - kept;
        row_of(work.length)[u] = length;
    }
}

// `algebra.directions`, in the smaller dimension. It leaves the conjugate beams in `w`.
void find_directions(const Steering &work, Size subband, Matrix<Z> w) {
    Size n = smaller(work.users, work.antennas);
    auto h = of_subband(work.h, subband, work.users, work.antennas);
    auto rows = view(work.rows, work.beams);
    const float *weight = view(work.leakage_weight, work.subbands, work.users).row(subband);
    Scratch<Z> system(n + work.beams, n);
    auto a = system.some_rows(0, n);
    auto x = system.some_rows(n, work.beams);
    if (n == work.users) {
        copy(a, of_subband(work.gram, subband, n, n));
        for (Size u = 0; u < n; u++) a(u, u).re += 1 / ((double)work.beams * weight[u]);
        x.clear();
        for (Size k = 0; k < work.beams; k++) x.transposed().some_rows(rows(k), 1)(0, k).re = 1;
    } else {
        Scratch<Z> weighted(n, work.users);
        for (Size u = 0; u < work.users; u++)
            for (Size m = 0; m < n; m++) weighted(m, u) = scaled(conjugate(h(u, m)), weight[u]);
        set_identity(a);
        for (Size m = 0; m < n; m++) a(m, m).re /= work.beams;
        multiply<ADD | LOWER>(a, weighted, h.transposed());
        for (Size k = 0; k < work.beams; k++) copy(x.some_rows(k, 1), h.some_rows(rows(k), 1));
    }
    for (Size i = 0; i < n; i++) a(i, i).re *= 1 + 3e-14;  // _LOADING of algebra.py
    factorise(system, 1e-30);
    substitute(a, x);
    if (n == work.users) multiply<SET>(w, x, h.transposed());
    else copy(w, x);
}

}  // namespace

EXPORT void describe_channels(const Steering *work) {
    for (Size subband = 0; subband < work->subbands; subband++) describe(*work, subband);
}

EXPORT void steer_beams(const Steering *work) {
    for (Size subband = 0; subband < work->subbands; subband++) {
        auto w = of_subband(work->w, subband, work->beams, work->antennas);
        const float *share = view(work->power_share, work->subbands, work->users).row(subband);
        find_directions(*work, subband, w);
        for (Size k = 0; k < w.rows; k++) {
            double energy = 1e-300;
            for (Size m = 0; m < w.columns; m++) energy += power(w(k, m));
            double factor = sqrt(share[view(work->rows, w.rows)(k)] / energy);
            for (Size m = 0; m < w.columns; m++) w(k, m) = scaled(conjugate(w(k, m)), factor);
        }
    }
}
