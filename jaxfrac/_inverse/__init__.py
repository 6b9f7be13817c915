"""Parameter identification: from measurements to parameters with error bars."""

from .fitting import fit
from .observations import Observations
from .result import FitResult

__all__ = ["FitResult", "Observations", "fit"]
