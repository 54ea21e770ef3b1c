"""The two routes to the likelihood give one answer, on any number of threads."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
import dense
from support import close

pytestmark = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")


def by_route(res, route):
    return res._fit.data.fit(replace(res._fit.options, route=route))


def uneven(seed, entities, each, k, **model):
    data = dense.simulate(seed, entities, each, k, **model)
    gaps = np.random.default_rng(seed).integers(1, 9, (entities, each))
    data.time = gaps.cumsum(axis=1).ravel()
    return data


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(15, 6, 3), (3000, 5, 3), (12, 1000, 2), (2000, 6, 40)]),
    st.sampled_from([-0.7, 0.0, 0.5, 0.97]),
    st.sampled_from([0.0, 1.0, 100.0]),
    st.sampled_from(["random", "fixed", "none"]),
    st.sampled_from(["reml", "ml"]),
)
def test_the_same_optimum(seed, shape, rho, ratio, effects, method):
    data = dense.simulate(seed, *shape, rho=rho, ratio=ratio, missing=0.2)
    res = ap.fit_arrays(data.y, data.X, **data.keys, effects=effects, method=method)
    moments, rows = by_route(res, "moments"), by_route(res, "rows")
    assert (rows.kept, rows.gaps, rows.converged) == (moments.kept, moments.gaps, True)
    close(rows.loglik, moments.loglik, 1e-11, 1e-6)
    close((rows.params - moments.params) / res.std_errors, 0, 0, 1e-3)
    close(rows.rho, moments.rho, 0, 1e-5)


@pytest.mark.parametrize("rho", [-0.95, 0.97, 0.999])
@pytest.mark.parametrize("ratio", [0.0, 0.02, 1.0, 1e4])
@pytest.mark.parametrize("shape", [(4000, 4), (10_000, 6)])
def test_the_same_optimum_on_the_ridge_between_rho_and_the_effects(rho, ratio, shape):
    data = dense.simulate(1, *shape, rho=rho, ratio=ratio, missing=0.15)
    res = ap.fit_arrays(data.y, data.X, **data.keys)
    close(by_route(res, "rows").loglik, by_route(res, "moments").loglik, 0, 1e-6)


@pytest.mark.parametrize("keywords", [{}, {"time_step": "continuous"}, {"absorb": True}])
def test_the_same_bits_on_any_number_of_threads(keywords):
    data = uneven(1, 20_000, 8, 4, rho=0.8)
    keywords = data.keys | {
        name: data.time if name == "absorb" else it for name, it in keywords.items()
    }
    one, *others = (
        ap.fit_arrays(data.y, data.X, **keywords, cov="cluster", threads=n) for n in (1, 2, 7)
    )
    for res in others:
        assert res.to_dict() == one.to_dict()
        assert np.array_equal(res.leverage("pooled"), one.leverage("pooled"))


@pytest.mark.parametrize("absorb", [False, True])
def test_the_accuracy_of_qr(absorb):
    data = uneven(2, 1500, 8, 2)
    x = 1 + np.random.default_rng(2).random(len(data.y))
    data.X = x[:, None] ** np.arange(8)  # the condition number is about 1e9
    data.y = data.y * 1e-3 + data.X.sum(axis=1) + 1e3 * (data.entity % 5) * absorb
    held = {"rho": 0.6, "variance_ratio": 2.0, "absorb": data.entity % 5 if absorb else None}
    found = by_route(ap.fit_arrays(data.y, data.X[:, absorb:], **data.keys, **held), "rows")
    if absorb:
        data.X = np.c_[data.entity[:, None] % 5 == np.arange(5), data.X[:, 1:]]
    b, inverse, r = dense.gls(data, 0.6, 2.0)
    errors = np.sqrt(np.diag(inverse) * (r @ r) / found.df_resid)
    close((found.params[-7:] - b[-7:]) / errors[-7:], 0, 0, 1e-5)
    close(np.sqrt(np.diag(found.cov))[-7:], errors[-7:], 1e-6)


@pytest.mark.parametrize("reml", [True, False])
def test_a_wide_design_reaches_the_optimum(reml):
    data = dense.simulate(3, 90, 8, 200, missing=0.1)
    res = ap.fit_arrays(data.y, data.X, **data.keys, method="reml" if reml else "ml")
    close(res.loglik, dense.loglik(data, res.rho, res.variance_ratio, reml))
    for rho, ratio in [(1e-4, 1), (-1e-4, 1), (0, 1.001), (0, 0.999)]:
        assert dense.loglik(data, res.rho + rho, res.variance_ratio * ratio, reml) < res.loglik
