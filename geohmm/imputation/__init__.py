"""Location error: a correlated random walk smoother, its draws, and their pooled fits."""

from geohmm.imputation.ctcrw import fit_ctcrw
from geohmm.imputation.draws import Draws
from geohmm.imputation.error_models import ArgosClass, ErrorEllipse, ErrorSD
from geohmm.imputation.land import LandMask
from geohmm.imputation.multiple import fit_imputations
from geohmm.imputation.pooled import PooledFit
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
    "PooledFit",
    "Smoother",
    "error_ellipses",
    "fit_ctcrw",
    "fit_imputations",
    "speed_filter",
]
