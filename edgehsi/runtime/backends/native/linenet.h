/* What the two halves of linenet share. */
#pragma once
#include "kernel.h"

enum { DIRECTIONS = 15, PROBES = 8, FEATURES = DIRECTIONS + 1, ROWS = DIRECTIONS + PROBES + 1 };
static const float MOST_UNEXPLAINED = 50;

/* In 16 bits, these two need be no finer than the products: about one part in 10,000. */
INLINE vec quick_root(vec x) {
#if defined(__AVX512F__)
    if (SIXTEEN_BITS) return x * _mm512_rsqrt14_ps(x + 1e-30f);
#elif defined(__aarch64__)
    const vec rough = vrsqrteq_f32(x + 1e-30f), rough_root = x * rough;
    if (SIXTEEN_BITS) return rough_root * vrsqrtsq_f32(rough_root, rough);
#endif
    return root(x);
}

INLINE vec quick_exponential(vec x) {
    if (!SIXTEEN_BITS) return exponential(x);
    const float rounder = (3 << 22) + 127; /* leaves a power of two's exponent in the low bits */
    const vec biased = x * (1 / LN2) + rounder, r = x - (biased - rounder) * LN2;
    const vec series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24))));
    return series * (vec)(((ints)biased & 255) << 23);
}
