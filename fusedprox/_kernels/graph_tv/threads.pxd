from fusedprox._kernels.core.interrupt cimport Interrupt
from fusedprox._kernels.graph_tv.problem cimport Workers

# One call of the engine, which may share tasks among the workers. Returns a Status.
ctypedef int (*Job)(void* arguments, const Workers* workers) noexcept nogil

# Runs the job in this thread without the GIL, and raises what its status stands for.
# `n_threads` above 1 needs `run_workers`, which starts them. `interrupt` may be None.
cdef int run_job(
    Job job, void* arguments, Py_ssize_t n_threads, run_workers, Interrupt interrupt
) except -1
