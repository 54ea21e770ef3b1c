"""The user's regression function: its parameters, its checked values and its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from arpanel._base.types import Floats, Mask
from arpanel._errors import InputError, row_error
from arpanel._input.blocks import as_matrix
from arpanel._input.columns.arrays import as_floats
from arpanel._input.columns.column import library
from arpanel._input.limits import check_design_size
from arpanel._input.matrices import column_names
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.prepare import Prepared
from arpanel._solvers.differences import EPS, Slope, differentiate, lengths

UserFunction = Callable[[Floats], Any]


class Point(NamedTuple):
    """Rows run along the last axis, and are 0 where they are not in use."""

    params: Floats
    values: Floats  # equations x rows
    jacobian: Floats  # parameters x equations x rows
    noise: Floats  # parameters x equations: the length of each derivative's error
    rounding: Floats  # by equation: the length of the error in the values
    slopes: tuple[Slope | None, ...]


def read_start(start: Any) -> tuple[tuple[str, ...], Floats]:
    names = None
    if isinstance(start, Mapping):
        names, start = list(start), list(start.values())
    elif library(start) == "pandas" and start.ndim == 1 and start.index.dtype.kind not in "iu":
        names = list(start.index)
    values = np.array(as_floats(start, "start", ndim=(0, 1)), ndmin=1)
    if len(values) == 0:
        raise InputError("start is empty: give a starting value for each parameter.")
    terms = column_names(None, len(values), names or [f"b{j}" for j in range(len(values))])
    if not (finite := np.isfinite(values)).all():
        j = int(finite.argmin())
        raise InputError(f"start must be finite, but {terms[j]} is {values[j]}.")
    return terms, values


class Function:
    """`shape` is that of the response: (rows,) or (rows, equations)."""

    def __init__(
        self,
        func: UserFunction,
        jac: UserFunction | None,
        terms: tuple[str, ...],
        shape: tuple[int, ...],
    ) -> None:
        for name, given in (("func", func), ("jac", func if jac is None else jac)):
            if not callable(given):
                raise InputError(
                    f"{name} must be a function of the parameters, not {type(given).__name__}."
                )
        check_design_size(int(np.prod(shape)), len(terms))
        self._func, self._jac, self.terms, self._shape = func, jac, terms, shape
        self._unused: Mask | None = None
        self._eps = EPS

    @property
    def analytic(self) -> bool:
        return self._jac is not None

    def on(self, used: Mask) -> Function:
        """The same function, with other rows in use."""
        other = copy.copy(self)
        other._unused = None if used.all() else ~used
        return other

    def numerical(self) -> Function:
        other = copy.copy(self)
        other._jac = None
        return other

    def raw(self, params: Floats) -> Floats:
        """The values at all rows. Whatever the function raises is passed on."""
        with np.errstate(all="ignore"):
            return self._read(self._func(params.copy()), "func", self._shape)

    def defined_rows(self, prepared: Prepared, start: Floats) -> tuple[MemoryRows, Mask]:
        """The rows to fit, and those left out because the function's own data are NaN there.

        A NaN in the data passes through arithmetic quietly. One that the arithmetic makes, as in
        log(-1), sets a floating-point flag, and means a bad start instead.
        """
        rows = prepared.index_rows()
        used, missing = rows.used(), prepared.options.missing
        if not np.isfinite(as_matrix(rows.z, used)).all():
            used = (rows := prepared.without_missing(rows)).used()
        flags: list[Any] = []
        with np.errstate(all="ignore", invalid="call", call=lambda *flag: flags.append(flag)):
            values = self._read(self._func(start.copy()), "func", self._shape)
        absent: Mask = np.isnan(values).any(axis=0) & used
        bad = ~np.isfinite(values).all(axis=0) & used
        if missing == "drop" and not flags and (absent != used).any():
            bad &= ~absent
        if bad.any():
            raise not_finite_at_start("func", bad)
        return rows.subset(~absent) if absent.any() else rows, absent

    def values(self, params: Floats) -> Floats | None:
        """None outside the function's domain."""
        return self._attempt(self._func, params, "func", self._shape)

    def start(self, params: Floats) -> Point:
        values = self._masked(self.raw(params))
        if not np.isfinite(lengths(values)).all():
            raise InputError("func is too large at start to be squared. Give better start values.")
        if self._jac is not None:
            with np.errstate(all="ignore"):
                given = self._read(self._jac(params.copy()), "jac", (*self._shape, len(params)))
            if (bad := ~np.isfinite(self._masked(given)).all(axis=(0, 1))).any():
                raise not_finite_at_start("jac", np.asarray(bad))
        if (point := self.point(params, values)) is None:
            raise InputError(
                "func has no finite derivatives at start: it is not finite on either side of a "
                "parameter, or too steep. Give other start values."
            )
        return point

    def point(self, params: Floats, values: Floats, near: Point | None = None) -> Point | None:
        """The values with their derivatives, or None if those are not finite."""
        slopes: list[Slope | None] = [None] * len(params) if near is None else list(near.slopes)
        noise = np.zeros((len(params), len(values)))
        with np.errstate(all="ignore"):
            if self._jac is not None:
                jacobian = self._attempt(self._jac, params, "jac", (*self._shape, len(params)))
                if jacobian is None:
                    return None
            else:
                jacobian = np.empty((len(params), *values.shape))
                for j, last in enumerate(slopes):
                    moved = self._along(params, j)
                    slope = differentiate(moved, values, params[j], self._eps, last)
                    if slope.values is None:
                        return None
                    jacobian[j], noise[j] = slope.values, slope.noise
                    slopes[j] = slope._replace(values=None)
            sizes = lengths(jacobian)
            rounding = self._eps * lengths(values) + EPS * np.abs(params) @ sizes
        if not np.isfinite(rounding).all():
            return None
        return Point(params, values, jacobian, 4 * noise + 16 * EPS * sizes, rounding, (*slopes,))

    def _along(self, params: Floats, j: int) -> Callable[[float], Floats | None]:
        def moved(step: float) -> Floats | None:
            trial = params.copy()
            trial[j] += step
            return self.values(trial)

        return moved

    def _attempt(
        self, call: UserFunction, params: Floats, name: str, shape: tuple[int, ...]
    ) -> Floats | None:
        if not np.isfinite(params).all():
            return None
        with np.errstate(all="ignore"):
            try:
                returned = call(params.copy())
            except (ArithmeticError, ValueError):  # how the math module says NaN and infinity
                return None
            values = self._masked(self._read(returned, name, shape))
            return values if np.isfinite(values.sum()) else None

    def _masked(self, values: Floats) -> Floats:
        if self._unused is not None:
            values[..., self._unused] = 0
        return values

    def _read(self, returned: Any, name: str, shape: tuple[int, ...]) -> Floats:
        """Our own copy, transposed: the function may hand out the same buffer every time."""
        if name == "func" and getattr(returned, "dtype", None) == np.float32:
            self._eps = float(np.finfo(np.float32).eps)
        wanted = "one value for each of the response's"
        wanted += " and each parameter" if name == "jac" else ""
        if returned is None:
            raise InputError(f"{name} must return shape {shape}, {wanted}, but returned None.")
        array = as_floats(returned, f"What {name} returns", ndim=tuple(range(65)))
        if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
            raise InputError(
                f"{name} must return shape {shape}, {wanted}, but returned shape {array.shape}."
            )
        layout = (shape[0], -1, shape[-1]) if name == "jac" else (shape[0], -1)
        return np.array(array.reshape(layout).T, order="C")


def not_finite_at_start(name: str, rows: Mask) -> InputError:
    template = (
        "{subject} is not finite (NaN or infinite) at start in {count:,} row(s); the first is row "
        "{rows[0]}. Give other start values or, if those rows lack data, set the response to NaN "
        "there."
    )
    return row_error("function-not-finite", name, template, rows.sum(), [rows.argmax()])


def missing_note(function: Function, params: Floats, absent: Mask) -> list[str]:
    """Rows that were left out as missing must be NaN at the estimate too."""
    if not absent.any():
        return []
    if (defined := absent & ~np.isnan(function.raw(params)).any(axis=0)).any():
        raise not_finite_at_start("func", defined)
    return [
        f"func is NaN in {absent.sum():,} row(s), the first being row {absent.argmax()}, both at "
        "start and at the estimate. They were taken as missing data."
    ]
