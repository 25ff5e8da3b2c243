"""Location error: the correlated random walk smoother and the tracks drawn from it."""

from geohmm.imputation.ctcrw import fit_ctcrw
from geohmm.imputation.draws import Draws
from geohmm.imputation.error_models import ArgosClass, ErrorEllipse, ErrorSD
from geohmm.imputation.land import LandMask
from geohmm.imputation.projection import LocalProjection, error_ellipses
from geohmm.imputation.screening import speed_filter
from geohmm.imputation.smoother import Smoother

__all__ = [
    "ArgosClass",
    "Draws",
    "ErrorEllipse",
    "ErrorSD",
    "LandMask",
    "LocalProjection",
    "Smoother",
    "error_ellipses",
    "fit_ctcrw",
    "speed_filter",
]
