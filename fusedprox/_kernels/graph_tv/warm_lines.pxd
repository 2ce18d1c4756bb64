from fusedprox._kernels.graph_tv.problem cimport Problem, Workers
from fusedprox._kernels.graph_tv.warm_sweeps cimport Momentum, Sweeps


# If the problem is a box with enough lines along each axis, sets `sweeps.n_axes` and
# `sweeps.axes`, and raises `sweeps.n_slots` to what they need. Returns the bytes that
# `sweeps.line_workspace` needs.
cdef Py_ssize_t find_axes(Sweeps* sweeps, const Problem* problem) noexcept nogil

# Gives each edge its slot for sweeps by lines. If there are gains, each slot gets the
# inverse weight of its tail, from `sweeps.inverse_weight` in the nodes' own order.
cdef void assign_line_slots(Sweeps* sweeps, const Problem* problem) noexcept nogil

# As `run_sweeps`, with those slots.
cdef int run_line_sweeps(
    Sweeps* sweeps, Py_ssize_t n_sweeps, Momentum* momentum, const Workers* workers
) noexcept nogil
