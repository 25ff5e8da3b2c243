"""What a tag would report of a true track: irregular times, missed fixes and location error."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, unknown
from geohmm._metadata import is_timed
from geohmm._types import SECOND, Floats, Integers
from geohmm.covariates.sources.features import part_way
from geohmm.ctcrw import ArgosClass, ErrorEllipse, ErrorSD
from geohmm.ctcrw.error_models import reported_sds
from geohmm.fitting.estimation import random_generator
from geohmm.simulation.layout import Interval, has_points, layout_like, positive_duration
from geohmm.tracks import Surface, coordinates
from geohmm.tracks.geometry.positions import points
from geohmm.tracks.parsing.times import nanoseconds, utc
from geohmm.tracks.regular.grid import MAX_GRID_ROWS

# Made up, to resemble a diving animal's tag: most fixes are of the poor classes.
_CLASS_SHARES = {"3": 0.05, "2": 0.10, "1": 0.15, "0": 0.15, "A": 0.25, "B": 0.30}
_SIZE_SPREAD = 0.5  # the sd of the log of a fix's error size


def observe(
    steps: gpd.GeoDataFrame,
    *,
    interval: Interval = None,
    irregular: bool = False,
    missed: float = 0.0,
    error: float | ArgosClass | ErrorEllipse | ErrorSD | None = None,
    error_size: float | None = None,
    classes: Mapping[Any, float] | None = None,
    keep: str | Sequence[str] = (),
    seed: int | Generator | None = None,
) -> gpd.GeoDataFrame:
    """The fixes that a tag would give of true tracks, which run straight between their rows.

    Parameters
    ----------
    steps
        True tracks with times, such as `simulate` gives.
    interval
        The time between fixes, such as ``"30min"``. By default, that of the rows.
    irregular
        Whether fixes come at random times (a Poisson process), `interval` apart on average.
    missed
        The probability that a fix is lost. Each segment's first and last are always made.
    error
        None, an sd in metres, or the `ArgosClass`, `ErrorEllipse` or `ErrorSD` that `fit_ctcrw`
        will be given. Its columns are added, and the errors are normal, as it describes them.
    error_size
        For `ErrorEllipse` and `ErrorSD`: the median semi-major axis or sd, in metres.
    classes
        For `ArgosClass`: each class's share of the fixes. By default, mostly A and B.
    keep
        Columns of `steps` to carry over, from the last row at or before each fix.
    seed
        The same seed gives the same fixes, and the same times whatever the `error`.

    Returns
    -------
    GeoDataFrame
        ``id``, ``time`` (UTC), the error's columns, those in `keep`, and the points.

    Examples
    --------
    >>> import numpy as np, pandas as pd, geohmm as gh
    >>> time = pd.date_range("2024-05-01", periods=49, freq="h")
    >>> truth = gh.prepare(pd.DataFrame({"time": time, "x": np.arange(49) * 900, "y": 5000}))
    >>> fixes = gh.observe(truth, interval="30min", error=gh.ArgosClass("lc"), seed=1)
    >>> len(fixes), list(fixes)
    (97, ['id', 'time', 'lc', 'geometry'])
    """
    if not has_points(steps) or not is_timed(steps):
        raise GeohmmError(
            "gh.observe takes a table with points and times. Simulate it from a model with 'step' "
            "and 'angle' streams, and with interval='1h' or the like."
        )
    if not isinstance(missed, Real) or not 0 <= float(missed) < 1:
        raise GeohmmError(f"missed= is a probability below 1, such as 0.1, not {missed!r}.")
    _check_error(error, error_size, classes)
    names = [keep] if isinstance(keep, str) else list(keep)
    for name in (name for name in names if name not in steps):
        raise unknown("column", name, steps.columns, "keep=")
    rng, surface = random_generator(seed), Surface(steps.crs)
    layout = layout_like(steps[np.isfinite(coordinates(steps)[0])])
    spacing = _spacing(interval, irregular, layout.interval_seconds)
    true_time = nanoseconds(layout.table["time"])
    time, before, after = _schedule(true_time, layout.bounds, spacing, irregular, missed, rng)
    share = (time - true_time[before]) / np.maximum(true_time[after] - true_time[before], 1)
    x, y = part_way(surface, *coordinates(layout.table), before, after, share)
    columns: dict[str, Any] = {"id": layout.table["id"].array[before], "time": utc(time)}
    if error is not None:
        reported, sds, axis = _errors(error, error_size, classes, surface.north(x, y), rng)
        along, across = sds * rng.standard_normal((2, len(x)))
        x, y, _ = surface.move(x, y, axis + np.arctan2(across, along), np.hypot(along, across))
        columns |= reported
    kept = {name: layout.table[name].array[before] for name in names if name not in columns}
    return gpd.GeoDataFrame(columns | kept, geometry=points(x, y, steps.crs))


def _check_error(error: Any, size: Any, classes: Any) -> None:
    sized, plain = isinstance(error, ErrorEllipse | ErrorSD), _is_length(error)
    if not (sized or plain or isinstance(error, ArgosClass | None)):
        raise GeohmmError(
            "error= takes an sd in metres, or one gh.ArgosClass, gh.ErrorEllipse or gh.ErrorSD, "
            f"not {error!r}."
        )
    if not (_is_length(size) and size > 0 if sized else size is None):
        raise GeohmmError(
            "error_size= is the median size in metres of a gh.ErrorEllipse or gh.ErrorSD, as in "
            f"error_size=500. They need it, and other errors do not take it; got {size!r}."
        )
    if classes is not None and not isinstance(error, ArgosClass):
        raise GeohmmError("classes= goes with error=gh.ArgosClass('lc').")


def _is_length(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def _spacing(interval: Interval, irregular: bool, own_seconds: float | None) -> int | None:
    """Nanoseconds between fixes; None where they are the rows themselves."""
    if interval is None:
        return round(own_seconds * SECOND) if irregular and own_seconds else None
    return positive_duration(interval)


def _schedule(
    time: Integers,
    bounds: Integers,
    spacing: int | None,
    irregular: bool,
    missed: float,
    rng: Generator,
) -> tuple[Integers, Integers, Integers]:
    """The times of the fixes, and the rows before and after each."""
    if spacing and (time[bounds[1:] - 1] - time[bounds[:-1]]).sum() / spacing > MAX_GRID_ROWS:
        raise GeohmmError(f"That makes over {MAX_GRID_ROWS:,} fixes. Use a longer interval=.")
    parts = []
    for first, stop in pairwise(bounds):
        own = time[first:stop]
        planned = (
            own if spacing is None else own[0] + _offsets(own[-1] - own[0], spacing, irregular, rng)
        )
        made = rng.random(len(planned)) >= missed
        made[[0, -1]] = True
        before = first + np.searchsorted(own, planned[made], side="right") - 1
        parts.append((planned[made], before, np.minimum(before + 1, stop - 1)))
    fix_time, before, after = np.concatenate(parts, axis=1)
    return fix_time, before, after


def _offsets(span: int, spacing: int, irregular: bool, rng: Generator) -> Integers:
    if not irregular:
        return np.arange(span // spacing + 1) * spacing
    # Tags stamp whole seconds.
    tick = SECOND if spacing >= 60 * SECOND else 1000
    inside = rng.integers(0, span // tick + 1, rng.poisson(span / spacing)) * tick
    return np.unique(np.concatenate([[0, span], inside]))


def _errors(
    error: Any, size: Any, classes: Any, north: Floats, rng: Generator
) -> tuple[dict[str, Any], Floats, Floats]:
    """The tag's columns, each fix's sds along two axes, and the heading of the first axis."""
    count = len(north)
    reported: dict[str, NDArray[Any]]
    if isinstance(error, ArgosClass):
        reported = {error.column: _draw_classes(error, classes, count, rng)}
        return reported, reported_sds(error, pd.DataFrame(reported)).T, north - np.pi / 2
    if not isinstance(error, ErrorEllipse | ErrorSD):
        return {}, np.full((2, count), float(error)), np.zeros(count)
    first = size * rng.lognormal(0, _SIZE_SPREAD, count)
    if isinstance(error, ErrorSD):
        second = first * rng.lognormal(0, _SIZE_SPREAD / 2, count) if error.y_column else first
        reported = {error.x_column: first, error.y_column or error.x_column: second}
        return reported, reported_sds(error, pd.DataFrame(reported)).T, np.zeros(count)
    # Argos ellipses are long, and mostly lie east to west.
    bearing = np.degrees(np.pi + rng.vonmises(0, 2, count)) / 2
    minor = first * rng.uniform(0.1, 0.6, count)
    reported = {error.semi_major: first, error.semi_minor: minor, error.orientation: bearing}
    return reported, reported_sds(error, pd.DataFrame(reported)).T, north - np.radians(bearing)


def _draw_classes(error: ArgosClass, classes: Any, count: int, rng: Generator) -> NDArray[np.str_]:
    shares = _CLASS_SHARES if classes is None else classes
    if not (isinstance(shares, Mapping) and all(map(_is_length, shares.values()))) or not any(
        shares.values()
    ):
        raise GeohmmError(f"classes= takes shares such as {{'1': 0.3, 'B': 0.7}}, not {classes!r}.")
    names, weights = [str(name).upper() for name in shares], np.array(list(shares.values()), float)
    for name in (name for name in names if name not in error.standard_deviations):
        raise unknown("Argos class", name, error.standard_deviations, "classes=")
    return rng.choice(names, count, p=weights / weights.sum())
