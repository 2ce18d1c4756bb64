from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.core.interrupt cimport StopToken

cdef enum Map:
    REGION_MEAN  # Σ v / Σ s over each connected set of equal entries
    TIE_MEAN  # the same over each set of equal entries
    SIGNED_MEAN  # sign(x) times the mean of sign(x) v over each set of equal magnitudes
    BOUNDARY  # Σ v_e sign(x_i − x_j) over the edges e = (i, j) of node i
    BALANCE  # Σ v_j sign(x_i − x_j) over all j
    SHRINKAGE  # −sign(x_i) times v at the rank of |x_i|, the largest first
    GROUP  # v at the group of entry i
    GROUP_SUM  # Σ v over the group of entry i
    GROUP_SCALE  # v times the power of 2 that brings its group's Σ |x| into [½, 1)


# A minimiser, with the arguments that gave it.
cdef struct Solution:
    Py_ssize_t n
    Py_ssize_t n_edges
    const int32_t* index  # each edge's ends, NULL for a chain; or each entry's group
    const double* x
    double lam
    const double* weights  # of the edges or the ranks; NULL for weights of 1
    const double* sample_weight  # NULL for weights of 1


# An entry that shares its value with another, the one that stands for their set.
cdef struct Tie:
    int32_t entry, root


# Each array has n places, but for the table and the sort's scratch space.
cdef struct Workspace:
    Arena arena
    double* terms  # for the caller, and never used here
    double* values
    double* totals
    Tie* ties
    int32_t* entries  # the disjoint sets of a graph's nodes, or the tags for a sort
    int32_t* table  # a hash table of 2**table_bits entries, by value
    int table_bits
    double* keys  # what was sorted, in rising order
    int32_t* order  # the entry at each place of `keys`
    void* sort
    StopToken* token


# Returns whether it could. The caller frees `work.arena`, and sets `work.token`.
cdef bint allocate(Workspace* work, Py_ssize_t n, Map kind) noexcept nogil

# Writes the map of `v`, or its transpose's, to `out`, which has `size` entries and
# overlaps no input. Returns OK or INTERRUPTED.
cdef int apply_to_line(
    Map kind, bint transposed, const Solution* at, const double* v, double* out,
    Py_ssize_t size, Workspace* work,
) noexcept nogil


# A change in each argument, or a gradient with respect to each. Any array may be NULL.
cdef struct Variation:
    double* y
    double lam
    double* weights
    double* sample_weight


# The Jacobian of total variation times `change`. Returns OK or NO_MEMORY. `out` is
# written last, so it may overlap anything.
cdef int tv_jvp(
    const Solution* at, const double* y, const Variation* change, double* out
) noexcept nogil

# The transposed Jacobian times `grad_x`. Returns OK or NO_MEMORY. The arrays of `grad`
# may overlap `grad_x`, and nothing else.
cdef int tv_vjp(
    const Solution* at, const double* y, const double* grad_x, Variation* grad
) noexcept nogil
