"""The time of each row, in UTC, from whichever columns and spelling hold it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geohmm._errors import GeohmmError, counted, listing, option, reading
from geohmm._types import DAY, Floats, Integers, Mask, Times
from geohmm.tracks.parsing.cells import mostly_numbers, too_many
from geohmm.tracks.parsing.dates import Clocks, is_date, read_days, split_clocks, unreadable
from geohmm.tracks.parsing.headers import Choices, plain_name, time_part
from geohmm.tracks.parsing.numeric_times import (
    ClockReading,
    clock_from_fraction,
    clock_from_parts,
    combine,
    days_from_parts,
    elapsed_unit,
    from_counts,
    from_elapsed,
    meaning_of,
    not_times,
    unit_in_name,
)
from geohmm.tracks.parsing.text_columns import all_match, as_text, labels
from geohmm.tracks.parsing.zones import NAT, as_zone, check_not_local, localise

_CLOCK_SPELLINGS = (
    (r"^(\d\d)h?(\d\d)$", r"\1:\2"),
    (r"^(\d\d)\.?(\d\d)\.?(\d\d)$", r"\1:\2:\3"),
)
_MOVEBANK = ("individuallocalidentifier", "taglocalidentifier")
_ZONE_COLUMNS = ("timezone", "tz", "utcoffset", "gmtoffset")
_LOCAL_NAME = re.compile(
    r"(?i:local|lmt|utc|gmt)|(?<![A-Za-z])([A-Z]{1,2}[SD]T|[CEW]ET)(?![A-Za-z])"
)
_UTC_NAME = re.compile(r"(?i)(utc|gmt)(?!\s*[+-]\s*\d)")
_OFFSET_IN_NAME = re.compile(r"(?i)(?:utc|gmt)\s*[+-]\s*\d\d?(:?\d\d)?(?![\d.])")
_DIRECTIVES = dict.fromkeys("Yy", "year") | dict.fromkeys("mbB", "month")
_DIRECTIVES |= {"d": "day", "j": "day_of_year", "H": "hour", "M": "minute", "S": "second"}


class ParsedTimes(NamedTuple):
    """UTC times, how they were read, and the rows whose cells are filled but hold no time."""

    time: pd.DatetimeIndex
    form: str
    unreadable: Mask


def parse_times(
    table: pd.DataFrame,
    columns: list[str],
    animal: Integers,
    choices: Choices,
    notes: list[str],
    needed: Mask | None = None,
) -> ParsedTimes:
    """UTC times from one column, a date and a clock, or the parts of a calendar.

    A few cells may be unreadable. With `needed`, only those rows count toward that limit, and the
    caller reports them.
    """
    clock = _read([table[name] for name in columns], choices, notes)
    failed = _unreadable_rows(table[columns], clock.wall, choices, needed)
    if needed is None and failed.any():
        notes.append(f"Could not read {counted(int(failed.sum()), 'time')} in {columns[0]!r}.")
    offset = np.broadcast_to(clock.offset, len(table))
    stated, time = ~np.isnan(offset) & (clock.wall != NAT), clock.wall.copy()
    time[stated] -= offset[stated].astype(np.int64)
    unstated = ~stated & (clock.wall != NAT)
    zone = ""
    if unstated.any():
        _check_offsets_agree(offset[stated], columns, choices)
        wall = np.where(unstated, clock.wall, NAT)
        local, zone = _apply_zone(wall, table, columns, animal, choices, notes)
        np.copyto(time, local, where=unstated)
    return ParsedTimes(utc(time), ", ".join(filter(None, [clock.form, zone])), failed)


def _read(columns: list[pd.Series], choices: Choices, notes: list[str]) -> ClockReading:
    if len(columns) == 1:
        return _from_column(columns[0], choices, notes)
    if len(columns) == 2 and time_part(columns[0].name) != "year":
        return _from_date_and_clock(columns[0], columns[1], choices)
    return _from_parts(dict(zip(_parts_of(columns, choices), columns, strict=True)), choices)


def _unreadable_rows(
    cells: pd.DataFrame, wall: Times, choices: Choices, needed: Mask | None
) -> Mask:
    failed: Mask = wall == NAT
    if failed.any():
        text = [as_text(values[failed]).to_pandas() for _, values in cells.items()]
        filled = np.all([part.notna() for part in text], axis=0)
        failed[failed] = filled
    counting = (failed | (wall != NAT)) & (True if needed is None else needed)
    if too_many(int((failed & counting).sum()), int(counting.sum())):
        first = cells[failed & counting].iloc[0]
        if choices.time_format is None:
            raise unreadable(first)
        raise GeohmmError(
            f"The column {first.index[0]!r} holds {' '.join(map(str, first))!r}, which does not "
            f"fit {option('time_format', choices.time_format)}. Correct the one or the other."
        )
    return failed


def utc(time: Times) -> pd.DatetimeIndex:
    """Integer nanoseconds as zone-aware times."""
    return pd.DatetimeIndex(time.view("datetime64[ns]"), tz="UTC")


def nanoseconds(times: pd.Series) -> Times:
    """Times as integer nanoseconds, with NaT as the smallest."""
    try:
        return np.asarray(times.array.as_unit("ns").asi8)
    except pd.errors.OutOfBoundsDatetime:
        raise GeohmmError(
            f"The times run from {times.min()} to {times.max()}. Correct the impossible years."
        ) from None


def looks_like_dates(values: pd.Series) -> bool:
    """Whether most of the first values of a column are dates, with or without a clock."""
    if values.dtype.kind in "Mbiufcm":
        return bool(values.dtype.kind == "M")
    dates = split_clocks(as_text(values.head(200)).drop_null()[:9]).by_date(is_date)
    return bool(dates.sum() > len(dates) / 2)


def _from_column(values: pd.Series, choices: Choices, notes: list[str]) -> ClockReading:
    if values.dtype.kind == "M":
        if isinstance(values.dtype, pd.ArrowDtype):
            values = pa.array(values).to_pandas(date_as_object=False)
        return ClockReading(nanoseconds(values), np.nan if values.dt.tz is None else 0.0)
    if values.dtype.kind == "m":
        return from_elapsed(values.dt.total_seconds().to_numpy(), "seconds", notes)
    if choices.time_format is not None:
        return _from_format(values, choices.time_format)
    counts = mostly_numbers(values, choices.decimal)
    if counts is not None:
        return _from_numbers(values, counts, choices.time_unit, notes)
    if choices.time_unit is not None:
        notes.append(f"{values.name!r} holds no numbers, so {option('time_unit')} was not used.")
    clocks = split_clocks(as_text(values))
    days, order = read_days(clocks, values.name, choices.dayfirst, bool(choices.timezone))
    return ClockReading(combine(days, np.nan_to_num(clocks.time_of_day)), clocks.offset, order)


def _from_format(values: pd.Series, layout: str) -> ClockReading:
    text = as_text(labels(values)).to_pandas()
    try:
        times = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
    except (ValueError, re.error) as problem:
        raise GeohmmError(f"{layout!r} is not a strptime layout: {problem}") from None
    offset = 0.0 if "%z" in layout.lower() or layout.endswith("Z") else np.nan
    return ClockReading(nanoseconds(times), offset)


def _from_numbers(
    values: pd.Series, counts: Floats, unit: str | None, notes: list[str]
) -> ClockReading:
    if np.isnan(counts).all():
        return ClockReading(np.full(len(counts), NAT))
    meaning, stated = meaning_of(counts), unit_in_name(values.name)
    # Half a day in seconds is the size of an Excel date.
    if meaning is None or (meaning == "Excel" and stated and stated[0] not in "dD"):
        unit = unit or stated
    if unit is not None:
        return from_elapsed(counts, unit, notes)
    if meaning is None:
        raise not_times(values.name, counts)
    if meaning.startswith("%"):
        return _from_format(values, meaning)._replace(form=meaning)
    return from_counts(counts, meaning)


def _from_date_and_clock(date: pd.Series, clock: pd.Series, choices: Choices) -> ClockReading:
    if choices.time_format is not None:
        return _from_format(labels(date) + " " + labels(clock), choices.time_format)
    days, form = _days(date, choices)
    clocks = _clocks(clock, days, choices)
    return ClockReading(combine(days, clocks.time_of_day), clocks.offset, form)


def _days(date: pd.Series, choices: Choices) -> tuple[Floats, str]:
    if date.dtype.kind == "M" and date.dt.tz is not None:
        date = date.dt.tz_localize(None)  # the day on the calendar, not its UTC midnight
    dates = _from_column(date, choices._replace(time_unit=None), [])
    return np.where(dates.wall == NAT, np.nan, dates.wall // DAY), dates.form


def needed_columns(table: pd.DataFrame, columns: list[str]) -> list[str]:
    """Of a date and the columns of its clock, the one that holds both, if one does."""
    if len(columns) < 2 or (len(columns) > 2 and time_part(columns[0]) != "date"):
        return columns
    date, clock = (table[name] for name in columns[:2])
    if _has_clock(date):
        return columns[:1]
    # A spreadsheet puts a bare clock time on its day zero, or on the day that it was typed.
    if looks_like_dates(clock):
        days = split_clocks(as_text(clock)).dates
        if len(days) > 1 and not all(re.search("1899|1900-01-0", day) for day in days):
            return columns[1:2]
    return columns


def _has_clock(date: pd.Series) -> bool:
    counts = None if date.dtype.kind == "M" else mostly_numbers(date)
    if counts is not None:
        return bool((counts % 1 > 0).any() or (counts > 1e8).any())
    clock = split_clocks(as_text(date)).time_of_day
    return too_many(int((clock > 0).sum()), len(clock))  # more than a few garbled cells


def _clocks(values: pd.Series, days: Floats, choices: Choices) -> Clocks:
    """A column of times of day: ``13:30``, ``133000``, an hour, or a fraction of a day."""
    unstated = np.full(len(values), np.nan)
    if values.dtype.kind == "m":
        return Clocks(values.dt.total_seconds().to_numpy() * 1e9, unstated)
    text, counts = as_text(values), mostly_numbers(values, choices.decimal)
    unit = unit_in_name(values.name) or choices.time_unit
    if counts is not None and unit is not None:
        return Clocks(np.round(counts * elapsed_unit(unit)[0], -3), unstated)
    if counts is not None and all_match(text, r"^\d{1,6}$") and np.nanmax(counts) > 86_400:
        text = pc.utf8_lpad(text, 6, "0")  # a spreadsheet took the leading zeros
    if counts is not None and not all_match(text, r"^\d{4}(\d\d)?$"):
        highest = np.nanmax(np.abs(counts))
        if time_part(values.name) == "hour" and highest <= 24:
            return Clocks(clock_from_fraction(counts / 24, days), unstated)
        if highest < 1:
            return Clocks(clock_from_fraction(counts, days), unstated)
    # Digits alone need their leading zeros: 130 could be 01:30 or 00:01:30.
    if counts is None or all_match(text, r"^\d{4}$") or all_match(text, r"^\d{6}$"):
        for pattern, replacement in _CLOCK_SPELLINGS:
            text = pc.replace_substring_regex(text, pattern, replacement)
    clocks = split_clocks(text)
    stray = clocks.by_date(lambda rest: bool(rest.strip())) == 1
    stray &= not choices.timezone and not looks_like_dates(values)
    return clocks._replace(time_of_day=np.where(stray, np.nan, clocks.time_of_day))


def _parts_of(columns: list[pd.Series], choices: Choices) -> list[str]:
    """What each column holds: by its name, else by the layout, else from the year down."""
    by_name = [time_part(values.name) for values in columns]
    by_layout = [_DIRECTIVES.get(key) for key in re.findall("%(.)", choices.time_format or "")]
    by_place = ["year", "month", "day", "hour", "minute", "second"][: len(columns)]
    dated = ["date", "hour", "minute", "second"][: len(columns)]
    for parts in (by_name, by_layout, dated if looks_like_dates(columns[0]) else by_place):
        known = [part for part in dict.fromkeys(parts) if part]
        has_day = "date" in known or ("year" in known and {"day", "day_of_year"} & set(known))
        if has_day and len(known) == len(parts) == len(columns):
            return known
    raise GeohmmError(
        f"The columns {listing(repr(values.name) for values in columns)} do not make up a time. "
        f"Say what each holds, as in {reading(time_format='%Y %j %H %M')}."
    )


def _from_parts(parts: dict[str, pd.Series], choices: Choices) -> ClockReading:
    """A date or a year and its day, with a clock or with hours, minutes and seconds."""
    if "date" in parts:
        days, form = _days(parts["date"], choices)
    else:
        if "day_of_year" in parts:
            parts = {name: values for name, values in parts.items() if name != "month"}
        days, form = days_from_parts(parts, choices.decimal), ""
    days, fraction = np.divmod(days, 1)
    if "clock" in parts:
        clocks = _clocks(parts["clock"], days, choices)
        return ClockReading(combine(days, clocks.time_of_day), clocks.offset, form)
    if "hour" in parts:
        fraction = np.zeros(len(days)) + clock_from_parts(parts, choices.decimal) / DAY
    return ClockReading(combine(days, clock_from_fraction(fraction, days)), form=form)


def _check_offsets_agree(stated: Floats, columns: list[str], choices: Choices) -> None:
    if stated.any() and choices.timezone is None:
        raise GeohmmError(
            f"Some times in {listing(map(repr, columns))} have an offset from UTC and some have "
            f"none. Give the zone of the latter, as in {reading(timezone='UTC')}."
        )


def _apply_zone(
    wall: Times,
    table: pd.DataFrame,
    columns: list[str],
    animal: Integers,
    choices: Choices,
    notes: list[str],
) -> tuple[Times, str]:
    """Times that state no offset are UTC, unless the user or the table says otherwise."""
    name = str(columns[-1])
    plain = {plain_name(column): column for column in table.columns}
    movebank = plain_name(name) == "timestamp" and any(key in plain for key in _MOVEBANK)
    if movebank or _UTC_NAME.search(name):
        if choices.timezone not in (None, "UTC"):
            notes.append(f"The column {name!r} is in UTC, so {option('timezone')} was not used.")
        return wall, "UTC"
    if choices.timezone is not None:
        zone = as_zone(choices.timezone)
        return localise(wall, animal, zone, notes), f"local time in {zone}"
    if offset := _OFFSET_IN_NAME.search(name):
        zone = as_zone(offset[0].replace(" ", ""))
        return localise(wall, animal, zone, notes), f"local time in {zone}"
    zones = [table[plain[key]] for key in _ZONE_COLUMNS if key in plain]
    if _LOCAL_NAME.search(name) or not all(
        all_match(as_text(values), r"(?i)^(utc|gmt|z|[+0:.]+)$") for values in zones
    ):
        raise GeohmmError(
            f"The times in {name!r} are local. Give their zone, as in "
            f"{reading(timezone='Europe/Berlin')} or {option('timezone', '+02:00')}."
        )
    check_not_local(wall, animal, notes)
    return wall, "taken as UTC"
