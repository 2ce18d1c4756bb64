from libc.stdint cimport int32_t

from fusedprox._kernels.prox.degree_rows cimport RowOperator
from fusedprox._kernels.core.interrupt cimport StopToken


# Minimises, over symmetric X and with the sums over off-diagonal entries,
#     ½ Σ_ij mass_i mass_j (X_ij − Z_ij)² + step Σ_i Σ_k weights_k |X_i|_(k)
# Of a symmetric matrix, only the upper triangle is read or written.
cdef class DegreeOperator:
    cdef RowOperator row
    cdef const double[::1] mass
    cdef Py_ssize_t p
    cdef double step

    # Row i's multiplier on its entry j, in magnitude. Each solve starts from these,
    # and any values will do.
    cdef double[:, ::1] multipliers

    # Of the last solve: the penalty at X, without `step`, and the duality gap.
    cdef readonly double penalty, gap
    cdef readonly Py_ssize_t n_sweeps

    # The entries that may be non-zero, as edges. Edge e has the sides 2e and 2e + 1,
    # one for each of its rows; row i's are sides[first[i]:first[i + 1]].
    cdef Py_ssize_t n_edges
    cdef int32_t[::1] first, count, sides, row_of, parent
    cdef double[::1] size, value, pooled_mass  # of an edge: |Z| and |X|
    cdef double[::1] push, level  # of a side: its shrinkage, and its row's answer
    cdef double unrest  # the squared change of the pushes in the last sweep

    # Writes X to `x`, and replaces `z` by the shrinkage that the multipliers make:
    # step / (mass_i mass_j) times a feasible dual point, however early it stops.
    cdef int solve(
        self,
        double[:, ::1] z,
        double step,
        double[:, ::1] x,
        double tolerance,
        Py_ssize_t max_sweeps,
        StopToken* token,
    ) noexcept nogil

    cdef void soft_threshold(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil
    cdef int screen(self, double[:, ::1] z, StopToken* token) noexcept nogil
    cdef void link_sides(self) noexcept nogil
    cdef int sweep(self, double relaxation, StopToken* token) noexcept nogil
    cdef int pool(self, StopToken* token) noexcept nogil
    cdef void release_heavy_edges(self) noexcept nogil
    cdef int measure(self, StopToken* token) noexcept nogil
    cdef void write(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil
