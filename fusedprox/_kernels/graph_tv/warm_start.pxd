from fusedprox._kernels.graph_tv.problem cimport Problem, Workers
from fusedprox._kernels.graph_tv.warm_sweeps cimport Sweeps


cdef struct Start:
    bint cold  # whether the flow counts as zero
    # The flow was scaled from the optimum at this share of lam. It is 0 if the flow
    # is far from any optimum, and 1 if lam is not what sets it apart from the new one.
    double share


# Moves the problem's flow near to the optimum. An edge is left exactly full where its
# ends seem to differ. `value` has the last solution, unless the start is cold, and gets
# an estimate for the nodes of weight zero. With `roughly`, it gets one for every node,
# and only the large steps need to be in place. Returns a Status.
cdef int sweep_to_near_optimum(
    Sweeps* sweeps, Problem* problem, double* value, Start start, bint roughly,
    const Workers* workers,
) noexcept nogil
