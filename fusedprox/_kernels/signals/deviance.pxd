# What a segment costs at its best level, for the losses whose best level is the mean.
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, log, log1p

# The codes of `_signals/_columns.py`. The biweight is the squared loss with a cap.
cdef enum:
    SQUARED = 0
    POISSON = 1
    BINOMIAL = 2
    BIWEIGHT = 3


# Some observations: at a level m they cost `cost + weight · deviance(mean, m)`. The
# cost is updated as they are pooled, never found as a difference of large sums.
cdef struct Summary:
    double weight, mean, cost


cdef inline double relative_entropy(double a, double b) noexcept nogil:
    # a log(a / b) − a + b, which is never negative.
    if a <= 0:
        return b
    if b <= 0:
        return INFINITY
    if 0.5 * b < a < 2 * b:
        return a * log1p((a - b) / b) - (a - b)
    return a * (log(a) - log(b)) - (a - b)


cdef inline double deviance(int loss, double mean, double level) noexcept nogil:
    if loss == SQUARED:
        return (mean - level) * (mean - level)
    if loss == POISSON:
        return 2 * relative_entropy(mean, level)
    return 2 * (relative_entropy(mean, level) + relative_entropy(1 - mean, 1 - level))


cdef inline Summary pooled(int loss, Summary a, Summary b) noexcept nogil:
    cdef Summary both = Summary(a.weight + b.weight, a.mean, a.cost + b.cost)
    cdef double difference = b.mean - a.mean, share
    if a.weight == 0:
        both.mean = b.mean
    elif b.weight > 0:
        share = b.weight / both.weight
        both.mean += share * difference
        if loss == SQUARED:
            both.cost += a.weight * share * difference * difference
        elif difference != 0:
            both.mean = inner_mean(loss, a, b)
            both.cost += a.weight * deviance(loss, a.mean, both.mean)
            both.cost += b.weight * deviance(loss, b.mean, both.mean)
    return both


cdef inline double inner_mean(int loss, Summary a, Summary b) noexcept nogil:
    # The mean of two unequal rates. It must not round to 0, or a proportion to 1, where
    # one of the two would have an infinite deviance.
    cdef double mean = (a.weight * a.mean + b.weight * b.mean) / (a.weight + b.weight)
    mean = max(mean, DBL_MIN)
    return min(mean, 1 - DBL_EPSILON / 2) if loss == BINOMIAL else mean
