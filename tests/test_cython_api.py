"""The Cython interface, as modules that are really compiled against it see it."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fusedprox
from fusedprox import cython_api

TESTS = Path(__file__).parent
EXAMPLE = TESTS.parent / "examples" / "cython_solver"
OPERATORS = [
    "tv1d",
    "tv1d_weighted",
    "complete",
    "complete_weighted",
    "sorted_l1",
    "group_l2",
]

# Modules built against an earlier release look these up by name and signature, so a
# line may be added but never changed. V is a memoryview.
FUSED_SIGNATURES = {
    "prox_tv1d": "int (V, double, V)",
    "prox_tv1d_work": "int (V, double, V, V)",
    "prox_tv1d_weighted": "int (V, double, V, V, V)",
    "prox_tv1d_weighted_work": "int (V, double, V, V, V, V)",
    "prox_tv_complete": "int (V, double, V)",
    "prox_tv_complete_work": "int (V, double, V, V)",
    "prox_tv_complete_weighted": "int (V, double, V, V)",
    "prox_tv_complete_weighted_work": "int (V, double, V, V, V)",
    "prox_sorted_l1": "int (V, V, V)",
    "prox_sorted_l1_work": "int (V, V, V, V)",
    "prox_group_l2": "int (V, V, V, V)",
    "prox_group_l2_work": "int (V, V, V, V, V)",
    "graph_solver_solve": "int (GraphSolver *, V, double, V)",
}
PLAIN_SIGNATURES = {
    "prox_tv_isotropic": (
        "int (V, V, Py_ssize_t, double, double, Py_ssize_t, V, V, double *)"
    ),
    "prox_tv1d_jvp": "int (V, V, double, V, V, V, double, V, V, V)",
    "prox_tv1d_vjp": "int (V, V, double, V, V, V, V, double *, V, V)",
    "prox_tv_graph_jvp": "int (V, V, V, double, V, V, V, double, V, V, V)",
    "prox_tv_graph_vjp": "int (V, V, V, double, V, V, V, V, double *, V, V)",
    "workspace_size": "Py_ssize_t (Py_ssize_t)",
    "graph_solver_create": "int (GraphSolver **, Py_ssize_t, V, V, V)",
    "graph_solver_free": "void (GraphSolver *)",
}


def test_exported_signatures():
    exported = {
        name: repr(capsule)
        .split('"')[1]
        .replace("__Pyx_memviewslice", "V")
        .replace("struct __pyx_t_9fusedprox_10cython_api_", "")
        for name, capsule in cython_api.__pyx_capi__.items()
        if "[" not in name  # newer Cython adds aliases that spell out the types
    }
    assert exported == PLAIN_SIGNATURES | {
        f"__pyx_fuse_{position}{name}": signature
        for name, signature in FUSED_SIGNATURES.items()
        for position in (0, 1)
    }


def test_the_manual_shows_the_example_as_it_is():
    page = (TESTS.parent / "docs" / "cython.md").read_text(encoding="utf-8")
    for name in ("deblur.pyx", "meson.build"):
        assert (EXAMPLE / name).read_text(encoding="utf-8") in page


def build(source, name, folder):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    meson = [sys.executable, "-m", "mesonbuild.mesonmain"]
    for step in (
        ["setup", "--buildtype=plain", folder, source],
        ["compile", "-C", folder],
    ):
        subprocess.run(
            meson + step, check=True, cwd=source, env=os.environ | {"PATH": path}
        )
    library = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    spec = importlib.util.spec_from_file_location(name, library)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    source = tmp_path_factory.mktemp("downstream")
    shutil.copy(TESTS / "support" / "downstream.pyx", source)
    recipe = (EXAMPLE / "meson.build").read_text()
    (source / "meson.build").write_text(re.sub("deblur", "downstream", recipe))
    return build(source, "downstream", source / "build")


@pytest.mark.build
def test_the_example_solves_its_problem(tmp_path):
    deblur = build(EXAMPLE, "deblur", tmp_path).deblur
    kernel = np.array([0.1, 0.2, 0.4, 0.3])
    blur = np.array([np.correlate(row, kernel) for row in np.eye(40)]).T
    noise = np.random.default_rng(0).normal(0, 0.05, len(blur))
    blurred = blur @ np.repeat([0, 2, -1, 1], 10) + noise
    x = cp.Variable(40)
    objective = cp.sum_squares(blur @ x - blurred) / 2 + 0.1 * cp.tv(x)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert_allclose(deblur(blurred, kernel, 0.1), x.value, atol=1e-5)
    with pytest.raises(ValueError, match="-2"):
        deblur(blurred, kernel, -1)


def problem(name, n, dtype=np.float64):
    """Return the arguments of the downstream `call`, and Python's answer to them."""
    rng = np.random.default_rng(n)
    y = rng.normal(size=n).astype(dtype)
    s = rng.integers(0, 4, n).astype(dtype)
    if name == "tv1d":
        return {"y": y, "lam": 0.5}, fusedprox.prox_tv1d(y, 0.5)
    if name == "tv1d_weighted":
        w = rng.random(max(n - 1, 0)).astype(dtype)
        answer = fusedprox.prox_tv1d(y, w / 2, sample_weight=s)
        return {"y": y, "lam": 0.5, "w": w, "s": s}, answer
    lam = 0.3 / (n + 1)
    if name == "complete":
        return {"y": y, "lam": lam}, fusedprox.prox_tv_complete(y, lam)
    if name == "complete_weighted":
        answer = fusedprox.prox_tv_complete(y, lam, sample_weight=s)
        return {"y": y, "lam": lam, "s": s}, answer
    if name == "sorted_l1":
        w = np.linspace(1, 0, n, dtype=dtype)
        return {"y": y, "w": w}, fusedprox.prox_sorted_l1(y, w)
    groups, w = rng.integers(0, 3, n, np.intp), np.array([0.5, 1, 9], dtype)
    answer = fusedprox.prox_group_l2(y, groups, dict(enumerate(w)))
    return {"y": y, "groups": groups, "w": w}, answer


@pytest.mark.build
@pytest.mark.parametrize("name", OPERATORS)
class TestOperators:
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    @pytest.mark.parametrize("n", [0, 1, 2, 50, 5000])
    def test_same_bits_as_python(self, api, name, n, dtype):
        arguments, expected = problem(name, n, dtype)
        size = api.workspace_size(max(n, 3))
        memory = np.full(size + 200, np.nan)
        for work in (None, memory[100:-100]):
            out = np.empty(n, dtype)
            assert api.call(name, out=out, work=work, **arguments) == 0
            assert_array_equal(out, expected)
        assert np.isnan(memory[:100]).all()
        assert np.isnan(memory[-100:]).all()

    @pytest.mark.parametrize("offset", [0, 1, 2])
    def test_out_that_overlaps_y(self, api, name, offset):
        arguments, expected = problem(name, 20)
        memory = np.pad(arguments["y"], 1)
        out = memory[offset : offset + 20]
        assert api.call(name, out=out, **arguments | {"y": memory[1:-1]}) == 0
        assert_array_equal(out, expected)

    def test_errors_leave_out_alone(self, api, name):
        arguments, _ = problem(name, 20)
        y = arguments["y"]
        faults = [("length", "y", y[1:]), ("length", "y", None)]
        faults += [("length", "work", np.empty(api.workspace_size(20) - 1))]
        faults += [("finite", "y", y + bad) for bad in (np.nan, np.inf, 1e200)]
        for key in {"lam", "w", "s"} & set(arguments):
            faults += [("penalty", key, arguments[key] * bad) for bad in (-1, np.nan)]
        for key in {"w", "s", "groups"} & set(arguments):
            code = "index" if (name, key) == ("group_l2", "w") else "length"
            faults += [(code, key, arguments[key][1:])]
        if name == "sorted_l1":
            faults += [("penalty", "w", np.arange(20.0)), ("length", "w", None)]
        if name == "group_l2":
            faults += [("index", "groups", arguments["groups"] - 1)]
        for code, key, value in faults:
            out = np.full(20, -7.0)
            status = api.call(name, out=out, **arguments | {key: value})
            assert status == api.CODES[code], (code, key)
            assert np.all(out == -7)


@pytest.mark.build
def test_error_codes(api):
    assert list(api.CODES.values()) == [0, -1, -2, -3, -4, -5, -7]


@pytest.mark.build
@pytest.mark.parametrize(
    ("name", "prox"),
    [("tv1d", fusedprox.prox_tv1d), ("complete", fusedprox.prox_tv_complete)],
)
def test_absent_weights_and_missing_data(api, name, prox):
    y, s, out = np.array([0, 3, 9, 4.0]), np.array([1, 0, 2, 1.0]), np.empty(4)
    assert api.call(f"{name}_weighted", y, out, 0.25) == 0
    assert_array_equal(out, prox(y, 0.25))
    y[1] = np.nan
    assert api.call(f"{name}_weighted", y, out, 0.25, s=s) == 0
    assert_allclose(out, prox(y, 0.25, sample_weight=s), rtol=1e-15)


GRID = np.array([[0, 1], [1, 2], [3, 4], [4, 5], [0, 3], [1, 4], [2, 5]], np.int32)


@pytest.mark.build
class TestGraphSolver:
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_one_handle_serves_many_solves(self, api, dtype):
        solver = api.Solver(6, GRID)
        for y, lam, expected in [
            ([5, 3, 5, 2, 2, 2], 1, [10 / 3] * 3 + [3] * 3),
            ([1, 4, 6, 1, 3, 6], 2, [3, 3.5, 4] * 2),
            ([1, 4, 6, 1, 3, 6], np.inf, [3.5] * 6),
        ]:
            x = np.array(y, dtype)
            assert solver.solve(x, lam, x) == 0
            assert_allclose(x, expected, rtol=4 * np.finfo(dtype).eps)

    def test_weights_against_cvxpy(self, api):
        y, s = np.array([5, 3, 0, 2, 9, 2.0]), np.array([1, 2, 0, 1, 3, 0.5])
        w, x = np.linspace(0.2, 1.4, 7), cp.Variable(6)
        steps = cp.abs(x[GRID[:, 0]] - x[GRID[:, 1]])
        objective = s @ cp.square(x - y) / 2 + 0.7 * w @ steps
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        out = np.empty(6)
        assert api.Solver(6, GRID, w, s).solve(np.where(s, y, np.nan), 0.7, out) == 0
        assert_allclose(out, x.value, atol=1e-6)

    @pytest.mark.parametrize("n", [0, 3])
    def test_no_edges(self, api, n):
        y, out = np.arange(n, dtype=float), np.empty(n)
        assert api.Solver(n, GRID[:0]).solve(y, 1, out) == 0
        assert_array_equal(out, y)

    def test_errors(self, api):
        y, out = np.arange(6.0), np.full(6, -7.0)
        for code, arguments in [
            ("index", (5, GRID)),
            ("index", (6, GRID - 1)),
            ("length", (-1, GRID)),
            ("length", (6, GRID.reshape(2, 7))),
            ("length", (6, GRID, y)),
            ("length", (6, GRID, None, y[1:])),
            ("penalty", (6, GRID, np.full(7, np.inf))),
            ("penalty", (6, GRID, None, -y)),
            ("large", (2**30, GRID)),
        ]:
            failed = api.Solver(*arguments)
            assert failed.status == api.CODES[code]
            assert failed.solve(y, 1, out) == api.CODES["length"]
        solver = api.Solver(6, GRID)
        assert solver.solve(y[1:], 1, out) == api.CODES["length"]
        assert solver.solve(y, np.nan, out) == api.CODES["penalty"]
        assert solver.solve(y + np.inf, 1, out) == api.CODES["finite"]
        assert np.all(out == -7)


@pytest.mark.build
@pytest.mark.parametrize("is_chain", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_derivatives_by_finite_differences_and_the_adjoint(api, is_chain, seed):
    rng = np.random.default_rng(seed)
    pairs = (
        fusedprox.Graph.chain(20) if is_chain else fusedprox.Graph.grid((4, 5))
    ).edges
    edges = None if is_chain else pairs
    at = [rng.normal(size=20), 0.4, *(rng.uniform(1, 2, n) for n in (len(pairs), 20))]
    changes, grad_x = [rng.normal(size=np.shape(a)) for a in at], rng.normal(size=20)

    def solve(t):
        y, lam, w, s = (a + t * d for a, d in zip(at, changes, strict=True))
        graph = fusedprox.Graph(pairs, weights=w)
        return fusedprox.prox_tv_graph(y, graph, lam, sample_weight=s)

    point, dx = (at[0], solve(0), edges, *at[1:]), np.empty(20)
    assert api.jvp(*point, *changes, dx) == 0
    assert_allclose(dx, (solve(1e-7) - solve(-1e-7)) / 2e-7, atol=1e-6)
    y, w, s = (np.empty_like(at[k]) for k in (0, 2, 3))
    status, lam = api.vjp(*point, grad_x, y, w, s)
    assert status == 0
    assert_allclose(sum(map(np.vdot, (y, lam, w, s), changes)), grad_x @ dx, atol=1e-12)
    assert api.vjp(*point, grad_x, None, None, None) == (0, lam)


@pytest.mark.build
def test_derivatives_refuse_bad_input(api):
    x, out = np.ones(3), np.full(3, -7.0)

    def status(y=x, x=x, edges=None, lam=1.0, w=None, d_y=x):
        return api.jvp(y, x, edges, lam, w, None, d_y, 0, None, None, out)

    for name in "y", "w", "d_y":
        assert status(**{name: np.ones(4)}) == api.CODES["length"]
    assert status(edges=np.array([[0, 3]], np.int32)) == api.CODES["index"]
    assert status(lam=-1) == api.CODES["penalty"]
    assert status(x=x * np.nan) == api.CODES["finite"]
    assert_array_equal(out, -7)
    assert status(edges=np.empty((0, 2), np.int32), d_y=np.arange(3.0)) == 0
    assert_array_equal(out, [0, 1, 2])


@pytest.mark.build
def test_isotropic_has_the_bits_of_python(api):
    y = np.random.default_rng(0).normal(size=(3, 5, 4))
    duals, out = np.zeros((2, 2, *y.shape)), np.full(y.size, -7.0)

    def solve(y=y, shape=(5, 4), lam=0.5, max_iter=999, dual=None):
        shape = np.array(shape, np.intp)
        return api.isotropic(y.ravel(), shape, 3, lam, 1e-5, max_iter, dual, out)

    for bad in {"shape": (4, 4)}, {"shape": (-5, -4)}, {"dual": np.zeros(60)}:
        assert solve(**bad)[0] == api.CODES["length"]
    assert solve(lam=-1)[0] == api.CODES["penalty"]
    assert solve(y * np.nan)[0] == api.CODES["finite"]
    assert_array_equal(out, -7)
    assert solve(max_iter=1)[0] == 1
    x, gap = fusedprox.prox_tv_isotropic(
        y, 0.5, channel_axis=0, dual=duals[0], return_gap=True
    )
    assert solve(dual=duals[1].ravel()) == (0, gap)
    assert_array_equal(out, x.ravel())
    assert_array_equal(*duals)
