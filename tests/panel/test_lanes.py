"""The kernels that take several entities at a time, which need many entities to be reached."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arpanel as ap
import dense
from support import close, effects_of, ratios, rhos


def laid_out(X, layout):
    if layout == "strided":
        return np.repeat(X, 2, axis=1)[:, ::2]
    if layout == "reversed":
        return X[::-1].copy()[::-1]
    return np.array(X, order=layout)


@st.composite
def many_entities(draw):
    """Mostly without gaps, in equal or unequal lengths, with the constant in any column."""
    seed, k = draw(st.integers(0, 2**32 - 1)), draw(st.sampled_from([1, 2, 3, 4, 5, 7, 10, 21]))
    periods, entities = draw(st.sampled_from([2, 3, 4, 5, 10, 19])), draw(st.integers(70, 130))
    missing, constant = draw(st.sampled_from([0, 0, 0.02])), draw(st.booleans())
    data = dense.simulate(seed, entities, periods, k, missing=missing, constant=constant)
    rng = np.random.default_rng(seed)
    data.X = np.roll(data.X * draw(st.sampled_from([1, -2.5])), rng.integers(k), axis=1)
    data.time = data.time * draw(st.sampled_from([1, 1, 3]))
    if draw(st.booleans()):
        data = data.take(data.time <= rng.integers(0, 3 * periods, entities)[data.entity])
    order = draw(st.sampled_from(["sorted", "shuffled", "entities shuffled"]))
    if order == "shuffled":
        data = data.take(rng.permutation(len(data.y)))
    elif order != "sorted":
        data.entity = rng.permutation(entities)[data.entity]
    data.X = laid_out(data.X, draw(st.sampled_from(["C", "F", "strided", "reversed"])))
    return data


@given(many_entities(), rhos, ratios, st.booleans())
def test_gls(data, rho, ratio, drop):
    if np.isinf(ratio):
        data.X += np.random.default_rng(0).standard_normal(data.X.shape)
        drop = drop and len(data.y) > 3 * len(set(data.entity))
    keywords = effects_of(ratio) | {"first_observation": "drop" if drop else "keep"}
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=rho, **keywords)
    b, inverse, resid = dense.gls(data, rho, ratio, drop)
    close(res.params, b, atol=1e-10)
    close(res.std_errors, np.sqrt(np.diag(inverse) * (resid @ resid) / res.df_resid))
    assert res.n_entities == len(set(data.entity)) or drop
    if not drop:
        close(res.loglik, dense.loglik(data, rho, ratio, reml=True))


def test_layout_and_threads_leave_the_bits_alone():
    data = dense.simulate(1, 9000, 7, 6)
    fits = [
        ap.fit_arrays(data.y, laid_out(data.X, layout), **data.keys, threads=threads)
        for layout, threads in [("C", 1), ("C", 3), ("F", 2), ("strided", 1)]
    ]
    assert all(res.params.equals(fits[0].params) and res.rho == fits[0].rho for res in fits)


def test_large_levels_cost_no_digits():
    data = dense.simulate(2, 100, 6, 3)
    data.X = np.round(data.X * 2**16) / 2**16
    raised = data.X + np.array([0, 1e9, -3e8])
    res = ap.fit_arrays(data.y, raised, **data.keys, rho=0.9, variance_ratio=2)
    close(res.params.iloc[1:], dense.gls(data, 0.9, 2)[0][1:], 1e-11)


@pytest.mark.parametrize("row", [0, 203, 598])
def test_a_column_that_is_constant_in_all_rows_but_one(row):
    data = dense.simulate(3, 100, 6, 3)
    data.X[row, 0] = 1.5
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=0.4, variance_ratio=2)
    close(res.params, dense.gls(data, 0.4, 2)[0])


@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize("row", [0, 203, 599])
def test_cells_that_are_not_finite_are_found(row, column):
    data = dense.simulate(4, 100, 6, 3)
    model = {"rho": 0.4, "variance_ratio": 2}
    data.X[row, column] = np.nan
    res = ap.fit_arrays(data.y, data.X, **data.keys, **model, missing="drop")
    close(res.params, dense.gls(data.take(np.arange(600) != row), 0.4, 2)[0])
    data.X[row, column] = np.inf
    with pytest.raises(ap.InputError, match="infinite"):
        ap.fit_arrays(data.y, data.X, **data.keys, **model)


def exact_hat(X):
    with mpmath.workdps(60):
        X = mpmath.matrix(X.tolist())
        H = X * (X.T * X) ** -1 * X.T
        return [float(H[t, t]) for t in range(H.rows)]


def test_leverage_errs_by_the_condition_number_and_not_its_square():
    """Neighbouring entities go from well to badly conditioned, so both routes share a bundle."""
    rng = np.random.default_rng(5)
    gaps = rng.permutation(np.logspace(0, -6, 37))
    blocks = rng.standard_normal((len(gaps), 14, 4))
    blocks[:, :, 3] = blocks[:, :, 1] - blocks[:, :, 0] + gaps[:, None] * blocks[:, :, 3]
    entity = np.repeat(np.arange(len(gaps)), 14)
    found = ap.leverage(blocks.reshape(-1, 4), entity, rho=0).reshape(-1, 14)
    for h, block in zip(found, blocks, strict=True):
        close(h, exact_hat(block), 0, 20 * np.finfo(float).eps * np.linalg.cond(block))


def test_ill_conditioning_that_no_single_pivot_shows():
    """In Kahan's matrix each column keeps a fair share of its length, yet they nearly depend."""
    k, angle = 24, 1.1
    upper = np.eye(k) - np.cos(angle) * np.triu(np.ones((k, k)), 1)
    Q = np.linalg.qr(np.random.default_rng(6).standard_normal((40, k)))[0]
    X = Q @ (np.sin(angle) ** np.arange(k)[:, None] * upper)
    close(ap.leverage(X, rho=0), exact_hat(X), 0, 1e-11)


@given(many_entities(), st.sampled_from([-0.9, 0.0, 0.7]), ratios)
def test_first_rows_ranks_and_limits(data, rho, ratio):
    rng = np.random.default_rng(0)
    X = data.X = data.X[:, :3] + np.isinf(ratio) * rng.standard_normal((len(data.y), 1))
    alternating = (-1.0) ** data.time
    X[:, -1] = np.where(data.entity % 5 == 0, alternating, X[:, -1])
    res = ap.fit_arrays(data.y, X, **data.keys, rho=rho, **effects_of(ratio))
    found = res.first_observation().entities
    close(
        found["leverage"],
        dense.leverage(data, X, rho, ratio, "individual")[data.first_rows()],
        atol=1e-10,
    )
    own = np.column_stack([X, np.full(len(X), np.isinf(ratio))])

    def ranks(*more):
        both = np.column_stack([own, *more])
        return np.array([np.linalg.matrix_rank(both[rows]) for rows in data.groups()])

    assert (found["rank"] == ranks()).all()
    assert (found["limit_plus_one"] == (ranks(np.ones(len(X))) == ranks())).all()
    assert (found["limit_minus_one"] == (ranks(alternating) == ranks())).all()
