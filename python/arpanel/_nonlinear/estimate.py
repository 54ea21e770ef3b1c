"""The parameters of a nonlinear panel model, together with its error covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arpanel import _core
from arpanel._errors import DataFault, EstimationError, InputError
from arpanel._estimate import Estimate
from arpanel._nonlinear.differences import EPS, lengths
from arpanel._nonlinear.function import Function, Point
from arpanel._nonlinear.search import GaussNewton, Local, Outcome, failure, minimise, verified
from arpanel._sample import Sample
from arpanel._settings import ErrorModel, Settings
from arpanel._types import Floats


class Solution(NamedTuple):
    point: Point
    sample: Sample  # the Jacobian and the residuals
    estimate: Estimate  # of that sample, so its coefficients are a step of about 0
    iterations: int


def solve(
    function: Function, rows: Sample, start: Floats, settings: Settings, limit: int
) -> Solution:
    """`rows` gives the panel and y; its regressors are ignored."""
    _require_rows(rows.panel, settings, len(start))
    used = rows.panel.row_keys()[0] >= 0
    function = function.on(used)
    rows = replace(rows, x=(), y=np.where(used, rows.y, 0))
    if not np.isfinite(size := float(lengths(rows.y))):
        raise InputError("y has values too large to square in double precision. Rescale it.")

    def linear(point: Point) -> Sample:
        sample = replace(rows, x=(point.jacobian[:, 0].T,), y=rows.y - point.values[0])
        pooled_rho = settings.effects == "fixed" and not settings.absorbs_intercept
        return sample.with_constant() if pooled_rho else sample

    def under(model: ErrorModel, point: Point) -> Local:
        def regress(x: tuple[Floats, ...], values: Floats, noise: Floats) -> GaussNewton:
            z = (*x, rows.y - values[0])
            return GaussNewton(*_core.gauss_newton(rows.panel, z, model, noise, rows.threads))

        return Local(
            regress((point.jacobian[:, 0].T,), point.values, point.noise[:, 0]),
            lambda values: regress((), values, np.empty(0)).total,
            EPS * size + point.rounding[0],
            rows.panel.rows,
        )

    given = ErrorModel(
        settings.rho or 0.0, settings.variance_ratio or 0.0, settings.effects, settings.drop_first
    )

    def held(point: Point) -> Local:
        return under(given, point)

    # The covariance that is best after the coming step makes for far fewer steps than that of the
    # present residuals, and the two agree at the end.
    def estimated(point: Point) -> Local:
        try:
            e = linear(point).fit(settings)
        except EstimationError:
            return held(point)  # the step would leave no residuals
        return under(ErrorModel(e.rho, e.variance_ratio, e.effects, e.drop_first), point)

    origin = function.start(start)
    try:
        if settings.free_rho or settings.free_ratio:
            # Far from the fit, the residuals say nothing about the errors.
            rough = minimise(function, held, origin, limit, tolerance=0.1)
            if rough.status == "exact":
                raise failure(function, rough)
            outcome = minimise(function, estimated, rough.point if rough.found else origin, limit)
            outcome = outcome._replace(
                iterations=outcome.iterations + outcome.found * rough.iterations
            )
        else:
            outcome = minimise(function, held, origin, limit)
    except DataFault:
        raise EstimationError(
            "The fit did not converge: func or its derivatives became too large to square. Rescale "
            "the model, or give better start values."
        ) from None

    point = verified(function, outcome, _absorbed(function, outcome, rows, settings)).point
    if not function.analytic:
        _flatten(rows, point)
    sample = linear(point)
    estimate = sample.fit(settings)
    kept = np.array(estimate.kept, np.int64) - (len(sample.x) - 1)
    if len(kept) < len(start):
        local = outcome.local._replace(regression=outcome.local.regression._replace(kept=kept))
        raise failure(function, outcome._replace(local=local, status="singular"))
    return Solution(point, sample, estimate, outcome.iterations)


def _flatten(rows: Sample, point: Point) -> None:
    """Makes exact the derivatives that are constant over time but for their noise.

    The rank of an entity's own regressors, and so its leverages, depend on that.
    """
    panel, within = rows.panel, ErrorModel(0, 0, "fixed")
    for column, noise in zip(point.jacobian[:, 0], point.noise[:, 0], strict=True):
        if _core.gauss_newton(panel, (column,), within, np.empty(0), rows.threads)[4] <= noise**2:
            means = _core.entity_means(panel, (column,), 0, rows.threads)[:, 0]
            if panel.sizes() @ (means - means.mean()) ** 2 <= noise**2:
                means[:] = means.mean()
            column[:] = np.nan_to_num(rows.by_row(means))


def _require_rows(panel: _core.Panel, settings: Settings, count: int) -> None:
    spent = panel.entities * settings.drop_first
    if settings.effects == "fixed":
        spent += int((panel.sizes() > settings.drop_first).sum())
    if panel.rows - spent <= count:
        less = f", less {spent:,} for fixed effects or dropped first rows," if spent else ""
        raise InputError(
            f"Too few rows: {panel.rows:,}{less} for {count:,} parameter(s) leave no residual "
            "degrees of freedom."
        )


def _absorbed(function: Function, outcome: Outcome, rows: Sample, settings: Settings) -> str:
    """Names the parameters that only the fixed effects keep from being identified."""
    if outcome.status != "singular" or settings.effects != "fixed":
        return ""
    point = outcome.point
    z, pooled = (point.jacobian[:, 0].T, rows.y), ErrorModel(0, 0, "none")
    plain = GaussNewton(*_core.gauss_newton(rows.panel, z, pooled, point.noise[:, 0], rows.threads))
    names = [function.terms[j] for j in np.setdiff1d(plain.kept, outcome.local.regression.kept)]
    if not names:
        return ""
    return (
        f"the fixed effects absorb {', '.join(names)}, which can only shift the level of an "
        'entity. Remove that from func, or use effects="random".'
    )
