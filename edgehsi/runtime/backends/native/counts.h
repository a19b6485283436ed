/* A camera's counts, in each type that the kernel reads where it lies. */
#pragma once
#include "vectors.h"

enum { FLOAT32, UINT16, INT16, UINT8 };

INLINE int size_of(int type) { return type == FLOAT32 ? 4 : type == UINT8 ? 1 : 2; }

/* The first `lanes` counts at an address, and then zeros. */
INLINE vec counts(const char *at, int type, int lanes) {
    union {
        float f32[LANES];
        uint16_t u16[LANES];
        int16_t i16[LANES];
        uint8_t u8[LANES];
    } raw = {0};
    ints wide;
    if (lanes > 0) __builtin_memcpy(&raw, at, (lanes < LANES ? lanes : LANES) * size_of(type));
    if (type == FLOAT32) return AT(raw.f32);
#if defined(__aarch64__) /* it converts slowly, so each count is made the low half of 2^23 */
    const uint16x8_t low = vcombine_u16(vld1_u16(raw.u16), vdup_n_u16(0));
    if (type == UINT16) return (vec)vzip1q_u16(low, vdupq_n_u16(0x4B00)) - (1 << 23);
#endif
    for (int n = 0; n < LANES; n++)
        wide[n] = type == UINT16 ? raw.u16[n] : type == INT16 ? raw.i16[n] : raw.u8[n];
    return __builtin_convertvector(wide, vec);
}
