"""Dates and clock times written as text.

pandas guesses a format from the first value and falls back cell by cell, which swaps day and month
in silence. Here the order is decided once, from the whole column.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geohmm._errors import GeohmmError, option, reading
from geohmm._types import Floats, Integers, Mask, Numbers
from geohmm.tracks.parsing.text_columns import (
    Text,
    by_distinct,
    factorised,
    matches,
    release_memory,
)

_CLOCK = (
    r"(?i)^(?P<before>(?:.*?[^\d+])??)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9})\d*)?)?\s*(?P<half>[ap]\.?\s?m\b\.?)?\s*"
    r"(?P<zone>(?:z\b|utc\b|gmt\b)?\s*(?:[+-]\d\d?(?::?\d\d)?\b)?)(?P<after>.*)$"
)
_NUMERIC_DATE = r"\d{1,4}[./-]\d\d?[./-]\d{1,4}"
_BARE_DATE = re.compile(r"([0-9]+)[./-]([0-9]+)[./-]([0-9]+) *")
_FEWEST_TO_HALVE = 200
_RESPELLINGS = (
    (r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T _](\d\d)(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d+[./-]\d+[./-]\d+[T ])(\d\d?)[.-](\d\d)[.-](\d\d)", r"\1\2:\3:\4"),
    (r"^(\d+[./-]\d+[./-]\d+[T ])(\d\d?)[.h](\d\d)$", r"\1\2:\3"),
)
# English, German, French, Spanish, Italian, Portuguese and Dutch, without their accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(r"t|st|nd|rd|th|of|at|de|(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ZONE_NAME = re.compile(r"\b[A-Z]{1,4}[DST]?T\b|\[?\b[A-Z][a-z]+/[A-Za-z_/]+\]?")
_ORDERS = ("dmy", "mdy")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Clocks(NamedTuple):
    """For each cell: its time of day, its offset from UTC, and the rest of its text.

    Times are in nanoseconds, and NaN where the cell has none. The rest is the cell's place among
    the distinct `dates`; -1 where it is missing.
    """

    time_of_day: Floats
    offset: Floats
    dates: tuple[str, ...] = ()
    date: Integers = np.empty(0, int)

    def by_date(self, meaning: Callable[[str], float]) -> Floats:
        """What each cell's date means; NaN where it has none."""
        return np.asarray(np.array([*map(meaning, self.dates), np.nan], float)[self.date])


def unreadable(cells: pd.Series) -> GeohmmError:
    """The error for a row's cells, by column, that make no time."""
    alone = len(cells) == 1 and re.fullmatch(r"(?i)\s*\d+:[\d:. ]+([ap]m)?", str(cells.iloc[0]))
    held = " and ".join(f"{name!r} holds {str(cell)!r}" for name, cell in cells.items())
    return GeohmmError(
        f"The column {held}"
        f"{', a clock time without a date' if alone else ''}, which cannot be read as a date and "
        f"time. Correct it, or give the layout, as in {reading(time_format='%d/%m/%Y %H:%M')}, or "
        f"the right columns with {option('time')}."
    )


def split_clocks(text: Text) -> Clocks:
    """Take the clock time and the offset out of each cell. An impossible clock stays in it."""
    return _split_by_halves(text) or _split_each(text)


def _split_by_halves(text: Text) -> Clocks | None:
    """A long column has few distinct dates and few distinct clocks, so each is read only once."""
    usual = re.fullmatch(rf"{_NUMERIC_DATE}([ T]).+", next(filter(None, text[:50].to_pylist()), ""))
    if usual is None or len(text) < _FEWEST_TO_HALVE:
        return None
    are_two, coded = zip(*(_halves(part, usual[1]) for part in text.chunks), strict=True)
    plain, (words, codes) = np.concatenate(are_two), factorised(pa.chunked_array(coded))
    del coded
    release_memory()
    clocks, first, second = _split_each(words), codes[::2], codes[1::2]
    is_clock = matches(words, r"^\d\d?:") & (clocks.by_date(" ".__eq__) == 1)
    fitting = matches(words, f"^{_NUMERIC_DATE}$")[first] & is_clock[second]
    if not fitting.all():
        first, second, plain[plain] = first[fitting], second[fitting], fitting
    day, days = pd.factorize(first)
    dates = tuple(f"{date}{usual[1]} " for date in words.take(days).to_pylist())
    found = Clocks(clocks.time_of_day[second], clocks.offset[second], dates, day)
    return found if plain.all() else _merged(plain, found, _split_each(text.filter(~plain)))


def _halves(cells: Any, mark: str) -> tuple[Mask, Any]:
    """Which cells have the mark, and their two halves by turns, as a dictionary."""
    halves = pc.split_pattern(cells, mark, max_splits=1)
    are_two = np.array(pc.equal(pc.list_value_length(halves), 2).fill_null(False), bool)
    halves = halves if are_two.all() else halves.filter(are_two)
    return are_two, pc.list_flatten(halves).dictionary_encode()


def _merged(first: Mask, some: Clocks, others: Clocks) -> Clocks:
    """`some` in the cells that are `first`, and `others` in the rest."""
    places = {date: place for place, date in enumerate(dict.fromkeys(some.dates + others.dates))}
    renumbered = np.array([*map(places.get, others.dates), -1])[others.date]
    order = np.where(first, np.cumsum(first), first.sum() + np.cumsum(~first)) - 1
    pairs = (some[0], others[0]), (some[1], others[1]), (some.date, renumbered)
    time_of_day, offset, date = (np.concatenate(pair)[order] for pair in pairs)
    return Clocks(time_of_day, offset, tuple(places), date)


def _split_each(text: Text) -> Clocks:
    for pattern, replacement in _RESPELLINGS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    found = pc.extract_regex(text, _CLOCK)

    def part(name: str, meaning: Callable[[str], float]) -> Floats:
        return by_distinct(pc.struct_field(found, name), meaning)

    hour, minute = part("hour", float), part("minute", float)
    second = part("second", lambda digits: float(digits or 0))
    half = part("half", lambda letters: {"a": 0, "p": 12}.get(letters[:1].lower(), np.nan))
    wrong = (minute > 59) | (second > 60) | (hour + (minute + second > 0) > 24)
    wrong |= (half == 0) & (hour > 12)
    hour[wrong] = np.nan
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    fraction = part("fraction", lambda digits: float(digits.ljust(9, "0")))
    sides = [pc.struct_field(found, side) for side in ("before", "after")]
    date = pc.coalesce(pc.binary_join_element_wise(*sides, pa.scalar(" ", text.type)), text)
    date = pc.if_else(wrong, text, date) if wrong.any() else date
    time_of_day = ((hour * 60 + minute) * 60 + second) * 1e9 + fraction
    dates, codes = factorised(date)
    return Clocks(time_of_day, part("zone", _offset), tuple(dates.to_pylist()), codes)


def _offset(zone: str) -> float:
    found = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone.strip())
    if not found:
        return 0.0 if zone.strip() else np.nan
    sign, hours, minutes = found.groups()
    return (int(hours) * 60 + int(minutes or 0)) * (-60e9 if sign == "-" else 60e9)


def read_days(
    clocks: Clocks, column: object, dayfirst: bool | None, zone_known: bool
) -> tuple[Floats, str]:
    """Days since 1970 for each cell (NaN if it is no date), and the order of the fields if open.

    With `zone_known`, the name of a time zone beside the date is passed over.
    """
    split = {cell: _fields(cell) for cell in clocks.dates}
    zones = [zone for fields, zone in split.values() if fields and zone not in ("", "GMT")]
    if zones and not zone_known:
        raise GeohmmError(
            f"The times in {column!r} name the zone {zones[0]!r}, and such names are not unique. "
            f"Give the zone, as in {reading(timezone='Europe/Berlin')} or '-05:00'."
        )
    fields = {cell: own for cell, (own, _) in split.items() if own}
    stated = _order_in_name(column)
    orders = (*_ORDERS, stated) if stated == "ymd" else _ORDERS
    readings = {order: {cell: _day(own, order) for cell, own in fields.items()} for order in orders}
    # A garbled cell says nothing about the order.
    cells = [cell for cell in fields if any(days[cell] < np.inf for days in readings.values())]
    readings = {order: {cell: days[cell] for cell in cells} for order, days in readings.items()}
    given = {None: None, True: "dmy", False: "mdy"}[dayfirst]
    fitting = [order for order, days in readings.items() if not np.isnan([*days.values()]).any()]
    settled = given or (stated if stated in fitting else None)
    order = settled or min(readings, key=lambda order: np.isnan([*readings[order].values()]).sum())
    days = readings[order]
    strays = [cell for cell in cells if np.isnan(days[cell])]
    if strays and (fitting or given is None):  # in the other order: others may be swapped too
        raise GeohmmError(
            f"The column {column!r} holds {strays[0].strip(' T')!r}, which cannot be read with the "
            f"{'day' if order == 'dmy' else 'month'} first. Correct it or, if you are sure of the "
            f"others, use {reading(dayfirst=(fitting or [order])[0] == 'dmy')}."
        )
    open_cells = [cell for cell in cells if _order_is_open(fields[cell])]
    if settled is None:
        _check_one_order(readings, column)
        _check_year_is_last(days, fields, column)
        _check_not_half_converted(days, open_cells, column)
    name = (
        {"dmy": "day first", "mdy": "month first", "ymd": "year first"}[order] if open_cells else ""
    )
    return clocks.by_date(lambda cell: days.get(cell, np.nan)), name


def _order_in_name(column: object) -> str | None:
    """The order that a header such as ``date_dd_mm_yyyy`` states."""
    found = re.search(r"[\W_]?".join(["(dd|mm|yy)(?:yy)?"] * 3), str(column).lower())
    return "".join(field[0] for field in found.groups()) if found else None


def is_date(cell: str) -> bool:
    """Whether text without a clock is a date, in some order."""
    fields = _fields(cell)[0]
    return bool(fields) and any(_day(fields, order) < np.inf for order in (*_ORDERS, "ymd"))


def _fields(cell: str) -> tuple[list[str], str]:
    """The three fields of a date (digits, or a month's name) or none, and any zone's name."""
    if bare := _BARE_DATE.fullmatch(cell):
        return list(bare.groups()), ""
    zones = [name for name in _ZONE_NAME.findall(cell) if not _is_date_word(name.lower())]
    plain = cell.replace(zones[0], " ") if zones else cell
    plain = unicodedata.normalize("NFKD", plain.lower())
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    plain = re.sub(r"^\s*(\d{4})(\d\d)(\d\d)(?=t?\s*$)", r"\1 \2 \3", plain)
    fields = [word for word in re.findall(r"\d+|[a-z]+", plain) if not _FILLER.fullmatch(word)]
    if len(fields) != 3 or not all(field.isdigit() or _month(field) for field in fields):
        return [], ""
    return fields, zones[0] if zones else ""


def month_number(cell: str) -> float:
    """A month from its number or its name; NaN if it is neither."""
    digits = cell.removesuffix(".0")
    number = int(digits) if digits.isdecimal() else _month(cell.lower().rstrip("."))
    return number if 1 <= number <= 12 else np.nan


def full_year(year: Numbers) -> Numbers:
    """Years of two digits lie from 1969 to 2068, as in ``strptime``."""
    return year + 1900 * (year < 100) + 100 * (year < 69)


def _is_date_word(word: str) -> bool:
    return bool(_month(word) or _FILLER.fullmatch(word))


@lru_cache(maxsize=256)
def _month(word: str) -> int:
    """The month that a name or its abbreviation stands for; 0 if none, or several."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else 0


def _order_is_open(fields: list[str]) -> bool:
    return all(field.isdigit() for field in fields) and len(fields[0]) <= 2


def _day(fields: list[str], order: str) -> float:
    """The day that three fields name, by `order` unless they show their own; NaN if none."""
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4)):
        return np.nan
    number = int(year if len(year) == 4 else full_year(int(year)))
    try:
        date = datetime.date(number, _month(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return date.toordinal() - _EPOCH if 1700 < number < 2200 else np.nan


def _either_order() -> str:
    return f"{reading(dayfirst=True)} or {option('dayfirst', False)}"


def _check_one_order(readings: dict[str, dict[str, float]], column: object) -> None:
    first, second = (readings[order] for order in _ORDERS)
    if np.isnan([*first.values(), *second.values()]).any():
        return
    for cell in first:
        if first[cell] != second[cell]:
            raise GeohmmError(
                f"The dates in {column!r}, such as {cell.strip(' T')!r}, are ambiguous: all fit "
                f"both day first and month first. Pass {_either_order()}."
            )


def _check_year_is_last(
    days: dict[str, float], fields: dict[str, list[str]], column: object
) -> None:
    """24/05/01 and 24/05/02 are more likely a day apart than a year apart."""
    other = [_day(fields[cell], "ymd") for cell in days]
    if other and np.ptp(other) < np.ptp(list(days.values())):
        raise GeohmmError(
            f"The dates in {column!r}, such as {next(iter(days)).strip(' T')!r}, are ambiguous: "
            f"the year could be first or last. Pass {_either_order()} if it is last, or the "
            f"layout, as in {option('time_format', '%y/%m/%d %H:%M')}."
        )


def _check_not_half_converted(
    days: dict[str, float], open_cells: list[str], column: object
) -> None:
    """A spreadsheet of the other order converts the dates it can, swapped, and leaves the rest."""
    day_of_month = {
        cell: datetime.date.fromordinal(int(day) + _EPOCH).day for cell, day in days.items()
    }
    left = [day_of_month.pop(cell) for cell in open_cells]
    if left and day_of_month and min(left) > 12 >= max(day_of_month.values()):
        raise GeohmmError(
            f"The column {column!r} mixes dates such as {open_cells[0].strip(' T')!r} and "
            f"{next(iter(day_of_month)).strip(' T')!r}, as when a spreadsheet has swapped the day "
            "and month of some. Go back to the original file or, if the dates are right, pass "
            f"{_either_order()}."
        )
