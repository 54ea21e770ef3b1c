"""Deletion diagnostics, and all the figures per row together."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from arpanel import _core
from arpanel._base.checks import one_of
from arpanel._base.lazy import pd
from arpanel._base.types import Floats
from arpanel._diagnostics import leverage, residuals
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord

_PER_ROW = ("cooks_distance", "studentized_resid", "dffits")
_LEVERAGES = ("leverage", "high_leverage", "pooled_leverage", "high_pooled_leverage")


def frame(fit: FitRecord, level: str) -> pd.DataFrame:
    level = one_of(level, "level", ("observation", "entity", "raw"))
    estimate, betas = fit.estimate, _dfbetas(fit)

    def by_row(s: MemoryRows) -> Floats:
        kernel = _core.raw_influence if level == "raw" else _core.row_influence
        return kernel(s.panel, s.z, estimate, s.threads)

    def by_entity(s: MemoryRows) -> pd.DataFrame:
        figures = _core.entity_influence(s.panel, s.z, estimate, s.threads)
        return pd.DataFrame(figures, s.entity_index(), [_PER_ROW[0], *betas], copy=False)

    data = fit.data.checked()
    if level == "entity":
        return data.per_entity(by_entity)
    names = [*_PER_ROW[:2], "loo_resid" if level == "raw" else _PER_ROW[2], *betas]
    return cast("pd.DataFrame", data.row_frame(by_row, dict.fromkeys(names, float)))


def all_row_figures(fit: FitRecord) -> pd.DataFrame:
    return cast("pd.DataFrame", fit.data.checked().row_frame(*row_figures(fit)))


def row_figures(fit: FitRecord) -> tuple[Callable[[MemoryRows], Floats], dict[str, type]]:
    """A function that gives all the figures as a matrix, and its columns' names and types."""
    estimate = fit.estimate

    def of(s: MemoryRows) -> Floats:
        return np.column_stack(
            [
                *residuals.of_sample(s, estimate),
                *leverage.flagged(s, estimate, "individual"),
                *leverage.flagged(s, estimate, "pooled"),
                _core.row_influence(s.panel, s.z, estimate, s.threads),
            ]
        )

    columns = [*residuals.NAMES, *_LEVERAGES, *_PER_ROW, *_dfbetas(fit)]
    return of, {name: bool if name in _LEVERAGES[1::2] else float for name in columns}


def _dfbetas(fit: FitRecord) -> list[str]:
    return [f"dfbetas_{term}" for term in fit.terms]
