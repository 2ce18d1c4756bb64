"""The Cholesky factor and the whole inverse of a matrix that may be sparse.

A network's factor has many short columns and then a dense block. The short columns are
found by minimum degree, and the inverse is extended over them by the recurrence of
Takahashi, Fagan and Chen (1973), which costs p for each of their non-zeros. The pattern
changes at every call and the matrices are stored densely, so the ordering works on
bits.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dtrtri

from blas_integer cimport blas_int
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2

cdef enum:
    SMALL_TRIANGLE = 32  # Up to this order, halving costs more in calls than it saves.
    # LAPACK is so much faster for each entry that it takes over once every variable is
    # linked to one in this many of the rest. Below the order that follows, it does all.
    SPARSITY = 10
    LEAST_SPARSE_ORDER = 48
    ELIMINATED = 0x7FFFFFFF  # a degree that is never the least

cdef bint has_avx2 = use_avx2()


cdef void copy_upper(const double[:, ::1] source, double[:, ::1] target) noexcept nogil:
    cdef Py_ssize_t i, p = source.shape[0]
    for i in range(p):
        memcpy(&target[i, i], &source[i, i], (p - i) * sizeof(double))


cdef void copy_transposed(
    double* matrix, Py_ssize_t stride, Span rows, Span columns
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows.start, rows.stop):
        for j in range(columns.start, columns.stop):
            matrix[i * stride + j] = matrix[j * stride + i]


cdef void mirror(double* matrix, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t i, start = 0, stop
    while start < n:
        stop = min(start + COLUMNS_A_COPY, n)
        for i in range(start, stop):
            copy_transposed(matrix, stride, Span(i, i + 1), Span(start, i))
        copy_transposed(matrix, stride, Span(stop, n), Span(start, stop))
        start = stop


cdef inline void combine(
    const double* matrix, Py_ssize_t stride, const int32_t* rows, const double* factors,
    Py_ssize_t count, double* out, Py_ssize_t n,
) noexcept nogil:
    # Four rows at a time, so that `out` is read and written less often.
    cdef Py_ssize_t i, k = 0
    cdef const double* row[4]
    cdef double a, b, c, d
    memset(out, 0, n * sizeof(double))
    while k + 4 <= count:
        for i in range(4):
            row[i] = matrix + rows[k + i] * stride
        a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for i in range(n):
            out[i] += (a * row[0][i] + b * row[1][i]) + (c * row[2][i] + d * row[3][i])
        k += 4
    while k < count:
        row[0], a = matrix + rows[k] * stride, factors[k]
        for i in range(n):
            out[i] += a * row[0][i]
        k += 1


cdef avx2_void combine_avx2(
    const double* matrix, Py_ssize_t stride, const int32_t* rows, const double* factors,
    Py_ssize_t count, double* out, Py_ssize_t n,
) noexcept nogil:
    combine(matrix, stride, rows, factors, count, out, n)


cdef void combine_rows(
    const double* matrix, Py_ssize_t stride, const int32_t* rows, const double* factors,
    Py_ssize_t count, double* out, Py_ssize_t n,
) noexcept nogil:
    if has_avx2:
        combine_avx2(matrix, stride, rows, factors, count, out, n)
    else:
        combine(matrix, stride, rows, factors, count, out, n)


cdef void invert_triangle(double* a, blas_int n, blas_int stride) noexcept nogil:
    # By halves, so that the work is in products, which OpenBLAS runs faster than the
    # triangular solves of its own dtrtri.
    cdef blas_int top = n // 2, bottom = n - top, info
    cdef double one = 1, minus_one = -1
    cdef double* side = a + top
    cdef double* corner = side + <Py_ssize_t>top * stride
    if n <= SMALL_TRIANGLE:
        dtrtri("L", "N", &n, a, &stride, &info)
        return
    invert_triangle(a, top, stride)
    invert_triangle(corner, bottom, stride)
    dtrmm("R", "L", "N", "N", &bottom, &top, &minus_one, a, &stride, side, &stride)
    dtrmm("L", "L", "N", "N", &bottom, &top, &one, corner, &stride, side, &stride)


cdef inline int32_t count_bits(uint64_t word) noexcept nogil:
    # Sums the bits in twos, fours and eights, and then the bytes by one product.
    word -= (word >> 1) & 0x5555555555555555ULL
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL)
    word = (word + (word >> 4)) & 0x0F0F0F0F0F0F0F0FULL
    return <int32_t>((word * 0x0101010101010101ULL) >> 56)


cdef inline int32_t lowest_bit(uint64_t word) noexcept nogil:
    return count_bits(~word & (word - 1))


cdef inline void flip_bit(uint64_t* words, Py_ssize_t i) noexcept nogil:
    words[i >> 6] ^= (<uint64_t>1) << (i & 63)


@cython.final
cdef class Cholesky:
    def __init__(self, Py_ssize_t p):
        cdef Py_ssize_t most = p * (p + 1) // (2 * SPARSITY) + 1
        self.p = p
        self.pivots = np.empty(p)
        self.order, self.place, self.degree = np.empty((3, p), np.int32)
        self.adjacency = np.empty((p, (p + 63) // 64), np.uint64)
        self.work = np.empty((p, p))
        self.first = np.zeros(p + 1, np.intp)
        self.rows, self.multipliers = np.empty(most, np.int32), np.empty(most)

    cdef bint factorize(self, const double[:, ::1] matrix) noexcept nogil:
        if self.p < LEAST_SPARSE_ORDER or not self.read_pattern(matrix):
            copy_upper(matrix, self.work)
            return self.factorize_work()
        self.choose_order()
        return self.eliminate(matrix) and self.factorize_rest()

    cdef bint factorize_work(self) noexcept nogil:
        cdef Py_ssize_t i
        self.n_sparse = 0
        for i in range(self.p):
            self.order[i] = self.place[i] = <int32_t>i
        return self.factorize_rest()

    cdef bint read_pattern(self, const double[:, ::1] matrix) noexcept nogil:
        # Gives up, and returns False, where the mean degree is not sparse.
        cdef Py_ssize_t i, j, w, p = self.p, n_words = self.adjacency.shape[1]
        cdef Py_ssize_t edges_left = p * p // (2 * SPARSITY)
        cdef const double* row
        cdef uint64_t word
        # First the upper triangle, with no branch on an entry.
        for i in range(p):
            row, self.degree[i] = &matrix[i, 0], 0
            for w in range(n_words):
                word = 0
                for j in range(max(64 * w, i + 1), min(64 * (w + 1), p)):
                    word |= <uint64_t>(row[j] != 0) << (j & 63)
                self.adjacency[i, w] = word
                self.degree[i] += count_bits(word)
            edges_left -= self.degree[i]
            if edges_left < 0:
                return False
        # Going up, each row is copied to its column before it gains any lower entries.
        for i in range(p - 1, -1, -1):
            for w in range(i // 64, n_words):
                word = self.adjacency[i, w]
                while word:
                    j = 64 * w + lowest_bit(word)
                    word &= word - 1
                    flip_bit(&self.adjacency[j, 0], i)
                    self.degree[j] += 1
        return True

    cdef void choose_order(self) noexcept nogil:
        # Each round takes every variable whose degree is at most `limit`.
        cdef Py_ssize_t i, before, limit = 0, p = self.p
        self.n_sparse = 0
        while SPARSITY * limit < p - self.n_sparse:
            before = self.n_sparse
            for i in range(p):
                if self.degree[i] <= limit and SPARSITY * limit < p - self.n_sparse:
                    self.eliminate_pattern(i)
            limit += self.n_sparse == before
        before = self.n_sparse
        for i in range(p):
            if self.degree[i] != ELIMINATED:
                self.order[before] = <int32_t>i
                before += 1
        for i in range(p):
            self.place[self.order[i]] = <int32_t>i
        for i in range(self.first[self.n_sparse]):
            self.rows[i] = self.place[self.rows[i]]

    cdef void eliminate_pattern(self, Py_ssize_t node) noexcept nogil:
        # Lists the node's neighbours, and links them all to each other.
        cdef Py_ssize_t w, other, end = self.first[self.n_sparse]
        cdef Py_ssize_t v, n_words = self.adjacency.shape[1]
        cdef const uint64_t* clique = &self.adjacency[node, 0]
        cdef uint64_t* links
        cdef uint64_t word, fill
        for w in range(n_words):
            word = clique[w]
            while word:
                other = 64 * w + lowest_bit(word)
                word &= word - 1
                self.rows[end] = <int32_t>other
                end += 1
                links = &self.adjacency[other, 0]
                for v in range(n_words):
                    fill = clique[v] & ~links[v]
                    if fill:
                        links[v] |= fill
                        self.degree[other] += count_bits(fill)
                # It loses its link to the node, and the one to itself that it just got.
                flip_bit(links, node)
                flip_bit(links, other)
                self.degree[other] -= 2
        self.degree[node] = ELIMINATED
        self.order[self.n_sparse] = <int32_t>node
        self.n_sparse += 1
        self.first[self.n_sparse] = end

    cdef bint eliminate(self, const double[:, ::1] matrix) noexcept nogil:
        # Loads the factor's pattern into `work`, and takes the sparse pivots.
        cdef Py_ssize_t k, a, b, i, j, p = self.p
        cdef const int32_t* order = &self.order[0]
        cdef const int32_t* rows = &self.rows[0]
        cdef double* multipliers = &self.multipliers[0]
        cdef double* work = &self.work[0, 0]
        cdef double pivot, entry
        for k in range(self.n_sparse):
            i = order[k]
            work[k * p + k] = matrix[i, i]
            for a in range(self.first[k], self.first[k + 1]):
                j = order[rows[a]]
                work[k * p + rows[a]] = matrix[min(i, j), max(i, j)]
        for i in range(self.n_sparse, p):
            for j in range(i, p):
                work[i * p + j] = matrix[order[i], order[j]]
        for k in range(self.n_sparse):
            pivot = self.pivots[order[k]] = work[k * p + k]
            if not 0 < pivot < INFINITY:
                return False
            for a in range(self.first[k], self.first[k + 1]):
                entry = work[k * p + rows[a]]
                multipliers[a] = -entry / pivot
                for b in range(self.first[k], a + 1):
                    i, j = min(rows[a], rows[b]), max(rows[a], rows[b])
                    work[i * p + j] += entry * multipliers[b]
        return True

    cdef bint factorize_rest(self) noexcept nogil:
        cdef Py_ssize_t k = self.n_sparse
        cdef blas_int p = <blas_int>self.p, n = <blas_int>(self.p - k), info = 0
        cdef double pivot
        if n:
            dpotrf("L", &n, &self.work[k, k], &p, &info)
        for k in range(self.n_sparse, p):
            pivot = self.pivots[self.order[k]] = self.work[k, k] * self.work[k, k]
            if not 0 < pivot < INFINITY:
                return False
        return info == 0

    cdef double log_det(self, const double* scale, int sign) noexcept nogil:
        cdef Py_ssize_t i
        cdef double pivot, total = 0
        for i in range(self.p):
            pivot = self.pivots[i]
            total += log(pivot * scale[i] if sign > 0 else pivot / scale[i])
        return total

    cdef void invert(self, double[:, ::1] out, bint is_whole) noexcept nogil:
        cdef Py_ssize_t i, j, k = self.n_sparse
        cdef blas_int p = <blas_int>self.p, n = <blas_int>(self.p - k), info
        cdef const int32_t* place = &self.place[0]
        cdef const double* source
        cdef double* target
        if n:
            invert_triangle(&self.work[k, k], n, p)
            dlauum("L", &n, &self.work[k, k], &p, &info)
            if k == 0 and not is_whole:
                copy_upper(self.work, out)
                return
            mirror(&self.work[k, k], n, p)
        while k > 0:
            self.extend_inverse(Span(max(k - COLUMNS_A_COPY, 0), k))
            k -= COLUMNS_A_COPY
        for i in range(p):
            source, target = &self.work[place[i], 0], &out[i, 0]
            for j in range(0 if is_whole else i, p):
                target[j] = source[place[j]]

    cdef void extend_inverse(self, Span pivots) noexcept nogil:
        # `work` holds the whole inverse over the later variables. Each of these rows is
        # a combination of later ones, with the pivot's multipliers.
        cdef Py_ssize_t k, j, a, count, p = self.p, stop = pivots.stop
        cdef double* work = &self.work[0, 0]
        cdef const int32_t* rows
        cdef const double* multipliers
        cdef double total
        for k in range(stop - 1, pivots.start - 1, -1):
            rows = &self.rows[self.first[k]]
            multipliers = &self.multipliers[self.first[k]]
            count = self.first[k + 1] - self.first[k]
            combine_rows(
                work + stop, p, rows, multipliers, count, work + k * p + stop, p - stop
            )
            # The columns of this span are not yet copied, so read its rows instead.
            for j in range(stop - 1, k - 1, -1):
                total = 1 / self.pivots[self.order[k]] if j == k else 0.0
                for a in range(count):
                    total += multipliers[a] * work[j * p + rows[a]]
                work[k * p + j] = work[j * p + k] = total
        copy_transposed(work, p, Span(stop, p), pivots)


def log_det(const double[:, ::1] matrix):
    """Return the log determinant, or -inf unless `matrix` is positive definite."""
    cdef Cholesky factor = Cholesky(matrix.shape[0])
    cdef bint is_definite
    with nogil:
        is_definite = factor.p == 0 or factor.factorize(matrix)
    return float(np.log(factor.pivots).sum()) if is_definite else -INFINITY


def inverse(const double[:, ::1] matrix):
    """Return the whole inverse of the positive definite `matrix`."""
    cdef Cholesky factor = Cholesky(matrix.shape[0])
    result = np.empty((factor.p, factor.p))
    cdef double[:, ::1] out = result
    if factor.p:
        with nogil:
            if not factor.factorize(matrix):
                raise ValueError("the precision matrix is not positive definite")
            factor.invert(out, True)
    return result
