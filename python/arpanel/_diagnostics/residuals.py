"""Fitted values, residuals and entity effects."""

from __future__ import annotations

import numpy as np

from arpanel import _core
from arpanel._base.lazy import pd
from arpanel._base.types import Floats
from arpanel._model.estimate import Estimate
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord

NAMES = ("fitted", "resid", "whitened_resid")


def of_sample(s: MemoryRows, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
    resid, whitened, _ = _core.residuals(s.panel, s.z, estimate, s.threads)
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
