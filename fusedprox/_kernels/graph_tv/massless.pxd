# Gives each node without mass the lowest value that is optimal.
#
# Given an optimal flow, x is optimal if and only if x_w >= x_v wherever the arc from v
# to w has room. So a node's lowest value is the highest that reaches it along such arcs
# from a node with mass, whatever optimal flow was found.
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.plateaus cimport Plateaus
from fusedprox._kernels.flow.maxflow cimport Link, Network, arc_capacity, arc_residual
from fusedprox._kernels.core.sort cimport sort_tagged
from fusedprox._kernels.core.union_find cimport reset_sets


cdef inline Py_ssize_t flood(
    Plateaus* plateaus, int32_t seed, bint lowering
) noexcept nogil:
    # Fixes the free nodes that the seed reaches, and counts them. If `lowering`,
    # it goes only along arcs with room, and they get its value.
    cdef Network* net = &plateaus.problem.net
    cdef int32_t* is_free = plateaus.stop
    cdef Py_ssize_t k, done = 0, count = 1
    cdef Link link
    net.queue[0] = seed
    while done < count:
        for k in range(net.first[net.queue[done]], net.first[net.queue[done] + 1]):
            link = net.links[k]
            if not is_free[link.head]:
                continue
            if lowering:
                # Room that is only rounding must not decide a tie between two weights.
                if arc_residual(net, link.arc) <= 1e-11 * arc_capacity(net, link.arc):
                    continue
                plateaus.value[link.head] = plateaus.value[seed]
                net.excess[link.head] = net.excess[seed]
            is_free[link.head] = False
            net.queue[count] = link.head
            count += 1
        done += 1
    return count - 1


cdef inline void lower_massless(
    Plateaus* plateaus, double* scratch, void* sort_workspace
) noexcept nogil:
    # `scratch` has two places for each node. Leaves each node in a set of its own.
    cdef Network net = plateaus.problem.net
    cdef const double* mass = plateaus.problem.mass
    cdef double* value = plateaus.value
    cdef int32_t* is_free = plateaus.stop
    cdef Py_ssize_t i, k, count = 0, n_free = 0
    cdef int32_t v
    reset_sets(plateaus.sets, net.n_nodes)
    for v in range(<int32_t>net.n_nodes):
        is_free[v] = mass[v] == 0
        if mass[v] == 0:
            n_free += 1
            continue
        for k in range(net.first[v], net.first[v + 1]):
            if mass[net.links[k].head] == 0:
                scratch[count], plateaus.visit[count] = value[v], v
                count += 1
                break
    if count > 0:
        sort_tagged(
            scratch, plateaus.visit, count, scratch + count, plateaus.order,
            sort_workspace,
        )
    for i in range(count - 1, -1, -1):
        n_free -= flood(plateaus, plateaus.order[i], True)
    if n_free == 0:
        return
    # Those that no edge at all leads to from a mass get zero.
    for v in range(<int32_t>net.n_nodes):
        if not is_free[v]:
            flood(plateaus, v, False)
    for v in range(<int32_t>net.n_nodes):
        if is_free[v]:
            value[v] = 0
