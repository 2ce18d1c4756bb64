import numpy as np

import fusedprox

from support.campaigns import draw_lam, draw_values, draw_weights

FAMILIES = "poisson", "binomial", "gamma", "negative_binomial"


def draw_area_regression(rng):
    # Each Newton step of another family costs as much as a whole Gaussian fit.
    return draw_other_family(rng) if rng.random() < 0.1 else draw_gaussian(rng)


def draw_gaussian(rng):
    n, m, p = rng.integers(1, 30), rng.integers(1, 8), rng.integers(1, 6)
    areas = rng.integers(m, size=n)
    X = rng.integers(-2, 3, (n, p)).astype(float)
    if rng.random() < 0.3:
        X[:, 0] = rng.integers(-2, 3, m)[areas]
    if rng.random() < 0.2:
        X[:, -1] = X[:, 0]
    edges = fusedprox.Graph(rng.integers(m, size=(rng.integers(2 * m), 2))).edges
    s = rng.integers(0, 4, n).astype(float)
    s[0] = 1
    return {
        "X": X,
        "y": draw_values(rng, n),
        "areas": areas,
        "graph": fusedprox.Graph(edges, m, weights=draw_weights(rng, len(edges))),
        "groups": rng.integers(p, size=p),
        "sample_weight": s,
        "lam_group": draw_lam(rng),
        "lam_fuse": draw_lam(rng),
    }


def draw_other_family(rng):
    """Return a problem that has a minimum: each area has a row short of certainty."""
    problem = draw_gaussian(rng)
    n, family = len(problem["y"]), FAMILIES[rng.integers(len(FAMILIES))]
    exposure = rng.integers(2, 12, n).astype(float)
    y = rng.binomial(exposure.astype(int), rng.choice([0.05, 0.5, 0.95])).astype(float)
    first_rows = np.unique(problem["areas"], return_index=True)[1]
    y[first_rows] = problem["sample_weight"][first_rows] = 1
    return problem | {
        "y": y + 0.1 * (family == "gamma"),
        "exposure": exposure,
        "family": family,
        "dispersion": rng.choice([0.1, 2.0]),
        "lam_group": problem["lam_group"] + 0.05,
    }


def draw_area_covariates(rng):
    """Return a problem in which weak penalties alone decide some coefficients."""
    problem = draw_gaussian(rng)
    X, edges, m = problem["X"], problem["graph"].edges, problem["graph"].n_nodes
    for j in np.flatnonzero(rng.random(X.shape[1]) < 0.7):
        levels = rng.integers(-2, 3, m) if rng.random() < 0.5 else rng.normal(size=m)
        X[:, j] = levels[problem["areas"]]
    weights = 10.0 ** rng.integers(-6, 3, len(edges))
    return problem | {
        "graph": fusedprox.Graph(edges, m, weights=weights),
        "lam_group": rng.choice([0, 0, 1e-9, 1e-6, 1e-3]),
        "lam_fuse": 10 ** rng.uniform(-4, 1),
    }


def check_area_covariates(**problem):
    check_gaussian(**problem)


def check_area_regression(**problem):
    (check_other_family if "family" in problem else check_gaussian)(**problem)


def check_gaussian(X, y, areas, graph, **options):
    fit = fusedprox.fused_regression(X, y, areas, graph, adaptive=False, **options)
    tol = 1e-8 * (np.abs(y).max() + 1e-6)
    check_optimality(fit, y - fit.predict(X, areas), tol, X, areas, graph, **options)


def check_other_family(X, y, areas, graph, family, exposure, dispersion, **options):
    model = {"family": family, "exposure": exposure, "dispersion": dispersion}
    fit = fusedprox.fused_regression(
        X, y, areas, graph, adaptive=False, **model, **options
    )
    means = fit.predict(X, areas, exposure=exposure)
    # Minus the slope of half the deviance, in the predictor.
    divisors = {"gamma": means, "negative_binomial": 1 + dispersion * means}
    residuals = (y - means) / divisors.get(family, 1)
    check_optimality(fit, residuals, 1e-6 * y.max(), X, areas, graph, **options)


def check_optimality(
    fit, residuals, tol, X, areas, graph, groups, sample_weight, lam_group, lam_fuse
):
    """Check the optimality conditions on the rows: by group, and over every cut."""
    assert fit.converged
    s, m = sample_weight, graph.n_nodes
    centred = np.sqrt(s)[:, None] * (X - np.average(X, 0, s))
    for group in np.unique(groups):
        block, coef = centred[:, groups == group], fit.coef[groups == group]
        left, singular, _ = np.linalg.svd(block, full_matrices=False)
        basis = left[:, singular > 1e-9]
        pull, fitted = (np.sqrt(s) * residuals) @ basis, (block @ coef) @ basis
        assert np.linalg.norm(pull) <= lam_group + tol
        size = np.linalg.norm(fitted)
        assert abs(pull @ fitted - lam_group * size) <= tol * size

    sets = (np.arange(2**m)[:, None] >> np.arange(m)) & 1
    moves = np.vstack((sets, -sets))
    tails, heads = graph.edges.T
    signs = np.sign(fit.area_effects[tails] - fit.area_effects[heads])
    changes = moves[:, tails] - moves[:, heads]
    slopes = np.where(signs == 0, abs(changes), signs * changes) @ graph.weights
    gains = moves @ np.bincount(areas, s * residuals, m)
    assert np.all(gains <= lam_fuse * slopes + tol)


CAMPAIGNS = [
    (draw_area_regression, check_area_regression),
    (draw_area_covariates, check_area_covariates),
]
