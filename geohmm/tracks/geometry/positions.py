"""Coordinates: getting them out of a table, and checking them against their CRS."""

from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from geohmm._collector import paused_collector
from geohmm._errors import GeohmmError, Note, counted, option, reading
from geohmm._types import Floats, Integers, Mask
from geohmm.partitions import Held, Partitions, on_whole_study, study_total
from geohmm.partitions.order_statistics import quantiles
from geohmm.tracks.geometry.surface import MAP_UNITS, Surface, as_crs

LONGITUDE_LATITUDE = pyproj.CRS("EPSG:4326")
_NO_POSITION = (0, 999, -999, 9999, -9999, 99999, -99999)
_MISSING, _POINT = shapely.GeometryType.MISSING, shapely.GeometryType.POINT


def coordinates(table: gpd.GeoDataFrame) -> tuple[Floats, Floats]:
    """The x and y of a table of points, in its CRS; NaN where the geometry is missing or empty.

    >>> table = gpd.GeoDataFrame(geometry=[shapely.Point(1, 2), None])
    >>> coordinates(table)
    (array([ 1., nan]), array([ 2., nan]))
    """
    geometry = np.asarray(table.geometry.array)
    kinds = shapely.get_type_id(geometry)
    others = geometry[(kinds != _POINT) & (kinds != _MISSING)]
    others = others[~shapely.is_empty(others)]
    if len(others):
        raise GeohmmError(
            f"Tracks need one point a row, but the geometry holds a {others[0].geom_type}. "
            "Use the table or layer that holds the fixes as points."
        )
    bounds = shapely.bounds(geometry)  # unlike get_x, this accepts empty points
    return bounds[:, 0].copy(), bounds[:, 1].copy()


def points(x: Floats, y: Floats, crs: Any) -> Any:
    """A geometry array of points, missing where a coordinate is."""
    with paused_collector():
        geometry = shapely.points(x, y)
    geometry[np.isnan(x + y)] = None
    return gpd.array.GeometryArray(geometry, crs=crs)


def fit_degrees(x: Floats, y: Floats) -> Mask:
    """Which positions lie in the range of longitude and latitude."""
    return (np.abs(x) <= 360) & (np.abs(y) <= 90)


def settle_crs(x: Floats, y: Floats, crs: pyproj.CRS | None, notes: list[str]) -> Any:
    """The CRS of known positions: the declared one if it can be right, else the likely one."""
    inside = fit_degrees(x, y)
    fitting, total = study_total((int(inside.sum()), len(inside)))
    if crs is None:
        if fitting < total and degree_sized(y, x):
            text = (
                "The coordinates were taken as planar, but look like latitude in x and longitude "
                f"in y. If so, swap them with {reading('x', 'y')}."
            )
            notes.append(Note(text, "assumed"))
        return _likely_crs(fitting, total, notes)
    surface = Surface(crs)
    if surface.geographic and not inside.all() and crs.axis_info[0].unit_name != "grad":
        raise _not_degrees(x, y, ~inside)
    if surface.unit == MAP_UNITS:
        return crs if 2 * fitting > total else None
    if crs.is_projected and fitting == total and degree_sized(x, y):
        text = (
            f"The CRS is {crs.name}, but the coordinates look like degrees. If they are, step "
            "lengths are wrong: set the CRS to 'EPSG:4326'."
        )
        notes.append(Note(text, "assumed"))
    return crs


def _likely_crs(fitting: int, total: int, notes: list[str]) -> pyproj.CRS | None:
    if fitting == total:
        text = (
            "The coordinates have no CRS and were taken as longitude and latitude. To settle it, "
            f"use {reading(crs='EPSG:4326')}, or {option('crs', 'planar')} if they are not degrees."
        )
        notes.append(Note(text, "assumed"))
        return LONGITUDE_LATITUDE
    if 2 * fitting <= total:
        return None
    text = (
        f"The coordinates have no CRS and were taken as planar, because "
        f"{counted(total - fitting, 'position')} of {total:,} cannot be degrees. If the "
        f"rest are degrees, remove those rows; if not, use {reading(crs='planar')}."
    )
    notes.append(Note(text, "assumed"))
    return as_crs("planar")


def degree_sized(x: Floats, y: Floats) -> bool:
    """Whether the values fit degrees, and as metres would make a typical move under 10 cm."""
    known = np.isfinite(x + y)
    if known.sum() < 2 or not fit_degrees(x, y)[known].all():
        return False
    return float(np.median(np.hypot(np.diff(x[known]), np.diff(y[known])))) < 0.1


def _not_degrees(x: Floats, y: Floats, outside: Mask) -> GeohmmError:
    first = int(outside.argmax())
    if fit_degrees(y, x).all() and outside.mean() > 0.1:
        cure = f"Longitude and latitude look swapped: name them with {reading('x', 'y')}."
    elif outside.mean() > 0.5:
        cure = (
            "They look like metres rather than degrees: give their CRS, as in "
            f"{reading(crs='EPSG:32633')}, or {option('crs', 'planar')}."
        )
    else:
        cure = "Correct or remove those rows."
    return GeohmmError(
        f"{counted(int(outside.sum()), 'position')} of {len(x):,} cannot be degrees, such as "
        f"longitude {x[first]:.10g}, latitude {y[first]:.10g}: a latitude lies within 90 of zero "
        f"and a longitude within 360. {cure}"
    )


def placeholders(x: Floats, y: Floats, animal: Integers) -> Mask:
    """Which fixes, in track order, are a tag's (0, 0) or (-9999, -9999) for "no position".

    Such a point counts as a real place when the tracks come within a few long steps of it, as
    simulated tracks and those in local coordinates do.
    """
    suspect: Mask = x == y
    suspect[suspect] = np.isin(x[suspect], _NO_POSITION)
    if not (values := study_total(set(np.unique(x[suspect]).tolist()))):
        return suspect
    real = ~suspect & np.isfinite(x + y)
    steps = np.hypot(np.diff(x[real]), np.diff(y[real]))[np.diff(animal[real]) == 0]
    nearest = {at: [np.hypot(x[real] - at, y[real] - at).min(initial=np.inf)] for at in values}
    return suspect & np.isin(x, on_whole_study(_out_of_reach, nearest, Held(steps)))


def _out_of_reach(nearest: dict[float, list[float]], steps: Partitions[Floats]) -> list[float]:
    reach = 5 * quantiles(steps, 0.95) if steps.total(len) else np.inf
    return [value for value, distances in nearest.items() if min(distances) > reach]
