/* The arithmetic of the matrix products: FP32, or a 16-bit form. Only this file knows which.
 *
 * An Operand holds DEPTH inputs for WIDE vectors of pixels. A Sum holds one output for those pixels.
 * arithmetic.py scales the weights so that no Sum overflows, whatever its operands are.
 *
 *   narrow       DEPTH × WIDE vectors of floats, as an Operand
 *   from_bias    a Sum that starts at weights[n]
 *   add_product  a Sum, plus weights[n] times an Operand
 *   rectify      the ReLU of DEPTH Sums, as the next layer's Operand
 *   add_square   a sum of Squares, plus that of a Sum
 *   widen        one vector of a Sum, as floats; widen_squares likewise
 */
#pragma once
#include "vectors.h"

#if defined(IN_INT16)
/* Two 16-bit inputs lie side by side in each lane, and their products are summed in 32 bits. */
enum { SIXTEEN_BITS = 1, INTEGERS = 1, DEPTH = 2, WIDE = 1 };
typedef int32_t Weight;
typedef ints Operand, Sum;
typedef vec Squares;
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
static const float MOST_FEATURE = INT16_MAX, MOST_OPERAND = INT16_MAX;

INLINE Operand narrow(const vec *x) {
    const float rounder = 3 << 22; /* adding it leaves the nearest integer in a float's low bits */
    const words first = (words)(x[0] + rounder), second = (words)(x[1] + rounder);
#if defined(__AVX512BW__) /* the same, in one instruction */
    const Integers both = (Integers)second;
    return (Operand)_mm512_mask_alignr_epi8((Integers)first, 0xCCCCCCCCCCCCCCCC, both, both, 14);
#else
    return (Operand)((first & 0xFFFF) | second << 16);
#endif
}
INLINE Sum from_bias(const Weight *weights, int n) { return weights[n] + (Sum){0}; }
INLINE Sum add_product(Sum sum, const Weight *weights, int n, Operand x) {
#if defined(__AVX512VNNI__) /* from the intrinsic, GCC copies each sum to another register */
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(x), "v"(from_bias(weights, n)));
#elif defined(__AVXVNNI__)
    __asm__("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sum) : "x"(x), "x"(from_bias(weights, n)));
#else
    sum += (Sum)INTEGER(madd_epi16)((Integers)x, (Integers)from_bias(weights, n));
#endif
    return sum;
}
INLINE Operand rectify(const Sum *sums) { /* it keeps the upper half of each */
    words pair = (words)sums[0] >> 16 | ((words)sums[1] & 0xFFFF0000);
    return (Operand)INTEGER(max_epi16)((Integers)pair, (Integers){0});
}
INLINE vec widen(Sum sum, int part) { return __builtin_convertvector(sum, vec); }
INLINE Squares add_square(Squares total, Sum x) { return total + widen(x, 0) * widen(x, 0); }
INLINE vec widen_squares(Squares total, int part) { return total; }

#elif defined(IN_FP16) && defined(__aarch64__)
/* A register holds eight pixels in half precision. */
enum { SIXTEEN_BITS = 1, INTEGERS = 0, DEPTH = 1, WIDE = 2 };
typedef float16_t Weight;
typedef float16x8_t Operand __attribute__((may_alias));
typedef Operand Sum, Squares;

INLINE Operand narrow(const vec *x) { return vcvt_high_f16_f32(vcvt_f16_f32(x[0]), x[1]); }
INLINE Sum from_bias(const Weight *weights, int n) { return vld1q_dup_f16(weights + n); }
/* GCC 11 makes two instructions of vfmaq_laneq_f16, which would cost all that FP16 gains. */
INLINE Sum add_product(Sum sum, const Weight *weights, int n, Operand x) {
    const float16x8_t eight = vld1q_f16(weights + n / 8 * 8);
#define BY_LANE(lane) \
    if (n % 8 == lane) __asm__("fmla %0.8h, %1.8h, %2.h[" #lane "]" : "+w"(sum) : "w"(x), "x"(eight));
    BY_LANE(0) BY_LANE(1) BY_LANE(2) BY_LANE(3) BY_LANE(4) BY_LANE(5) BY_LANE(6) BY_LANE(7)
    return sum;
}
INLINE Operand rectify(const Sum *sums) { return vmaxq_f16(sums[0], (Sum){0}); }
INLINE vec widen(Sum sum, int part) {
    return part ? vcvt_high_f32_f16(sum) : vcvt_f32_f16(vget_low_f16(sum));
}
INLINE Squares add_square(Squares total, Sum x) { return vfmaq_f16(total, x, x); }

#else
/* FP32; or FP16 simulated in it, by rounding every result, so that x86 can gate it for ARM. */
enum { INTEGERS = 0, DEPTH = 1, WIDE = 1 };
typedef vec Operand, Sum, Squares;
#if defined(IN_FP16)
enum { SIXTEEN_BITS = 1 };
typedef uint16_t Weight;
INLINE float as_float(Weight weight) { return _cvtsh_ss(weight); }
INLINE vec rounded(vec x) { return _mm256_cvtph_ps(_mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT)); }
#else
enum { SIXTEEN_BITS = 0 };
typedef float Weight;
INLINE float as_float(Weight weight) { return weight; }
INLINE vec rounded(vec x) { return x; }
INLINE vec widen_squares(Squares total, int part) { return total; }
#endif

INLINE Operand narrow(const vec *x) { return rounded(x[0]); }
INLINE Sum from_bias(const Weight *weights, int n) { return all(as_float(weights[n])); }
INLINE Sum add_product(Sum sum, const Weight *weights, int n, Operand x) {
    return rounded(sum + as_float(weights[n]) * x);
}
INLINE Operand rectify(const Sum *sums) { return larger(sums[0], all(0)); }
INLINE vec widen(Sum sum, int part) { return sum; }
INLINE Squares add_square(Squares total, Sum x) { return rounded(total + x * x); }
#endif

#if defined(IN_FP16)
/* Squares alone can overflow. They stop at the largest number, which is far into the unknown. */
INLINE vec widen_squares(Squares total, int part) { return smaller(widen(total, part), all(65504)); }
#endif
#if !defined(IN_INT16)
static const float MOST_FEATURE = 32, MOST_OPERAND = __builtin_inff();
#endif

enum { PIXELS = WIDE * LANES }; /* in an Operand or a Sum */
#define EACH_PART UNROLLED for (int part = 0; part < WIDE; part++)
