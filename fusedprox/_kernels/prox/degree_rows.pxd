from libc.stdint cimport int32_t


# The sorted-L1 operator on one row of a matrix, with its workspace.
cdef class RowOperator:
    cdef const double[::1] weights
    cdef bint is_lasso  # all weights are equal
    cdef bint has_masses  # else `mass` is not read

    # The caller fills the first n of `y`, with magnitudes, and of `mass`.
    cdef double[::1] y, mass, x
    cdef double[::1] scaled_weights, keys, sorted_keys, workspace
    cdef int32_t[::1] order, sorted_tags, run_end

    # x = argmin ½ Σ mass_j (x_j − y_j)² + factor Σ_k weights_k x_(k)
    cdef void apply(self, Py_ssize_t n, double factor) noexcept nogil

    # Σ_k weights_k y_(k). Leaves y in rising order in `sorted_keys`, and the
    # permutation in `sorted_tags`.
    cdef double penalty(self, Py_ssize_t n) noexcept nogil

    cdef void divide_and_conquer(self, Py_ssize_t n) noexcept nogil
    cdef Py_ssize_t split(
        self, Py_ssize_t start, Py_ssize_t end, double anchor, double offset
    ) noexcept nogil
