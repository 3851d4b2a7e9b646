// Beams as block floating point. protocol/weights.py describes the layout, and reads it.
// A lane is an I or a Q.
#include "../native/lanes.hh"

namespace {

typedef uint64_t Words __attribute__((vector_size(32)));
typedef uint8_t Octets __attribute__((vector_size(32)));

// Added to a float, this rounds it, and leaves its two's complement in the lowest bits.
const float ROUNDER = 3 << 22;

// Eight mantissas are `bits` bytes. This writes sixteen for each vector, and what follows
// overwrites the rest.
INLINE void write_mantissas(const Floats8 (&rounded)[2], Size bits, uint8_t *out) {
    uint64_t mask = (1 << bits) - 1;
    Words pairs[2];
    for (Size n = 0; n < 2; n++) {
        Words both = (Words)rounded[n];
        pairs[n] = (both & mask) << bits | (both >> 32 & mask);
    }
    Words fours = __builtin_shufflevector(pairs[0], pairs[1], 0, 2, 4, 6) << 2 * bits |
                  __builtin_shufflevector(pairs[0], pairs[1], 1, 3, 5, 7);
    uint64_t spare = 64 - 4 * bits;
    fours <<= spare;
    Words next = __builtin_shufflevector(fours, Words{}, 1, 4, 3, 6);
    Octets words = (Octets)(fours << Words{0, spare, 0, spare} | next >> 1 >> (4 * bits - 1));
    words =
        __builtin_shufflevector(words, words, 7, 6, 5, 4, 3, 2, 1, 0, 15, 14, 13, 12, 11, 10, 9, 8,
                                23, 22, 21, 20, 19, 18, 17, 16, 31, 30, 29, 28, 27, 26, 25, 24);
    memcpy(out, &words, 16);
    memcpy(out + bits, (uint8_t *)&words + 16, 16);
}

// Copies w to `padded`, and returns its largest magnitude. Meanwhile `next` is fetched.
INLINE float take(const float *w, const float *next, Size parts, Floats8 *padded) {
    Integers8 peak = {};  // the bits of magnitudes sort as integers
    for_vectors<8>(parts, [&](Size i, Size count) {
        __builtin_prefetch(next + i);
        padded[i / 8] = load(w + i, count);
        peak = larger(peak, (Integers8)padded[i / 8] & INT32_MAX);
    });
    peak = larger(peak, __builtin_shufflevector(peak, peak, 4, 5, 6, 7, 0, 1, 2, 3));
    peak = larger(peak, __builtin_shufflevector(peak, peak, 2, 3, 0, 1, 6, 7, 4, 5));
    return ((Floats8)larger(peak, __builtin_shufflevector(peak, peak, 1, 0, 3, 2, 5, 4, 7, 6)))[0];
}

// One block of `amplitude` times w. The squares of what it stands for are added to `squares`.
INLINE void write_block(const Floats8 *w, float amplitude, float peak, Size bits, uint8_t *out,
                        Matrix<Floats8> squares) {
    int32_t most = (1 << (bits - 1)) - 1;
    int32_t widest = most | (int32_t)smaller(32767.f, amplitude * peak);
    int exponent = __builtin_clz(most) - __builtin_clz(widest);
    float unit = 1 << exponent;
    out[0] = exponent;
    for (Size v = 0; v < squares.rows; v += 2) {
        Floats8 rounded[2];
#pragma GCC unroll 2
        for (Size n = 0; n < 2; n++) {
            Floats8 shifted = w[v + n] * (amplitude / unit) + ROUNDER;
            rounded[n] = smaller(shifted, all<Floats8>(ROUNDER + most));
            Floats8 value = (rounded[n] - ROUNDER) * unit;
            squares(v + n) += value * value;
        }
        write_mantissas(rounded, bits, out + 1 + v * bits);
    }
}

}  // namespace

// Packs the `picked` directions at their powers, and returns what a weight of one has become.
// `peaks` gets the highest power of a subband, and of an antenna on one, after rounding.
EXPORT double pack_weights(const Packing *packing) {
    const Packing work = *packing;
    auto picked = view(work.picked, work.picked.size);
    auto powers = view(work.power, work.candidates, work.subbands);
    auto directions = view(work.directions, work.subbands * work.candidates, work.antennas);
    Size parts = 2 * work.antennas;
    Size block_bytes = 1 + (parts * work.bits + 7) / 8;
    uint8_t *out = view(work.data, work.subbands * picked.rows * block_bytes + 32).at;
    double *peaks = view(work.peaks, 2).at;

    // A direction has unit length, so no part of a weight is above the root of its power.
    float highest = 1e-30;
    for (Size i = 0; i < picked.rows; i++)
        for (Size b = 0; b < work.subbands; b++)
            highest = larger(highest, powers.row(picked(i))[b]);
    double gain = 32760 / sqrt(highest);
    Scratch<Floats8> squares((parts + 15) / 16 * 2);
    Scratch<Floats8> beams(picked.rows, squares.rows);
    Scratch<float> peak(picked.rows);
    Floats8 by_antenna = {};
    beams.clear();
    for (Size b = 0; b < work.subbands; b++) {
        squares.clear();
        for (Size i = 0; i < picked.rows; i++) {
            auto beam = [&](Size subband) {
                return &directions.row(subband * work.candidates + picked(i))->re;
            };
            peak(i) = take(beam(b), beam(smaller(b + 1, work.subbands - 1)), parts, beams.row(i));
        }
        for (Size i = 0; i < picked.rows; i++, out += block_bytes) {
            float amplitude = (float)gain * sqrtf(powers(picked(i), b));
            write_block(beams.row(i), amplitude, peak(i), work.bits, out, squares);
        }
        Floats8 total = {};
        for (Size v = 0; v < squares.rows; v++) {
            Floats8 x = squares(v);
            total += x;
            by_antenna =
                larger(by_antenna, x + __builtin_shufflevector(x, x, 1, 0, 3, 2, 5, 4, 7, 6));
        }
        peaks[0] = larger(peaks[0], sum_of_lanes(total));
    }
    for (Size lane = 0; lane < 8; lane++) peaks[1] = larger<double>(peaks[1], by_antenna[lane]);
    return gain;
}

// As `pack_weights`, but `data` gets complex floats, in roots of watts.
EXPORT void gather_weights(const Packing *packing, double power_w) {
    const Packing work = *packing;
    auto picked = view(work.picked, work.picked.size);
    auto powers = view(work.power, work.candidates, work.subbands);
    auto directions = view(work.directions, work.subbands * work.candidates, work.antennas);
    Size parts = 2 * work.antennas;
    auto out = view(work.data, work.subbands * picked.rows, parts * sizeof(float));
    for (Size b = 0; b < work.subbands; b++)
        for (Size i = 0; i < picked.rows; i++) {
            const float *w = &directions.row(b * work.candidates + picked(i))->re;
            float *to = (float *)out.row(b * picked.rows + i);
            float amplitude = sqrt(power_w * powers.row(picked(i))[b]);
            for_vectors(parts, [&](Size j, Size count) {
                store(amplitude * load<Singles>(w + j, count), to + j, count);
            });
        }
}
