cdef struct Derivatives:
    double slope, curvature
    # A curvature at which Newton's step is short enough to trust. The solver uses a
    # share of it where the true one is smaller.
    double safe_curvature


# A convex function ℓ(y, η) of one row's linear predictor η, whose infimum is zero.
cdef class Loss:
    cdef double max_slope  # the largest magnitude that `divergence` accepts

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil

    # The Fenchel–Young gap ℓ(η) + ℓ*(slope) − slope η. It is zero where `slope` is the
    # derivative at η, and at a slope of zero it is the loss itself.
    cdef double divergence(self, double y, double eta, double slope) noexcept nogil
