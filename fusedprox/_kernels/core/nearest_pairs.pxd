from libc.stdint cimport int64_t


cdef struct PairHeaps:
    double* squared
    int64_t* pairs
    Py_ssize_t k


cdef inline double push_pair(
    PairHeaps heaps, Py_ssize_t group, int64_t inside, int64_t outside, double squared
) noexcept nogil:
    # Returns the longest squared distance that the group then holds.
    cdef double* heap = heaps.squared + group * heaps.k
    cdef int64_t* pairs = heaps.pairs + group * heaps.k
    cdef Py_ssize_t hole = 0, child = 1
    if squared < heap[0]:
        while child < heaps.k:
            child += heap[min(child + 1, heaps.k - 1)] > heap[child]
            if heap[child] <= squared:
                break
            heap[hole], pairs[hole] = heap[child], pairs[child]
            hole, child = child, 2 * child + 1
        heap[hole], pairs[hole] = squared, inside << 32 | outside
    return heap[0]


cdef class NearestPairs:
    cdef const double[:, ::1] points
    cdef const Py_ssize_t[::1] groups
    cdef readonly double[:, ::1] squared
    cdef readonly int64_t[:, ::1] pairs
    cdef PairHeaps heaps
