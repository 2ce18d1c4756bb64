/* Vector forms of the loops of the sweeps, which compilers do not find themselves.
 * Each does the same operations in the same order, and so gives the same bits. */
#ifndef FUSEDPROX_WARM_VECTOR_H
#define FUSEDPROX_WARM_VECTOR_H

#include <stddef.h>
#include <stdint.h>

#include "core/avx512.h"

/* A flag on the first of eight heads, which is above every place. */
#define FUSEDPROX_SHARES_NODES (1 << 30)

/* A run's arrays, from its first slot. `gains` is NULL where each is 1/2. */
typedef struct {
    const float *last;
    float *next;
    const float *limit, *gains;
    ptrdiff_t length;
    float omega, momentum;
} fusedprox_edges;

#ifdef FUSEDPROX_BUILDS_AVX2
#include <immintrin.h>

/* Does those of the edges i..i + 16 that are in the mask. `inverse` has 1 / weight,
 * or is NULL for unit weights. */
__attribute__((target("avx512f"))) static inline void
fusedprox_relax_sixteen(fusedprox_edges edges, float *x, const float *inverse,
                        ptrdiff_t tails, ptrdiff_t heads, ptrdiff_t i, __mmask16 mask)
{
#define LOAD(array) _mm512_maskz_loadu_ps(mask, (array) + i)
    __m512 tail = LOAD(x + tails), head = LOAD(x + heads);
    __m512 last = LOAD(edges.last), limit = LOAD(edges.limit);
    __m512 carried = edges.momentum * (last - LOAD(edges.next));
    __m512 gain = _mm512_set1_ps(edges.omega / 2);
    if (inverse) gain = edges.omega * LOAD(edges.gains);
    __m512 flow = last + (carried + gain * (tail - head));
    flow = _mm512_max_ps(_mm512_min_ps(flow, limit), -limit);
    __m512 moved = (flow - last) - carried;
    if (inverse) {
        tail -= moved * LOAD(inverse + tails);
        head += moved * LOAD(inverse + heads);
    } else {
        tail -= moved;
        head += moved;
    }
#undef LOAD
    _mm512_mask_storeu_ps(edges.next + i, mask, flow);
    _mm512_mask_storeu_ps(x + tails + i, mask, tail);
    _mm512_mask_storeu_ps(x + heads + i, mask, head);
}

__attribute__((target("avx512f"))) static inline void
fusedprox_relax_lattice_avx512(const fusedprox_edges *run, float *x,
                               const float *inverse, ptrdiff_t tails, ptrdiff_t heads)
{
    const fusedprox_edges edges = *run;
    ptrdiff_t i;
    for (i = 0; i + 16 <= edges.length; i += 16)
        fusedprox_relax_sixteen(edges, x, inverse, tails, heads, i, 0xFFFF);
    if (i < edges.length)
        fusedprox_relax_sixteen(edges, x, inverse, tails, heads, i,
                                (1 << (edges.length - i)) - 1);
}

/* The gather instruction is several times slower than this on processors that have been
 * patched against its data leak. */
__attribute__((target("avx2"))) static inline __m256
fusedprox_gather_eight(const float *values, const volatile uint32_t *places)
{
#define ONE(lane) _mm256_set1_ps(values[places[lane]])
#define TWO(lane) _mm256_blend_ps(ONE(lane), ONE(lane + 1), 2 << (lane))
#define FOUR(lane) _mm256_blend_ps(TWO(lane), TWO(lane + 2), 12 << (lane))
    return _mm256_blend_ps(FOUR(0), FOUR(4), 0xF0);
#undef FOUR
#undef TWO
#undef ONE
}

/* Does the edges of a diagonal from i on, eight at a time. Stops where fewer are left or
 * the next eight share nodes, and returns that index. */
__attribute__((target("avx2"))) static inline ptrdiff_t
fusedprox_relax_eights(fusedprox_edges edges, float *x, const float *inverse,
                       ptrdiff_t tails, const int32_t *heads, ptrdiff_t i)
{
    for (; i + 8 <= edges.length && heads[i] < FUSEDPROX_SHARES_NODES; i += 8) {
        /* The heads are read twice, since a compiler would keep them on the stack. */
        const volatile uint32_t *places = (const uint32_t *)heads + i;
        __m256 tail = _mm256_loadu_ps(x + tails + i);
        __m256 head = fusedprox_gather_eight(x, places);
        __m256 last = _mm256_loadu_ps(edges.last + i);
        __m256 limit = _mm256_loadu_ps(edges.limit + i);
        __m256 carried = edges.momentum * (last - _mm256_loadu_ps(edges.next + i));
        __m256 gain = _mm256_set1_ps(edges.omega / 2);
        if (edges.gains) gain = edges.omega * _mm256_loadu_ps(edges.gains + i);
        __m256 flow = last + (carried + gain * (tail - head));
        flow = _mm256_max_ps(_mm256_min_ps(flow, limit), -limit);
        __m256 moved = (flow - last) - carried;
        if (inverse) {
            tail -= moved * _mm256_loadu_ps(inverse + tails + i);
            head += moved * fusedprox_gather_eight(inverse, places);
        } else {
            tail -= moved;
            head += moved;
        }
        size_t again[8];
        for (int lane = 0; lane < 8; lane++) again[lane] = places[lane];
        _mm256_storeu_ps(edges.next + i, flow);
        _mm256_storeu_ps(x + tails + i, tail);
        const __m128 low = _mm256_castps256_ps128(head);
        const __m128 high = _mm256_extractf128_ps(head, 1);
        for (int lane = 0; lane < 4; lane++) x[again[lane]] = low[lane];
        for (int lane = 0; lane < 4; lane++) x[again[4 + lane]] = high[lane];
    }
    return i;
}

__attribute__((target("avx2"), flatten, noinline, unused)) static ptrdiff_t
fusedprox_relax_diagonal_avx2(const fusedprox_edges *run, float *x, const float *inverse,
                              ptrdiff_t tails, const int32_t *heads, ptrdiff_t i)
{
    /* Without gains there are no weights, and the compiler drops both from this loop. */
    if (!run->gains) return fusedprox_relax_eights(*run, x, NULL, tails, heads, i);
    return fusedprox_relax_eights(*run, x, inverse, tails, heads, i);
}

/* Sets to[i * to_stride + j] = from[j * from_stride + i] for i and j below 8. */
__attribute__((target("avx2"))) static inline void
fusedprox_transpose_eight_avx2(float *to, ptrdiff_t to_stride, const float *from,
                               ptrdiff_t from_stride)
{
    for (int half = 0; half < 2; half++, from += 4, to += 4 * to_stride) {
#define ROWS(j)                                                                        \
    _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(from + j * from_stride)), \
                         _mm_loadu_ps(from + (j + 4) * from_stride), 1)
        __m256 a = ROWS(0), b = ROWS(1), c = ROWS(2), d = ROWS(3);
#undef ROWS
        __m256 ab_low = _mm256_unpacklo_ps(a, b), ab_high = _mm256_unpackhi_ps(a, b);
        __m256 cd_low = _mm256_unpacklo_ps(c, d), cd_high = _mm256_unpackhi_ps(c, d);
        _mm256_storeu_ps(to, _mm256_shuffle_ps(ab_low, cd_low, 0x44));
        _mm256_storeu_ps(to + to_stride, _mm256_shuffle_ps(ab_low, cd_low, 0xEE));
        _mm256_storeu_ps(to + 2 * to_stride, _mm256_shuffle_ps(ab_high, cd_high, 0x44));
        _mm256_storeu_ps(to + 3 * to_stride, _mm256_shuffle_ps(ab_high, cd_high, 0xEE));
    }
}

#else
#define fusedprox_relax_lattice_avx512(run, x, inverse, tails, heads) ((void)0)
#define fusedprox_relax_diagonal_avx2(run, x, inverse, tails, heads, i) (i)
#define fusedprox_transpose_eight_avx2(to, to_stride, from, from_stride) \
    ((void)(to), (void)(to_stride), (void)(from), (void)(from_stride))
#endif

#endif
