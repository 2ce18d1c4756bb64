/* The loops of pooling.pyx that select entries, which compilers do not vectorise. Those
 * on blocks need AVX2, and use AVX-512 if `wide` is set. They take eight blocks a step,
 * so they may read and overwrite the eight places after the last, which BLOCKS_SKEW
 * provides. Bit k % 8 of gone[k / 8] tells whether block k has joined the next. */
#ifndef FUSEDPROX_POOLING_H
#define FUSEDPROX_POOLING_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "core/avx512.h"

#ifdef FUSEDPROX_BUILDS_AVX2
#include <immintrin.h>

/* Row m lists the lanes whose bit is set in m. AVX2 permutes 32 bits at a time, so a
 * lane of 64 bits is listed as its two halves. */
#define L(lane) 2 * lane, 2 * lane + 1
static const int32_t fusedprox_lanes[16][8] = {
    {0},          {L(0)},             {L(1)},             {L(0), L(1)},
    {L(2)},       {L(0), L(2)},       {L(1), L(2)},       {L(0), L(1), L(2)},
    {L(3)},       {L(0), L(3)},       {L(1), L(3)},       {L(0), L(1), L(3)},
    {L(2), L(3)}, {L(0), L(2), L(3)}, {L(1), L(2), L(3)}, {L(0), L(1), L(2), L(3)},
};
#undef L

FUSEDPROX_AVX2 static inline __m256i fusedprox_load(const void *from)
{
    return _mm256_loadu_si256((const __m256i *)from);
}

/* Stores four words, with those that `mask` chooses first. */
FUSEDPROX_AVX2 static inline void fusedprox_store(void *to, __m256i words, int mask)
{
    __m256i lanes = fusedprox_load(fusedprox_lanes[mask]);
    _mm256_storeu_si256((__m256i *)to, _mm256_permutevar8x32_epi32(words, lanes));
}

/* `blocks_pool` for four pairs, with the same operations in the same order. */
FUSEDPROX_AVX2 static inline int fusedprox_blocks_pool(
    const double *anchor, const double *excess, const double *weight, double lam)
{
    __m256d left = _mm256_loadu_pd(weight), right = _mm256_loadu_pd(weight + 1);
    __m256d step = _mm256_loadu_pd(anchor + 1) - _mm256_loadu_pd(anchor);
    __m256d gap = step * (left * right)
        + (_mm256_loadu_pd(excess + 1) * left - _mm256_loadu_pd(excess) * right);
    __m256d rate = (left + right) * (left * right);
    return _mm256_movemask_pd(_mm256_cmp_pd(gap, _mm256_set1_pd(lam) * rate, _CMP_NGT_UQ));
}

/* Loads once. GCC would load again at each use, which is dear across two cache lines. */
FUSEDPROX_AVX512 static inline __m512d fusedprox_load_eight(const double *from)
{
    __m512d eight = _mm512_loadu_pd(from);
    __asm__("" : "+v"(eight));
    return eight;
}

/* Without `noinline`, Clang would flatten the next two into their callers, which lack
 * AVX-512, and then fail to compile them. */
FUSEDPROX_AVX512 __attribute__((noinline)) static ptrdiff_t fusedprox_find_by_eights(
    const double *anchor, const double *excess, const double *weight, ptrdiff_t n,
    double lam, uint8_t *gone, int64_t *violators)
{
    __m512i places = _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7);
    ptrdiff_t count = 0;
    fusedprox_note_avx512();
    for (ptrdiff_t k = 0; k < n; k += 8, places += 8) {
        __m512d left = fusedprox_load_eight(weight + k);
        __m512d right = fusedprox_load_eight(weight + k + 1);
        __m512d step = _mm512_loadu_pd(anchor + k + 1) - _mm512_loadu_pd(anchor + k);
        __m512d gap = step * (left * right)
            + (_mm512_loadu_pd(excess + k + 1) * left - _mm512_loadu_pd(excess + k) * right);
        __m512d rate = (left + right) * (left * right);
        __mmask8 mask = _mm512_cmp_pd_mask(gap, lam * rate, _CMP_NGT_UQ);
        *gone++ = mask;
        _mm512_storeu_si512(violators + count, _mm512_maskz_compress_epi64(mask, places));
        count += __builtin_popcountll(mask);
    }
    return count;
}

FUSEDPROX_AVX512 __attribute__((noinline)) static ptrdiff_t fusedprox_pack_by_eights(
    double *anchor, double *excess, double *weight, int64_t *end, ptrdiff_t n,
    const uint8_t *gone, ptrdiff_t to)
{
    for (ptrdiff_t k = 0; k < n; k += 8) {
        uint64_t mask = *gone++ ^ 255;
#define PACK(array) _mm512_storeu_si512( \
    array + to, _mm512_maskz_compress_epi64(mask, _mm512_loadu_si512(array + k)))
        PACK(anchor), PACK(excess), PACK(weight), PACK(end);
#undef PACK
        to += __builtin_popcountll(mask);
    }
    return to;
}

/* Lists and marks the blocks that pool with the next one, and returns their number. */
FUSEDPROX_AVX2 static ptrdiff_t fusedprox_find_violators(
    const double *anchor, const double *excess, const double *weight, ptrdiff_t n,
    double lam, uint8_t *gone, int64_t *violators, int wide)
{
    if (wide)
        return fusedprox_find_by_eights(anchor, excess, weight, n, lam, gone, violators);
    __m256i places = _mm256_setr_epi64x(0, 1, 2, 3);
    ptrdiff_t count = 0;
    for (ptrdiff_t k = 0; k < n; k += 8) {
        int marks = 0;
        for (ptrdiff_t i = k; i < k + 8; i += 4, places += 4) {
            int mask = fusedprox_blocks_pool(anchor + i, excess + i, weight + i, lam);
            fusedprox_store(violators + count, places, mask);
            count += __builtin_popcount(mask);
            marks = marks >> 4 | mask << 4;
        }
        *gone++ = (uint8_t)marks;
    }
    return count;
}

/* Moves the blocks that stay to the places from `to` <= 0 on, and returns their end. */
FUSEDPROX_AVX2 static ptrdiff_t fusedprox_pack_blocks(
    double *anchor, double *excess, double *weight, int64_t *end, ptrdiff_t n,
    const uint8_t *gone, ptrdiff_t to, int wide)
{
    if (wide) return fusedprox_pack_by_eights(anchor, excess, weight, end, n, gone, to);
    for (ptrdiff_t k = 0; k < n; k += 8) {
        int kept = ~*gone++;
        for (ptrdiff_t i = k; i < k + 8; i += 4, kept >>= 4) {
            fusedprox_store(anchor + to, fusedprox_load(anchor + i), kept & 15);
            fusedprox_store(excess + to, fusedprox_load(excess + i), kept & 15);
            fusedprox_store(weight + to, fusedprox_load(weight + i), kept & 15);
            fusedprox_store(end + to, fusedprox_load(end + i), kept & 15);
            to += __builtin_popcount(kept & 15);
        }
    }
    return to;
}

/* Repeats *values up to each entry whose byte of `is_last` is 1, and then advances it.
 * It does a prefix of the n entries, and returns its length. */
FUSEDPROX_AVX512 static ptrdiff_t fusedprox_spread_by_eights(
    const double **values, const uint8_t *is_last, ptrdiff_t n, double *out)
{
    const double *next = *values;
    ptrdiff_t k = 0;
    for (; k + 8 <= n; k += 8) {
        uint64_t marks;
        __builtin_prefetch(out + k + 64);
        memcpy(&marks, is_last + k, 8);
        uint64_t sums = marks * 0x0101010101010101; /* byte i sums the marks 0..i */
        __m512i lanes = _mm512_cvtepu8_epi64(_mm_cvtsi64_si128((long long)(sums << 8)));
        _mm512_storeu_pd(out + k, _mm512_permutexvar_pd(lanes, _mm512_loadu_pd(next)));
        next += sums >> 56;
    }
    *values = next;
    return k;
}
#else
#define fusedprox_spread_by_eights(...) 0
#define fusedprox_find_violators(anchor, ...) ((void)(anchor), 0)
#define fusedprox_pack_blocks(anchor, excess, weight, end, n, ...) ((void)(anchor), n)
#endif

#endif
