// Which of the libraries this processor can run.
#include "arrays.hh"

#ifdef __x86_64__
#include <cpuid.h>

EXPORT int has_avx2(void) {
    unsigned a, b, c, d, saved;
    unsigned needed = bit_FMA | bit_OSXSAVE;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
    return (saved & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
}
#else
EXPORT int has_avx2(void) { return 0; }
#endif
