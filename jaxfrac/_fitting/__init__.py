"""Parameter identification: from measurements to parameters with error bars."""

from .data.observations import Observations
from .fitting import fit
from .report.result import FitResult

__all__ = ["FitResult", "Observations", "fit"]
