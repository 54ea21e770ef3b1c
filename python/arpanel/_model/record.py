"""Everything that a panel result holds, as the diagnostics take it."""

from __future__ import annotations

from typing import Any, NamedTuple

from arpanel._model.estimate import Covariance, Estimate
from arpanel._model.names import ModelNames
from arpanel._model.options import ErrorModel, Options
from arpanel._model.rows import Rows


class FitRecord(NamedTuple):
    data: Rows
    options: Options
    estimate: Estimate
    covariance: Covariance
    labels: ModelNames
    notes: tuple[str, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.labels.terms[j] for j in self.estimate.kept)

    @property
    def dropped_terms(self) -> tuple[str, ...]:
        kept = set(self.estimate.kept)
        # An intercept that is there only for Baltagi and Li's rho was never the user's term.
        if self.options.effects == "fixed" and not self.options.absorbs_intercept:
            kept |= {j for j, name in enumerate(self.labels.terms[:1]) if name in ("", "Intercept")}
        return tuple(name for j, name in enumerate(self.labels.terms) if j not in kept)

    @property
    def model(self) -> ErrorModel:
        e = self.estimate
        return ErrorModel(e.rho, e.variance_ratio, e.effects, e.drop_first)

    def held(self) -> Options:
        """GLS on all rows, with rho and the variance ratio held at their estimates."""
        e = self.estimate
        ratio = e.variance_ratio if e.effects == "random" else None
        return Options(e.effects, rho=e.rho, variance_ratio=ratio)

    def to_state(self) -> dict[str, Any]:
        return {
            "data": self.data.to_state(),
            "settings": dict(vars(self.options)),
            "estimate": self.estimate._asdict(),
            "covariance": self.covariance._asdict(),
            "labels": self.labels.to_state(),
            "notes": self.notes,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FitRecord:
        from arpanel._model.absent_rows import AbsentRows
        from arpanel._model.memory_rows import MemoryRows

        kind = AbsentRows if state["data"]["kind"] == "detached" else MemoryRows
        return cls(
            kind.from_state(state["data"]),
            Options(**state["settings"]),
            Estimate(**state["estimate"]),
            Covariance(**state["covariance"]),
            ModelNames.from_state(state["labels"]),
            state["notes"],
        )
