"""The transform, GLS and the leverages against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arpanel as ap
import dense
from support import close, effects_of, panels, ratios, rhos


@given(panels(), rhos, ratios)
def test_transform(data, rho, ratio):
    found = ap.transform(data.X, **data.keys, rho=rho, **effects_of(ratio))
    close(found, dense.transform(data, data.X, rho, ratio), atol=1e-10)


@given(panels(), rhos, ratios, st.booleans())
def test_gls(data, rho, ratio, drop):
    if np.isinf(ratio):
        data.X[:, 0] = np.random.default_rng(0).standard_normal(len(data.y))
    keywords = effects_of(ratio) | {"first_observation": "drop" if drop else "keep"}
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=rho, **keywords)
    b, inverse, resid = dense.gls(data, rho, ratio, drop)
    close(res.params, b, atol=1e-10)
    close(res.std_errors, np.sqrt(np.diag(inverse) * (resid @ resid) / res.df_resid))
    close(res.resid, data.y - data.X @ b, atol=1e-9)
    close(res.fitted, data.X @ b, atol=1e-9)
    close(res.whitened_resid[~np.isnan(res.whitened_resid)], resid, atol=1e-9)


@given(panels(deficient=True), rhos, ratios, st.sampled_from(["individual", "pooled"]))
def test_leverage(data, rho, ratio, kind):
    found = ap.leverage(data.X, **data.keys, rho=rho, **effects_of(ratio), kind=kind)
    close(found, dense.leverage(data, data.X, rho, ratio, kind), atol=1e-10)


def test_transform_whitens():
    times = np.array([1, 2, 3, 7, 8, 20])
    P = ap.transform(np.eye(6), time=times, rho=-0.7, variance_ratio=2.5)
    close(P @ dense.covariance(times, -0.7, 2.5) @ P.T, np.eye(6), atol=1e-12)


@pytest.mark.parametrize("ratio", [0, 2.0])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("periods", [11, 12])
@pytest.mark.parametrize("column", ["absent", "present", "in the span"])
def test_songs_limits(sign, ratio, periods, column):
    data = dense.simulate(1, 6, periods, 3, constant=False)
    if column != "absent":
        data.X[:, 1] = float(sign) ** data.time + (column == "in the span") * data.X[:, 0]
    h = ap.leverage(data.X, **data.keys, rho=sign * (1 - 1e-10), variance_ratio=ratio)
    close(h[data.time == 0], float(column != "absent"), 0, 1e-7)

    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=0.3, variance_ratio=ratio)
    limits = res.first_observation().entities[["limit_plus_one", "limit_minus_one"]]
    assert (limits == [column != "absent" and sign == s for s in (1, -1)]).all(axis=None)


def test_a_constant_does_not_raise_the_leverage_as_rho_nears_minus_one():
    data = dense.simulate(2)
    h = ap.leverage(data.X, **data.keys, rho=-1 + 1e-10, variance_ratio=2)
    assert h[data.time == 0].max() < 1e-7


def test_pooled_limit_is_one_over_n():
    data = dense.simulate(3)
    h = ap.leverage(data.X, **data.keys, rho=1 - 1e-10, variance_ratio=2, kind="pooled")
    close(h[data.time == 0], 1 / 12, 1e-7)


@pytest.mark.parametrize("kind", ["individual", "pooled"])
def test_leverage_depends_on_the_span_alone(kind):
    data = dense.simulate(4, 5, 15, 4)
    t = data.time.astype(float)
    data.X[:, 1:] = np.column_stack([t, t**2, np.round(data.X[:, 3] * 1024) / 1024])
    awkward = np.column_stack(
        [t + 2000, (t + 2000) ** 2, data.X[:, 3] + 1e9, np.full(len(t), 1e-8)]
    )
    found = ap.leverage(awkward, **data.keys, rho=0.6, variance_ratio=1, kind=kind)
    close(found, dense.leverage(data, data.X, 0.6, 1, kind))


def test_nearly_collinear_block():
    data = dense.simulate(5, 4, 12, 5, constant=False)
    data.X = np.round(data.X * 2**20) / 2**20
    nearly = data.X.copy()
    nearly[:, 1] = data.X[:, 0] + data.X[:, 1] / 2**17
    found = ap.leverage(nearly, **data.keys, rho=0.4, variance_ratio=1)
    close(found, dense.leverage(data, data.X, 0.4, 1, "individual"))


def test_shapes_and_a_gap_of_a_billion_steps():
    z = np.array([1.0, 2.0, 3.0])
    found = ap.transform(z, time=[0, 1, 10**9 + 1], rho=0.6)
    close(found, [0.8, 2 - 0.6, 0.8 * 3])
    assert ap.transform(z[:, None], rho=0.6).shape == (3, 1)
