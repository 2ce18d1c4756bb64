# A 4-ary min-heap of the items 0..capacity-1, whose keys can change. The caller owns
# the two arrays, each of `capacity` elements. The least entry is `heap.entries[0]`.
from libc.stdint cimport int32_t


cdef struct HeapEntry:
    double key
    int32_t item


cdef struct Heap:
    HeapEntry* entries
    int32_t* place  # of each item in `entries`, or -1
    Py_ssize_t size


cdef inline void heap_clear(Heap* heap, Py_ssize_t capacity) noexcept nogil:
    cdef Py_ssize_t item
    heap.size = 0
    for item in range(capacity):
        heap.place[item] = -1


cdef inline void heap_set(Heap* heap, int32_t item, double key) noexcept nogil:
    # Inserts the item, or changes its key.
    cdef Py_ssize_t hole = heap.place[item]
    if hole < 0:
        hole = heap.size
        heap.size += 1
    _heap_fill(heap, hole, item, key)


cdef inline void heap_remove(Heap* heap, int32_t item) noexcept nogil:
    # Does nothing if the item is absent.
    cdef Py_ssize_t hole = heap.place[item]
    if hole < 0:
        return
    heap.place[item] = -1
    heap.size -= 1
    if hole < heap.size:
        _heap_fill(
            heap, hole, heap.entries[heap.size].item, heap.entries[heap.size].key
        )


cdef inline void _heap_fill(
    Heap* heap, Py_ssize_t hole, int32_t item, double key
) noexcept nogil:
    # Moves the hole up or down to where `key` belongs, and puts the item there.
    cdef HeapEntry* entries = heap.entries
    cdef Py_ssize_t size = heap.size, start = hole, first, other, least
    while hole > 0 and key < entries[(hole - 1) >> 2].key:
        entries[hole] = entries[(hole - 1) >> 2]
        heap.place[entries[hole].item] = <int32_t>hole
        hole = (hole - 1) >> 2
    if hole == start:
        while 4 * hole + 1 < size:
            least = first = 4 * hole + 1
            if first + 4 <= size:
                # Arithmetic in place of branches, which could not be predicted.
                least += entries[first + 1].key < entries[first].key
                other = first + 2 + (entries[first + 3].key < entries[first + 2].key)
                least += (other - least) * (entries[other].key < entries[least].key)
            else:
                for other in range(first + 1, size):
                    if entries[other].key < entries[least].key:
                        least = other
            if not entries[least].key < key:
                break
            entries[hole] = entries[least]
            heap.place[entries[hole].item] = <int32_t>hole
            hole = least
    entries[hole].key = key
    entries[hole].item = item
    heap.place[item] = <int32_t>hole
