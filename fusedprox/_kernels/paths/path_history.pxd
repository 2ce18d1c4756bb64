# What the total-variation path solvers share: the line along which a set of fused nodes
# moves, and the record of all such sets.
from libc.math cimport fabs
from libc.stdint cimport int32_t


# The value `anchor + offset + lam slope`. The anchor is one of the data, so that
# neither a common shift nor a distant outlier costs the offset any digits.
cdef struct Line:
    double anchor
    double offset
    double slope
    double weight


# A group is a set of fused nodes, for as long as it keeps its members. Group i < n is
# node i alone. From the lam at which `successor` is born, the nodes belong to that
# group, unless a Move sends them to another. A successor has a larger index, or is -1.
cdef packed struct Group:
    double born
    double mean
    double slope
    int32_t successor


cdef packed struct Move:
    int32_t node
    int32_t group


cdef inline double rounding() noexcept nogil:
    # Lams, or values, that differ by less than this share are taken to be equal.
    return 2.0**-43


cdef inline double gap_at(
    const Line* upper, const Line* lower, double lam
) noexcept nogil:
    return (
        (upper.anchor - lower.anchor) + (upper.offset - lower.offset)
        + lam * (upper.slope - lower.slope)
    )


cdef inline bint are_apart(
    const Line* upper, const Line* lower, double lam
) noexcept nogil:
    # Whether `upper` is above `lower` by more than rounding.
    return gap_at(upper, lower, lam) > rounding() * (
        fabs(upper.offset) + fabs(lower.offset)
        + lam * (fabs(upper.slope) + fabs(lower.slope))
    )


cdef inline double crossing(const Line* upper, const Line* lower) noexcept nogil:
    return gap_at(upper, lower, 0) / (lower.slope - upper.slope)


cdef inline void record_group(
    Group* group, const Line* line, double born
) noexcept nogil:
    group.born = born
    group.mean = line.anchor + line.offset
    group.slope = line.slope
    group.successor = -1
