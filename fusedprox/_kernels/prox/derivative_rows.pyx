"""Applies a map of derivative.pyx to each row of a batch, in either precision."""

cimport numpy as cnp
from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport arena_free
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.prox.derivative cimport (
    BALANCE, BOUNDARY, Map, Solution, Workspace, allocate, apply_to_line,
)

from fusedprox._kernels.prox.derivative import MAPS

cnp.import_array()


# A C-ordered matrix of either precision, with a row for each line or one for all.
cdef struct Rows:
    char* data  # NULL if the operand is absent
    Py_ssize_t length, stride
    bint single
    double* buffer  # for one row of floats, as doubles


cdef double* new_buffer(cnp.npy_intp size, list owners) except NULL:
    cdef cnp.ndarray buffer = cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)
    owners.append(buffer)
    return <double*>buffer.data


cdef Rows rows_of(cnp.ndarray array, list buffers):
    if array is None:
        return Rows(NULL, 0, 0, False, NULL)
    cdef Py_ssize_t length = array.shape[1]
    cdef Py_ssize_t stride = length * array.itemsize if array.shape[0] > 1 else 0
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32
    cdef double* buffer = new_buffer(length if single else 0, buffers)
    return Rows(array.data, length, stride, single, buffer)


cdef inline double* load_row(Rows rows, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i
    if rows.data == NULL:
        return NULL
    if not rows.single:
        return <double*>(rows.data + k * rows.stride)
    for i in range(rows.length):
        rows.buffer[i] = (<float*>(rows.data + k * rows.stride))[i]
    return rows.buffer


cdef inline double sum_of(const double* v, Py_ssize_t n) noexcept nogil:
    cdef double[4] sums = [0.0, 0.0, 0.0, 0.0]  # apart, so that additions overlap
    cdef Py_ssize_t i, k
    for i in range(0, n - 3, 4):
        for k in range(4):
            sums[k] += v[i + k]
    for i in range(n - n % 4, n):
        sums[0] += v[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef struct Batch:
    Map kind
    bint transposed
    Solution at
    Rows x, lam, weights, sample_weight, v, out
    Workspace work
    double* terms  # NULL, unless one value of `v` or `out` stands for n_terms
    Py_ssize_t n_terms
    int status


cdef inline void apply_to_row(Batch* b, Py_ssize_t k) noexcept nogil:
    cdef char* target = b.out.data + k * b.out.stride
    cdef double* result = b.out.buffer if b.out.single else <double*>target
    cdef double* source = load_row(b.v, k)
    cdef bint sums = b.terms != NULL and b.transposed
    cdef Py_ssize_t i
    b.at.x, b.at.weights = load_row(b.x, k), load_row(b.weights, k)
    b.at.sample_weight = load_row(b.sample_weight, k)
    if b.lam.data != NULL:
        b.at.lam = load_row(b.lam, k)[0]
    if b.terms != NULL and not b.transposed:
        for i in range(b.n_terms):
            b.terms[i] = source[0]
        source = b.terms
    b.status = apply_to_line(
        b.kind, b.transposed, &b.at, source, b.terms if sums else result, b.out.length,
        &b.work,
    )
    if sums:
        result[0] = sum_of(b.terms, b.n_terms)
    if b.out.single:
        for i in range(b.out.length):
            (<float*>target)[i] = <float>result[i]


def apply_map(
    str name,
    bint transposed,
    cnp.ndarray index,
    cnp.ndarray x,
    cnp.ndarray lam,
    cnp.ndarray weights,
    cnp.ndarray sample_weight,
    cnp.ndarray v,
    cnp.ndarray out,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt,
):
    """Apply one of `MAPS`, or its transpose, to rows start..stop of `v`.

    For "boundary" and "balance", a `v` of one column stands for that value throughout.
    Likewise an `out` of one column gets the sum of what their transposes give.
    """
    cdef Batch b
    cdef list buffers = []
    cdef Py_ssize_t n = x.shape[1], k
    b.kind, b.transposed, b.status = <Map><int>MAPS.index(name), transposed, OK
    b.x, b.v, b.out = rows_of(x, buffers), rows_of(v, buffers), rows_of(out, buffers)
    b.lam, b.weights = rows_of(lam, buffers), rows_of(weights, buffers)
    b.sample_weight = rows_of(sample_weight, buffers)
    b.at = Solution(n, n - 1, NULL, NULL, 1.0, NULL, NULL)
    if index is not None:
        b.at.index, b.at.n_edges = <int32_t*>index.data, index.shape[0]
    b.terms, b.n_terms = NULL, b.at.n_edges if b.kind == BOUNDARY else n
    if b.kind in (BOUNDARY, BALANCE) and (b.out if transposed else b.v).length == 1:
        b.terms = new_buffer(b.n_terms, buffers)
    if not allocate(&b.work, n, b.kind):
        interrupt.check(NO_MEMORY)
    b.work.token = &interrupt.token
    with nogil:
        for k in range(start, stop):
            if interrupted(b.work.token):
                b.status = INTERRUPTED
            else:
                apply_to_row(&b, k)
            if b.status != OK:
                break
    arena_free(&b.work.arena)
    interrupt.check(b.status)
