"""Sandwich covariances against their definitions, linearmodels and plm."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import PanelOLS, PooledOLS

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, effects_of, reference


def meat(kind, data, X, r, b, groups, df):
    n, k = X.shape
    scores = X * r[:, None]
    members = groups[:, None] == np.unique(groups)
    if kind == "robust":
        return scores.T @ scores * n / df
    if kind == "cluster":
        sums, G = members.T @ scores, members.shape[1]
        return sums.T @ sums * G / (G - 1) * (n - 1) / (n - k)
    if kind == "cr3":
        moves = np.array([dense.least_squares(X[~m], (X @ b + r)[~m])[0] - b for m in members.T])
        return X.T @ X @ moves.T @ moves @ X.T @ X
    period = np.unique(data.time, return_inverse=True)[1]
    lags = np.abs(np.subtract.outer(period, period))
    if kind == "driscoll-kraay":
        return scores.T @ np.maximum(1 - lags / 4, 0) @ scores * n / df
    D, same = data.dummies(), lags == 0
    sigma = D.T @ (np.outer(r, r) * same) @ D / np.maximum(D.T @ same @ D, 1)
    return X.T @ (D @ sigma @ D.T * same) @ X


@pytest.mark.filterwarnings("ignore:.*no positive variance")
@pytest.mark.parametrize("kind", ["robust", "cluster", "cr3", "driscoll-kraay", "pcse"])
@given(
    st.integers(0, 10**6),
    st.sampled_from([(9, 14, 3, 0.2), (80, 4, 2, 0.1), (40, 5, 9, 0), (30, 4, 12, 0.1)]),
    st.sampled_from([0, 1.5, np.inf]),
    st.booleans(),
    st.booleans(),
)
def test_definition(kind, seed, shape, ratio, coarse, drop):
    data = dense.simulate(seed, *shape[:3], missing=shape[3], constant=False)
    data = data.take(np.random.default_rng(seed).permutation(len(data.y)))
    keywords = effects_of(ratio) | {"cov": kind, "first_observation": "drop" if drop else "keep"}
    groups = data.entity
    if coarse and kind in ("cluster", "cr3"):
        groups = keywords["cluster"] = data.entity % 7
    if kind == "driscoll-kraay":
        keywords["bandwidth"] = 3
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=0.4, **keywords)

    X = dense.transform(data, data.X, 0.4, ratio, drop)
    used = ~np.isnan(X[:, 0])
    b, bread, r = dense.gls(data, 0.4, ratio, drop)
    if ratio == np.inf and kind != "pcse":  # a row that is alone with its effect is no observation
        counts = np.bincount(data.entity, used)[data.entity]
        r, used = r[counts[used] > 1], used & (counts > 1)
    middle = meat(kind, data.take(used), X[used], r, b, groups[used], res.df_resid)
    close(res.cov, bread @ middle @ bread, atol=1e-12)


@pytest.mark.parametrize("name", ["grunfeld.csv", "grunfeld_gaps.csv"])
@pytest.mark.parametrize(("ours", "theirs"), [("robust", "robust"), ("driscoll-kraay", "kernel")])
def test_linearmodels(name, ours, theirs):
    data = reference(name).set_index(["firm", "year"])
    pooled = PooledOLS.from_formula("inv ~ 1 + value + capital", data).fit(cov_type=theirs)
    close(ap.fit(GRUNFELD, data, effects="none", rho=0, cov=ours).cov, pooled.cov, 1e-8)
    within = PanelOLS.from_formula(GRUNFELD + " + EntityEffects", data).fit(cov_type=theirs)
    close(ap.fit(GRUNFELD, data, effects="fixed", rho=0, cov=ours).cov, within.cov, 1e-8)


@pytest.mark.parametrize("case", reference("covariance.json"), ids=lambda c: c["data"])
def test_plm_panel_corrected(case):
    data = reference(case["data"])
    res = ap.fit(GRUNFELD, data, **FIRM_YEAR, effects=case["effects"], rho=0, cov="pcse")
    close(res.std_errors, case["pcse"], 1e-8)


def test_a_cluster_implies_clustering_and_sets_the_degrees_of_freedom(grunfeld):
    from scipy import stats

    res = ap.fit(
        GRUNFELD, grunfeld.assign(pair=(grunfeld.firm + 1) // 2), **FIRM_YEAR, cluster="pair"
    )
    assert "cluster (5 by pair)" in res.summary()
    close(res.pvalues, 2 * stats.t.sf(np.abs(res.tstats), 4))


def test_refusals(grunfeld):
    with pytest.raises(ap.InputError, match=r"year changes within 10 .* firm 1"):
        ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, cluster="year")
    with pytest.raises(ap.InputError, match="two clusters"):
        ap.fit(GRUNFELD, grunfeld[grunfeld.firm == 1], **FIRM_YEAR, cov="cluster")
    with pytest.raises(ap.EstimationError, match="one cluster alone"):
        ap.fit(GRUNFELD + " + I(firm == 1)", grunfeld, **FIRM_YEAR, cov="cr3", variance_ratio=1)
