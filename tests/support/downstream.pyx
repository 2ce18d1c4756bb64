"""Calls each function of the Cython interface without the GIL, for the tests."""

from cython cimport floating
from libc.stdint cimport int32_t

cimport fusedprox.cython_api as fp

CODES = {
    "ok": fp.FUSEDPROX_OK,
    "length": fp.FUSEDPROX_LENGTH_MISMATCH,
    "penalty": fp.FUSEDPROX_BAD_PENALTY,
    "finite": fp.FUSEDPROX_NOT_FINITE,
    "memory": fp.FUSEDPROX_NO_MEMORY,
    "large": fp.FUSEDPROX_TOO_LARGE,
    "index": fp.FUSEDPROX_BAD_INDEX,
}


def workspace_size(n):
    return fp.workspace_size(n)


cdef int dispatch(
    int k,
    const floating[::1] y,
    double lam,
    const floating[::1] w,
    const floating[::1] s,
    const Py_ssize_t[::1] groups,
    floating[::1] out,
    double[::1] work,
) noexcept nogil:
    if work is None:
        return (
            fp.prox_tv1d(y, lam, out) if k == 0
            else fp.prox_tv1d_weighted(y, lam, w, s, out) if k == 1
            else fp.prox_tv_complete(y, lam, out) if k == 2
            else fp.prox_tv_complete_weighted(y, lam, s, out) if k == 3
            else fp.prox_sorted_l1(y, w, out) if k == 4
            else fp.prox_group_l2(y, groups, w, out)
        )
    return (
        fp.prox_tv1d_work(y, lam, out, work) if k == 0
        else fp.prox_tv1d_weighted_work(y, lam, w, s, out, work) if k == 1
        else fp.prox_tv_complete_work(y, lam, out, work) if k == 2
        else fp.prox_tv_complete_weighted_work(y, lam, s, out, work) if k == 3
        else fp.prox_sorted_l1_work(y, w, out, work) if k == 4
        else fp.prox_group_l2_work(y, groups, w, out, work)
    )


OPERATORS = [
    "tv1d", "tv1d_weighted", "complete", "complete_weighted", "sorted_l1", "group_l2"
]


def call(name, y, out, lam=0.0, w=None, s=None, groups=None, work=None):
    if out.dtype.itemsize == 4:
        return dispatch[float](OPERATORS.index(name), y, lam, w, s, groups, out, work)
    return dispatch[double](OPERATORS.index(name), y, lam, w, s, groups, out, work)


cdef class Solver:
    cdef fp.GraphSolver* solver
    cdef readonly int status

    def __cinit__(
        self,
        Py_ssize_t n,
        const int32_t[:, ::1] edges,
        const double[::1] w=None,
        const double[::1] s=None,
    ):
        with nogil:
            self.status = fp.graph_solver_create(&self.solver, n, edges, w, s)

    def __dealloc__(self):
        fp.graph_solver_free(self.solver)

    def solve(self, y, double lam, out):
        if out.dtype.itemsize == 4:
            return fp.graph_solver_solve[float](self.solver, y, lam, out)
        return fp.graph_solver_solve[double](self.solver, y, lam, out)


def jvp(y, x, edges, lam, w, s, d_y, d_lam, d_w, d_s, out):
    if edges is None:
        return fp.prox_tv1d_jvp(y, x, lam, w, s, d_y, d_lam, d_w, d_s, out)
    return fp.prox_tv_graph_jvp(y, x, edges, lam, w, s, d_y, d_lam, d_w, d_s, out)


def vjp(y, x, edges, lam, w, s, g_x, g_y, g_w, g_s):
    cdef double g_lam = 0
    if edges is None:
        status = fp.prox_tv1d_vjp(y, x, lam, w, s, g_x, g_y, &g_lam, g_w, g_s)
    else:
        status = fp.prox_tv_graph_vjp(
            y, x, edges, lam, w, s, g_x, g_y, &g_lam, g_w, g_s
        )
    return status, g_lam


def isotropic(y, shape, n_channels, lam, tol, max_iter, dual, out):
    cdef double gap = 0
    status = fp.prox_tv_isotropic(
        y, shape, n_channels, lam, tol, max_iter, dual, out, &gap
    )
    return status, gap
