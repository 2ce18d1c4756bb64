from fusedprox._kernels.graph_tv.problem cimport Problem
from fusedprox._kernels.graph_tv.warm_sweeps cimport Layout, Sweeps


# What a sample of the edges shows.
cdef struct SweepSurvey:
    Py_ssize_t n_full
    double noise, slack  # the mean step and slack of the edges that are not full
    double clear  # the share of the full edges whose step is far above the noise


# Returns a Status. `sweeps` starts zeroed, and its arena is the caller's to free.
cdef int sweeps_init(Sweeps* sweeps, Problem* problem) noexcept nogil

# The mean capacity of a sample of the edges, in the copy's units.
cdef double mean_limit(const Problem* problem) noexcept nogil

# Copies the data, the capacities and, unless `cold`, the flow. Light nodes and hubs get
# extra sample weight, the padding, with a recent value as its data: the node's anchor.
# `value` holds the last solution, unless `cold`, and is overwritten with the anchors.
# Only a box can have the layout BY_LINES.
cdef void load(
    Sweeps* sweeps, const Problem* problem, Layout layout, double* value, bint cold
) noexcept nogil

# Moves the anchors to the nodes' present values.
cdef void move_padding(
    Sweeps* sweeps, const Problem* problem, double* anchor
) noexcept nogil

# Keeps a copy of the data, less their centre, for `amplify`.
cdef void load_data(Sweeps* sweeps, const Problem* problem) noexcept nogil

# Adds `amount` times that copy to the data.
cdef void amplify(Sweeps* sweeps, double amount) noexcept nogil

# Copies the flow back, and the values too unless `value` is NULL.
cdef void store(const Sweeps* sweeps, Problem* problem, double* value) noexcept nogil

cdef SweepSurvey survey_of(const Sweeps* sweeps, const Problem* problem) noexcept nogil
