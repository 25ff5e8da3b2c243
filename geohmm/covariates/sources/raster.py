"""Covariates from a raster or a cube."""

import inspect
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from geohmm._errors import GeohmmError
from geohmm.covariates.cubes.conventions import description
from geohmm.covariates.cubes.cube import Told, describe
from geohmm.covariates.cubes.derived.derivation import Derivation
from geohmm.covariates.cubes.derived.quality_masks import codes_of
from geohmm.covariates.cubes.derived.runs import HOW
from geohmm.covariates.cubes.flag_codes import as_factor
from geohmm.covariates.cubes.layer_periods import Period
from geohmm.covariates.cubes.sampler import Rules, Sampler
from geohmm.covariates.cubes.stamps import STAMPS
from geohmm.covariates.cubes.time_rules import RULES
from geohmm.covariates.cubes.understanding import understood
from geohmm.covariates.source import Places, Reader, Reading, Source, choice, outside_rule
from geohmm.covariates.sources.raster_options import (
    accumulation,
    check_derivation,
    check_numbers,
    lagged,
    quality,
    uneven_window,
)
from geohmm.tracks import Surface

_LOG = logging.getLogger("geohmm")
_Kind = TypeVar("_Kind", bound=type[Source])


class Raster(Source):
    """The value of a raster or a cube at the place and time of each fix.

    Only the chunks that the fixes touch are read. The fixes are moved into the cube's CRS.

    Parameters
    ----------
    cube
        A DataArray or Dataset; the path of a GeoTIFF, NetCDF, Zarr or GRIB; a folder, pattern or
        list of such files along time; or a dict from date to path.
    method
        In space: ``"nearest"`` (the cell that holds the fix) or ``"linear"``.
    time
        ``"nearest"``, ``"previous"`` or ``"linear"``. By default, the layer whose period holds the
        fix, or the nearest of instants.
    outside
        For a fix outside the cube or on an empty cell: ``"error"`` or ``"missing"``.
    search
        Metres. Such a fix first takes the nearest valid cell whose centre is this close.
    variable
        The variable of a Dataset or file, or the number or name of a band.
    level
        The depth or level, or the name of a column that holds each fix's: the nearest is taken.
        With several such dimensions, a dict from each one's name.
    crs
        The cube's CRS, in place of any that it states.
    stamp
        Whether a layer's time is the ``"start"``, ``"middle"`` or ``"end"`` of its period, or an
        ``"instant"``. By default, what the file's bounds, attributes and dates show.
    period
        How long a layer lasts, such as ``"8D"`` or ``"1 month"``. By default, up to the next.
    climatology
        Whether the year of the stamps means nothing. A ``month`` or ``dayofyear`` axis says so.
    accumulated
        For running totals: True takes the amount in each period, and False the totals as stored.
        ``"1D"``, another length or ``"never"`` is True, and says how often they begin again.
    classes
        Whether the values are classes, or a dict from code to name. By default they are if the
        cube's ``flag_values`` name its values. Classes become a factor.
    scale, valid_range
        What to multiply the stored numbers by, and the least and greatest value after that (or
        False for none), in place of what the cube states.
    mask, keep, bits
        A quality layer, or its name in the same file; its good codes or names, or a function that
        tells them (by default, where it is true); and the bits that hold the code, from 0.
    share
        A class, or several. The value is then 1 on it and 0 elsewhere, so a mean is its share.
    radius
        Metres. The value is a statistic of the cells whose centres are this near the fix's cell's.
    window
        A length of time. The value is a statistic of the fix's layer and those before it.
    lag
        A length of time by which to look back, for the layer or for the end of the window.
    how
        The statistic: ``"mean"``, ``"sum"``, ``"min"`` or ``"max"``. With both a window and a
        radius, it is taken over time, of the means within the radius.
    coverage
        The least share of a window or circle that must have values. By default all of a window,
        and any part of a circle.

    See Also
    --------
    Terrain : slope and aspect.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, geohmm as gh
    >>> depth = xr.DataArray([[10, 20], [30, 40]], {"y": [0, 1000], "x": [0, 1000]}, ("y", "x"))
    >>> track = pd.DataFrame({"x": [0, 500, 1000], "y": [0, 500, 1000]})
    >>> gh.prepare(track, {"depth": gh.Raster(depth, method="linear")})["depth"].tolist()
    [10.0, 25.0, 40.0]
    """

    _terrain: str | None = None

    def __init__(
        self,
        cube: Any,
        method: str = "nearest",
        time: str | None = None,
        outside: str = "error",
        *,
        search: float | None = None,
        variable: str | int | None = None,
        level: Any = None,
        crs: Any = None,
        stamp: str | None = None,
        period: str | timedelta | None = None,
        climatology: bool | None = None,
        accumulated: bool | str | timedelta | None = None,
        classes: bool | Mapping[Any, str] | None = None,
        scale: float | None = None,
        valid_range: Sequence[float] | bool | None = None,
        mask: Any = None,
        keep: Any = None,
        bits: int | Sequence[int] | None = None,
        share: Any = None,
        radius: float | None = None,
        window: str | timedelta | None = None,
        lag: str | timedelta | None = None,
        how: str = "mean",
        coverage: float | None = None,
    ) -> None:
        linear = choice("method", method, ("nearest", "linear")) == "linear"
        time = None if time is None else choice("time", time, RULES)
        self.outside = outside_rule(outside)
        check_numbers(search=search, radius=radius, scale=scale, coverage=coverage)
        told = Told(
            variable,
            level,
            crs,
            None if stamp is None else choice("stamp", stamp, STAMPS),
            None if period is None else Period.of(period, "period"),
            climatology,
            accumulation(accumulated),
            True if share is not None and classes is None else classes,
            scale,
            valid_range,
        )
        self.cube = lagged(describe(cube, told), lag)
        steps = Derivation(
            quality(cube, self.cube, told, mask, keep, bits),
            self.cube.totals is not None and bool(told.accumulated or window is not None),
            None if share is None else codes_of(share, self.cube.classes, "share"),
            self._terrain,
            radius,
            None if window is None else Period.of(window, "window"),
            choice("how", how, HOW),
            coverage,
        )
        self.classes = self.cube.classes if share is None else None
        self.units = self._units(steps)
        self.period = self._full_turn()
        check_derivation(self.cube, steps, directions=self.period is not None)
        notes = [self.cube.totals.warning()] if self.cube.totals and not steps.differenced else []
        notes += uneven_window(self.cube, steps)
        if self.classes is not None and (linear or time == "linear"):
            notes.append(
                "It holds classes, which are never interpolated, so the nearest was taken."
            )
            linear, time = False, None if time == "linear" else time
        self.cube = replace(self.cube, notes=(*self.cube.notes, *notes))
        self.rules = Rules(linear, time, search, self.period, steps)
        self.reads = tuple(level.column for level in self.cube.levels)
        _LOG.info("%r", self)

    @cached_property
    def understood(self) -> str:  # type: ignore[override]
        """One line on the variable, its units, CRS, cell size, periods and time rule."""
        return understood(self.cube, self.rules)

    def _units(self, steps: Derivation) -> str:
        return "" if steps.share else str(self.cube.array.attrs.get("units", ""))

    def _sampler(self, surface: Surface, cached: bool, period: float | None = None) -> Sampler:
        """The cube's numbers at places, interpolated as directions if given a full turn."""
        rules = self.rules._replace(period=period or self.rules.period)
        if period:
            check_derivation(self.cube, rules.derivation, directions=True)
        return Sampler(self.cube, rules, surface, cached)

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        sampler = self._sampler(surface, cached)

        def read(places: Places) -> Reading:
            reading = sampler(places)
            if self.classes is not None:
                reading.values[""] = as_factor(reading.values[""], self.classes)
            elif self.units:
                reading.units[""] = self.units
            return reading

        return read

    def _angle_unit(self) -> str | None:
        """``"degrees"`` or ``"radians"``, if the cube says that it is in either."""
        units = {"radians": r"rad(ians?)?", "degrees": r"(deg(rees?)?|°)([ _]?t(rue)?)?"}
        return next((unit for unit in units if re.fullmatch(units[unit], self.units.lower())), None)

    def _full_turn(self) -> float | None:
        """A full turn in the cube's unit, if it says that it holds directions."""
        unit = self._angle_unit()
        if self._terrain:
            return 360.0 if self._terrain == "aspect" else None
        if unit and re.search(
            r"dir(ection)?(?![a-z])|aspect|bearing|azimuth", description(self.cube.array)
        ):
            return 360.0 if unit == "degrees" else 2 * np.pi
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.understood})"


def with_raster_options(*but: str) -> Callable[[_Kind], _Kind]:
    """Show, in a source's signature, the options that its ``**`` passes on to `Raster`."""

    def named(kind: _Kind) -> _Kind:
        *own, _ = inspect.signature(kind).parameters.values()
        _, *options = inspect.signature(Raster).parameters.values()
        own += [each.replace(kind=each.KEYWORD_ONLY) for each in options if each.name not in but]
        kind.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
        return kind

    return named


def as_raster(source: Any, options: dict[str, Any]) -> Raster:
    """A `Raster` as it is, or anything that it takes with its options."""
    if isinstance(source, Raster) and options:
        raise GeohmmError(f"Pass {', '.join(options)} to the gh.Raster itself, not beside it.")
    return source if isinstance(source, Raster) else Raster(source, **options)
