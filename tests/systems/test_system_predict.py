"""The means of a system's equations for new rows."""

import pickle

import numpy as np
import pytest

import arpanel as ap
from support import close, reference

EQUATIONS = {"inv": "inv ~ center(value) + C(firm)", "stock": "np.log(capital) ~ year"}


def test_fitted_rows_get_their_fitted_values():
    data = reference("grunfeld.csv")
    res = ap.fit_system(EQUATIONS, data, constraints="stock_year = 0.1")
    new = data[::-7].drop(columns=["inv", "capital"])
    close(pickle.loads(pickle.dumps(res)).predict(new), res.fitted[::-7])
    assert np.isnan(res.predict(new.assign(value=np.nan))).tolist() == [[True, False]] * len(new)
    with pytest.raises(ap.InputError, match="not finite"):
        res.predict(new.assign(year=np.inf))
    close(res.f_test("inv_center(value)").pvalue, res.pvalues["inv_center(value)"])


def test_a_row_that_depends_on_a_dropped_term():
    data = reference("grunfeld.csv").assign(twice=lambda d: 2 * d.value)
    with pytest.warns(ap.ArpanelWarning, match="Dropped"):
        res = ap.fit_system(["inv ~ value + twice", "capital ~ year"], data)
    close(res.predict(data), res.fitted)
    with pytest.warns(ap.ArpanelWarning, match="dropped term"):
        assert np.isnan(res.predict(data[:1].assign(twice=0))).tolist() == [[True, False]]


def test_a_nonlinear_system():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=50)

    def means(b, x=x):
        return np.c_[np.exp(b[0] * x), b[0] + b[1] * x]

    res = ap.fit_nonlinear_system(means, means([1, 2]) + rng.normal(0, 0.1, (50, 2)), [0.5, 0.5])
    close(res.predict(lambda b: means(b, x[:3])), res.fitted[:3])
    with pytest.raises(ap.InputError, match="function of the parameters"):
        res.predict(x)
