"""The keywords of the fitters: what each takes, and the record that they are checked into."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from arpanel._base.checks import correlation, one_of, ratio, whole_number
from arpanel._base.machine import thread_count
from arpanel._errors import InputError

LEVERAGE_KINDS = ("individual", "pooled")


class Keyword(NamedTuple):
    """A keyword, with what the command line needs to make a flag of it."""

    takes: str | tuple[str, ...]  # the choices, or a word for the value
    help: str
    parse: Callable[[str], Any] = str
    repeats: bool = False


def _step(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


KEYWORDS = {
    "entity": Keyword(
        "COLUMN", "who each row is about; repeat for a key of several columns", repeats=True
    ),
    "time": Keyword("COLUMN", "years, dates or periods (default: rows are consecutive)"),
    "effects": Keyword(("random", "fixed", "none"), "default random, or none without --entity"),
    "absorb": Keyword(
        "COLUMN", "further fixed effects, such as year or region:year; repeatable", repeats=True
    ),
    "method": Keyword(("reml", "ml", "fgls"), "default reml"),
    "rho": Keyword("NUMBER", "hold the AR(1) coefficient at this value", float),
    "variance_ratio": Keyword("NUMBER", "hold var(effect) / var(innovation) fixed", float),
    "rho_method": Keyword(
        ("dw", "regress", "freg", "tscorr", "theil", "nagar", "onestep", "baltagi-li"),
        "how fgls estimates rho",
    ),
    "first_observation": Keyword(("keep", "drop"), "drop needs --method fgls or --rho"),
    "cov": Keyword(
        ("classical", "robust", "cluster", "cr3", "driscoll-kraay", "pcse"),
        "the standard errors, default classical",
    ),
    "cluster": Keyword("COLUMN", "groups of whole entities (default: the entity)"),
    "bandwidth": Keyword("LAGS", "for --cov driscoll-kraay", int),
    "time_step": Keyword(
        "STEP", "a number, a calendar unit, 'continuous', 'observed' or 'declared'", _step
    ),
    "missing": Keyword(("drop", "raise"), "what a row with a missing value gets, default drop"),
    "threads": Keyword("COUNT", "default: the CPUs available", int),
}


class ErrorModel(NamedTuple):
    """A known covariance of the errors."""

    rho: float
    variance_ratio: float
    effects: str
    drop_first: bool = False
    rate: float | None = None  # in continuous time: -log(rho), which keeps digits that rho loses

    def at_rate(self, rate: float) -> ErrorModel:
        return self._replace(rho=min(math.exp(-rate), math.nextafter(1, 0)), rate=rate)


@dataclass(frozen=True)
class Options:
    """A call's keywords, checked against each other."""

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
    time_step: Any = None  # these two matter only while the rows are read, and are not stored
    threads: int = 1
    absorbs: bool = False  # absorb= was given
    rate: float | None = None  # as in ErrorModel, for a rho that is held
    route: str = "either"  # or "moments" or "rows": how the core evaluates the likelihood

    @property
    def free_rho(self) -> bool:
        return self.rho is None

    @property
    def free_ratio(self) -> bool:
        return self.effects == "random" and self.variance_ratio is None

    @property
    def absorbs_intercept(self) -> bool:
        return self.effects == "fixed" or self.absorbs

    def holding(self, model: ErrorModel) -> Options:
        """These options with the variance parameters held at those of a model."""
        ratio = model.variance_ratio if self.effects == "random" else None
        return replace(self, rho=model.rho, rate=model.rate, variance_ratio=ratio)

    def for_entities(self, count: int) -> Options:
        return replace(self, effects="none") if self.plain_series and count == 1 else self

    def to_state(self) -> dict[str, Any]:
        return {name: it for name, it in vars(self).items() if name not in ("time_step", "threads")}


def read_options(given: Mapping[str, Any], *, conditional: bool = False) -> Options:
    """Check a fitter's arguments, which it passes as `locals()`. Those it lacks get the default.

    `conditional` allows rho to be estimated by the likelihood without first observations.
    """

    def chosen(name: str, default: str | None = None) -> Any:
        """One of the keyword's choices, or None if that is its default."""
        value = given.get(name, default)
        return None if value is default is None else one_of(value, name, KEYWORDS[name].takes)

    def checked(name: str, check: Callable[[Any], Any]) -> Any:
        return None if given.get(name) is None else check(given[name])

    variance_ratio, effects = checked("variance_ratio", ratio), chosen("effects")
    plain_series, effects = effects is None and variance_ratio is None, effects or "random"
    method, rho = chosen("method", "reml"), checked("rho", correlation)
    if effects == "none" and variance_ratio == 0:
        variance_ratio = None
    if variance_ratio is not None and effects != "random":
        raise InputError(f'variance_ratio applies to random effects, not to effects="{effects}".')

    if (rho_method := chosen("rho_method")) and method != "fgls":
        raise InputError(f'rho_method applies to method="fgls", not to method="{method}".')
    drop = chosen("first_observation", "keep") == "drop"
    if drop and method != "fgls" and rho is None and not conditional:
        raise InputError(
            'first_observation="drop" needs method="fgls" or a given rho=: the exact likelihood '
            "includes the first observations."
        )

    clustered = given.get("cluster") is not None
    cov = chosen("cov") or ("cluster" if clustered else "classical")
    if clustered and cov not in ("cluster", "cr3"):
        raise InputError(f'cluster applies to cov="cluster" or cov="cr3", not to cov="{cov}".')
    bandwidth = checked("bandwidth", lambda value: whole_number(value, "bandwidth", least=0))
    if bandwidth is not None and cov != "driscoll-kraay":
        raise InputError(f'bandwidth applies to cov="driscoll-kraay", not to cov="{cov}".')
    return Options(
        *(effects, method, rho, variance_ratio, rho_method, drop, cov, bandwidth),
        *(chosen("missing", "drop"), plain_series, given.get("time_step")),
        thread_count(given.get("threads")),
        absorbs=(absorb := given.get("absorb")) is not None
        and not (isinstance(absorb, (list, tuple)) and not absorb),
    )
