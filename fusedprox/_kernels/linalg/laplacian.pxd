from libc.stdint cimport int32_t, int64_t

from fusedprox._kernels.core.interrupt cimport StopToken


# Part of a supernode: adjacent columns of the factor that have the same rows below. Its
# values are (height, width), and its first rows are its own columns, pivots included.
cdef struct Panel:
    int32_t width, height
    int64_t first_row, first_value


cdef class Elimination:
    cdef readonly int64_t size
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] neighbors, edge_ids
    cdef Panel[::1] panels
    cdef int32_t[::1] panel_of, rows
    cdef int64_t n_values


cdef class LaplacianFactor:
    cdef Elimination plan
    cdef const double[::1] diagonal
    cdef double[::1] values, updates
    # For each panel: its first row still to be used, and a linked list of the earlier
    # panels whose next update goes to it.
    cdef int32_t[::1] cursor, waiting, next_waiting

    # The Laplacian's weights are conductance * rho, by edge id. An interrupt leaves the
    # factor unusable.
    cdef void factor(
        self, const double* conductance, const double* rho, StopToken* token
    ) noexcept nogil
    # Overwrites the (n, p) array b with the solution.
    cdef void solve(self, double* b, Py_ssize_t p, StopToken* token) noexcept nogil
