"""Absorbed effects against their dummies, in dense matrices and in our own fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as sl
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, effects_of

pytestmark = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")
KEYS = {"entity": "firm", "time": "year"}
EFFECTS = ["random", "fixed", "none"]
FACTORS = {
    "period": ["year"],
    "crossed": ["year", "job"],
    "nested": ["year", "region:year"],
    "within entities": ["region", "year"],
    "unconnected": ["shift", "cohort"],
}


def panel(seed, entities=24, periods=9, missing=0.15):
    data = dense.simulate(seed, entities, periods, 2, ratio=3, missing=missing, constant=False)
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"firm": data.entity, "year": data.time, "a": data.X[:, 0]})
    island = data.entity % 2  # the two halves share no shift and no cohort
    frame = frame.assign(
        b=data.X[:, 1] + np.sin(data.time),
        y=data.y + 3 * rng.standard_normal(periods)[data.time],
        region=np.array(["north", "south", "west"])[data.entity % 3],
        job=rng.integers(0, 4, len(frame)) * 10,
        shift=3 * island + rng.integers(0, 3, len(frame)),
        cohort=2 * island + rng.integers(0, 2, len(frame)),
    )
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def dummies(frame, factors):
    codes = (frame.groupby(name.split(":")).ngroup() for name in factors)
    return np.column_stack([pd.get_dummies(each).to_numpy(float) for each in codes])


def as_terms(factors):
    return " + ".join(":".join(f"C({part})" for part in name.split(":")) for name in factors)


@pytest.mark.parametrize("kind", FACTORS)
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 2.0, np.inf]), st.floats(-0.9, 0.9))
def test_against_dense_dummies(kind, seed, ratio, rho):
    frame = panel(seed)
    frame = frame[frame.groupby("firm").y.transform("size") > 1]
    options = {**KEYS, **effects_of(ratio), "rho": rho, "absorb": FACTORS[kind], "time_step": 1}
    res = ap.fit("y ~ a + b", frame, **options, cov="cluster")
    X = frame[["a", "b"]].to_numpy()
    data = dense.Data(frame.y.to_numpy(), X, frame.firm.to_numpy(), frame.year.to_numpy())
    D = dummies(frame, FACTORS[kind])
    D = np.c_[D, data.dummies()] if np.isinf(ratio) else D
    finite = 0 if np.isinf(ratio) else ratio
    Q = sl.orth(dense.transform(data, D, rho, finite), rcond=1e-10)
    Z = dense.transform(data, np.c_[X, data.y], rho, finite)
    Z -= Q @ (Q.T @ Z)
    b, bread, r = dense.least_squares(Z[:, :2], Z[:, 2])
    close(res.params, b, 1e-8)
    assert res.df_resid == len(r) - Q.shape[1] - 2
    close(res.whitened_resid, r, 1e-7, 1e-9)
    close(res.leverage("pooled"), (Q**2).sum(axis=1) + dense.hat(Z[:, :2]), 1e-8)
    sums, n, G = data.dummies().T @ (Z[:, :2] * r[:, None]), len(r), res.n_entities
    k = n - res.df_resid - (G if np.isinf(ratio) else 0)
    close(res.cov, bread @ sums.T @ sums @ bread * G / (G - 1) * (n - 1) / (n - k), 1e-7)
    close(res.leverage(), dense.leverage(data, X, rho, ratio, "individual"), 1e-7, 1e-10)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("effects", ["random", "none"])
def test_the_likelihood_is_that_of_dense_dummies(effects, reml):
    frame, method = panel(1), "reml" if reml else "ml"
    res = ap.fit("y ~ a + b", frame, **KEYS, absorb="year", effects=effects, method=method)
    X = np.c_[frame[["a", "b"]], dummies(frame, ["year"])]
    data = dense.Data(frame.y.to_numpy(), X, frame.firm.to_numpy(), frame.year.to_numpy())
    close(res.loglik, dense.loglik(data, res.rho, res.variance_ratio, reml))
    for step in (-1e-3, 1e-3):
        assert dense.loglik(data, res.rho + step, res.variance_ratio, reml) < res.loglik


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("method", ["reml", "ml", "fgls"])
def test_the_fit_is_that_with_dummies(kind, effects, method):
    frame, options = panel(2), {**KEYS, "effects": effects, "method": method}
    res = ap.fit("y ~ a + b", frame, absorb=FACTORS[kind], **options)
    full = ap.fit(f"y ~ {as_terms(FACTORS[kind])} + a + b", frame, **options)
    assert list(res.params.index) == ["a", "b"]
    close(res.params, full.params[["a", "b"]], 1e-6)
    close(res.std_errors, full.std_errors[["a", "b"]], 1e-6)
    close([res.loglik, res.aic, res.bic], [full.loglik, full.aic, full.bic])
    close(res.variance_components.fillna(0), full.variance_components.fillna(0), 1e-5, 1e-7)
    assert res.df_resid == full.df_resid


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("first", ["keep", "drop"])
@pytest.mark.parametrize("cov", ["classical", "robust", "cluster", "cr3", "driscoll-kraay", "pcse"])
def test_covariances_are_those_with_dummies(effects, first, cov):
    frame = panel(3).eval("group = firm % 8")
    options = {**KEYS, "effects": effects, "cov": cov, "rho": 0.4, "first_observation": first}
    options["cluster"] = "group" if cov == "cr3" else None
    res = ap.fit("y ~ a + b", frame, absorb=["year", "job"], **options)
    full = ap.fit("y ~ C(year) + C(job) + a + b", frame, **options)
    close(res.cov, full.cov.loc[["a", "b"], ["a", "b"]], 1e-6)
    close(res.pvalues, full.pvalues[["a", "b"]], 1e-4)


@pytest.mark.parametrize("effects", EFFECTS)
def test_a_result_offers_what_it_does_with_dummies(effects):
    frame = panel(4)
    old, new = frame[(frame.year < 7) | (frame.firm > 5)], frame[frame.year >= 7].copy()
    new.loc[new.firm == 0, "firm"] = 99
    res = ap.fit("y ~ a + b", old, **KEYS, absorb=["year", "job"], effects=effects)
    full = ap.fit("y ~ C(year) + C(job) + a + b", old, **KEYS, effects=effects)
    res = pickle.loads(pickle.dumps(res))
    same = ["fitted", "resid", "pooled_leverage", "studentized_resid", "dffits", "dfbetas_a"]
    close(res.diagnostics()[same], full.diagnostics()[same], 1e-5, 1e-7)
    close(res.influence("entity").dfbetas_b, full.influence("entity").dfbetas_b, 1e-5, 1e-7)
    close(res.entity_effects, full.entity_effects, 1e-5, 1e-7)
    close(res.first_observation().params, full.first_observation().params[["a", "b"]], 1e-5)
    close(res.serial_tests().statistic, full.serial_tests().statistic, 1e-7)
    close(res.lr_test("rho").statistic, full.lr_test("rho").statistic, 1e-7)
    close(res.gnr_test(order=2).statistic, full.gnr_test(order=2).statistic, 1e-5)
    for kind in ("mean", "population", "conditional", "forecast"):
        close(res.predict(new, kind), full.predict(new, kind), 1e-5, 1e-6)
    close(res.predict_interval(new), full.predict_interval(new), 1e-5, 1e-6)
    years, jobs = res.absorbed_effects["year"], res.absorbed_effects["job"]
    close(years.iloc[1:], full.params.filter(like="year") + full.params.get("Intercept", 0), 1e-5)
    close(jobs, [0, *full.params.filter(like="job")], 1e-5)
    assert jobs.index.tolist() == [0, 10, 20, 30]
    assert "Absorbed: year (9 levels), job (4 levels)" in res.summary()


def test_mundlak_in_a_balanced_panel():
    frame = panel(5, missing=0)
    found = ap.fit("y ~ a + b", frame, **KEYS, absorb="year").mundlak_test()
    expected = ap.fit("y ~ a + b + C(year)", frame, **KEYS).mundlak_test()
    close([found.statistic, found.df], [expected.statistic, expected.df], 1e-5)


def test_ways_to_write_the_factors():
    frame = panel(6)
    expected = ap.fit("y ~ a + b", frame, **KEYS, absorb=["job", "region:year"])
    assert expected.absorbed_effects["region:year"].index.names == ["region", "year"]
    cell, arrays = frame.region + frame.year.astype(str), (frame.y, frame[["a", "b"]])
    for absorb in ("job + region : year", [frame.job, cell], ["job", ("region", "year")]):
        close(ap.fit("y ~ a + b", frame, **KEYS, absorb=absorb).params, expected.params, 1e-7)
    for absorb in (
        [frame.job.tolist(), (frame.region, frame.year)],
        pd.DataFrame({"job": frame.job, "cell": cell}),
        np.c_[frame.job, cell.factorize()[0]],
    ):
        res = ap.fit_arrays(*arrays, frame.firm, frame.year, absorb=absorb)
        close(res.params, expected.params, 1e-7)
        close(res.predict(arrays[1], "mean", absorb=absorb), expected.fitted, 1e-6)
    plain = ap.fit("y ~ a + b", frame, **KEYS, absorb=[])
    assert "Intercept" in plain.params
    assert plain.absorbed_effects == {}


@pytest.mark.parametrize("effects", EFFECTS)
def test_levels_of_dropped_rows_do_not_count(effects):
    frame = panel(7)
    holes = frame.assign(a=frame.a.where(frame.year > 0), job=frame.job.where(frame.index % 9 > 0))
    options = {**KEYS, "absorb": ["job", "year"], "effects": effects}
    res, expected = (ap.fit("y ~ a + b", d, **options) for d in (holes, holes.dropna()))
    close(res.loglik, expected.loglik)
    close(res.absorbed_effects["year"], expected.absorbed_effects["year"], 1e-6)
    assert (
        np.isnan(res.predict(holes[holes.year > 0])).sum() == holes.job[holes.year > 0].isna().sum()
    )
    with pytest.raises(ap.InputError, match="year has a level that the fit lacked, 0"):
        res.predict(frame)
    with pytest.raises(ap.InputError, match=r"absorbed factor \(job\) has \d+ missing"):
        ap.fit("y ~ b", holes, **options, missing="raise")


def test_a_prediction_across_unconnected_levels_is_nan():
    frame = panel(8)
    res = ap.fit("y ~ a", frame, **KEYS, absorb=FACTORS["unconnected"])
    new = frame.head(2).assign(shift=0, cohort=[1, 3])
    with pytest.warns(ap.ArpanelWarning, match="do not tell apart"):
        assert np.isnan(res.predict(new, "mean")).tolist() == [False, True]


def test_a_term_that_the_effects_span_is_dropped(grunfeld):
    with pytest.warns(ap.ArpanelWarning, match="absorbed by the fixed effects: np.log"):
        res = ap.fit(GRUNFELD + " + np.log(year)", grunfeld, **FIRM_YEAR, absorb="year")
    close(res.params, ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, absorb="year").params, 1e-6)
    assert ap.fit("inv ~ 1", grunfeld, **FIRM_YEAR, absorb="year").params.empty


@pytest.mark.parametrize(
    ("absorb", "message"),
    [
        ("yaer", "yaer"),
        ("year:", "column"),
        (["year", "year"], "same name"),
        (np.arange(7), "7 values"),
        (np.empty((200, 0)), "no columns"),
        (1.5, "column name or an array"),
        (np.arange(200), "degrees of freedom"),
    ],
)
def test_refusals(grunfeld, absorb, message):
    with pytest.raises(ap.InputError, match=message):
        ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, absorb=absorb)


def test_absorbing_the_entity_leaves_no_random_effects(grunfeld):
    res = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, absorb="firm + year")
    assert "absorb includes the entity" in res.notes[0]
    fixed = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, absorb="year", effects="fixed")
    close(res.params, fixed.params, 1e-6)


def test_the_limit_on_levels():
    rows = np.arange(30_003)
    with pytest.raises(ap.InputError, match="more than 10,000 levels"):
        ap.fit_arrays(np.sin(rows), np.cos(rows), absorb=rows // 3)


@pytest.mark.parametrize("rho", [0.05, 0.4])
def test_long_panels_without_first_rows_lose_one_period_effect(rho):
    frame = panel(11, entities=8, periods=60, missing=0)
    options = {**KEYS, "rho": rho, "first_observation": "drop"}
    res = ap.fit("y ~ a", frame, absorb="year", **options)
    assert res.df_resid == 7 * 59 - 1
    for terms in ("C(year)", "0 + C(year)"):
        full = ap.fit(f"y ~ {terms} + a", frame, **options)
        assert full.df_resid == res.df_resid
        close(full.params["a"], res.params["a"], 1e-6)


def test_fit_many():
    frame = panel(9, entities=36)
    frame = frame[(frame.region != "west") | (frame.year > 2)]
    many = ap.fit_many("y ~ a + b", frame, "region", **KEYS, absorb="year", cov="cluster")
    for region, rows in frame.groupby("region"):
        res = ap.fit("y ~ a + b", rows, **KEYS, absorb="year", cov="cluster")
        found = many.loc[region, ["a", "b", "se_a", "se_b", "loglik"]].astype(float)
        close(found, [*res.params, *res.std_errors, res.loglik], 1e-7)


@pytest.mark.parametrize("term", ["C(year)", "0 + C(year)", "C(year, contr.treatment(7))"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_many_dummies_are_held_as_codes_and_still_reported(term, effects, monkeypatch):
    frame = panel(10, entities=12, periods=30).eval("trend = year * 2")
    frame.loc[::11, "a"] = np.nan
    formula, options = f"y ~ trend + {term} + a", {**KEYS, "effects": effects, "cov": "robust"}
    res = pickle.loads(pickle.dumps(ap.fit(formula, frame, **options)))
    assert any(hasattr(block, "codes") for block in res._fit.data.x)
    monkeypatch.setattr("arpanel._input.formula.terms._MANY_DUMMIES", 1000)
    full = ap.fit(formula, frame, **options)
    monkeypatch.undo()
    assert res.dropped_terms == full.dropped_terms
    close(res.params, full.params, 1e-5, 1e-7)
    close(res.cov, full.cov, 1e-5, 1e-8)
    close(res.loglik, full.loglik)
    assert len(res.augment(frame)) == len(frame)
    close(
        res.diagnostics().fillna(0).astype(float),
        full.diagnostics().fillna(0).astype(float),
        1e-4,
        1e-6,
    )
    new = frame.assign(year=frame.year.where(frame.index % 5 > 0))
    for kind in ("mean", "conditional"):
        found, expected = res.predict(new, kind), full.predict(new, kind)
        close(np.nan_to_num(found, nan=-9), np.nan_to_num(expected, nan=-9), 1e-5, 1e-6)
