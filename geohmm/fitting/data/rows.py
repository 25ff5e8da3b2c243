"""A user's table, checked and reduced to the arrays that a model needs."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, counted, unknown, warn
from geohmm._metadata import is_timed, metadata
from geohmm._types import Floats, Integers, Mask
from geohmm.fitting.data.choices import ChoiceSets
from geohmm.fitting.data.covariate_table import Levels, covariate_columns, covariate_frame
from geohmm.fitting.data.durations import check_spacing, on_timed_rows, preparing_advice
from geohmm.fitting.data.periods import read_stream
from geohmm.model import Model
from geohmm.model.compiled.hierarchy import streams_of
from geohmm.model.distributions.stream import stream_columns
from geohmm.model.distributions.support import check_support, settled
from geohmm.model.nesting import OPENS_PERIOD
from geohmm.model.values import first_rows
from geohmm.partitions import is_partitioned, needs_memory

_Scalar = TypeVar("_Scalar", bound=np.generic)


@dataclass(frozen=True)
class Rows:
    """Rows in the order of the chain: animal by animal, and segment by segment.

    `bounds` holds where each segment starts, and the end. `animals` holds each segment's position
    in `ids`. `known` is a state's position, or -1. `order` leads back to the table's rows, and is
    None where they were in order already.
    """

    values: dict[str, Floats]
    frame: pd.DataFrame
    bounds: Integers
    animals: Integers
    ids: list[Any]
    known: Integers | None = None
    order: Integers | None = None
    stretches: tuple[Integers, Integers] | None = None
    choices: ChoiceSets | None = None

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def take(self, starts: Integers, stops: Integers) -> "Rows":
        """These stretches, none of which spans two segments, each as a segment of its own."""
        if np.array_equal(starts[1:], stops[:-1]):
            chosen: Any = slice(starts[0], stops[-1])
        else:
            chosen = np.concatenate(list(map(np.arange, starts, stops)))
        return Rows(
            {name: x[chosen] for name, x in self.values.items()},
            self.frame.iloc[chosen],
            np.cumsum([0, *(stops - starts)]),
            self.animals[np.searchsorted(self.bounds, starts, side="right") - 1],
            self.ids,
            None if self.known is None else self.known[chosen],
            stretches=(starts, stops),
            choices=self.choices and self.choices.take(chosen),
        )

    def same_stretches(self, other: "Rows") -> "Rows":
        """Of other rows of the whole table, the stretches that these were taken from."""
        return other if self.stretches is None else other.take(*self.stretches)

    def period_openings(self) -> Mask:
        """Which rows begin a period of a hierarchical model."""
        opens = self.frame[OPENS_PERIOD].to_numpy(bool, copy=True)
        opens[self.bounds[:-1]] = True
        return opens

    def animal_of_each(self) -> Integers:
        """Each row's position in `ids`."""
        return np.repeat(self.animals, np.diff(self.bounds))

    def in_table_order(self, values: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Values for each row (the last axis), put back in the order of the user's table."""
        return values if self.order is None else values[..., np.argsort(self.order)]

    def observed(self) -> Mask:
        """The rows with a value in some stream."""
        seen = [~np.isnan(x.reshape(len(x), -1)).all(axis=1) for x in self.values.values()]
        return np.logical_or.reduce(seen)

    def count_observed(self) -> int:
        """The number of those."""
        return int(self.observed().sum())


def check_table(model: Model, table: Any, known_required: bool = True) -> None:
    """Refuse anything but a table with the model's columns."""
    if not isinstance(model, Model):
        raise GeohmmError(f"The first argument must be a gh.Model, not a {type(model).__name__}.")
    if is_partitioned(table):
        raise needs_memory("This function")
    if not isinstance(table, pd.DataFrame):
        raise GeohmmError(
            f"Expected a table of steps, but got a {type(table).__name__}. Make one from tracks "
            "with gh.prepare(tracks)."
        )
    if not len(table):
        raise GeohmmError("The table has no rows. Check the filter that made it.")
    needed = dict.fromkeys(stream_columns(model.streams), "streams=")
    needed |= covariate_columns(model)
    if model.known_states and known_required:
        needed[model.known_states] = "known_states="
    for column, where in needed.items():
        if column not in table:
            error = unknown("column", column, table.columns, where)
            if column in ("step", "angle"):
                raise GeohmmError(f"{error} gh.prepare(tracks) adds steps and angles.")
            if advice := preparing_advice(model, column):
                raise GeohmmError(f"{error} {advice}")
            if any(not str(c).isidentifier() and str(c).startswith(column) for c in table.columns):
                raise GeohmmError(f"{error} In a formula, write such a name in `backticks`.")
            raise error
        if isinstance(table[column], pd.DataFrame):
            raise GeohmmError(f"The table has two columns named {column!r}. Rename or drop one.")


def settle(model: Model, table: pd.DataFrame) -> Model:
    """The model with all that it leaves to the data filled in."""
    check_table(model, table)
    streams = {name: settled(name, each, table) for name, each in model.streams.items()}
    return model if streams == dict(model.streams) else model.replace(streams=streams)


def read_rows(model: Model, table: pd.DataFrame, levels: Levels | None = None) -> Rows:
    """The rows of a table for a settled model, with the factor `levels` of an earlier fit."""
    check_table(model, table, known_required=False)
    order, bounds, animals, ids = _segments(table)
    if order is not None:
        table = table.iloc[order]
    _check_times(table, bounds)
    frame = covariate_frame(model, table, bounds, levels)
    check_spacing(model, table, _gaps(table["time"], bounds) if is_timed(table) else None)
    values = {}
    for stream in streams_of(model):
        values[stream.name] = on_timed_rows(stream, read_stream(stream, table, frame), table)
        check_support(stream, values[stream.name], stream.given(frame), table.index)
    return Rows(values, frame, bounds, animals, ids, _known(model, table), order)


def _codes(table: pd.DataFrame, name: str) -> tuple[Integers, Any]:
    if name not in table:
        return np.zeros(len(table), np.int8), [0]
    values = table[name].array
    if (missing := np.asarray(values.isna())).any():
        raise GeohmmError(
            f"The column {name!r} is missing on {counted(int(missing.sum()), 'row')} "
            f"({first_rows(missing, table.index)}). Fill it in, or drop those rows."
        )
    # Labels come in long runs, and comparing neighbours is far cheaper than hashing every row.
    starts = np.flatnonzero(np.append(True, np.asarray(values[1:] != values[:-1], bool)))
    codes, labels = values.take(starts).factorize()
    runs = np.repeat(codes.astype(np.int32), np.diff(starts, append=len(table)))
    return runs, labels


def _segments(table: pd.DataFrame) -> tuple[Integers | None, Integers, Integers, list[Any]]:
    (animals, ids), (segments, _) = _codes(table, "id"), _codes(table, "segment")

    def starts() -> Integers:
        changes = (animals[1:] != animals[:-1]) | (segments[1:] != segments[:-1])
        return np.flatnonzero(np.append(True, changes))

    order, first = None, starts()
    pairs = np.column_stack([animals[first], segments[first]])
    if (np.diff(animals[first]) < 0).any() or len(np.unique(pairs, axis=0)) < len(first):
        order = np.lexsort([segments, animals])
        animals, segments = animals[order], segments[order]
        first = starts()
    return order, np.append(first, len(table)), animals[first].astype(np.intp), list(ids)


def _gaps(times: "pd.Series[Any]", bounds: Integers) -> Floats:
    """The seconds since the row before; NaN where a segment starts."""
    values = times.to_numpy("datetime64[us]")
    gaps = np.diff(values, prepend=values[0]) / np.timedelta64(1, "s")
    gaps[bounds[:-1]] = np.nan
    return gaps


def interval_of(table: pd.DataFrame | None) -> float | None:
    """The seconds between a table's rows, if it has times."""
    if table is None or not is_timed(table):
        return None
    if stated := metadata(table).get("interval_seconds"):
        return float(stated)
    return float(np.median(gaps)) if len(gaps := time_gaps(table)) else None


def time_gaps(table: pd.DataFrame) -> Floats:
    """The seconds from each row to the next of its segment, where both have times."""
    order, bounds, _, _ = _segments(table)
    gaps = _gaps(table["time"] if order is None else table["time"].iloc[order], bounds)
    return gaps[~np.isnan(gaps)]


def _check_times(table: pd.DataFrame, bounds: Integers) -> None:
    if not is_timed(table):
        return
    gaps = _gaps(table["time"], bounds)
    if (gaps < 0).any():
        raise GeohmmError(
            f"Time runs backwards within a segment ({first_rows(gaps < 0, table.index)}). Sort the "
            "table by id and time, and check that it has an 'id' column."
        )
    interval = metadata(table).get("interval_seconds")
    if interval and (skips := gaps > 1.75 * interval).any():
        warn(
            f"Rows were taken out of the prepared table in {counted(int(skips.sum()), 'place')} "
            f"({first_rows(skips, table.index)}); the rows on either side are treated as "
            "consecutive. To leave values out, set them to NaN instead."
        )


def _known(model: Model, table: pd.DataFrame) -> Integers | None:
    if model.known_states is None or model.known_states not in table:
        return None
    codes, labels = pd.factorize(table[model.known_states])
    positions = []
    for label in (str(each).strip() for each in labels):
        if label and label not in model.states:
            raise unknown("state", label, model.states, f"the column {model.known_states!r}")
        positions.append(model.states.index(label) if label else -1)
    return np.array([*positions, -1], np.int8)[codes]
