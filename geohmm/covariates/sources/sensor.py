"""Covariates and data streams from another time series."""

import os
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, counted, listing, unknown
from geohmm._types import DAY, Floats
from geohmm.covariates.cubes.files.opening import existing
from geohmm.covariates.source import (
    Places,
    Reader,
    Reading,
    Source,
    as_nanoseconds,
    choice,
    fixes,
    outside_rule,
    time_span,
)
from geohmm.covariates.sources.records import Keys, Records, read_table
from geohmm.tracks import Surface
from geohmm.tracks.parsing.headers import Choices, find_id, find_time
from geohmm.tracks.parsing.times import parse_times
from geohmm.tracks.regular.grid import duration

_MATCHES = ("nearest", "previous", "linear")
_SUMMARIES = ("sum", "mean", "median", "min", "max", "std", "count")


class Sensor(Source):
    """A column of another time series, matched to each row by ``id`` and ``time``.

    Parameters
    ----------
    table
        A DataFrame, or the path of one. Without an id column it serves all animals, as a weather
        station does.
    column
        The column to take. Text becomes a factor.
    how
        ``"nearest"``, ``"previous"`` or ``"linear"`` give the value at the row's time. ``"sum"``,
        ``"mean"``, ``"median"``, ``"min"``, ``"max"``, ``"std"`` and ``"count"`` summarise the
        records of the step that leaves the row: from its time up to, but not including, the next.
    tolerance
        How far the nearest record may be, such as ``"30min"``. By default, their usual spacing.
    default
        The value of a row without a record. Use 0 for the sum over a table of events.
    outside
        For such a row, without a default: ``"missing"``, with a warning, or ``"error"``.
    id, time, timezone
        The table's columns, where their names are unusual, and the zone of times that state none
        (by default, UTC).

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> time = pd.date_range("2024-05-01", periods=6, freq="30min")
    >>> dives = pd.DataFrame({"time": time, "dives": [1, 2, 0, 0, 4, 1]})
    >>> track = pd.DataFrame({"time": time[::2], "x": [500, 800, 900], "y": 0})
    >>> gh.prepare(track, {"n": gh.Sensor(dives, "dives", how="sum")})["n"].tolist()
    [3.0, 0.0, 5.0]
    """

    positional = False

    def __init__(
        self,
        table: pd.DataFrame | str | os.PathLike[str],
        column: str,
        how: str = "nearest",
        *,
        tolerance: str | timedelta | None = None,
        default: Any = None,
        outside: str = "missing",
        id: Any = None,
        time: Any = None,
        timezone: str | None = None,
    ) -> None:
        self.how = choice("how", how, _MATCHES + _SUMMARIES)
        self.outside, self.default = outside_rule(outside), default
        self._notes: list[str] = []
        rows = _rows(table, column, Choices(id=id, time=time, timezone=timezone), self._notes)
        self.records = Records(rows.get("id"), as_nanoseconds(rows["time"]))
        self.values = self._values(rows["value"].iloc[self.records.order], column)
        self.tolerance = float(np.median(self.records.gaps))
        if tolerance is not None:
            self.tolerance = duration(tolerance, "tolerance")
        self._longest_gap = max(self.records.gaps.max(), DAY)
        repeated = int(rows.duplicated(["time", *({"id"} & set(rows))]).sum())
        if repeated:
            fate = "all were counted" if how in _SUMMARIES else "one of each was used"
            self._notes.append(f"It repeats the time of {counted(repeated, 'record')}; {fate}.")

    def _values(self, values: pd.Series, column: str) -> Any:
        if self.how == "count":
            return np.ones(len(values))
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy(dtype=float)
        if self.how not in ("nearest", "previous"):
            raise GeohmmError(
                f"how={self.how!r} needs numbers, but {column!r} holds text, such as "
                f"{listing(values.unique(), 3)}. Use pd.to_numeric, or how='nearest'."
            )
        factor = pd.Categorical(values)
        new = self.default is not None and self.default not in factor.categories
        return factor.add_categories([self.default]) if new else factor

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        return self._read

    def _read(self, places: Places) -> Reading:
        keys = self.records.keys(places.ids, places.when())
        values = self._match(keys) if self.how in _MATCHES else self._summarise(keys, places)
        reading = Reading({"": values}, notes=list(self._notes))
        if self.default is not None:
            lacking = pd.isna(values)
            values[lacking] = self.default
            idle = lacking & (self.records.nearest(keys) > self._longest_gap)
            if idle.any():
                reading.notes.append(
                    f"The default went to {fixes(idle)} of animals without records, or long before "
                    "or after theirs. If no sensor was running, those values are unknown."
                )
        reading.outside = np.asarray(pd.isna(values))
        if reading.outside.any():
            within = (
                f"no record within {pd.Timedelta(self.tolerance).to_pytimedelta()} (tolerance=)"
            )
            lack = "too few records in their step" if self.how in _SUMMARIES else within
            reading.problems.append(
                f"Found {fixes(reading.outside)} with {lack}; default= gives them a value. The "
                f"records span {time_span(self.records.time)}, and the fixes "
                f"{time_span(places.when())} UTC."
            )
        return reading

    def _match(self, keys: Keys) -> Any:
        if self.how == "linear":
            before, after, share = self.records.bracket(keys, self.tolerance)
            return self.values[before] + share * (self.values[after] - self.values[before])
        before, after, since, until = self.records.around(keys)
        later = (until < since) & (self.how == "nearest")
        values = self.values[np.where(later, after, before)]
        values[np.where(later, until, since) > self.tolerance] = np.nan
        return values

    def _summarise(self, keys: Keys, places: Places) -> Floats:
        if places.end is None:
            raise GeohmmError(f"how={self.how!r} needs the length of a step. Pass interval=.")
        first = self.records.first_from(keys)
        count = self.records.first_from(keys.real + 1j * places.end) - first
        if self.how == "count":  # no record is a true zero only while the sensor was running
            running = np.isfinite(self.records.bracket(keys)[2])
            return np.where(running | (count > 0), count, np.nan)
        row = np.repeat(np.arange(len(keys)), count)
        record = np.arange(len(row)) + (first - np.cumsum(count) + count)[row]
        values = np.full(len(keys), np.nan)
        values[count > 0] = pd.Series(self.values[record]).groupby(row).agg(self.how)
        return values


def _rows(
    table: pd.DataFrame | str | os.PathLike[str], column: str, choices: Choices, notes: list[str]
) -> pd.DataFrame:
    """The records that have a value, as ``value``, ``time`` and perhaps ``id``."""
    if isinstance(table, str | os.PathLike):
        table = read_table(existing(table))
    if not isinstance(table, pd.DataFrame):
        raise GeohmmError(f"gh.Sensor takes a DataFrame or a path, not a {type(table).__name__}.")
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
        table = table.rename_axis("time")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = (table.reset_index(levels) if levels else table).reset_index(drop=True)
    if column not in table.columns:
        raise unknown("column", column, table.columns, "the sensor's table")
    times = find_time(list(table.columns), choices.time)
    if not times:
        raise GeohmmError(f"Found no times among {listing(table.columns)}. Name them with time=.")
    animal = find_id(table.drop(columns=[column]), choices.id)
    ranks = np.zeros(len(table), dtype=int) if animal is None else pd.factorize(table[animal])[0]
    rows = pd.DataFrame({"value": table[column]})
    rows["time"] = parse_times(table, times, ranks, choices, notes)[0]
    if animal is not None:
        rows["id"] = table[animal]
    rows = rows[rows["value"].notna()]
    placed = rows.dropna()
    if not len(placed):
        raise GeohmmError(f"No record has both a time and a value of {column!r}. Check the table.")
    if len(placed) < len(rows):
        notes.append(f"Left out {counted(len(rows) - len(placed), 'record')} without time or id.")
    return placed
