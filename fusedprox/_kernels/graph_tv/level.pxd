# The level of a plateau whose boundary carries far more flow than its data hold.
#
# The pulls on such a plateau nearly cancel, and the rounding of each lam·w would swamp
# what is left. So they are summed before they meet the data, as exact products.
from libc.math cimport copysign, fabs, fma
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.plateaus cimport Plateaus
from fusedprox._kernels.graph_tv.problem cimport Problem, Sum, add_to, mass_of, sum_of
from fusedprox._kernels.flow.maxflow cimport Link, Network, arc_flow


cdef inline bint pulls_cancel(double traffic, double held) noexcept nogil:
    # `held` is the size of the data's terms. Up to here, a plain sum loses a few bits.
    return traffic > 32 * held


cdef inline double exact_level(
    const Plateaus* plateaus, const int32_t* nodes, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    # Of nodes[start:stop], which have some mass. An edge is on their boundary unless
    # its other end has a label in that range.
    cdef const Problem* problem = plateaus.problem
    cdef const Network* net = &problem.net
    cdef Sum pull = Sum(0, 0), remainder = Sum(0, 0), mass = Sum(0, 0)
    cdef double mean = 0, flow, weight
    cdef Py_ssize_t i, k
    cdef int32_t v
    cdef Link link
    for i in range(start, stop):
        v = nodes[i]
        add_to(&mass, mass_of(problem, v))
        mean += mass_of(problem, v) * problem.y[v]
        for k in range(net.first[v], net.first[v + 1]):
            link = net.links[k]
            if start <= net.label[link.head] < stop:
                continue
            flow = arc_flow(net, link.arc)
            weight = plateaus.weight[link.arc >> net.capacity_shift]
            add_to(&pull, flow)
            if fabs(flow) == plateaus.lam * weight:
                add_to(&pull, fma(copysign(plateaus.lam, flow), weight, -flow))
    mean /= sum_of(mass)
    for i in range(start, stop):
        add_to(&remainder, mass_of(problem, nodes[i]) * (problem.y[nodes[i]] - mean))
    return mean + (sum_of(remainder) - sum_of(pull)) / sum_of(mass)
