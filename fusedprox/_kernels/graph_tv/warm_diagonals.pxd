from fusedprox._kernels.graph_tv.problem cimport Problem
from fusedprox._kernels.graph_tv.warm_sweeps cimport Sweeps


# Sets the places, slots, heads, runs and chunks of an irregular graph. There are at
# most as many runs as nodes, and no more chunks than a lattice would have.
cdef void assign_diagonals(Sweeps* sweeps, const Problem* problem) noexcept nogil
