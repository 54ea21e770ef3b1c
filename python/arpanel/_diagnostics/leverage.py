"""Leverages of a fit, and which of them are high."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from arpanel import _core
from arpanel._base.checks import correlation, one_of
from arpanel._base.lazy import pd
from arpanel._base.types import Floats, Ints, Mask
from arpanel._input.columns.arrays import as_floats
from arpanel._model.estimate import Estimate
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import LEVERAGE_KINDS, ErrorModel
from arpanel._model.record import FitRecord

# Denser towards the ends, where the leverage moves.
DEFAULT_RHOS = np.sin(np.linspace(-1, 1, 61) * np.arcsin(0.9995))


def values(fit: FitRecord, kind: str) -> Floats:
    estimate, kind = fit.estimate, one_of(kind, "kind", LEVERAGE_KINDS)
    return cast("Floats", fit.data.checked().per_row(lambda s: hat_values(s, estimate, kind)))


def flags(fit: FitRecord, kind: str) -> Mask:
    estimate, kind = fit.estimate, one_of(kind, "kind", LEVERAGE_KINDS)
    return cast("Mask", fit.data.checked().per_row(lambda s: flagged(s, estimate, kind)[1], bool))


def hat_values(s: MemoryRows, estimate: Estimate, kind: str) -> Floats:
    if kind == "pooled":
        return _core.pooled_leverage(s.panel, s.z, estimate, s.threads)
    return individual(s, estimate)[0]


def flagged(s: MemoryRows, estimate: Estimate, kind: str) -> tuple[Floats, Mask]:
    if kind == "pooled":
        h = hat_values(s, estimate, kind)
        return h, is_high(h, pooled_threshold(estimate))
    h, _, thresholds = individual(s, estimate)
    return h, is_high(h, s.by_row(thresholds))


def individual(s: MemoryRows, estimate: Estimate) -> tuple[Floats, Ints, Floats]:
    """Each row's leverage, and each entity's rank and threshold."""
    h, ranks = _core.individual_leverage(s.panel, s.columns(estimate.kept), estimate, s.threads)
    return h, ranks, 2 * ranks / np.maximum(s.panel.sizes() - estimate.drop_first, 1)


def pooled_threshold(estimate: Estimate) -> float:
    return 2 * (estimate.rows - estimate.df_resid) / estimate.rows


def is_high(h: Floats, threshold: Floats | float) -> Mask:
    """Leverage 0 is never high, not even in an entity of rank 0, whose threshold is 0."""
    return (h >= threshold) & (h > 0)


def path(fit: FitRecord, rhos: Any) -> pd.DataFrame:
    grid = DEFAULT_RHOS if rhos is None else as_floats(np.atleast_1d(rhos), "rhos", ndim=(1,))
    for rho in grid:
        correlation(rho, "Each rho")
    estimate = fit.estimate

    def of(s: MemoryRows) -> pd.DataFrame:
        return pd.DataFrame(first_row_path(s, estimate, grid).T, index=s.entity_index())

    return fit.data.checked().per_entity(of).T.set_axis(pd.Index(grid, name="rho"))


def first_row_path(s: MemoryRows, estimate: Estimate, rhos: Floats) -> Floats:
    x, first = s.columns(estimate.kept), s.panel.first_rows()
    out = np.empty((len(rhos), len(first)))
    for i, rho in enumerate(rhos):
        model = ErrorModel(rho, estimate.variance_ratio, estimate.effects)
        out[i] = _core.individual_leverage(s.panel, x, model, s.threads)[0][first]
    return out
