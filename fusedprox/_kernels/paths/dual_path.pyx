"""The dual path of the generalized lasso (Tibshirani and Taylor, 2011).

The dual of `min ½‖y - x‖² + lam Σ w_i |D_i x|` is `min ½‖y - D'u‖²` subject to
`|u_i| ≤ lam w_i`, and `x = y - D'u`. As lam falls, each row of D is in one of three
states. A *bound* row has `u_i = ±lam w_i`. The *free* rows are independent, and take
up the change. A *parked* row depends on the free rows and has `u_i = 0`. Parking stands
in for the paper's pseudo-inverse: x is the same, and the factorisation has full rank.

Between events, u and x move straight toward their *goals*, the values at lam 0: the
least-squares fit of y on the free rows, and its residual. Stepping toward these is more
stable than solving afresh, since an ill-conditioned set of free rows lasts only for a
short step. The path's parameter is `time = 1 / lam`, in which `u / lam` is linear.

The rounding error of an outlier in y would swamp the fit. While all rows that touch it
are bound, its residual is its own value, so the fit leaves it out. The error that u and
x have inherited from before then falls in proportion to lam.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.linalg.updated_qr cimport (
    SparseVector, UpdatedQR, norm, sparse_dot
)

cdef enum:
    # A bound row's state is its sign, 1 or -1.
    PARKED = 0
    FREE = 2
    PASSED_OVER = 3  # times the sign
    # More pivots than this at one lam, plus some for each row, mean a cycle.
    MAX_PIVOTS = 64
    MAX_PIVOTS_A_ROW = 32

# Values below this share of the norm of y are taken for rounding.
cdef double ROUNDING = 2.0**-46
# What has been carried through many steps may be off by this many times as much.
cdef double DRIFT = 16
# Events whose lams differ by less than this share are simultaneous.
cdef double SAME_LAM = 2.0**-40
# A row this far from the span of the free rows is plainly independent of them.
cdef double INDEPENDENT = 2.0**-12


cdef class DualPath:
    """Follows the path downward from infinite lam, some knots at a time.

    D is given by its CSR arrays, and the largest magnitude in each row must be 1.
    `defect` is the largest entry of `y - D'u - x` seen at a knot, relative to the norm
    of y. The path is exact for data so changed. `outliers` lists entries of y, and
    `outlier_rows` the rows of D that touch them. While the fit leaves them out, `apart`
    is set and errors are relative to the rest of y, but for `inherited` times lam.
    """

    cdef readonly bint finished, apart
    cdef readonly double defect, inherited

    cdef const int64_t[::1] indptr
    cdef const int32_t[::1] indices, outliers, outlier_rows
    cdef const double[::1] data, weights, given_y
    cdef double lam_min, time, scale, tolerance, noise
    cdef bint started

    cdef UpdatedQR qr  # of the free rows, transposed, with y as its right side
    cdef double[::1] coordinates, scratch
    cdef int8_t[::1] state
    cdef int32_t[::1] free_rows
    # y and x leave out `unpenalized`, the solution at infinite lam, until outliers
    # are first set apart.
    cdef double[::1] y, unpenalized, x, x_goal, last_x_goal
    # `u_goal` follows `free_rows`; the others have an entry for each row of D.
    cdef double[::1] u_over_lam, u_goal, last_feasible_goal

    def __init__(
        self, y, indptr, indices, data, weights, outliers, outlier_rows, double lam_min
    ):
        n, m = len(y), len(weights)
        self.indptr, self.indices, self.data = indptr, indices, data
        self.weights, self.lam_min, self.y = weights, lam_min, y.copy()
        self.given_y, self.outliers, self.outlier_rows = y, outliers, outlier_rows
        self.qr = UpdatedQR(y, min(n, m))
        self.state = np.zeros(m, np.int8)
        self.free_rows = np.empty(min(n, m), np.int32)
        self.coordinates, self.scratch, self.u_goal = np.empty((3, n))
        self.unpenalized, self.x, self.x_goal, self.last_x_goal = np.zeros((4, n))
        self.u_over_lam, self.last_feasible_goal = np.zeros((2, m))

    def advance(
        self,
        double[::1] lams,
        double[:, ::1] points,
        uint8_t[:, ::1] zeros,
        Interrupt interrupt,
    ):
        """Write the next knots, with x and the zeros of D x there; return how many.

        Once `finished`, the last entry was no knot but the path's end, at `lam_min`.
        """
        cdef Py_ssize_t count = 0
        cdef int status = OK
        with nogil:
            if not self.started:
                status = self.start(&interrupt.token)
            while status == OK and count < lams.shape[0] and not self.finished:
                status = self.next_knot(
                    &lams[count], &points[count, 0], &zeros[count, 0], &interrupt.token
                )
                count += 1
        interrupt.check(status)
        return count

    cdef inline SparseVector row(self, Py_ssize_t i) noexcept nogil:
        cdef SparseVector row
        row.index = &self.indices[self.indptr[i]]
        row.value = &self.data[self.indptr[i]]
        row.size = self.indptr[i + 1] - self.indptr[i]
        return row

    cdef int start(self, StopToken* token) noexcept nogil:
        # Frees a basis of the rows, those furthest from the span so far first. Within
        # a pass rows keep their order, so that a banded D costs O(n²).
        cdef Py_ssize_t i, j
        cdef double threshold, distance, furthest = 1
        while furthest > 0:
            threshold, furthest = furthest / 4, 0
            for i in range(self.state.shape[0]):
                if self.state[i] == PARKED and self.qr.rank < self.qr.n:
                    distance = self.distance_from_span(i)
                    if distance > threshold:
                        self.set_free(i)
                    else:
                        furthest = max(furthest, distance)
                    if interrupted(token):
                        return INTERRUPTED

        # The part of y in the null space of D is set aside, or it could swamp the rest.
        self.qr.residual(&self.unpenalized[0])
        for j in range(self.qr.n):
            self.y[j] -= self.unpenalized[j]
            if j >= self.qr.rank:
                self.qr.q[j, self.qr.n] = 0
        self.scale = norm(&self.y[0], self.qr.n)
        self.tolerance, self.noise = ROUNDING, ROUNDING * self.scale
        self.started = True
        return OK

    cdef void set_x_goal(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint apart = self.outliers.shape[0] > 0
        for k in range(self.outlier_rows.shape[0]):
            apart &= self.is_bound(self.outlier_rows[k])
        if apart != self.apart:
            self.apart = apart
            self.refit()
        self.qr.residual(&self.x_goal[0])
        for k in range(self.outliers.shape[0] if apart else 0):
            self.x_goal[self.outliers[k]] = self.y[self.outliers[k]]

    cdef void refit(self) noexcept nogil:
        # Starts again from the given y, whose small entries have lost no digits.
        cdef Py_ssize_t j
        for j in range(self.qr.n):
            self.x[j] += self.unpenalized[j]
            self.last_x_goal[j] += self.unpenalized[j]
            self.unpenalized[j] = 0
            self.y[j] = self.scratch[j] = self.given_y[j]
        self.leave_out_outliers(&self.scratch[0])
        self.qr.set_right_side(&self.scratch[0])
        self.inherited = max(self.inherited, self.noise * self.time)
        self.scale = norm(&self.scratch[0], self.qr.n)
        self.noise = self.tolerance * self.scale

    cdef inline void leave_out_outliers(self, double* vector) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.outliers.shape[0] if self.apart else 0):
            vector[self.outliers[k]] = 0

    cdef inline bint is_bound(self, Py_ssize_t i) noexcept nogil:
        return self.state[i] == 1 or self.state[i] == -1

    cdef inline double x_noise(self) noexcept nogil:
        return self.noise + (self.inherited / self.time if self.inherited else 0)

    cdef int next_knot(
        self, double* knot, double* point, uint8_t* zeros, StopToken* token
    ) noexcept nogil:
        cdef Py_ssize_t row = 0, pivots = 0
        cdef int8_t state = FREE
        cdef double step, end = 1 / self.lam_min if self.lam_min else INFINITY
        cdef bint found = False
        while not found:
            if self.time >= end:
                knot[0], self.finished = self.lam_min, True
                self.write_point(point, zeros)
                return OK
            if interrupted(token):
                return INTERRUPTED
            self.set_x_goal()
            if self.free_a_parked_row():
                continue
            step = self.next_event(&row, &state)
            if step > SAME_LAM * self.time:
                # This lam has no more events. It is a knot only if x turns here.
                found, pivots = self.has_turned(), 0
                if found:
                    knot[0] = max(1 / self.time, self.lam_min)
                    self.write_point(point, zeros)
                    self.measure_defect()
            if step >= end - self.time:
                self.move(end - self.time)
                self.time = end
                continue
            self.move(step)
            self.pivot(row, state)
            pivots += 1
            if pivots > MAX_PIVOTS + MAX_PIVOTS_A_ROW * self.state.shape[0]:
                # Only rounding can cause a cycle, so a wider tolerance will end it.
                self.tolerance *= 4
                self.noise = self.tolerance * self.scale
                self.defect = max(self.defect, self.tolerance)
                pivots = 0
        return OK

    cdef bint free_a_parked_row(self) noexcept nogil:
        # A parked row needs D_i x = 0, which can fail once a free row has been bound.
        cdef Py_ssize_t i, worst = -1
        cdef double size, largest = self.noise
        for i in range(self.state.shape[0]):
            if self.state[i] == PARKED:
                size = fabs(sparse_dot(self.row(i), &self.x_goal[0]))
                if size > largest:
                    worst, largest = i, size
        if worst < 0 or self.distance_from_span(worst) == 0:
            return False
        self.set_free(worst)
        return True

    cdef double next_event(self, Py_ssize_t* row, int8_t* state) noexcept nogil:
        # Returns the time until a row must change its state, which may be infinite.
        cdef double step = self.next_to_bind(row, state), other
        cdef Py_ssize_t to_free = -1, i
        while step > 0:
            other = self.next_to_free(&to_free)
            if other >= step:
                break
            if self.distance_from_span(to_free) > 0:
                row[0], state[0], step = to_free, FREE, other
                break
            # Its D_i x is rounding. Pass over it until the free rows change.
            self.state[to_free] *= PASSED_OVER
        for i in range(self.state.shape[0]):
            if self.state[i] == PASSED_OVER or self.state[i] == -PASSED_OVER:
                self.state[i] = 1 if self.state[i] > 0 else -1
        return step

    cdef double next_to_bind(self, Py_ssize_t* row, int8_t* state) noexcept nogil:
        # Simultaneous events make a sign-constrained least-squares problem in u_goal.
        # They are taken in Lawson and Hanson's order, which cannot cycle: go from the
        # last feasible goal toward the new one, bind the first row whose sign fails on
        # the way, and free the steepest row only when none does.
        cdef Py_ssize_t i, k
        cdef double sign, speed, slack, previous, step, soonest = INFINITY, share = 1
        cdef double margin = self.noise * self.time + self.inherited
        cdef double* feasible = &self.last_feasible_goal[0]
        self.qr.fit(&self.u_goal[0])
        for k in range(self.qr.rank):
            i = self.free_rows[k]
            sign, speed = copysign(1, self.u_goal[k]), fabs(self.u_goal[k])
            if speed <= self.noise:
                continue
            slack = self.weights[i] - sign * self.u_over_lam[i]
            step = slack / speed
            if slack <= ROUNDING * self.weights[i] + margin:
                previous = max(-sign * feasible[i], 0)
                feasible[i] = -sign * previous
                if previous / (previous + speed) > share:
                    continue
                step, share = 0, previous / (previous + speed)
            if step <= soonest:
                soonest, row[0], state[0] = step, i, <int8_t>sign
        for k in range(self.qr.rank):
            i = self.free_rows[k]
            feasible[i] += share * (self.u_goal[k] - feasible[i])
        return soonest

    cdef double next_to_free(self, Py_ssize_t* row) noexcept nogil:
        # A bound row is freed when D_i x would take the wrong sign.
        cdef Py_ssize_t i
        cdef double speed, slack, step, soonest = INFINITY, steepest = 0
        cdef double x_noise = self.x_noise()
        for i in range(self.state.shape[0]):
            if not self.is_bound(i):
                continue
            speed = -self.state[i] * sparse_dot(self.row(i), &self.x_goal[0])
            if speed <= self.noise:
                continue
            slack = self.state[i] * sparse_dot(self.row(i), &self.x[0])
            step = self.time * (slack / speed) if slack > x_noise else 0
            if step < soonest or (step == soonest and speed > steepest):
                soonest, steepest, row[0] = step, speed, i
        return soonest

    cdef void move(self, double step) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef double kept = 0, share = 1
        if step == 0:
            return
        if step < INFINITY:
            kept, share = self.time / (self.time + step), step / (self.time + step)
            for k in range(self.qr.rank):
                self.u_over_lam[self.free_rows[k]] += step * self.u_goal[k]
        for j in range(self.qr.n):
            self.x[j] = kept * self.x[j] + share * self.x_goal[j]
        self.time += step

    cdef double distance_from_span(self, Py_ssize_t i) noexcept nogil:
        # Leaves the row in `coordinates`. Returns 0 if the distance could be the
        # rounding in the combination of free rows that comes nearest to it.
        cdef double distance = self.qr.project(self.row(i), &self.coordinates[0])
        if distance > INDEPENDENT:
            return distance
        if distance < 8 * DBL_EPSILON:
            return 0
        memcpy(&self.scratch[0], &self.coordinates[0], self.qr.rank * sizeof(double))
        self.qr.back_substitute(&self.scratch[0])
        if distance < 16 * DBL_EPSILON * (1 + norm(&self.scratch[0], self.qr.rank)):
            return 0
        return distance

    cdef void set_free(self, Py_ssize_t i) noexcept nogil:
        # The row must be the last that `distance_from_span` saw.
        self.state[i], self.last_feasible_goal[i] = FREE, 0
        self.free_rows[self.qr.rank] = <int32_t>i
        self.qr.append(&self.coordinates[0])

    cdef void pivot(self, Py_ssize_t i, int8_t state) noexcept nogil:
        cdef int k = 0
        if state == FREE:
            self.set_free(i)
            return
        self.state[i], self.u_over_lam[i] = state, state * self.weights[i]
        while self.free_rows[k] != i:
            k += 1
        self.qr.remove(k)
        for k in range(k, self.qr.rank):
            self.free_rows[k] = self.free_rows[k + 1]

    cdef bint has_turned(self) noexcept nogil:
        # Whether x leaves this lam along another line than the one it came by.
        cdef Py_ssize_t j, n = self.qr.n
        for j in range(n):
            if fabs(self.x_goal[j] - self.last_x_goal[j]) > DRIFT * self.noise:
                memcpy(&self.last_x_goal[0], &self.x_goal[0], n * sizeof(double))
                return self.time > 0
        return False

    cdef void write_point(self, double* point, uint8_t* zeros) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double x_noise = self.x_noise()
        for j in range(self.qr.n):
            point[j] = self.unpenalized[j] + self.x[j]
        for i in range(self.state.shape[0]):
            zeros[i] = (
                self.state[i] == FREE
                or self.state[i] == PARKED
                or fabs(sparse_dot(self.row(i), &self.x[0])) <= DRIFT * x_noise
            )

    cdef void measure_defect(self) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double u, scale = self.x_noise() / self.tolerance
        for j in range(self.qr.n):
            self.scratch[j] = self.y[j] - self.x[j]
        for i in range(self.state.shape[0]):
            u = self.u_over_lam[i] / self.time
            for k in range(self.indptr[i], self.indptr[i + 1]):
                self.scratch[self.indices[k]] -= u * self.data[k]
        self.leave_out_outliers(&self.scratch[0])
        for j in range(self.qr.n):
            self.defect = max(self.defect, fabs(self.scratch[j]) / scale)


def equalize(
    double[:, ::1] points, const uint8_t[:, ::1] zeros, const int32_t[:, ::1] ties
):
    """Make entries that are equal but for rounding equal, in each row of `points`.

    A row `(i, j, k)` of `ties` says that entries j and k are equal wherever column i of
    `zeros` is set. The entry after the last stands for the number zero.
    """
    cdef int32_t j, root, ground, n = <int32_t>points.shape[1]
    cdef int32_t[::1] sets = np.empty(n + 1, np.int32)
    cdef Py_ssize_t point, tie
    with nogil:
        for point in range(points.shape[0]):
            reset_sets(&sets[0], n + 1)
            for tie in range(ties.shape[0]):
                if zeros[point, ties[tie, 0]]:
                    unite(&sets[0], ties[tie, 1], ties[tie, 2])
            ground = find_root(&sets[0], n)
            for j in range(n):
                root = find_root(&sets[0], j)
                points[point, j] = 0 if root == ground else points[point, root]
