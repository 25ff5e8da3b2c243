"""From raw tracks to each animal's usable fixes in its own plane, with what was removed and why."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np

from geohmm._errors import GeohmmError, counted, warn
from geohmm.engine.jit import Floats, Integers
from geohmm.imputation import outliers
from geohmm.imputation.fix_errors import FixErrors, fix_errors
from geohmm.imputation.projection import LocalProjection
from geohmm.imputation.walk import Flags, Times
from geohmm.tracks import as_fixes, coordinates

CLASS_Z, NO_ERROR, TOO_FAST, SPIKE = "class Z", "no error estimate", "too fast", "spike"
_EXPLANATIONS = {
    CLASS_Z: "of class Z",
    NO_ERROR: "with no error estimate (end the list in error= with a number to keep them)",
    TOO_FAST: "too far from their neighbours for the speed limit",
    SPIKE: "that jump out and straight back (max_speed=None keeps them)",
}


@dataclass(frozen=True, eq=False)
class Animal:
    """One animal's usable fixes."""

    id: Any
    rows: Integers  # in the table of all fixes
    plane: LocalProjection
    times: Times
    positions: Floats  # in the plane
    errors: FixErrors  # in the plane


@dataclass(frozen=True, eq=False)
class Screened:
    """All fixes, the reason each was removed ("" if it was not), and the rest by animal."""

    fixes: gpd.GeoDataFrame
    reasons: Any
    animals: list[Animal]

    @property
    def removed(self) -> gpd.GeoDataFrame:
        """The removed fixes, with a column ``reason``."""
        gone = self.reasons != ""
        return self.fixes[gone].assign(reason=self.reasons[gone]).reset_index(drop=True)


def screen(tracks: Any, error: Any, max_speed: Any) -> Screened:
    """Clean the tracks, give each fix its error and remove the unusable, with a warning."""
    _check_speed(max_speed)
    fixes = as_fixes(tracks).reset_index(drop=True)
    if "time" not in fixes.columns:
        raise GeohmmError(
            "The fixes have no times, and speeds need them. Add a column 'time', or name it with "
            "gh.read_tracks(..., time=)."
        )
    errors = fix_errors(fixes, error)
    reasons = np.select([errors.invalid, errors.unknown], [CLASS_Z, NO_ERROR], "").astype(object)
    if (reasons != "").all():
        raise GeohmmError(
            f"error={error!r} gives no usable fix an error: its columns are empty or zero, or "
            "every class is Z. Name other columns, or give an sd in metres."
        )
    x, y = coordinates(fixes)
    times = fixes["time"].dt.as_unit("ns").array.asi8

    def animal(name: Any, rows: Integers, everywhere: Integers) -> Animal:
        around = rows if len(rows) else everywhere
        plane = LocalProjection.around(x[around], y[around], fixes.crs)
        own = errors.take(rows).in_plane(plane, x[rows], y[rows])
        return Animal(name, rows, plane, times[rows], plane.to_plane(x[rows], y[rows]), own)

    animals = []
    for name, rows in fixes.groupby("id", sort=False, observed=True).indices.items():
        found = animal(name, rows[reasons[rows] == ""], rows)
        if _remove_outliers(found, max_speed, reasons):
            found = animal(name, rows[reasons[rows] == ""], rows)
        animals.append(found)
    _report(reasons)
    return Screened(fixes, reasons, sorted(animals, key=lambda one: one.rows[:1].tolist()))


def _check_speed(max_speed: Any) -> None:
    number = isinstance(max_speed, Real) and not isinstance(max_speed, bool)
    if not (max_speed is None or max_speed == "auto" or (number and max_speed > 0)):
        raise GeohmmError(
            f"max_speed={max_speed!r} is not a speed. Give metres per second, such as "
            "max_speed=3, or 'auto', or None for no filter."
        )


def _remove_outliers(animal: Animal, max_speed: Any, reasons: Any) -> bool:
    """Write the reasons for one animal's outliers; whether there were any."""
    if max_speed is None or len(animal.rows) < 3:
        return False

    def legs(kept: Flags) -> outliers.Legs:
        seconds = (animal.times[kept] - animal.times[0]) / 1e9
        return outliers.Legs(seconds, animal.positions[kept], animal.errors.usual_vectors[kept])

    everything = np.ones(len(animal.rows), bool)
    if max_speed != "auto":
        reasons[animal.rows[outliers.too_fast(legs(everything), max_speed, everything)]] = TOO_FAST
    elif (argos := animal.errors.argos).any():
        kept = ~outliers.too_fast(legs(everything), outliers.IMPOSSIBLE_SPEED, argos)
        spikes = outliers.spikes(legs(kept), outliers.usual_limit(legs(kept)), argos[kept])
        reasons[animal.rows[~kept]] = TOO_FAST
        reasons[animal.rows[kept][spikes]] = SPIKE
    return bool((reasons[animal.rows] != "").any())


def _report(reasons: Any) -> None:
    counts = {text: int((reasons == reason).sum()) for reason, text in _EXPLANATIONS.items()}
    parts = [f"{count:,} {text}" for text, count in counts.items() if count]
    if parts:
        total = counted(len(reasons), "fix", "fixes")
        warn(f"Removed {sum(counts.values()):,} of {total}: {'; '.join(parts)}.")


def speed_filter(
    tracks: Any, max_speed: float, *, error: Any = None, keep: bool = False
) -> gpd.GeoDataFrame:
    """Remove the fixes that the animal could only have reached faster than `max_speed`, in m/s.

    Of two fixes that are too far apart, the one that disagrees with more of its neighbours goes.
    With `error` (as in `fit_ctcrw`), three standard deviations are first taken off each distance,
    so that noise between fixes seconds apart does not count as speed.

    Returns the remaining fixes and warns of how many went. With ``keep=True`` every fix comes
    back, with a column ``outlier`` that is true for those that would go. These include, with
    `error`, fixes of class Z and those with no error estimate.

    >>> import pandas as pd
    >>> times = pd.date_range("2024-01-01", periods=5, freq="1h")
    >>> table = pd.DataFrame({"time": times, "x": [1e3, 2e3, 9e5, 4e3, 5e3], "y": 500.0})
    >>> speed_filter(table, 3, keep=True)["outlier"].tolist()
    [False, False, True, False, False]
    """
    if max_speed is None or isinstance(max_speed, str):
        raise GeohmmError(f"max_speed is in metres per second, such as 3; got {max_speed!r}.")
    screened = screen(tracks, error, max_speed)
    gone = screened.reasons != ""
    if keep:
        return screened.fixes.assign(outlier=gone)
    return screened.fixes[~gone].reset_index(drop=True)
