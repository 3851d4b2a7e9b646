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

// Copies w to `padded`, and returns its largest magnitude.
INLINE float take(const float *w, Size parts, Floats8 *padded) {
    Integers8 peak = {};  // the bits of magnitudes sort as integers
    for_vectors<8>(parts, [&](Size i, Size count) {
        padded[i / 8] = load(w + i, count);
        peak = larger(peak, (Integers8)padded[i / 8] & INT32_MAX);
    });
    peak = larger(peak, __builtin_shufflevector(peak, peak, 4, 5, 6, 7, 0, 1, 2, 3));
    peak = larger(peak, __builtin_shufflevector(peak, peak, 2, 3, 0, 1, 6, 7, 4, 5));
    return ((Floats8)larger(peak, __builtin_shufflevector(peak, peak, 1, 0, 3, 2, 5, 4, 7, 6)))[0];
}

INLINE int32_t largest_mantissa(Size bits) { return (1 << (bits - 1)) - 1; }

struct Scale {
    int exponent;
    float factor;  // from a direction to its mantissas
};

// For `amplitude` times a direction with that `peak`.
INLINE Scale scale_for(float amplitude, float peak, Size bits) {
    int32_t widest = largest_mantissa(bits) | (int32_t)smaller(32767.f, amplitude * peak);
    int exponent = __builtin_clz(largest_mantissa(bits)) - __builtin_clz(widest);
    return {exponent, amplitude / (1 << exponent)};
}

// The squares of what the block stands for are added to `squares`. Meanwhile `next` is fetched,
// since the planner's core has written it.
INLINE void write_block(const Floats8 *w, Scale scale, Size bits, uint8_t *out,
                        Matrix<Floats8> squares, const float *next) {
    float unit = 1 << scale.exponent;
    out[0] = scale.exponent;
    for (Size v = 0; v < squares.rows; v += 2) {
        __builtin_prefetch(next + 8 * v);
        Floats8 rounded[2];
#pragma GCC unroll 2
        for (Size n = 0; n < 2; n++) {
            Floats8 shifted = w[v + n] * scale.factor + ROUNDER;
            rounded[n] = smaller(shifted, all<Floats8>(ROUNDER + largest_mantissa(bits)));
            Floats8 value = (rounded[n] - ROUNDER) * unit;
            squares(v + n) += value * value;
        }
        write_mantissas(rounded, bits, out + 1 + v * bits);
    }
}

}  // namespace

// Packs `count` picked directions at their powers, and returns what a weight of one has become.
// `peaks` gets the highest power of a subband, and of an antenna on one, after rounding.
EXPORT double pack_weights(const Packing *packing, Size count) {
    const Packing work = *packing;
    auto picked = view(work.picked, count);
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
    Scratch<Scale> scales(picked.rows);
    Floats8 by_antenna = {};
    beams.clear();
    auto beam = [&](Size b, Size i) {
        return &directions.row(b * work.candidates + picked(i))->re;
    };
    for (Size b = 0; b < work.subbands; b++) {
        squares.clear();
        for (Size i = 0; i < picked.rows; i++) {
            float peak = take(beam(b, i), parts, beams.row(i));
            scales(i) = scale_for((float)gain * sqrtf(powers(picked(i), b)), peak, work.bits);
        }
        for (Size i = 0; i < picked.rows; i++, out += block_bytes)
            write_block(beams.row(i), scales(i), work.bits, out, squares,
                        beam(smaller(b + 1, work.subbands - 1), i));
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
EXPORT void gather_weights(const Packing *packing, Size count, double power_w) {
    const Packing work = *packing;
    auto picked = view(work.picked, count);
    auto powers = view(work.power, work.candidates, work.subbands);
    auto directions = view(work.directions, work.subbands * work.candidates, work.antennas);
    Size parts = 2 * work.antennas;
    auto out = view(work.data, work.subbands * picked.rows, parts * sizeof(float));
    for (Size b = 0; b < work.subbands; b++)
        for (Size i = 0; i < picked.rows; i++) {
            const float *w = &directions.row(b * work.candidates + picked(i))->re;
            float *to = (float *)out.row(b * picked.rows + i);
            float amplitude = sqrt(power_w * powers.row(picked(i))[b]);
            for_vectors(parts, [&](Size j, Size left) {
                store(amplitude * load<Singles>(w + j, left), to + j, left);
            });
        }
}
