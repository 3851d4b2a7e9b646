// Beams as block floating point. protocol/weights.py describes the layout, and reads it.
// A lane is an I or a Q.
#include "../native/lanes.hh"

namespace {

typedef uint64_t Pairs __attribute__((vector_size(32)));

// Eight mantissas are `bits` bytes. This writes sixteen, and the next call overwrites the rest.
INLINE void write_mantissas(Integers8 mantissas, Size bits, uint8_t *out) {
    Pairs both = (Pairs)(mantissas & ((1 << bits) - 1));
    Pairs pairs = (both & 0xffffffff) << bits | both >> 32;
    uint64_t first = (pairs[0] << 2 * bits | pairs[1]) << (64 - 4 * bits);
    uint64_t second = (pairs[2] << 2 * bits | pairs[3]) << (64 - 4 * bits);
    uint64_t words[2] = {__builtin_bswap64(first | second >> 1 >> (4 * bits - 1)),
                         __builtin_bswap64(second << (64 - 4 * bits))};
    memcpy(out, words, sizeof words);
}

}  // namespace

// Packs the `picked` directions at their powers, and returns what a weight of one has become.
// `peaks` gets the highest power of a subband, and of an antenna on one, after rounding.
EXPORT double pack_weights(const Packing *packing) {
    const Packing &work = *packing;
    auto picked = view(work.picked, work.picked.size);
    auto powers = view(work.power, work.candidates, work.subbands);
    auto directions = view(work.directions, work.subbands * work.candidates, work.antennas);
    Size parts = 2 * work.antennas;
    Size vectors = (parts + 7) / 8;
    Size block_bytes = 1 + (parts * work.bits + 7) / 8;
    uint8_t *out = view(work.data, work.subbands * picked.rows * block_bytes + 16).at;
    double *peaks = view(work.peaks, 2).at;

    // A direction has unit length, so no part of a weight is above the root of its power.
    float highest = 1e-30;
    for (Size i = 0; i < picked.rows; i++)
        for (Size b = 0; b < work.subbands; b++)
            highest = larger(highest, powers.row(picked(i))[b]);
    double gain = 32760 / sqrt(highest);
    Integers8 most = Integers8{} + ((1 << (work.bits - 1)) - 1);
    Scratch<Integers8> whole(vectors);
    Scratch<Floats8> load_sum(vectors);
    for (Size b = 0; b < work.subbands; b++) {
        load_sum.clear();
        for (Size i = 0; i < picked.rows; i++, out += block_bytes) {
            const float *w = &directions.row(b * work.candidates + picked(i))->re;
            float amplitude = gain * sqrtf(powers(picked(i), b));
            Integers8 seen = {};
            for (Size v = 0; v < vectors; v++) {
                Floats8 shifted = load(w + 8 * v, parts - 8 * v) * amplitude + 32768.5f;
                whole(v) = __builtin_convertvector(shifted, Integers8) - 32768;
                seen |= whole(v) ^ whole(v) >> 31;
            }
            int32_t widest = most[0];
            for (Size lane = 0; lane < 8; lane++) widest |= seen[lane];
            int exponent = __builtin_clz(most[0]) - __builtin_clz(widest);
            out[0] = exponent;
            for (Size v = 0; v < vectors; v++) {
                Integers8 rounded = smaller((whole(v) + (1 << exponent >> 1)) >> exponent, most);
                Floats8 value = __builtin_convertvector(rounded, Floats8) * (float)(1 << exponent);
                load_sum(v) += value * value;
                write_mantissas(rounded, work.bits, out + 1 + v * work.bits);
            }
        }
        Floats8 total = {};
        for (Size v = 0; v < vectors; v++) {
            total += load_sum(v);
            for (Size lane = 0; lane < 8; lane += 2)
                peaks[1] = larger<double>(peaks[1], load_sum(v)[lane] + load_sum(v)[lane + 1]);
        }
        peaks[0] = larger(peaks[0], sum_of_lanes(total));
    }
    return gain;
}
