"""What each release pickled still opens, and gives the answers that it gave."""

import inspect
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.public import PUBLIC
from support.stored import RECIPES, store

RELEASES = sorted((Path(__file__).parent / "stored").glob("*.pickle"))


def assert_opens(stored):
    objects, answers = pickle.loads(stored)
    for name, item in objects.items():
        assert type(item).__name__ == name
        assert name in repr(item)
        assert_allclose(RECIPES[name][1](item), answers[name], atol=1e-12)


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_earlier_pickles_open(file):
    assert_opens(file.read_bytes())


def test_pickles_name_only_public_classes_and_numpy():
    stored = store()
    modules = set()

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add("numpy" if module.startswith("numpy") else module)
            return super().find_class(module, name)

    Unpickler(io.BytesIO(stored)).load()
    assert modules == {"builtins", "numpy", "fusedprox", "fusedprox.estimators"}
    assert_opens(stored)


@pytest.mark.parametrize("name", ["Graph", "ClusterPath", "ClusterTree", "TVPath"])
def test_arrays_that_arrive_unaligned_are_aligned_for_the_kernels(name):
    make, read = RECIPES[name]
    buffers = []
    stream = pickle.dumps(make(), protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(1) + buffer.raw())[1:] for buffer in buffers]
    item = pickle.loads(stream, buffers=shifted)
    values = item.__getstate__().values()
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    assert shifted
    assert {array.ctypes.data % 8 for array in arrays} == {0}
    assert_allclose(read(item), read(make()))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_earlier_pickles_have_all_of_todays_state(file):
    # A class whose state changes needs a __setstate__ that converts the earlier ones.
    objects, _ = pickle.loads(file.read_bytes())
    for name, item in objects.items():
        assert RECIPES[name][0]().__getstate__().keys() == item.__getstate__().keys()


def test_every_public_class_is_covered():
    classes = {item.__name__ for _, item in PUBLIC if inspect.isclass(item)}
    assert classes - {"ConvergenceWarning"} == set(RECIPES)
    assert RELEASES
