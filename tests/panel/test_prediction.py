"""Predictions against the dense best linear unbiased predictor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, effects_of


@pytest.mark.parametrize("ratio", [0, 2.0, np.inf])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.8])
def test_blup(rho, ratio):
    full = dense.simulate(1, 8, 16, 2, constant=False)
    seen = np.isin(full.time, [2, 3, 4, 8, 9, 11]) & ((full.entity > 0) | (full.time == 3))
    old, new = full.take(seen), full.take(~seen)
    res = ap.fit_arrays(old.y, old.X, **old.keys, rho=rho, **effects_of(ratio))

    fixed = np.isinf(ratio)
    X = np.column_stack([full.X, full.dummies()]) if fixed else full.X
    same = full.entity[:, None] == full.entity
    omega = dense.covariance(full.time, rho, 0 if fixed else ratio) * same
    precision = np.linalg.inv(omega[seen][:, seen])
    cov = np.linalg.inv(X[seen].T @ precision @ X[seen])
    b = cov @ X[seen].T @ precision @ old.y
    u = old.y - X[seen] @ b
    weights = omega[~seen][:, seen] @ precision
    rest = X[~seen] - weights @ X[seen]
    variance = omega[~seen][:, ~seen] - weights @ omega[seen][:, ~seen] + rest @ cov @ rest.T
    effects = b[2:] if fixed else ratio * old.dummies().T @ precision @ u

    keys = {"entity": new.entity, "time": new.time}
    close(res.entity_effects, effects, atol=1e-12)
    close(res.predict(new.X, "mean"), new.X @ b[:2])
    close(res.predict(new.X, "conditional", **keys), new.X @ b[:2] + effects[new.entity])
    close(res.predict(new.X, **keys), X[~seen] @ b + weights @ u)
    found = res.predict_interval(new.X, 0.9, **keys)
    close(found.std_error, res.sigma_eps * np.sqrt(np.diag(variance)))
    close(found.upper - found.prediction, stats.t.isf(0.05, res.df_resid) * found.std_error)


def test_an_unseen_entity_has_no_effect_and_a_wider_interval(result):
    new = pd.DataFrame({"firm": [3, 99], "year": 1955, "value": 2000.0, "capital": 500.0}, [7, 5])
    found = result.predict_interval(new)
    x = np.array([1, 2000, 500])
    noise = result.sigma_eps**2 / (1 - result.rho**2) + result.sigma_mu**2
    close(
        found.loc[5, ["prediction", "std_error"]],
        [x @ result.params, np.sqrt(noise + x @ result.cov @ x)],
    )
    assert found.std_error[5] > 2 * found.std_error[7]
    close(result.predict(pl.from_pandas(new)), found.prediction)
    close(
        result.predict(new.set_index(["firm", "year"]).rename_axis([None, None])), found.prediction
    )


def test_an_unseen_entity_gets_the_mean_fixed_effect(grunfeld):
    res = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR, effects="fixed")
    new = {"firm": [99], "year": [1955], "value": [0.0], "capital": [0.0]}
    close(res.predict(new), res.entity_effects.mean())


def test_without_a_time_column_new_rows_follow_on(grunfeld):
    past, future = (
        grunfeld[grunfeld.year < 1951],
        grunfeld[grunfeld.year >= 1951].sort_values("year"),
    )
    past = past.assign(inv=past.inv.mask((past.firm == 2) & (past.year == 1950)))
    timed = ap.fit(GRUNFELD, past, **FIRM_YEAR)
    close(ap.fit(GRUNFELD, past, entity="firm").predict(future), timed.predict(future))


def test_rows_of_the_sample(result, grunfeld):
    with pytest.warns(ap.ArpanelWarning, match="200 new row"):
        close(result.predict(grunfeld), grunfeld.inv)
    close(result.predict(grunfeld, "mean"), result.fitted)


def test_missing_values_give_nan(result):
    new = {
        "firm": [1, 1, 1],
        "year": [1955, None, 1956],
        "value": [1, 1, np.nan],
        "capital": [1, 1, 1],
    }
    assert list(np.isnan(result.predict(new))) == [False, True, True]
    assert result.predict_interval(new).iloc[1:].isna().all(axis=None)
    assert result.predict(pd.DataFrame(new)[:0]).shape == (0,)


def test_refusals(grunfeld):
    data = grunfeld.assign(year=2 * grunfeld.year, size=np.where(grunfeld.firm < 4, "big", "small"))
    res = ap.fit(GRUNFELD + " + size", data, **FIRM_YEAR)
    new = data.tail(1).assign(year=3910)
    for changed, message in [
        (new.assign(year=3911), "3911.*time_step"),
        (new.assign(size="huge"), "huge"),
        (new.assign(value=np.inf), "value is not finite"),
        (new.drop(columns="year"), "'year'"),
        (new.drop(columns="value"), "'value'"),
    ]:
        with pytest.raises(ap.InputError, match=message):
            res.predict(changed)
