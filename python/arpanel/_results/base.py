"""What every result offers about its coefficients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from arpanel._base.lazy import pd
from arpanel._base.types import Floats
from arpanel._errors import ArpanelError, warn
from arpanel._input.restrictions import parse_constraints
from arpanel._report.hypothesis import HypothesisTest
from arpanel._report.summary import Report, Summary
from arpanel._results.coefficients import Coefficients
from arpanel._storage import Stored

_FEW_CLUSTERS = 30  # from here on, a test of one restriction at 5% has a size under 6%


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

    @property
    def degrees_of_freedom(self) -> pd.Series[float]:
        """Those of each coefficient's t distribution."""
        return self._series(self._coefficients.freedom, "degrees_of_freedom")

    def wald_test(self, restrictions: str | list[str]) -> HypothesisTest:
        """A chi-squared test of linear restrictions, such as "value = capital", under `cov`.

        It needs a large sample, or many clusters; `f_test` does not.
        """
        c, (weights, targets, null) = self._coefficients, self._read(restrictions)
        found = c.wald(weights, targets)
        if 0 < c.clusters < _FEW_CLUSTERS:
            warn(f"With {c.clusters} clusters wald_test() rejects too often. Use f_test().")
        return HypothesisTest("Wald test", null, *found)

    def f_test(self, restrictions: str | list[str]) -> HypothesisTest:
        """An F test of linear restrictions under `cov`. For one coefficient, it is the t test.

        The name of a term of the formula, such as "C(diet)", sets all its coefficients to 0.
        """
        return self._coefficients.f_test(*self._read(restrictions))

    def anova(self) -> pd.DataFrame:
        """An `f_test` of each term of the formula, given all the others."""
        c, rows = self._coefficients, {}
        for term, columns in self._term_columns.items():
            try:
                test = c.f_test(np.eye(len(c.terms))[columns], np.zeros(len(columns)), term)
                rows[term] = [test.statistic, test.df, test.df_denom, test.pvalue]
            except ArpanelError as error:
                warn(f"{term} has no test. {error}")
                rows[term] = [np.nan, len(columns), np.nan, np.nan]
        names = ["statistic", "df", "df_denom", "pvalue"]
        return pd.DataFrame([*rows.values()], [*rows], names).astype({"df": int})

    @property
    def _term_columns(self) -> dict[str, list[int]]:
        """The places of the coefficients of each term of the formula."""
        return {name: [j] for j, name in enumerate(self._coefficients.terms)}

    def _read(self, restrictions: Any) -> tuple[Floats, Floats, str]:
        parsed = parse_constraints(restrictions, self._coefficients.terms, self._term_columns)
        return *parsed, restrictions if isinstance(restrictions, str) else ", ".join(restrictions)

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
        if c.spread is not None:
            columns["degrees_of_freedom"] = c.freedom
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


def plain(value: Any) -> Any:
    """The value in JSON's types; None for a number that is not finite."""
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
