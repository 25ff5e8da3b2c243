"""Land masks, and the local redrawing of positions that fall on land."""

import hashlib
import os
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
from numpy.typing import ArrayLike

from geohmm._errors import GeohmmError, reading, warn
from geohmm._types import Floats, Mask, Times
from geohmm.covariates import Raster
from geohmm.covariates.cubes.axes import Rectilinear
from geohmm.covariates.cubes.files.formats import format_of
from geohmm.covariates.cubes.files.opening import open_cube
from geohmm.covariates.frames import transformer
from geohmm.covariates.source import Places
from geohmm.covariates.sources.features import read_features
from geohmm.ctcrw.walk import StateSpace
from geohmm.tracks import Surface

_FAR_FROM_ORIGIN = 100_000
_ATTEMPTS = 30
_ATTEMPTS_PER_WIDENING = 10
# GEOS builds the index of a prepared polygon on first use, which is not safe in two threads.
_GEOS = threading.Lock()


class LandMask:
    """Where an animal cannot be, as polygons or as a raster.

    `source` is a GeoDataFrame, a GeoSeries or a shapely polygon; a two-dimensional DataArray of
    ones (land) and zeros, such as ``elevation > 0``; or the path of either kind. Polygons with no
    CRS are taken to be in that of the points. Empty cells and places off the raster are not land.

    >>> LandMask(shapely.box(0, 0, 10, 10)).contains([5, 15], [5, 5])
    array([ True, False])
    """

    def __init__(self, source: Any) -> None:
        self._kind: _Polygons | _Cells
        if isinstance(source, LandMask):
            self._kind = source._kind
            return
        if isinstance(source, str | os.PathLike):
            source = _read(Path(source))
        self._kind = _Cells(source) if hasattr(source, "dims") else _Polygons(source)

    def contains(self, x: ArrayLike, y: ArrayLike, crs: Any = None) -> Mask:
        """Whether each point, given in `crs`, is on land. A missing point is not."""
        xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        land, known = np.zeros(xs.shape, bool), np.isfinite(xs + ys)
        if known.any():
            system = Surface(crs).crs
            land[known] = self._kind.contains(xs[known], ys[known], system)
        return land

    def crossed(self, x: Floats, y: Floats, end_x: Floats, end_y: Floats, crs: Any = None) -> Mask:
        """Whether each step, given in `crs` and straight in that of the mask, touches land."""
        return self._kind.crossed(np.array([x, end_x]), np.array([y, end_y]), Surface(crs).crs)

    @property
    def fingerprint(self) -> str:
        """A hash of the mask that is the same in every process."""
        return self._kind.fingerprint


def _read(path: Path) -> Any:
    if not path.exists():
        raise GeohmmError(f"There is no land mask at {str(path)!r}. Check the path.")
    is_raster = format_of(str(path)) or path.suffix.lower() == ".vrt"
    return open_cube(path) if is_raster else read_features(path)


class _Polygons:
    def __init__(self, source: Any) -> None:
        if not isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry):
            raise GeohmmError(
                "land= takes polygons (a GeoDataFrame, a GeoSeries or a shapely polygon), a "
                f"DataArray of ones and zeros, or a path to either; got {type(source).__name__}."
            )
        shapes = source if isinstance(source, shapely.Geometry) else np.asarray(source.geometry)
        parts = shapely.get_parts(shapely.get_parts(shapes))
        self.parts = parts[~shapely.is_empty(parts)]
        kinds = {part.geom_type for part in self.parts}
        if kinds != {"Polygon"}:
            found = ", ".join(sorted(kinds - {"Polygon"})) or "no geometry"
            raise GeohmmError(
                f"A land mask needs polygons, but this one holds {found}. A coastline has no "
                "inside: use land polygons."
            )
        self.crs = getattr(source, "crs", None)
        self.tree = shapely.STRtree(self.parts)
        self.bounds = shapely.total_bounds(self.parts)
        content = b"".join([_wkt(self.crs), *shapely.to_wkb(self.parts)])
        self.fingerprint = hashlib.sha256(content).hexdigest()

    def _placed(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> tuple[Floats, Floats, bool]:
        """Points in the mask's own coordinates, and whether those are degrees."""
        if self.crs is not None and self.crs != crs:
            if crs is None or crs.geodetic_crs is None:
                raise GeohmmError(
                    f"The land mask is in {self.crs.name} but the tracks have no CRS. Give theirs "
                    f"with {reading('crs')}."
                )
            x, y = transformer(crs.srs, self.crs.srs).transform(x, y)
        elif self.crs is None and crs is not None:
            self._check_fits(x, y, crs)
        if degrees := (system := self.crs or crs) is not None and system.is_geographic:
            x = (x - self.bounds[0]) % 360 + self.bounds[0]  # a mask may run from 0 to 360
        return x, y, degrees

    def _check_fits(self, x: Floats, y: Floats, crs: pyproj.CRS) -> None:
        """Polygons in degrees beside tracks in metres, or the reverse, would hold no point."""
        size = np.abs(self.bounds).reshape(2, 2).max(axis=0)
        far = crs.is_projected and (np.hypot(x, y) > _FAR_FROM_ORIGIN).all() and np.size(x) > 0
        if (far and (size <= (360, 90)).all()) or (crs.is_geographic and size[1] > 360):
            raise GeohmmError(
                f"The mask has no CRS, and its coordinates are not those of the tracks' "
                f"({crs.name}). Give it its own, as in gpd.GeoSeries([polygon], crs='EPSG:4326')."
            )

    def crossed(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> Mask:
        x, y, degrees = self._placed(x, y, crs)
        steps = np.arange(count := x.shape[1])
        if degrees:  # a step over the mask's seam is tried on both sides of it
            turn = 360 * np.round((x[0] - x[1]) / 360)
            over = np.flatnonzero(turn)
            x = np.hstack([[x[0], x[1] + turn], [x[0, over] - turn[over], x[1, over]]])
            y, steps = np.hstack([y, y[:, over]]), np.append(steps, over)
        lines = shapely.linestrings(np.stack([x.T, y.T], axis=2))
        line, part = self.tree.query(lines)
        with _GEOS:
            shapely.prepare(self.parts[np.unique(part)])
            touching = shapely.intersects(self.parts[part], lines[line])
        return np.bincount(steps[line[touching]], minlength=count) > 0

    def contains(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> Mask:
        x, y, _ = self._placed(x, y, crs)
        point, part = self.tree.query(shapely.points(x, y))
        with _GEOS:
            shapely.prepare(self.parts[np.unique(part)])
            inside = shapely.intersects_xy(self.parts[part], x[point], y[point])
        return np.bincount(point[inside], minlength=len(x)) > 0


class _Cells:
    def __init__(self, source: Any) -> None:
        self.raster = Raster(source.compute(), outside="missing", classes=False)
        cube = self.raster.cube
        values = cube.packing.unpack(np.unique(cube.array.values))
        odd = values[~np.isin(values, (0, 1)) & ~np.isnan(values)]
        if len(odd) or cube.times is not None:
            found = f"values such as {odd[0]:g}" if len(odd) else "a time axis"
            raise GeohmmError(
                f"A raster mask is one layer of ones (land) and zeros, but this has {found}. "
                "Pass a comparison, such as land=elevation > 0."
            )
        if not (values == 1).any():
            warn("The raster mask has no cell of land. Check that 1 is not its no-data value.")
        axes = [cube.array[name].values for name in cube.array.coords]
        arrays = [cube.array.values, *(axis for axis in axes if axis.dtype.kind in "iuf")]
        content = b"".join([_wkt(cube.crs), *(array.tobytes() for array in arrays)])
        self.fingerprint = hashlib.sha256(content).hexdigest()
        self.said: set[str] = set()

    def crossed(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> Mask:
        return self._outlines.crossed(x, y, crs)

    @cached_property
    def _outlines(self) -> _Polygons:
        """Each run of land cells along a row, as a box."""
        cube = self.raster.cube
        if not isinstance(grid := cube.grid, Rectilinear):
            raise GeohmmError(
                "Steps cannot be kept off a raster mask on a curvilinear grid. Pass polygons."
            )
        values = cube.packing.unpack(cube.array.transpose(*grid.dims).values)
        land = np.pad(values[np.ix_(grid.y.order, grid.x.order)] == 1, [(0, 0), (1, 1)])
        row, column = np.nonzero(np.diff(land))
        (west, east), row = grid.x.edges[column].reshape(-1, 2).T, row[::2]
        boxes = shapely.box(west, grid.y.edges[row], east, grid.y.edges[row + 1])
        return _Polygons(gpd.GeoSeries(boxes, crs=cube.crs))

    def contains(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> Mask:
        places = Places(None, x, y, time=None, end=None, origin=None, column=lambda _: None)
        reading = self.raster.bind(Surface(crs))(places)
        for note in sorted(set(reading.notes) - self.said):
            self.said.add(note)
            warn(f"The land mask: {note}")
        return np.asarray(reading.values[""] == 1)


def _wkt(crs: Any) -> bytes:
    return b"" if crs is None else str(crs.to_wkt()).encode()


def redraw_on_land(
    chain: StateSpace,
    times: Times,
    positions: Floats,
    on_land: Callable[[Floats], Mask],
    rng: np.random.Generator,
) -> Floats:
    """Positions with the stretches on land drawn again, given the fixes and the rest of the draw.

    A new stretch is kept when fewer of its rows are on land. The stretches widen as attempts
    fail. Nothing is pushed to the shore, so where the fixes say land, the rows stay on land.
    """
    positions, land = positions.copy(), on_land(positions)
    movable = times >= chain.times[0]
    whole, nodes = chain.including(np.maximum(times, chain.times[0]))
    for attempt in range(_ATTEMPTS):
        if not (land & movable).any():
            break
        margin = 2 ** (attempt // _ATTEMPTS_PER_WIDENING)
        nearby = np.convolve(land & movable, np.ones(2 * margin + 1))[margin:-margin] > 0
        free, held = np.flatnonzero(nearby & movable), ~nearby & movable
        new = whole.pinned(nodes[held], positions[held]).sample_states(rng)[nodes[free], :2]
        stretch, new_land = np.cumsum(np.diff(free, prepend=free[0]) > 1), on_land(new)
        better = (np.bincount(stretch, new_land) < np.bincount(stretch, land[free]))[stretch]
        positions[free[better]], land[free[better]] = new[better], new_land[better]
    return positions
