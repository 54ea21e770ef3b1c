"""The passes of a fit on a Dask frame, in their order."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from arpanel import _core
from arpanel._base.types import Ints
from arpanel._dask.clock import Clock
from arpanel._dask.faults import ChangedError, without_rows
from arpanel._dask.formula import Formula
from arpanel._dask.layout import Layout, find_layout
from arpanel._dask.parcels import stack
from arpanel._dask.partitioned_rows import PartitionedRows, guess_basis, needs_all_rows
from arpanel._dask.plan import Census, exact_witnesses, find_probe, take_census
from arpanel._dask.reader import KeyReader, Reader
from arpanel._dask.run import current_client
from arpanel._dask.source import Roles, Source
from arpanel._dask.survey import take_survey
from arpanel._errors import DataFault, InputError
from arpanel._input.columns.table import as_table
from arpanel._input.entity import EntityCodebook
from arpanel._input.formula.design import DesignSpec
from arpanel._input.missing import overflow
from arpanel._model.estimate import Estimate
from arpanel._model.names import ModelNames
from arpanel._model.options import Options


class Outcome(NamedTuple):
    data: PartitionedRows
    options: Options
    estimate: Estimate
    labels: ModelNames
    notes: list[str]


def fit_partitions(
    text: str,
    frame: Any,
    entity: Any,
    time: Any,
    cluster: Any,
    time_step: Any,
    asked: Options,
    threads: int,
) -> Outcome:
    if not isinstance(getattr(frame, "_meta", None), pd.DataFrame):
        raise InputError(f"The data must be a data frame, not a Dask {type(frame).__name__}.")
    if asked.cov == "pcse":
        raise needs_all_rows('cov="pcse"')
    names = as_table(frame._meta)
    roles = Roles.of(names, entity, time, cluster)
    if roles.time is None and time_step is not None:
        raise InputError("time_step needs a time column: pass time= as well.")
    formula = Formula.read(text, names)
    columns = [*roles.columns, *formula.columns()]
    try:
        found = _fit(Source(frame, columns), roles, formula, time_step, asked, threads)
    except ChangedError:
        # Dask skips a join or an alignment whose columns are not read, and with it a shuffle.
        # The keys alone then come in other partitions, so the plan must read all the columns.
        source = Source(frame, columns, narrows=False)
        found = _fit(source, roles, formula, time_step, asked, threads)
    return found._replace(labels=replace(found.labels, entity_key=entity, time_key=time))


def _fit(
    source: Source, roles: Roles, formula: Formula, time_step: Any, asked: Options, threads: int
) -> Outcome:
    probe = find_probe(source, roles, threads)
    formula = formula.tried_on(probe)
    observed = isinstance(time_step, str) and time_step.strip().lower() == "observed"
    census = take_census(source, roles, formula, observed, threads)
    clock, ticks = None, np.empty(0, np.int64)
    if roles.time is not None:
        clock, ticks = Clock.learn(census.times[0]["time"], roles.time.name, time_step)
    layout = find_layout(source, roles.entity, census.outlines, threads)

    # Clusters that are the entities need no sums kept by label.
    keys = KeyReader(
        replace(roles, cluster=None) if roles.cluster == roles.entity else roles, clock
    )
    try:
        data = _first_pass(layout, keys, formula, probe, census, asked, threads)
        notes = _advice(data, ticks)
        options = asked.for_entities(data.survey.sizes.total())
        estimate = data.fit(options)
    except DataFault:
        raise overflow() from None
    spec = data.reader.spec
    labels = ModelNames(
        *(spec.response, spec.names, spec),
        EntityCodebook(roles.entity.name) if roles.entity else None,  # each group has its own codes
        clock.axis if clock else None,
        roles.cluster.name if roles.cluster else None,
    )
    return Outcome(data, options, estimate, labels, notes)


def _first_pass(
    layout: Layout,
    keys: KeyReader,
    formula: Formula,
    probe: pd.DataFrame,
    census: Census,
    asked: Options,
    threads: int,
) -> PartitionedRows:
    """The census only guesses the step and the levels. Where it was wrong, the pass is redone."""
    series = keys.roles.entity is None
    alone = (series or len(layout.slots) == 1) and current_client() is None
    options = asked.for_entities(1) if series else asked

    def exact_spec() -> DesignSpec:
        found = exact_witnesses(layout, keys, formula, threads) if formula.categorical else []
        try:
            return formula.spec(probe, found, asked.absorbs_intercept)
        except InputError as error:
            raise without_rows(error) from None

    spec = None
    if census.witnesses:
        with suppress(InputError):
            spec = formula.spec(probe, census.witnesses[0], asked.absorbs_intercept)
    exact = spec is None
    reader = Reader(keys, spec or exact_spec(), asked.missing, threads if alone else 1)
    while True:
        request = _first_request(guess_basis(reader, probe), options)
        survey = take_survey(layout, reader, formula, request, threads)
        if survey.moments is None:
            raise InputError(f"No rows are left: each of the {layout.rows:,} has a missing value.")
        if survey.few:
            frames, z = zip(*survey.few, strict=True)
            formula.check_rowwise(reader.spec, stack(frames), np.vstack(z))
        planned, clock = reader, reader.keys.clock
        if clock is not None and clock.inferred:
            step = clock.step * math.gcd(*survey.gaps) or 1
            if step != clock.step:
                reader = replace(reader, keys=replace(keys, clock=replace(clock, step=step)))
        if not exact and not all(seen.all() for seen in survey.levels.values()):
            spec, exact = exact_spec(), True
            if spec.levels != reader.spec.levels:
                reader = replace(reader, spec=spec)
        if reader is planned:
            known = {request: survey.moments}
            return PartitionedRows(layout, reader, replace(survey, few=[]), probe, threads, known)


class _RequestedError(Exception):
    """Stops a fit at its first request for moments."""


def _first_request(basis: bytes, options: Options) -> bytes:
    def stop(request: bytes) -> NoReturn:
        raise _RequestedError(request)

    try:
        _core.fit_source(stop, basis, options, 1)
    except _RequestedError as stopped:
        return bytes(stopped.args[0])
    raise AssertionError("a fit asks for moments")


def _advice(data: PartitionedRows, ticks: Ints) -> list[str]:
    clock = data.reader.keys.clock
    if clock is None:
        return []
    gaps, counts = np.array(sorted(data.survey.gaps.items()), np.int64).reshape(-1, 2).T
    return clock.axis.advice(ticks, clock.step, gaps, counts)
