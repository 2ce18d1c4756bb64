cimport cython
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken


# The sorted-L1 operator on one row of a matrix, with its workspace.
cdef class RowOperator:
    cdef const double[::1] weights
    cdef bint is_lasso  # all weights are equal
    cdef bint is_weighted  # else `s` is not read

    # The caller puts n magnitudes in `y`, and their sample weights in `s`.
    cdef double[::1] y, s, x
    cdef double[::1] scaled_weights, keys, sorted_keys, workspace
    cdef int32_t[::1] order, sorted_tags, group_end

    # x = argmin ½ Σ s_j (x_j − y_j)² + factor Σ_k weights_k x_(k)
    cdef void apply(self, Py_ssize_t n, double factor) noexcept nogil

    # Σ_k weights_k y_(k). Leaves y in rising order in `sorted_keys`, and the
    # permutation in `sorted_tags`.
    cdef double penalty(self, Py_ssize_t n) noexcept nogil

    cdef void divide_and_conquer(self, Py_ssize_t n) noexcept nogil
    cdef Py_ssize_t split(
        self, Py_ssize_t start, Py_ssize_t end, double anchor, double offset
    ) noexcept nogil


# Minimises, over symmetric X and with the sums over off-diagonal entries,
#     ½ Σ_ij metric_i metric_j (X_ij − Z_ij)² + step Σ_i Σ_k weights_k |X_i|_(k)
# Of a symmetric matrix, only the upper triangle is read or written.
@cython.final
cdef class DegreeOperator:
    cdef RowOperator row
    cdef const double[::1] metric
    cdef Py_ssize_t p
    cdef double step

    # Row i's multiplier on its entry j, in magnitude. Each solve starts from these,
    # and any values will do.
    cdef double[:, ::1] multipliers

    # Of the last solve: the penalty at X, without `step`, and the duality gap.
    cdef readonly double penalty, gap
    cdef readonly Py_ssize_t n_sweeps

    # The entries that may be non-zero, as edges. Edge e has the arcs 2e and 2e + 1,
    # one for each of its rows; row i's are arcs[first[i]:first[i + 1]].
    cdef Py_ssize_t n_edges
    cdef int32_t[::1] first, count, arcs, row_of, parent
    cdef double[::1] abs_z, value, pooled_weight  # of an edge: |Z| and |X|
    cdef double[::1] shrink, row_value  # of an arc: its shrinkage, and its row's |X|
    cdef double squared_change  # of `shrink`, in the last sweep

    # Writes X to `x`, and replaces `z` by the shrinkage that the multipliers make:
    # step / (metric_i metric_j) times a feasible dual point, however early it stops.
    cdef int solve(
        self, double[:, ::1] z, double step, double[:, ::1] x, double tolerance,
        Py_ssize_t max_sweeps, StopToken* token,
    ) noexcept nogil

    cdef void soft_threshold(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil
    cdef int screen(self, double[:, ::1] z, StopToken* token) noexcept nogil
    cdef void link_arcs(self) noexcept nogil
    cdef double shrunken(self, Py_ssize_t arc) noexcept nogil
    cdef double edge_weight(self, Py_ssize_t e) noexcept nogil
    cdef int sweep(self, double relaxation, StopToken* token) noexcept nogil
    cdef int pool(self, StopToken* token) noexcept nogil
    cdef void undo_false_ties(self) noexcept nogil
    cdef int measure(self, StopToken* token) noexcept nogil
    cdef void write(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil
