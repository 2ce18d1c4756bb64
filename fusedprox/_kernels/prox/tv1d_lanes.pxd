# Extends the solution on an unweighted chain of n nodes, which is final before `start`
# and has the dual value dual[0] there. It goes on while lanes pay, but not much past
# `stop` and never to the last node. It updates dual[0] and returns the new start. x may
# be y, and the workspace holds 4 n doubles.
cdef Py_ssize_t scan_in_lanes(
    const double* y,
    Py_ssize_t n,
    double lam,
    double* x,
    Py_ssize_t start,
    Py_ssize_t stop,
    double* dual,
    double* workspace,
) noexcept nogil
