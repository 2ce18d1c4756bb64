"""Least squares on given knots, by a square-root information smoother (Bierman 1977).

The state is a piece's polynomial. A backward pass finds the least cost of all later
points as a function of the state, and a forward pass then chooses each jump. All is
local to a piece and its neighbours, so nothing has the condition of D Dᵀ, which grows
like n^(2 order + 2).
"""

from libc.math cimport fabs
from libc.string cimport memset

cdef enum:
    # From this many points on, the normal equations are quicker than rotations.
    LONG_PIECE = 8

# The normal equations are used only if no pivot is smaller than this share of its
# diagonal entry. Even spacing gives 1/16 or more; clustered positions can give nothing.
cdef double LEAST_PIVOT = 1e-5

# The order as a type, so that each loop over the terms has a constant length.
cdef struct OrderOne:
    char unused

cdef struct OrderTwo:
    char unused

cdef struct OrderThree:
    char unused

ctypedef fused Order:
    OrderOne
    OrderTwo
    OrderThree


cdef inline int degree(Order* _order) noexcept nogil:
    if Order is OrderOne:
        return 1
    elif Order is OrderTwo:
        return 2
    else:
        return 3


cdef inline int pair(int high, int low) noexcept nogil:
    # The place of an entry in a packed strict triangle.
    return high * (high - 1) // 2 + low


cdef inline void add_row(
    Order* order, Factor* factor, double* row, double target, double weight
) noexcept nogil:
    # Adds ½ weight (row · z − target)², by rotations without square roots (Gentleman
    # 1973). Overwrites the row.
    cdef int r, c
    cdef double lead, total, keep, gain, entry
    for r in range(degree(order), -1, -1):
        lead = row[r]
        total = factor.weight[r] + weight * lead * lead
        if total == 0:
            continue
        keep, gain = factor.weight[r] / total, weight * lead / total
        factor.weight[r] = total
        weight *= keep
        for c in range(r):
            entry = row[c]
            row[c] = entry - lead * factor.lower[pair(r, c)]
            factor.lower[pair(r, c)] = keep * factor.lower[pair(r, c)] + gain * entry
        entry = target
        target = entry - lead * factor.target[r]
        factor.target[r] = keep * factor.target[r] + gain * entry


cdef inline void newton_basis(
    Order* order, const double* nodes, double position, double* basis
) noexcept nogil:
    cdef int r
    basis[0] = 1
    for r in range(degree(order)):
        basis[r + 1] = basis[r] * (position - nodes[r])


cdef bint factor_normal_equations(
    Order* order, const Spline* spline, Py_ssize_t start, Py_ssize_t stop,
    Factor* factor,
) noexcept nogil:
    # Returns whether the factor is accurate.
    cdef int r, c, j, k = degree(order)
    cdef Py_ssize_t i
    cdef double[N_TERMS][N_TERMS] gram
    cdef double[N_TERMS] basis, moments, diagonal
    cdef double weighted
    for r in range(k + 1):
        moments[r] = 0
        for c in range(r + 1):
            gram[r][c] = 0
    for i in range(start, stop):
        newton_basis(order, spline.positions + start, spline.positions[i], basis)
        for r in range(k + 1):
            weighted = spline.weights[i] * basis[r]
            moments[r] += weighted * spline.residuals[i]
            for c in range(r + 1):
                gram[r][c] += weighted * basis[c]
    for r in range(k + 1):
        diagonal[r] = gram[r][r]
    for r in range(k, -1, -1):
        if not gram[r][r] > LEAST_PIVOT * diagonal[r]:
            return False
        factor.weight[r] = gram[r][r]
        factor.target[r] = moments[r] / gram[r][r]
        for c in range(r):
            factor.lower[pair(r, c)] = gram[r][c] / gram[r][r]
            moments[c] -= factor.lower[pair(r, c)] * moments[r]
            for j in range(c + 1):
                gram[c][j] -= factor.lower[pair(r, c)] * gram[r][j]
    return True


cdef inline void find_shift(
    Order* order, const double* old_nodes, const double* new_nodes, double* shift
) noexcept nogil:
    # Entry (c, r) is the r-th divided difference, at the new nodes, of the c-th old
    # basis function. None is negative, so none is found by cancellation.
    cdef int r, c
    cdef double entry
    for c in range(degree(order)):
        for r in range(c + 1):
            entry = new_nodes[r] - old_nodes[c]
            if r < c:
                entry *= shift[pair(c, r)]
            if r > 0:
                entry += shift[pair(c, r - 1)]
            shift[pair(c + 1, r)] = entry


cdef void summarise(Order* order, Spline* spline) noexcept nogil:
    cdef const double* positions = spline.positions
    cdef Py_ssize_t p, i, start, stop
    cdef double[N_TERMS] basis
    cdef Factor own
    for p in range(spline.n_pieces):
        start, stop = spline.knots[p].start, spline.knots[p + 1].start
        if stop - start < LONG_PIECE or not factor_normal_equations(
            order, spline, start, stop, &own
        ):
            memset(&own, 0, sizeof(Factor))
            for i in range(start, stop):
                newton_basis(order, positions + start, positions[i], basis)
                add_row(order, &own, basis, spline.residuals[i], spline.weights[i])
        spline.pieces[p].own = own
        find_shift(order, positions + start, positions + stop, spline.pieces[p].shift)


cdef inline void add_later_cost(
    Order* order, Factor* factor, const double* shift, const Factor* later,
    const Knot* knot,
) noexcept nogil:
    # A knot that stays is free to zero the last row of `later`. At one that vanishes,
    # the correction must undo the present jump.
    cdef int r, c, j, k = degree(order)
    cdef double[N_TERMS] row
    cdef double target
    for r in range(k + 1):
        target = later.target[r]
        if r == k:
            if knot.sign != 0:
                break
            target += knot.jump
        for c in range(k + 1):
            row[c] = later.lower[pair(r, c)] if c < r else <double>(c == r)
        for c in range(k, 0, -1):
            for j in range(min(c, r + 1)):
                row[c] += row[j] * shift[pair(c, j)]
        add_row(order, factor, row, target, later.weight[r])


cdef inline void add_linear_term(
    Order* order, Factor* factor, double slope
) noexcept nogil:
    # Adds slope · z_k, by completing the squares.
    cdef int r, c, k = degree(order)
    cdef double[N_TERMS] slopes
    for r in range(k + 1):
        slopes[r] = slope if r == k else 0
    for r in range(k, -1, -1):
        factor.target[r] -= slopes[r] / factor.weight[r]
        for c in range(r):
            slopes[c] -= slopes[r] * factor.lower[pair(r, c)]


cdef inline double best_term(
    const Factor* factor, const double* z, int r
) noexcept nogil:
    # The z_r that zeroes row r, given the lower terms.
    cdef double value = factor.target[r]
    cdef int c
    for c in range(r):
        value -= factor.lower[pair(r, c)] * z[c]
    return value


cdef void solve(Order* order, Spline* spline, double penalty) noexcept nogil:
    cdef int r, c, k = degree(order)
    cdef Knot* knots = spline.knots
    cdef Piece* pieces = spline.pieces
    cdef Py_ssize_t p
    cdef double later_sign = 0, top
    cdef double[N_TERMS] z
    cdef Factor cost
    for p in range(spline.n_pieces - 1, -1, -1):
        cost = pieces[p].own
        if p + 1 < spline.n_pieces:
            add_later_cost(
                order, &cost, pieces[p].shift, &pieces[p + 1].onward, &knots[p + 1]
            )
        # Between two knots of one sign the penalty's terms cancel exactly.
        if (p == 0 or knots[p].sign != 0) and knots[p].sign != later_sign:
            add_linear_term(order, &cost, penalty * (knots[p].sign - later_sign))
            later_sign = knots[p].sign
        pieces[p].onward = cost

    for r in range(k + 1):
        z[r] = best_term(&pieces[0].onward, z, r)
        pieces[0].correction[r] = z[r]
    for p in range(1, spline.n_pieces):
        for r in range(k):
            for c in range(r + 1, k + 1):
                z[r] += pieces[p - 1].shift[pair(c, r)] * z[c]
        if knots[p].sign != 0:
            top = best_term(&pieces[p].onward, z, k)
            knots[p].trial = knots[p].jump + (top - z[k])
            z[k] = top
        else:
            z[k] -= knots[p].jump
        for r in range(k + 1):
            pieces[p].correction[r] = z[r]


cdef inline void restart_sums(
    Order* order, const Piece* piece, double dual, double* sums
) noexcept nogil:
    # At a knot the sums are the negated gradient of the onward cost. Taking them from
    # there keeps the rounding of one piece out of the next.
    cdef int r, c, k = degree(order)
    cdef const Factor* cost = &piece.onward
    for r in range(k):
        sums[r] = cost.weight[r] * (
            best_term(cost, piece.correction, r) - piece.correction[r]
        )
        for c in range(r):
            sums[c] += cost.lower[pair(r, c)] * sums[r]
    sums[k] = dual


cdef void scan_dual(
    Order* order, Spline* spline, double penalty, DualScan* scan
) noexcept nogil:
    # Invariant: sums[r] is the product of the weighted residuals from point i on with
    # the r-th basis function that starts at i. The last is the dual of a knot before i.
    cdef int r, k = degree(order)
    cdef const double* t = spline.positions
    cdef const double* weights = spline.weights
    cdef double* residuals = spline.residuals
    cdef Py_ssize_t p, i, start, n_peaks = 0, last_above = -1
    cdef double[N_TERMS] sums, z, nodes
    cdef double value, sign, rss = 0, error = 0
    cdef Peak peak = Peak(0, 0)
    for r in range(k + 1):
        sums[r] = 0
    for p in range(spline.n_pieces - 1, -1, -1):
        start, sign = spline.knots[p].start, spline.knots[p].sign
        for r in range(k + 1):
            z[r], nodes[r] = spline.pieces[p].correction[r], t[start + r]
        for i in range(spline.knots[p + 1].start - 1, start - 1, -1):
            value = z[k]
            for r in range(k - 1, -1, -1):
                value = z[r] + value * (t[i] - nodes[r])
            value = residuals[i] - value
            residuals[i] = value
            rss += weights[i] * value * value
            for r in range(k, 0, -1):
                sums[r] += (t[i + r] - t[i]) * sums[r - 1]
            sums[0] += weights[i] * value
            if fabs(sums[k]) > penalty:
                if last_above != i + 1 or (sums[k] > 0) != (peak.dual > 0):
                    scan.peaks[n_peaks] = peak
                    n_peaks += peak.dual != 0
                    peak.dual = 0
                if fabs(sums[k]) > fabs(peak.dual):
                    peak.start, peak.dual = i, sums[k]
                last_above = i
        if sign != 0:
            error = max(error, fabs(sums[k] - penalty * sign))
            restart_sums(order, &spline.pieces[p], penalty * sign, sums)
            last_above = -1
    if peak.dual != 0:
        scan.peaks[n_peaks] = peak
        n_peaks += 1
    scan.n_peaks, scan.error, scan.rss = n_peaks, max(error, fabs(sums[k])), rss


cdef void summarise_pieces(Spline* spline) noexcept nogil:
    if spline.order == 1:
        summarise(<OrderOne*>NULL, spline)
    elif spline.order == 2:
        summarise(<OrderTwo*>NULL, spline)
    else:
        summarise(<OrderThree*>NULL, spline)


cdef void solve_pieces(Spline* spline, double penalty) noexcept nogil:
    if spline.order == 1:
        solve(<OrderOne*>NULL, spline, penalty)
    elif spline.order == 2:
        solve(<OrderTwo*>NULL, spline, penalty)
    else:
        solve(<OrderThree*>NULL, spline, penalty)


cdef void correct_and_scan(
    Spline* spline, double penalty, DualScan* scan
) noexcept nogil:
    if spline.order == 1:
        scan_dual(<OrderOne*>NULL, spline, penalty, scan)
    elif spline.order == 2:
        scan_dual(<OrderTwo*>NULL, spline, penalty, scan)
    else:
        scan_dual(<OrderThree*>NULL, spline, penalty, scan)
