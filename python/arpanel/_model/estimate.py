"""What the core returns from a fit, as records of plain values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from arpanel._base.types import Floats
from arpanel._errors import listed
from arpanel._model.options import ErrorModel, Options


class Estimate(NamedTuple):
    """The fields of the C++ `Fit`. Vectors and matrices cover the kept columns only."""

    effects: str
    drop_first: bool
    rho: float
    variance_ratio: float
    kept: tuple[int, ...]
    params: Floats
    cov: Floats
    shift: Floats
    map: Floats
    root: Floats
    rss: float
    scale: float
    sigma_eps: float
    sigma_mu: float
    loglik: float
    rows: int
    df_resid: int
    entities: int
    singletons: int
    shortest: int
    longest: int
    gaps: int
    converged: bool
    rho_at_bound: bool
    aliases: Floats | None = None  # None in a pickle of format 1
    alias_slack: Floats | None = None
    unbounded: tuple[int, ...] = ()
    rate: float | None = None
    absorbed: dict[str, Any] | None = None  # the fields of the C++ `Absorbed`

    @property
    def model(self) -> ErrorModel:
        return ErrorModel(self.rho, self.variance_ratio, self.effects, self.drop_first, self.rate)

    @classmethod
    def of(cls, record: dict[str, Any], options: Options) -> Estimate:
        return cls(options.effects, options.drop_first, **record)


class Covariance(NamedTuple):
    """matrix = root inner root'. Tests use the factors: they keep more digits than the product."""

    matrix: Floats
    inner: Floats
    units: int = 0  # clusters, or periods
    bandwidth: int = 0

    @classmethod
    def classical(cls, estimate: Estimate) -> Covariance:
        inner = np.zeros(estimate.cov.shape)
        inner.flat[:: len(inner) + 1] = estimate.scale
        return cls(estimate.cov, inner)


def boundary_notes(
    options: Options, model: ErrorModel, at_bound: bool, converged: bool
) -> list[str]:
    """Warnings about a search that failed, or that ended on a boundary."""
    notes, rho = [], model.rho
    if not converged:
        notes.append("The estimate of the variance parameters did not converge.")
    if at_bound and options.method == "fgls":
        notes.append(
            f"The FGLS estimate of rho fell outside (-1, 1) and was moved to its boundary, "
            f'{rho:g}. Try another rho_method, or method="reml"; if the errors have a unit root, '
            "fit the differences of the data."
        )
    elif at_bound:
        notes.append(
            f"The likelihood is highest on the boundary rho = {rho:+.0f}, a unit root; rho is "
            "reported 1e-10 inside it. Try a trend or period effects, or fit the differences of "
            "the data; or hold rho= at a value that you believe."
        )
    if options.free_rho and model.rate == np.inf:
        notes.append(
            "rho is estimated on its boundary, 0: the data show no positive serial correlation, "
            "and continuous time allows no other."
        )
    if options.free_ratio and model.variance_ratio == 0:
        notes.append(
            "sigma_mu is estimated on its boundary, 0: the data show no entity effects beyond "
            "the AR(1) errors."
        )
    return notes


def variance_notes(
    terms: Sequence[str], errors: Floats, cov: str, unbounded: Sequence[int] = ()
) -> list[str]:
    """Says why some standard errors are NaN."""
    zero = [
        terms[j] for j, it in enumerate(errors.tolist()) if math.isnan(it) and j not in unbounded
    ]
    notes = []
    if unbounded:
        notes.append(
            f"With a unit root the data do not determine {listed([terms[j] for j in unbounded])}: "
            "the variance is infinite, and the standard error is shown as NaN."
        )
    if zero:
        notes.append(
            f'cov="{cov}" gives no positive variance to {listed(zero)}, so the standard error is '
            "NaN. That happens when a term rests on one cluster, period or row. Use another cov."
        )
    return notes
