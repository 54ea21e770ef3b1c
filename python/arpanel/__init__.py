"""Panel regression with an individual effect and AR(1) errors."""

from ._errors import ArpanelError, ArpanelWarning, EstimationError, InputError

__all__ = ["ArpanelError", "ArpanelWarning", "EstimationError", "InputError"]
