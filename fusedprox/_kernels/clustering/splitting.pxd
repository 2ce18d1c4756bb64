from libc.stdint cimport int32_t, uint8_t

from fusedprox._kernels.clustering.edge_passes cimport EdgePass, Edges, EdgeSums
from fusedprox._kernels.core.interrupt cimport Interrupt


cdef struct Certificate:
    double gap, objective
    double node_gap  # the nodes' part of the gap; the rest is the edges'


# A projected flow can fall short of its bound by rounding, but not to this share of it.
cdef double UNSATURATED


cdef class Splitting:
    cdef Edges edges
    cdef Interrupt interrupt
    cdef const int32_t[:, ::1] ends
    cdef const double[::1] weight, conductance, unit_bounds
    cdef double[::1] bounds, flow, scratch
    # Node arrays, flattened. `implied` is the data less the outflow over the weight.
    cdef const double[::1] data
    cdef const uint8_t[::1] observed
    cdef double[::1] iterate, outflow, implied, candidate, answer, cluster_weight
    cdef const double[::1] lowest, highest  # of each column of the data
    cdef bint has_missing
    cdef int32_t[::1] clusters
    cdef Certificate best
    cdef double tol  # of the solve in progress
    cdef double rounding  # the gap that the data's last bits can account for
    cdef double total_weight, flow_energy, outflow_energy

    # What a method overrides.
    cdef EdgeSums run(
        self, EdgePass kind, const double* nodes, double parameter
    ) noexcept nogil
    cdef void set_lam(self, double lam) noexcept nogil
    cdef void step(self, bint relax) noexcept nogil
    cdef void certify(self) noexcept nogil
    cdef void adapt(self) noexcept nogil

    cdef int check_interrupt(self) except -1
    cdef double relative(self, Certificate certificate) noexcept nogil
    cdef void keep(self, Certificate certificate) noexcept nogil
    cdef void read_flow(self) noexcept nogil
    cdef Certificate fuse(self, const double* source) noexcept nogil
    cdef Certificate measure(self, const double* centroids) noexcept nogil
    cdef void fuse_close_clusters(self) noexcept nogil
