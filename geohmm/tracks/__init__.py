"""Reading and cleaning tracks, the regular time grid, steps and turning angles."""

from geohmm.tracks.cleaning import Fixes
from geohmm.tracks.collection import to_collection
from geohmm.tracks.fixes import as_fixes
from geohmm.tracks.positions import coordinates
from geohmm.tracks.reading import read_fixes, read_tracks
from geohmm.tracks.steps import StepGeometry, bare_steps, step_geometry, with_points
from geohmm.tracks.surface import Surface, wrap_angle

__all__ = [
    "Fixes",
    "StepGeometry",
    "Surface",
    "as_fixes",
    "bare_steps",
    "coordinates",
    "read_fixes",
    "read_tracks",
    "step_geometry",
    "to_collection",
    "with_points",
    "wrap_angle",
]
