"""Moving points and directions between the tracks' CRS and a source's."""

from functools import lru_cache

import numpy as np
import pyproj

from geohmm._errors import GeohmmError, reading
from geohmm._types import Floats
from geohmm.tracks import Surface
from geohmm.tracks.geometry.surface import MAP_UNITS

WGS84 = pyproj.CRS("EPSG:4326")


class Frame:
    """The link from the tracks' CRS to a source's. Where one is unknown, it is taken as the other.

    Only points move: a source is never resampled.
    """

    def __init__(self, tracks: Surface, crs: pyproj.CRS | None) -> None:
        own = Surface(crs)
        self.notes: list[str] = []
        self.names = crs_name(tracks), crs_name(own)
        if _on_earth(own) and not _on_earth(tracks):
            if own.geographic:
                raise GeohmmError(
                    "It is in longitude and latitude, but the tracks have no CRS and are not in "
                    f"degrees. Give them theirs, as in {reading(crs='EPSG:32633')}."
                )
            self.notes.append(f"The tracks have no CRS, so its own was assumed ({crs_name(own)}).")
            tracks = own
        elif _on_earth(tracks) and not _on_earth(own):
            self.notes.append(
                f"It has no CRS, so the tracks' was assumed ({crs_name(tracks)}). Set it with "
                "crs=, or pass the whole Dataset if that holds it."
            )
            own = tracks
        self.tracks, self.own = tracks, own
        self._transformer = None
        if own.crs is not None and tracks.crs is not None and _on_earth(own):
            ends = tracks.crs.srs, own.crs.srs
            self._transformer = None if _are_the_same(*ends) else transformer(*ends)

    def into(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points of the tracks in the source's CRS: NaN where they have no image there."""
        return self._transform(x, y, "FORWARD")

    def back(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points of the source in the tracks' CRS."""
        return self._transform(x, y, "INVERSE")

    def heading(self, direction: Floats, x: Floats, y: Floats) -> Floats:
        """Directions from the source's x axis as headings of the tracks, at the tracks' points."""
        if self._transformer is None:
            return direction
        # Carrying a short arrow across is right for projections that do not keep angles, too.
        start = self.into(x, y)
        tail, tip = (self.back(*self.own.move(*start, direction, half)[:2]) for half in (-0.5, 0.5))
        return self.tracks.measure(*tail, *tip)[1]

    def _transform(self, x: Floats, y: Floats, direction: str) -> tuple[Floats, Floats]:
        if self._transformer is None:
            return x, y
        # pyproj takes an array of one element for a scalar, which NumPy deprecates.
        xs, ys = (x.item(), y.item()) if x.size == 1 else (x, y)
        moved = np.array(self._transformer.transform(xs, ys, direction=direction)).reshape(2, -1)
        moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
        return moved[0], moved[1]


def globe(tracks: Surface) -> Frame:
    """The link to longitude and latitude, whose x axis is true east. A bare plane keeps its own."""
    return Frame(tracks, _base(tracks.crs.srs) if tracks.crs and _on_earth(tracks) else None)


def on_sphere(longitude: Floats, latitude: Floats) -> Floats:
    """Degrees as unit vectors, along a new last axis."""
    east, north = np.radians(longitude), np.radians(latitude)
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


def extent(x: Floats, y: Floats) -> str:
    """The box around some points, for a message."""
    known = np.isfinite(x + y)
    if not known.any():
        return "no valid position"
    x, y = x[known], y[known]
    return f"x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to {y.max():.8g}"


def _on_earth(surface: Surface) -> bool:
    return surface.unit != MAP_UNITS and surface.crs is not None and not surface.crs.is_engineering


def crs_name(surface: Surface) -> str:
    """A CRS in a few words."""
    return _crs_name(surface.crs.srs) if surface.crs and _on_earth(surface) else "no CRS"


@lru_cache(maxsize=64)
def _crs_name(definition: str) -> str:
    crs = pyproj.CRS(definition)
    code = crs.to_json_dict().get("id")
    if code:
        return f"{code['authority']}:{code['code']}"
    if crs.name not in ("unknown", "undefined"):
        return crs.name
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else None
    return method or ("longitude and latitude" if crs.is_geographic else definition[:80])


@lru_cache(maxsize=64)
def _base(definition: str) -> pyproj.CRS:
    base = pyproj.CRS(definition).geodetic_crs
    base = base.source_crs if base is not None and base.is_derived else base
    if base is None or base.prime_meridian is None or base.prime_meridian.longitude != 0:
        return WGS84
    return base if base.axis_info[0].unit_name.lower() == "degree" else WGS84


@lru_cache(maxsize=64)
def _are_the_same(one: str, other: str) -> bool:
    return pyproj.CRS(one).equals(pyproj.CRS(other), ignore_axis_order=True)


@lru_cache(maxsize=64)
def transformer(start: str, end: str) -> pyproj.Transformer:
    """Between two definitions, with x first. It is kept, because making one takes milliseconds."""
    return pyproj.Transformer.from_crs(start, end, always_xy=True)
