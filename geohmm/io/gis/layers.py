"""The layers and tables of an export, whatever the format of the file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geohmm import __version__
from geohmm._errors import GeohmmError, counted, listing
from geohmm._metadata import metadata, screening
from geohmm._types import Floats, Integers, Mask
from geohmm.fitting.results.coverage import LONGEST_BRIDGED, removal_counts, stateless_animals
from geohmm.fitting.results.door import check_in_memory, data_notes_of, headlines_of
from geohmm.fitting.results.result import Result
from geohmm.io.arrow_columns import distinct_names, free_name
from geohmm.io.gis.antimeridian import Span, cut_moves, longitude_span, multipolygons
from geohmm.io.gis.shapes import Shapes, of_geometries, of_moves, of_points
from geohmm.io.gis.styles import drawing_levels
from geohmm.io.saved.archive import to_json
from geohmm.plot.plotted_rows import PlottedRows, units_of
from geohmm.tracks import Surface, coordinates
from geohmm.tracks.fixes.removed import as_layer

SPATIAL = ("fixes", "steps", "bouts", "ellipses", "removed")
_RESULT_TABLES: dict[str, Callable[[Result], pd.DataFrame]] = {
    "parameters": lambda result: result.parameters().rename_axis("name"),
    "coefficients": lambda result: result.coefficients,
    "activity_budget": lambda result: result.activity_budget(),
    "activity_budget_by_id": lambda result: result.activity_budget("id"),
}
_OF_A_RESULT = (*_RESULT_TABLES, "about")
TABLES = ("no_data", *_OF_A_RESULT)
_AS_FOUND = {"sort": False, "observed": True, "dropna": False}


@dataclass(frozen=True)
class Layer:
    """Fields, and the shapes of any span of their rows, which are made only when asked for."""

    name: str
    fields: pd.DataFrame
    shapes: Callable[[slice], Shapes] | None = None
    geometry_type: str | None = None
    crs: Any = None


def result_table(result: Result, name: str) -> Layer:
    """One of the tables that a result makes by itself."""
    return Layer(name, _with_index(_RESULT_TABLES[name](result)))


def point_layer(name: str, table: gpd.GeoDataFrame) -> Layer:
    """A table of points as it stands, without any heights."""
    fields = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    positions = np.column_stack(coordinates(table))
    return Layer(name, fields, lambda rows: of_points(positions[rows]), "Point", table.crs)


def annotated_table(source: Any) -> pd.DataFrame:
    """The rows of a result, or a table that has been annotated already."""
    check_in_memory(source, "This function")
    if isinstance(source, Result):
        return source.annotate()
    if not isinstance(source, pd.DataFrame) or "state" not in source:
        got = "a table without one" if isinstance(source, pd.DataFrame) else type(source).__name__
        raise GeohmmError(
            "Expected a fit, a pooled fit, or a table with a column 'state' such as "
            f"fit.annotate(steps), but got {got}."
        )
    if not len(source):
        raise GeohmmError("The table has no rows. Check the filter that made it.")
    return source


class Contents:
    """All that can be written of a result or an annotated table. Remarks go to `notes`.

    A table that `is_part` of a study may have no state at all.
    """

    def __init__(self, source: Any, notes: list[str], is_part: bool = False) -> None:
        self._result: Any = source if isinstance(source, Result) else None
        self._notes = notes
        table = annotated_table(source)
        if not table.columns.is_unique:
            table = table.set_axis(distinct_names(list(table.columns), notes, str), axis=1)
        self._geometry = getattr(table, "active_geometry_name", None)
        self._table = table if self._geometry in table else pd.DataFrame(table)
        self.is_spatial = self._geometry in table
        self.crs = table.crs if self.is_spatial else None
        self.states = PlottedRows(table).states
        self.levels = drawing_levels(table, self.states)
        decoded = table["state"].notna().to_numpy()
        if not (decoded.any() or is_part):
            raise GeohmmError("'state' is missing on every row. Fill it in.")
        if absent := stateless_animals(table, decoded):
            notes.append(f"There is no state for {listing(absent)}, as no stream has a value.")
        self._screening = screening(table)
        if not self.states:
            raise GeohmmError("The column 'state' has too many values to be a model's states.")

    @property
    def names(self) -> list[str]:
        """The layers that there is something to write for."""
        absent = set(_OF_A_RESULT) if self._result is None else set()
        absent |= set() if self.is_spatial else {"steps", "ellipses"}
        absent |= set() if hasattr(self._result, "ellipses") else {"ellipses"}
        absent |= set() if "id" in self._table else {"activity_budget_by_id"}
        absent |= set() if self.is_spatial and self._screening else {"removed"}
        absent |= set() if self._result or len(self._gaps[0]) else {"no_data"}
        return [name for name in (*SPATIAL, *TABLES) if name not in absent]

    def layer(self, name: str) -> Layer:
        """One of `names`."""
        if name in _RESULT_TABLES:
            return result_table(self._result, name)
        made = getattr(self, f"_{name}")()
        return made if isinstance(made, Layer) else Layer(name, _with_index(made))

    def _fixes(self) -> Layer:
        if not self.is_spatial:
            return Layer("fixes", _with_index(self._table))
        fields = _with_index(pd.DataFrame(self._table.drop(columns=self._geometry)))
        positions, points = self._listed_positions, np.asarray(self._table.geometry.array)
        if shapely.has_z(points).any():
            return Layer("fixes", fields, lambda k: of_geometries(points[k]), "Point Z", self.crs)
        return Layer("fixes", fields, lambda rows: of_points(positions[rows]), "Point", self.crs)

    def _steps(self) -> Layer:
        first, table = self._moves, self._rows.table
        columns = {name: table[name].array[first] for name in ("id", "segment") if name in table}
        columns |= self._period(first, first + 1)
        columns |= {"state": self._state(first), "bout": self._bout_number(first)}
        copied = ["angle", "heading", *["duration", "speed"] * self._rows.has_durations]
        copied += [*(f"p_{state}" for state in self.states)]
        columns["step"] = self._lengths[first]
        columns |= {name: table[name].array[first] for name in copied if name in table}

        def shapes(rows: slice) -> Shapes:
            return self._lines(first[rows], np.arange(len(first[rows])), len(first[rows]))

        return Layer(
            "steps", pd.DataFrame(columns, copy=False), shapes, "MultiLineString", self.crs
        )

    def _bouts(self) -> Layer:
        table, bout, goes_on = self._rows.table, self._bout_of_row, self._goes_on
        first, last, complete = self._rows.bouts
        columns: dict[str, Any] = {"bout": np.arange(len(first)) + 1}
        columns |= {name: table[name].array[first] for name in ("id", "segment") if name in table}
        # A row's state is that of the step that leaves it, so a bout lasts until the next begins.
        columns |= self._period(first, last + goes_on[last])
        columns |= {"state": self._state(first), "rows": last - first + 1}
        if "time" in columns:
            columns["duration_hours"] = (columns["end_time"] - columns["time"]) / pd.Timedelta("1h")
        columns |= self._bout_lengths(first)
        columns["complete"] = complete
        fields = pd.DataFrame(columns, copy=False)
        if not self.is_spatial:
            return Layer("bouts", fields)

        def shapes(rows: slice) -> Shapes:
            own = slice(*np.searchsorted(self._moves, [first[rows][0], last[rows][-1] + 1]))
            moves = self._moves[own][bout[self._moves[own]] >= 0]
            return self._lines(moves, bout[moves] - bout[first[rows][0]], len(first[rows]))

        return Layer("bouts", fields, shapes, "MultiLineString", self.crs)

    def _bout_lengths(self, first: Integers) -> dict[str, Floats]:
        if not (self.is_spatial or self._has_step):
            return {}
        counts = self._goes_on & (self._bout_of_row >= 0)
        measured = counts & ~np.isnan(self._lengths)
        total = np.add.reduceat(np.where(measured, self._lengths, 0.0), first)
        return {
            "length": np.where(np.logical_or.reduceat(measured, first), total, np.nan),
            "missing_steps": np.add.reduceat(counts & ~measured, first, dtype=np.int64),
        }

    def _removed(self) -> Layer:
        assert self._screening is not None
        table = as_layer(self._screening.removed, self.crs)
        if (
            "id" in self._table
            and set(map(str, self._table["id"].unique())) - self._screening.animals
        ):
            self._notes.append("The layer 'removed' lacks the animals that were added or renamed.")
        return point_layer("removed", table)

    def _no_data(self) -> pd.DataFrame:
        (first, last), table = self._gaps, self._rows.table
        columns = {"id": table["id"].array[first]} if "id" in table else {}
        return pd.DataFrame(columns | self._period(first, last) | {"rows": last - first + 1})

    def _ellipses(self) -> Layer:
        table = self._result.ellipses()
        polygons = np.asarray(table.geometry.array)
        fields = pd.DataFrame(table.drop(columns=table.geometry.name)).reset_index(drop=True)

        def shapes(rows: slice) -> Shapes:
            return of_geometries(multipolygons(polygons[rows], self._span))

        return Layer("ellipses", fields, shapes, "MultiPolygon", table.crs)

    def _about(self) -> pd.DataFrame:
        """What a reader of the file must know, as the summary does not travel with it."""
        result, cubes = self._result, metadata(self._result.steps).get("cubes", {})
        facts = [
            ("written by", f"geohmm {__version__}"),
            ("model", to_json(result.model.to_dict())),
            ("converged", "yes" if result.converged else "no"),
            *(("result", line) for line in headlines_of(result)),
            *(("note", note) for note in (*result.notes, *data_notes_of(result))),
            *(("set aside", counts) for counts in [removal_counts(self._table)] if counts),
            *((f"unit of {name}", unit) for name, unit in units_of(self._table).items() if unit),
            *((f"cube of {name}", line) for name, line in cubes.items()),
        ]
        return pd.DataFrame(facts, columns=["fact", "value"])

    @cached_property
    def _rows(self) -> PlottedRows:
        """In the order of the chain: by animal, segment and time."""
        rows = PlottedRows(self._table)
        keys = [name for name in ("id", "segment") if name in self._table]
        runs = np.zeros(len(rows), np.intp)
        if keys:
            runs = self._table[keys].reset_index(drop=True).groupby(keys, **_AS_FOUND).ngroup()
        order = np.lexsort([runs] if rows.time is None else [rows.time, runs])
        rows = rows if (np.diff(order) == 1).all() else rows.take(order)
        if cuts := int((~rows.follows & (np.diff(np.asarray(runs)[order]) == 0)).sum()):
            self._notes.append(
                f"Rows were taken out of the table in {counted(cuts, 'place')}; no step or bout "
                "spans those."
            )
        return rows

    @cached_property
    def _goes_on(self) -> Mask:
        """Whether the next row, in the order of the tracks, follows on from each one."""
        return np.append(self._rows.follows, False)

    @cached_property
    def _bout_of_row(self) -> Integers:
        """From 0; -1 for a row in none."""
        bout = np.searchsorted(self._rows.bouts[0], np.arange(len(self._rows)), side="right") - 1
        return np.where(self._rows.stays >= 0, bout, -1)

    def _bout_number(self, rows: Integers) -> Any:
        number = self._bout_of_row[rows] + 1
        return number if number.all() else pd.arrays.IntegerArray(number, number == 0)

    @cached_property
    def _gaps(self) -> tuple[Integers, Integers]:
        """The first and last rows of each long stretch, or whole animal, without a state."""
        lacking, new_animal = self._rows.codes < 0, np.diff(self._rows.animals[0], prepend=-1) != 0
        first = np.flatnonzero(new_animal | np.diff(lacking, prepend=False))
        last = np.append(first[1:], len(lacking)) - 1
        whole = new_animal[first] & np.append(new_animal, True)[last + 1]
        told = lacking[first] & (whole | (last - first >= LONGEST_BRIDGED))
        return first[told], last[told]

    @cached_property
    def _listed_positions(self) -> Floats:
        return np.column_stack(coordinates(self._table))

    @cached_property
    def _positions(self) -> Floats:
        """In the order of `_rows`."""
        table = self._rows.table
        return self._listed_positions if table is self._table else np.c_[coordinates(table)]

    @cached_property
    def _span(self) -> Span | None:
        return longitude_span(self.crs, self._positions[:, 0])

    @cached_property
    def _moves(self) -> Integers:
        """The rows from which a line leads to the next."""
        placed = np.isfinite(self._positions[:, 0] + self._positions[:, 1])
        return np.flatnonzero(self._rows.follows & placed[:-1] & placed[1:])

    @property
    def _has_step(self) -> bool:
        return "step" in self._table and self._table["step"].dtype.kind in "iuf"

    @cached_property
    def _lengths(self) -> Floats:
        if self._has_step:
            return self._rows.numbers("step")
        ends = self._positions[:-1].T, self._positions[1:].T
        return np.append(Surface(self.crs).measure(*ends[0], *ends[1])[0], np.nan)

    def _lines(self, moves: Integers, owners: Integers, count: int) -> Shapes:
        starts, ends = (self._positions.take(rows, axis=0) for rows in (moves, moves + 1))
        return of_moves(*cut_moves(starts, ends, owners, self._span), count)

    def _state(self, rows: Integers) -> pd.Categorical:
        return pd.Categorical.from_codes(self._rows.codes[rows], self.states)

    def _period(self, first: Integers, last: Integers) -> dict[str, Any]:
        time = self._rows.time
        if time is None:
            return {}
        ends = {"time": first, "end_time": last}
        return {name: pd.DatetimeIndex(time[rows], tz="UTC").array for name, rows in ends.items()}


def _with_index(table: pd.DataFrame | gpd.GeoDataFrame) -> pd.DataFrame:
    """A table with its index as columns, unless that only numbers the rows."""
    if table.index.names == [None] and table.index.dtype.kind in "iu":
        return table
    names: list[str] = []
    for name in table.index.names:
        names.append(free_name(str(name or "index"), [*map(str, table.columns), *names]))
    return table.reset_index(names=names)
