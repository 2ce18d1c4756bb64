/* Vector forms of the loops of the sweeps, which compilers do not find themselves.
 * Each does the same operations in the same order, and so gives the same bits. */
#ifndef FUSEDPROX_WARM_VECTOR_H
#define FUSEDPROX_WARM_VECTOR_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A run's arrays, from its first slot. `gains` is NULL where each is 1/2. */
typedef struct {
    const float *last;
    float *next;
    const float *limit, *gains;
    ptrdiff_t length;
    float omega, momentum;
} fusedprox_edges;

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#include <immintrin.h>

#define FUSEDPROX_AVX512 __attribute__((target("avx512f"), flatten))

static inline int fusedprox_use_avx512(void)
{
    const char *disabled = getenv("FUSEDPROX_DISABLE_AVX512");
    return __builtin_cpu_supports("avx512f") && !(disabled && disabled[0] == '1');
}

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

/* The values at the ends of eight edges. The gather instruction is several times slower
 * than this on processors that have been patched against its data leak. */
__attribute__((target("avx2"))) static inline void
fusedprox_gather_ends(const float *values, const int32_t *ends, __m256 *tail,
                      __m256 *head)
{
    uint64_t pair;
#define FETCH(lane)                                                                    \
    memcpy(&pair, ends + 2 * lane, sizeof pair);                                       \
    *tail = _mm256_blend_ps(*tail, _mm256_set1_ps(values[(uint32_t)pair]), 1 << lane); \
    *head = _mm256_blend_ps(*head, _mm256_set1_ps(values[pair >> 32]), 1 << lane);
    *tail = _mm256_set1_ps(values[ends[0]]);
    *head = _mm256_set1_ps(values[ends[1]]);
    FETCH(1) FETCH(2) FETCH(3) FETCH(4) FETCH(5) FETCH(6) FETCH(7)
#undef FETCH
}

/* All the ends are read first, so that no store has to wait for a load. */
__attribute__((target("avx2"))) static inline void
fusedprox_scatter_four(float *values, const int32_t *ends, __m128 tail, __m128 head)
{
    uint64_t pair[4];
    for (int lane = 0; lane < 4; lane++) memcpy(pair + lane, ends + 2 * lane, sizeof *pair);
    for (int lane = 0; lane < 4; lane++) {
        values[(uint32_t)pair[lane]] = tail[lane];
        values[pair[lane] >> 32] = head[lane];
    }
}

/* Does the edges eight at a time, and returns how many that makes. Each step gathers
 * for the next, which fills the wait for its own arithmetic. */
__attribute__((target("avx2"), flatten, noinline, unused)) static ptrdiff_t
fusedprox_relax_pairs_avx2(const fusedprox_edges *run, float *x, const float *inverse,
                           const int32_t *ends)
{
    const fusedprox_edges edges = *run;
    const ptrdiff_t length = edges.length & ~7;
    __m256 next_tail, next_head;
    if (length == 0) return 0;
    fusedprox_gather_ends(x, ends, &next_tail, &next_head);
    for (ptrdiff_t i = 0; i < length; i += 8, ends += 16) {
        __m256 tail = next_tail, head = next_head;
        __m256 last = _mm256_loadu_ps(edges.last + i);
        __m256 limit = _mm256_loadu_ps(edges.limit + i);
        __m256 carried = edges.momentum * (last - _mm256_loadu_ps(edges.next + i));
        __m256 gain = _mm256_set1_ps(edges.omega / 2);
        if (edges.gains) gain = edges.omega * _mm256_loadu_ps(edges.gains + i);
        __m256 flow = last + (carried + gain * (tail - head));
        flow = _mm256_max_ps(_mm256_min_ps(flow, limit), -limit);
        __m256 moved = (flow - last) - carried;
        if (inverse) {
            __m256 tail_inverse, head_inverse;
            fusedprox_gather_ends(inverse, ends, &tail_inverse, &head_inverse);
            tail -= moved * tail_inverse;
            head += moved * head_inverse;
        } else {
            tail -= moved;
            head += moved;
        }
        if (i + 8 < length) fusedprox_gather_ends(x, ends + 16, &next_tail, &next_head);
        _mm256_storeu_ps(edges.next + i, flow);
        fusedprox_scatter_four(x, ends, _mm256_castps256_ps128(tail),
                               _mm256_castps256_ps128(head));
        fusedprox_scatter_four(x, ends + 8, _mm256_extractf128_ps(tail, 1),
                               _mm256_extractf128_ps(head, 1));
    }
    return length;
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
#define FUSEDPROX_AVX512
#define fusedprox_use_avx512() 0
#define fusedprox_relax_lattice_avx512(run, x, inverse, tails, heads) ((void)0)
#define fusedprox_relax_pairs_avx2(run, x, inverse, ends) 0
#define fusedprox_transpose_eight_avx2(to, to_stride, from, from_stride) \
    ((void)(to), (void)(to_stride), (void)(from), (void)(from_stride))
#endif

#endif
