"""fit_many against a loop over fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import arpanel as ap
import dense
from support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*boundary")
KEYS = {"entity": "unit", "time": "t"}


@pytest.fixture
def markets():
    parts = []
    for m in range(6):
        d = dense.simulate(m, 8 + m, 9, missing=0.1)
        columns = {"y": d.y, "a": d.X[:, 1], "b": np.exp(d.X[:, 2]), "unit": d.entity}
        parts.append(pd.DataFrame(columns | {"t": d.time * (1 + m % 2), "market": f"m{m}"}))
    data = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return data.assign(a=data.a.mask(data.index % 50 == 0), region=data.unit // 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "fgls", "effects": "fixed", "first_observation": "drop"},
        {"method": "fgls", "effects": "fixed", "rho_method": "baltagi-li"},
        {"method": "ml", "cluster": "region"},
        {"rho": 0.3, "cov": "driscoll-kraay"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*outside")
def test_each_group_equals_its_own_fit(markets, keywords):
    found = ap.fit_many("y ~ a + np.log(b)", markets, by="market", **KEYS, **keywords)
    assert found.index.name == "market"
    assert found.error.isna().all()
    for name, rows in markets.groupby("market"):
        res = ap.fit("y ~ a + np.log(b)", rows, **KEYS, **keywords)
        row = found.loc[name]
        close(row[res.params.index].astype(float), res.params)
        close(row["se_" + res.params.index].astype(float), res.std_errors)
        for figure in ("rho", "sigma_eps", "loglik", "nobs", "n_entities", "time_step"):
            close(row[figure], getattr(res, figure))
        assert row.note == (" ".join(res.notes) or None)


@pytest.mark.filterwarnings("error:.*all groups together")
def test_a_bad_group_does_not_stop_the_rest(markets):
    good = markets[markets.market == "m0"].dropna()
    faults = {
        "duplicate": pd.concat([good, good[:1]]),
        "not finite": good.assign(b=-good.b),
        "perfect": good.assign(y=1.0),
        "rho=": good[good.t < 2],
        "no rows": good.assign(a=np.nan),
        "keys": good.assign(t=np.nan),
    }
    data = pd.concat([markets, *(rows.assign(market=name) for name, rows in faults.items())])
    found = ap.fit_many("y ~ a + np.log(b)", data, by="market", **KEYS)
    for name in faults:
        assert name in found.error[name]
        assert np.isnan(found.a[name])
        assert not found.converged[name]
    clean = ap.fit_many("y ~ a + np.log(b)", markets, by="market", **KEYS)
    assert found.loc[clean.index, "a":"loglik"].equals(clean.loc[:, "a":"loglik"])


def test_series_collinear_terms_threads_and_polars(markets):
    data = markets.assign(b=markets.b.mask(markets.market == "m1", 3.0))
    found = ap.fit_many("y ~ b", data, by=["market", "unit"], time="t", threads=1)
    assert (found.sigma_mu == 0).all()
    assert found.loc["m1"].note.str.contains("collinear: b").all()
    assert found.equals(
        ap.fit_many("y ~ b", pl.from_pandas(data), ["market", "unit"], time="t", threads=3)
    )


def test_refusals_and_warnings(markets):
    with pytest.raises(ap.InputError, match="output column"):
        ap.fit_many("y ~ rho", markets.assign(rho=markets.b), "market", **KEYS)
    with pytest.warns(ap.ArpanelWarning, match="all groups together"):
        ap.fit_many("y ~ center(b)", markets, "market", **KEYS)
    with pytest.warns(ap.ArpanelWarning, match="no group"):
        ap.fit_many(
            "y ~ b",
            markets.assign(market=markets.market.mask(markets.index == 3)),
            "market",
            **KEYS,
        )
    with pytest.warns(ap.ArpanelWarning, match="time_step"):
        ap.fit_many(
            "y ~ b", markets.assign(t=202008 + markets.t + 88 * (markets.t > 4)), "market", **KEYS
        )
