"""The mergeable moments of rows, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fusedprox._data._moments import summarise_rows


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("chunk_entries", [1, 100, 2**18])
def test_moments_of_any_chunks(form, chunk_entries, monkeypatch):
    monkeypatch.setattr("fusedprox._data._moments._CHUNK_ENTRIES", chunk_entries)
    rng = np.random.default_rng(0)
    rows = rng.integers(1, 9, (200, 6)) * (
        rng.random((200, 6)) < [0, 0.1, 0.5, 1, 1, 1]
    )
    areas, s = rng.integers(4, size=200, dtype=np.int32), rng.integers(3, size=200) / 3
    means = np.array([np.average(rows, 0, s * (areas == j)) for j in range(4)])
    deviations = rows - means[areas]

    shifted = rows + np.array([0, 0, 0, 1e6, 0, 0])
    shifted[:, 4] = 0.1
    deviations[:, 4] = 0
    summary = summarise_rows(form(shifted[:, :5]), shifted[:, 5:], areas, s, 5)
    assert summary.n_rows == np.count_nonzero(s)
    assert_allclose(summary.totals, np.bincount(areas, s, 5))
    assert_allclose(summary.means[:4, [0, 1, 2, 5]], means[:, [0, 1, 2, 5]])
    assert_allclose(summary.within, deviations.T * s @ deviations, atol=1e-7)
    assert_array_equal(summary.means[:, 4], [0.1] * 4 + [0])
    assert not summary.within[4].any()
