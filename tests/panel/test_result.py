"""A result's figures, display, export and storage."""

import copy
import json
import pickle
import pickletools

import maketables
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, REFERENCE, close

PLOTS = ["leverage", "leverage_path", "influence", "residuals", "likelihood"]


def test_inference(result):
    close(result.tstats, result.params / result.std_errors)
    close(result.pvalues, 2 * stats.t.sf(np.abs(result.tstats), 197))
    close(result.conf_int(0.8).T, stats.t.interval(0.8, 197, result.params, result.std_errors))
    q = (1 - result.rho**2) + 19 * (1 - result.rho) ** 2
    close(result.theta, 1 - (1 + result.variance_ratio * q) ** -0.5)
    with pytest.raises(ap.InputError, match="level"):
        result.conf_int(95)


def test_it_cannot_be_changed(grunfeld):
    X = grunfeld[["value", "capital"]].to_numpy(copy=True)
    res = ap.fit_arrays(grunfeld.inv, X, grunfeld.firm)
    expected = X @ res.params
    X[:] = 0
    close(res.fitted, expected)
    params = res.params
    params.iloc[0] = 0
    assert res.params.iloc[0] != 0
    with pytest.raises(AttributeError, match="immutable"):
        res.rho = 0
    with pytest.raises(ValueError, match="read-only"):
        res.fitted[0] = 0


def test_a_change_to_large_borrowed_data_is_noticed():
    data = dense.simulate(1, 20_000, 10)
    res = ap.fit_arrays(data.y, data.X, **data.keys)
    assert np.isfinite(res.leverage()).all()
    data.X[[70_000, 70_001], 1] = data.X[[70_001, 70_000], 1]
    with pytest.raises(ap.InputError, match="changed in place"):
        res.leverage()
    assert "REML" in res.summary()


@pytest.mark.parametrize("keywords", [{}, {"effects": "fixed"}, {"method": "fgls", "cov": "cr3"}])
def test_to_dict_is_plain_json(grunfeld, keywords):
    res = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, **keywords)
    found = res.to_dict()
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert found["params"] == res.params.to_dict()
    assert found["rho"] == found["variance_components"]["rho"]["estimate"] == res.rho


def test_summary(result):
    text = result.summary()
    assert max(map(len, text.splitlines())) == 78
    for expected in ("REML", "-1041.401", "0.0933667", "0.00793264", "0.82384", "Time step (year)"):
        assert expected in text
    assert repr(result) == text
    assert "10 of 10" in result.first_observation().summary()


def test_users_text_stays_text(grunfeld):
    name = r"<b>50% & $x_1$ \input{a}"
    data = grunfeld.assign(firm=name + grunfeld.firm.astype(str))
    res = ap.fit_arrays(data.inv, data[["value"]], data.firm, names=[name])
    for shown in (res, res.first_observation()):
        assert "<b>" not in shown._repr_html_()
        assert "&lt;b&gt;50% &amp;" in shown._repr_html_()
        assert r"50\% \& \$x\_1\$ \textbackslash{}input\{a\}" in shown.summary().to_latex()
    res.plot("influence").figure.canvas.draw()
    pyplot.close("all")


def test_maketables(result, grunfeld):
    fixed = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, effects="fixed", cov="cluster")
    assert not hasattr(result, "bse")
    table = maketables.ETable([result, fixed], model_stats=["N", "n_entities", "rho", "se_type"])
    text = table.make(type="tex")
    for expected in ("inv", "0.313", "0.314", "0.824", "200", "Entities", "by: firm"):
        assert expected in text


def test_pickle_keeps_everything(grunfeld):
    data = grunfeld.assign(
        firm="f" + grunfeld.firm.astype(str),
        inv=grunfeld.inv.mask(grunfeld.index == 3),
        half=grunfeld.firm % 5,
    )
    data = data.sample(frac=1, random_state=0).set_index(["firm", "year"])
    res = ap.fit("inv ~ center(value) + C(capital > 200)", data, cluster="half")
    stored = pickle.dumps([res, res.first_observation(), res.summary(), res.mundlak_test()])
    names = {arg for op, arg, _ in pickletools.genops(stored) if isinstance(arg, str)}
    assert {n for n in names if n.startswith(("arpanel", "pandas", "formulaic"))} == {
        "arpanel._storage"
    }
    back, first, summary, test = pickle.loads(stored)
    assert back.to_dict() == res.to_dict()
    assert back.diagnostics().equals(res.diagnostics())
    assert first.summary() == back.first_observation().summary()
    assert summary.to_html() == res.to_html()
    assert test.to_dict() == back.mundlak_test().to_dict()
    close(back.predict(data, "conditional"), res.predict(data, "conditional"))
    assert copy.deepcopy(res) is res


def test_format_1_still_opens():
    """The file was written by the first release, and is never to be written again."""
    with (REFERENCE / "format_1.pickle").open("rb") as file:
        stored = pickle.load(file)
    res = stored["result"]
    assert "Random-effects" in stored["summary"].to_html()
    close(res.params, list(stored["params"].values()), 0)
    close(np.nan_to_num(res.leverage()), stored["leverage"])
    close(res.predict(stored["new"]), stored["forecast"])
    close(res.first_observation().params, stored["first_observation"].params)
    close(res.mundlak_test().statistic, stored["test"].statistic, 1e-7)


def test_a_later_format_is_refused(result):
    load, (name, version, state) = result.__reduce__()
    with pytest.raises(ap.ArpanelError, match="Upgrade"):
        load(name, version + 1, state)


@pytest.mark.parametrize("kind", PLOTS)
@pytest.mark.parametrize("shape", [(10, 20), (1, 50), (6000, 8)])
def test_plots_stay_small(kind, shape):
    data = dense.simulate(2, *shape, ratio=4, missing=0.1)
    ax = ap.fit_arrays(data.y, data.X, **data.keys).plot(kind)
    ax.figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert 0 < len(ax.lines) + len(ax.collections) < 40
    pyplot.close(ax.figure)


def test_plots_show_the_results_figures(result):
    _, (left, right) = pyplot.subplots(2)
    assert result.plot("leverage_path", left) is left
    rhos, drawn = left.lines[3].get_data()
    close(drawn, result.leverage_path(rhos)[4])
    rhos, drawn = result.plot("likelihood", right).lines[0].get_data()
    close(rhos[np.argmax(drawn)], result.rho)
    pyplot.close("all")
    with pytest.raises(ap.InputError, match="kind"):
        result.plot("pie")
