# Orders the edges for the sweeps of warm_flow.pyx.
#
# The nodes are cut into bands such that no edge skips one. An even chunk c has the
# edges within bands c and c + 1, and an odd chunk those that join these two bands.
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.graph_tv.problem cimport Problem
from fusedprox._kernels.graph_tv.warm_flow cimport CLASHING, Run, Warm

cdef enum:
    MIN_BAND = 256
    N_COLOURS = 32


cdef inline Py_ssize_t place_of(Py_ssize_t odd_start, Py_ssize_t v) noexcept nogil:
    # With even and odd nodes apart, edges v -- v + 1 form runs like any others.
    return (v >> 1) + (v & 1) * odd_start if odd_start else v


cdef inline Py_ssize_t lattice_band(const Problem* problem) noexcept nogil:
    cdef Py_ssize_t widest = problem.offsets[problem.n_offsets - 1]
    return widest * ((MIN_BAND + widest - 1) // widest)


cdef inline Py_ssize_t add_runs(
    Warm* warm, Py_ssize_t count, const Problem* problem, Py_ssize_t k,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # Adds the edges at offset k whose tails are start..stop, or just counts them.
    cdef Py_ssize_t tail, place, odd_start = warm.odd_start
    for tail in range(start, min(start + 2, stop)):
        if warm.runs != NULL:
            place = place_of(odd_start, tail)
            warm.runs[count] = Run(
                <int32_t>(2 * odd_start * k + place),
                <int32_t>place,
                <int32_t>place_of(odd_start, tail + problem.offsets[k]),
                <int32_t>((stop - tail + 1) // 2),
            )
        count += 1
    return count


cdef inline Py_ssize_t list_runs(Warm* warm, const Problem* problem) noexcept nogil:
    # One axis after another, and along each the even steps before the odd ones. In this
    # order a sweep is a product of one-dimensional sweeps, which is more stable.
    cdef Py_ssize_t n = problem.net.n_nodes, band = lattice_band(problem), count = 0
    cdef Py_ssize_t chunk, k, offset, start, stop, tail, phase
    warm.n_chunks = (n + band - 1) // band
    for chunk in range(warm.n_chunks):
        start = (chunk & ~1) * band
        stop = min(start + 2 * band, n)
        for k in range(problem.n_offsets):
            offset = problem.offsets[k]
            if chunk & 1:
                count = add_runs(
                    warm, count, problem, k, stop - offset, min(stop, n - offset)
                )
            elif offset == 1:
                count = add_runs(warm, count, problem, k, start, stop - 1)
            else:
                for phase in range(2):
                    tail = start + phase * offset
                    while tail < stop - offset:
                        count = add_runs(
                            warm, count, problem, k, tail,
                            min(tail + offset, stop - offset),
                        )
                        tail += 2 * offset
        if warm.runs != NULL:
            warm.chunk_start[chunk + 1] = <int32_t>count
            warm.node_start[chunk // 2 + 1] = <int32_t>stop
    return count


cdef inline void assign_lattice_slots(
    Warm* warm, const Problem* problem
) noexcept nogil:
    # A slot that gets no edge keeps the limit zero.
    cdef const int32_t* ends = problem.ends
    cdef Py_ssize_t e, k, odd_start = warm.odd_start
    for e in range(problem.net.n_edges):
        k = 0
        while problem.offsets[k] != ends[2 * e + 1] - ends[2 * e]:
            k += 1
        warm.slot[e] = <int32_t>(2 * odd_start * k + place_of(odd_start, ends[2 * e]))


cdef inline int lowest_bit(uint32_t bits) noexcept nogil:
    # Its place, read from the exponent of a float.
    cdef float power = <float>(bits & -bits)
    cdef uint32_t pattern
    memcpy(&pattern, &power, sizeof(float))
    return <int>(pattern >> 23) - 127


cdef inline void assign_coloured_slots(Warm* warm, Problem* problem) noexcept nogil:
    # A chunk has a run for each colour, and the edges of one colour share no node,
    # except that the last colour takes all that fit no other.
    cdef const int32_t* ends = problem.ends
    cdef uint32_t* used = <uint32_t*>problem.net.queue
    cdef Py_ssize_t n = problem.net.n_nodes, m = problem.net.n_edges
    cdef Py_ssize_t e = 0, first, k, _band, stop = 0, reach = 0, n_runs = 0
    cdef bint is_last
    cdef int32_t cursor[2 * N_COLOURS + 1]
    cdef int32_t tail, head, key
    cdef uint32_t last = <uint32_t>1 << (N_COLOURS - 1), available
    memset(used, 0, n * sizeof(uint32_t))
    while stop < n:
        first = e
        for _band in range(2):
            stop = max(stop + MIN_BAND, reach + 1)
            while e < m and ends[2 * e] < stop:
                reach = max(reach, ends[2 * e + 1])
                e += 1
        memset(cursor, 0, sizeof(cursor))
        for k in range(first, e):
            tail, head = ends[2 * k], ends[2 * k + 1]
            available = ~(used[tail] | used[head]) | last
            used[tail] |= available & -available
            used[head] |= available & -available
            key = lowest_bit(available) + N_COLOURS * (head >= stop)
            warm.slot[k] = key
            cursor[key + 1] += 1
        cursor[0] = <int32_t>first
        for k in range(2 * N_COLOURS):
            is_last = k % N_COLOURS == N_COLOURS - 1
            warm.runs[n_runs] = Run(cursor[k], CLASHING * is_last, 0, cursor[k + 1])
            n_runs += cursor[k + 1] > 0
            cursor[k + 1] += cursor[k]
            if is_last:
                warm.n_chunks += 1
                warm.chunk_start[warm.n_chunks] = <int32_t>n_runs
        warm.node_start[warm.n_chunks // 2] = <int32_t>min(stop, n)
        for k in range(first, e):
            key = warm.slot[k]
            warm.slot[k] = cursor[key]
            memcpy(warm.ends + 2 * cursor[key], ends + 2 * k, 2 * sizeof(int32_t))
            cursor[key] += 1
