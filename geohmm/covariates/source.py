"""What every covariate source is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, counted, unknown, worded
from geohmm._types import Floats, Mask
from geohmm.tracks import Surface

# The columns that need the heading of the step that leaves.
ON_LEAVING = ("_alignment", "_tailwind", "_crosswind")


def as_nanoseconds(times: Any) -> Floats:
    """Times as nanoseconds since 1970 in UTC, NaN where missing. Naive times are taken as UTC.

    Floats reach a cube's earliest years, and still keep every microsecond of a track apart.
    """
    if not (isinstance(times, np.ndarray) and times.dtype.kind == "M"):
        index = pd.DatetimeIndex(times)
        times = (index if index.tz is None else index.tz_convert(None)).to_numpy()
    stamps = times.astype("datetime64[us]")
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64) * 1e3)


def as_datetimes(time: Floats) -> NDArray[np.datetime64]:
    """The inverse of `as_nanoseconds`, as naive UTC."""
    known = np.isfinite(time)
    stamps = np.rint(np.where(known, time, 0) / 1e3).astype(np.int64).view("datetime64[us]")
    return np.where(known, stamps, np.datetime64("NaT", "us"))


def to_microsecond(time: Floats) -> Floats:
    """A sum or difference of times without its rounding error, so that equal times are equal."""
    return np.rint(time / 1e3) * 1e3


def time_span(time: Floats) -> str:
    """The first and last of some times, for a message."""
    known = time[np.isfinite(time)]
    if not len(known):
        return "no valid time"
    ends = as_datetimes(np.array([known.min(), known.max()])).astype("datetime64[m]")
    return " to ".join(str(end).replace("T", " ") for end in ends)


def fixes(selected: Mask) -> str:
    """How many fixes a mask selects, for a message."""
    return f"{np.count_nonzero(selected):,} of {counted(len(selected), 'fix', 'fixes')}"


def choice(argument: str, value: object, valid: Iterable[str]) -> str:
    """The value of an argument that takes one of a few words."""
    words = list(valid)
    if not isinstance(value, str) or value not in words:
        raise unknown("value", value, words, f"{argument}=")
    return value


@dataclass(frozen=True)
class Places:
    """Where and when covariates are wanted: plain arrays, one entry for each row.

    Times are nanoseconds since 1970 in UTC, or None for tracks without times. `end` is when the
    step that leaves the row ends, and `origin` when the animal's track began. `column` looks up
    a column of the table so far.
    """

    ids: Any
    x: Floats
    y: Floats
    time: Floats | None
    end: Floats | None
    origin: Floats | None
    column: Callable[[str], Any]

    def when(self) -> Floats:
        """The times, for a source that cannot do without."""
        if self.time is None:
            raise GeohmmError(
                "It changes with time, but the tracks have no times. Give them a 'time' column, "
                f"or use a source that does not change{worded(', such as cube.isel(time=0)', '')}."
            )
        return self.time

    def numbers(self, name: str) -> Floats:
        """A column that must hold numbers."""
        column = self.column(name)
        try:
            return np.asarray(pd.Series(column).to_numpy(dtype=float, na_value=np.nan))
        except (TypeError, ValueError):
            raise GeohmmError(f"The column {name!r} must hold numbers.") from None


@dataclass
class Reading:
    """A source's answer. `values` and `units` are keyed by the suffix of the column's name.

    `direction` is a heading in the tracks' frame, NaN where there is none; the ``_angle`` and
    `ON_LEAVING` columns are made from it, and are missing where `absent` is true. `outside`
    marks the rows that the source does not cover, and `problems` say why.
    """

    values: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    direction: Floats | None = None
    absent: Mask | None = None
    outside: Mask | None = None
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


Reader = Callable[[Places], Reading]


class Source(ABC):
    """Something that gives one or more covariates at any place and time.

    It `reads` some columns of the table so far. `understood` says in one line what it took each of
    its cubes for. `period` is a full turn, if its value goes round as an hour or an aspect does.
    """

    suffixes: tuple[str, ...] = ("",)
    outside = "error"
    positional = True
    reads: tuple[str, ...] = ()
    understood = ""
    period: float | None = None

    @abstractmethod
    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        """A function of places in the tracks' CRS. `cached` suits many small calls."""

    def columns(self, name: str) -> list[str]:
        """The columns that this source adds under a name."""
        return [name + suffix for suffix in self.suffixes]


def is_positional(source: object) -> bool:
    """Whether a covariate depends on where the animal is. A function does not say."""
    return isinstance(source, Source) and source.positional


def adds(source: object, suffix: str) -> bool:
    """Whether a covariate adds the column with this suffix."""
    return isinstance(source, Source) and suffix in source.suffixes


def follows_place(source: object) -> bool:
    """Whether a covariate is known to depend on where the animal is, or on the way that it came."""
    return is_positional(source) or adds(source, "_angle")


def outside_rule(outside: str) -> str:
    """The checked value of an ``outside=`` argument."""
    return choice("outside", outside, ("error", "missing"))
