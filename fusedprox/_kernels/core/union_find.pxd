# Disjoint sets in one array: an entry holds its parent or, at a root, minus the size.
from libc.stdint cimport int32_t


cdef inline void reset_sets(int32_t* parent, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        parent[i] = -1


cdef inline int32_t find_root(int32_t* parent, int32_t item) noexcept nogil:
    cdef int32_t above
    while parent[item] >= 0:
        above = parent[item]
        if parent[above] < 0:
            return above
        parent[item] = parent[above]
        item = parent[above]
    return item


cdef inline int32_t unite(int32_t* parent, int32_t a, int32_t b) noexcept nogil:
    # Returns the root of the union, or -1 if a and b were in one set already.
    a = find_root(parent, a)
    b = find_root(parent, b)
    if a == b:
        return -1
    if parent[a] > parent[b]:
        a, b = b, a
    parent[a] += parent[b]
    parent[b] = a
    return a
