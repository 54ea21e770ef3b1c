"""A figure that the data do not determine is NaN with a warning, and no other figure is."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, reference

pytestmark = pytest.mark.filterwarnings("error")
SANDWICHES = ["robust", "cluster", "cr3", "driscoll-kraay", "pcse"]


def quietly(*args, fitter=ap.fit, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.ArpanelWarning)
        return fitter(*args, **keywords)


def test_a_sandwich_that_is_zero_by_algebra(grunfeld):
    data = grunfeld.assign(treated=(grunfeld.firm > 5) * 1.0)
    options = {**FIRM_YEAR, "effects": "fixed", "rho": 0.5, "cov": "driscoll-kraay"}
    res = quietly("inv ~ C(year)*treated", data, **options)
    assert res.std_errors.isna().all()
    assert res.pvalues.isna().all()
    assert "no positive variance" in res.notes[-1]
    with pytest.warns(ap.ArpanelWarning, match="The test is NaN"):
        assert np.isnan(res.wald_test("`C(year)[T.1950]` = 0").pvalue)
    found = quietly("inv ~ C(year)*treated", data, [0] * 200, fitter=ap.fit_many, **options)
    assert found.filter(like="se_").isna().all(axis=None)
    assert "no positive variance" in found.note[0]


@pytest.mark.parametrize("cov", ["robust", "cluster"])
def test_only_the_terms_that_rest_on_one_unit_lose_their_error(grunfeld, cov):
    alone = (grunfeld.index == 7) if cov == "robust" else (grunfeld.firm == 3)
    data = grunfeld.assign(alone=alone * 1.0, rest=~alone * grunfeld.value)
    with pytest.warns(ap.ArpanelWarning, match="no positive variance to alone"):
        res = ap.fit("inv ~ 0 + rest + alone", data, **FIRM_YEAR, effects="none", rho=0, cov=cov)
    assert res.std_errors.isna().tolist() == [False, True]
    assert res.f_test("rest = 0").pvalue < 0.05
    with pytest.warns(ap.ArpanelWarning, match="The test is NaN"):
        assert np.isnan(res.f_test("alone = 0, rest = 0").statistic)


def test_a_system_term_that_rests_on_one_row():
    data = reference("kmenta.csv").assign(one=lambda d: (d.index == 4) * 1.0)
    data = data.assign(x=data.income * (1 - data.one))
    with pytest.warns(ap.ArpanelWarning, match="no positive variance to price_one"):
        res = ap.fit_system(["price ~ 0 + x + one"], data, cov="robust")
    assert res.std_errors.isna().tolist() == [False, True]


@pytest.mark.parametrize("cov", SANDWICHES)
def test_an_ordinary_sandwich_is_quiet(grunfeld, cov):
    res = ap.fit(GRUNFELD + " + I(value * 1e-9 * year)", grunfeld, **FIRM_YEAR, cov=cov)
    assert res.std_errors.notna().all()
    assert res.f_test("value = capital").statistic > 0


@pytest.mark.parametrize("cov", SANDWICHES)
def test_singletons_change_nothing_under_fixed_effects(grunfeld, cov):
    four = grunfeld[grunfeld.firm <= 4]
    lone = grunfeld.iloc[100:].assign(firm=np.arange(100) + 50, year=np.arange(100) % 30 + 1935)
    options = {**FIRM_YEAR, "effects": "fixed", "cov": cov}
    found, expected = (ap.fit(GRUNFELD, d, **options) for d in (pd.concat([four, lone]), four))
    close(found.cov, expected.cov, 1e-7)
    close(found.pvalues, expected.pvalues, 1e-6)


def test_entities_whose_regressors_never_change_are_no_clusters(grunfeld):
    data = grunfeld.assign(x=grunfeld.value.where(grunfeld.firm <= 4, 1.0))
    res = ap.fit("inv ~ x", data, **FIRM_YEAR, effects="fixed", rho=0.7, cov="cluster")
    assert "cluster (4 by firm)" in res.summary()


def drifting(seed, n=200):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n).cumsum()
    return {"x": x, "y": x + (0.3 + rng.standard_normal(n)).cumsum()}


def conditional_rho(data):
    """The least squares estimate given the first row, on a grid that reaches past 1."""
    x, y, grid = data["x"], data["y"], np.linspace(0.9, 1.03, 2601)
    columns = (np.column_stack([np.ones(len(x) - 1), x[1:] - r * x[:-1]]) for r in grid)
    squares = [
        np.linalg.lstsq(X, y[1:] - r * y[:-1], rcond=None)[1][0]
        for X, r in zip(columns, grid, strict=True)
    ]
    return grid[np.argmin(squares)]


@pytest.mark.parametrize("seed", range(12))
def test_cochrane_orcutt_does_not_stall_under_one(seed):
    data = drifting(seed)
    res = quietly("y ~ x", data, method="fgls", first_observation="drop")
    if (rho := conditional_rho(data)) > 1:
        assert "fell outside (-1, 1)" in res.notes[0]
        assert res.std_errors.isna().tolist() == [True, False]
    else:
        assert res.notes == []
        assert abs(res.rho - rho) < 1e-3


@pytest.mark.parametrize("cov", ["classical", "robust"])
def test_a_unit_root_leaves_the_intercept_undetermined(cov):
    data = drifting(0) | {"id": np.ones(200), "t": np.arange(200)}
    res = quietly("y ~ x", data, "id", "t", cov=cov)
    assert "differences" in res.notes[0]
    assert "do not determine Intercept" in res.notes[1]
    assert res.std_errors.isna().tolist() == [True, False]
    with pytest.warns(ap.ArpanelWarning, match="infinite variance"):
        assert np.isnan(res.wald_test("Intercept = 0").pvalue)
    found = res.predict_interval({"x": [0.0, 0.0], "id": [1, 2], "t": [200, 200]})
    assert np.isfinite(found.std_error).tolist() == [True, False]


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize("empty", [("big", "late"), ("big", "early"), ("small", "early")])
@pytest.mark.parametrize("term", ["size*era", "size:era", "C(size, contr.sum)*era"])
def test_an_empty_cell_has_no_prediction(grunfeld, term, empty, effects):
    data = grunfeld.assign(
        size=np.where((grunfeld.firm + grunfeld.year) % 2, "big", "small"),
        era=np.where(grunfeld.year < 1945, "early", "late"),
    )
    lacking = (data["size"] == empty[0]) & (data.era == empty[1])
    res = quietly(f"inv ~ value + {term}", data[~lacking], **FIRM_YEAR, effects=effects)
    data["year"] += 20
    for kind in ("mean", "population", "conditional", "forecast"):
        with pytest.warns(ap.ArpanelWarning, match="50 new row"):
            assert (np.isnan(res.predict(data, kind)) == lacking).all()
        assert np.isfinite(res.predict(data[~lacking], kind)).all()
    with pytest.warns(ap.ArpanelWarning, match="50 new row"):
        found = pickle.loads(pickle.dumps(res)).predict_interval(data)
    assert found.isna().eq(lacking, axis=0).all(axis=None)


def test_a_term_that_fixed_effects_absorbed_must_keep_its_value(grunfeld):
    data = grunfeld.assign(founded=1900.0 + grunfeld.firm**2)
    res = quietly("inv ~ value + founded", data, **FIRM_YEAR, effects="fixed")
    new = data.tail(2).assign(year=1960, founded=[2000.0, 1950.0])
    close(res.predict(new, "mean"), new.value * res.params["value"])
    with pytest.warns(ap.ArpanelWarning, match="first row 1"):
        assert np.isnan(res.predict(new)).tolist() == [False, True]


def test_the_population_prediction_has_the_mean_effect(grunfeld):
    res = ap.fit(GRUNFELD, grunfeld.assign(inv=grunfeld.inv + 1000), **FIRM_YEAR, effects="fixed")
    new = grunfeld[["value", "capital"]]
    close(res.predict(new, "population"), res.predict(new, "mean") + res.entity_effects.mean())
    assert abs(res.predict(new, "population").mean() - 1146) < 15
    with pytest.raises(ap.InputError, match='kind="population"'):
        res.predict(new)
    random = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR)
    close(random.predict(new, "population"), random.predict(new, "mean"), 0)


def with_age(grunfeld, dtype):
    return grunfeld.assign(age=(grunfeld.year - 1900 - grunfeld.firm * 1.37).astype(dtype))


@pytest.mark.parametrize("formula", ["C(year) + age", "age + C(year)", "year + I(2 * age)"])
def test_collinearity_is_judged_at_the_precision_of_the_column(grunfeld, formula):
    found, expected = (
        quietly(f"inv ~ value + {formula}", with_age(grunfeld, t), **FIRM_YEAR, effects="fixed")
        for t in (np.float32, float)
    )
    assert found.dropped_terms == expected.dropped_terms != []
    close(found.params, expected.params, 1e-3)


def test_every_fitter_knows_that_precision(grunfeld):
    data = with_age(grunfeld, np.float32).assign(born=lambda d: 1900 + d.firm * 1.37)
    X, keys = data[["value", "year", "age"]], (data.firm, data.year)
    res = quietly(data.inv, X, *keys, fitter=ap.fit_arrays, effects="fixed")
    assert res.dropped_terms == ["age"]
    formula = "inv ~ year + born + age"
    assert np.isnan(quietly(formula, data, [0] * 200, fitter=ap.fit_many, **FIRM_YEAR).age[0])
    assert quietly([formula], data, fitter=ap.fit_system).dropped_terms == ["inv_age"]
    exact = with_age(grunfeld, float)[X.columns]
    close(*(ap.leverage(x, *keys, rho=0.5, effects="fixed") for x in (X, exact)), 1e-3)


def test_whole_numbers_lose_nothing_in_single_precision(grunfeld):
    formula = "inv ~ value + year + I(year**2) + I(year**3)"
    found = quietly(formula, grunfeld.astype({"year": np.float32}), **FIRM_YEAR)
    close(found.params, quietly(formula, grunfeld, **FIRM_YEAR).params)


@pytest.mark.parametrize("cov", ["driscoll-kraay", "pcse"])
@pytest.mark.parametrize("unit", ["year", "week"])
def test_periods_are_one_step_long(grunfeld, cov, unit):
    if unit == "year":
        ends = np.where(grunfeld.firm % 2, "-06-30", "-12-31")
        dates = pd.to_datetime(grunfeld.year.astype(str) + ends)
    else:
        days = 7 * (grunfeld.year - 1935) + grunfeld.firm % 7
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    res = ap.fit(GRUNFELD, grunfeld.assign(year=dates), **FIRM_YEAR, cov=cov)
    expected = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, cov=cov)
    assert res.time_step == unit
    close(res.cov, expected.cov)
    stored = pickle.loads(pickle.dumps(res))
    close(stored.mundlak_test().statistic, expected.mundlak_test().statistic, 1e-7)


@pytest.mark.parametrize("labels", [list("abcdefgh"), [0, 1, 2, 5, 10, 20, 50, 100]])
def test_declared_categories_are_steps(labels):
    data = dense.simulate(3, entities=60, ratio=4)
    data = data.take(data.time != 4)
    times = pd.Categorical.from_codes(data.time, labels, ordered=True)
    res = ap.fit_arrays(data.y, data.X, data.entity, times, time_step="declared")
    close(res.loglik, ap.fit_arrays(data.y, data.X, **data.keys).loglik)
    assert res.time_step == "declared"
    new = {"entity": [0], "new_data": data.X[:1]}
    close(
        res.predict(**new, time=[labels[4]]),
        ap.fit_arrays(data.y, data.X, **data.keys).predict(**new, time=[4]),
    )
    with pytest.warns(ap.ArpanelWarning, match=f"such as {labels[4]!r}"):
        ap.fit_arrays(data.y, data.X, data.entity, times, time_step="observed")
    ap.fit_arrays(
        data.y, data.X, data.entity, times.remove_unused_categories(), time_step="observed"
    )
    with pytest.raises(ap.InputError, match="ordered categorical"):
        ap.fit_arrays(data.y, data.X, data.entity, data.time, time_step="declared")


@pytest.mark.parametrize("case", reference("prais.json")["cases"], ids=lambda case: case["command"])
def test_prais(case):
    res = ap.fit(case["formula"], reference(case["data"]), **case["keywords"])
    close(res.rho, case["rho"], 1e-6)


def test_choices_may_be_in_any_case(grunfeld, result):
    assert ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, method="REML").to_dict() == result.to_dict()
    assert ap.fit_system([GRUNFELD], grunfeld, "ML", cov="Robust").method == "ml"


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize("periods", [6, 9, 20])
@pytest.mark.parametrize("how", [{"rho": 0.4}, {"rho": -0.7}, {"rho": 0.9}, {"method": "fgls"}])
def test_without_first_rows_one_period_dummy_is_redundant(grunfeld, effects, periods, how):
    """The filter takes the column rho^t to 0, and the dummies span it."""
    data = grunfeld[(grunfeld.year < 1935 + periods) & (grunfeld.index % 7 > 0)]
    options = {**FIRM_YEAR, **how, "effects": effects, "first_observation": "drop"}
    res = quietly("inv ~ C(year) + value", data, **options)
    assert res.dropped_terms == [f"C(year)[T.{1934 + periods}]"]
