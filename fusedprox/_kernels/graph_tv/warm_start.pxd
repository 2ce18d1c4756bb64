from fusedprox._kernels.graph_tv.problem cimport Problem, Workers
from fusedprox._kernels.graph_tv.warm_sweeps cimport Sweeps


# Returns a Status. `sweeps` starts zeroed, and its arena is the caller's to free.
cdef int sweeps_init(Sweeps* sweeps, Problem* problem) noexcept nogil

# Moves the problem's flow, which is zero if `cold`, near to the optimum. An edge is
# left exactly full where its ends seem to differ. `value` has the last solution,
# unless `cold`, and gets an estimate for the nodes of weight zero. Returns a Status.
cdef int sweep_to_near_optimum(
    Sweeps* sweeps, Problem* problem, double* value, bint cold, const Workers* workers
) noexcept nogil
