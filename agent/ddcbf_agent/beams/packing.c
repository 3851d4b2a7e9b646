/* Beams as block floating point. protocol/weights.py describes the layout, and reads it. */
#include "algebra.h"

/* Packs w [subband][layer][antenna] times `gain`, which must fit 16 bits. `peaks` gets the highest
 * power of a subband, and of an antenna on one, in whole units and after rounding. */
EXPORT void pack_weights(const float *w, Size subbands, Size layers, Size antennas, Size bits,
                         double gain, uint8_t *out, double *peaks, char *memory) {
    TAKE(int32_t, whole, 2 * antennas);
    TAKE(double, load, 2 * antennas);
    int32_t most = (1 << (bits - 1)) - 1;
    for (Size b = 0; b < subbands; b++) {
        memset(load, 0, 2 * antennas * sizeof(double));
        for (Size layer = 0; layer < layers; layer++, w += 2 * antennas) {
            int32_t seen = 0, exponent = 0;
            for (Size i = 0; i < 2 * antennas; i++) {
                whole[i] = (int32_t)(w[i] * gain + 32768.5) - 32768;
                seen |= whole[i] < 0 ? ~whole[i] : whole[i];
            }
            while (seen >> exponent > most) exponent++;
            for (Size i = 0; i < 2 * antennas; i++) {
                int32_t rounded = (whole[i] + (1 << exponent >> 1)) >> exponent;
                whole[i] = rounded > most ? most : rounded;
                load[i] += (double)whole[i] * whole[i] * (1 << 2 * exponent);
            }
            *out++ = exponent;
            uint32_t held = 0;
            int count = 0;
            for (Size i = 0; i < 2 * antennas; i++) {
                held = held << bits | (whole[i] & (2 * most + 1));
                for (count += bits; count >= 8; count -= 8) *out++ = held >> (count - 8);
            }
            if (count) *out++ = held << (8 - count);
        }
        double total = 0;
        for (Size m = 0; m < antennas; m++) {
            total += load[2 * m] + load[2 * m + 1];
            peaks[1] = fmax(peaks[1], load[2 * m] + load[2 * m + 1]);
        }
        peaks[0] = fmax(peaks[0], total);
    }
}
