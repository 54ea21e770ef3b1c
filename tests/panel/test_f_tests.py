"""F tests, Satterthwaite's degrees of freedom, and the comparison of fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import arpanel as ap
from dense_wider import draw_case
from support import close, reference

pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|singular)")
DATA = draw_case(1, 18, random="z")[0].data.assign(diet=lambda d: d.id % 3)
MODEL = "y ~ x * C(diet) + d"


def fit(formula=MODEL, data=DATA, **keywords):
    return ap.fit(formula, data, "id", "t", **keywords)


@pytest.fixture(scope="module")
def plants():
    """Twelve plants in three groups, each seen six times."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(12), 6), "t": np.tile(range(6), 12)})
    y = 2 * rng.standard_normal(12)[data.id] + rng.standard_normal(72) + data.id % 3
    return data.assign(diet=data.id % 3, y=y)


def test_a_balanced_design_gets_the_exact_analysis_of_variance(plants):
    res = fit("y ~ C(diet) + t", plants, ar=0, df="satterthwaite")
    means = plants.groupby("id").mean()
    exact, test = stats.f_oneway(*(g.y for _, g in means.groupby("diet"))), res.f_test("C(diet)")
    close([test.statistic, test.pvalue, test.df, test.df_denom], [*exact, 2, 9], 1e-5)
    close(res.degrees_of_freedom.iloc[1:], [9, 9, 59], 1e-5)
    half = stats.t.ppf(0.975, res.degrees_of_freedom) * res.std_errors
    close(res.conf_int().upper, res.params + half)
    assert "Satterthwaite" in res.summary()
    assert pickle.loads(pickle.dumps(res)).anova().equals(res.anova())


@pytest.mark.parametrize("case", reference("anova.json"), ids=lambda case: case["formula"])
def test_lmertest(case):
    res = ap.fit(case["formula"], reference(case["data"]), **case["keywords"], df="satterthwaite")
    found = res.anova().loc[case["terms"]]
    for column in ("statistic", "df", "df_denom", "pvalue"):
        close(found[column], case[column], 1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"df": "satterthwaite"},
        {"df": "satterthwaite", "random": "z", "ma": 1, "weights": "w", "absorb": "wave"},
        {"df": "satterthwaite", "effects": "fixed", "method": "ml"},
        *({"cov": cov} for cov in ("robust", "cluster", "cr3", "driscoll-kraay", "pcse")),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_one_restriction_is_the_t_test(keywords):
    res = fit(**keywords)
    tests = [res.f_test(name) for name in res.params.index]
    close([it.statistic for it in tests], res.tstats**2, 1e-8)
    close([it.pvalue for it in tests], res.pvalues, 1e-7)
    close([it.df_denom for it in tests], res.degrees_of_freedom)


def test_known_variance_parameters_leave_the_residual_df():
    res = fit(rho=0.5, variance_ratio=2, df="satterthwaite")
    close(res.degrees_of_freedom, res.df_resid, 1e-6)


def test_a_term_by_its_name():
    res = fit()
    expected = res.f_test("C(diet)[T.1] = C(diet)[T.2] = 0")
    for text in ("C(diet)", "diet", " C( diet ) = 0", ["C(diet)"]):
        close(res.f_test(text).statistic, expected.statistic)
    close(res.wald_test("C(diet)").statistic, 2 * expected.statistic)
    assert res.f_test("C(diet):x").df == 2
    assert res.f_test("C(diet), x:C(diet), d = 1").df == 5
    table = res.anova()
    assert table.index.tolist() == ["Intercept", "x", "C(diet)", "d", "x:C(diet)"]
    close(table.loc["C(diet)"], [expected.statistic, 2, res.df_resid, expected.pvalue])
    assert fit("y ~ grade:arm + poly(d, 3)").anova().df.to_dict() == {
        "Intercept": 1,
        "poly(d, 3)": 3,
        "grade:arm": 5,
    }
    with pytest.raises(ap.InputError, match="not a coefficient"):
        res.f_test("C(deit)")


def test_few_clusters():
    res = fit("y ~ x + d + z", cluster=DATA.id % 6)
    with pytest.warns(ap.ArpanelWarning, match=r"6 clusters.*f_test\(\)"):
        wald = res.wald_test("x = 1, d = -1, z = 0")
    test = res.f_test("x = 1, d = -1, z = 0")
    close([test.statistic, test.df_denom], [wald.statistic / 3 * 3 / 5, 3])
    with pytest.warns(ap.ArpanelWarning, match="has no test"):
        assert np.isnan(fit("y ~ C(t)", cluster=DATA.id % 6).anova().pvalue["C(t)"])


@pytest.mark.filterwarnings("error")
def test_many_clusters_get_no_warning():
    fit("y ~ x", draw_case(1, 40, effects="random")[0].data, cov="cluster").wald_test("x")


def test_fit_many_gives_the_df():
    table = ap.fit_many("y ~ x", DATA, "arm", "id", "t", df="satterthwaite")
    own = fit("y ~ x", DATA[DATA.arm == "control"], df="satterthwaite").degrees_of_freedom
    close(table.loc["control", ["df_Intercept", "df_x"]].astype(float), own, 1e-5)


@pytest.mark.parametrize("keywords", [{"cov": "cluster"}, {"method": "fgls"}])
def test_satterthwaite_needs_a_likelihood(keywords):
    with pytest.raises(ap.InputError, match='df="satterthwaite"'):
        fit(df="satterthwaite", **keywords)


def test_compare_error_models():
    fits = [fit(ar=0, effects="none"), fit(ar=0), fit(), fit(ar=2), fit(random="z"), fit()]
    table = ap.compare(*fits)
    close(table[["loglik", "aic", "bic"]], [[it.loglik, it.aic, it.bic] for it in fits])
    for row, test in ((1, fits[1].lr_test("effects")), (2, fits[2].lr_test("rho"))):
        close(
            table[["statistic", "df", "pvalue"]].iloc[row], [test.statistic, 1, test.pvalue], 1e-6
        )
    assert table.distribution.tolist()[3:] == ["chi2(1)", "not nested", "chi2(1)/2 + chi2(2)/2"]
    assert np.isnan(table.pvalue.iloc[4])


def test_compare_regressors():
    small, shuffled = fit("y ~ x + diet", method="ml"), DATA.sample(frac=1, random_state=0)
    for formula, df in [
        ("y ~ x + C(diet)", 1),
        ("y ~ d + diet + z + x", 2),
        ("y ~ x + d + z", np.nan),
    ]:
        large = fit(formula, shuffled, method="ml")
        row = ap.compare(small=small, large=large).loc["large"]
        np.testing.assert_equal(row.df, df)
        assert np.isnan(df) or row.pvalue == stats.chi2.sf(2 * (large.loglik - small.loglik), df)
    assert (
        ap.compare(fit("y ~ x + t", method="ml"), fit("y ~ x", method="ml", absorb="t")).df.iloc[1]
        == 6
    )
    assert ap.compare(fit("y ~ x + d"), fit("y ~ d + x", ar=2)).df.iloc[1] == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit(data=DATA[1:]), "other rows"),
        (lambda: fit(data=DATA.assign(y=DATA.y * 2)), "other responses"),
        (lambda: fit("y ~ x"), "REML"),
        (lambda: fit(data=DATA.assign(d=DATA.d * 2)), "REML"),
        (lambda: fit(absorb="wave"), "REML"),
        (lambda: fit(method="ml"), "one is by ML"),
        (lambda: fit(method="fgls"), "maximises no likelihood"),
        (lambda: fit("y ~ x + d", effects="fixed"), "fixed effects"),
        (lambda: "a fit", "is a str"),
    ],
)
def test_what_cannot_be_compared(other, message):
    with pytest.raises(ap.InputError, match=message):
        ap.compare(fit(), other())
