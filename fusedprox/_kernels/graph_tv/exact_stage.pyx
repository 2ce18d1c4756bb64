"""The exact stage: from any feasible flow to the optimal one.

The graph is divided into parts, which exact_part.pyx solves one by one. The first parts
are a guess, from the edges that the given flow fills. So each round ends by checking
that full edges run downhill, and the regions beside one that does not form the next
round's parts. If that goes on too long, the parts are the connected components, which
need no check. So the stage ends: every split shrinks a part, and rounds are bounded.

No tolerance steers the splits. Each region has a bound on its own rounding error, and
neighbours that agree within their bounds are joined at the end.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport arena_allocate, take
from fusedprox._kernels.core.interrupt cimport POLL_MASK, interrupted
from fusedprox._kernels.core.sort cimport sort_tagged
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Link, Network, arc_capacity, arc_residual,
)
from fusedprox._kernels.graph_tv.exact_part cimport solve_part, solve_parts
from fusedprox._kernels.graph_tv.problem cimport (
    Sum, add_to, run_tasks, sum_of, weight_of,
)

cdef enum:
    MAX_ROUNDS = 40  # of guesses; a handful is usual
    MAX_TASKS = 32
    BATCH = 256
    N_LEVELS = 256  # that are tried for the best level set
    MIN_NODES_TO_SHARE = 1 << 14  # fewer do not repay starting a thread

# A residual capacity below this share of the capacity is only rounding.
cdef double TINY = 1e-11


cdef struct RoundTasks:
    ExactStage* exact
    Py_ssize_t start[MAX_TASKS + 1]
    Py_ssize_t stop[MAX_TASKS + 1]


cdef void lay_out(ExactStage* exact, Py_ssize_t n) noexcept nogil:
    exact.value = <double*>take(&exact.arena, n, sizeof(double))
    exact.sets = <int32_t*>take(&exact.arena, n, sizeof(int32_t))
    exact.order = <int32_t*>take(&exact.arena, n, sizeof(int32_t))
    exact.part_end = <int32_t*>take(&exact.arena, n, sizeof(int32_t))
    exact.visit = <int32_t*>take(&exact.arena, n, sizeof(int32_t))


cdef int exact_init(ExactStage* exact, Problem* problem) noexcept nogil:
    exact.problem, exact.max_rounds = problem, MAX_ROUNDS
    lay_out(exact, problem.net.n_nodes)
    if not arena_allocate(&exact.arena):
        return NO_MEMORY
    lay_out(exact, problem.net.n_nodes)
    # From `list_piece` to `store_level`, a piece's entries of `value` and `sets` are
    # free, as are those of `part_end` after its first. Three arrays borrow them.
    exact.boundary_outflow, exact.parent_arc = exact.value, exact.part_end
    exact.next_waiting = exact.sets
    # `store_level` replaces a node's excess by its error bound. `visit` is free between
    # rounds, when `cursor` is needed.
    exact.error, exact.cursor = problem.net.excess, exact.visit
    # After the last round there are no parts.
    exact.is_free = exact.part_end
    return OK


cdef int solve_task(void* work, Py_ssize_t task, StopToken* token) noexcept nogil:
    cdef RoundTasks* tasks = <RoundTasks*>work
    return solve_parts(tasks.exact, tasks.start[task], tasks.stop[task], token)


cdef int solve_round(
    ExactStage* exact, Py_ssize_t count, const Workers* workers
) noexcept nogil:
    # Cuts the list of parts into tasks, and puts the longest first.
    cdef RoundTasks tasks
    cdef Py_ssize_t low = 0, high = 0, n_tasks = 0, k
    tasks.exact = exact
    if workers.size == 1 or count < MIN_NODES_TO_SHARE:
        return solve_parts(exact, 0, count, workers.token)
    while low < count:
        while high < count and high - low <= count // MAX_TASKS:
            high = exact.part_end[high]
        k = n_tasks
        while k > 0 and tasks.stop[k - 1] - tasks.start[k - 1] < high - low:
            tasks.start[k], tasks.stop[k] = tasks.start[k - 1], tasks.stop[k - 1]
            k -= 1
        tasks.start[k], tasks.stop[k] = low, high
        n_tasks += 1
        low = high
    return run_tasks(workers, solve_task, &tasks, n_tasks)


cdef Py_ssize_t gather_parts(ExactStage* exact) noexcept nogil:
    # Lists as parts the sets whose root has -1 in `cursor` rather than OUTSIDE, and
    # returns their number of nodes. That entry becomes the part's next free place.
    cdef int32_t* cursor = exact.cursor
    cdef int32_t v, root, count = 0
    for v in range(<int32_t>exact.problem.net.n_nodes):
        root = find_root(exact.sets, v)
        if cursor[root] == OUTSIDE:
            continue
        if cursor[root] < 0:
            cursor[root] = count
            exact.part_end[count] = count - exact.sets[root]
            count -= exact.sets[root]
        exact.order[cursor[root]] = v
        cursor[root] += 1
    return count


cdef Py_ssize_t guess_parts(ExactStage* exact, bint trust_flow) noexcept nogil:
    # Lists the connected components as the parts, and returns the number of nodes. With
    # `trust_flow`, full edges do not connect.
    cdef const Problem* problem = exact.problem
    cdef Network net = problem.net
    cdef Py_ssize_t e, k, count, start = 0
    cdef int32_t[BATCH] joining
    exact.guessed = trust_flow
    reset_sets(exact.sets, net.n_nodes)
    while start < net.n_edges:
        # The edges are listed first, since a branch on each is hard to predict.
        count = 0
        for e in range(start, min(start + BATCH, net.n_edges)):
            joining[count] = <int32_t>e
            count += (fabs(net.flow[e]) < arc_capacity(&net, 2 * e)) | (not trust_flow)
        for k in range(count):
            e = joining[k]
            unite(exact.sets, problem.ends[2 * e], problem.ends[2 * e + 1])
        start += BATCH
    memset(exact.cursor, -1, net.n_nodes * sizeof(int32_t))
    return gather_parts(exact)


cdef inline double drop_along(
    const ExactStage* exact, Py_ssize_t edge, int32_t tail, int32_t head
) noexcept nogil:
    # How far the values fall in the direction of the flow.
    cdef double direction = copysign(1, exact.problem.net.flow[edge])
    return (exact.value[tail] - exact.value[head]) * direction


cdef inline Py_ssize_t check_edge(
    ExactStage* exact, Py_ssize_t edge, Py_ssize_t n_joined, bint* has_ties
) noexcept nogil:
    # The test of optimality. Notes a tie, or unites the sets at the ends of an uphill
    # edge and appends one of their nodes to net.queue. Returns that list's new length.
    cdef const Problem* problem = exact.problem
    cdef int32_t tail = problem.ends[2 * edge], head = problem.ends[2 * edge + 1]
    cdef double drop = drop_along(exact, edge, tail, head)
    cdef double error = exact.error[tail] + exact.error[head]
    # This is `drop <= error and drop != 0` in one branch, since equal ends are common
    # and follow no pattern.
    if (drop <= error) - (drop == 0) > 0:
        if drop >= -error:
            has_ties[0] = True
        elif unite(exact.sets, tail, head) >= 0:
            problem.net.queue[n_joined] = tail
            return n_joined + 1
    return n_joined


cdef Py_ssize_t check_parts(
    ExactStage* exact, Py_ssize_t count, bint* has_ties
) noexcept nogil:
    # Joins the regions on both sides of each edge that runs uphill from a node just
    # solved, and lists the unions as the next parts.
    cdef Network net = exact.problem.net
    cdef Py_ssize_t i, k, v, edge, n_joined = 0
    if 4 * count > net.n_nodes:
        for edge in range(net.n_edges):
            n_joined = check_edge(exact, edge, n_joined, has_ties)
    else:
        for i in range(count):
            v = exact.order[i]
            for k in range(net.first[v], net.first[v + 1]):
                edge = net.links[k].arc >> 1
                n_joined = check_edge(exact, edge, n_joined, has_ties)
    if n_joined == 0:
        return 0
    for i in range(net.n_nodes):
        exact.cursor[i] = OUTSIDE
    for i in range(n_joined):
        exact.cursor[find_root(exact.sets, net.queue[i])] = -1
    return gather_parts(exact)


cdef void join_ties(ExactStage* exact) noexcept nogil:
    # A union takes the value that is better known, and is judged by it from then on.
    cdef const Problem* problem = exact.problem
    cdef double* value = exact.value
    cdef double* error = exact.error
    cdef Py_ssize_t e
    cdef int32_t a, b, root, better
    for e in range(problem.net.n_edges):
        a = find_root(exact.sets, problem.ends[2 * e])
        b = find_root(exact.sets, problem.ends[2 * e + 1])
        if a != b and drop_along(exact, e, a, b) <= error[a] + error[b]:
            better = a if error[a] <= error[b] else b
            root = unite(exact.sets, a, b)
            value[root], error[root] = value[better], error[better]
    for a in range(<int32_t>problem.net.n_nodes):
        value[a] = value[find_root(exact.sets, a)]


cdef int find_regions(ExactStage* exact, const Workers* workers) noexcept nogil:
    cdef Py_ssize_t n = exact.problem.net.n_nodes, count, rounds = 0
    cdef bint has_ties = False
    if exact.problem.has_zero_weights:
        memset(exact.error, 0, n * sizeof(double))
    count = guess_parts(exact, True)
    while count > 0:
        if interrupted(workers.token) or solve_round(exact, count, workers) != OK:
            return INTERRUPTED
        rounds += 1
        if rounds > exact.max_rounds:
            # That round solved whole components, so it is exact. No check has looked
            # for ties in it, so assume that there are some.
            has_ties = True
            break
        if rounds == exact.max_rounds:
            count = guess_parts(exact, False)
        else:
            count = check_parts(exact, count, &has_ties)
    if interrupted(workers.token):
        return INTERRUPTED
    if has_ties:
        join_ties(exact)
    return OK


cdef Py_ssize_t flood(ExactStage* exact, int32_t seed, bint lowering) noexcept nogil:
    # Fixes the free nodes that the seed reaches, and counts them. If `lowering`,
    # it goes only along arcs with slack, and they get its value.
    cdef Network* net = &exact.problem.net
    cdef int32_t* is_free = exact.is_free
    cdef Py_ssize_t k, done = 0, count = 1
    cdef Link link
    net.queue[0] = seed
    while done < count:
        for k in range(net.first[net.queue[done]], net.first[net.queue[done] + 1]):
            link = net.links[k]
            if not is_free[link.head]:
                continue
            if lowering:
                # Rounding must not decide a tie between two edge weights.
                if arc_residual(net, link.arc) <= TINY * arc_capacity(net, link.arc):
                    continue
                exact.value[link.head] = exact.value[seed]
                exact.error[link.head] = exact.error[seed]
            is_free[link.head] = False
            net.queue[count] = link.head
            count += 1
        done += 1
    return count - 1


cdef void lower_unweighted(ExactStage* exact) noexcept nogil:
    # Given an optimal flow, x is optimal if and only if x_w >= x_v wherever the arc
    # from v to w is not full. So a node's lowest value is the highest that reaches it
    # along such arcs from a node with weight, whatever optimal flow was found.
    cdef double* keys = exact.problem.sort_keys
    cdef void* workspace = exact.problem.sort_workspace
    cdef Network net = exact.problem.net
    cdef const double* weight = exact.problem.sample_weight
    cdef double* value = exact.value
    cdef int32_t* is_free = exact.is_free
    cdef Py_ssize_t i, k, count = 0, n_free = 0
    cdef int32_t v
    reset_sets(exact.sets, net.n_nodes)
    for v in range(<int32_t>net.n_nodes):
        is_free[v] = weight[v] == 0
        if weight[v] == 0:
            n_free += 1
            continue
        for k in range(net.first[v], net.first[v + 1]):
            if weight[net.links[k].head] == 0:
                keys[count], exact.visit[count] = value[v], v
                count += 1
                break
    if count > 0:
        sort_tagged(keys, exact.visit, count, keys + count, exact.order, workspace)
    for i in range(count - 1, -1, -1):
        n_free -= flood(exact, exact.order[i], True)
    if n_free == 0:
        return
    # The nodes of a component that has no weight at all get zero.
    for v in range(<int32_t>net.n_nodes):
        if not is_free[v]:
            flood(exact, v, False)
    for v in range(<int32_t>net.n_nodes):
        if is_free[v]:
            value[v] = 0


cdef inline double supply_of_first(
    const ExactStage* exact, const int32_t* nodes, Py_ssize_t count, Py_ssize_t size
) noexcept nogil:
    # The supply, at a component's mean, of the first `count` of its nodes. Their values
    # are only near that mean, so the other nodes' supply corrects for the difference.
    cdef const Problem* problem = exact.problem
    cdef Sum[2] weight = [Sum(0, 0), Sum(0, 0)], supply = [Sum(0, 0), Sum(0, 0)]
    cdef Py_ssize_t i
    cdef int32_t v
    cdef double own, total
    for i in range(size):
        v = nodes[i]
        own = weight_of(problem, v)
        add_to(&weight[i >= count], own)
        add_to(&supply[i >= count], own * (problem.y[v] - exact.value[v]))
    total = sum_of(weight[0]) + sum_of(weight[1])
    return (
        sum_of(supply[0]) * (sum_of(weight[1]) / total)
        - sum_of(supply[1]) * (sum_of(weight[0]) / total)
    )


cdef inline double boundary_of(
    const ExactStage* exact, const int32_t* nodes, Py_ssize_t size
) noexcept nogil:
    cdef Network net = exact.problem.net
    cdef const double* edge_weight = exact.problem.edge_weight
    cdef Sum boundary = Sum(0, 0)
    cdef Py_ssize_t i, k
    for i in range(size):
        net.label[nodes[i]] = 0
    for i in range(size):
        for k in range(net.first[nodes[i]], net.first[nodes[i] + 1]):
            if net.label[net.links[k].head] == OUTSIDE:
                add_to(&boundary, edge_weight[net.links[k].arc >> net.capacity_shift])
    for i in range(size):
        net.label[nodes[i]] = OUTSIDE
    return sum_of(boundary)


cdef Py_ssize_t split_at_best_level(
    ExactStage* exact, int32_t* nodes, Py_ssize_t size
) noexcept nogil:
    # Puts first the level set of a component's values that seems to have the highest
    # ratio, and returns its size. Leaves the component's mean as each node's value.
    cdef const Problem* problem = exact.problem
    cdef Network net = problem.net
    cdef int32_t* level = exact.cursor
    # What the nodes at each level add to the supply and the boundary of those below.
    cdef double[N_LEVELS] added_supply, added_boundary
    cdef Py_ssize_t[N_LEVELS] n_at
    cdef double weight = 0, mean = 0, deviation = 0, supply = 0, boundary = 0, ratio = 0
    cdef double step
    cdef Py_ssize_t i, k, best = 0, count = 0, size_below = 0
    cdef int32_t v, other
    for i in range(size):
        weight += weight_of(problem, nodes[i])
        mean += weight_of(problem, nodes[i]) * (problem.y[nodes[i]] - problem.centre)
    if weight == 0:
        return 0
    mean = problem.centre + mean / weight
    for i in range(size):
        deviation += fabs(exact.value[nodes[i]] - mean) / size
    for i in range(size):
        # The levels cover all values, and are finest near the mean.
        v = nodes[i]
        step = (exact.value[v] - mean) / (fabs(exact.value[v] - mean) + deviation)
        level[v] = <int32_t>((N_LEVELS - 1) * (1 + step) / 2) if fabs(step) <= 1 else 0
        exact.value[v] = mean
    for k in range(N_LEVELS):
        added_supply[k] = added_boundary[k] = n_at[k] = 0
    for i in range(size):
        v, step = nodes[i], 0
        for k in range(net.first[v], net.first[v + 1]):
            other = level[net.links[k].head]
            weight = problem.edge_weight[net.links[k].arc >> net.capacity_shift]
            step += weight * ((other > level[v]) - (other < level[v]))
        n_at[level[v]] += 1
        added_boundary[level[v]] += step
        added_supply[level[v]] += weight_of(problem, v) * (problem.y[v] - mean)
    for k in range(N_LEVELS - 1):
        supply += added_supply[k]
        boundary += added_boundary[k]
        size_below += n_at[k]
        if size_below < size and boundary > 0 and fabs(supply) > ratio * boundary:
            ratio, best = fabs(supply) / boundary, k
    for i in range(size):
        if level[nodes[i]] <= best:
            nodes[count], nodes[i] = nodes[i], nodes[count]
            count += 1
    return count


cdef int raise_bound(
    ExactStage* exact, double* lam, bint by_level, StopToken* token
) noexcept nogil:
    # lam_max is the largest such ratio of any set of nodes, at its component's mean. At
    # any lower lam, the minimum cut at that mean is a set with a higher ratio than lam.
    cdef double supply
    cdef Py_ssize_t low = 0, high, count, n = guess_parts(exact, False)
    while low < n:
        high = exact.part_end[low]
        if by_level and high - low >= MIN_LEVEL_SET_SIZE:
            count = split_at_best_level(exact, exact.order + low, high - low)
        elif solve_part(exact, low, high, token) == OK:
            count = exact.part_end[low] - low
        else:
            return INTERRUPTED
        if low // POLL_MASK < high // POLL_MASK and interrupted(token):
            return INTERRUPTED
        if 0 < count < high - low:
            supply = fabs(supply_of_first(exact, exact.order + low, count, high - low))
            lam[0] = max(lam[0], supply / boundary_of(exact, exact.order + low, count))
        low = high
    return OK
