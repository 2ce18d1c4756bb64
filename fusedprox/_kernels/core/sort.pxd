from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken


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
