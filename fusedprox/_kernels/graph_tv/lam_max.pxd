# The steps of Dinkelbach's method for the smallest lam that levels each component.
#
# That lam is the largest ratio, over sets of nodes, of the set's supply at the
# component's mean to the weight of its boundary. At any lower lam the minimum cut at
# that mean is a set with a higher ratio.
from libc.math cimport fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.plateaus cimport Plateaus, guess_parts, solve_part
from fusedprox._kernels.graph_tv.problem cimport Problem, Sum, add_to, mass_of, sum_of
from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.flow.maxflow cimport OUTSIDE, Network
from fusedprox._kernels.core.status cimport INTERRUPTED, OK


cdef inline double supply_of_first(
    const Plateaus* plateaus, const int32_t* nodes, Py_ssize_t count, Py_ssize_t size
) noexcept nogil:
    # That of the first `count` of a component's nodes, whose values are near its mean.
    cdef const Problem* problem = plateaus.problem
    cdef Sum[2] mass = [Sum(0, 0), Sum(0, 0)], supply = [Sum(0, 0), Sum(0, 0)]
    cdef Py_ssize_t i
    cdef int32_t v
    cdef double own, total
    for i in range(size):
        v = nodes[i]
        own = mass_of(problem, v)
        add_to(&mass[i >= count], own)
        add_to(&supply[i >= count], own * (problem.y[v] - plateaus.value[v]))
    total = sum_of(mass[0]) + sum_of(mass[1])
    return (
        sum_of(supply[0]) * (sum_of(mass[1]) / total)
        - sum_of(supply[1]) * (sum_of(mass[0]) / total)
    )


cdef inline double boundary_of(
    Network* net, const int32_t* nodes, Py_ssize_t size, const double* weight
) noexcept nogil:
    cdef Sum boundary = Sum(0, 0)
    cdef Py_ssize_t i, k
    for i in range(size):
        net.label[nodes[i]] = 0
    for i in range(size):
        for k in range(net.first[nodes[i]], net.first[nodes[i] + 1]):
            if net.label[net.links[k].head] == OUTSIDE:
                add_to(&boundary, weight[net.links[k].arc >> net.capacity_shift])
    for i in range(size):
        net.label[nodes[i]] = OUTSIDE
    return sum_of(boundary)


cdef inline int raise_bound(
    Plateaus* plateaus, const double* weight, double* lam, StopToken* token
) noexcept nogil:
    # Raises lam to the largest ratio of a component's minimum cut. Returns a Status.
    # `weight` is indexed as the capacities are.
    cdef Network* net = &plateaus.problem.net
    cdef Py_ssize_t low = 0, high, count, n = guess_parts(plateaus, False)
    cdef const int32_t* nodes
    while low < n:
        nodes, high = plateaus.order + low, plateaus.stop[low]
        if solve_part(plateaus, low, high, token) != OK:
            return INTERRUPTED
        if low >> 14 < high >> 14 and interrupted(token):
            return INTERRUPTED
        count = plateaus.stop[low] - low
        if count > 0:
            lam[0] = max(
                lam[0],
                fabs(supply_of_first(plateaus, nodes, count, high - low))
                / boundary_of(net, nodes, count, weight),
            )
        low = high
    return OK
