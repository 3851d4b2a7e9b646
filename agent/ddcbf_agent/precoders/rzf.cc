// The same result as solve.cc, where all that a beam pays for beside the users' rows is a loading.
// The rows H have the Gram matrix C C^H, so C is the channel in the orthonormal basis C^-1 H.
// That basis holds the best beams, and has fewer dimensions than there are antennas.
#include "layers.hh"

namespace {

typedef Complex<Singles> Vector;

// C, with C C^H = `gram`. The loading covers rows that depend on each other.
void set_gram_root(Matrix<Vector> gram, Matrix<Vector> c) {
    copy(c, gram);
    Singles trace = all<Singles>(1e-20);
    for (Size r = 0; r < c.rows; r++) {
        c(r, r).re *= 1 + 4e-6f;
        trace += c(r, r).re;
    }
    factorise(c, 1e-14f * trace);
    for (Size r = 0; r + 1 < c.rows; r++) c.block(r, r + 1, 1, c.rows - r - 1).clear();
}

}  // namespace

EXPORT void precode_in_row_space(const Precoding *precoding, Size *turns) {
    const Precoding &work = *precoding;
    require(!work.uncertain.size && !work.error.size && work.power_price.size == 1);
    Size antennas = work.antennas;
    Size rows = work.instantaneous * work.ports;
    float loading = view(work.power_price, 1)(0) + view(work.wideband_cost, 1)(0).re;
    Layers<Singles> layers(work, rows);
    auto mix = layers.beams;
    Scratch<Vector> y(rows, antennas), gram(rows, rows), c(rows, rows);
    Scratch<Vector> beams(mix.rows, antennas), effective(rows, mix.rows);
    Scratch<Singles> expected(mix.rows);
    for (Size first; (first = next_turn(turns) * LANES) < work.subbands;) {
        load_rows<Singles>(work, 0, first, y);
        multiply<CONJUGATE | LOWER>(gram, y, y);
        fill_upper_half(gram);
        set_gram_root(gram, c);
        for (Size user = 0; user < work.instantaneous; user++)
            layers.set_channel(user, [&](auto h) { copy(h, c.some_rows(user * h.rows, h.rows)); });
        set_identity(layers.cost);
        for (Size r = 0; r < rows; r++) layers.cost(r, r).re = all<Singles>(loading);
        layers.solve(all<Singles>(loading), {});

        for (Size l = 0; l < mix.rows; l++) expected(l) = energy_of(mix, l);
        substitute(c, mix);
        multiply<SET>(beams, mix, y.transposed());
        // Where rows depend on each other, the loading feigns dimensions. A layer in those is none.
        for (Size l = 0; l < mix.rows; l++) {
            Singles kept = energy_of(beams, l) > expected(l) / 4 ? all<Singles>(1) : Singles{};
            for (Size r = 0; r < rows; r++) mix(l, r) = scaled(mix(l, r), kept);
            for (Size m = 0; m < antennas; m++) beams(l, m) = scaled(beams(l, m), kept);
        }
        multiply<CONJUGATE>(effective, gram, mix);
        store_results(work, first, beams, effective);
    }
}
