"""Lets Ctrl-C, or an error in another thread, stop a nogil kernel."""

from cpython.exc cimport PyErr_CheckSignals

from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK


cdef extern from * nogil:
    """
    #if defined(_WIN32)
    __declspec(dllimport) unsigned long long __stdcall GetTickCount64(void);
    static double fusedprox_seconds(void) { return 1e-3 * (double)GetTickCount64(); }
    #else
    #include <time.h>
    static double fusedprox_seconds(void) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    }
    #endif
    #define fusedprox_read_flag(flag) (*(volatile int *)(flag))
    """
    double seconds "fusedprox_seconds" ()
    bint read_flag "fusedprox_read_flag" (bint* flag)
    unsigned long thread_id "PyThread_get_thread_ident" ()


# Taking the GIL can cost 5 ms when another thread holds it, so polls are rare.
cdef double POLL_SECONDS = 0.1


class Stopped(Exception):
    """A kernel stopped because of an exception that another thread reports."""


cdef class Interrupt:
    """The stop flag of one public call, shared by all its threads.

    Kernels that run in the thread which made it also run Python's signal handlers.
    """

    def __cinit__(self):
        self.token.owner_thread = thread_id()
        self.token.interrupt = <PyObject*>self

    def stop(self):
        """Ask the kernels that poll this object to return."""
        self.token.stopped = True

    cdef int check(self, int status) except -1:
        # A handler's exception must not be lost, even if the kernel went on to finish.
        if self.error is not None:
            raise self.error
        if status == OK:
            return 0
        if status == NO_MEMORY:
            raise MemoryError("a kernel could not allocate its workspace")
        if status == INTERRUPTED:
            raise Stopped
        raise RuntimeError(f"a kernel failed with status {status}")


cdef void run_signal_handlers(StopToken* token) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Interrupt>token.interrupt).error = error
        token.stopped = True


cdef bint interrupted(StopToken* token) noexcept nogil:
    cdef double now
    if token == NULL:
        return False
    if not read_flag(&token.stopped) and thread_id() == token.owner_thread:
        now = seconds()
        if token.next_poll == 0:  # the clock starts at the first poll
            token.next_poll = now + POLL_SECONDS
        elif now >= token.next_poll:
            run_signal_handlers(token)
            token.next_poll = now + POLL_SECONDS
    return read_flag(&token.stopped)
