"""The values that a column had some time steps earlier in the same entity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from arpanel._base.lazy import pd
from arpanel._base.types import Ints, Mask
from arpanel._errors import InputError


@dataclass
class Timeline:
    """Where rows lie. The rows of `past` come before a table's own in the keys."""

    entity: Ints
    ticks: Ints
    placed: Mask  # the rows that have both
    step: int
    past: Mapping[str, Any] | None = None  # a fit's `seen`, when new rows are predicted
    seen: dict[str, Any] = field(default_factory=dict)  # what was shifted, by its code

    def shifted(self, code: str, values: Any, steps: int) -> Any:
        """Floats or objects, NaN or None where there is no row so many steps before."""
        rows = len(values)
        if self.past is None:
            self.seen[code] = values = values.copy()
        else:
            values = np.concatenate([self.past[code], values])
        order = np.flatnonzero(self.placed)
        entity, ticks = self.entity[order], self.ticks[order]
        if not ((np.diff(entity) > 0) | (np.diff(entity) == 0) & (np.diff(ticks) >= 0)).all():
            order = order[np.lexsort((ticks, entity))]
            entity, ticks = self.entity[order], self.ticks[order]
        # One clock for all rows, which jumps further than any lag between entities.
        gaps, rest = np.divmod(np.diff(ticks), self.step)
        far = (np.diff(entity) != 0) | (rest != 0) | (gaps > abs(steps)) | (gaps < 0)
        clock = np.cumsum(np.append(0, np.where(far, abs(steps) + 1, gaps)))[: len(order)]

        known = ~pd.isna(values[order])
        sources, times = order[known], clock[known]
        blank = np.nan if values.dtype.kind == "f" else None
        out = np.full(len(values), blank, values.dtype)
        if len(sources):
            # Of two rows at one time, a new one comes after the fit's, and is taken.
            at = np.maximum(np.searchsorted(times, clock - steps, side="right") - 1, 0)
            found = times[at] == clock - steps
            twin = (at > 0) & (times[at - 1] == times[at]) & (sources[at - 1] >= len(values) - rows)
            if (
                self.past is not None
                and (found & twin & (values[sources[at - 1]] != values[sources[at]])).any()
            ):
                raise InputError(
                    f"The new rows give {code} two values for one entity and time, so its lag is "
                    "not clear. Predict each scenario by itself."
                )
            out[order[found]] = values[sources[at[found]]]
        return out[len(values) - rows :]
