"""The wider error models on Dask, against the fit in memory."""

import pickle

import numpy as np
import pytest

import arpanel as ap
from dense_wider import draw_case
from partitioned import KEYS, cut, fit_both, panel, same_error
from support import close

MODEL = "y ~ x + d"
ALL = {"weights": "w", "variance": "C(grade) + np.log(size)", "random": "z", "rho_by": "arm"}


@pytest.mark.parametrize(
    "keywords",
    [
        ALL | {"cov": "cr3"},
        {"ma": 1, "effects": "fixed", "absorb": "wave"},
        {"nugget": True, "time_step": "continuous", "cov": "cluster"},
        {"variance": "grade * arm", "random": "0 + C(arm)", "random_cov": "diagonal"},
        {"method": "twostep", "effects": "none", "rho_by": "arm", "variance": "C(arm)"},
        {"method": "twostep"},
    ],
    ids=lambda it: "-".join(it),
)
@pytest.mark.filterwarnings("ignore:.*(boundary|singular)")
def test_what_a_result_offers(keywords):
    data = draw_case(2, 60, **keywords)[0].data
    for start, column in enumerate(["w", "size", "z", "grade", "arm", "y"]):
        data.loc[data.index[start::53], column] = None
    data.loc[7, "w"] = 0
    ours, theirs = fit_both(data, formula=MODEL, **keywords)
    found, expected = (
        it.astype(float).fillna(0) for it in (ours.diagnostics().compute(), theirs.diagnostics())
    )
    close(found, expected, 1e-4, 1e-6)
    close(ours.random_effects, theirs.random_effects, 1e-4, 1e-6)
    close(ours.first_observation().shift, theirs.first_observation().shift, 1e-4, 1e-6)
    new = data.dropna().query("w > 0").head(20).assign(t=12)
    close(ours.predict_interval(new), theirs.predict_interval(new), 1e-4, 1e-6)
    assert pickle.loads(pickle.dumps(ours)).summary() == ours.summary()


def test_more_rows_than_the_sample():
    data, keywords = panel(3000, 8, holes=0.1), {"weights": "w", "variance": "C(region)", "ar": 2}
    ours, theirs = (ap.fit("y ~ x", it, **KEYS, **keywords) for it in (cut(data), data))
    close(ours.loglik, theirs.loglik, 0, 1e-6)
    close((ours.params - theirs.params) / theirs.std_errors, 0, 0, 1e-4)
    # Only in memory are so many rows profiled, which sigma_mu alone needs.
    found, expected = ours.variance_components, theirs.variance_components
    close(found.drop("sigma_mu"), expected.drop("sigma_mu"), 1e-3, 1e-5)
    close(found.iloc[:, :2], expected.iloc[:, :2], 1e-3, 1e-5)
    assert "Wald's" in ours.summary()
    assert "Wald's" not in theirs.summary()


@pytest.mark.parametrize(
    "keywords", [{"variance": "C(id)"}, {"rho_by": "id"}, {"weights": np.ones(216)}]
)
def test_refusals(keywords):
    with pytest.raises(ap.InputError, match=next(iter(keywords))):
        ap.fit("y ~ x", cut(panel()), **KEYS, **keywords)


def test_faults_are_those_in_memory():
    data = panel()
    assert "row 100" in same_error(data.assign(w=data.w.mask(data.index >= 100, -1)), weights="w")
    assert "constant within each entity" in same_error(data, rho_by="g")
    assert "g rare" in same_error(
        data.assign(g=data.g.mask(data.index == 150, "rare")), variance="g"
    )
