"""Reads the solution at a given lam from the record of a total-variation path."""

import numpy as np

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

GROUP = np.dtype(
    [("born", "f8"), ("mean", "f8"), ("slope", "f8"), ("successor", "i4")]
)
MOVE = np.dtype([("node", "i4"), ("group", "i4")])


def replay(
    const Group[::1] groups,
    const Move[::1] moves,
    const double[::1] lams,
    double[:, ::1] out,
    Interrupt interrupt,
):
    """Write the solution at each of the finite `lams` to a row of `out`."""
    cdef double[::1] values = np.empty(groups.shape[0])
    cdef Py_ssize_t row, i, n = out.shape[1]
    cdef int32_t successor
    cdef double lam
    cdef int status = OK
    with nogil:
        for row in range(lams.shape[0]):
            lam = lams[row]
            for i in range(groups.shape[0] - 1, -1, -1):
                successor = groups[i].successor
                if successor >= 0 and groups[successor].born <= lam:
                    values[i] = values[successor]
                else:
                    values[i] = groups[i].mean + lam * groups[i].slope
            for i in range(n):
                out[row, i] = values[i]
            for i in range(moves.shape[0]):
                if groups[moves[i].group].born <= lam:
                    out[row, moves[i].node] = values[moves[i].group]
            if interrupted(&interrupt.token):
                status = INTERRUPTED
                break
    interrupt.check(status)
