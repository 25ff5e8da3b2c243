"""The plane, in metres, in which one animal is smoothed, and error ellipses on the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import ArrayLike, NDArray

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.covariates.frames import transformer
from geohmm.tracks import Surface, wrap_angle

_TOLERATED_DISTORTION = 0.03
_CORNERS = 64


def _unit(crs: pyproj.CRS | None) -> float:
    """Metres, or for a geographic CRS radians, in one unit of the coordinates."""
    return 1.0 if crs is None else float(crs.axis_info[0].unit_conversion_factor)


def _globe(crs: Any) -> Surface:
    return Surface(crs if crs.is_geographic else crs.geodetic_crs)


def _to_globe(crs: Any, x: Floats, y: Floats) -> Any:
    if crs.is_geographic:
        return x, y
    return transformer(crs.srs, crs.geodetic_crs.srs).transform(x, y)


def _distortion(crs: Any, x: Floats, y: Floats) -> Floats:
    """Metres on the ground per metre of a projected CRS, along its x and its y axis."""
    if crs is None or crs.geodetic_crs is None:
        return np.ones((len(x), 2))
    here, metre = _to_globe(crs, x, y), 1 / _unit(crs)
    ends = [_to_globe(crs, x + metre, y), _to_globe(crs, x, y + metre)]
    return np.column_stack([_globe(crs).measure(*here, *end)[0] for end in ends])


def _is_distorted(distortion: Floats) -> bool:
    # The median, because one wild fix far outside a UTM zone says nothing of the rest.
    return bool((np.median(np.abs(distortion - 1), axis=0) > _TOLERATED_DISTORTION).any())


@dataclass(frozen=True)
class LocalProjection:
    """A plane in metres around a set of points.

    A projected CRS keeps its own axes. Longitude and latitude, or a projection whose scale is over
    3% off at the points (Web Mercator, say), go to an azimuthal equidistant projection about the
    points' centre, which is safe across the antimeridian and the poles.

    >>> plane = LocalProjection.around([179.9, -179.9], [0, 0], "EPSG:4326")
    >>> plane.to_plane([179.9, -179.9], [0, 0])[:, 0].round()
    array([-11132.,  11132.])
    """

    crs: pyproj.CRS | None
    centre: tuple[float, float] | None  # longitude and latitude; None keeps the CRS's own axes

    @classmethod
    def around(cls, x: ArrayLike, y: ArrayLike, crs: Any) -> "LocalProjection":
        """The plane for points `x`, `y` in `crs` (None for plain planar coordinates)."""
        surface, xs, ys = Surface(crs), _floats(x), _floats(y)
        xs, ys = xs[np.isfinite(xs + ys)], ys[np.isfinite(xs + ys)]
        some = slice(0, None, len(xs) // 50 + 1)
        if not (surface.geographic or _is_distorted(_distortion(surface.crs, xs[some], ys[some]))):
            return cls(surface.crs, None)
        radians = _unit(_globe(surface.crs).crs)
        lon, lat = np.array(_to_globe(surface.crs, xs, ys)) * radians
        equator, axis = np.mean(np.cos(lat) * np.exp(1j * lon)), np.mean(np.sin(lat))
        centre = np.array([np.angle(equator), np.arctan2(axis, abs(equator))]) / radians
        return cls(surface.crs, (float(centre[0]), float(centre[1])))

    def to_plane(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Rows of plane coordinates, in metres, for points in the CRS."""
        if self.centre is None:
            return np.column_stack([_floats(x), _floats(y)]) * _unit(self.crs)
        return self._from_globe(*_to_globe(self.crs, _floats(x), _floats(y)))

    def from_plane(self, points: Floats) -> tuple[Floats, Floats]:
        """The x and y in the CRS of rows of plane coordinates."""
        x, y = points.T
        if self.centre is None or self.crs is None:
            return x / _unit(self.crs), y / _unit(self.crs)
        x, y, _ = _globe(self.crs).move(*self.centre, np.arctan2(y, x), np.hypot(x, y))
        if not self.crs.is_geographic and (base := self.crs.geodetic_crs) is not None:
            x, y = transformer(base.srs, self.crs.srs).transform(x, y)
        return x, y

    def compass_axes(self, x: Floats, y: Floats) -> Floats:
        """At each point, the plane's vectors for a metre to the true east and to the true north."""
        if self.centre is None:
            north = Surface(self.crs).north(x, y)
            sin, cos = np.sin(north), np.cos(north)
            return np.column_stack([sin, -cos, cos, sin]).reshape(-1, 2, 2)
        here = _to_globe(self.crs, x, y)
        return self._metres_along(here, _globe(self.crs).north(*here))

    def grid_axes(self, x: Floats, y: Floats) -> Floats:
        """At each point, the plane's vectors for a metre along the CRS's x axis and its y axis."""
        if self.centre is None or self.crs is None:
            return np.tile(np.eye(2), (len(x), 1, 1))
        if self.crs.is_geographic:
            return self._metres_along((x, y), np.full(len(x), np.pi / 2))
        metre = 1 / _unit(self.crs)
        ends = np.stack([self.to_plane(x + metre, y), self.to_plane(x, y + metre)], axis=1)
        return (ends - self.to_plane(x, y)[:, None]) / _distortion(self.crs, x, y)[:, :, None]

    def describe_errors(self, x: Floats, y: Floats, covariance: Floats) -> dict[str, Floats]:
        """``sd_x``, ``sd_y`` and ``correlation`` along the CRS's axes, in metres.

        `covariance` has a row of (xx, xy, yy) in the plane for each point `x`, `y` of the CRS.
        """
        inverse = np.linalg.inv(self.grid_axes(x, y))
        local = inverse.mT @ covariance[:, [0, 1, 1, 2]].reshape(-1, 2, 2) @ inverse
        sd_x, sd_y = np.sqrt(np.maximum([local[:, 0, 0], local[:, 1, 1]], 0.0))
        product = sd_x * sd_y
        correlation = np.divide(local[:, 0, 1], product, out=0 * product, where=product > 0)
        return {"sd_x": sd_x, "sd_y": sd_y, "correlation": np.clip(correlation, -1.0, 1.0)}

    def _from_globe(self, lon: Floats, lat: Floats) -> Floats:
        assert self.centre is not None
        distance, heading, _ = _globe(self.crs).measure(*self.centre, lon, lat)
        heading = np.nan_to_num(heading)  # the centre itself has none
        return np.column_stack([distance * np.cos(heading), distance * np.sin(heading)])

    def _metres_along(self, here: tuple[Floats, Floats], up: Floats) -> Floats:
        """The plane's vectors for a metre to the right of the heading `up`, and along it."""
        ends = [_globe(self.crs).move(*here, heading, 1.0)[:2] for heading in (up - np.pi / 2, up)]
        points = np.stack([self._from_globe(*end) for end in ends], axis=1)
        return points - self._from_globe(*here)[:, None]


def _floats(values: ArrayLike) -> Floats:
    return np.atleast_1d(np.asarray(values, dtype=float))


def error_ellipses(
    x: ArrayLike,
    y: ArrayLike,
    sd_x: ArrayLike,
    sd_y: ArrayLike,
    correlation: ArrayLike = 0.0,
    crs: Any = None,
    *,
    level: float = 0.95,
) -> NDArray[np.object_]:
    """Polygons in `crs` that each hold a normally distributed position with probability `level`.

    `x` and `y` are the centres in `crs`; `sd_x` and `sd_y` are metres along its axes (east and
    north for longitude and latitude). A row with a missing value gives None. An ellipse on the
    antimeridian stays whole, with longitudes that run past 180.

    >>> round(error_ellipses([0], [0], [100], [50])[0].bounds[2])
    245
    """
    if not 0 < level < 1:
        raise GeohmmError(f"level is a probability between 0 and 1, such as 0.95; got {level!r}.")
    table = np.column_stack(np.broadcast_arrays(*map(_floats, (x, y, sd_x, sd_y, correlation))))
    known = np.isfinite(table).all(axis=1)
    xs, ys, across, up, rho = table[known].T[:, :, None]
    if (across < 0).any() or (up < 0).any() or (np.abs(rho) > 1).any():
        raise GeohmmError("An ellipse needs sd_x and sd_y of at least 0 and a correlation in ±1.")
    turn, radius = np.linspace(0, 2 * np.pi, _CORNERS, False), np.sqrt(-2 * np.log1p(-level))
    dx = radius * across * np.cos(turn)
    dy = radius * up * (rho * np.cos(turn) + np.sqrt(1 - rho**2) * np.sin(turn))
    polygons = np.full(len(table), None, dtype=object)
    if known.any():
        ring = _shifted(Surface(crs), xs, ys, dx, dy)
        polygons[known] = shapely.polygons(np.stack(ring, axis=-1))
    return polygons


def _shifted(
    surface: Surface, x: Floats, y: Floats, dx: Floats, dy: Floats
) -> tuple[Floats, Floats]:
    """A column of centres, each moved by a row of offsets in metres."""
    unit = _unit(surface.crs)
    if surface.geographic:
        lon, lat, _ = surface.move(x, y, np.arctan2(dy, dx), np.hypot(dx, dy))
        return x + wrap_angle((lon - x) * unit) / unit, lat
    scale = _distortion(surface.crs, x[:, 0], y[:, 0])
    scale = unit * (scale if _is_distorted(scale) else np.ones_like(scale))
    return x + dx / scale[:, :1], y + dy / scale[:, 1:]
