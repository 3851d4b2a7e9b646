/* Which of the libraries this processor can run. */
#include "algebra.h"

#ifdef __x86_64__
#include <cpuid.h>

/* 0 for the portable one, 1 for AVX2 and 2 for AVX-512. */
EXPORT int vector_level(void) {
    unsigned a, b, c, d, saved, fused = bit_FMA | bit_OSXSAVE;
    unsigned wide = bit_AVX512F | bit_AVX512VL | bit_AVX512DQ | bit_AVX512BW | bit_AVX512CD;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & fused) != fused) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* the registers that the system saves */
    if ((saved & 6) != 6 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 0;
    return (saved & 0xe0) == 0xe0 && (b & wide) == wide ? 2 : 1;
}
#else
EXPORT int vector_level(void) { return 0; }
#endif
