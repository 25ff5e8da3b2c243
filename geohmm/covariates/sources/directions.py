"""Covariates that point somewhere: a direction, and a flow with its speed."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.covariates.cubes.axes import Rectilinear
from geohmm.covariates.cubes.conventions import description
from geohmm.covariates.cubes.files.opening import names_file
from geohmm.covariates.cubes.quantities import metres_per_second
from geohmm.covariates.cubes.sampler import Sampler
from geohmm.covariates.frames import globe
from geohmm.covariates.source import Places, Reader, Reading, Source, choice
from geohmm.covariates.sources.raster import Raster, as_raster, with_raster_options
from geohmm.tracks import Surface

if TYPE_CHECKING:
    import xarray as xr

_ALONG_GRID = r"(^|[ _])x_(wind|velocity)|grid[ _](eastward|relative)|_x_|along x|x-axis|u-momentum"
_EASTWARD = r"eastward|zonal|east[ _]comp"
_RELATIVE = r"(grid|model)[ _-]relative|relative to (the )?(model |native )?grid|along (the )?grid"
_TURNED = r"earth[ _-](relative|rotated|coordinates)|(rotated|converted) (from|to)|true north"
# Rounding may carry a direction in radians a little past a full turn.
_MOST_RADIANS = 2 * np.pi + 0.01


@with_raster_options()
class Direction(Source):
    """A direction from a cube or a column: adds ``name_angle`` and ``name_alignment``.

    ``name_angle`` is the turn, in radians, that would point the animal that way. ``name_alignment``
    is the cosine of the angle between it and the step that leaves the fix.

    Parameters
    ----------
    source
        The name of a column, a `Raster`, or anything that `Raster` takes.
    convention
        ``"math"``: radians anticlockwise from the source's own x axis. ``"compass"``: degrees
        clockwise from true north. ``"compass_from"``: the same, for where it comes from, as wind is
        reported.
    method, time, outside, search
        How the cube is sampled, as for `Raster`. Directions are interpolated as vectors.
    variable, level, crs, stamp, period, climatology, accumulated, classes, scale, valid_range
        What it holds, as for `Raster`.
    mask, keep, bits, share, radius, window, lag, how, coverage
        What is made of its cells, as for `Raster`.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> track = pd.DataFrame({"x": [500, 600, 700], "y": [0, 0, 0], "wind": [270, 270, 270]})
    >>> steps = gh.prepare(track, {"wind": gh.Direction("wind", convention="compass_from")})
    >>> steps["wind_alignment"].tolist()
    [1.0, 1.0, 0.0]
    """

    suffixes = ("_angle", "_alignment")

    def __init__(self, source: Any, convention: str = "math", **options: Any) -> None:
        self.convention = choice("convention", convention, ("math", "compass", "compass_from"))
        self.source: str | Raster
        if isinstance(source, str) and not options and not names_file(source):
            self.source, self.positional, self.reads = source, False, (source,)
            return
        self.source = as_raster(source, options)
        self.outside, self.reads = self.source.outside, self.source.reads
        self.understood = f"{self.source.understood}; directions by the convention {convention!r}"
        expected, unit = "radians" if convention == "math" else "degrees", self.source._angle_unit()
        if unit not in (None, expected):
            raise GeohmmError(
                f"The cube is in {unit}, but convention={convention!r} is in {expected}. Choose "
                "'math' for radians from the x axis, or 'compass' or 'compass_from' for degrees "
                "from north; if you converted the cube, correct its attrs['units']."
            )

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        math = self.convention == "math"
        source, sampler = self.source, None
        if isinstance(source, Raster):
            sampler = source._sampler(surface, cached, period=2 * np.pi if math else 360)
        earth = globe(sampler.frame.tracks if sampler else surface)

        def read(places: Places) -> Reading:
            reading = sampler(places) if sampler else Reading({"": places.numbers(str(source))})
            values = reading.values.pop("")
            reading.absent = np.isnan(values)
            if math:
                _refuse_degrees(values)
                turned = _from_axis(values, sampler, places) if sampler else values
            else:
                toward = values + (180 if self.convention == "compass_from" else 0)
                turned = earth.heading(np.radians(90 - toward), places.x, places.y)
                reading.notes += self._doubts(values)
            reading.direction = turned
            return reading

        return read

    def _doubts(self, degrees: Floats) -> list[str]:
        """A remark where the values, or the cube's own name, speak against the convention."""
        seen = np.unique(degrees[~np.isnan(degrees)])
        if len(seen) >= 20 and np.abs(seen).max() <= _MOST_RADIANS and np.ptp(seen) > 1:
            return [
                f"Its directions look like radians, but convention={self.convention!r} took them "
                "for degrees. If they are radians from north, convert them with np.degrees."
            ]
        opposite = "_from_direction" if self.convention == "compass" else "_to_direction"
        if isinstance(self.source, Raster) and opposite in description(self.source.cube.array):
            return [f"Its name ends in {opposite!r}: convention={self.convention!r} reverses it."]
        return []


@with_raster_options()
class Flow(Source):
    """A current or a wind: adds ``name_speed``, ``name_angle`` and ``name_alignment``.

    The speed is in m/s, if the cubes state their unit. The other two are as for `Direction`, and
    0 in still water.

    Parameters
    ----------
    u, v
        The components: each a `Raster`, or anything that `Raster` takes. Their grids may differ.
    components
        ``"east_north"``, or ``"grid"`` for components along the cube's own axes. By default, what
        the cube's flags or names say; failing that, the axes of a projected cube, with a warning.
    variables
        The names of the two variables, where `u` is a file or Dataset that holds both.
    tailwind
        Also add ``name_tailwind`` and ``name_crosswind``: the flow along the step that leaves the
        fix, and across it toward the animal's left.
    method, time, outside, search
        How the cube is sampled, as for `Raster`.
    variable, level, crs, stamp, period, climatology, accumulated, classes, scale, valid_range
        What it holds, as for `Raster`.
    mask, keep, bits, share, radius, window, lag, how, coverage
        What is made of its cells, as for `Raster`. A `radius` or `window` gives the mean vector.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xarray as xr, geohmm as gh
    >>> u = xr.DataArray(np.full((2, 2), 0.3), {"lat": [0, 1], "lon": [0, 1]}, ("lat", "lon"))
    >>> track = pd.DataFrame({"lon": [0.1, 0.2, 0.3], "lat": [0, 0, 0]})
    >>> gh.prepare(track, {"current": gh.Flow(u, u + 0.1)})["current_speed"].round(3).tolist()
    [0.5, 0.5, 0.5]
    """

    suffixes: tuple[str, ...] = ("_speed", "_angle", "_alignment")

    def __init__(
        self,
        u: Any,
        v: Any = None,
        *,
        components: str | None = None,
        variables: Sequence[str | int] | None = None,
        tailwind: bool = False,
        **options: Any,
    ) -> None:
        if (v is None and variables is None) or (variables is not None and len(variables) != 2):
            raise GeohmmError(
                "A flow has two components: gh.Flow(cube.u, cube.v), or "
                "gh.Flow('currents.nc', variables=['u', 'v'])."
            )
        named = [{}, {}] if variables is None else [{"variable": name} for name in variables]
        self.u = as_raster(u, options | named[0])
        self.v = as_raster(u if v is None else v, options | named[1])
        self.outside = "missing" if self.u.outside == self.v.outside == "missing" else "error"
        for how in {part.rules.derivation.how for part in (self.u, self.v)} - {"mean"}:
            raise GeohmmError(
                f"The {how} of each component is not that of the flow. Take their mean, or give "
                "gh.Raster a cube of the speed."
            )
        if self.u.cube.crs != self.v.cube.crs:
            raise GeohmmError("The flow's components have different CRSs. Give both the same one.")
        self.components = _stated_components(self.u.cube.array)
        if components is not None:
            self.components = choice("components", components, ("east_north", "grid"))
        self.suffixes += ("_tailwind", "_crosswind") if tailwind else ()
        self.reads = (*self.u.reads, *self.v.reads)
        stated = [part.units or self.u.units or self.v.units for part in (self.u, self.v)]
        self._factors = [metres_per_second(units) for units in stated]
        self.units = "m/s" if all(self._factors) else stated[0]
        if stated[0] != stated[1] and not all(self._factors):
            raise GeohmmError(
                f"The flow's components are in {stated[0]!r} and {stated[1]!r}. Convert one."
            )
        way = {"grid": "along the grid", "east_north": "east and north", None: "not stated"}
        self.understood = (
            f"{self.u.understood}; with {self.v.cube.array.name or 'a second'}; components "
            f"{way[self.components]}" + "; speeds in m/s" * all(self._factors)
        )

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        first, second = (raster._sampler(surface, cached) for raster in (self.u, self.v))
        earth = globe(first.frame.tracks)
        along_grid, notes = self._along_grid(first)
        if self.units and not all(self._factors):
            notes.append(
                f"Its speeds were left in {self.units!r}, which is no known unit of speed."
            )
        to_u, to_v = (factor or 1 for factor in self._factors)

        def read(places: Places) -> Reading:
            reading, other = first(places), second(places)
            u, v = reading.values.pop("") * to_u, other.values[""] * to_v
            speed = np.hypot(u, v)
            direction = np.where(speed > 0, np.arctan2(v, u), np.nan)
            if along_grid:
                reading.direction = _from_grid(direction, first, places)
            else:
                reading.direction = earth.heading(direction, places.x, places.y)
            reading.values["_speed"] = speed
            reading.units = dict.fromkeys(
                ("_speed", "_tailwind", "_crosswind") * bool(self.units), self.units
            )
            reading.absent = reading.outside = np.isnan(speed)
            reading.problems += other.problems
            reading.notes += other.notes + notes
            return reading

        return read

    def _along_grid(self, sampler: Sampler) -> tuple[bool, list[str]]:
        """Whether the components follow the grid, with a remark where that had to be guessed."""
        if self.components is not None:
            return self.components == "grid", []
        crs, regular = sampler.frame.own.crs, isinstance(sampler.cube.grid, Rectilinear)
        mapped = sampler.cube.mapped or (crs is not None and (crs.is_projected or crs.is_derived))
        if regular and not mapped:
            return True, []
        return mapped, [
            "Its components do not say which way they point, and were taken "
            f"{'along the x and y axes of its CRS' if mapped else 'as east and north'}. Pass "
            "components='grid' or components='east_north' to say."
        ]


def _from_axis(direction: Floats, sampler: Sampler, places: Places) -> Floats:
    """Directions from the x axis of the cube's CRS, even if it was placed by other coordinates."""
    if sampler.cube.mapped and sampler.frame.own.geographic:
        return _from_grid(direction, sampler, places)
    return sampler.frame.heading(direction, places.x, places.y)


def _from_grid(direction: Floats, sampler: Sampler, places: Places) -> Floats:
    """Directions from the grid's own x axis as headings of the tracks."""
    grid, frame = sampler.cube.grid, sampler.frame
    if not isinstance(grid, Rectilinear):
        _, leaving, arriving = frame.own.measure(*grid.row_through(*frame.into(places.x, places.y)))
        direction = direction + np.angle(np.exp(1j * leaving) + np.exp(1j * arriving))
    return frame.heading(direction, places.x, places.y)


def _stated_components(array: "xr.DataArray") -> str | None:
    """Which way a component points, by its flags, or else by its name, or else by its model."""
    words, flag = description(array), array.attrs.get("GRIB_uvRelativeToGrid")
    if flag is not None:  # cfgrib calls every u eastward
        return "grid" if int(flag) else "east_north"
    comment = str(array.attrs.get("comment", "")).lower()
    if re.search(_RELATIVE, f"{words} {comment}") and not re.search(_TURNED, f"{words} {comment}"):
        return "grid"
    if re.search(_ALONG_GRID, words):
        return "grid"
    if re.search(f"{_EASTWARD}|{_TURNED}", words):
        return "east_north"
    staggered = any(re.match(r"xi_|west_east", str(dim)) for dim in array.dims)  # ROMS and WRF
    return "grid" if staggered else None


def _refuse_degrees(values: Floats) -> None:
    large = np.abs(values) > _MOST_RADIANS
    if large.any():
        raise GeohmmError(
            f"Its directions reach {np.abs(values[large]).max():g}, but convention='math' is in "
            "radians. For degrees from north, pass convention='compass' or 'compass_from'."
        )
