"""Covariates from vector data: the way to a centre, and the polygon underfoot."""

import os
from collections.abc import Callable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geohmm._errors import GeohmmError, unknown
from geohmm._types import DAY, Floats, Integers
from geohmm.covariates.cubes.files.opening import existing
from geohmm.covariates.frames import Frame, extent
from geohmm.covariates.source import (
    Places,
    Reader,
    Reading,
    Source,
    as_nanoseconds,
    fixes,
    outside_rule,
    time_span,
)
from geohmm.covariates.sources.records import Records, read_table
from geohmm.tracks import Surface, as_fixes, coordinates
from geohmm.tracks.geometry.surface import as_crs

Locator = Callable[[Places, Reading], tuple[Floats, Floats]]
_FIXED_PLACES = (
    "If its points are fixed places, leave their times out, as in gh.Center(places.geometry)."
)


class Center(Source):
    """A place that may attract or repel: adds ``name_distance`` and ``name_angle``.

    The distance, in metres, is to the target's nearest point, and 0 inside a polygon. The angle is
    the turn, in radians, that would point the animal at it.

    Parameters
    ----------
    target
        A pair ``(x, y)``, a shapely geometry, a GeoSeries or GeoDataFrame, or the path of one. Or a
        moving track, with times: one track for all animals, or one for each ``id``. Its position is
        interpolated between its fixes.
    crs
        The target's CRS. By default its own, or else the tracks'.
    outside
        For a fix before or after a moving track: ``"error"`` or ``"missing"``.
    layer
        The layer of a file that has several.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> track = pd.DataFrame({"x": [1000, 1300, 1300], "y": [0, 0, 400]})
    >>> gh.prepare(track, {"den": gh.Center((1000, 0))})["den_distance"].tolist()
    [0.0, 300.0, 500.0]
    """

    suffixes = ("_distance", "_angle")

    def __init__(
        self,
        target: Any,
        *,
        crs: Any = None,
        outside: str = "error",
        layer: str | int | None = None,
    ) -> None:
        self.outside = outside_rule(outside)
        target = read_features(target, layer)
        self.geometry, self.records = None, None
        if _is_track(target):
            target = as_fixes(target)
        if isinstance(target, gpd.GeoDataFrame) and _is_track(target) and "time" in target:
            shared = target["id"].nunique() == 1
            self.records = Records(None if shared else target["id"], as_nanoseconds(target["time"]))
            self.x, self.y = (values[self.records.order] for values in coordinates(target))
        else:
            self.geometry = _as_geometry(target)
        self._bare = not isinstance(target, gpd.GeoDataFrame | gpd.GeoSeries)
        self.crs = as_crs(crs) or (None if self._bare else target.crs)

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        frame = Frame(surface, surface.crs if self._bare and self.crs is None else self.crs)
        locate = self._fixed(frame) if self.records is None else self._moving(frame, self.records)

        def read(places: Places) -> Reading:
            reading = Reading(units={"_distance": frame.tracks.unit}, notes=list(frame.notes))
            distance, heading, _ = frame.tracks.measure(
                places.x, places.y, *locate(places, reading)
            )
            reading.values["_distance"], reading.direction = distance, heading
            reading.absent = np.isnan(distance)
            return reading

        return read

    def _fixed(self, frame: Frame) -> Locator:
        corners = shapely.get_coordinates(self.geometry)
        x, y = frame.back(corners[:, 0], corners[:, 1])
        in_degrees = bool((np.abs(corners) <= [360, 90]).all())
        if np.isnan(x).all() or (frame.own.geographic and not in_degrees):
            raise GeohmmError(
                f"The centre ({extent(corners[:, 0], corners[:, 1])}) has no place in the tracks' "
                f"CRS, {frame.names[0]}. Give x before y, and its own CRS with crs=."
            )
        mapped = frame.tracks.crs is not None and frame.tracks.crs.is_projected
        if self.crs is None and mapped and in_degrees and corners.any():
            frame.notes.append(
                f"The centre's coordinates were taken in the tracks' CRS, {frame.names[0]}. If "
                "they are longitude and latitude, pass crs='EPSG:4326'."
            )
        if len(corners) == 1:
            return lambda places, reading: (x, y)
        from geohmm.covariates.sources.outlines import Outline

        outline = Outline(self.geometry, frame)
        return lambda places, reading: outline.nearest(places.x, places.y)

    def _moving(self, frame: Frame, records: Records) -> Locator:
        x, y = frame.back(self.x, self.y)

        def locate(places: Places, reading: Reading) -> tuple[Floats, Floats]:
            keys = records.keys(places.ids, places.when())
            before, after, share = records.bracket(keys)
            reading.notes += _long_gaps(np.where(np.isnan(share), 0, records.nearest(keys)), places)
            reading.outside = np.isnan(share)
            if reading.outside.any():
                reading.problems.append(
                    f"Found {fixes(reading.outside)} at times that the centre's track does not "
                    f"cover. It runs from {time_span(records.time)}; the fixes span "
                    f"{time_span(places.when())} UTC. {_FIXED_PLACES}"
                )
            return part_way(frame.tracks, x, y, before, after, share)

        return locate


def _long_gaps(away: Floats, places: Places) -> list[str]:
    """A remark on the fixes that are over a day, and over a step, `away` from the centre's own."""
    far = away > np.maximum(DAY, 0 if places.end is None else places.end - places.when())
    if not far.any():
        return []
    return [
        f"It has times, so it was taken for a moving track. For {fixes(far)} its position is a "
        f"guess, up to {away.max() / DAY:.3g} days from any that it has. {_FIXED_PLACES}"
    ]


def part_way(
    surface: Surface, x: Floats, y: Floats, before: Integers, after: Integers, share: Floats
) -> tuple[Floats, Floats]:
    """The points a share of the straight way from some points to others."""
    start_x, start_y = x[before], y[before]
    distance, heading, _ = surface.measure(start_x, start_y, x[after], y[after])
    moved_x, moved_y, _ = surface.move(start_x, start_y, heading, share * distance)
    still = share * distance == 0
    return np.where(still, start_x, moved_x), np.where(still, start_y, moved_y)


class Vector(Source):
    """An attribute of the polygon that holds each fix. Text becomes a factor.

    Parameters
    ----------
    polygons
        A GeoDataFrame, or the path of one.
    column
        The attribute.
    default
        The value for a fix in no polygon.
    outside
        For such a fix, without a default: ``"error"`` or ``"missing"``.
    crs, layer
        The polygons' CRS, in place of any that they state; the layer of a file that has several.

    Examples
    --------
    >>> import geopandas as gpd, pandas as pd, shapely, geohmm as gh
    >>> zones = gpd.GeoDataFrame({"use": ["park"]}, geometry=[shapely.box(0, 0, 1200, 900)])
    >>> track = pd.DataFrame({"x": [1000, 1100, 1300], "y": [100, 100, 400]})
    >>> gh.prepare(track, {"use": gh.Vector(zones, "use", default="farm")})["use"].tolist()
    ['park', 'park', 'farm']
    """

    def __init__(
        self,
        polygons: gpd.GeoDataFrame | str | os.PathLike[str],
        column: str,
        *,
        default: Any = None,
        outside: str = "error",
        crs: Any = None,
        layer: str | int | None = None,
    ) -> None:
        self.outside, self.default = outside_rule(outside), default
        table = read_features(polygons, layer)
        if not isinstance(table, gpd.GeoDataFrame):
            raise GeohmmError(f"gh.Vector takes a GeoDataFrame, not a {type(table).__name__}.")
        if column not in table.columns:
            raise unknown("column", column, table.columns, "the polygons")
        table = table[~(table.geometry.isna() | table.geometry.is_empty)]
        self.polygons, self.crs = np.asarray(table.geometry.array), as_crs(crs) or table.crs
        if not len(table) or (shapely.get_dimensions(self.polygons) < 2).any():
            raise GeohmmError(
                "gh.Vector needs polygons only. Buffer points and lines, or measure the distance "
                "to them with gh.Center."
            )
        self.values = _attribute(table[column], default)

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        frame = Frame(surface, self.crs)
        tree, codes = shapely.STRtree(self.polygons), pd.factorize(self.values)[0]
        west, south, east, north = shapely.total_bounds(self.polygons)
        shapely.prepare(self.polygons)

        def read(places: Places) -> Reading:
            x, y = frame.into(places.x, places.y)
            if frame.own.geographic:
                x = np.where((x < west) | (x > east), west + (x - west) % 360, x)
            point, polygon = tree.query(shapely.points(x, y))
            holds = shapely.intersects_xy(self.polygons[polygon], x[point], y[point])
            point, polygon = point[holds], polygon[holds]
            first = np.full(len(x), len(self.polygons))  # the default follows the polygons' values
            np.minimum.at(first, point, polygon)
            reading = Reading({"": self.values.take(first)}, notes=list(frame.notes))
            disputed = np.bincount(point, codes[polygon] != codes[first[point]], len(x)) > 0
            if disputed.any():
                reading.notes.append(
                    f"Polygons that differ share {fixes(disputed)}: the first won."
                )
            reading.outside = np.asarray(pd.isna(reading.values[""]))
            if reading.outside.any():
                reading.problems.append(
                    f"Found {fixes(reading.outside)} in no polygon (default= gives them a value), "
                    "or in one without a value. The polygons cover "
                    f"{extent(np.array([west, east]), np.array([south, north]))} "
                    f"({frame.names[1]}); the fixes span {extent(places.x, places.y)} "
                    f"({frame.names[0]})."
                )
            return reading

        return read


def _attribute(column: pd.Series, default: Any) -> Any:
    """The polygons' values followed by the default, as floats or as a factor."""
    if pd.api.types.is_numeric_dtype(column) and not isinstance(default, str):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return np.append(numbers, np.nan if default is None else default)
    levels = pd.Categorical(column).categories.tolist()
    levels += [] if default is None or default in levels else [default]
    return pd.Categorical([*column, default], categories=levels)


def read_features(source: Any, layer: str | int | None = None) -> Any:
    """The table in a file. Anything but a path is returned as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = existing(source)
    if {".csv", ".tsv", ".txt", ".xlsx"} & {suffix.lower() for suffix in path.suffixes}:
        return read_table(path)
    try:
        if path.suffix.lower() in (".parquet", ".geoparquet"):
            return gpd.read_parquet(path)
        return gpd.read_file(path, layer=layer)
    except (RuntimeError, ValueError) as error:
        raise GeohmmError(
            f"Could not read {path} ({error}). Read it with GeoPandas, and pass the GeoDataFrame."
        ) from error


def _is_track(target: Any) -> bool:
    """Whether a target is for the reader of tracks: all but geometry without times."""
    if isinstance(target, gpd.GeoDataFrame):
        timed = any(dtype.kind == "M" for dtype in (*target.dtypes, target.index.dtype))
        timed |= bool({"time", "timestamp"} & set(target.columns))
        return timed and len(target) > 1 and bool((target.geom_type.dropna() == "Point").all())
    if isinstance(target, pd.DataFrame):
        return len(target) > 1 or not {"x", "y"} <= set(target.columns)
    return type(target).__module__.startswith("movingpandas")


def _as_geometry(target: Any) -> Any:
    if isinstance(target, gpd.GeoDataFrame | gpd.GeoSeries):
        parts = shapely.get_parts(np.asarray(target.geometry.array))
        target = shapely.geometrycollections(parts)
    elif not isinstance(target, shapely.Geometry):
        try:
            pair = target[["x", "y"]] if isinstance(target, pd.DataFrame | pd.Series) else target
            target = shapely.Point(np.asarray(pair, dtype=float).reshape(2))
        except (KeyError, TypeError, ValueError):
            raise GeohmmError(
                "A centre is a pair (x, y), a shapely geometry, a GeoDataFrame, a track or the "
                f"path of one, not {target!r:.80}."
            ) from None
    corners = shapely.get_coordinates(target)
    if not len(corners) or not np.isfinite(corners).all():
        raise GeohmmError("The centre is empty or has missing coordinates. Check its selection.")
    return target
