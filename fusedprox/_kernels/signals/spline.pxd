# Least squares over the discrete splines with given knots (Tibshirani 2022), with the
# linear term that a penalty has while the signs of the knots are fixed.
#
# A spline of order k is one polynomial on each piece. On a piece that starts at point a
# it is held in Newton's form, Σ_r z_r (t − t_a) ⋯ (t − t_{a+r−1}). A knot before point
# a changes z_k alone, and by (D x)_{a−1} / k!, which is called its jump.

cdef enum:
    MAX_ORDER = 3
    N_TERMS = MAX_ORDER + 1
    N_PAIRS = N_TERMS * MAX_ORDER // 2


# The quadratic ½ Σ_r weight[r] (z_r + Σ_{c<r} lower[r, c] z_c − target[r])².
cdef struct Factor:
    double[N_TERMS] weight
    double[N_PAIRS] lower
    double[N_TERMS] target


cdef struct Knot:
    Py_ssize_t start  # the first point of the piece after it
    double sign  # that its jump must have, or 0 for a knot that is to vanish
    double jump  # in the present fit
    double trial  # the jump after the correction that `solve_pieces` found last
    double excess  # of its dual variable over the penalty, when it was added


cdef struct Piece:
    Factor own  # the loss of its own points
    Factor onward  # the least cost of all the points from its start on
    double[N_PAIRS] shift  # turns its coefficients into those at the next start
    double[N_TERMS] correction


# A local maximum of the dual variable's magnitude, above the penalty.
cdef struct Peak:
    Py_ssize_t start
    double dual


# The fit itself is not kept, only its residuals and jumps. Each solve finds a
# correction to it, and so also refines away the rounding of the solve before.
cdef struct Spline:
    int order  # from 1 to MAX_ORDER, and less than n
    Py_ssize_t n, n_pieces
    const double* positions  # rising, and followed by `order` copies of the last
    const double* weights  # positive
    double* residuals
    Knot* knots  # one before each piece, and one more at n; the first has no sign
    Piece* pieces


cdef struct DualScan:
    Peak* peaks  # from right to left; the caller provides room for n
    Py_ssize_t n_peaks
    double error  # the most by which the dual missed its known value at a knot
    double rss


# Reads the residuals into the pieces. Call it whenever they or the knots have changed.
cdef void summarise_pieces(Spline* spline) noexcept nogil

# Finds the correction that minimises ½ rss + penalty Σ sign · jump, in time linear in
# the number of pieces. It changes neither the residuals nor the jumps.
cdef void solve_pieces(Spline* spline, double penalty) noexcept nogil

# Subtracts that correction from the residuals, and lists the peaks of the dual.
cdef void correct_and_scan(
    Spline* spline, double penalty, DualScan* scan
) noexcept nogil
