"""Connected components, by the disjoint sets that the .pxd defines inline."""

import numpy as np

from libc.stdint cimport int32_t


def label_components(
    Py_ssize_t n, const Py_ssize_t[:] tails, const Py_ssize_t[:] heads
):
    """Return the count and labels of the components that the pairs make of n points.

    They are numbered by their first points, as by SciPy's `connected_components`, which
    spends half as long as a search in the plane on building and transposing a matrix.
    """
    labels_array = np.full(n, -1, np.intp)
    cdef Py_ssize_t[::1] labels = labels_array
    cdef int32_t[::1] parent = np.full(n, -1, np.int32)
    cdef Py_ssize_t count = 0, root, i
    with nogil:
        for i in range(tails.shape[0]):
            unite(&parent[0], <int32_t>tails[i], <int32_t>heads[i])
        for i in range(n):
            root = find_root(&parent[0], <int32_t>i)
            if labels[root] < 0:
                labels[root] = count
                count += 1
            labels[i] = labels[root]
    return count, labels_array
