"""The comparison of fitted models."""

from __future__ import annotations

from arpanel._base.lazy import pd
from arpanel._diagnostics.compare import table
from arpanel._errors import InputError
from arpanel._results.panel import PanelResult


def compare(*results: PanelResult, **named: PanelResult) -> pd.DataFrame:
    """Likelihoods, AIC and BIC of fits to the same rows, and a likelihood-ratio test of each
    against the one before it, where one is a special case of the other.

    The rows are "model 1", "model 2", ..., or have the names of the keywords. Fits whose
    likelihoods cannot be compared, such as REML fits of other regressors, are an error.
    """
    fits = {f"model {at + 1}": it for at, it in enumerate(results)} | named
    for name, it in fits.items():
        if not isinstance(it, PanelResult):
            raise InputError(
                f"compare() takes the results of fit, fit_arrays and fit_nonlinear, each as an "
                f"argument; {name} is a {type(it).__name__}."
            )
    if len(fits) < 2:
        raise InputError("compare() needs at least two results.")
    return table([it._fit for it in fits.values()], [*fits])
