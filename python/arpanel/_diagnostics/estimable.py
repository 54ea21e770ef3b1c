"""New rows that dropped terms leave without a unique prediction, such as an empty cell's."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from arpanel import _core
from arpanel._base.lazy import pd
from arpanel._base.types import Floats, Ints
from arpanel._errors import InputError, listed, warn
from arpanel._input.blocks import Blocks
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord


def blank_undetermined(
    fit: FitRecord,
    x: Blocks,
    values: Floats,
    own: tuple[MemoryRows, Ints] | None = None,
) -> Floats:
    """Makes those `values` NaN. `own` is fitted rows, and each new row's entity there."""
    slack = fit.estimate.alias_slack
    if not fit.dropped_terms and (slack is None or len(slack) == 0):
        return values
    e, entity, levels = fit.estimate, np.full(len(values), -1), np.empty((0, 0))

    def of(s: MemoryRows) -> pd.DataFrame:
        return pd.DataFrame(
            _core.alias_levels(s.panel, Blocks.of(s.x, (), s.absorbed), e), s.entity_index()
        )

    # A pickle of a Dask fit has no rows to ask.
    with suppress(InputError):
        if e.aliases is None or e.drop_first:  # what vanished without first rows is another matter
            e = fit.data.checked().fit(fit.held())
        if e.effects == "fixed":
            levels = fit.data.checked().per_entity(of).to_numpy()
        if e.effects == "fixed" and own is not None:
            levels, entity = np.vstack([of(own[0]), levels]), own[1]
        if (lost := ~_core.estimable(x, e, levels, entity) & ~np.isnan(values)).any():
            values[lost] = np.nan
            causes = [f"the dropped term(s) {listed(fit.dropped_terms)}"] * bool(fit.dropped_terms)
            causes += ["absorbed effects that the data do not tell apart"] * bool(x.absorbed)
            warn(
                f"{lost.sum():,} new row(s), first row {lost.argmax()}, get NaN: no fitted row is "
                f"like them, so they depend on {' or '.join(causes)}."
            )
    return values
