/* The processor's widest vector of floats, and arithmetic on it. Only this file knows which. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
#include <immintrin.h>
enum { LANES = 16, REGISTERS = 32 };
#define INSTRUCTION(name) _mm512_##name##_ps
#define INTEGER(name) _mm512_##name
typedef __m512i Integers;
#elif defined(__AVX2__)
#include <immintrin.h>
enum { LANES = 8, REGISTERS = 16 };
#define INSTRUCTION(name) _mm256_##name##_ps
#define INTEGER(name) _mm256_##name
typedef __m256i Integers;
#elif defined(__x86_64__)
#include <immintrin.h>
enum { LANES = 4, REGISTERS = 16 };
#define INSTRUCTION(name) _mm_##name##_ps
#define INTEGER(name) _mm_##name
typedef __m128i Integers;
#elif defined(__aarch64__)
#include <arm_neon.h>
enum { LANES = 4, REGISTERS = 32 };
#define INSTRUCTION(name) v##name##q_f32
#else
#error "The kernel is for x86-64 and aarch64. ONNX Runtime runs in its place."
#endif

#define INLINE static inline __attribute__((always_inline))
/* Fully unrolled, so that an array which it indexes can live in registers. */
#define UNROLLED _Pragma("GCC unroll 32")

/* These need only the alignment of a float. */
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define AT(floats) (*(vec *)(floats))
/* For an array of them on the stack, none of which should straddle two cache lines. */
#define ALIGNED _Alignas(64)

INLINE vec all(float x) { return x - (vec){0}; }
INLINE vec larger(vec a, vec b) { return INSTRUCTION(max)(a, b); }
INLINE vec smaller(vec a, vec b) { return INSTRUCTION(min)(a, b); }
INLINE vec root(vec x) { return INSTRUCTION(sqrt)(x); }
INLINE vec clamp(vec x, float low, float high) { return smaller(larger(x, all(low)), all(high)); }
INLINE vec magnitude(vec x) { return (vec)((ints)x & INT32_MAX); }
INLINE vec only(ints where, vec x) { return (vec)(where & (ints)x); }
INLINE vec either(ints where, vec x, vec otherwise) {
    return (vec)((where & (ints)x) | (~where & (ints)otherwise));
}

/* The larger of a magnitude and that of x. */
INLINE vec larger_magnitude(vec so_far, vec x) {
#if defined(__AVX512DQ__)
    return _mm512_range_ps(so_far, x, 11);
#else
    return larger(so_far, magnitude(x));
#endif
}

INLINE ints lane_numbers(void) {
    static const int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return *(ints *)numbers;
}

INLINE int any(ints where) {
    int found = 0;
    for (int n = 0; n < LANES; n++) found |= where[n];
    return found;
}

/* The largest of the lanes. */
INLINE float largest(vec x) {
#if defined(__AVX512F__)
    return _mm512_reduce_max_ps(x);
#else
    float found = x[0];
    for (int n = 1; n < LANES; n++) found = x[n] > found ? x[n] : found;
    return found;
#endif
}

/* These two move the first `count` lanes, of four bytes each, and touch nothing beyond them. */
INLINE vec load(const float *from, ptrdiff_t count) {
    vec x = {0};
    if (count >= LANES) return AT(from);
    __builtin_memcpy(&x, from, 4 * count);
    return x;
}

INLINE void store(void *to, vec x, ptrdiff_t count) {
    if (count >= LANES) AT(to) = x;
    else __builtin_memcpy(to, &x, 4 * count);
}

/* To a whole vector's alignment, and past the caches, so that the memory need not be read first.
 * ARM's cores do that by themselves. `end_streaming` makes such stores visible to other cores. */
#if defined(__x86_64__)
INLINE void stream(float *to, vec x) { INSTRUCTION(stream)(to, x); }
INLINE void end_streaming(void) { _mm_sfence(); }
#else
INLINE void stream(float *to, vec x) { AT(to) = x; }
INLINE void end_streaming(void) {}
#endif

static const float LN2 = 0.69314718f;

/* For x within 80 of 0: a power of two, times a Taylor series of what is left. */
INLINE vec exponential(vec x) {
    ints biased = __builtin_convertvector(x * (1 / LN2) + 127.5f, ints);
    vec r = x - __builtin_convertvector(biased - 127, vec) * LN2;
    vec tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)));
    return (1 + r * (1 + r * (0.5f + r * tail))) * (vec)(biased << 23);
}

/* For a normal x above 0: its exponent, and the series of 2 artanh for a mantissa near 1. */
INLINE vec logarithm(vec x) {
    ints exponent = ((ints)x - (ints)all(0.70710678f)) >> 23;
    vec mantissa = (vec)((ints)x - exponent * (1 << 23));
    vec s = (mantissa - 1) / (mantissa + 1), s2 = s * s;
    vec series = s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
    return series + __builtin_convertvector(exponent, vec) * LN2;
}
