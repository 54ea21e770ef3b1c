"""The keywords of a fit, checked once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from arpanel._base.checks import correlation, one_of, ratio, whole_number
from arpanel._errors import InputError

EFFECTS = ("random", "fixed", "none")
METHODS = ("reml", "ml", "fgls")
RHO_METHODS = ("dw", "regress", "freg", "tscorr", "theil", "nagar", "onestep", "baltagi-li")
COVARIANCES = ("classical", "robust", "cluster", "cr3", "driscoll-kraay", "pcse")


class ErrorModel(NamedTuple):
    """A known covariance of the errors."""

    rho: float
    variance_ratio: float
    effects: str
    drop_first: bool = False


@dataclass(frozen=True)
class Options:
    effects: str = "random"
    method: str = "reml"
    rho: float | None = None
    variance_ratio: float | None = None
    rho_method: str | None = None
    drop_first: bool = False
    cov: str = "classical"
    bandwidth: int | None = None
    missing: str = "drop"
    plain_series: bool = False  # the user left the effects to us: one series then has none

    @property
    def free_rho(self) -> bool:
        return self.rho is None

    @property
    def free_ratio(self) -> bool:
        return self.effects == "random" and self.variance_ratio is None

    @property
    def absorbs_intercept(self) -> bool:
        """Baltagi and Li's rho comes from pooled OLS, which needs the intercept after all."""
        return self.effects == "fixed" and self.rho_method != "baltagi-li"

    def for_entities(self, count: int) -> Options:
        return replace(self, effects="none") if self.plain_series and count == 1 else self


def read_options(
    *,
    effects: Any = None,
    method: Any = "reml",
    rho: Any = None,
    variance_ratio: Any = None,
    rho_method: Any = None,
    first_observation: Any = "keep",
    cov: Any = None,
    clustered: bool = False,
    bandwidth: Any = None,
    missing: Any = "drop",
    conditional: bool = False,
) -> Options:
    """`conditional` allows rho to be estimated by the likelihood without first observations."""
    variance_ratio = None if variance_ratio is None else ratio(variance_ratio)
    plain_series = effects is None and variance_ratio is None
    effects = "random" if effects is None else one_of(effects, "effects", EFFECTS)
    method = one_of(method, "method", METHODS)
    rho = None if rho is None else correlation(rho)
    if effects == "none" and variance_ratio == 0:
        variance_ratio = None
    if variance_ratio is not None and effects != "random":
        raise InputError(f'variance_ratio applies to random effects, not to effects="{effects}".')

    if rho_method is not None:
        rho_method = one_of(rho_method, "rho_method", RHO_METHODS)
        if method != "fgls":
            raise InputError(f'rho_method applies to method="fgls", not to method="{method}".')
    drop = one_of(first_observation, "first_observation", ("keep", "drop")) == "drop"
    if drop and method != "fgls" and rho is None and not conditional:
        raise InputError(
            'first_observation="drop" needs method="fgls" or a given rho=: the exact likelihood '
            "includes the first observations."
        )

    cov = ("cluster" if clustered else "classical") if cov is None else cov
    cov = one_of(cov, "cov", COVARIANCES)
    if clustered and cov not in ("cluster", "cr3"):
        raise InputError(f'cluster applies to cov="cluster" or cov="cr3", not to cov="{cov}".')
    if bandwidth is not None:
        bandwidth = whole_number(bandwidth, "bandwidth", least=0)
        if cov != "driscoll-kraay":
            raise InputError(f'bandwidth applies to cov="driscoll-kraay", not to cov="{cov}".')
    missing = one_of(missing, "missing", ("drop", "raise"))
    return Options(
        effects,
        method,
        rho,
        variance_ratio,
        rho_method,
        drop,
        cov,
        bandwidth,
        missing,
        plain_series,
    )
