"""A group of whole entities as a `MemoryRows`, with the checks that data in memory gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from arpanel._base.types import Floats
from arpanel._dask.clock import Clock
from arpanel._dask.source import Roles
from arpanel._input.columns.distinct import Array
from arpanel._input.entity import EntityCodebook, encode_entity
from arpanel._input.formula.design import DesignSpec
from arpanel._input.keys import Keys
from arpanel._input.missing import screened
from arpanel._model.memory_rows import MemoryRows


@dataclass(frozen=True)
class GroupRows(MemoryRows):
    """The codes of its entities and clusters are its own; their labels are everyone's."""

    cluster_codebook: EntityCodebook | None = None


class Checksum(NamedTuple):
    """Sums of the columns, to within what the order of the rows can change."""

    sums: Floats
    slack: Floats

    def matches(self, other: Checksum) -> bool:
        with np.errstate(invalid="ignore"):
            return not (np.abs(self.sums - other.sums) > self.slack).any()


class Reading(NamedTuple):
    sample: GroupRows  # its panel is empty if no row is complete
    checksum: Checksum


@dataclass(frozen=True)
class KeyReader:
    roles: Roles
    clock: Clock | None

    def __call__(self, frame: pd.DataFrame) -> Keys:
        entity, time, cluster = self.roles.entity, self.roles.time, self.roles.cluster
        return Keys(
            len(frame),
            encode_entity(*entity.of(frame)) if entity else None,
            self.clock.read(time.of(frame)[0]) if time and self.clock else None,
            encode_entity(*cluster.of(frame)) if cluster else None,
        )


@dataclass(frozen=True)
class Reader:
    keys: KeyReader
    spec: DesignSpec
    missing: str
    threads: int

    def __call__(self, frame: pd.DataFrame) -> Reading:
        keys, threads = self.keys(frame), self.threads
        excluded = keys.incomplete(self.missing)
        design = self.spec.apply(frame, response=True, exclude=excluded)
        if self.missing == "raise":
            design.refuse_missing()
        panel = placed = keys.panel(self.missing, threads)
        if keys.cluster is not None and excluded is not None:
            panel = placed.subset(~excluded, threads)
        clusters = keys.clusters(panel)

        z = (*design.blocks, design.y)
        checksum, finite = _checksum(z, keys)
        if not finite and panel.rows:
            names = (*self.spec.names, self.spec.response)
            panel = panel.subset(screened(panel, z, names, self.missing, threads)[0], threads)
            clusters = keys.clusters(panel)
        sample = GroupRows(
            *(panel, placed, design.blocks, design.y, threads, keys.codebook, clusters),
            keepalive=design.keepalive,
            cluster_codebook=keys.cluster.codebook if keys.cluster else None,
        )
        return Reading(sample, checksum)

    def openings(self) -> list[str]:
        """How the messages of the checks above start, in their order."""
        time, spec = self.keys.roles.time, self.spec
        names = (*spec.names, spec.response)
        return [
            *([f"The time ({time.name}) is"] if time else []),
            *("The entity (", "The time (", "The cluster ("),
            *(f"Column {name!r} " for name in spec.variables),
            *(f"The term {expr} has" for expr in spec.factors),
            *(f"The term {expr} " for expr in spec.factors),
            *(f"The term {product.label} " for product in spec.products),
            *(f"{name} has # missing" for name in spec.variables if name not in names),
            *("The data has # duplicate", "# gap(s)", "A cluster must"),
            *(f"{name} is not finite" for name in names),
            *(f"{name} has # missing" for name in names),
        ]


def _checksum(z: tuple[Floats, ...], keys: Keys) -> tuple[Checksum, bool]:
    """The sums double as the search for NaN and infinity."""
    columns: list[Array] = [block.reshape(keys.rows, -1) for block in z]
    if keys.time is not None:
        ticks, missing = keys.time.ticks, keys.time.missing
        columns.append((ticks if missing is None else np.where(missing, 0, ticks))[:, None])
    sums, sizes, finite = [], [], True
    with np.errstate(all="ignore"):
        for block in columns:
            total = block.sum(axis=0, dtype=np.float64)
            if not np.isfinite(total).all():
                block, finite = np.where(np.isfinite(block), block, 0), False
                total = block.sum(axis=0)
            sums.append(total)
            sizes.append(np.abs(total) + np.abs(block[::61]).mean(axis=0) * len(block))
        return Checksum(np.concatenate(sums), 1e-11 * np.concatenate(sizes)), finite
