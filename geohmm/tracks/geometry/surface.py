"""Distances and headings on the surface that a coordinate reference system describes."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from geohmm._errors import GeohmmError, option
from geohmm._types import Floats

MAP_UNITS = "map units"
# Marks coordinates as planar where their values alone would pass for degrees.
PLANAR = 'LOCAL_CS["planar",LOCAL_DATUM["unknown",0],UNIT["map units",1]]'
_WORTH_A_THREAD = 200_000  # geodesics


def wrap_angle(angle: ArrayLike) -> Floats:
    """Bring angles in radians into (-pi, pi]. Those already there are returned exactly.

    >>> wrap_angle([-np.pi, 0.5, 2 * np.pi]).round(3).tolist()
    [3.142, 0.5, 0.0]
    """
    given = np.asarray(angle, dtype=float)
    wrapped = given - 2 * np.pi * np.round(given / (2 * np.pi))
    return np.where((wrapped <= -np.pi) | (wrapped > np.pi), np.pi, wrapped)


def as_crs(crs: Any) -> pyproj.CRS | None:
    """Anything that pyproj accepts, or ``"planar"``, as a CRS."""
    if crs is None or isinstance(crs, pyproj.CRS):
        return crs
    try:
        return pyproj.CRS.from_user_input(PLANAR if crs == "planar" else crs)
    except pyproj.exceptions.CRSError:
        raise GeohmmError(
            f"{option('crs', crs)} is not a coordinate reference system. Pass one such as "
            "'EPSG:4326' (longitude and latitude), 'EPSG:32633' or 'planar'."
        ) from None


class Surface:
    """The geometry of a CRS: geodesic for longitude and latitude, planar otherwise.

    Distances are in metres, whatever the unit of the CRS; without a CRS they are in the unit of
    the coordinates. Headings are radians anticlockwise from east, or from the x axis of a
    projection. The methods broadcast their arguments, and NaN in gives NaN out.

    >>> distance, leaving, arriving = Surface("EPSG:4326").measure(179.5, 0, -179.5, 0)
    >>> round(float(distance)), float(leaving)
    (111319, 0.0)
    """

    def __init__(self, crs: Any = None) -> None:
        self.crs = as_crs(crs)
        self.geographic = False
        self.unit = MAP_UNITS
        # Degrees (if geographic) or metres in one unit of the coordinates.
        self._scale = 1.0
        if self.crs is None or self.crs.axis_info[0].unit_name == MAP_UNITS:
            return
        if self.crs.is_geocentric or len(self.crs.axis_info) < 2:
            raise GeohmmError(
                f"The CRS {self.crs.name!r} has no horizontal plane. Convert the tracks to "
                "EPSG:4326 first."
            )
        self.geographic = self.crs.is_geographic
        self.unit = "m"
        self._scale = self.crs.axis_info[0].unit_conversion_factor
        if self.geographic:
            self._scale = round(float(np.degrees(self._scale)), 12)
        self._geod: Any = self.crs.get_geod()

    def measure(
        self, x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike
    ) -> tuple[Floats, Floats, Floats]:
        """The distance between points, and the heading at the start and at the end.

        The headings are NaN where the distance is zero.
        """
        x0, y0, x1, y1 = _broadcast(x0, y0, x1, y1)
        if self.geographic:
            ends = (value * self._scale for value in (x0, y0, x1, y1))
            leaving, arriving, distance = _geodesic(self._geod.inv, *ends)
            leaving, arriving = _heading(leaving), _heading(arriving)
        else:
            distance = np.hypot(x1 - x0, y1 - y0) * self._scale
            leaving = arriving = wrap_angle(np.arctan2(y1 - y0, x1 - x0))
        moved = distance > 0
        return distance, np.where(moved, leaving, np.nan), np.where(moved, arriving, np.nan)

    def move(
        self, x: ArrayLike, y: ArrayLike, heading: ArrayLike, distance: ArrayLike
    ) -> tuple[Floats, Floats, Floats]:
        """Where a straight move ends, and the heading on arrival."""
        x, y, heading, distance = _broadcast(x, y, heading, distance)
        if self.geographic:
            start = (x * self._scale, y * self._scale, 90 - np.degrees(heading))
            end_x, end_y, azimuth = _geodesic(self._geod.fwd, *start, distance)
            end_x, end_y, arriving = end_x / self._scale, end_y / self._scale, _heading(azimuth)
        else:
            reach = distance / self._scale
            end_x, end_y = x + reach * np.cos(heading), y + reach * np.sin(heading)
            arriving = wrap_angle(heading)
        lost = 0 * (end_x + end_y)  # NaN where either is
        return end_x + lost, end_y + lost, arriving + lost

    def cartesian(self, x: Floats, y: Floats) -> Floats:
        """A row for each position, such that straight distances are quick and within 1% of true.

        That holds up to 2,000 km, and across the antimeridian and the poles.
        """
        if not self.geographic:
            return np.column_stack([x, y]) * self._scale
        longitude, latitude = np.radians(x * self._scale), np.radians(y * self._scale)
        radius, across = (2 * self._geod.a + self._geod.b) / 3, np.cos(latitude)
        axes = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
        return np.asarray(radius * np.column_stack(axes))

    def north(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The heading of true north: pi/2, except where a projection turns the meridians."""
        x, y = _broadcast(x, y)
        if not self._is_map():
            return np.where(np.isnan(x + y), np.nan, np.pi / 2)
        return self._probe(x, y, azimuth=0)[1]

    def distortion(self, x: ArrayLike, y: ArrayLike) -> float:
        """The largest relative error of a short distance on the map, at a sample of the points."""
        x, y = _broadcast(x, y)
        known = np.isfinite(x + y)
        if self.geographic or not self._is_map() or not known.any():
            return 0.0
        x, y = x[known], y[known]
        sample = np.array([x.argmin(), x.argmax(), y.argmin(), y.argmax(), len(x) // 2])
        scale = self._probe(x[sample], y[sample], azimuth=np.arange(0, 180, 45)[:, None])[0]
        return float(np.abs(np.nan_to_num(scale, nan=np.inf) - 1).max())

    def _is_map(self) -> bool:
        """Whether the axes are tied to the Earth by a projection or a rotation of the pole."""
        if self.crs is None or self.crs.geodetic_crs is None:
            return False
        return not self.geographic or self.crs.is_derived

    def _probe(self, x: Floats, y: Floats, azimuth: ArrayLike) -> tuple[Floats, Floats]:
        """The length and heading, on the map, of one metre on the ground along an azimuth."""
        assert self.crs is not None
        to_globe, globe = _globe(self.crs.srs)
        longitude, latitude = to_globe.transform(x, y)
        heading = np.radians(90 - np.asarray(azimuth))
        with np.errstate(invalid="ignore"):  # points outside the projection come back infinite
            ends = [globe.move(longitude, latitude, heading, half)[:2] for half in (-0.5, 0.5)]
            back, ahead = (to_globe.transform(*end, direction="INVERSE") for end in ends)
            return self.measure(*back, *ahead)[:2]


@lru_cache(maxsize=32)
def _globe(definition: str) -> tuple[Any, Surface]:
    """The transformer from a CRS to the longitude and latitude under it, and their surface."""
    base: Any = pyproj.CRS(definition).geodetic_crs
    base = base.source_crs if base.is_derived else base
    return pyproj.Transformer.from_crs(definition, base, always_xy=True), Surface(base)


def _broadcast(*values: ArrayLike) -> tuple[Floats, ...]:
    return tuple(np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values)))


def _geodesic(solve: Any, *arrays: Floats) -> list[Floats]:
    """Call a pyproj geodesic solver on arrays of any shape."""
    shape = np.shape(arrays[0])
    solve = partial(solve, return_back_azimuth=False)
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    flat = [array.item() if array.size == 1 else array.ravel() for array in arrays]
    if arrays[0].size < _WORTH_A_THREAD:
        return [np.reshape(result, shape) for result in solve(*flat)]
    with ThreadPoolExecutor(2) as threads:
        halves = threads.map(solve, *(np.array_split(array, 2) for array in flat))
    return [np.concatenate(parts).reshape(shape) for parts in zip(*halves, strict=True)]


def _heading(azimuth: Floats) -> Floats:
    return wrap_angle(np.radians(90 - azimuth))
