/* A camera's counts, in each type that the kernel reads where it lies. */
#pragma once
#include "vectors.h"

enum { FLOAT32, UINT16, INT16, UINT8 };

INLINE int size_of(int type) { return type == FLOAT32 ? 4 : type == UINT8 ? 1 : 2; }

#if defined(__aarch64__) /* it converts slowly, so each count is made the low half of 2^23 */
INLINE vec widened(uint16x4_t counts) {
    return (vec)vzip1q_u16(vcombine_u16(counts, vdup_n_u16(0)), vdupq_n_u16(0x4B00)) - (1 << 23);
}
#endif

/* The first `lanes` counts at an address, and then zeros. */
INLINE vec counts(const char *at, int type, int lanes) {
    union {
        float f32[LANES];
        uint16_t u16[LANES];
        int16_t i16[LANES];
        uint8_t u8[LANES];
    } raw = {0};
    ints wide;
    /* GCC would copy a whole vector through the stack in halves, and then stall on loading it. */
    typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(1), may_alias));
    if (type == FLOAT32 && lanes >= LANES) return *(const Unaligned *)at;
#if defined(__aarch64__) /* GCC 11 would take a whole vector through the stack */
    if (type == UINT16 && lanes >= LANES) return widened(vld1_u16((const uint16_t *)at));
#endif
    if (lanes > 0) __builtin_memcpy(&raw, at, (lanes < LANES ? lanes : LANES) * size_of(type));
    if (type == FLOAT32) return AT(raw.f32);
#if defined(__aarch64__)
    if (type == UINT16) return widened(vld1_u16(raw.u16));
#endif
    for (int n = 0; n < LANES; n++)
        wide[n] = type == UINT16 ? raw.u16[n] : type == INT16 ? raw.i16[n] : raw.u8[n];
    return __builtin_convertvector(wide, vec);
}
