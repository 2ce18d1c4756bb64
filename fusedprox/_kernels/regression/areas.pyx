"""Passes over the areas of a regression: their means, and their fused regions."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t

from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite


def centre_by_area(
    double[:, ::1] rows,
    const int32_t[::1] areas,
    const double[::1] weights,
    Py_ssize_t n_areas,
):
    """Return each area's total weight and mean row, zero where it has no weight.

    Each row becomes its deviation from that mean, times the root of its weight.
    """
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1], i, j, area
    totals_array = np.zeros(n_areas)
    means_array = np.zeros((n_areas, p))
    cdef double[::1] totals = totals_array
    cdef double[:, ::1] means = means_array
    cdef double share, root
    cdef double* row
    cdef double* mean
    if p == 0:
        return np.bincount(areas, weights, n_areas), means_array
    with nogil:
        # A running mean is exact for a constant column, and needs no sum that a large
        # offset would swamp.
        for i in range(n):
            if weights[i] > 0:
                area = areas[i]
                totals[area] += weights[i]
                share = weights[i] / totals[area]
                row, mean = &rows[i, 0], &means[area, 0]
                for j in range(p):
                    mean[j] += share * (row[j] - mean[j])
        for i in range(n):
            root = sqrt(weights[i])
            row, mean = &rows[i, 0], &means[areas[i], 0]
            for j in range(p):
                row[j] = root * (row[j] - mean[j])
    return totals_array, means_array


def label_regions(
    const int32_t[:, ::1] edges, const double[::1] effects, const double[::1] totals
):
    """Number the connected sets of equal effects, and count those that have weight."""
    cdef Py_ssize_t n = effects.shape[0], e, n_regions = 0, n_observed = 0
    labels_array = np.empty(n, np.int32)
    cdef int32_t[::1] labels = labels_array
    cdef int32_t[:, ::1] work = np.zeros((3, n), np.int32)
    cdef int32_t* parent = &work[0, 0]
    cdef int32_t* number_from_one = &work[1, 0]
    cdef int32_t* is_observed = &work[2, 0]
    cdef int32_t area, root
    with nogil:
        reset_sets(parent, n)
        for e in range(edges.shape[0]):
            if effects[edges[e, 0]] == effects[edges[e, 1]]:
                unite(parent, edges[e, 0], edges[e, 1])
        for area in range(n):
            root = find_root(parent, area)
            if number_from_one[root] == 0:
                n_regions += 1
                number_from_one[root] = <int32_t>n_regions
            labels[area] = number_from_one[root] - 1
            if totals[area] > 0 and not is_observed[root]:
                is_observed[root] = True
                n_observed += 1
    return labels_array, n_observed
