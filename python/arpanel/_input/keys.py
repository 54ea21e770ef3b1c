"""Entity, time and cluster columns as codes, and the panel index built from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from arpanel import _core
from arpanel._base.types import Ints, Mask
from arpanel._errors import DataFault, InputError
from arpanel._input.columns.table import Table
from arpanel._input.entity import EntityCodebook, EntityCodes, encode_entity
from arpanel._input.matrices import name_of
from arpanel._input.time.encode import TimeTicks, encode_time

Labelled = tuple[Any, str]  # values, and what to call them


@dataclass(frozen=True)
class Keys:
    rows: int
    entity: EntityCodes | None
    time: TimeTicks | None
    cluster: EntityCodes | None = None

    @classmethod
    def encode(
        cls,
        rows: int,
        entity: Labelled | None,
        time: Labelled | None,
        cluster: Labelled | None = None,
        time_step: Any = None,
    ) -> Keys:
        if time is None and time_step is not None:
            raise InputError("time_step needs a time column: pass time= as well.")
        keys = cls(
            rows,
            entity and encode_entity(*entity),
            time and encode_time(*time, time_step),
            cluster and encode_entity(*cluster),
        )
        for role, codes, _, _ in keys._columns():
            if len(codes) != rows:
                raise InputError(
                    f"{role} has {len(codes):,} values, but the data has {rows:,} rows. "
                    "Pass one value per row."
                )
        return keys

    @classmethod
    def of_arrays(
        cls, rows: int, entity: Any, time: Any, cluster: Any = None, time_step: Any = None
    ) -> Keys:
        def labelled(values: Any, role: str) -> Labelled | None:
            if isinstance(values, str):
                raise InputError(f"{role} must be an array here, not the name {values!r}.")
            return None if values is None else (values, name_of(values, role))

        return cls.encode(
            rows,
            labelled(entity, "entity"),
            labelled(time, "time"),
            labelled(cluster, "cluster"),
            time_step,
        )

    @classmethod
    def of_table(
        cls, table: Table, entity: Any, time: Any, cluster: Any = None, time_step: Any = None
    ) -> Keys:
        group = None if cluster is None else table.resolve(cluster, "cluster")
        return cls.encode(table.n_rows, *find_keys(table, entity, time), group, time_step)

    @property
    def codes(self) -> Ints | None:
        return None if self.entity is None else self.entity.codes

    @property
    def codebook(self) -> EntityCodebook | None:
        return None if self.entity is None else self.entity.codebook

    @property
    def ticks(self) -> Ints | None:
        return None if self.time is None else self.time.ticks

    @property
    def step(self) -> int:
        return 0 if self.time is None else self.time.step

    def _columns(self) -> list[tuple[str, Ints, Mask | None, str]]:
        found = []
        if self.entity is not None:
            found.append(
                ("entity", self.entity.codes, self.entity.missing, self.entity.codebook.name)
            )
        if self.time is not None:
            found.append(("time", self.time.ticks, self.time.missing, self.time.axis.name))
        if self.cluster is not None:
            found.append(
                ("cluster", self.cluster.codes, self.cluster.missing, self.cluster.codebook.name)
            )
        return found

    def incomplete(
        self, missing: str = "drop", *, roles: tuple[str, ...] = ("entity", "time", "cluster")
    ) -> Mask | None:
        """The rows that lack a key."""
        found = None
        for role, _, mask, name in self._columns():
            if role not in roles or mask is None or not mask.any():
                continue
            if missing != "drop":
                raise missing_values(f"The {role} ({name})", int(mask.sum()), int(mask.argmax()))
            found = mask if found is None else found | mask
        return found

    def panel(self, missing: str, threads: int) -> _core.Panel:
        """The index of every row that has a place in it, whatever else that row lacks."""
        if self.rows == 0:
            raise InputError("The data has no rows.")
        unplaced = self.incomplete(missing, roles=("entity", "time"))
        keep = None if unplaced is None else ~unplaced
        try:
            return _core.Panel(self.rows, self.codes, self.ticks, keep, self.step, threads)
        except DataFault as fault:
            raise self.explain(fault) from None

    def advice(self, panel: _core.Panel) -> list[str]:
        """Doubts about the inferred time step."""
        if self.time is None or panel.rows == 0:
            return []
        ticks = (
            self.time.ticks if self.time.missing is None else self.time.ticks[~self.time.missing]
        )
        return self.time.axis.advice(ticks, panel.step, panel.gaps(), panel.gap_counts())

    def clusters(self, panel: _core.Panel) -> Ints | None:
        """One cluster code for each entity."""
        if self.cluster is None:
            return None
        try:
            return panel.clusters(self.cluster.codes)
        except DataFault as fault:
            raise self.explain(fault) from None

    def explain(self, fault: DataFault) -> InputError:
        """The core's complaint about the keys, with the user's names and values."""
        count, row = fault.where[:2]
        who = "the series"
        if self.entity is not None:
            codebook = self.entity.codebook
            who = f"{codebook.name} {codebook.describe(self.entity.codes[row])}"
        if self.time is None or fault.kind == "split-entity":
            name = "cluster" if self.cluster is None else self.cluster.codebook.name
            return InputError(
                f"A cluster must contain whole entities, but {name} changes within {count:,} of "
                f"them; the first is {who}, at row {row}. Cluster by a coarser grouping, or use "
                'cov="driscoll-kraay" for errors that are correlated within periods.'
            )
        axis, other = self.time.axis, fault.where[2]
        first, second = (axis.describe(tick) for tick in self.time.ticks[[row, other]])
        if fault.kind == "duplicate":
            remedy = (
                "pass entity= if this is a panel"
                if self.entity is None
                else "add the column that tells them apart to entity="
            )
            return InputError(
                f"The data has {count:,} duplicate row(s), with a repeated (entity, time); the "
                f"first is {who} at {axis.name} {first}, in rows {row} and {other}. Remove or "
                f"average the duplicates, or {remedy}."
            )
        return InputError(
            f"{count:,} gap(s) in the time ({axis.name}) are not whole multiples of time_step="
            f"{axis.time_step(self.step)!r}; the first is {who}, from {first} to {second}. "
            'Pass a finer time_step, or "observed".'
        )


def find_keys(table: Table, entity: Any, time: Any) -> tuple[Labelled | None, Labelled | None]:
    """The named columns or given arrays, or else the levels of an (entity, time) index."""
    levels: list[Labelled | None] = [None, None]
    if (entity is None or time is None) and (index := table.index_keys()) is not None:
        levels = list(zip(index, table.index_labels(), strict=True))
    who = levels[0] if entity is None else table.resolve(entity, "entity")
    when = levels[1] if time is None else table.resolve(time, "time")
    if who is not None and when is not None and who[1] == when[1]:
        raise InputError(f"The entity and the time are both {who[1]!r}. Pass entity= and time=.")
    return who, when


def missing_values(what: str, count: int, first: int) -> InputError:
    return InputError(
        f"{what} has {count:,} missing value(s) (NaN or null); the first is at row {first}. "
        'Fill or remove them; a fit can also leave such rows out, with missing="drop".'
    )
