"""What every entry point does with unusual, extreme and bad input."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import Graph

from support import collect
from support.public import PUBLIC, members

ENTRY_POINTS = collect("support.entry_points", "ENTRY_POINTS")
N = 12

pytestmark = pytest.mark.filterwarnings("ignore:X has feature names", "ignore:the best")


#: The public callables that are not in the suite, and why.
EXEMPT = {
    "get_include": "takes no argument",
    "FusedRegressionResult.summary": "takes no argument",
    **dict.fromkeys(
        [
            f"JointPrecisionResult.{name}"
            for name in ("edges", "edge_table", "differences")
        ],
        "takes only indices: see test_joint.py",
    ),
    "PrecisionPath.result": "takes only an index: see test_precision_path.py",
    "FusedLassoCV.get_metadata_routing": "takes no argument",
    "FusedAreaRegressor.score": "is scikit-learn's in memory: see test_area_dask.py",
    "FusedLassoCV.predict": "is FusedLasso.predict",
    "SlopeCV.get_metadata_routing": "takes no argument",
    "Graph.from_neighbors": "takes no array: see test_graph_input.py",
    "plot.dendrogram": "takes no array: see test_plot_dendrogram.py",
    "plot.tuning": "takes no array: see test_area_plot.py",
}


def public_callables():
    for dotted, item in PUBLIC:
        name = dotted.removeprefix("fusedprox.").removeprefix("estimators.")
        if not inspect.isclass(item):
            yield name
            continue
        # Results are not constructed by hand, and an estimator only stores its options.
        if name in ("Graph", "GraphSolver"):
            yield name
        yield from (f"{name}.{key}" for key, part in members(item) if callable(part))


def test_every_public_callable_is_here_or_exempt():
    here = {
        name
        for entry in ENTRY_POINTS
        for name in (entry.name.partition("-")[0], *entry.also)
    }
    assert sorted([*here, *EXEMPT]) == sorted(public_callables())


def entries(*traits):
    chosen = [entry for entry in ENTRY_POINTS if set(traits) <= set(entry.traits)]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.name)


def arguments_in(*fields):
    return pytest.mark.parametrize(
        ("entry", "name"),
        [
            pytest.param(entry, name, id=f"{entry.name}-{name}")
            for entry in ENTRY_POINTS
            for field in fields
            for name in getattr(entry, field)
        ],
    )


def solve(entry, n=N, /, **changes):
    return np.asarray(entry.call(**entry.arguments(n) | changes))


def response(entry, n=N):
    return entry.arguments(n)[entry.data[0]]


def with_penalties(entry, change):
    clean = entry.arguments(N)
    return {name: change(np.asarray(clean[name], float)) for name in entry.penalties}


def assert_close(entry, actual, expected, scale=40):
    """Compare, with `expected` repeated for each lam where the answer is a path."""
    expected = np.broadcast_to(expected, actual.shape)
    assert_allclose(actual, expected, rtol=0, atol=entry.tolerance * scale)


# The same answer as the clean input, and the input unchanged.


def strided(array):
    wide = np.zeros([2 * size for size in array.shape])
    view = wide[(slice(None, None, 2),) * array.ndim]
    view[...] = array
    return view


def unaligned(array):
    view = np.zeros(array.nbytes + 1, np.uint8)[1:].view(float).reshape(array.shape)
    view[...] = array
    return view


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def as_pandas(array):
    return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)


def as_polars(array):
    return pl.Series(array) if array.ndim == 1 else pl.from_numpy(array, orient="row")


def as_arrow(array):
    return pa.chunked_array([array]) if array.ndim == 1 else pa.table(as_pandas(array))


FORMS = {
    "list": np.ndarray.tolist,
    "int64": lambda array: array.astype(np.int64),
    "int16": lambda array: array.astype(np.int16),
    "float16": lambda array: array.astype(np.float16),
    "longdouble": lambda array: array.astype(np.longdouble),
    "object": lambda array: array.astype(object),
    "big-endian": lambda array: array.astype(">f8"),
    "strided": strided,
    "reversed": lambda array: array[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "unaligned": unaligned,
    "read-only": read_only,
    "nothing-masked": np.ma.masked_invalid,
    "pandas": as_pandas,
    "pandas-Float64": lambda array: as_pandas(array).astype("Float64"),
    "pandas-Int64": lambda array: as_pandas(array).astype("Int64"),
    "polars": as_polars,
    "arrow": as_arrow,
    "xarray": xr.DataArray,
}


def assert_same_answer(entry, convert):
    clean = entry.arguments(N)
    converted = {name: convert(clean[name]) for name in entry.data + entry.weights}
    answer, expected = solve(entry, **converted), solve(entry)
    assert (answer.shape, answer.dtype) == (expected.shape, expected.dtype)
    assert_allclose(answer, expected, rtol=1e-14 if "product" in entry.traits else 0)
    for name, value in converted.items():
        assert_array_equal(np.asarray(value, float), clean[name])


with_arrays = pytest.mark.parametrize(
    "entry",
    [entry for entry in ENTRY_POINTS if entry.data + entry.weights],
    ids=lambda entry: entry.name,
)


@with_arrays
@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_answer(entry, form):
    assert_same_answer(entry, FORMS[form])


@with_arrays
def test_memory_maps(entry, tmp_path):
    def mapped(array):
        path = tmp_path / f"{id(array)}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    assert_same_answer(entry, mapped)


@entries("prox")
@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_narrow_integers_are_not_rescaled(entry, dtype):
    narrow = (response(entry) % 3).astype(dtype)
    assert_array_equal(
        solve(entry, **{entry.data[0]: narrow}),
        solve(entry, **{entry.data[0]: narrow.astype(float)}),
        strict=True,
    )


@arguments_in("weights")
def test_broadcast_weights(entry, name):
    shape = entry.arguments(N)[name].shape
    assert_array_equal(
        solve(entry, **{name: np.broadcast_to(2.0, shape)}),
        solve(entry, **{name: np.full(shape, 2.0)}),
    )
    if name == "sample_weight":
        assert_array_equal(
            solve(entry, sample_weight=2), solve(entry, sample_weight=np.full(shape, 2))
        )


@entries("float32")
@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_float32_stays_float32(entry, dtype):
    single = solve(entry, **{entry.data[0]: response(entry).astype(dtype)})
    assert single.dtype == np.float32
    assert_allclose(single, solve(entry), rtol=1e-7, atol=40 * entry.tolerance)


@entries("out")
@pytest.mark.parametrize(
    "form", ["strided", "reversed", "fortran", "unaligned", "big-endian"]
)
def test_out_of_any_layout(entry, form):
    out = FORMS[form](np.zeros_like(response(entry)))
    assert entry.call(**entry.arguments(N), out=out) is out
    assert_array_equal(out, solve(entry))


@entries("out")
@pytest.mark.parametrize("offset", [0, 1, -1])
def test_out_that_overlaps_the_data(entry, offset):
    clean = response(entry)
    memory = np.zeros(clean.size + 2)
    y = memory[1:-1].reshape(clean.shape)
    y[...] = clean
    out = memory[1 + offset : 1 + offset + clean.size].reshape(clean.shape)
    solve(entry, **{entry.data[0]: y}, out=out)
    assert_array_equal(out, solve(entry))


@pytest.mark.parametrize(
    ("entry", "name"),
    [
        pytest.param(entry, name, id=f"{entry.name}-{name}")
        for entry in ENTRY_POINTS
        for name in entry.weights + entry.penalties
        if "out" in entry.traits and np.ndim(entry.arguments(N)[name])
    ],
)
def test_out_that_is_a_weight(entry, name):
    # In a batch, the second line reads the weights after the first has been written.
    y, clean = response(entry), entry.arguments(N)[name]
    batch = {entry.data[0]: np.stack([y, y[::-1]]) if y.ndim == 1 else y}
    out = np.zeros_like(batch[entry.data[0]])
    weights = out.reshape(-1)[: clean.size].reshape(clean.shape)
    weights[...] = clean
    answer = solve(entry, **batch, **{name: weights}, out=out)
    assert_array_equal(answer, solve(entry, **batch))


@entries("n_threads")
def test_thread_count_changes_no_bit(entry, monkeypatch):
    serial = solve(entry, 60, n_threads=1)
    monkeypatch.setattr("fusedprox._runtime._threads._NANOSECONDS_A_THREAD", 1e-3)
    for n_threads in (None, 2, 5):
        assert_array_equal(solve(entry, 60, n_threads=n_threads), serial)


@entries()
def test_work_that_is_moved_to_a_thread_gives_the_same_answer(entry, monkeypatch):
    expected = solve(entry)
    monkeypatch.setattr("fusedprox._runtime._interruptible._LARGE_SIZE", 0)
    assert_array_equal(solve(entry), expected)


# A right answer at the extremes.


@entries("tiny", "prox")
@pytest.mark.parametrize("n", [0, 1, 2])
def test_tiny_input(entry, n):
    y = response(entry, n)
    x = solve(entry, n)
    assert x.shape[x.ndim - y.ndim :] == y.shape
    assert np.all(abs(x) <= abs(y).max(initial=0))
    if n == 1 and "shift" in entry.traits and y.size == 1:
        assert_close(entry, x, y)


@entries("prox")
def test_zero_penalty_returns_the_data(entry):
    y = response(entry) / 10
    x = solve(entry, **{entry.data[0]: y}, **with_penalties(entry, np.zeros_like))
    assert_array_equal(x, np.broadcast_to(y, x.shape))


@entries("prox")
@pytest.mark.parametrize("huge", [1e30, 1e300, np.inf])
def test_huge_penalty_is_like_a_large_one(entry, huge):
    def solve_at(lam):
        return solve(entry, **with_penalties(entry, lambda p: np.full_like(p, lam)))

    assert_close(entry, solve_at(huge), solve_at(1e5))


@entries("shift")
def test_constant_data_stays(entry):
    constant = np.broadcast_to(0.1, response(entry).shape)
    assert_close(entry, solve(entry, **{entry.data[0]: constant}), 0.1, scale=0.1)


@entries("scale")
@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_scaled_data(entry, factor):
    scaled = with_penalties(entry, lambda penalty: penalty * factor)
    scaled[entry.data[0]] = response(entry) * factor
    assert_close(entry, solve(entry, **scaled) / factor, solve(entry))


@entries("shift")
def test_shifted_data(entry):
    shifted = solve(entry, **{entry.data[0]: response(entry) + 1e9})
    error = 4 * np.spacing(1e9) + 40 * entry.tolerance
    assert_allclose(shifted - 1e9, solve(entry), rtol=0, atol=error)


@entries("outlier")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_outlier_costs_the_others_no_digits(entry, sign):
    def others(outlier):
        y = response(entry) / 7
        y.flat[0] = outlier
        return solve(entry, **{entry.data[0]: y}).reshape(-1, y.size)[:, 1:]

    assert_close(entry, others(sign * 1e15), others(sign * 1e4))


# An error that names the argument and the cause, with `out` untouched.


def assert_refused(entry, name, value, cause):
    changes = {name: value}
    if "out" in entry.traits and name != "out":
        changes["out"] = np.full_like(response(entry), -7)
    with pytest.raises((ValueError, TypeError), match=cause) as caught:
        solve(entry, **changes)
    assert name in str(caught.value)
    if "out" in entry.traits and name != "out":
        assert np.all(changes["out"] == -7)


def with_last(array, value, dtype=float):
    array = np.array(array, dtype)
    array.flat[-1] = value
    return array


def pandas_missing(array):
    return as_pandas(with_last(array, np.nan)).astype("Float64")


def polars_null(array):
    return as_polars(with_last(array, np.nan)).fill_nan(None)


BAD_ARRAYS = {
    "nan": (lambda array: with_last(array, np.nan), "NaN"),
    "inf": (lambda array: with_last(array, np.inf), "infinity"),
    "-inf": (lambda array: with_last(array, -np.inf), "infinity"),
    "float32-inf": (lambda array: with_last(array, np.inf, np.float32), "infinity"),
    "strided-nan": (lambda array: strided(with_last(array, np.nan)), "NaN"),
    "overflowing": (lambda array: with_last(array, 1e300), "magnitude"),
    "none": (lambda array: with_last(array, None, object).tolist(), "missing"),
    "pandas-missing": (pandas_missing, "missing"),
    "polars-null": (polars_null, "missing"),
    "masked": (lambda array: np.ma.masked_equal(array, array.flat[-1]), "masked"),
    "complex": (lambda array: array + 1j, "complex"),
    "text": (lambda array: array.astype(str), "text"),
    "text-objects": (lambda array: array.astype(str).astype(object), "text"),
    "dates": (lambda array: array.astype(int).astype("datetime64[D]"), "real numbers"),
}


@arguments_in("data", "weights")
@pytest.mark.parametrize("kind", BAD_ARRAYS)
def test_bad_arrays(entry, name, kind):
    spoil, cause = BAD_ARRAYS[kind]
    if kind == "dates" and name == "positions" and not entry.name.startswith("plot"):
        # Here they count days.
        dates = spoil(entry.arguments(N)[name])
        assert_allclose(solve(entry, **{name: dates}), solve(entry), rtol=1e-9)
        return
    if "gaps" in entry.traits and name == "y" and cause in ("NaN", "missing", "masked"):
        spoiled, plain = spoil(response(entry)), with_last(response(entry), np.nan)
        if kind == "masked":
            plain = spoiled.filled(np.nan)
        assert_array_equal(solve(entry, y=spoiled), solve(entry, y=plain))
        return
    if "sklearn" in entry.traits and cause == "missing":
        cause = "missing|NaN"
    assert_refused(entry, name, spoil(entry.arguments(N)[name]), cause)


@arguments_in("penalties", "weights")
@pytest.mark.parametrize(("value", "cause"), [(-1.0, "negative"), (np.nan, "NaN")])
def test_bad_penalties_and_weights(entry, name, value, cause):
    assert_refused(entry, name, with_last(entry.arguments(N)[name], value)[()], cause)


@arguments_in("penalties")
def test_text_penalties(entry, name):
    assert_refused(entry, name, "0.5", "text")


@arguments_in("sized")
def test_wrong_lengths(entry, name):
    assert_refused(entry, name, entry.arguments(N)[name][:-1], r"\d")


@arguments_in("counts")
def test_bad_counts(entry, name):
    assert_refused(entry, name, -1, "at least 0")
    assert_refused(entry, name, 2.5, "integer")


@arguments_in("choices")
def test_unknown_choice_lists_the_valid_ones(entry, name):
    assert_refused(entry, name, "nonesuch", str(entry.choices[name]))


@entries("out")
def test_bad_out(entry):
    good = np.zeros_like(response(entry))
    assert_refused(entry, "out", good[1:], "shape")
    assert_refused(entry, "out", good.astype(int), "dtype")
    assert_refused(entry, "out", read_only(good), "read-only")
    assert_refused(entry, "out", good.tolist(), "array")


@entries("n_threads")
def test_bad_thread_count(entry):
    assert_refused(entry, "n_threads", 0, "at least 1")
    assert_refused(entry, "n_threads", 1.5, "integer")


# Input past the size limits is refused unread. Reading any of it would take an hour.

HUGE = 2**40


@entries()
@pytest.mark.parametrize("dtype", [np.float64, np.int8])
def test_oversize_input(entry, dtype):
    def enlarged(value):
        if isinstance(value, Graph):
            return np.broadcast_to(dtype(1), (HUGE, 2))
        if not isinstance(value, np.ndarray) or len(value) < N - 1:
            return value
        shape = [HUGE + size - N if size >= N - 1 else size for size in value.shape]
        if len(shape) == 2 and min(shape) > N:
            shape = [size - HUGE + 2**20 for size in shape]
        return np.broadcast_to(dtype(1), shape)

    changes = {name: enlarged(value) for name, value in entry.arguments(N).items()}
    changes |= dict.fromkeys(entry.counts[:1], HUGE)
    with pytest.raises(ValueError, match=r"GiB|too many"):
        entry.call(**changes)
