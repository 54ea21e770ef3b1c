"""Weights, variance groups, random slopes, ARMA and a nugget, by REML from a frame."""

import numpy as np
import pytest
from scipy.signal import lfilter

import arpanel as ap
from panels import errors, simulate
from peers import WARM_UP, peer, race_nlme

# The keywords, and a variance parameter with its true value.
MODELS = {
    "weights": ({"weights": "w"}, "rho", 0.6),
    "4 variance groups": ({"variance": "C(group)"}, "sd_ratio[2]", 2),
    "a random slope": ({"random": "t"}, "sd(t)", 0.3),
    "AR(2)": ({"ar": 2}, "ar2", -0.3),
    "ARMA(1, 1)": ({"ma": 1}, "ma1", 0.4),
    "a nugget": ({"nugget": True}, "nugget", 0.39),
}
PER_ENTITY = {"a variance": {"variance": "C(id)"}, "a rho": {"rho_by": "id"}}


def with_errors(model, entities, periods=10):
    rng, panel = np.random.default_rng(2), simulate(entities, periods)
    data, rows = panel.frame(), entities * periods
    u = errors(rng, entities, periods, 0.6, 0)
    if model in ("AR(2)", "ARMA(1, 1)"):
        ma, ar = ([1], [1, -0.8, 0.3]) if model == "AR(2)" else ([1, 0.4], [1, -0.6])
        u = lfilter(ma, ar, rng.standard_normal((entities, periods + 50)))[:, 50:].ravel()
    elif model == "weights":
        data["w"] = rng.uniform(0.2, 5, rows)
        u /= np.sqrt(data["w"])
    elif model == "4 variance groups":
        data["group"] = rng.integers(4, size=entities)[panel.entity]
        u *= 1 + data["group"] / 2
    elif model == "a random slope":
        u += 0.3 * rng.standard_normal(entities)[panel.entity] * panel.time
    elif model == "a nugget":
        u += rng.standard_normal(rows)
    data["y"] = panel.X.sum(axis=1) + rng.standard_normal(entities)[panel.entity] + u
    return panel, data


def race_gram(race, work, panel, data, keywords, rounds):
    def fit():
        return ap.fit(panel.formula, data, "id", "t", **keywords)

    res, _ = race(work, fit, "Gram", panel.gram, rounds=rounds)
    assert res.converged
    np.testing.assert_allclose(res.params, 1, 0.05)
    return res


@pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")
@pytest.mark.parametrize("model", MODELS)
def test_against_gram(race, model):
    (keywords, name, truth), (panel, data) = MODELS[model], with_errors(model, 100_000)
    res = race_gram(race, f"100,000 x 10, {model}", panel, data, keywords, rounds=5)
    np.testing.assert_allclose(res.variance_components.estimate[name], truth, 0.03)


@pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")
@pytest.mark.parametrize("model", PER_ENTITY)
def test_parameters_for_each_entity(race, model):
    work = f"10,000 x 10, {model} for each entity"
    race_gram(race, work, *with_errors(model, 10_000), PER_ENTITY[model], rounds=2)


def test_random_slope_against_nlme(race, tmp_path):
    panel, data = with_errors("a random slope", 10_000)
    race_nlme(race, tmp_path, "10,000 x 10, a random slope", panel.formula, data, random="t")


@pytest.mark.filterwarnings("ignore")
def test_random_slope_against_mixedlm(race):
    package, (panel, data) = peer("mixedlm_rs"), with_errors("a random slope", 100_000)

    def theirs(rows=data):
        return package.mixedlm(panel.formula, rows, groups="id", re_formula="~t").fit().fe_params

    theirs(data[:WARM_UP])
    res, params = race(
        "100,000 x 10, a random slope",
        lambda: ap.fit(panel.formula, data, "id", "t", random="t"),
        "mixedlm-rs (a different model: no AR term)",
        theirs,
        rounds=4,
    )
    np.testing.assert_allclose(res.params, params, 0.01)
