"""What every result offers about its coefficients."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from arpanel._base.checks import confidence
from arpanel._base.lazy import pd, special
from arpanel._base.types import Floats
from arpanel._errors import warn
from arpanel._input.restrictions import parse_constraints
from arpanel._report.hypothesis import HypothesisTest, wald_statistic
from arpanel._report.summary import Cells, Report, Summary, figure, fixed
from arpanel._storage import Stored


class Coefficients(NamedTuple):
    terms: tuple[str, ...]
    values: Floats
    cov: Floats  # root inner root'
    root: Floats
    inner: Floats
    df: int  # of the t distribution
    unbounded: tuple[int, ...] = ()  # the terms whose variance is infinite

    @property
    def errors(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sqrt(np.diag(self.cov)))

    @property
    def tstats(self) -> Floats:
        errors = self.errors
        return self.values / np.where(errors > 0, errors, np.nan)

    @property
    def pvalues(self) -> Floats:
        return 2 * special.stdtr(self.df, -np.abs(self.tstats))

    def critical(self, level: float) -> float:
        return float(-special.stdtrit(self.df, (1 - confidence(level)) / 2))

    def bounds(self, level: float) -> tuple[Floats, Floats]:
        half = self.critical(level) * self.errors
        return self.values - half, self.values + half

    def table(self, level: float = 0.95) -> Cells:
        lower, upper = self.bounds(level)
        header = ["", "Estimate", "Std. err.", "t", "P>|t|", *interval_header(level)]
        columns = zip(
            self.terms,
            self.values,
            self.errors,
            self.tstats,
            self.pvalues,
            lower,
            upper,
            strict=True,
        )
        return [header] + [
            [term, figure(b), figure(se), fixed(t, 2), fixed(p, 3), figure(low), figure(high)]
            for term, b, se, t, p, low, high in columns
        ]


class Result(Stored):
    """Subclasses supply `_coefficients`, `_report`, `to_dict` and the stored state."""

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    def _report(self, level: float) -> Report:
        raise NotImplementedError

    def _series(self, values: Floats, name: str) -> pd.Series[float]:
        return pd.Series(values, index=list(self._coefficients.terms), name=name, copy=True)

    @property
    def params(self) -> pd.Series[float]:
        """The estimated coefficients, by term."""
        return self._series(self._coefficients.values, "params")

    @property
    def std_errors(self) -> pd.Series[float]:
        """The coefficients' standard errors, under `cov_type`."""
        return self._series(self._coefficients.errors, "std_errors")

    @property
    def tstats(self) -> pd.Series[float]:
        """Each coefficient over its standard error."""
        return self._series(self._coefficients.tstats, "tstats")

    @property
    def pvalues(self) -> pd.Series[float]:
        """Two-sided p-values of each coefficient being 0, from the t distribution."""
        return self._series(self._coefficients.pvalues, "pvalues")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients, under `cov_type`."""
        terms = list(self._coefficients.terms)
        return pd.DataFrame(self._coefficients.cov, index=terms, columns=terms, copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` confidence bounds of each coefficient, at `level`."""
        lower, upper = self._coefficients.bounds(level)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=list(self._coefficients.terms))

    def wald_test(self, restrictions: str | list[str]) -> HypothesisTest:
        """A chi-squared test of linear restrictions, such as "value = capital", under `cov`."""
        c = self._coefficients
        weights, targets = parse_constraints(restrictions, c.terms)
        found = wald_statistic(weights @ c.root, c.inner, weights @ c.values - targets)
        if weights[:, [*c.unbounded]].any():
            warn("The test is NaN: with a unit root, a term in it has infinite variance.")
            found = np.nan, found[1]
        null = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        return HypothesisTest("Wald test", null, *found)

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates, with intervals at `level`. Print it, or show it in a notebook."""
        return Summary(self._report(level))

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        return self.summary().to_html()

    def to_latex(self) -> str:
        """The summary as a LaTeX table, for the booktabs package."""
        return self.summary().to_latex()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _coefficient_dict(self) -> dict[str, Any]:
        c = self._coefficients
        lower, upper = c.bounds(0.95)
        columns = {
            "params": c.values,
            "std_errors": c.errors,
            "tstats": c.tstats,
            "pvalues": c.pvalues,
            "conf_int": np.column_stack([lower, upper]),
        }
        named = {key: dict(zip(c.terms, v, strict=True)) for key, v in columns.items()}
        return {"terms": c.terms, **named, "cov": c.cov}

    # The hooks of the maketables package. It takes any result with an attribute `bse` for one of
    # statsmodels', so ours must have none.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        c = self._coefficients
        lower, upper = c.bounds(0.95)
        columns = {"b": c.values, "se": c.errors, "t": c.tstats, "p": c.pvalues}
        return pd.DataFrame(columns | {"ci95l": lower, "ci95u": upper}, index=list(c.terms))

    def __maketables_stat__(self, key: str) -> Any:
        name = {"N": "nobs", "ll": "loglik"}.get(key, key)
        value = getattr(self, name, None) if name in _STATS else None
        return None if isinstance(value, float) and not math.isfinite(value) else value


_STATS = ("nobs", "n_entities", "df_resid", "loglik", "aic", "bic", "rho", "sigma_eps", "sigma_mu")


def interval_header(level: float) -> list[str]:
    return [f"{100 * (1 - level) / 2:g}%", f"{100 * (1 + level) / 2:g}%"]


def plain(value: Any) -> Any:
    """The value in JSON's types; None for a number that is not finite."""
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
