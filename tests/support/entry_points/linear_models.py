from functools import cache, partial

import numpy as np

from fusedprox import estimators

from support.entry_points import EntryPoint, whole_numbers, whole_weights
from support.entry_points.estimators import SUPERVISED, X_ALONE, fitted, predict, rows


def classified(name, X, sample_weight, **options):
    # The classes are no numbers to try extremes of, so they follow from the rows.
    n = min(len(X), 10**6) if hasattr(X, "__len__") and getattr(X, "ndim", 1) else 0
    model = getattr(estimators, name)(**options)
    return model.fit(X, np.arange(n) % 2, sample_weight).coef_[0]


@cache
def classifier(name):
    return getattr(estimators, name)().fit(whole_numbers(12, 3), np.arange(12) % 2)


def classifier_output(name, method, X):
    return getattr(classifier(name), method)(X)


def long_fit(estimator, **options):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(500, 8000)).cumsum(axis=1), rng.random(500) < 0.5
    return partial(estimator(tol=0, max_iter=10**5, **options).fit, X, y)


def labelled_rows(n, **options):
    return {"X": whole_numbers(n, 3), "sample_weight": whole_weights(n)} | options


CLASSIFIED = SUPERVISED | {"data": ("X",)}

ENTRY_POINTS = [
    EntryPoint(
        "FusedLasso.fit-huber",
        fitted(estimators.FusedLasso, "coef_"),
        partial(rows, alpha=2.0, l1=1.0, loss="huber", delta=5.0),
        penalties=("alpha", "l1"),
        choices={"loss": "poisson"},
        on_nodes={"X": 1},
        **SUPERVISED,
    ),
    EntryPoint(
        "FusedLasso.fit-poisson",
        fitted(estimators.FusedLasso, "coef_"),
        partial(rows, alpha=2.0, l1=1.0, loss="poisson"),
        penalties=("alpha", "l1"),
        **SUPERVISED,
    ),
    EntryPoint(
        "Slope.fit-gamma",
        fitted(estimators.Slope, "coef_"),
        lambda n: rows(n, y=whole_numbers(n, seed=3) + 1, alpha=0.1, loss="gamma"),
        penalties=("alpha",),
        **SUPERVISED,
    ),
    EntryPoint(
        "FusedLassoClassifier.fit",
        partial(classified, "FusedLassoClassifier"),
        partial(labelled_rows, alpha=1.0, l1=1.0),
        penalties=("alpha", "l1"),
        on_nodes={"X": 1},
        long_call=partial(long_fit, estimators.FusedLassoClassifier, l1=1e-6),
        **CLASSIFIED,
    ),
    EntryPoint(
        "Slope.fit",
        fitted(estimators.Slope, "coef_"),
        partial(rows, alpha=2.0),
        penalties=("alpha",),
        long_call=partial(long_fit, estimators.Slope, alpha=1e-6),
        **SUPERVISED,
    ),
    EntryPoint(
        "SlopeCV.fit",
        fitted(partial(estimators.SlopeCV, cv=2), "coef_"),
        partial(rows, alphas=np.array([2.0, 9.0])),
        penalties=("alphas",),
        **SUPERVISED,
    ),
    EntryPoint(
        "SlopeClassifier.fit",
        partial(classified, "SlopeClassifier"),
        partial(labelled_rows, alpha=1.0),
        penalties=("alpha",),
        **CLASSIFIED,
    ),
    EntryPoint(
        "Slope.predict",
        partial(predict, "Slope"),
        lambda n: {"X": whole_numbers(n, 3, seed=5)},
        traits={"sklearn", "product"},
        also=("SlopeCV.predict",),
        **X_ALONE,
    ),
    *(
        EntryPoint(
            f"SlopeClassifier.{method}",
            partial(classifier_output, "SlopeClassifier", method),
            lambda n: {"X": whole_numbers(n, 3, seed=5)},
            traits={"sklearn", "product"},
            also=(f"FusedLassoClassifier.{method}",),
            **X_ALONE,
        )
        for method in ("decision_function", "predict_proba", "predict")
    ),
]
