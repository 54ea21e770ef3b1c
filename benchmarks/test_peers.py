"""Other packages. Where the model is the same, the estimates are checked to agree."""

import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from panels import simulate
from peers import WARM_UP, assert_same_optimum, peer, race_nlme

pytestmark = pytest.mark.filterwarnings("ignore")


def grunfeld_xtregar(data):
    return peer("statspai").xtregar(data, "inv", ["value", "capital"], "firm", "year")


def assert_same_slopes(ours, theirs):
    slopes = ours.params.index[1:]
    np.testing.assert_allclose(ours.params[slopes], theirs.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors[slopes], theirs.std_errors[slopes], rtol=1e-6)


def test_fgls(race):
    statspai, panel = peer("statspai"), simulate(100_000, 10)
    data = panel.frame()

    def theirs(rows=data):
        return statspai.xtregar(rows, "y", panel.regressors, "id", "t")

    theirs(data[:WARM_UP])
    outputs = race(
        "Formula FGLS, 100,000 x 10",
        lambda: ap.fit(panel.formula, data, "id", "t", method="fgls"),
        "statspai xtregar",
        theirs,
    )
    assert_same_slopes(*outputs)


def test_lme(race, tmp_path):
    panel = simulate(10_000, 10)
    race_nlme(race, tmp_path, "Formula ML, 10,000 x 10", panel.formula, panel.frame(), "ml")


def test_interlace(race):
    """The panel is small because interlace holds dense matrices of rows x entities for AR(1).

    It always computes Satterthwaite's degrees of freedom, so ours does too.
    """
    interlace, panel = peer("interlace"), simulate(1_000, 10)
    data = panel.frame()

    def ours():
        res = ap.fit(panel.formula, data, "id", "t", df="satterthwaite")
        return res, res.pvalues

    def theirs(rows=data):
        return interlace.fit(panel.formula, rows, "id", correlation=interlace.AR1("t"))

    theirs(data[:WARM_UP])
    (res, _), other = race(
        "Formula REML with Satterthwaite, 1,000 x 10", ours, "interlace, AR1", theirs, rounds=15
    )
    assert_same_optimum(res, other.llf, other.fe_params)
    np.testing.assert_allclose(res.std_errors, other.fe_bse, rtol=1e-3)


def test_grunfeld(race):
    data = ap.datasets.grunfeld()
    arrays = [data[name].to_numpy() for name in ("inv", "firm", "year")]
    X = np.column_stack([np.ones(200), data.value, data.capital])
    theirs = grunfeld_xtregar(data)
    race(
        "REML `fit_arrays`, Grunfeld",
        lambda: ap.fit_arrays(arrays[0], X, *arrays[1:]),
        "statspai xtregar (FGLS)",
        lambda: grunfeld_xtregar(data),
        rounds=200,
        pause=0,
    )
    assert_same_slopes(ap.fit("inv ~ value + capital", data, "firm", "year", method="fgls"), theirs)


def test_many(race):
    """The loop is timed over 200 of the groups, and its time scaled up."""
    one = ap.datasets.grunfeld()
    grunfeld_xtregar(one)
    data = pd.DataFrame({name: np.tile(values, 10_000) for name, values in one.items()})
    data["market"] = np.arange(len(data)) // 200
    data["inv"] += 20 * np.random.default_rng(0).standard_normal(len(data))
    groups = [data[200 * g : 200 * (g + 1)] for g in range(200)]

    def loop():
        start = pd.Timestamp.now()
        for group in groups:
            grunfeld_xtregar(group)
        return 50 * (pd.Timestamp.now() - start).total_seconds()

    found, _ = race(
        "`fit_many`, 10,000 Grunfeld-sized REML fits",
        lambda: ap.fit_many("inv ~ value + capital", data, "market", "firm", "year"),
        "a loop over statspai xtregar (FGLS)",
        loop,
        rounds=3,
        seconds=float,
    )
    assert found.converged.all()


@pytest.mark.parametrize("name", ["pyfixest", "linearmodels", "gpboost"])
def test_other_models(race, name):
    """None of these has the AR(1) term. All estimate the same slopes, less precisely."""
    package, panel = peer(name), simulate(100_000, 10)
    data = panel.frame()
    indexed = data.set_index(["id", "t"])

    def pyfixest(rows):
        return package.feols(panel.formula + " | id", data[:rows]).coef()

    def linearmodels(rows):
        model = package.RandomEffects.from_formula(panel.formula + " + 1", indexed[:rows])
        return model.fit().params

    def gpboost(rows):
        model = package.GPModel(group_data=panel.entity[:rows], likelihood="gaussian")
        model.fit(y=panel.y[:rows], X=panel.X[:rows])
        return np.asarray(model.get_coef()).reshape(-1, 10)[0]

    model, theirs = {
        "pyfixest": ("fixed effects", pyfixest),
        "linearmodels": ("random effects", linearmodels),
        "gpboost": ("random effects, ML", gpboost),
    }[name]
    theirs(WARM_UP)
    res, params = race(
        "Formula REML, 100,000 x 10",
        lambda: ap.fit(panel.formula, data, "id", "t"),
        f"{name} (a different model: {model}, no AR term)",
        lambda: theirs(len(data)),
        rounds=5,
    )
    np.testing.assert_allclose(np.asarray(params)[-9:], res.params[1:], atol=0.01)
