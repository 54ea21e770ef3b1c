"""The rows behind a result, wherever they are.

Diagnostics are written once, as functions of a `Sample` of whole entities. `Data` says how to run
such a function over all the rows: directly when they are in memory, by partition on Dask.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from arpanel._estimate import Covariance, Estimate
from arpanel._settings import ErrorModel, Settings

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

    from arpanel._sample import Sample
    from arpanel._types import Floats

Addable = TypeVar("Addable", bound=Any)


class Data(Protocol):
    @property
    def step(self) -> int:
        """Ticks per time step."""

    @property
    def n_dropped(self) -> int:
        """Rows left out for a missing value."""

    def checked(self) -> Data:
        """These rows, once it is sure that they are still the ones that were fitted."""

    def fit(self, settings: Settings) -> Estimate: ...

    def fit_each(self, settings: Sequence[Settings]) -> list[Estimate]:
        """Several fits, which share their passes over the rows."""

    def covariance(self, estimate: Estimate, settings: Settings) -> Covariance: ...

    def information(self, model: ErrorModel) -> Floats:
        """The expected information about the variance parameters."""

    def derive(self, change: Callable[[Sample], Sample]) -> Data:
        """The same rows with other columns."""

    def total(self, of: Callable[[Sample], Addable]) -> Addable: ...

    def per_entity(self, of: Callable[[Sample], pd.DataFrame]) -> pd.DataFrame:
        """`of` gives one row for each entity, labelled by `Sample.entity_index`."""

    def per_row(self, of: Callable[[Sample], NDArray[Any]], dtype: type = float) -> Any:
        """A vector in the caller's row order."""

    def row_frame(self, of: Callable[[Sample], Floats], columns: Sequence[str]) -> Any:
        """A frame in the caller's row order, from a matrix."""

    def containing(self, entities: Any) -> Sample:
        """All the rows of the entities with these labels, where they exist, and perhaps others."""

    def in_memory(self, purpose: str) -> Sample:
        """All the rows at once, or an InputError that names `purpose`."""

    def to_state(self) -> dict[str, Any]: ...
