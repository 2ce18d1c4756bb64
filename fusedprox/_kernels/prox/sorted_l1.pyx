"""The proximal operator of the sorted L1 norm.

Sort the magnitudes, subtract the weights, pool the violators and clip at zero: Bogdan
et al., "SLOPE: adaptive variable selection via convex optimization", 2015, and Defazio
and Caetano, "A convex formulation for learning scale-free networks via submodular
relaxation", 2012.

If every magnitude from some rank down is at most its weight, all those end at zero and
move no other. A histogram finds such a rank, so that only the rest need sorting.
"""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.string cimport memset

from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport POLL_MASK, StopToken, interrupted
from fusedprox._kernels.core.pooling cimport (
    BlockArrays,
    block_mean,
    blocks_bytes,
    blocks_in,
    get_block,
    push_block,
    single_block,
)
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.vector cimport is_plain_vector
from fusedprox._kernels.prox.tv1d cimport shrunk

cnp.import_array()

cdef enum:
    MAX_BINS = 1024  # the counts stay in the first level of cache
    ENTRIES_A_BIN = 4  # finer bins would cost more than the sorting that they save
    # Fewer entries than this are sorted without a histogram.
    MIN_SCREENED = 32

# A first weight above this outweighs the sum of any data.
cdef double MAX_WEIGHT = 1e160


cdef bint weights_fall(const double* weights, Py_ssize_t n) noexcept nogil:
    cdef double verdict = 1.0  # a double, so that the loop vectorises
    cdef Py_ssize_t k
    for k in range(1, n):
        verdict = verdict if weights[k - 1] >= weights[k] else 0.0
    return n == 0 or (verdict == 1.0 and weights[n - 1] >= 0)


cdef double zero_threshold(
    const double* y, const double* weights, Py_ssize_t n
) noexcept nogil:
    # Returns a magnitude at or below which every entry ends at zero.
    cdef int32_t[MAX_BINS + 2] counts
    cdef Py_ssize_t n_bins = min(n // ENTRIES_A_BIN, MAX_BINS), rank = n, b = 0, i
    cdef double lowest = weights[n - 1], width, scale, place
    if n < MIN_SCREENED:
        return lowest
    width = (weights[0] - lowest) / n_bins
    scale = 1.0 / width
    if scale > DBL_MAX:
        return lowest

    # Bin b has the magnitudes below lowest + b * width that no earlier bin has.
    memset(counts, 0, (n_bins + 2) * sizeof(int32_t))
    for i in range(n):
        place = (fabs(y[i]) - lowest) * scale + 1.0
        counts[<int32_t>min(max(place, 0.0), n_bins + 1.0)] += 1
    # Invariant: `rank` entries are in bin b or above, and all below end at zero.
    while b <= n_bins and (counts[b] == 0 or lowest + b * width <= weights[rank - 1]):
        rank -= counts[b]
        b += 1
    # Half a bin short, since rounding decides the bin of an entry on an edge.
    return lowest + max(b - 1.5, 0.0) * width


cdef size_t sorted_l1_workspace_bytes(Py_ssize_t n) noexcept nogil:
    # The sort's input and scratch space later hold the blocks.
    cdef size_t tagged = (n + (n + 1) // 2) * sizeof(double)
    return tagged + max(tagged + sort_workspace_bytes(n), blocks_bytes(n))


cdef int solve_sorted_l1(
    const double* y,
    const double* weights,
    Py_ssize_t n,
    double* out,
    void* workspace,
    StopToken* token=NULL,
) noexcept nogil:
    cdef Py_ssize_t tagged = n + (n + 1) // 2, kept = 0, depth = 0, start = 0, i, k, b
    cdef double* sorted_keys = <double*>workspace
    cdef double* keys = sorted_keys + tagged
    cdef int32_t* tags = <int32_t*>(keys + n)
    cdef void* scratch = keys + tagged
    cdef BlockArrays blocks = blocks_in(keys, n)  # once the sort has read its input
    cdef int32_t* order
    cdef int32_t negative
    cdef double threshold = weights[0], magnitude
    cdef double[2] signed_values
    if threshold == weights[n - 1] or threshold > MAX_WEIGHT:
        for i in range(n):
            out[i] = shrunk(y[i], threshold)
        return OK

    threshold = zero_threshold(y, weights, n)
    for i in range(n):
        tags[kept] = <int32_t>i
        kept += fabs(y[i]) > threshold
    # Keys rise as magnitudes fall. A tag is the index, inverted for a negative entry.
    for k in range(kept):
        keys[k] = -fabs(y[tags[k]])
        tags[k] ^= -<int32_t>(y[tags[k]] < 0)
    order = <int32_t*>(sorted_keys + kept)
    if sort_tagged(keys, tags, kept, sorted_keys, order, scratch, token) != OK:
        return INTERRUPTED
    for k in range(kept):
        if k & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        depth = push_block(
            blocks, depth, single_block(sorted_keys[k] + weights[k], 1.0, k), 0.0
        )

    memset(out, 0, n * sizeof(double))
    for b in range(depth):
        magnitude = -block_mean(get_block(blocks, b))
        if magnitude <= 0:
            break
        signed_values[0], signed_values[1] = magnitude, -magnitude
        for k in range(start, blocks.end[b]):
            if k & POLL_MASK == POLL_MASK and interrupted(token):
                return INTERRUPTED
            negative = order[k] < 0
            out[order[k] ^ -negative] = signed_values[negative]
        start = blocks.end[b]
    return OK


def are_falling_weights(weights, Py_ssize_t n):
    """Tell whether `SortedL1Operator` can take `weights` with no conversion."""
    return (
        is_plain_vector(weights, cnp.NPY_DOUBLE)
        and cnp.PyArray_SIZE(weights) == n
        and weights_fall(<const double*>cnp.PyArray_DATA(weights), n)
    )


cdef class SortedL1Operator(LineOperator):
    """The sorted L1 operator, for `apply_lines`. Weights are contiguous float64."""

    cdef const double* weights
    cdef object array

    def __init__(self, cnp.ndarray weights not None):
        self.nanoseconds_an_entry = 15
        self.array = weights
        self.weights = <const double*>cnp.PyArray_DATA(weights)

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return sorted_l1_workspace_bytes(n)

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        return solve_sorted_l1(y, self.weights, n, out, workspace, token)
