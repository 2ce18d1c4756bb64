from functools import cache, partial

import numpy as np

import fusedprox
from fusedprox import plot

from support.entry_points import EntryPoint, whole_numbers, whole_weights
from support.entry_points.paths import graph_arguments, noise, tv_arguments
from support.entry_points.plots import drawn


def with_exposure(n):
    return graph_arguments(n) | {
        "exposure": whole_weights(n, seed=3),
        "loss": "poisson",
    }


def segment(**arguments):
    return fusedprox.segment(**arguments).fitted


def segment_arguments(n):
    return {"y": whole_numbers(n), "sample_weight": whole_weights(n), "penalty": 1.5}


def grouped_arguments(n):
    return segment_arguments(n) | {
        "y": whole_numbers(n, 2),
        "by": np.arange(n) % 3,
        "positions": whole_numbers(n, seed=4),
    }


def trend(**arguments):
    return fusedprox.trend_filter(**arguments).fitted


@cache
def fits(n):
    y = whole_numbers(n)
    return fusedprox.segment(y), fusedprox.trend_filter(y, 2.5, order=2)


def predict(positions):
    days = np.arange(12)
    if np.asarray(positions).dtype.kind == "M":
        days = days.astype("M8[D]")
    fit = fusedprox.trend_filter(whole_numbers(12), 2.5, order=2, positions=days)
    return fit.predict(positions)


def long_cuts():
    return partial(fusedprox.tv_fit, noise((1200, 1200)), 0.8, loss="huber")


def long_ramp():
    # No start can be pruned on a straight line.
    return partial(fusedprox.segment, np.arange(10.0**6), n_segments=3)


def long_columns():
    return partial(fusedprox.segment, noise((300_000, 4)), n_segments=2000)


def long_trend():
    return partial(fusedprox.trend_filter, noise(10**6), 1.0, order=3)


WEIGHTED = {"weights": ("sample_weight",), "sized": ("sample_weight",)}
ON_NODES = {"y": 0, "sample_weight": 0}
PROX = {"gaps", "tiny", "prox", "shift", "float32", "n_threads"}

ENTRY_POINTS = [
    EntryPoint(
        "tv_fit",
        fusedprox.tv_fit,
        lambda n: tv_arguments(n) | {"loss": "huber", "delta": 2.0},
        choices={"loss": "poisson"},
        traits=PROX,
        long_call=long_cuts,
        **WEIGHTED,
    ),
    EntryPoint(
        "tv_fit-absolute",
        partial(fusedprox.tv_fit, loss="absolute"),
        lambda n: graph_arguments(n) | {"lam": 0.7},
        on_nodes=ON_NODES,
        traits=PROX | {"outlier"},
        **WEIGHTED,
    ),
    EntryPoint(
        "tv_fit-poisson",
        fusedprox.tv_fit,
        with_exposure,
        weights=("sample_weight", "exposure"),
        sized=("sample_weight", "exposure"),
        on_nodes=ON_NODES | {"exposure": 0},
        traits={"gaps", "float32", "n_threads"},
    ),
    EntryPoint(
        "segment",
        segment,
        segment_arguments,
        penalties=("penalty",),
        choices={"loss": "biweight"},
        traits={"gaps", "shift"},
        long_call=long_ramp,
        **WEIGHTED,
    ),
    EntryPoint(
        "segment-groups",
        segment,
        grouped_arguments,
        data=("y", "positions"),
        penalties=("penalty",),
        weights=("sample_weight",),
        sized=("sample_weight", "positions", "by"),
        traits={"gaps", "shift", "n_threads"},
        long_call=long_columns,
    ),
    EntryPoint(
        "segment-graph",
        segment,
        lambda n: segment_arguments(n) | {"graph": graph_arguments(n)["graph"]},
        penalties=("penalty",),
        on_nodes=ON_NODES,
        traits={"gaps", "shift", "n_threads"},
        **WEIGHTED,
    ),
    EntryPoint(
        "trend_filter",
        trend,
        tv_arguments,
        choices={"criterion": "bic"},
        traits={"gaps", "scale", "shift"},
        long_call=long_trend,
        **WEIGHTED,
    ),
    EntryPoint(
        "trend_filter-positions",
        partial(trend, order=2),
        lambda n: tv_arguments(n) | {"positions": whole_numbers(n, seed=4)},
        data=("y", "positions"),
        sized=("positions",),
        traits={"gaps", "scale", "shift"},
    ),
    EntryPoint(
        "TrendResult.predict",
        predict,
        lambda n: {"positions": whole_numbers(n)},
        data=("positions",),
        penalties=(),
    ),
    *(
        EntryPoint(
            f"plot.{draw.__name__}",
            drawn(draw),
            lambda n, k=k: {"fit": fits(n)[k], "y": whole_numbers(n)},
            penalties=(),
            sized=("y",),
            traits={"gaps"},
        )
        for k, draw in enumerate([plot.segments, plot.trend])
    ),
]
