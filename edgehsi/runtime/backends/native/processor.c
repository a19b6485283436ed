/* What this processor can run. Ask only the baseline build, which every processor can. */
#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

/* `Feature` in library.py. */
enum { AVX2 = 1, AVX512 = 2, AVX_VNNI = 4, AVX512_VNNI = 8, HALF_PRECISION = 16 };

int processor_features(void) {
    int found = 0;
#if defined(__x86_64__)
    unsigned a, b, c, d;
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    found = AVX2;
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        found |= AVX512;
    /* Older compilers have no names for these three bits. */
    if (__get_cpuid(1, &a, &b, &c, &d) && c >> 29 & 1) found |= HALF_PRECISION;
    if (__get_cpuid_count(7, 0, &a, &b, &c, &d) && c >> 11 & 1) found |= AVX512_VNNI;
    if (__get_cpuid_count(7, 1, &a, &b, &c, &d) && a >> 4 & 1) found |= AVX_VNNI;
#elif defined(HWCAP_ASIMDHP)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDHP) found = HALF_PRECISION;
#endif
    return found;
}
