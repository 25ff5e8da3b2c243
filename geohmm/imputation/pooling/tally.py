"""Row-by-row summaries over imputations, added up one imputation at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geohmm._errors import listing, warn
from geohmm._metadata import metadata
from geohmm._types import Floats, Integers
from geohmm.covariates import Source
from geohmm.ctcrw.projection import LocalProjection
from geohmm.fitting.data.covariate_table import angle_columns, covariate_columns
from geohmm.fitting.results.annotation import with_columns
from geohmm.model import Model
from geohmm.model.formulas.formula import is_coded
from geohmm.model.links import wrap
from geohmm.tracks import coordinates

_COLUMN = "column:"


def summarised(model: Model, table: pd.DataFrame) -> Iterator[tuple[str, "pd.Series[Any]", bool]]:
    """The columns that can be summarised, and whether each holds labels rather than amounts."""
    coded = {name for name, where in covariate_columns(model).items() if is_coded(name, where)}
    coded |= {name for name, each in model.streams.items() if each.support == "category"}
    coded |= {"segment", model.known_states or "segment"}
    bare = pd.DataFrame(table)
    bare.attrs = {}
    for (name, column), twice in zip(bare.items(), bare.columns.duplicated(False), strict=True):
        kind = column.dtype.kind if column.dtype.name != "geometry" else "geometry"
        is_mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
        if isinstance(name, str) and name != "id" and kind in "biufO" and not (twice or is_mixed):
            yield name, column, name in coded or kind in "bO"


def factor_columns(model: Model, table: pd.DataFrame) -> list[str]:
    """The columns of labels, which have a commonest value rather than a mean."""
    return [name for name, _, is_factor in summarised(model, table) if is_factor]


def table_arrays(
    model: Model, table: pd.DataFrame
) -> tuple[dict[str, NDArray[Any]], dict[str, list[str]]]:
    """A table's positions and columns as arrays, and the labels for the codes of its factors."""
    arrays, labels = {}, {}
    for name, column, is_factor in summarised(model, table):
        if is_factor:
            codes, levels = pd.factorize(column)
            labels[name] = [str(level) for level in levels]
            arrays[_COLUMN + name] = codes.astype(np.min_scalar_type(-1 - len(levels)))
        else:
            arrays[_COLUMN + name] = column.to_numpy(float, na_value=np.nan)
    if isinstance(table, gpd.GeoDataFrame):
        arrays["positions"] = np.array(coordinates(table))
    return arrays, labels


def column_periods(
    model: Model, table: pd.DataFrame, sources: Mapping[str, Any]
) -> dict[str, float]:
    """The columns whose mean is taken on a circle, each with the length of a full turn."""
    units = metadata(table).get("units", {})
    names = [name for name, each in model.streams.items() if each.support == "circle"]
    names += [name for name, unit in units.items() if unit == "rad"]
    angles = dict.fromkeys([*names, *angle_columns(model), "angle", "heading"], 2 * np.pi)
    return angles | {n: s.period for n, s in sources.items() if isinstance(s, Source) and s.period}


class _Mean:
    """The mean of each row's values; on the circle if they have a `period`."""

    def __init__(self, period: float | None) -> None:
        self._period = period
        self._total: NDArray[np.inexact[Any]] = np.zeros(())
        self._count: Integers = np.zeros((), int)

    def add(self, values: Floats, _labels: Any) -> None:
        terms = np.exp(2j * np.pi * values / self._period) if self._period else values
        self._total = self._total + np.where(np.isnan(values), 0, terms)
        self._count = self._count + ~np.isnan(values)

    def result(self, _like: "pd.Series[Any]") -> Floats:
        mean = np.where(self._count, self._total / np.maximum(self._count, 1), np.nan)
        if self._period is None:
            return mean
        turn = wrap(np.angle(mean))
        return turn if self._period == 2 * np.pi else turn / (2 * np.pi) % 1 * self._period


class _Mode:
    """The commonest of each row's labels, of which a missing one is one.

    Only the pairs of label and row that occur are counted, because there may be many labels.
    """

    def __init__(self) -> None:
        self._labels: dict[str | None, int] = {}
        self._pairs: Integers = np.zeros(0, np.int64)
        self._votes: Floats = np.zeros(0)

    def add(self, codes: Integers, labels: list[str]) -> None:
        numbers = [self._labels.setdefault(label, len(self._labels)) for label in [*labels, None]]
        pairs = np.array(numbers, np.int64)[codes] * len(codes) + np.arange(len(codes))
        self._pairs, index = np.unique(np.append(self._pairs, pairs), return_inverse=True)
        self._votes = np.bincount(index, np.append(self._votes, np.ones(len(codes)))).astype(float)

    def _winners(self, count: int) -> Integers:
        numbers, rows = np.divmod(self._pairs, count)
        order = np.lexsort([-self._votes, rows])
        return numbers[order][np.searchsorted(rows[order], np.arange(count))]

    def result(self, like: "pd.Series[Any]") -> Any:
        is_categorical = isinstance(like.dtype, pd.CategoricalDtype)
        known = like.cat.categories if is_categorical else like.dropna().unique()
        originals: dict[Any, Any] = {"True": True, "False": False} if like.dtype.kind == "b" else {}
        originals |= {str(value): value for value in known}
        values = np.array([originals.get(label, label) for label in self._labels], dtype="O")
        modes = pd.Series(values[self._winners(len(like))])
        if like.dtype.kind in "iuf":
            return pd.to_numeric(modes).array
        fits = is_categorical and modes.dropna().isin(known).all()
        return (modes.astype(like.dtype) if fits else modes.infer_objects()).array


class _Positions:
    """The mean and covariance of each row's positions, in a plane for each animal."""

    def __init__(self, table: gpd.GeoDataFrame) -> None:
        (x, y), self._crs = coordinates(table), table.crs
        animals = table["id"].to_numpy() if "id" in table else np.zeros(len(table))
        groups = pd.Series(x).groupby(animals, sort=False).indices.values()
        placed = [own for own in groups if np.isfinite(x[own]).any()]
        self._planes = [(own, LocalProjection.around(x[own], y[own], self._crs)) for own in placed]
        self._count = np.zeros((len(table), 1))
        self._mean, self._squares = np.zeros((len(table), 2)), np.zeros((len(table), 3))

    def add(self, positions: Floats) -> None:
        """Welford's update, which loses no digits to coordinates in the millions."""
        points = np.full_like(self._mean, np.nan)
        for own, plane in self._planes:
            points[own] = plane.to_plane(*positions[:, own])
        seen = np.isfinite(points).all(axis=1, keepdims=True)
        before = np.where(seen, points - self._mean, 0.0)
        self._count += seen
        self._mean += before / np.maximum(self._count, 1)
        after = np.where(seen, points - self._mean, 0.0)
        self._squares += before[:, [0, 0, 1]] * after[:, [0, 1, 1]]

    def result(self) -> tuple[Any, dict[str, Floats]]:
        """The mean points, and ``sd_x``, ``sd_y`` and ``correlation``."""
        x, y, *errors = np.full((5, len(self._mean)), np.nan)
        columns = dict(zip(("sd_x", "sd_y", "correlation"), errors, strict=True))
        for rows, plane in self._planes:
            own, varied = (rows[self._count[rows, 0] > least] for least in (0, 1))
            x[own], y[own] = plane.from_plane(self._mean[own])
            covariance = self._squares[varied] / (self._count[varied] - 1)
            for name, values in plane.describe_errors(x[varied], y[varied], covariance).items():
                columns[name][varied] = values
        points = gpd.points_from_xy(x, y, crs=self._crs)
        points[np.isnan(x)] = None
        return points, columns


class Tally:
    """Sums over imputations with the rows of `table`. Only `paths` grows, by a byte a row."""

    def __init__(self, model: Model, table: pd.DataFrame, periods: Mapping[str, float]) -> None:
        self.paths: list[Integers] = []
        self._table, self._periods, self._probabilities = table, periods, np.zeros(())
        self._positions = _Positions(table) if isinstance(table, gpd.GeoDataFrame) else None
        self._first = table_arrays(model, table)
        self._read = {*covariate_columns(model), *model.streams}
        self._varying: dict[str, _Mean | _Mode] = {}
        self._incomplete: dict[str, None] = {}

    @property
    def varying(self) -> list[str]:
        """The columns that differ between imputations."""
        return [name for name in self._table if name in self._varying]

    def add(self, by_row: Mapping[str, NDArray[Any]], labels: Mapping[str, list[str]]) -> None:
        """Add one imputation."""
        for key, first in self._first[0].items():
            name = key.removeprefix(_COLUMN)
            if key == name and self._positions is not None:
                self._positions.add(by_row.get(key, first * np.nan))
            elif key in by_row and (name in labels) == (name in self._first[1]):
                self._add_column(name, first, by_row[key], labels.get(name))
            else:
                self._incomplete[name] = None
        self._probabilities = self._probabilities + by_row["probabilities"]
        self.paths.append(by_row["path"])

    def _add_column(
        self, name: str, first: NDArray[Any], values: NDArray[Any], labels: Any
    ) -> None:
        """Most columns never differ, so a column's sums begin only when it first does."""
        if name not in self._varying:
            first_labels: Any = self._first[1].get(name)
            if labels == first_labels and np.array_equal(first, values, equal_nan=True):
                return
            self._varying[name] = _Mean(self._periods.get(name)) if labels is None else _Mode()
            for _ in self.paths:
                self._varying[name].add(first, first_labels)
        self._varying[name].add(values, labels)

    def probabilities(self) -> Floats:
        """The mean smoothed probabilities, by state and row."""
        return self._probabilities / len(self.paths)

    def mean_table(self) -> pd.DataFrame:
        """The rows at their mean positions, with each column's mean or commonest value."""
        table = self._table.copy()
        for name, column in self._varying.items():
            table[name] = column.result(table[name])
        if self._incomplete:
            warn(
                f"Not every imputation has {listing(map(repr, self._incomplete))} in the same "
                "form, so annotate() leaves that out."
            )
            table = table.drop(columns=list(self._incomplete))
        if self._positions is not None:
            points, errors = self._positions.result()
            table[table.geometry.name] = points
            table = with_columns(table, errors, errors.keys() - self._read)
        return table
