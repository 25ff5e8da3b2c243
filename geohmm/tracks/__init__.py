"""Reading and cleaning tracks, the regular time grid, steps and turning angles."""

from geohmm.tracks.checking.suggestion import Route, suggest_route
from geohmm.tracks.checking.track_check import TrackCheck, check_tracks
from geohmm.tracks.fixes.cleaning import Fixes
from geohmm.tracks.fixes.collection import to_collection
from geohmm.tracks.fixes.intake import as_fixes
from geohmm.tracks.fixes.removed import removed_fixes
from geohmm.tracks.geometry.positions import coordinates
from geohmm.tracks.geometry.surface import Surface, wrap_angle
from geohmm.tracks.readers.reading import read_bare, read_tracks
from geohmm.tracks.regular.steps import StepGeometry, bare_steps, step_geometry, with_points
from geohmm.tracks.screening.rules import ScreeningRules, screen_tracks

__all__ = [
    "Fixes",
    "Route",
    "ScreeningRules",
    "StepGeometry",
    "Surface",
    "TrackCheck",
    "as_fixes",
    "bare_steps",
    "check_tracks",
    "coordinates",
    "read_bare",
    "read_tracks",
    "removed_fixes",
    "screen_tracks",
    "step_geometry",
    "suggest_route",
    "to_collection",
    "with_points",
    "wrap_angle",
]
