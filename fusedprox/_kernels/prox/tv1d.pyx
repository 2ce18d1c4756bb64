"""Total variation on a chain: the taut string, in linear time.

The dual variable u_k = Σ_{i≤k} s_i (x_i − y_i) stays in a tube, |u_k| ≤ lam_k. It is on
the ceiling where x steps up, and on the floor where x steps down. So once u is known
before some node, the plateau that starts there is the one that stays longest in the
tube. Two methods find the plateaus, and take turns:

- `scan` narrows the interval of feasible values until it is empty, as in Condat, "A
  direct algorithm for 1D total variation denoising", 2013. It keeps nothing of what it
  read beyond the plateau. That is the fastest way through noise, but quadratic on a
  smooth rise, where it reads far ahead for each short plateau. On rough data,
  tv1d_lanes.pyx runs many scans at once.
- `pool_monotone` takes over when the scan has reread too much. While x rises it is an
  isotonic regression, so pooled blocks remember all that was read ahead. The first
  step down comes after every node that was read for a step up, so one stack is enough,
  and no node is read by more than a few calls.

Sums are taken about a value of the plateau itself, never from the chain's start: a
shift of the data or an outlier elsewhere costs no digits.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, frexp, ldexp
from libc.string cimport memmove

from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.pooling cimport PooledBlock, block_gap, joined
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.vector cimport data_or_null
from fusedprox._kernels.prox.tv1d_lanes cimport scan_in_lanes

cnp.import_array()

cdef enum:
    # The scan may read this many nodes ahead for each that it settles. Once its reads
    # beyond that allowance pass the maximum, `pool_monotone` takes over.
    READS_A_NODE = 4
    MAX_REREADS = 128
    FILL_WIDTH = 8  # a cache line of doubles
    # Sums that have lost weight by this factor may have cancelled.
    MAX_CANCELLATION = 1024
    # The stack moves back into cached memory once this many blocks have left its front.
    MIN_RECYCLED = 256
    MAX_SCALE_EXPONENT = 1000  # a larger power of two might overflow
    NODES_BETWEEN_POLLS = 1 << 20
    # Lanes that stop are tried again this much later, so that failures cost little.
    NODES_BETWEEN_LANES = 1 << 13

# With weights below 2 no dual value reaches this, so it can stand for infinity.
cdef double MAX_LAM = 1e200
# Relative to the largest weight. Products of two weights must not underflow.
cdef double MIN_WEIGHT = 1e-100


cdef struct PlainChain:
    const double* y
    Py_ssize_t n
    double lam


cdef struct WeightedChain:
    const double* y
    Py_ssize_t n
    const double* weights  # positive
    const double* lams


ctypedef fused Chain:
    PlainChain
    WeightedChain


# How far the solution has got: x[:start] is final, and u before `start` is `dual`.
cdef struct SolvedPrefix:
    double* x
    Py_ssize_t start
    double dual
    double direction  # of the step into `start`: 1 for up, -1 for down


cdef inline double weight_at(Chain chain, Py_ssize_t k) noexcept nogil:
    if Chain is PlainChain:
        return 1.0
    else:
        return chain.weights[k]


cdef inline double lam_at(Chain chain, Py_ssize_t k) noexcept nogil:
    # For an edge, 0 <= k < n - 1.
    if Chain is PlainChain:
        return chain.lam
    else:
        return chain.lams[k]


cdef inline double lam_before(Chain chain, Py_ssize_t k) noexcept nogil:
    # For 0 < k <= n. The tube closes at the chain's end.
    return lam_at(chain, k - 1) if k < chain.n else 0.0


cdef inline void fill(
    double* x, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t limit, double value
) noexcept nogil:
    # It may write past `stop`, up to `limit`, to spare short plateaus a missed branch.
    cdef Py_ssize_t i
    if stop + FILL_WIDTH > limit:
        for i in range(start, stop):
            x[i] = value
        return
    while start < stop:
        for i in range(FILL_WIDTH):
            x[start + i] = value
        start += FILL_WIDTH


cdef bint scan(Chain chain, SolvedPrefix* solved, Py_ssize_t stop) noexcept nogil:
    # Settles plateaus up to `stop` or the end. It fails if it has reread too much.
    cdef const double* y = chain.y
    cdef double* x = solved.x
    cdef Py_ssize_t last = chain.n - 1, start = solved.start, rereads = 0
    cdef Py_ssize_t limit = 0 if x == y else chain.n
    cdef Py_ssize_t k, low_end, high_end, end
    cdef double dual = solved.dual, anchor, heaviest, excess, weight, inverse, step
    cdef double low, high, new_low, new_high, floor, ceiling
    cdef double[2] offsets
    cdef double[2] directions = [-1.0, 1.0]
    cdef bint up = False

    stop = min(stop, last)
    while start < stop and rereads <= MAX_REREADS:
        anchor = y[start]
        heaviest = weight = weight_at(chain, start)
        excess = 0.0
        low = -(dual + lam_at(chain, start)) / weight
        high = (lam_at(chain, start) - dual) / weight
        low_end = high_end = start
        # Invariant: a plateau on start..k-1 stays in the tube if its value, less the
        # anchor, is in [low, high]. Those two touch the tube at low_end and high_end.
        k = start + 1
        while True:
            step = y[k] - anchor
            if Chain is WeightedChain:
                if chain.weights[k] > heaviest:
                    # A light node can lie far from its plateau: it is a poor anchor.
                    anchor, heaviest = y[k], chain.weights[k]
                    excess -= step * weight
                    low -= step
                    high -= step
                    step = 0.0
            excess += step * weight_at(chain, k)
            weight += weight_at(chain, k)
            if k == last:
                floor = (excess - dual) / weight
                if low <= floor <= high:
                    fill(x, start, last + 1, 0, anchor + floor)
                    solved.start = last + 1
                    return True
                break
            inverse = 1.0 / weight
            floor = (excess - (dual + lam_at(chain, k))) * inverse
            ceiling = (excess + (lam_at(chain, k) - dual)) * inverse
            new_low = floor if floor > low else low
            new_high = ceiling if ceiling < high else high
            if new_low > new_high:
                break
            low_end = k if floor >= low else low_end
            high_end = k if ceiling <= high else high_end
            low, high = new_low, new_high
            k += 1

        # On noise the direction is unpredictable, so nothing here branches on it.
        up = floor > high
        offsets[0], offsets[1] = low, high
        end = low_end + ((high_end - low_end) & -<Py_ssize_t>up)
        dual = directions[up] * lam_at(chain, end)
        fill(x, start, end + 1, limit, anchor + offsets[up])
        rereads = max(rereads + k - end - READS_A_NODE * (end + 1 - start), 0)
        start = end + 1

    if start == last:
        x[last] = y[last] - dual / weight_at(chain, last)
        start += 1
    solved.start, solved.dual, solved.direction = start, dual, directions[up]
    return start > last or rereads <= MAX_REREADS


cdef void copy_ramp(PlainChain chain, SolvedPrefix* solved) noexcept nogil:
    # Where the data itself goes on rising, x = y, up to the last node that has more
    # than 2 lam of data above it: no later fall can lower that one.
    cdef const double* y = chain.y
    cdef double sign = solved.direction, above = 0.0
    cdef Py_ssize_t start = solved.start, top = start, stop
    while top < chain.n - 1 and sign * (y[top + 1] - y[top]) >= 0:
        top += 1
    stop = top
    while stop > start and above <= 2 * chain.lam:
        stop -= 1
        above += (top - stop) * sign * (y[stop + 1] - y[stop])
    memmove(solved.x + start, y + start, (stop - start) * sizeof(double))
    solved.start = stop


cdef inline bint fail_to_rise(
    Chain chain, PooledBlock left, PooledBlock right, Py_ssize_t start
) noexcept nogil:
    # Whether two blocks from `start` on, with u on the ceiling at their ends, fail to
    # rise. The lams stay out of the blocks' sums, where a huge one would absorb them.
    cdef double gap = block_gap(left, right), middle
    if Chain is WeightedChain or right.end == chain.n:
        middle = lam_at(chain, left.end - 1)
        gap += (
            (lam_before(chain, right.end) - middle) * left.weight
            - (middle - lam_at(chain, start - 1)) * right.weight
        )
    return gap <= 0


cdef inline double block_offset(
    Chain chain, PooledBlock block, Py_ssize_t start
) noexcept nogil:
    # The block's value less its anchor, with u on the ceiling at both ends.
    return (
        block.excess + (lam_before(chain, block.end) - lam_at(chain, start - 1))
    ) / block.weight


cdef void step_down(
    Chain chain, SolvedPrefix* solved, Py_ssize_t stop, double guess
) noexcept nogil:
    # Settles the plateau that ends a rise. Its value is summed afresh about `guess`,
    # which carries the rounding of the whole rise.
    cdef double dual = -solved.direction * lam_before(chain, stop)
    cdef double excess = dual - solved.dual, weight = 0.0
    cdef Py_ssize_t k
    for k in range(solved.start, stop):
        excess += (chain.y[k] - guess) * weight_at(chain, k)
        weight += weight_at(chain, k)
    fill(solved.x, solved.start, stop, 0, guess + excess / weight)
    solved.start, solved.dual = stop, dual


cdef void pool_monotone(
    Chain chain, SolvedPrefix* solved, PooledBlock* blocks, StopToken* token
) noexcept nogil:
    # Goes on in the direction of the last step; data is mirrored to make that "up".
    cdef double sign = solved.direction
    cdef Py_ssize_t start = solved.start, k, low_end = start, front = 0, depth = 0
    cdef double anchor = sign * chain.y[start], heaviest = weight_at(chain, start)
    cdef double excess = 0.0, weight = 0.0, peak_weight = 0.0
    cdef double low = -INFINITY, high = 0.0, offset = 0.0, value, floor
    cdef PooledBlock block

    # Invariant: blocks[front:depth] are the isotonic fit to the window start..k-1,
    # whose sums about the anchor are `excess` and `weight`. Less the anchor, the next
    # plateau is in [low, high]: low touches the floor at low_end, and high is the front
    # block's value.
    for k in range(start, chain.n):
        if k % NODES_BETWEEN_POLLS == 0 and interrupted(token):
            return
        value = sign * chain.y[k]
        if Chain is WeightedChain:
            if chain.weights[k] > heaviest:
                excess -= (value - anchor) * weight
                low -= value - anchor
                anchor, heaviest = value, chain.weights[k]
                if depth > front:
                    high = (blocks[front].anchor - anchor) + offset
        excess += (value - anchor) * weight_at(chain, k)
        weight += weight_at(chain, k)

        block = PooledBlock(value, 0.0, weight_at(chain, k), k + 1)
        while depth > front and fail_to_rise(
            chain, blocks[depth - 1], block,
            blocks[depth - 2].end if depth - 1 > front else start,
        ):
            depth -= 1
            block = joined(blocks[depth], block)
        blocks[depth] = block
        depth += 1
        if depth == front + 1:
            offset = block_offset(chain, block, start)
            high = (block.anchor - anchor) + offset
            if high < low:
                step_down(chain, solved, low_end + 1, sign * (anchor + low))
                return

        floor = excess - (lam_at(chain, start - 1) + lam_before(chain, k + 1))
        if floor < low * weight:
            continue
        peak_weight = max(peak_weight, weight)
        while floor > high * weight and depth > front + 1:
            block = blocks[front]
            fill(solved.x, start, block.end, 0, sign * (block.anchor + offset))
            solved.start = start = block.end
            solved.dual = sign * lam_at(chain, start - 1)
            excess -= block.excess + (block.anchor - anchor) * block.weight
            weight -= block.weight
            if k - start < 2 or MAX_CANCELLATION * weight < peak_weight:
                # Little is lost by starting afresh, and the sums may have cancelled.
                return
            front += 1
            offset = block_offset(chain, blocks[front], start)
            high = (blocks[front].anchor - anchor) + offset
            floor = excess - (lam_at(chain, start - 1) + lam_before(chain, k + 1))
        low, low_end = floor / weight, k
        if front > MIN_RECYCLED + 4 * (depth - front):
            depth -= front
            memmove(blocks, blocks + front, depth * sizeof(PooledBlock))
            front = 0

    # The tube has closed, so only rounding can have left more than one block.
    for k in range(front, depth):
        value = blocks[k].anchor + block_offset(chain, blocks[k], start)
        fill(solved.x, start, blocks[k].end, 0, sign * value)
        start = blocks[k].end
    solved.start = start


cdef int solve_chain(
    Chain chain, double* x, PooledBlock* blocks, StopToken* token
) noexcept nogil:
    cdef SolvedPrefix solved = SolvedPrefix(x, 0, 0.0, 0.0)
    cdef Py_ssize_t next_poll = NODES_BETWEEN_POLLS, next_lanes = 0
    while True:
        if solved.start >= next_lanes:
            if Chain is PlainChain:
                # The stack of blocks is empty here, so the lanes borrow its memory.
                solved.start = scan_in_lanes(
                    chain.y, chain.n, chain.lam, x, solved.start, next_poll,
                    &solved.dual, <double*>blocks,
                )
            next_lanes = solved.start + NODES_BETWEEN_LANES
        if not scan(chain, &solved, next_lanes):
            if Chain is PlainChain:
                copy_ramp(chain, &solved)
            pool_monotone(chain, &solved, blocks, token)
        if solved.start == chain.n:
            return OK
        if solved.start >= next_poll or (token != NULL and token.stopped):
            next_poll = solved.start + NODES_BETWEEN_POLLS
            if interrupted(token):
                return INTERRUPTED


cdef inline double edge_lam(
    const double* edge_weight, double lam, Py_ssize_t k
) noexcept nogil:
    if edge_weight == NULL or lam == 0:
        return lam
    return lam * edge_weight[k] if edge_weight[k] > 0 else 0.0


cdef void spread_over_gaps(
    const double* values,
    const double* sample_weight,
    const double* edge_weight,
    Py_ssize_t n,
    double lam,
    double* out,
) noexcept nogil:
    # Gives the weighted nodes their `values`, and each gap of zero weights the values
    # beside it, with the step on a cheapest edge. The chain's ends cost nothing.
    cdef Py_ssize_t start = 0, stop, k, first, last
    cdef double left = 0.0, right, cheapest, cost
    for stop in range(n + 1):
        if stop < n and sample_weight[stop] == 0:
            continue
        right = 0.0
        if stop < n:
            right = out[stop] = values[0]
            values += 1
        if start < stop:
            cheapest, first, last = INFINITY, start, start
            for k in range(start, stop + 1):
                cost = edge_lam(edge_weight, lam, k - 1) if 0 < k < n else 0.0
                if cost < cheapest:
                    cheapest, first = cost, k
                if cost == cheapest:
                    last = k
            fill(out, start, first, 0, left)
            fill(out, first, last, 0, min(left, right) if cheapest > 0 else 0.0)
            fill(out, last, stop, 0, right)
        left, start = right, stop + 1


cdef size_t tv1d_workspace_bytes(Py_ssize_t n, bint weighted) noexcept nogil:
    return n * (sizeof(PooledBlock) + (3 * sizeof(double) if weighted else 0))


cdef int solve_tv1d(
    const double* y,
    const double* sample_weight,
    const double* edge_weight,
    Py_ssize_t n,
    double lam,
    double* out,
    void* workspace,
    StopToken* token,
) noexcept nogil:
    cdef PlainChain plain = PlainChain(y, n, min(lam, MAX_LAM))
    if sample_weight == NULL and edge_weight == NULL:
        return solve_chain(plain, out, <PooledBlock*>workspace, token)

    cdef double* values = <double*>workspace
    cdef double* weights = values + n
    cdef double* lams = weights + n
    cdef double largest = 0.0, scale = 1.0, weight = 1.0
    cdef Py_ssize_t k, kept = 0
    cdef int exponent, status = OK
    if sample_weight != NULL:
        # A power of two, which is exact, brings the largest weight below 2.
        for k in range(n):
            largest = max(largest, sample_weight[k])
        frexp(largest, &exponent)
        scale = ldexp(1.0, min(1 - exponent, MAX_SCALE_EXPONENT))
    # Nodes of zero weight drop out, and leave the cheapest of their edges.
    for k in range(n):
        if sample_weight != NULL:
            weight = sample_weight[k]
        if weight > 0:
            values[kept] = y[k]
            weights[kept] = max(weight * scale, MIN_WEIGHT)
            lams[kept] = MAX_LAM
            kept += 1
        if kept > 0 and k < n - 1:
            lams[kept - 1] = min(lams[kept - 1], edge_lam(edge_weight, lam, k) * scale)

    cdef WeightedChain chain = WeightedChain(values, kept, weights, lams)
    cdef PooledBlock* blocks = <PooledBlock*>(lams + n)
    if kept == n:
        return solve_chain(chain, out, blocks, token)
    if kept > 0:
        status = solve_chain(chain, values, blocks, token)
    spread_over_gaps(values, sample_weight, edge_weight, n, lam, out)
    return status


cdef class ChainOperator(LineOperator):
    """Total variation on a chain, for `apply_lines`. Weights are contiguous float64."""

    cdef double lam, l1
    cdef const double* edge_weight
    cdef const double* sample_weight
    cdef tuple arrays

    def __init__(
        self, double lam, cnp.ndarray edge_weight, cnp.ndarray sample_weight, double l1
    ):
        self.nanoseconds_an_entry = 12
        self.lam, self.l1 = lam, l1
        self.arrays = edge_weight, sample_weight
        self.edge_weight = <const double*>data_or_null(edge_weight)
        self.sample_weight = <const double*>data_or_null(sample_weight)

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return tv1d_workspace_bytes(
            n, self.edge_weight != NULL or self.sample_weight != NULL
        )

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        cdef int status = solve_tv1d(
            y, self.sample_weight, self.edge_weight, n, self.lam, out, workspace, token
        )
        soft_threshold(out, n, self.l1)
        return status
