"""Linear constraints R b = q, solved as b = offset + loadings t for free parameters t."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from arpanel._base.types import Floats, Ints
from arpanel._errors import InputError


class Free(NamedTuple):
    offset: Floats
    loadings: Floats
    terms: Ints  # the coefficient that each free parameter is


def solve_constraints(weights: Floats, targets: Floats, sizes: Floats) -> Free:
    """Gauss-Jordan elimination. Constraints that follow from earlier ones are skipped.

    `sizes` are the lengths of the regressors: solving for the coefficient that moves the fit least
    keeps the free columns as far apart as they were.
    """
    count = weights.shape[1]
    rows = np.column_stack([weights, targets])
    gross = np.abs(rows)  # what each entry would be without cancellation
    pivots: dict[int, int] = {}
    for i, row in enumerate(rows):
        if not row[:-1].any():
            if row[-1]:
                raise InputError(
                    f"The constraints contradict each other: number {i + 1} cannot hold together "
                    "with those before it."
                )
            continue
        strength = np.abs(row[:-1]) / np.maximum(sizes, 1e-100)
        j = int(np.flatnonzero(strength >= strength.max() / 10)[-1])
        gross[i] /= abs(row[j])
        row /= row[j]
        multiples = np.where(np.arange(len(rows)) == i, 0, rows[:, j])
        rows -= np.outer(multiples, row)
        gross += np.outer(np.abs(multiples), np.abs(row))
        rows[np.abs(rows) <= 1e-12 * gross] = 0
        pivots[j] = i

    free = np.setdiff1d(np.arange(count), list(pivots))
    if len(free) == 0:
        raise InputError("The constraints fix every coefficient, so there is nothing to estimate.")
    offset, loadings = np.zeros(count), np.eye(count)[:, free]
    solved = rows[list(pivots.values())]
    offset[list(pivots)], loadings[list(pivots)] = solved[:, -1], -solved[:, free]
    return Free(offset, loadings, free)
