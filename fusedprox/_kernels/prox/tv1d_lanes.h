/* The loops of tv1d_lanes.pyx, for AVX-512. */
#ifndef FUSEDPROX_TV1D_LANES_H
#define FUSEDPROX_TV1D_LANES_H

#include <stddef.h>
#include <stdint.h>

#include "core/avx512.h"

#ifdef FUSEDPROX_BUILDS_AVX2
#include <immintrin.h>

/* Eight copies of the state of `scan` in tv1d.pyx. Each has read the nodes start..k. Its
 * two ends are kept as the starts that would follow them, with the data there, because
 * a second gather would cost more. */
typedef struct {
    __m512i start, stop, k, after_low, after_high;
    __m512d dual, anchor, excess, weight, low, high, y_after_low, y_after_high;
    __mmask8 active, low_moved, high_moved;
} fusedprox_scans;

/* The plateaus that have closed, in any order. */
typedef struct {
    int64_t *starts;
    double *levels;
} fusedprox_plateaus;

/* Opens a plateau at `start` in the lanes of `mask`. */
FUSEDPROX_AVX512 static inline void fusedprox_open_plateau(
    fusedprox_scans *s, __mmask8 mask, __m512d lam)
{
    s->k = _mm512_mask_mov_epi64(s->k, mask, s->start);
    s->low_moved |= mask;
    s->high_moved |= mask;
    s->excess = _mm512_maskz_mov_pd(~mask, s->excess);
    s->weight = _mm512_mask_mov_pd(s->weight, mask, _mm512_set1_pd(1.0));
    s->low = _mm512_mask_mov_pd(s->low, mask, -(s->dual + lam));
    s->high = _mm512_mask_mov_pd(s->high, mask, lam - s->dual);
    s->active = _mm512_cmplt_epi64_mask(s->k, s->stop);
}

/* Reads one node in each active lane, with the arithmetic of `scan`. */
FUSEDPROX_AVX512 static inline void fusedprox_step_scans(
    fusedprox_scans *s, const double *y, __m512d lam, fusedprox_plateaus *closed)
{
    s->k += 1;
    __m512d value = _mm512_mask_i64gather_pd(lam, s->active, s->k, y, 8);
    s->after_low = _mm512_mask_mov_epi64(s->after_low, s->low_moved, s->k);
    s->after_high = _mm512_mask_mov_epi64(s->after_high, s->high_moved, s->k);
    s->y_after_low = _mm512_mask_mov_pd(s->y_after_low, s->low_moved, value);
    s->y_after_high = _mm512_mask_mov_pd(s->y_after_high, s->high_moved, value);
    s->excess += value - s->anchor;
    s->weight += 1.0;
    __m512d inverse = 1.0 / s->weight;
    __m512d floor = (s->excess - (s->dual + lam)) * inverse;
    __m512d ceiling = (s->excess + (lam - s->dual)) * inverse;

    __mmask8 up = _mm512_mask_cmp_pd_mask(s->active, floor, s->high, _CMP_GT_OQ);
    __mmask8 down = _mm512_mask_cmp_pd_mask(s->active, ceiling, s->low, _CMP_LT_OQ);
    __m512d level = s->anchor + _mm512_mask_mov_pd(s->low, up, s->high);
    _mm512_storeu_si512(closed->starts, _mm512_maskz_compress_epi64(up | down, s->start));
    _mm512_storeu_pd(closed->levels, _mm512_maskz_compress_pd(up | down, level));
    closed->starts += __builtin_popcount(up | down);
    closed->levels += __builtin_popcount(up | down);
    s->anchor = _mm512_mask_mov_pd(s->anchor, up, s->y_after_high);
    s->anchor = _mm512_mask_mov_pd(s->anchor, down, s->y_after_low);
    s->start = _mm512_mask_mov_epi64(s->start, up, s->after_high);
    s->start = _mm512_mask_mov_epi64(s->start, down, s->after_low);
    s->dual = _mm512_mask_mov_pd(_mm512_mask_mov_pd(s->dual, up, lam), down, -lam);

    s->low_moved = _mm512_cmp_pd_mask(floor, s->low, _CMP_GE_OQ);
    s->high_moved = _mm512_cmp_pd_mask(ceiling, s->high, _CMP_LE_OQ);
    s->low = _mm512_max_pd(floor, s->low);
    s->high = _mm512_min_pd(ceiling, s->high);
    fusedprox_open_plateau(s, up | down, lam);
}

/* Each step waits for the one before, so two vectors take turns. */
FUSEDPROX_AVX512 static ptrdiff_t fusedprox_run_lanes(
    const double *y, double lam, const int64_t *bounds, ptrdiff_t max_steps,
    int64_t *reached, double *duals, int64_t *starts, double *levels)
{
    fusedprox_plateaus closed = {starts, levels};
    uintptr_t ahead = (uintptr_t)(y + bounds[16]);
    fusedprox_scans scans[2] = {0};
    __m512d lams = _mm512_set1_pd(lam);
    fusedprox_note_avx512();
    for (int v = 0; v < 2; v++) {
        scans[v].start = _mm512_loadu_si512(bounds + 8 * v);
        scans[v].stop = _mm512_loadu_si512(bounds + 8 * v + 1);
        scans[v].dual = _mm512_loadu_pd(duals + 8 * v);
        scans[v].anchor = _mm512_i64gather_pd(scans[v].start, y, 8);
        fusedprox_open_plateau(scans + v, 0xFF, lams);
    }
    while ((scans[0].active | scans[1].active) && max_steps-- > 0) {
        fusedprox_prefetch((const void *)(ahead += 64)); /* for the next call */
        fusedprox_step_scans(scans, y, lams, &closed);
        fusedprox_step_scans(scans + 1, y, lams, &closed);
    }
    for (int v = 0; v < 2; v++) {
        _mm512_storeu_si512(reached + 8 * v, scans[v].start);
        _mm512_storeu_pd(duals + 8 * v, scans[v].dual);
    }
    return closed.starts - starts;
}

/* Gives each lane that holds NaN the value in the lane that `source` names. */
FUSEDPROX_AVX512 static inline __m512d fusedprox_fill_from(
    __m512d to, __m512i source, __m512d from)
{
    __mmask8 missing = _mm512_cmp_pd_mask(to, to, _CMP_UNORD_Q);
    return _mm512_mask_permutexvar_pd(to, missing, source, from);
}

FUSEDPROX_AVX512 static void fusedprox_fill_forward(
    const double *levels, ptrdiff_t n, double *x)
{
    __m512d before = _mm512_setzero_pd();
    for (ptrdiff_t k = 0; k < n; k += 8) {
        __mmask8 inside = n - k >= 8 ? 0xFF : (1 << (n - k)) - 1;
        __m512d v = _mm512_maskz_loadu_pd(inside, levels + k);
        v = fusedprox_fill_from(v, _mm512_setr_epi64(0, 0, 1, 2, 3, 4, 5, 6), v);
        v = fusedprox_fill_from(v, _mm512_setr_epi64(0, 0, 0, 1, 2, 3, 4, 5), v);
        v = fusedprox_fill_from(v, _mm512_setr_epi64(0, 0, 0, 0, 0, 1, 2, 3), v);
        before = fusedprox_fill_from(v, _mm512_set1_epi64(7), before);
        _mm512_mask_storeu_pd(x + k, inside, before);
    }
}

#else
/* These are never called. Saying so stops a warning that their outputs are unset. */
#define fusedprox_run_lanes(...) (abort(), 0)
#define fusedprox_fill_forward(...) ((void)0)
#endif

#endif
