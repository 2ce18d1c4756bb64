from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken

cdef enum:
    MAX_BUCKETS = 1 << 10  # more would thrash the TLB
    # With more values than this, a permutation of them all no longer fits the cache.
    MIN_BUCKETED = 1 << 17


# Bucket b holds the places from starts[b] up to starts[b + 1].
cdef struct Buckets:
    Py_ssize_t count
    int32_t[MAX_BUCKETS + 1] starts


# The bytes of workspace, aligned for doubles, that sorting up to n values needs.
cdef size_t sort_workspace_bytes(Py_ssize_t n) noexcept nogil

# Sorts n < 2**31 finite values into rising order, stably, in O(n) time. Each carries
# its tag along; with `tags` NULL that is its index, so `sorted_tags` is the argsort.
# The outputs must not overlap the inputs. Allocates nothing. Returns OK, unless a
# token is given and stops it.
cdef int sort_tagged(
    const double* values,
    const int32_t* tags,
    Py_ssize_t n,
    double* sorted_values,
    int32_t* sorted_tags,
    void* workspace,
    StopToken* token=*,
) noexcept nogil

# The first step of a sort of n > MIN_BUCKETED values, for a caller that must return to
# their order afterwards. It lists them in buckets of rising value, or of falling
# magnitude, with value i at listed[places[i]]. On most data each bucket fits the cache.
# A bucket keeps its values in their first order, so reading a list back through
# `places` follows one stream a bucket, where a full permutation would miss the cache at
# every value.
cdef int list_in_buckets(
    const double* values,
    Py_ssize_t n,
    bint by_magnitude,
    double* listed,
    int32_t* places,
    Buckets* buckets,
    void* workspace,
    StopToken* token,
) noexcept nogil
