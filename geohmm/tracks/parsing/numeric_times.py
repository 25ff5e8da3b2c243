"""Times written as numbers: Unix times, Excel days, elapsed time, and the parts of a calendar."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, option, reading
from geohmm._types import DAY, HOUR, MINUTE, SECOND, Floats, Times
from geohmm.tracks.parsing.cells import mostly_numbers
from geohmm.tracks.parsing.dates import full_year, month_number
from geohmm.tracks.parsing.text_columns import as_text, by_distinct
from geohmm.tracks.parsing.zones import NAT

_EXCEL_1970 = 25_569
_UNIX_UNITS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ELAPSED_UNITS = {
    "ms|millisec|milliseconds?": SECOND // 1000,
    "s|secs?|seconds?": SECOND,
    "mins?|minutes?": MINUTE,
    "h|hrs?|hours?": HOUR,
    "d|days?": DAY,
}
_UNIT = "|".join(_ELAPSED_UNITS)
_ELAPSED_NAME = re.compile(
    rf"(?i)(?:(?:elapsed|cumulative|time|t)[\W_]+)+({_UNIT})\W*"
    rf"|({_UNIT})[\W_]+elapsed|((?:{_UNIT}) since .+|seconds|minutes|hours|days)"
)


class ClockReading(NamedTuple):
    """Clock readings in nanoseconds, their offsets from UTC (NaN if unstated), and their form."""

    wall: Times
    offset: Floats | float = np.nan
    form: str = ""


def combine(days: Floats, time_of_day: Floats) -> Times:
    """Nanoseconds from days since 1970 and nanoseconds into the day; NaT where either is NaN."""
    known = np.isfinite(time_of_day) & (np.abs(days) < 100_000)
    with np.errstate(invalid="ignore"):  # what is not known is overwritten
        time = days.astype(np.int64) * DAY
        time += time_of_day.astype(np.int64)
    time[~known] = NAT
    return time


def meaning_of(counts: Floats) -> str | None:
    """What numbers mean as times, told by their size: only one meaning gives a plausible year.

    It is a ``strptime`` layout, ``"Excel"``, a Unix unit or None.
    """
    known = counts[counts > 0]  # a tag without a fix writes 0
    if len(known) <= np.isfinite(counts).sum() / 2:
        return None
    low, high = np.quantile(known, [0.02, 0.98], method="nearest")  # a few may be garbled
    for digits, layout in _COMPACT.items():
        if low >= 1950 * 10 ** (digits - 4) and high < 2100 * 10 ** (digits - 4):
            return layout
    if known.min() >= _EXCEL_1970 and known.max() < _EXCEL_1970 + 36_500:
        return "Excel"
    units = _UNIX_UNITS.items()
    return next((unit for unit, size in units if 1e17 <= low * size <= high * size < 4.1e18), None)


def from_counts(counts: Floats, meaning: str) -> ClockReading:
    """Excel days or Unix times."""
    counts = np.where(counts > 0, counts, np.nan)
    if meaning == "Excel":
        days = np.floor(counts)
        wall = combine(days - _EXCEL_1970, clock_from_fraction(counts - days, days))
        return ClockReading(wall, form="Excel day numbers")
    size = _UNIX_UNITS[meaning]
    plausible = (counts * size >= 1e17) & (counts * size < 4.1e18)
    days, rest = np.divmod(np.where(plausible, counts, np.nan), DAY // size)
    return ClockReading(combine(days, np.round(rest * size, -3)), 0.0, f"Unix {meaning}")


def clock_from_fraction(fraction: Floats, days: Floats) -> Floats:
    """Fractions of a day to whole seconds, unless they tell parts of a second apart."""
    seconds = np.round(fraction * 86_400, 3)
    whole = np.round(seconds)
    distinct = [len(np.unique(days * 86_400 + clock)) for clock in (seconds, whole)]
    return np.round((whole if distinct[0] == distinct[1] else seconds) * 1e9)


def unit_in_name(name: object) -> str | None:
    """The unit of elapsed time that a header states, as ``Time (h)`` does."""
    found = _ELAPSED_NAME.fullmatch(str(name))
    return next(filter(None, found.groups())) if found else None


def elapsed_unit(text: object) -> tuple[int, pd.Timestamp | None]:
    """The nanoseconds in a unit such as ``"h"`` or ``"days since 2024-05-01"``, and its origin."""
    unit, since, origin = str(text).strip().partition(" since ")
    sizes = [size for names, size in _ELAPSED_UNITS.items() if re.fullmatch(names, unit.lower())]
    start = pd.to_datetime(origin, format="ISO8601", errors="coerce") if since else None
    if not sizes or start is pd.NaT:
        raise GeohmmError(
            f"{option('time_unit', text)} is not a unit of time. Use 's', 'min', 'h' or 'days', "
            "or with the start, as in 'hours since 2024-05-01 12:00'."
        )
    return sizes[0], start


def from_elapsed(counts: Floats, unit: str, notes: list[str]) -> ClockReading:
    """Time since a start, which is 1970 unless the unit gives it."""
    size, start = elapsed_unit(unit)
    days, rest = np.divmod(counts * (size / DAY), 1)
    wall = combine(days, clock_from_fraction(rest, days))
    if start is not None:
        shifted = np.where(wall == NAT, NAT, wall + start.as_unit("ns").value)
        return ClockReading(shifted, np.nan if start.tz is None else 0.0, unit)
    since = f"{unit} since 2024-05-01"
    notes.append(
        Note(
            "The times were counted from 1970-01-01, so dates and hours of the day mean nothing. "
            f"If you need them, give the start, as in {reading(time_unit=since)}.",
            "assumed",
        )
    )
    return ClockReading(wall, 0.0, f"elapsed {unit}")


def not_times(name: object, counts: Floats) -> GeohmmError:
    """The error for numbers that mean no date. Only even ones may do without times."""
    known = counts[~np.isnan(counts)]
    spacing = np.diff(known)
    spacing = spacing[spacing > 0]
    even = len(spacing) > 0 and np.ptp(spacing) < 0.1 * spacing.min()
    otherwise = f", or take the rows as regular and in order with {option('time', False)}"
    if known.min() > 10_000 and known.max() < 10**8 and not (known % 1).any():
        otherwise = f"; if dates, their layout, as in {option('time_format', '%d%m%y %H%M%S')}"
    elif not even:
        otherwise = ""
    return GeohmmError(
        f"The column {name!r} holds numbers from {known.min():.10g} to {known.max():.10g}, which "
        "are neither Unix times nor Excel dates. If they are elapsed time, give their unit, as in "
        f"{reading(time_unit='hours')}{otherwise}."
    )


def days_from_parts(parts: Mapping[str, pd.Series], mark: str | None) -> Floats:
    """Days since 1970 from a year with a month and day, or with a day of the year."""
    year = full_year(_part(parts["year"], mark))
    month: Floats | float = 1.0
    if "month" in parts:
        month = by_distinct(as_text(parts["month"]), month_number)
    day = _part(parts["day_of_year" if "day_of_year" in parts else "day"], mark)
    months = (year - 1970) * 12 + month - 1
    known = (year > 1700) & (year < 2200) & (months % 1 == 0)
    first, following = (
        np.where(known, months + later, 0)
        .astype(int)
        .astype("datetime64[M]")
        .astype("datetime64[D]")
        for later in (0, 1 if "month" in parts else 12)
    )
    known &= (day >= 1) & (day < (following - first).astype(float) + 1)
    return np.where(known, first.astype(float) + day - 1, np.nan)


def clock_from_parts(parts: Mapping[str, pd.Series], mark: str | None) -> Floats | float:
    """Nanoseconds into the day from whichever of the hour, the minute and the second there are."""
    total: Floats | float = 0.0
    for name, size, most in (("hour", HOUR, 24), ("minute", MINUTE, 60), ("second", SECOND, 60)):
        if name in parts:
            counts = _part(parts[name], mark)
            total = total + np.where((counts >= 0) & (counts <= most), counts * size, np.nan)
    return total


def _part(values: pd.Series, mark: str | None) -> Floats:
    counts = mostly_numbers(values, mark)
    return np.full(len(values), np.nan) if counts is None else counts
