"""Sweeps that level whole lines of an image or a volume at once.

A sweep of single edges moves flow by an edge or two, so a region needs as many of them
as it is wide. Here a sweep takes each axis in turn, and nearly solves the problem on
each line along it. With momentum, the number of such sweeps hardly depends on the
regions' size (Chambolle and Pock 2015).

A line gets one cycle of monotone multigrid (Mandel 1984). Its edges are relaxed, and
its nodes are pooled in pairs to make a line of half the length. An edge of that line
may carry no more than any edge that its flow will pass through, so every correction
fits. Nothing branches on the data, and LANES lines go side by side as one bundle.
"""

from libc.stdint cimport INT32_MAX, int32_t
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.problem cimport LATTICE, run_tasks
from fusedprox._kernels.graph_tv.warm_sweeps cimport (
    AVX2, AVX512, MAX_AXES, PORTABLE, Axis, SweepStep, Vectors, avx512_void, clipped,
    extrapolate, next_step, unaliased, widest_vectors,
)

cdef enum:
    LANES = 16
    MAX_LEVELS = 32  # each halves the line
    MAX_TASKS = 32
    NODES_BETWEEN_POLLS = 1 << 20
    PREFETCH_DISTANCE = 16  # in nodes along a line


# A node of each line in a bundle, and the edge to the next node. `flow` is a change,
# which must lie between `low` and `high`. After a line's last node both are zero.
cdef struct Section "fusedprox_section":
    float value[LANES]
    float low[LANES]
    float high[LANES]
    float flow[LANES]
    float inverse_weight[LANES]


cdef extern from "graph_tv/warm_vector.h" nogil:
    ctypedef Section* unaliased_section "struct fusedprox_section *__restrict"

    void transpose_eight_avx2 "fusedprox_transpose_eight_avx2" (
        float* target, Py_ssize_t target_stride, const float* source,
        Py_ssize_t source_stride,
    )


# The arrays of a bundle's slots, as `Sweeps` describes them.
cdef struct Bundle:
    const float* last
    float* next
    const float* limit
    const float* inverse_weight
    float momentum


# The lines along one axis, in one sweep.
cdef struct AxisTasks:
    const Sweeps* sweeps
    Axis axis
    SweepStep step
    Py_ssize_t n_tasks


cdef inline Py_ssize_t count_bundles(Axis axis) noexcept nogil:
    return (axis.n_lines + LANES - 1) // LANES


cdef inline Py_ssize_t count_sections(Axis axis) noexcept nogil:
    # For all the levels of one bundle, with a blank one before and after each level.
    return 2 * axis.length + MAX_LEVELS


cdef inline Py_ssize_t count_tasks(Axis axis) noexcept nogil:
    # The most that may share an axis. Each has a workspace for one bundle.
    return min((count_bundles(axis) + 3) // 4, MAX_TASKS)


cdef inline Py_ssize_t line_start(Axis axis, Py_ssize_t line) noexcept nogil:
    return line // axis.stride * axis.stride * axis.length + line % axis.stride


cdef Py_ssize_t find_axes(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # In a box each offset divides the next, and the last the number of nodes.
    cdef Py_ssize_t k, stride, span, n_slots = 0, n_sections = 0
    cdef Py_ssize_t n = problem.net.n_nodes
    cdef Axis axis
    if problem.shape != LATTICE or problem.offsets[0] != 1:
        return 0
    if problem.n_offsets > MAX_AXES:
        return 0
    for k in range(problem.n_offsets):
        stride = problem.offsets[k]
        span = problem.offsets[k + 1] if k + 1 < problem.n_offsets else n
        if span % stride or span == stride or n * stride < LANES * span:
            return 0
        axis = Axis(stride, span // stride, n // span * stride, n_slots)
        sweeps.axes[k] = axis
        n_slots += count_bundles(axis) * LANES * axis.length
        n_sections = max(n_sections, count_tasks(axis) * count_sections(axis))
    if n_slots > INT32_MAX or has_edge_between_lines(sweeps, problem):
        return 0
    sweeps.n_axes, sweeps.n_slots = problem.n_offsets, max(sweeps.n_slots, n_slots)
    return n_sections * sizeof(Section)


cdef bint has_edge_between_lines(
    const Sweeps* sweeps, const Problem* problem
) noexcept nogil:
    # Whether an edge runs on from the last node of a line, as on a helix.
    cdef const int32_t* first = problem.net.first
    cdef Py_ssize_t k, line, v, i
    cdef Axis axis
    for k in range(problem.n_offsets - 1):
        axis = sweeps.axes[k]
        for line in range(axis.n_lines):
            v = line_start(axis, line) + (axis.length - 1) * axis.stride
            for i in range(first[v], first[v + 1]):
                if problem.net.links[i].head == v + axis.stride:
                    return True
    return False


cdef void assign_line_slots(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # A bundle has LANES slots for its first nodes, as many for its second, and so on.
    cdef const int32_t* ends = problem.ends
    cdef Py_ssize_t e = 0, k, v, slot
    # For each axis, the line of node v and its place along that line.
    cdef Py_ssize_t[MAX_AXES] line, place, first_line
    cdef const Axis* axis
    for k in range(sweeps.n_axes):
        line[k] = place[k] = first_line[k] = 0
    for slot in range(sweeps.n_slots if sweeps.gain != NULL else 0):
        sweeps.gain[slot] = 1
    for v in range(problem.net.n_nodes):
        for k in range(sweeps.n_axes):
            axis = &sweeps.axes[k]
            slot = axis.first_slot + line[k] % LANES
            slot += (line[k] // LANES * axis.length + place[k]) * LANES
            if sweeps.gain != NULL:
                sweeps.gain[slot] = sweeps.inverse_weight[v]
            if e < problem.net.n_edges and ends[2 * e] == v:
                if ends[2 * e + 1] == v + axis.stride:
                    sweeps.slot[e] = <int32_t>slot
                    e += 1
            line[k] += 1
            if line[k] == first_line[k] + axis.stride:
                place[k] += 1
                if place[k] == axis.length:
                    place[k], first_line[k] = 0, line[k]
                line[k] = first_line[k]


cdef inline float lesser(float a, float b) noexcept nogil:
    return a if a < b else b


cdef inline float greater(float a, float b) noexcept nogil:
    return a if a > b else b


cdef inline float between(float value, float low, float high) noexcept nogil:
    return greater(lesser(value, high), low)


cdef inline void pool_pair(
    unaliased_section fine, unaliased_section coarse, float weight, bint weighted
) noexcept nogil:
    # Relaxes the edge after the pair fine[:2] and then the edge within it, and pools
    # the pair. Unless `weighted`, every node of this level has the given weight.
    cdef Py_ssize_t k
    cdef float first_inverse = 1 / weight, second_inverse = 1 / weight
    cdef float inner_gain = weight / 2, outer_gain = weight / 2, share = 0.5
    cdef float first, second, inner, outer, low, high
    for k in range(LANES):
        if weighted:
            first_inverse = fine[0].inverse_weight[k]
            second_inverse = fine[1].inverse_weight[k]
            inner_gain = 1 / (first_inverse + second_inverse)
            outer_gain = 1 / (second_inverse + fine[2].inverse_weight[k])
            share = second_inverse * inner_gain  # of the weight, in the first node
            coarse[0].inverse_weight[k] = first_inverse * share
        outer = outer_gain * (fine[1].value[k] - fine[2].value[k])
        outer = between(outer, fine[1].low[k], fine[1].high[k])
        first = fine[0].value[k] + (fine - 1).flow[k] * first_inverse
        second = fine[1].value[k] - outer * second_inverse
        inner = between(inner_gain * (first - second), fine[0].low[k], fine[0].high[k])
        low, high = fine[0].low[k] - inner, fine[0].high[k] - inner
        coarse[0].value[k] = second + share * (first - second)
        coarse[0].low[k] = greater(fine[1].low[k] - outer, low)
        coarse[0].high[k] = lesser(fine[1].high[k] - outer, high)
        (coarse - 1).low[k] = greater((coarse - 1).low[k], low)
        (coarse - 1).high[k] = lesser((coarse - 1).high[k], high)
        fine[0].flow[k], fine[1].flow[k] = inner, outer


cdef inline void correct_pair(
    unaliased_section fine, unaliased_section coarse, bint weighted
) noexcept nogil:
    # Adds the flows into and out of a pooled pair, and what passes between its nodes.
    cdef Py_ssize_t k
    cdef float share = 0.5, inflow, outflow
    for k in range(LANES):
        if weighted:
            share = coarse[0].inverse_weight[k] / fine[0].inverse_weight[k]
        inflow, outflow = (coarse - 1).flow[k], coarse[0].flow[k]
        fine[0].flow[k] += inflow + share * (outflow - inflow)
        fine[1].flow[k] += outflow


cdef inline void cut_after(Section* section) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(LANES):
        section.low[k] = section.high[k] = section.flow[k] = 0


cdef inline void make_blank(Section* section) noexcept nogil:
    cdef Py_ssize_t k
    cut_after(section)
    for k in range(LANES):
        section.value[k] = section.inverse_weight[k] = 1


cdef inline void set_bounds(
    unaliased_section pair, const float* last, const float* before, const float* limit,
    float momentum,
) noexcept nogil:
    # The corrections are to the flow as the momentum has extrapolated it.
    cdef Py_ssize_t k, j
    cdef float flow
    for k in range(LANES):
        flow = last[k] + momentum * (last[k] - before[k])
        pair[0].low[k], pair[0].high[k] = -limit[k] - flow, limit[k] - flow
        j = k + LANES
        flow = last[j] + momentum * (last[j] - before[j])
        pair[1].low[k], pair[1].high[k] = -limit[j] - flow, limit[j] - flow


cdef inline void prefetch_pair(Bundle bundle, Py_ssize_t slot) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(2):
        prefetch(bundle.last + slot + k * LANES)
        prefetch(bundle.next + slot + k * LANES)
        prefetch(bundle.limit + slot + k * LANES)


cdef inline void apply_flow(
    unaliased_section section, Bundle bundle, Py_ssize_t slot, unaliased next,
    bint weighted,
) noexcept nogil:
    # As in warm_sweeps.pyx, the values move by differences of stored flows. Each `flow`
    # becomes that difference, for the next section.
    cdef const float* last = bundle.last + slot
    cdef const float* limit = bundle.limit + slot
    cdef Py_ssize_t k
    cdef float carried, flow, moved
    for k in range(LANES):
        carried = bundle.momentum * (last[k] - next[k])
        flow = clipped(last[k] + (carried + section.flow[k]), limit[k])
        # Rounding must not leave an edge just short of full.
        flow = limit[k] if section.flow[k] >= section.high[k] else flow
        flow = -limit[k] if section.flow[k] <= section.low[k] else flow
        moved = (flow - last[k]) - carried
        next[k], section.flow[k] = flow, moved
        moved = (section - 1).flow[k] - moved
        section.value[k] += moved * section.inverse_weight[k] if weighted else moved


cdef inline void run_coarse_levels(
    Section* fine, Py_ssize_t length, bint weighted
) noexcept nogil:
    # Finds the flows of a line of pairs. The last node of a level of odd length is left
    # out of the next level.
    cdef Py_ssize_t i, level = 0
    cdef Section* coarse
    while True:
        coarse = fine + (length >> level) + 1
        cut_after(coarse - 2)
        if length >> level == 1:
            break
        make_blank(coarse - 1)
        for i in range((length >> level) // 2):
            pool_pair(fine + 2 * i, coarse + i, <float>(2 << level), weighted)
        fine, level = coarse, level + 1
    while level > 0:
        coarse, level = fine, level - 1
        fine = coarse - (length >> level) - 1
        for i in range((length >> level) // 2):
            correct_pair(fine + 2 * i, coarse + i, weighted)


cdef inline void run_cycle(
    Section* fine, Py_ssize_t length, Bundle bundle, bint weighted
) noexcept nogil:
    # The finest level reads and writes the slots as it goes, so that its arithmetic
    # fills the waits for memory.
    cdef Section* coarse = fine + length + 1
    cdef Py_ssize_t i, slot
    make_blank(fine - 1)
    make_blank(coarse - 1)
    for i in range(length if weighted else 0):
        memcpy(
            fine[i].inverse_weight, bundle.inverse_weight + i * LANES,
            sizeof(fine[i].inverse_weight),
        )
    cut_after(fine + length - 1)
    for i in range(length // 2):
        slot = 2 * i * LANES
        prefetch_pair(bundle, slot + PREFETCH_DISTANCE * LANES)
        set_bounds(
            fine + 2 * i, bundle.last + slot, bundle.next + slot, bundle.limit + slot,
            bundle.momentum,
        )
        pool_pair(fine + 2 * i, coarse + i, 1, weighted)
    run_coarse_levels(coarse, length // 2, weighted)
    for i in range(length):
        if i % 2 == 0 and i + 1 < length:
            correct_pair(fine + i, coarse + i // 2, weighted)
        slot = i * LANES
        apply_flow(fine + i, bundle, slot, bundle.next + slot, weighted)


cdef inline void copy_columns(
    Section* sections, float* x, Axis axis, bint inward
) noexcept nogil:
    # For lines that start at x[:LANES]. No processor foresees reads so far apart.
    cdef Py_ssize_t i
    cdef float* nodes
    for i in range(axis.length):
        nodes = x + i * axis.stride
        if i + PREFETCH_DISTANCE < axis.length:
            prefetch(nodes + PREFETCH_DISTANCE * axis.stride)
        if inward:
            memcpy(sections[i].value, nodes, sizeof(sections[i].value))
        else:
            memcpy(nodes, sections[i].value, sizeof(sections[i].value))


cdef inline Py_ssize_t copy_rows_avx2(
    Section* sections, float* x, Py_ssize_t length, bint inward
) noexcept nogil:
    # For lines that follow one another from `x`. Returns how many sections it has done.
    cdef Py_ssize_t i, k, stride = sizeof(Section) // sizeof(float)
    for i in range(0, length - 7, 8):
        for k in range(0, LANES, 8):
            if inward:
                transpose_eight_avx2(
                    sections[i].value + k, stride, x + k * length + i, length
                )
            else:
                transpose_eight_avx2(
                    x + k * length + i, length, sections[i].value + k, stride
                )
    return length - length % 8


cdef inline void copy_values(
    Section* sections, float* x, Axis axis, Py_ssize_t index, Vectors vectors,
    bint inward,
) noexcept nogil:
    # Copies a bundle's values from `x` to its sections, or back. A lane that has no
    # line repeats the last line's values, and its edges have no capacity.
    cdef Py_ssize_t n_lines = min(LANES, axis.n_lines - index * LANES), done = 0, i, k
    cdef float* line[LANES]
    for k in range(LANES):
        line[k] = x + line_start(axis, index * LANES + min(k, n_lines - 1))
    if n_lines == LANES and line[LANES - 1] == line[0] + LANES - 1:
        copy_columns(sections, line[0], axis, inward)
        return
    if n_lines == LANES and axis.stride == 1 and vectors != PORTABLE:
        done = copy_rows_avx2(sections, line[0], axis.length, inward)
    while done < axis.length:
        # In square blocks, since lines may all fall in one set of the cache.
        for k in range(LANES if inward else n_lines):
            for i in range(done, min(done + LANES, axis.length)):
                if inward:
                    sections[i].value[k] = line[k][i * axis.stride]
                else:
                    line[k][i * axis.stride] = sections[i].value[k]
        done += LANES


cdef inline void relax_bundle(
    const AxisTasks* tasks, Py_ssize_t index, Section* sections, Vectors vectors
) noexcept nogil:
    cdef const Sweeps* sweeps = tasks.sweeps
    cdef Axis axis = tasks.axis
    cdef SweepStep step = tasks.step
    cdef Py_ssize_t start = index * LANES * axis.length, slot = axis.first_slot + start
    cdef float* x = sweeps.x[1 - step.parity]
    cdef Bundle bundle = Bundle(
        sweeps.flow[step.parity] + slot, sweeps.flow[1 - step.parity] + slot,
        sweeps.limit + slot, NULL, step.momentum,
    )
    if axis.stride == 1:
        # This axis is the first of a sweep to touch the nodes.
        extrapolate(
            x + start, sweeps.x[step.parity] + start,
            min(LANES, axis.n_lines - index * LANES) * axis.length, step.momentum,
        )
    copy_values(sections, x, axis, index, vectors, True)
    # A constant flag lets the compiler vectorise each call.
    if sweeps.gain == NULL:
        run_cycle(sections, axis.length, bundle, False)
    else:
        bundle.inverse_weight = sweeps.gain + slot
        run_cycle(sections, axis.length, bundle, True)
    copy_values(sections, x, axis, index, vectors, False)


cdef avx2_void relax_bundle_avx2(
    const AxisTasks* tasks, Py_ssize_t bundle, Section* sections
) noexcept nogil:
    relax_bundle(tasks, bundle, sections, AVX2)


cdef avx512_void relax_bundle_avx512(
    const AxisTasks* tasks, Py_ssize_t bundle, Section* sections
) noexcept nogil:
    relax_bundle(tasks, bundle, sections, AVX512)


cdef int relax_bundles(void* work, Py_ssize_t task, StopToken* token) noexcept nogil:
    cdef const AxisTasks* tasks = <AxisTasks*>work
    cdef Section* sections = <Section*>tasks.sweeps.line_workspace
    cdef Py_ssize_t bundle, count = count_bundles(tasks.axis), since_poll = 0
    sections += task * count_sections(tasks.axis) + 1
    for bundle in range(
        count * task // tasks.n_tasks, count * (task + 1) // tasks.n_tasks
    ):
        if tasks.sweeps.widest_loop == AVX512:
            relax_bundle_avx512(tasks, bundle, sections)
        elif tasks.sweeps.widest_loop == AVX2:
            relax_bundle_avx2(tasks, bundle, sections)
        else:
            relax_bundle(tasks, bundle, sections, PORTABLE)
        since_poll += LANES * tasks.axis.length
        if since_poll > NODES_BETWEEN_POLLS:
            since_poll = 0
            if interrupted(token):
                return INTERRUPTED
    return OK


cdef int run_line_sweeps(
    Sweeps* sweeps, Py_ssize_t n_sweeps, Momentum* momentum, const Workers* workers
) noexcept nogil:
    cdef AxisTasks tasks
    cdef Py_ssize_t _sweep, k
    tasks.sweeps, sweeps.widest_loop = sweeps, widest_vectors()
    for _sweep in range(n_sweeps):
        tasks.step = next_step(sweeps, momentum)
        for k in range(sweeps.n_axes):
            tasks.axis = sweeps.axes[k]
            tasks.n_tasks = min(workers.size, count_tasks(tasks.axis))
            if run_tasks(workers, relax_bundles, &tasks, tasks.n_tasks) != OK:
                return INTERRUPTED
    return INTERRUPTED if interrupted(workers.token) else OK
