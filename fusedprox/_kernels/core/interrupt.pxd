from cpython.object cimport PyObject


# What a nogil kernel holds of an Interrupt. NULL stands for "never stop".
cdef struct StopToken:
    bint stopped
    unsigned long owner_thread
    double next_poll
    PyObject* interrupt


cdef class Interrupt:
    cdef StopToken token
    cdef object error

    # Raises what a kernel's status stands for; call it once the GIL is held again.
    cdef int check(self, int status) except -1


# A loop of cheap steps polls when `step & POLL_MASK == POLL_MASK`.
cdef enum:
    POLL_MASK = (1 << 16) - 1


# Whether the kernel should clean up and return INTERRUPTED. A call reads the clock
# (about 30 ns), so make one every 10 µs to 100 ms of work.
cdef bint interrupted(StopToken* token) noexcept nogil
