"""Sandwich covariances from scores that add over groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from arpanel import _core
from arpanel._base.types import Floats, Ints
from arpanel._input.entity import encode_entity
from arpanel._model.estimate import Covariance, Estimate
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import Options


class Scores(NamedTuple):
    outer: Floats  # the summed outer products of the scores of rows or entities
    units: Ints  # how many of those; how many add nothing; and the effects that those absorb
    labels: pd.Index  # of clusters or periods, whose scores are complete only after merging
    sums: Floats  # their scores so far, by label
    information: Floats  # about the variance parameters: collecting it here saves a pass

    @classmethod
    def of(cls, estimate: Estimate, options: Options, s: MemoryRows) -> Scores:
        outer, units, keys, sums = _core.scores(
            s.panel, s.z, estimate, options, s.clusters, s.threads
        )
        codebook = s.codebooks.get("cluster")
        labels = pd.Index(keys) if codebook is None else codebook.labels(keys)
        information = (
            np.empty(0) if estimate.wider else _core.information(s.panel, estimate, s.threads)
        )
        return cls(outer, units, labels, sums, information)

    def merge(self, other: Scores) -> Scores:
        labels, sums = self.labels.append(other.labels), np.vstack([self.sums, other.sums])
        if len(labels):
            codes = encode_entity(labels, "cluster").codes
            _, first, slots = np.unique(codes, return_index=True, return_inverse=True)
            added = np.zeros((len(first), sums.shape[1]))
            np.add.at(added, slots, sums)
            labels, sums = labels[first], added
        information = self.information + other.information
        return Scores(self.outer + other.outer, self.units + other.units, labels, sums, information)

    def covariance(self, estimate: Estimate, options: Options) -> Covariance:
        periods = options.cov == "driscoll-kraay"
        keys = np.array(self.labels if periods else range(len(self.labels)), np.int64)
        sums = np.ascontiguousarray(self.sums)
        return Covariance(*_core.sandwich(estimate, options, self.outer, self.units, keys, sums))
