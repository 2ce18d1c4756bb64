"""Sparse LDLᵀ factorisation of a positive diagonal plus a graph's Laplacian.

It is left-looking, by panels of up to four columns that share their rows, so that one
index serves several entries. Unlike SciPy's LU, it knows its size before it starts,
holds one triangle, and can be interrupted. It is faster too: see docs/benchmarks.md.

Liu, "The role of elimination trees in sparse factorization", SIAM Journal on Matrix
Analysis and Applications, 1990. Ng and Peyton, "Block sparse Cholesky algorithms on
advanced uniprocessor computers", SIAM Journal on Scientific Computing, 1993.
"""

import numpy as np

from libc.string cimport memset

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, prefetch, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK


cdef enum:
    MAX_WIDTH = 4  # the columns of a panel: one AVX2 vector of doubles
    NONE = -1
    AHEAD = 256  # the entries by which a solve prefetches, to cover memory's latency

cdef bint AVX2 = use_avx2()
PANEL = np.dtype("i4, i4, i8, i8")


cdef struct RightSides:
    double* data
    Py_ssize_t stride, count


cdef class Elimination:
    """The shape of the factor, for the nodes in the order given.

    Row i of the CSR arrays lists the neighbours of node i that precede it, and the
    numbers of those edges. `size` counts the entries below the diagonal. The count
    stops, and the object is of no further use, once it passes `max_size`.
    """

    def __init__(
        self, const int64_t[::1] starts, const int32_t[::1] neighbors,
        const int32_t[::1] edge_ids, double max_size, Interrupt interrupt,
    ):
        cdef int32_t n = <int32_t>(starts.shape[0] - 1), row, column
        cdef int32_t[::1] visited = np.arange(n, dtype=np.int32)
        cdef int32_t[::1] parent = np.full(n, NONE, dtype=np.int32)
        cdef int32_t[::1] counts = np.zeros(n, dtype=np.int32)
        cdef int64_t e
        self.starts, self.neighbors, self.edge_ids = starts, neighbors, edge_ids
        with nogil:
            # A row's entries lie on the elimination tree's paths from its neighbours.
            for row in range(n):
                for e in range(starts[row], starts[row + 1]):
                    column = neighbors[e]
                    while visited[column] != row:
                        visited[column] = row
                        if parent[column] == NONE:
                            parent[column] = row
                        counts[column] += 1
                        self.size += 1
                        column = parent[column]
                if self.size > max_size or interrupted(&interrupt.token):
                    break
        if self.size <= max_size and not interrupt.token.stopped:
            form_panels(self, parent, counts)
            with nogil:
                list_rows(self, parent, &interrupt.token)
        interrupt.check(INTERRUPTED if interrupt.token.stopped else OK)


cdef int form_panels(
    Elimination plan, const int32_t[::1] parent, const int32_t[::1] counts
) except -1:
    # Groups the columns and allocates the panels' rows, which `list_rows` fills.
    cdef int32_t n = <int32_t>parent.shape[0], first = 0, n_panels = 0, last, width
    cdef int64_t n_rows = 0
    cdef Panel[::1] panels = np.empty(n, dtype=PANEL)
    plan.panel_of = np.empty(n, dtype=np.int32)
    with nogil:
        for last in range(n):
            plan.panel_of[last], width = n_panels, last + 1 - first
            if (
                width == MAX_WIDTH
                or parent[last] != last + 1
                or counts[last] != counts[last + 1] + 1
            ):
                panels[n_panels] = Panel(width, 0, n_rows, plan.n_values)
                n_rows += width + counts[last]
                plan.n_values += <int64_t>width * (width + counts[last])
                first, n_panels = last + 1, n_panels + 1
    plan.panels, plan.rows = panels[:n_panels].copy(), np.empty(n_rows, dtype=np.int32)
    return 0


cdef void list_rows(
    Elimination plan, const int32_t[::1] parent, StopToken* token
) noexcept nogil:
    # Walks the elimination tree's paths again, now from panel to panel.
    cdef int32_t* rows = &plan.rows[0]
    cdef Panel* panel
    cdef int32_t row
    cdef int64_t e
    for row in range(<int32_t>parent.shape[0]):
        panel = &plan.panels[plan.panel_of[row]]
        rows[panel.first_row + panel.height] = row
        panel.height += 1
        for e in range(plan.starts[row], plan.starts[row + 1]):
            panel = &plan.panels[plan.panel_of[plan.neighbors[e]]]
            while rows[panel.first_row + panel.height - 1] != row:
                rows[panel.first_row + panel.height] = row
                panel.height += 1
                panel = &plan.panels[
                    plan.panel_of[parent[rows[panel.first_row + panel.width - 1]]]
                ]
        if interrupted(token):
            return


cdef class LaplacianFactor:
    """Solves systems with ``diag(diagonal) + Laplacian``."""

    def __init__(self, Elimination plan, const double[::1] diagonal):
        self.plan, self.diagonal = plan, diagonal
        self.values = np.empty(plan.n_values)
        self.updates = np.zeros(diagonal.shape[0] * MAX_WIDTH)
        self.cursor, self.waiting, self.next_waiting = np.empty(
            (3, plan.panels.shape[0]), dtype=np.int32
        )

    cdef void factor(
        self, const double* conductance, const double* rho, StopToken* token
    ) noexcept nogil:
        assemble(self, conductance, rho, token)
        if AVX2:
            eliminate_avx2(self, token)
        else:
            eliminate(self, token)

    cdef void solve(self, double* b, Py_ssize_t p, StopToken* token) noexcept nogil:
        if AVX2:
            solve_avx2(self, b, p, token)
        else:
            solve_columns(self, b, p, token)


cdef avx2_void eliminate_avx2(LaplacianFactor factor, StopToken* token) noexcept nogil:
    eliminate(factor, token)


cdef avx2_void solve_avx2(
    LaplacianFactor factor, double* b, Py_ssize_t p, StopToken* token
) noexcept nogil:
    solve_columns(factor, b, p, token)


cdef void assemble(
    LaplacianFactor factor, const double* conductance, const double* rho,
    StopToken* token,
) noexcept nogil:
    # Writes the matrix into the panels.
    cdef const int32_t* rows
    cdef double* values
    cdef Panel panel
    cdef int32_t row, column, k
    cdef int64_t e
    cdef double weight, total
    for row in range(<int32_t>factor.diagonal.shape[0]):
        if row % 1024 == 0 and interrupted(token):
            return
        k = factor.plan.panel_of[row]
        panel = factor.plan.panels[k]
        if factor.plan.rows[panel.first_row] == row:
            values = &factor.values[panel.first_value]
            memset(values, 0, sizeof(double) * panel.height * panel.width)
            factor.cursor[k], factor.waiting[k] = 0, NONE
        total = factor.diagonal[row]
        for e in range(factor.plan.starts[row], factor.plan.starts[row + 1]):
            weight = conductance[factor.plan.edge_ids[e]] * rho[factor.plan.edge_ids[e]]
            k = factor.plan.panel_of[factor.plan.neighbors[e]]
            panel = factor.plan.panels[k]
            rows = &factor.plan.rows[panel.first_row]
            values = &factor.values[panel.first_value]
            while rows[factor.cursor[k]] != row:
                factor.cursor[k] += 1
            column = factor.plan.neighbors[e] - rows[0]
            values[<int64_t>factor.cursor[k] * panel.width + column] = -weight
            values[column * (panel.width + 1)] += weight
            total += weight
        panel = factor.plan.panels[factor.plan.panel_of[row]]
        column = row - factor.plan.rows[panel.first_row]
        factor.values[panel.first_value + column * (panel.width + 1)] = total


cdef inline void eliminate(LaplacianFactor factor, StopToken* token) noexcept nogil:
    # Here and below, each width gets a copy of its own, with the short loops unrolled.
    cdef int32_t target, source, width
    for target in range(<int32_t>factor.plan.panels.shape[0]):
        if interrupted(token):
            return
        while factor.waiting[target] != NONE:
            source = factor.waiting[target]
            factor.waiting[target] = factor.next_waiting[source]
            width = factor.plan.panels[source].width
            if width == 4:
                add_update(factor, source, target, 4)
            elif width == 3:
                add_update(factor, source, target, 3)
            elif width == 2:
                add_update(factor, source, target, 2)
            else:
                add_update(factor, source, target, 1)
        width = factor.plan.panels[target].width
        if width == 4:
            finish_panel(factor, target, 4)
        else:
            finish_panel(factor, target, width)


cdef inline void wait_at(LaplacianFactor factor, int32_t k, int32_t i) noexcept nogil:
    # Queues panel k for the panel that has its i-th row as a column.
    cdef int32_t target
    if i < factor.plan.panels[k].height:
        target = factor.plan.rows[factor.plan.panels[k].first_row + i]
        target = factor.plan.panel_of[target]
        factor.cursor[k], factor.next_waiting[k] = i, factor.waiting[target]
        factor.waiting[target] = k


cdef inline void add_update(
    LaplacianFactor factor, int32_t source, int32_t target, Py_ssize_t width
) noexcept nogil:
    # Adds the source's part of L D Lᵀ in the target's columns to the (n, 4) updates.
    cdef Panel panel = factor.plan.panels[source]
    cdef const int32_t* rows = &factor.plan.rows[panel.first_row]
    cdef const double* values = &factor.values[panel.first_value]
    cdef Py_ssize_t first = factor.plan.rows[factor.plan.panels[target].first_row]
    cdef Py_ssize_t stop = first + factor.plan.panels[target].width
    cdef Py_ssize_t top = factor.cursor[source], i = top, j, k
    cdef double* updates = &factor.updates[0]
    cdef double[MAX_WIDTH][MAX_WIDTH] scaled
    cdef double[MAX_WIDTH] sums
    memset(scaled, 0, width * sizeof(scaled[0]))
    while i < panel.height and rows[i] < stop:
        for k in range(width):
            scaled[k][rows[i] - first] = values[i * width + k] * values[k * width + k]
        i += 1
    wait_at(factor, source, <int32_t>i)
    for i in range(top, panel.height):
        for j in range(MAX_WIDTH):
            sums[j] = updates[<Py_ssize_t>rows[i] * MAX_WIDTH + j]
        for k in range(width):
            for j in range(MAX_WIDTH):
                sums[j] += values[i * width + k] * scaled[k][j]
        for j in range(MAX_WIDTH):
            updates[<Py_ssize_t>rows[i] * MAX_WIDTH + j] = sums[j]


cdef inline void finish_panel(
    LaplacianFactor factor, int32_t target, Py_ssize_t width
) noexcept nogil:
    # Takes the updates out of the workspace, and factors the panel a row at a time.
    cdef Panel panel = factor.plan.panels[target]
    cdef const int32_t* rows = &factor.plan.rows[panel.first_row]
    cdef double* values = &factor.values[panel.first_value]
    cdef double* update
    cdef double[MAX_WIDTH] row, reciprocals
    cdef Py_ssize_t i, j, k
    for i in range(panel.height):
        update = &factor.updates[<Py_ssize_t>rows[i] * MAX_WIDTH]
        for j in range(width):
            row[j] = values[i * width + j] - update[j]
            for k in range(j):
                row[j] -= row[k] * values[j * width + k]
            if j == i:
                # In exact arithmetic no pivot is below its node's diagonal term.
                values[j * width + j] = max(row[j], factor.diagonal[rows[j]])
                reciprocals[j] = 1 / values[j * width + j]
                break
            values[i * width + j] = row[j] * reciprocals[j]
        memset(update, 0, MAX_WIDTH * sizeof(double))
    wait_at(factor, target, <int32_t>width)


cdef inline void solve_columns(
    LaplacianFactor factor, double* b, Py_ssize_t p, StopToken* token
) noexcept nogil:
    # One reading of the factor serves two columns of b.
    cdef Py_ssize_t k
    for k in range(0, p - 1, 2):
        triangular_solve(factor, RightSides(b + k, p, 2), True, token)
        triangular_solve(factor, RightSides(b + k, p, 2), False, token)
    if p % 2:
        triangular_solve(factor, RightSides(b + p - 1, p, 1), True, token)
        triangular_solve(factor, RightSides(b + p - 1, p, 1), False, token)


cdef inline void triangular_solve(
    LaplacianFactor factor, RightSides b, bint forward, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t n_panels = factor.plan.panels.shape[0], k
    cdef const int32_t* rows
    cdef const double* values
    cdef Panel panel
    for k in range(n_panels):
        if k % 256 == 0 and interrupted(token):
            return
        panel = factor.plan.panels[k if forward else n_panels - 1 - k]
        rows = &factor.plan.rows[panel.first_row]
        values = &factor.values[panel.first_value]
        prefetch(rows + (AHEAD if forward else -AHEAD))
        if panel.width == 4:
            substitute(rows, values, panel.height, 4, b, forward)
        elif panel.width == 3:
            substitute(rows, values, panel.height, 3, b, forward)
        elif panel.width == 2:
            substitute(rows, values, panel.height, 2, b, forward)
        else:
            substitute(rows, values, panel.height, 1, b, forward)


cdef inline void substitute(
    const int32_t* rows, const double* values, Py_ssize_t height, Py_ssize_t width,
    RightSides b, bint forward,
) noexcept nogil:
    # One panel's part of the forward solve with L D, or of the backward solve with Lᵀ.
    cdef double* own = b.data + rows[0] * b.stride
    cdef double* other
    cdef double[MAX_WIDTH][2] x
    cdef double[2] y
    cdef Py_ssize_t i, j, c
    for j in range(width):
        for c in range(b.count):
            x[j][c] = own[j * b.stride + c]
    if forward:
        for i in range(width):
            for j in range(i):
                for c in range(b.count):
                    x[i][c] -= values[i * width + j] * x[j][c]
            for c in range(b.count):
                own[i * b.stride + c] = x[i][c] / values[i * width + i]
        for i in range(width, height):
            prefetch(values + i * width + AHEAD)
            other = b.data + rows[i] * b.stride
            for c in range(b.count):
                y[c] = other[c]
                for j in range(width):
                    y[c] -= values[i * width + j] * x[j][c]
            for c in range(b.count):
                other[c] = y[c]
        return
    # The last rows were solved first, so starting there avoids waiting for a result.
    for i in range(height - 1, width - 1, -1):
        prefetch(values + i * width - AHEAD)
        other = b.data + rows[i] * b.stride
        for j in range(width):
            for c in range(b.count):
                x[j][c] -= values[i * width + j] * other[c]
    for i in range(width - 1, -1, -1):
        for c in range(b.count):
            own[i * b.stride + c] = x[i][c]
            for j in range(i):
                x[j][c] -= values[i * width + j] * x[i][c]
