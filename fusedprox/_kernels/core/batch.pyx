"""Applies an operator to every line of an array, in float32 or float64."""

import numpy as np

cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cython cimport floating

from fusedprox._kernels.core.finite cimport MAX_MAGNITUDE, doubles_within
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.vector cimport is_plain_vector

cnp.import_array()

cdef enum:
    # Strided lines are copied this many at a time, to use whole cache lines.
    TILE = 8
    ENTRIES_BETWEEN_POLLS = 1 << 14
    MAX_SHORT = 1 << 15  # a longer vector needs Ctrl-C, and hides the general checks
    # Below this, handing over the GIL costs more than it frees.
    MIN_NOGIL_LENGTH = 256


# Line k of a C-contiguous array of shape (outer, n, inner) is [k//inner, :, k%inner].
cdef struct Lines:
    Py_ssize_t n, inner, start, stop
    double* buffer  # NULL where the lines are contiguous doubles
    void* workspace


cdef class LineOperator:
    """The base of operators that `apply_lines` can run."""

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return 0

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        return OK


cdef int apply_tile(
    LineOperator operator,
    const floating* y,
    floating* out,
    Py_ssize_t width,
    const Lines* lines,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t n = lines.n, inner = lines.inner, i, k
    cdef double* buffer = lines.buffer
    cdef int status
    if inner == 1:
        for i in range(n):
            buffer[i] = y[i]
    else:
        for i in range(n):
            for k in range(width):
                buffer[k * n + i] = y[i * inner + k]
    for k in range(width):
        if k > 0 and n > ENTRIES_BETWEEN_POLLS and interrupted(token):
            return INTERRUPTED
        status = operator.apply(
            buffer + k * n, buffer + k * n, n, lines.workspace, token
        )
        if status != OK:
            return status
    if inner == 1:
        for i in range(n):
            out[i] = <floating>buffer[i]
    else:
        for i in range(n):
            for k in range(width):
                out[i * inner + k] = <floating>buffer[k * n + i]
    return OK


cdef int apply_range(
    LineOperator operator,
    const floating* y,
    floating* out,
    const Lines* lines,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t n = lines.n, inner = lines.inner, line = lines.start
    cdef Py_ssize_t offset, width, since_poll = 0
    cdef int status = OK
    while line < lines.stop and status == OK:
        if since_poll > ENTRIES_BETWEEN_POLLS:
            since_poll = 0
            if interrupted(token):
                return INTERRUPTED
        if lines.buffer == NULL:
            width = 1
            status = operator.apply(
                <const double*>y + line * n, <double*>out + line * n, n,
                lines.workspace, token,
            )
        else:
            offset = line // inner * n * inner + line % inner
            width = min(TILE, inner - line % inner, lines.stop - line)
            status = apply_tile(operator, y + offset, out + offset, width, lines, token)
        line += width
        since_poll += width * n
    return status


def apply_lines(
    LineOperator operator not None,
    cnp.ndarray y not None,
    cnp.ndarray out not None,
    Py_ssize_t n,
    Py_ssize_t inner,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt not None,
):
    """Apply `operator` to the lines start..stop of `y`, seen as (outer, n, inner).

    Both arrays are C-contiguous and of one dtype, and share all their memory or none.
    They come as arrays because two memoryviews would cost more than a short line.
    """
    cdef bint single = cnp.PyArray_TYPE(y) == cnp.NPY_FLOAT
    cdef void* source = cnp.PyArray_DATA(y)
    cdef void* to = cnp.PyArray_DATA(out)
    cdef Py_ssize_t n_buffered = n * min(TILE, inner) if single or inner > 1 else 0
    # From NumPy, which asks for huge pages where the block is large.
    cdef cnp.ndarray memory = np.empty(
        n_buffered + operator.workspace_bytes(n) // sizeof(double) + 1
    )
    cdef double* doubles = <double*>cnp.PyArray_DATA(memory)
    cdef double* buffer = doubles if n_buffered else NULL
    cdef Lines lines = Lines(n, inner, start, stop, buffer, doubles + n_buffered)
    cdef StopToken* token = &interrupt.token
    cdef int status
    with nogil:
        if single:
            status = apply_range(operator, <float*>source, <float*>to, &lines, token)
        else:
            status = apply_range(operator, <double*>source, <double*>to, &lines, token)
    interrupt.check(status)


def short_length(y, axis, out, n_threads):
    """Return the length of `y` if `apply_to_vector` can serve these arguments, or 0.

    That is the call that solvers make in their loops: one clean, short vector, where
    the general checks would cost more than the operator.
    """
    cdef Py_ssize_t n
    cdef double* source
    cdef double* target
    if not (
        is_plain_vector(y, cnp.NPY_DOUBLE)
        and type(axis) is int
        and (axis == -1 or axis == 0)
        and (n_threads is None or (type(n_threads) is int and n_threads > 0))
    ):
        return 0
    n = cnp.PyArray_DIM(y, 0)
    source = <double*>cnp.PyArray_DATA(y)
    if out is not None:
        if not (
            is_plain_vector(out, cnp.NPY_DOUBLE)
            and cnp.PyArray_ISWRITEABLE(out)
            and cnp.PyArray_DIM(out, 0) == n
        ):
            return 0
        target = <double*>cnp.PyArray_DATA(out)
        if target != source and source < target + n and target < source + n:
            return 0
    return n if n <= MAX_SHORT and doubles_within(source, n, MAX_MAGNITUDE) else 0


def apply_to_vector(LineOperator operator not None, cnp.ndarray y not None, out):
    """Apply `operator` to arguments that `short_length` has accepted."""
    cdef cnp.npy_intp n = cnp.PyArray_DIM(y, 0)
    if out is None:
        out = cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, False)
    cdef const double* source = <const double*>cnp.PyArray_DATA(y)
    cdef double* target = <double*>cnp.PyArray_DATA(out)
    cdef void* workspace = PyMem_Malloc(operator.workspace_bytes(n))
    if workspace == NULL:
        raise MemoryError("a kernel could not allocate its workspace")
    if n < MIN_NOGIL_LENGTH:
        operator.apply(source, target, n, workspace, NULL)
    else:
        with nogil:
            operator.apply(source, target, n, workspace, NULL)
    PyMem_Free(workspace)
    return out
