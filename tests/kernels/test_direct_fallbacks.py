"""The direct operators run their vector loops or their portable ones, which agree."""

import os
import pickle
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

SCRIPT = """
import pickle, sys
import numpy as np
import fusedprox
from fusedprox._kernels.core import box_search, finite, pooling, sort
from fusedprox._kernels.prox import complete, sorted_l1, tv1d_lanes

modules = box_search, finite, pooling, sort, complete, sorted_l1
assert not any(module.ran_avx2() for module in modules)
X = np.random.default_rng(0).normal(size=(3000, 2)).round(3)
exact = (
    fusedprox.prox_tv1d(X, 0.5, axis=0),
    fusedprox.prox_sorted_l1(X, np.linspace(0.3, 0, len(X)), axis=0),
    fusedprox.Graph.knn(X, 3).edges,
)
answers = fusedprox.clusterpath(X).centroids, exact
ran = {module.__name__: module.ran_avx2() for module in modules}
ran_avx512 = {pooling.ran_avx512(), tv1d_lanes.ran_avx512()}
pickle.dump((answers, ran, ran_avx512), sys.stdout.buffer)
"""


def run(disabled=None):
    environment = {k: v for k, v in os.environ.items() if "FUSEDPROX_DISABLE" not in k}
    if disabled:
        environment[f"FUSEDPROX_DISABLE_{disabled}"] = "1"
    command = [sys.executable, "-P", "-c", SCRIPT]
    return pickle.loads(subprocess.check_output(command, env=environment))


@pytest.fixture(scope="module")
def default():
    return run()


def test_vector_loops_run_where_the_processor_has_them(default):
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the processor's features are read from Linux")
    features = Path("/proc/cpuinfo").read_text().split()
    _, ran_avx2, ran_avx512 = default
    assert ran_avx2 == dict.fromkeys(ran_avx2, "avx2" in features)
    assert ran_avx512 == {"avx512f" in features}


@pytest.mark.parametrize("disabled", ["AVX2", "AVX512"])
def test_the_fallbacks_run_on_request_and_agree(default, disabled):
    (path, exact), ran_avx2, ran_avx512 = run(disabled)
    (our_path, our_exact), our_avx2, _ = default
    assert ran_avx512 == {False}
    assert ran_avx2 == {k: ran and disabled != "AVX2" for k, ran in our_avx2.items()}
    for answer, ours in zip(exact, our_exact, strict=True):
        assert_array_equal(answer, ours)
    assert_allclose(path, our_path, rtol=0, atol=1e-14 if disabled == "AVX2" else 0)
    assert [len(np.unique(x)) for x in path] == [len(np.unique(x)) for x in our_path]
