"""Fits of the same rows side by side, and which of them are special cases of others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from arpanel._base.lazy import pd, special
from arpanel._diagnostics.components import criteria, parameter_count, random_names
from arpanel._errors import EstimationError, InputError, warn
from arpanel._input.blocks import Codes, as_columns, pick_blocks
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import Options
from arpanel._model.record import FitRecord
from arpanel._solvers.nonlinear_rows import NonlinearRows

_ODD = np.uint64(0x9E3779B97F4A7C15)


class _Marks(NamedTuple):
    """Hashes of a fit's rows that do not depend on their order."""

    response: int
    columns: frozenset[Any]  # each regressor or absorbed factor, paired with the response


def table(fits: Sequence[FitRecord], names: Sequence[str]) -> pd.DataFrame:
    marks = [*map(_marks, fits)]
    for at, (fit, name) in enumerate(zip(fits, names, strict=True)):
        if fit.options.by_residuals:
            raise InputError(
                f'{name} was fitted by method="{fit.options.method}", which maximises no '
                'likelihood. Fit it by "ml" or "reml".'
            )
        if reason := _obstacle(fits[0], fit, marks[0], marks[at]):
            raise InputError(f"{names[0]} and {name} cannot be compared: {reason}")
    rows: list[list[Any]] = [
        [parameter_count(fit), fit.estimate.loglik, *criteria(fit)] for fit in fits
    ]
    rows[0] += [np.nan, np.nan, np.nan, None]
    for a, b in pairwise(range(len(fits))):
        small, large = sorted((a, b), key=lambda at: rows[at][0])
        df, edges = rows[large][0] - rows[small][0], _nesting(fits[small], fits[large])
        if (
            not df
            or edges is None
            or not _spans(fits[small], fits[large], marks[small], marks[large])
        ):
            rows[b] += [np.nan, np.nan, np.nan, "not nested"]
            continue
        statistic = 2 * (rows[large][1] - rows[small][1])
        if statistic < -1e-4:
            warn(
                f"{names[large]} contains {names[small]} but fits worse, so it missed its optimum."
            )
        statistic = statistic if statistic > 1e-7 else 0.0
        pvalue, law = special.chdtrc(df, statistic), f"chi2({df})"
        if edges == 1:  # half of all estimates are on that boundary
            fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
            pvalue, law = (pvalue + fewer) / 2, f"chi2({df - 1})/2 + chi2({df})/2"
        rows[b] += [statistic, df, pvalue, law]
    columns = ["parameters", "loglik", "aic", "bic", "statistic", "df", "pvalue", "distribution"]
    frame = pd.DataFrame(rows, list(names), columns)
    return frame.assign(distribution=frame["distribution"].fillna(""))


def _marks(fit: FitRecord) -> _Marks:
    kept = () if isinstance(fit.data, NonlinearRows) else fit.estimate.kept

    def of(s: MemoryRows) -> Any:
        used = s.panel.order()

        def mixed(values: Any, salt: Any = 0) -> Any:
            bits = (np.add(values[used], 0.0, dtype=float).view(np.uint64) + salt) * _ODD
            return (bits ^ (bits >> np.uint64(29))) * _ODD

        y, sums = mixed(s.observed, np.uint64(1)), []
        for block in (*pick_blocks(s.x, kept), *s.absorbed):
            sums.append(mixed(block.codes if isinstance(block, Codes) else block, y).sum())
        return np.array([y.sum(), *sums], np.uint64)

    response, *columns = fit.data.checked().total(of).tolist()
    return _Marks(
        response, frozenset(fit.terms if isinstance(fit.data, NonlinearRows) else columns)
    )


def _obstacle(a: FitRecord, b: FitRecord, first: _Marks, second: _Marks) -> str:
    """Why two likelihoods are not of the same data, if they are not."""
    if a.estimate.rows != b.estimate.rows or a.options.drop_first != b.options.drop_first:
        return (
            f"they have other rows ({a.estimate.rows:,} and {b.estimate.rows:,}). Fit both to the "
            "rows that are complete in both."
        )
    if first.response != second.response:
        return "they have other rows, or other responses."
    if a.options.method != b.options.method:
        return "one is by ML and the other by REML. Fit both in the same way."
    fixed = [fit.estimate.effects == "fixed" for fit in (a, b)]
    if fixed[0] != fixed[1] or (any(fixed) and _entities(a) != _entities(b)):
        return (
            "fixed effects are eliminated from the likelihood, so both need the same ones. "
            "mundlak_test() chooses between fixed and random effects."
        )
    if a.options.method == "reml" and first.columns != second.columns:
        return 'restricted likelihoods (REML) of other regressors say nothing. Use method="ml".'
    return ""


def _entities(fit: FitRecord) -> tuple[Any, ...]:
    e = fit.estimate
    return fit.labels.entity and fit.labels.entity.name, e.entities, e.shortest, e.longest


def _nesting(small: FitRecord, large: FitRecord) -> int | None:
    """None unless the errors of `small` are a special case of those of `large`. Otherwise, how many
    variances it holds on the boundary 0.
    """
    s, o = small.options, large.options
    ours, theirs = small.labels.errors, large.labels.errors
    white = s.rho == 0 and not s.ma
    effects, more_effects = ({*random_names(fit)} for fit in (small, large))
    if s.variance_ratio == 0:
        effects = set()
    serial = white or (
        (small.time_step, small.estimate.gaps) == (large.time_step, large.estimate.gaps)
        and s.ar <= o.ar
        and s.ma <= o.ma
    )
    holds = [
        (white and not effects) or _entities(small) == _entities(large),
        serial and s.nugget <= o.nugget,
        o.free_rho or s.rho == o.rho,
        o.variance_ratio in (None, s.variance_ratio),
        effects <= more_effects and (s.diagonal >= o.diagonal or len(effects) < 2),
        ours.names.get("weights") == theirs.names.get("weights"),
        {*ours.names.get("variance", ())} <= {*theirs.names.get("variance", ())},
        all(
            part in theirs.factors and it.name == theirs.factors[part].name
            for part, it in ours.factors.items()
        ),
    ]
    if not all(holds):
        return None
    rho = white and o.free_rho and large.estimate.rate is not None
    return len(more_effects - effects) + (o.nugget and not s.nugget) + rho


def _spans(small: FitRecord, large: FitRecord, first: _Marks, second: _Marks) -> bool:
    """Whether the regressors of `large` span those of `small`."""
    if first.columns <= second.columns:
        return True
    ours, theirs = small.data, large.data
    if type(ours) is not MemoryRows or type(theirs) is not MemoryRows:
        return False
    used, rows = ours.panel.order(), theirs.panel.order()
    if not np.array_equal(ours.y[used], theirs.y[rows]):
        return False
    # They do if they fit a random combination of them perfectly.
    rng, y = np.random.default_rng(0), np.zeros(len(theirs.y))
    for block in (*ours.columns(small.estimate.kept), *ours.absorbed):
        if isinstance(block, Codes):
            effects = rng.standard_normal(block.levels)
            y[rows] += effects[block.codes[used]] * (
                any(block is it for it in ours.absorbed) | (block.codes[used] > 0)
            )
        else:
            y[rows] += (
                rng.uniform(1, 2)
                * (column := as_columns([block])[0][used])
                / (np.abs(column).max() or 1)
            )
    plain = replace(theirs, y=y, panel=theirs.panel.with_design(None))
    effects_of = "fixed" if large.estimate.effects == "fixed" else "none"
    try:
        return bool(plain.fit(Options(effects_of, rho=0.0)).rss < 1e-16 * (y @ y))
    except EstimationError:
        return True
