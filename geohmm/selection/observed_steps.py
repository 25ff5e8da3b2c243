"""The geometry of a table's observed steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError
from geohmm._metadata import is_timed, metadata
from geohmm._types import SECOND, Floats, Integers, Mask
from geohmm.covariates.source import as_nanoseconds, to_microsecond
from geohmm.fitting.results.door import check_in_memory
from geohmm.model.values import as_numbers, check_radians, first_rows
from geohmm.simulation.layout import has_points, segments_of
from geohmm.tracks import Surface, coordinates, step_geometry, wrap_angle

_AGREEMENT = 0.05  # a change of CRS alters lengths by less


@dataclass(frozen=True)
class ObservedSteps:
    """The `rows` of a table that have a step of some length, with where and when each ends.

    `unit` is the length on the ground of one unit of `length`. `turn` is NaN where the animal has
    no heading to turn from. Times are nanoseconds, or None.
    """

    surface: Surface
    unit: float
    rows: Integers
    length: Floats
    turn: Floats
    heading: Floats
    start: Floats
    end: Floats
    time: Floats | None
    end_time: Floats | None
    origin: Floats | None


def observed_steps(table: pd.DataFrame) -> ObservedSteps:
    """The steps of a table such as `prepare` gives, or of any selection of its rows."""
    check_in_memory(table, "gh.available_steps")
    if not has_points(table) or "step" not in table:
        raise GeohmmError(
            "gh.available_steps takes a table of steps with their points, as gh.prepare(tracks) "
            f"gives, but this {type(table).__name__} lacks its geometry or the column 'step'."
        )
    runs = segments_of(table)
    order = np.argsort(runs, kind="stable")
    surface, (x, y) = Surface(table.crs), np.array(coordinates(table))[:, order]
    length = as_numbers(table["step"], "The column 'step'")[order]
    measured, moved = step_geometry(surface, x, y, runs[order]), length > 0
    if not moved.any():
        raise GeohmmError("The table has no step longer than 0, so nothing was chosen.")
    with np.errstate(all="ignore"):
        ratios = np.where(moved & (measured.step > 0), measured.step / length, np.nan)
    unit = float(f"{np.nanmedian(ratios):.6g}") if np.isfinite(ratios).any() else 1.0
    # Where rows were taken out, the next row is not the step's end.
    follows = np.abs(ratios / unit - 1) < _AGREEMENT
    if follows.sum() < np.isfinite(ratios).sum() / 2:
        raise GeohmmError(
            "The column 'step' is not the distance from each point to the next. Pass the whole "
            "table of gh.prepare; to leave steps out, set them to NaN afterwards."
        )
    follows &= ~_skips_rows(table, order)  # it may lie as far off by chance
    stated = table["heading"].to_numpy(float)[order] if "heading" in table else np.nan
    heading = np.where(follows, measured.heading, stated)
    end = np.where(follows, np.roll([x, y], -1, 1), surface.move(x, y, heading, length * unit)[:2])
    if (lost := moved & np.isnan(end).any(axis=0)).any():
        raise GeohmmError(
            f"Some steps have no end ({first_rows(lost, table.index[order])}): they lack a point, "
            "or both the next row and a 'heading'. Set those steps to NaN."
        )
    turn = measured.angle
    if "angle" in table:
        turn = as_numbers(table["angle"], "The column 'angle'")[order]
        check_radians("The column 'angle'", turn)
    times = [each if each is None else each[moved] for each in _times(table, order, follows)]
    own = length[moved], wrap_angle(turn[moved]), heading[moved], np.array([x, y])[:, moved]
    return ObservedSteps(surface, unit, order[moved], *own, end[:, moved], *times)


def _skips_rows(table: pd.DataFrame, order: Integers) -> Mask:
    """The rows of a regular table whose next one is more than an interval later."""
    seconds = metadata(table).get("interval_seconds")
    if not seconds or metadata(table).get("irregular") or not is_timed(table):
        return np.zeros(len(table), bool)
    return np.diff(as_nanoseconds(table["time"])[order], append=np.nan) > 1.5 * seconds * SECOND


def _times(table: pd.DataFrame, order: Integers, follows: Mask) -> list[Floats | None]:
    """When each step starts and ends, and when its animal's track began."""
    if not is_timed(table):
        return [None] * 3
    time = as_nanoseconds(table["time"])[order]
    gaps = np.diff(time, append=np.nan)
    stated = (metadata(table).get("interval_seconds") or 0) * SECOND
    usual = stated or (np.median(gaps[follows]) if follows.any() else 0.0)
    animals = table["id"].to_numpy()[order] if "id" in table else np.zeros(len(table))
    origin = pd.Series(time).groupby(animals).transform("min").to_numpy()
    return [time, to_microsecond(time + np.where(follows, gaps, usual)), origin]
