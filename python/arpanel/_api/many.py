"""Independent fits by group, in parallel inside the core."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from arpanel import _core
from arpanel._base.lazy import pd
from arpanel._base.types import Floats, Ints, Mask
from arpanel._errors import DataFault, InputError, warn
from arpanel._input.blocks import Blocks, pick_columns
from arpanel._input.entity import encode_entity
from arpanel._input.formula.design import Design
from arpanel._input.keys import Keys
from arpanel._model.estimate import boundary_notes, variance_notes
from arpanel._model.options import ErrorModel, Options, read_options
from arpanel._model.prepare import Prepared, prepare_formula

_FIGURES = ("rho", "sigma_eps", "sigma_mu", "variance_ratio", "loglik")
_OTHERS = ("nobs", "n_entities", "time_step", "converged", "note", "error")


def fit_many(
    formula: str,
    data: Any,
    by: Any,
    entity: Any = None,
    time: Any = None,
    *,
    effects: str | None = None,
    method: str = "reml",
    rho: float | None = None,
    variance_ratio: float | None = None,
    rho_method: str | None = None,
    first_observation: str = "keep",
    cov: str | None = None,
    cluster: Any = None,
    bandwidth: int | None = None,
    time_step: Any = None,
    missing: str = "drop",
    threads: int | None = None,
) -> pd.DataFrame:
    """One independent `fit` for each group of `by`; the other keywords are those of `fit`.

    The frame has a row for each group: the coefficients, their standard errors (`se_<term>`),
    the variance parameters, `note` for what `fit` would warn of, and `error` for why a group
    failed. Both are None when there is nothing to say.
    """
    given = dict(locals())
    options = read_options(given)
    if by is None:
        raise InputError("by must be a column name or an array, with the group of each row.")
    prepared = prepare_formula(options, given, strict=False)
    keys, design, lacking = prepared.keys, prepared.design, prepared.excluded
    groups = keys.coded["by"]
    if keys.rows == 0:
        raise InputError("The data has no rows.")
    if groups.missing is not None and (count := groups.missing.sum()):
        warn(f"{count:,} row(s) have no {groups.codebook.name} and belong to no group.")
    if stateful := design.spec and design.spec.stateful_terms:
        warn(f"{', '.join(stateful)}: computed over all groups together, not within each.")
    clash = set(design.names) & {*_FIGURES, *_OTHERS, *(f"se_{name}" for name in design.names)}
    if clash:
        raise InputError(f"The term {min(clash)!r} has the name of an output column. Rename it.")

    found = _core.fit_many(
        groups.codes,
        keys.codes("entity"),
        keys.ticks,
        None if lacking is None else ~lacking,
        keys.step,
        keys.origin,
        keys.codes("cluster"),
        Blocks.of((*design.blocks, design.y), design.precision),
        options,
    )
    if (gaps := np.nan_to_num(found["gaps"])).any():
        # A misread time column shows best in the group with the most gaps.
        rows = groups.codes == found["group"][gaps.argmax()]
        rows = rows if lacking is None else rows & ~lacking
        for note in keys.advice(keys.panel(rows, 1)):
            warn(note)
    changed = dict(_changed_terms(found, prepared))
    if changed:
        names = ", ".join([*dict.fromkeys(name for own in changed.values() for name in own)][:20])
        warn(
            f"In {len(changed):,} group(s), dropped columns change the meaning of {names}, as "
            'when a group lacks the base level. See the column "note" before comparing groups.'
        )
    frame = _frame(found, design, keys, options, changed)
    # A group none of whose rows has an entity and a time never reached the core.
    codes = found["group"]
    if lacking is not None:
        codes = np.unique(groups.codes if groups.missing is None else groups.codes[~groups.missing])
        lost = ~np.isin(codes, found["group"])
        frame = frame.set_axis(found["group"]).reindex(codes)
        frame.loc[lost, ["converged", "note", "error"]] = [False, None, "No row has all its keys."]
    counts = frame[["nobs", "n_entities"]].fillna(0).astype("int64")
    frame = frame.assign(**{str(name): counts[name] for name in counts}).astype({"converged": bool})
    return frame.set_axis(groups.codebook.labels(codes))


def _changed_terms(found: dict[str, Any], prepared: Prepared) -> Iterator[tuple[int, list[str]]]:
    """For each group that has some, the terms whose coefficients take in those of dropped ones."""
    keys, design, options = prepared.keys, prepared.design, prepared.options
    dropped = np.isnan(found["params"])
    dropped &= ~dropped.all(axis=1, keepdims=True)  # a failed group has no coefficients
    if not dropped.any():
        return
    codes = keys.coded["by"].codes
    used = ~np.isnan(design.y)
    rows = np.flatnonzero(used if prepared.excluded is None else used & ~prepared.excluded)
    groups = np.flatnonzero(_drop_more_than_zeros(dropped, found["group"], rows, prepared))
    wanted = found["group"][groups]
    rows = rows[np.isin(codes[rows], wanted)]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    starts, ends = (np.searchsorted(codes[rows], wanted, side) for side in ("left", "right"))
    for g, start, end in zip(groups, starts, ends, strict=True):
        own = rows[start:end]
        x = np.column_stack([block[own] for block in design.blocks])
        complete: Mask = ~np.asarray(np.isnan(x).any(axis=1))
        if options.effects == "fixed" or options.drop_first:
            # These remove directions from the columns, and so can make them collinear.
            entity, ticks = (
                None if k is None else k[own] for k in (keys.codes("entity"), keys.ticks)
            )
            panel = _core.Panel(len(own), entity, ticks, complete, found["step"][g], 1)
            effects = "fixed" if options.effects == "fixed" else "none"
            model = ErrorModel(found["rho"][g], 0.0, effects, options.drop_first)
            x = _core.transform(panel, (x,), model, 1)
            complete = ~np.isnan(x[:, 0])
        if (involved := _involved(x[complete], dropped[g])).any():
            yield int(g), [design.names[j] for j in np.flatnonzero(~dropped[g])[involved]]


def _drop_more_than_zeros(dropped: Mask, groups: Ints, rows: Ints, prepared: Prepared) -> Mask:
    """Which groups drop a column that is not zero, or with fixed effects constant in each entity.

    The other drops are the common ones, and change no meaning.
    """
    keys, codes = prepared.keys, prepared.keys.coded["by"].codes[rows]
    units = None
    if prepared.options.effects == "fixed":
        entity = codes if keys.entity is None else keys.entity.codes[rows]
        units = encode_entity((codes, entity), "entity").codes
    found = np.zeros(len(groups), bool)
    columns = np.flatnonzero(dropped.any(axis=0)).tolist()
    for j, column in zip(columns, pick_columns(prepared.design.blocks, columns), strict=True):
        values, level = column[rows], np.zeros(len(rows))
        if units is not None:
            level[units] = values
            level = level[units]
        found |= dropped[:, j] & np.isin(groups, codes[values != level])
    return found


def _involved(x: Floats, dropped: Mask) -> Mask:
    """Which of the kept columns are needed to write the dropped ones."""
    x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    x /= np.maximum(np.linalg.norm(x, axis=0), 1)
    kept, rest = x[:, ~dropped], x[:, dropped]
    weights = np.linalg.lstsq(kept, rest, rcond=None)[0]
    # A weight that is no larger than what the others leave unexplained is rounding error.
    noise = 1e-7 + 10 * np.linalg.norm(rest - kept @ weights, axis=0)
    return np.asarray((np.abs(weights) > noise).any(axis=1))


def _frame(
    found: dict[str, Any],
    design: Design,
    keys: Keys,
    options: Options,
    changed: dict[int, list[str]],
) -> pd.DataFrame:
    names, params, errors = design.names, found["params"], found["std_errors"]
    count = len(params)
    reasons = np.full(count, None, dtype=object)
    for group, error in found["failures"].items():
        reasons[group] = _reason(error, design, keys)

    notes = np.full(count, None, dtype=object)
    unusual = np.isnan(errors).any(axis=1) | (found["variance_ratio"] == 0) & options.free_ratio
    unusual |= (found["rho_at_bound"] == 1) | (found["converged"] == 0)
    for g in np.flatnonzero(unusual & ~np.isnan(found["rho"])).tolist():
        said = boundary_notes(
            options.for_entities(found["n_entities"][g]),
            found["rho"][g],
            found["variance_ratio"][g],
            found["rho_at_bound"][g] == 1,
            found["converged"][g] == 1,
        )
        if dropped := [names[j] for j in np.flatnonzero(np.isnan(params[g]))]:
            said.append(f"Dropped as collinear: {', '.join(dropped)}.")
        kept = np.flatnonzero(~np.isnan(params[g]))
        terms, unbounded = [names[j] for j in kept], found["unbounded"].get(g, ())
        said += variance_notes(terms, errors[g, kept], options.cov, unbounded)
        if g in changed:
            said.append(
                f"That changes the meaning of {', '.join(changed[g])}, which here take in the "
                "effects of the dropped terms, as when the base level is absent."
            )
        notes[g] = " ".join(said) or None

    ticks, which = np.unique(found["step"], return_inverse=True)
    steps = [keys.time.axis.time_step(step) if keys.time else 1 for step in ticks]
    columns = dict(zip(names, params.T, strict=True))
    columns |= {f"se_{name}": values for name, values in zip(names, errors.T, strict=True)}
    columns |= {name: found[name] for name in (*_FIGURES, "nobs", "n_entities")}
    columns |= {"time_step": np.array(steps)[which], "converged": found["converged"] == 1}
    texts = {"note": pd.Series(notes, dtype=object), "error": pd.Series(reasons, dtype=object)}
    return pd.DataFrame(columns | texts)


def _reason(error: Exception, design: Design, keys: Keys) -> str:
    if not isinstance(error, DataFault) or not error.rows:
        return str(error)
    if error.check != "cell":
        return str(keys.explain(error))
    name = (*design.names, design.response)[error.column]
    return f"{name} is missing or not finite at row {error.rows[0]}."
