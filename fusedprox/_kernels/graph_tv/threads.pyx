"""The threads that help with one call of the graph engine.

A solve shares out hundreds of sets of tasks, each a few milliseconds long. A new thread
can take that long to reach a core of its own. So the helpers start once for the whole
call, and wait between the sets.
"""

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.problem cimport Task


cdef extern from "pythread.h" nogil:
    """
    #if defined(_WIN32)
    __declspec(dllimport) int __stdcall SwitchToThread(void);
    #define fusedprox_yield SwitchToThread
    #else
    #include <sched.h>
    #define fusedprox_yield sched_yield
    #endif
    #define fusedprox_peek(count) (*(volatile Py_ssize_t *)(count))
    """
    Py_ssize_t peek "fusedprox_peek" (const Py_ssize_t* count)
    int yield_core "fusedprox_yield" ()
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int)

cdef enum:
    # A core that has gone idle can be slow to wake. So a waiting thread only yields so
    # many times, for a few milliseconds, before it begins to sleep.
    N_YIELDS = 5000
    SLEEP_MICROSECONDS = 200


# The counts change only under `lock`. A look without it only says when to take it.
cdef struct TaskQueue:
    Task task
    void* work
    Py_ssize_t n_tasks, n_waiting, n_unfinished, is_closed
    int status
    StopToken* token
    PyThread_type_lock lock
    PyThread_type_lock never_free  # waiting for it is a portable sleep


cdef void wait_briefly(TaskQueue* queue, Py_ssize_t* n_pauses) noexcept nogil:
    n_pauses[0] += 1
    if n_pauses[0] < N_YIELDS:
        yield_core()
    else:
        PyThread_acquire_lock_timed(queue.never_free, SLEEP_MICROSECONDS, 0)


cdef Py_ssize_t take_tasks(TaskQueue* queue) noexcept nogil:
    # Does tasks until none is waiting. Returns how many are still in other threads.
    cdef Py_ssize_t index, n_unfinished
    cdef int status
    PyThread_acquire_lock(queue.lock, WAIT_LOCK)
    while queue.n_waiting > 0:
        index = queue.n_tasks - queue.n_waiting
        queue.n_waiting -= 1
        PyThread_release_lock(queue.lock)
        status = queue.task(queue.work, index, queue.token)
        PyThread_acquire_lock(queue.lock, WAIT_LOCK)
        queue.n_unfinished -= 1
        if status != OK:
            queue.status = INTERRUPTED
    n_unfinished = queue.n_unfinished
    PyThread_release_lock(queue.lock)
    return n_unfinished


cdef int share(void* threads, Task task, void* work, Py_ssize_t n_tasks) noexcept nogil:
    # The caller takes tasks too, so it never waits for a helper that has not begun.
    cdef TaskQueue* queue = <TaskQueue*>threads
    cdef Py_ssize_t n_pauses = 0
    PyThread_acquire_lock(queue.lock, WAIT_LOCK)
    queue.task, queue.work = task, work
    queue.n_tasks = queue.n_waiting = queue.n_unfinished = n_tasks
    PyThread_release_lock(queue.lock)
    while take_tasks(queue) > 0:
        while peek(&queue.n_unfinished):
            interrupted(queue.token)  # only this thread can pass Ctrl-C to the others
            wait_briefly(queue, &n_pauses)
    return queue.status


cdef class _SharedJob:
    """A job and its queue. Worker 0 runs the job, and the others take its tasks."""

    cdef Job job
    cdef void* arguments
    cdef Workers workers
    cdef TaskQueue queue
    cdef int status

    def __cinit__(self):
        self.queue.lock = PyThread_allocate_lock()
        self.queue.never_free = PyThread_allocate_lock()
        if self.queue.never_free != NULL:
            PyThread_acquire_lock(self.queue.never_free, WAIT_LOCK)
        if self.queue.lock == NULL or self.queue.never_free == NULL:
            raise MemoryError("a kernel could not allocate its locks")

    def __dealloc__(self):
        if self.queue.lock != NULL:
            PyThread_free_lock(self.queue.lock)
        if self.queue.never_free != NULL:
            PyThread_release_lock(self.queue.never_free)
            PyThread_free_lock(self.queue.never_free)

    def worker(self, Py_ssize_t index, Interrupt interrupt not None):
        cdef TaskQueue* queue = &self.queue
        cdef Py_ssize_t n_pauses = 0
        with nogil:
            if index == 0:
                self.status = self.job(self.arguments, &self.workers)
                queue.is_closed = True
            # `interrupt` is stopped if Ctrl-C comes before the job has begun.
            while not (peek(&queue.is_closed) or interrupted(&interrupt.token)):
                wait_briefly(queue, &n_pauses)
                if peek(&queue.n_waiting):
                    take_tasks(queue)
                    n_pauses = 0


cdef int run_job(
    Job job, void* arguments, Py_ssize_t n_threads, run_workers, Interrupt interrupt
) except -1:
    if interrupt is None:
        interrupt = Interrupt()
    cdef Workers workers = Workers(n_threads, &interrupt.token, NULL, share)
    cdef int status
    if n_threads == 1:
        with nogil:
            status = job(arguments, &workers)
        return interrupt.check(status)
    cdef _SharedJob shared = _SharedJob()
    workers.threads, shared.queue.token = &shared.queue, workers.token
    shared.job, shared.arguments, shared.workers = job, arguments, workers
    run_workers(shared.worker, n_threads)
    return interrupt.check(shared.status)
