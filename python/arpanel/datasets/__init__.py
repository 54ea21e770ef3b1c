"""Example data."""

from __future__ import annotations

from importlib import resources

from arpanel._base.lazy import pd

__all__ = ["grunfeld"]


def grunfeld() -> pd.DataFrame:
    """Investment of ten US firms, 1935-1954 (Grunfeld 1958), as distributed with R's plm.

    Columns: `firm`, `year`, `inv` (gross investment), `value` (market value) and `capital`.
    """
    with resources.files(__name__).joinpath("grunfeld.csv").open("rb") as file:
        return pd.read_csv(file)
