// Which of the libraries this processor can run.
#include "arrays.hh"

#ifdef __x86_64__
#include <cpuid.h>

EXPORT Size vector_bits(void) {
    unsigned a, b, c, d, saved;
    unsigned fused = bit_FMA | bit_OSXSAVE;
    unsigned wide = bit_AVX512F | bit_AVX512VL | bit_AVX512DQ | bit_AVX512BW;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & fused) != fused) return 128;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
    if ((saved & 6) != 6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 128;
    if (!(b & bit_AVX2)) return 128;
    return (saved & 0xe0) == 0xe0 && (b & wide) == wide ? 512 : 256;
}
#else
EXPORT Size vector_bits(void) { return 128; }
#endif
