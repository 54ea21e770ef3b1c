"""Fitted values, residuals and entity effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from arpanel import _core
from arpanel._base.lazy import pd
from arpanel._base.types import Floats, Mask
from arpanel._diagnostics.components import random_names
from arpanel._input.absorb import AbsorbedFactor
from arpanel._model.estimate import Estimate
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord

NAMES = ("fitted", "resid", "whitened_resid")


def of_sample(s: MemoryRows, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
    resid, whitened, *_ = _core.residuals(s.panel, s.z, estimate, s.threads)
    return s.observed - resid, resid, whitened


def by_row(fit: FitRecord) -> list[Floats]:
    """The figures of NAMES, from one pass."""
    estimate = fit.estimate
    found = fit.data.checked().per_row_each(lambda s: of_sample(s, estimate), len(NAMES))
    for values in found:
        if isinstance(values, np.ndarray):
            values.flags.writeable = False  # the result keeps it
    return found


def entity_effects(fit: FitRecord) -> pd.Series[float]:
    estimate = fit.estimate

    def of(s: MemoryRows) -> pd.DataFrame:
        effects = _core.residuals(s.panel, s.z, estimate, s.threads)[2]
        return pd.DataFrame({"entity_effects": effects}, index=s.entity_index())

    return fit.data.checked().per_entity(of)["entity_effects"]


def random_effects(fit: FitRecord) -> pd.DataFrame:
    estimate, names = fit.estimate, random_names(fit)

    def of(s: MemoryRows) -> pd.DataFrame:
        both = np.column_stack(_core.residuals(s.panel, s.z, estimate, s.threads)[2:])
        return pd.DataFrame(both[:, both.shape[1] - len(names) :], s.entity_index(), names)

    return fit.data.checked().per_entity(of)


def absorbed_slots(fit: FitRecord) -> Iterator[tuple[AbsorbedFactor, Floats, Mask]]:
    """Each absorbed factor, the effects of its levels, and which have rows in the regression.

    The first factor's effects include the constant.
    """
    start, found = 0, fit.estimate.absorbed or {}
    for factor in fit.labels.absorbed:
        own = slice(start, start := start + len(factor.ids))
        constant = 0.0 if own.start else found["effects"][-1]
        yield factor, found["effects"][own] + constant, found["counts"][own] > 0


def absorbed_effects(fit: FitRecord) -> dict[str, pd.Series[float]]:
    return {
        factor.name: pd.Series(effects, factor.codebook.labels(factor.ids), name=factor.name)[used]
        for factor, effects, used in absorbed_slots(fit)
    }
