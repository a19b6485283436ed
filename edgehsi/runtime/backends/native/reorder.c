/* From the ways in which cameras store counts to the one that the kernel reads: native BIL. */
#include "kernel.h"

#if defined(__x86_64__)
typedef __m128i Row;
#define ZIP(half, bits, a, b) ((half) ? _mm_unpackhi_epi##bits(a, b) : _mm_unpacklo_epi##bits(a, b))
#else
typedef uint8x16_t Row;
#define ZIP_AS(name, type, a, b) (Row) name((type)(a), (type)(b))
#define ZIP(half, bits, a, b)                                        \
    ((half) ? ZIP_AS(vzip2q_u##bits, __typeof__(vdupq_n_u##bits(0)), a, b) \
            : ZIP_AS(vzip1q_u##bits, __typeof__(vdupq_n_u##bits(0)), a, b))
#endif
enum { ROW_BYTES = sizeof(Row) };

/* Alternate the values in the first or the second half of two rows. */
INLINE Row zip(int half, int size, Row a, Row b) {
    return size == 1 ? ZIP(half, 8, a, b) : size == 2 ? ZIP(half, 16, a, b) : ZIP(half, 32, a, b);
}

/* A square that is one Row wide. The pitches are in bytes. */
INLINE void transpose_square(const char *from, int64_t from_pitch, char *to, int64_t to_pitch,
                             int size) {
    const int side = ROW_BYTES / size;
    Row rows[ROW_BYTES], zipped[ROW_BYTES];
    UNROLLED for (int n = 0; n < side; n++) __builtin_memcpy(rows + n, from + n * from_pitch, ROW_BYTES);
    UNROLLED for (int round = 0; round < __builtin_ctz(side); round++) {
        UNROLLED for (int n = 0; n < side; n++)
            zipped[n] = zip(n % 2, size, rows[n / 2], rows[(n + side) / 2]);
        UNROLLED for (int n = 0; n < side; n++) rows[n] = zipped[n];
    }
    UNROLLED for (int n = 0; n < side; n++) __builtin_memcpy(to + n * to_pitch, rows + n, ROW_BYTES);
}

/* Where a square starts: the last one overlaps the one before. */
INLINE int64_t inside(int64_t start, int64_t side, int64_t end) {
    return start + side < end ? start : end - side;
}

/* It takes a cache line's worth of samples at a time, so that each line of `to` is written once. */
INLINE void transpose_line(const char *from, char *to, int64_t samples, int64_t bands, int size) {
    const int64_t side = ROW_BYTES / size, strip = 64 / size;
    for (int64_t first = 0; first < samples; first += strip)
        for (int64_t band = 0; band < bands; band += side)
            for (int64_t sample = first; sample < first + strip && sample < samples; sample += side) {
                const int64_t b = inside(band, side, bands), s = inside(sample, side, samples);
                /* Meanwhile, fetch the next strip in the order in which it lies. */
                const int64_t ahead = (first + strip) * bands + band * strip + (sample - first) * side;
                for (int64_t n = 0; n < side * ROW_BYTES; n += 64)
                    __builtin_prefetch((void *)((uintptr_t)from + ahead * size + n), 0, 2);
                transpose_square(from + (s * bands + b) * size, bands * size,
                                 to + (b * samples + s) * size, samples * size, size);
            }
}

/* From BIP to BIL, for values of 1, 2 or 4 bytes. A line must be at least a square each way. */
int transpose(int64_t lines, int64_t samples, int64_t bands, int64_t size, const char *from,
              int64_t from_bytes, char *to, int64_t to_bytes) {
    if (!within(lines, 0, MOST_LINES) || !within(samples, ROW_BYTES, MOST_SAMPLES) ||
        !within(bands, ROW_BYTES, MOST_BANDS) || (size != 1 && size != 2 && size != 4))
        return SIZE_MISMATCH;
    const int64_t line_bytes = samples * bands * size;
    if (from_bytes < lines * line_bytes || to_bytes < lines * line_bytes) return SIZE_MISMATCH;
    for (; lines--; from += line_bytes, to += line_bytes) {
        if (size == 1) transpose_line(from, to, samples, bands, 1);
        else if (size == 2) transpose_line(from, to, samples, bands, 2);
        else transpose_line(from, to, samples, bands, 4);
    }
    return 0;
}

/* Reverse the bytes of each value of 2 or 4. `to` may be `from`. */
int swap_bytes(int64_t size, const char *from, int64_t bytes, char *to, int64_t to_bytes) {
    typedef uint16_t Two __attribute__((aligned(1), may_alias));
    typedef uint32_t Four __attribute__((aligned(1), may_alias));
    if ((size != 2 && size != 4) || to_bytes < bytes) return SIZE_MISMATCH;
    if (size == 2)
        for (int64_t n = 0; n < bytes / 2; n++) ((Two *)to)[n] = __builtin_bswap16(((Two *)from)[n]);
    else
        for (int64_t n = 0; n < bytes / 4; n++) ((Four *)to)[n] = __builtin_bswap32(((Four *)from)[n]);
    return 0;
}

/* GenICam's "Packed" formats have two pixels in three bytes: the high 8 bits of each, and between
 * them a half-byte of low bits each. Mono12p is one stream of bits, lowest first. */
INLINE void unpack_pairs(const uint8_t *restrict from, uint16_t *restrict to, int64_t pairs,
                         int bits, int is_stream) {
    const int low = bits - 8, mask = (1 << low) - 1;
    for (int64_t n = 0; n < pairs; n++) {
        const uint16_t first = from[3 * n], middle = from[3 * n + 1], last = from[3 * n + 2];
        to[2 * n] = is_stream ? (middle & mask) << 8 | first : first << low | (middle & mask);
        to[2 * n + 1] = last << low | (middle >> 4 & mask);
    }
}

/* Mono10p is a stream too, with four pixels in five bytes. The order of bytes is little-endian. */
INLINE void unpack_fours(const uint8_t *restrict from, uint16_t *restrict to, int64_t fours) {
    for (int64_t n = 0; n < fours; n++) {
        uint32_t low;
        __builtin_memcpy(&low, from + 5 * n, 4);
        const uint64_t x = low | (uint64_t)from[5 * n + 4] << 32;
        const uint64_t halves = (x & 0xFFFFF) | x >> 20 << 32;
        const uint64_t words = (halves & 0x3FF000003FF) | (halves << 6 & 0x3FF000003FF0000);
        __builtin_memcpy(to + 4 * n, &words, 8);
    }
}

/* Unpack the whole groups of pixels, of 10 or 12 bits, in some bytes. */
int unpack_pixels(int64_t bits, int64_t is_stream, const uint8_t *from, int64_t bytes, uint16_t *to,
                  int64_t to_bytes) {
    const int in_fours = bits == 10 && is_stream;
    if ((bits != 10 && bits != 12) || to_bytes < (in_fours ? bytes / 5 * 8 : bytes / 3 * 4))
        return SIZE_MISMATCH;
    if (in_fours) unpack_fours(from, to, bytes / 5);
    else if (is_stream) unpack_pairs(from, to, bytes / 3, 12, 1);
    else if (bits == 12) unpack_pairs(from, to, bytes / 3, 12, 0);
    else unpack_pairs(from, to, bytes / 3, 10, 0);
    return 0;
}
