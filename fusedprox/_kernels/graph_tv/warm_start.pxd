from fusedprox._kernels.graph_tv.problem cimport Problem, Workers
from fusedprox._kernels.graph_tv.warm_sweeps cimport Sweeps


cdef struct Start:
    bint cold  # whether the flow counts as zero
    # The flow was scaled from the optimum at this share of lam. It is 0 if the flow
    # is far from any optimum, and 1 if lam is not what sets it apart from the new one.
    double share


# What the sweeps are run for.
cdef enum Aim:
    FLOW
    VALUES  # the flow, and an estimate of every value
    ROUGH_VALUES  # the same, where only the large steps need to be in place


# Moves the problem's flow near to the optimum. An edge is left exactly full where its
# ends seem to differ. `value` has the last solution, unless the start is cold, and gets
# the estimate if one is asked for. Returns a Status.
cdef int sweep_to_near_optimum(
    Sweeps* sweeps, Problem* problem, double* value, Start start, Aim aim,
    const Workers* workers,
) noexcept nogil
