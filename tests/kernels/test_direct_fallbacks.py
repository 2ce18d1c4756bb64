"""The direct operators run their AVX2 loops or their portable ones, and these agree."""

import os
import pickle
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

SCRIPT = """
import pickle, sys
import numpy as np
import fusedprox
from fusedprox._kernels.core import finite, pooling, sort
from fusedprox._kernels.prox import complete

modules = finite, pooling, sort, complete
assert not any(module.ran_avx2() for module in modules)
X = np.random.default_rng(0).normal(size=(3000, 2)).round(3)
answers = {"clusterpath": fusedprox.clusterpath(X).centroids}
ran = {module.__name__: module.ran_avx2() for module in modules}
pickle.dump((answers, ran), sys.stdout.buffer)
"""


def run(disable):
    environment = os.environ | {"FUSEDPROX_DISABLE_AVX2": disable}
    command = [sys.executable, "-P", "-c", SCRIPT]
    return pickle.loads(subprocess.check_output(command, env=environment))


@pytest.fixture(scope="module")
def default():
    return run("0")


def test_avx2_runs_where_the_processor_has_it(default):
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the processor's features are read from Linux")
    has_avx2 = "avx2" in Path("/proc/cpuinfo").read_text().split()
    _, ran = default
    assert ran == dict.fromkeys(ran, has_avx2)


def test_the_portable_loops_run_on_request_and_agree(default):
    (portable, ran), (ours, _) = run("1"), default
    assert ran == dict.fromkeys(ran, False)
    for name, answer in ours.items():
        assert_allclose(portable[name], answer, rtol=0, atol=1e-14, err_msg=name)
        n_levels = [[len(np.unique(x)) for x in a] for a in (portable[name], answer)]
        assert n_levels[0] == n_levels[1]
