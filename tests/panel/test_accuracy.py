"""Designs that break cross-products, against 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest

import arpanel as ap
import dense
from support import close, effects_of


def exact_gls(data, rho, ratio):
    """Coefficients, standard errors and sigma. A vast ratio stands in for fixed effects."""
    with mpmath.workdps(90):
        rho, k = mpmath.mpf(rho), data.X.shape[1]
        G = mpmath.zeros(k + 1)
        for rows in data.groups():
            t = data.time[rows].tolist()
            V = mpmath.matrix([[rho ** abs(a - b) / (1 - rho**2) for a in t] for b in t])
            Z = mpmath.matrix(np.column_stack([data.X, data.y])[rows].tolist())
            G += Z.T * (V + mpmath.ones(len(t)) * min(ratio, 1e50)) ** -1 * Z
        inverse = G[:k, :k] ** -1
        b = inverse * G[:k, k]
        df = len(data.y) - k - np.isinf(ratio) * len(set(data.entity))
        sigma = mpmath.sqrt((G[k, k] - (G[k, :k] * b)[0]) / int(df))
        errors = [float(sigma * mpmath.sqrt(inverse[j, j])) for j in range(k)]
        return np.array(b.tolist(), float).ravel(), np.array(errors), float(sigma)


def design(name):
    data = dense.simulate(1, 6, 10, 4, missing=0.1)
    noise = data.y - data.X.sum(axis=1)
    if name == "year and its square":
        data.X[:, 1:3] = (data.time[:, None] + 2000.0) ** [1, 2]
    elif name == "level of 1e9":
        data.X[:, 1] += 1e9
        data.y += 1e9
    elif name == "levels of 1e9 and no constant":
        data.X[:, 0] = data.entity % 2
        data.X[:, 1] = 1 - data.X[:, 0]
        data.X[:, 2] += 1e7
    elif name == "R2 of 1 - 1e-12":
        data.y = data.X.sum(axis=1) + 1e-6 * noise
    elif name == "nearly collinear":
        data.X[:, 2] = data.X[:, 1] + 1e-6 * data.X[:, 2]
    elif name == "constant last":
        data.X = data.X[:, ::-1] * [1, 1, 1, 7] + [1e9, 0, 0, 0]
    return data


@pytest.mark.parametrize("ratio", [0, 2.0, np.inf])
@pytest.mark.parametrize(
    "name",
    [
        "year and its square",
        "level of 1e9",
        "levels of 1e9 and no constant",
        "R2 of 1 - 1e-12",
        "nearly collinear",
        "constant last",
    ],
)
def test_ill_conditioned(name, ratio):
    data = design(name)
    if np.isinf(ratio):
        data.X = data.X[:, [any(np.ptp(x[r]) for r in data.groups()) for x in data.X.T]]
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=0.6, **effects_of(ratio))
    b, errors, sigma = exact_gls(data, 0.6, ratio)
    assert not res.dropped_terms
    close((res.params - b) / errors, 0, atol=2e-8)
    close(res.std_errors, errors, 1e-8)
    close(res.sigma_eps, sigma, 1e-9)


@pytest.mark.parametrize("method", ["reml", "ml", "fgls"])
def test_variance_parameters_ignore_the_conditioning(method):
    data = dense.simulate(2, 30, 10, 4, missing=0.1)
    data.X[:, 1:3] = data.time[:, None] ** [1, 2]
    noise = data.y - data.X[:, 3]
    plain = ap.fit_arrays(noise, data.X, **data.keys, method=method)
    data.X[:, 1:3] = (data.time[:, None] + 2000.0) ** [1, 2]
    hard = ap.fit_arrays(data.X[:, 3] + 1e-6 * noise, data.X, **data.keys, method=method)
    close([hard.rho, hard.variance_ratio], [plain.rho, plain.variance_ratio], 1e-7)
    close(hard.sigma_eps, 1e-6 * plain.sigma_eps, 1e-8)


def test_effects_a_million_times_the_remainder():
    data = dense.simulate(3, 40, 8, 3, ratio=1e12)
    res = ap.fit_arrays(data.y, data.X, **data.keys)
    within = ap.fit_arrays(data.y, data.X[:, 1:], **data.keys, effects="fixed")
    close([*res.params[1:], res.rho], [*within.params, within.rho], 1e-7)
    assert 0.5e6 < res.sigma_mu < 2e6


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "cr3", "driscoll-kraay", "pcse"])
@pytest.mark.parametrize(("scale", "offset"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
def test_estimates_follow_the_units(cov, scale, offset):
    data = dense.simulate(4, ratio=4, missing=0.1)
    y, X = (np.round(v * 2**16) / 2**16 for v in (data.y, data.X))
    plain = ap.fit_arrays(y, X, **data.keys, cov=cov)
    moved = ap.fit_arrays(
        y * scale + offset, X / [1, scale, 1] + [0, offset, 0], **data.keys, cov=cov
    )
    factors = np.array([scale**2, scale])
    close(moved.params[1:], plain.params[1:] * factors, 1e-8)
    close(moved.std_errors[1:], plain.std_errors[1:] * factors, 1e-8)
    close(moved.variance_components, plain.variance_components.mul([1, scale, scale], axis=0), 1e-7)


def test_a_column_that_only_looks_constant():
    data = dense.simulate(5, 300, 10)
    data.X[1234, 0] = 0
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=0.5, variance_ratio=1)
    close(res.params, dense.gls(data, 0.5, 1)[0])


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize("drop", ["keep", "drop"])
def test_long_entities_are_summed_in_pieces(effects, drop):
    rng = np.random.default_rng(6)
    sizes = [3, 50_000, 1, 4097, 20, 17_000]
    entity = np.repeat(np.arange(6), sizes)
    time = np.cumsum(rng.choice([1, 2, 5], len(entity), p=[0.9, 0.07, 0.03]))
    Z = rng.standard_normal((len(entity), 3)) + 50 * rng.standard_normal((6, 3))[entity]
    model = {"rho": 0.7, "effects": effects, "variance_ratio": 2 if effects == "random" else None}
    res = ap.fit_arrays(Z[:, 2], Z[:, :2], entity, time, **model, first_observation=drop)
    # The row-by-row transform is another route, itself checked against dense matrices.
    whitened = [
        ap.fit_arrays(z, Z[:, :0], entity, time, **model, first_observation=drop).whitened_resid
        for z in Z.T
    ]
    used = np.column_stack(whitened)[~np.isnan(whitened[0])]
    b, _, resid = dense.least_squares(used[:, :2], used[:, 2])
    close(res.params, b)
    close(res.sigma_eps**2 * res.df_resid, resid @ resid)


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("shape", [(12_000, 10), (3, 40_000), (2500, 60)])
def test_the_same_bits_for_any_thread_count(shape, missing):
    data = dense.simulate(7, *shape, k=5, missing=missing)

    def figures(threads):
        res = ap.fit_arrays(data.y, data.X, **data.keys, threads=threads, cov="cluster")
        arrays = [res.params, res.cov, res.variance_components, res.loglik, res.diagnostics()]
        return [np.asarray(a, float).tobytes() for a in (*arrays, res.first_observation().params)]

    assert figures(1) == figures(2) == figures(7)
