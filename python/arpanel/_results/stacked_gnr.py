"""The stacked Gauss-Newton regression of a fitted system."""

from __future__ import annotations

from typing import Any

from arpanel._base.lazy import pd
from arpanel._base.types import Floats
from arpanel._report.summary import figure
from arpanel._storage import Stored


class StackedGNR(Stored):
    """The whitened residuals of all equations, regressed on the whitened derivatives."""

    _state: dict[str, Any]

    def __init__(
        self, terms: tuple[str, ...], root: Floats, effects: Floats, total: float, df_resid: int
    ) -> None:
        state = {"terms": terms, "root": root, "effects": effects, "total": total}
        vars(self)["_state"] = state | {"df_resid": df_resid}

    @property
    def params(self) -> pd.Series[float]:
        """The step b that the regression would take: 0 at the estimate, but for rounding."""
        s = self._state
        return pd.Series(s["root"] @ s["effects"], index=list(s["terms"]), name="params")

    @property
    def explained_ss(self) -> float:
        """The sum of squares that the derivatives explain: 0 at the estimate, but for rounding."""
        return float(self._state["effects"] @ self._state["effects"])

    @property
    def df_resid(self) -> int:
        """Rows times equations, less the free parameters."""
        return int(self._state["df_resid"])

    @property
    def s2(self) -> float:
        """The residual sum of squares over `df_resid`: near 1 if Sigma is right."""
        return (float(self._state["total"]) - self.explained_ss) / self.df_resid

    @property
    def cov(self) -> pd.DataFrame:
        """s2 times the classical covariance of the estimates."""
        root, terms = self._state["root"], list(self._state["terms"])
        return pd.DataFrame(self.s2 * (root @ root.T), index=terms, columns=terms)

    def __repr__(self) -> str:
        return (
            f"Stacked Gauss-Newton regression\nexplained_ss = {figure(self.explained_ss)}, "
            f"s2 = {figure(self.s2)}, df_resid = {self.df_resid:,}"
        )

    def _to_state(self) -> dict[str, Any]:
        return self._state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> StackedGNR:
        return cls(**state)
