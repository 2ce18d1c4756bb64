# Shrinks each group of y toward zero. Entry i is in group groups[i], which is below
# n_groups. Group g has lams[g], or `lam` if `lams` is NULL. `out` may be `y`, and
# `factors` is a workspace of n_groups doubles.
cdef void solve_group_l2(
    const double* y,
    const Py_ssize_t* groups,
    Py_ssize_t n,
    double lam,
    const double* lams,
    Py_ssize_t n_groups,
    double* out,
    double* factors,
) noexcept nogil
