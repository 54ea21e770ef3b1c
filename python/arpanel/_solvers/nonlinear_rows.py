"""The rows of a nonlinear fit, as the regression of its residuals on its Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from arpanel import _core
from arpanel._base.types import Floats
from arpanel._errors import InputError
from arpanel._input.blocks import as_columns, as_matrix
from arpanel._model.estimate import Estimate
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import ErrorModel, Options
from arpanel._solvers.differences import lengths
from arpanel._solvers.function import Function
from arpanel._solvers.panel import Solution, solve

_OWN = ("response", "params", "noise", "iterations", "limit")


@dataclass(frozen=True, kw_only=True)
class _NoisyRows(MemoryRows):
    """Columns made from numerical derivatives, which are collinear only up to their error."""

    error: float  # relative to each column's length

    def fit(self, options: Options) -> Estimate:
        columns = as_columns(self.x)
        used, model = self.panel.order(), ErrorModel(0, 0, options.effects)
        noise = np.array([self.error * lengths(x[used]) for x in columns])
        kept = _core.gauss_newton(self.panel, (*columns, self.y), model, noise, self.threads)[3]
        zero = np.broadcast_to(0.0, self.y.shape)
        return MemoryRows.fit(
            replace(self, x=tuple(x if j in kept else zero for j, x in enumerate(columns))),
            options,
        )


@dataclass(frozen=True, kw_only=True)
class NonlinearRows(MemoryRows):
    """The linear diagnostics apply as they are: the hat matrix is that of the Jacobian."""

    response: Floats
    params: Floats  # where the Jacobian was taken
    noise: Floats  # the length of the error in each of its columns
    iterations: int
    limit: int
    function: Function | None = field(default=None, repr=False)  # a pickle does not hold it

    @classmethod
    def of(cls, found: Solution, response: Floats, function: Function, limit: int) -> NonlinearRows:
        return cls(
            **_sample_fields(found.sample),
            response=response,
            params=found.point.params,
            noise=found.point.noise[:, 0],
            iterations=found.iterations,
            limit=limit,
            function=function,
        )

    @property
    def observed(self) -> Floats:
        return self.response

    def linear(self) -> MemoryRows:
        """These columns as an ordinary regression, whose coefficients are steps from `params`."""
        error = float(np.max(self.noise / lengths(as_matrix(self.x[-1:]).T)))
        return _NoisyRows(**_sample_fields(self), error=error)

    def stepped(self, estimate: Estimate) -> Estimate:
        """A fit of these columns gives a step from `params`. This adds them to it."""
        return estimate._replace(params=self.params[[*estimate.kept]] + estimate.params)

    def fit(self, options: Options) -> Estimate:
        """One Gauss-Newton step, so that the estimate describes these columns."""
        return self.stepped(super().fit(options))

    def derive(self, change: Callable[[MemoryRows], MemoryRows]) -> MemoryRows:
        """Other columns are no Jacobian, so they make an ordinary regression."""
        return change(MemoryRows(**_sample_fields(self)))

    def fit_each(self, options: Sequence[Options]) -> list[Estimate]:
        """Full nonlinear fits, each with a Jacobian of its own."""
        found = (self.refit(each, self.panel) for each in options)
        return [sample.stepped(estimate) for sample, estimate in found]

    def refit(self, options: Options, panel: _core.Panel) -> tuple[NonlinearRows, Estimate]:
        function = self._unchanged_function()
        rows = replace(MemoryRows(**_sample_fields(self)), panel=panel, y=self.response)
        found = solve(function, rows, self.params, options, self.limit)
        return self.of(found, self.response, function, self.limit), found.estimate

    def _unchanged_function(self) -> Function:
        if self.function is None:
            raise InputError(
                "This fits the model again, which needs func, and a pickle does not hold it. "
                "Call fit_nonlinear again, with start=result.params."
            )
        used = self.used()
        change = (self.response - self.function.raw(self.params)[0] - self.y)[used]
        if not lengths(change) <= 1e-6 * lengths(self.y[used]):
            raise InputError(
                "func no longer returns the fitted values: the data that it reads were changed "
                "after the fit. Fit again."
            )
        return self.function

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {name: getattr(self, name) for name in _OWN}

    @classmethod
    def restored(cls, rows: Any, state: dict[str, Any]) -> NonlinearRows:
        return cls(**_sample_fields(rows), **{name: state[name] for name in _OWN})


def _sample_fields(sample: MemoryRows) -> dict[str, Any]:
    return {each.name: getattr(sample, each.name) for each in fields(MemoryRows)}
