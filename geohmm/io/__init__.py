"""Results in files: GIS layers, saved fits and the HTML report."""

from geohmm.io.exporting import export, to_trajectories
from geohmm.io.reporting import report
from geohmm.io.saving import load, save

__all__ = ["export", "load", "report", "save", "to_trajectories"]
