# Many arrays in one allocation. The owner lists its arrays in a function that calls
# `take` for each, and runs it twice: on an empty arena to measure, and again after
# `arena_allocate` to get the addresses.
from libc.stdlib cimport free, malloc


cdef extern from * nogil:
    """
    #if defined(__linux__)
    #include <stdint.h>
    #include <sys/mman.h>
    #endif
    static inline void fusedprox_ask_huge_pages(char *start, size_t size) {
    #if defined(MADV_HUGEPAGE)
        size_t skip = 4096 - (uintptr_t)start % 4096;
        if (size >= (size_t)1 << 22) madvise(start + skip, size - skip, MADV_HUGEPAGE);
    #endif
    }
    """
    # As NumPy does: on a large graph, faults on small pages cost more than the set-up.
    void ask_huge_pages "fusedprox_ask_huge_pages" (char* start, size_t size)


cdef struct Arena:
    char* memory
    size_t used


cdef inline void* take(Arena* arena, Py_ssize_t count, size_t size) noexcept nogil:
    # Arrays start on a cache line. The spare line lets a loop write one entry past the
    # end, and keeps arrays of equal length out of each other's cache sets.
    cdef size_t start = arena.used + (-(<size_t>arena.memory + arena.used) & 63)
    arena.used = start + count * size + 64
    return NULL if arena.memory == NULL else arena.memory + start


cdef inline bint arena_allocate(Arena* arena) noexcept nogil:
    arena.memory = <char*>malloc(arena.used + 64)
    if arena.memory == NULL:
        return False
    ask_huge_pages(arena.memory, arena.used)
    arena.used = 0
    return True


cdef inline void arena_free(Arena* arena) noexcept nogil:
    free(arena.memory)
    arena[0] = Arena(NULL, 0)
