"""Figures and maps. Importing this does not load matplotlib."""

from geohmm.plot.colors import state_colors

__all__ = ["state_colors"]
