"""Absorbed effects, many dummies and continuous time on Dask, against the fit in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from partitioned import KEYS, MODEL, cut, fit_both, panel, pieces, same_error, shuffled
from support import close

CONTINUOUS = {"time_step": "continuous"}


def at_any_time(data):
    return data.assign(t=data.t + np.random.default_rng(0).uniform(0, 0.9, len(data)))


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize("cov", ["classical", "cluster", "cr3", "driscoll-kraay"])
def test_absorb(effects, cov):
    data = shuffled(panel(40, holes=0.1))
    data.loc[data.index[::23], "g"] = None
    ours, theirs = fit_both(data, absorb=["g", "region:t"], effects=effects, cov=cov)
    for name, found in ours.absorbed_effects.items():
        pd.testing.assert_series_equal(found, theirs.absorbed_effects[name], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "change"),
    [
        (MODEL, {"absorb": "t"}, lambda data: data),
        (MODEL + " + C(t)", {}, lambda data: data),
        (MODEL, CONTINUOUS, at_any_time),
        (MODEL, {**CONTINUOUS, "absorb": "g"}, at_any_time),
        (MODEL, CONTINUOUS, lambda d: d.assign(t=pd.to_datetime(at_any_time(d).t, unit="D"))),
    ],
)
@pytest.mark.filterwarnings("ignore:.*in the sample")
def test_what_a_result_offers(formula, options, change):
    data = change(panel(12, 30, holes=0.1))
    ours, theirs = fit_both(data, formula=formula, **options)
    found, expected = ours.diagnostics().compute(), theirs.diagnostics()
    close(found.astype(float), expected.astype(float), 1e-4, 1e-6)
    close(ours.first_observation().shift, theirs.first_observation().shift, 1e-4, 1e-6)
    close(ours.mundlak_test().statistic, theirs.mundlak_test().statistic, 1e-4)
    new = data.head(20).assign(id=[3, 99] * 10)
    close(ours.predict_interval(new), theirs.predict_interval(new), 1e-4, 1e-6)
    stored = pickle.loads(pickle.dumps(ours))
    assert stored.summary() == ours.summary()
    close(stored.predict(new, "mean"), theirs.predict(new, "mean"), 1e-5)


@pytest.mark.parametrize("effects", ["random", "fixed"])
@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"absorb": "t"}, lambda data: data),
        (CONTINUOUS, at_any_time),
        ({"time_step": 1}, lambda d: d.assign(t=(at_any_time(d).t * 30).astype(int))),
    ],
)
def test_at_most_eight_passes(effects, options, change):
    data = change(panel(6000, holes=0.15))
    parts, seen = pieces(data, 2), []

    def read(i, columns=None):
        seen.append(i)
        return parts[i][columns or data.columns]

    options = {**KEYS, **options, "effects": effects, "cov": "cluster"}
    res = ap.fit(MODEL, dd.from_map(read, range(2), meta=data.iloc[:0]), **options)
    res.summary()
    assert seen.count(1) <= 8
    close(res.loglik, ap.fit(MODEL, data, **options).loglik, 0, 1e-6)


def test_refusals():
    data = panel(1200)
    assert "more than 10,000 levels" in same_error(data, absorb="w")
    with pytest.raises(ap.InputError, match="absorb must name columns"):
        ap.fit(MODEL, cut(data), **KEYS, absorb=data.g)
