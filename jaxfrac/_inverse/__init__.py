"""Parameter identification: from measurements to parameters with error bars."""

from jaxfrac._inverse.fitting import fit
from jaxfrac._inverse.observations import Observations
from jaxfrac._inverse.result import FitResult

__all__ = ["FitResult", "Observations", "fit"]
