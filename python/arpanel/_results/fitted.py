"""Everything that a panel result holds, as the diagnostics take it."""

from __future__ import annotations

from typing import Any, NamedTuple

from arpanel._data import Data
from arpanel._estimate import Covariance, Estimate
from arpanel._input.labels import Labels
from arpanel._settings import ErrorModel, Settings


class Fitted(NamedTuple):
    data: Data
    settings: Settings
    estimate: Estimate
    covariance: Covariance
    labels: Labels
    notes: tuple[str, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.labels.terms[j] for j in self.estimate.kept)

    @property
    def dropped_terms(self) -> tuple[str, ...]:
        kept = set(self.estimate.kept)
        # An intercept that is there only for Baltagi and Li's rho was never the user's term.
        if self.settings.effects == "fixed" and not self.settings.absorbs_intercept:
            kept |= {j for j, name in enumerate(self.labels.terms[:1]) if name in ("", "Intercept")}
        return tuple(name for j, name in enumerate(self.labels.terms) if j not in kept)

    @property
    def model(self) -> ErrorModel:
        e = self.estimate
        return ErrorModel(e.rho, e.variance_ratio, e.effects, e.drop_first)

    def held(self) -> Settings:
        """GLS on all rows, with rho and the variance ratio held at their estimates."""
        e = self.estimate
        ratio = e.variance_ratio if e.effects == "random" else None
        return Settings(e.effects, rho=e.rho, variance_ratio=ratio)

    def to_state(self) -> dict[str, Any]:
        return {
            "data": self.data.to_state(),
            "settings": dict(vars(self.settings)),
            "estimate": self.estimate._asdict(),
            "covariance": self.covariance._asdict(),
            "labels": self.labels.to_state(),
            "notes": self.notes,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Fitted:
        from arpanel._dask.detached import Detached
        from arpanel._sample import Sample

        kind = Detached if state["data"]["kind"] == "detached" else Sample
        return cls(
            kind.from_state(state["data"]),
            Settings(**state["settings"]),
            Estimate(**state["estimate"]),
            Covariance(**state["covariance"]),
            Labels.from_state(state["labels"]),
            state["notes"],
        )
