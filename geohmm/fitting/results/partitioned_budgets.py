"""Budgets of rows in partitions: each counts its own groups, and those are averaged by weight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, unknown
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.partitioned_rows import PartitionedRows, Portion
from geohmm.fitting.likelihood.threads import in_task
from geohmm.fitting.results import budget_intervals as intervals
from geohmm.fitting.results.annotation import decode_table
from geohmm.fitting.results.budget_intervals import Spread, Uncertainty
from geohmm.fitting.results.budgets import (
    By,
    Groups,
    bin_edges,
    binned,
    group_keys,
    listed,
)
from geohmm.fitting.results.coverage import Coverage
from geohmm.partitions import Partitions, is_partitioned
from geohmm.partitions.frames import common_types, head_of, tables_of, with_types

Keys = list["pd.Series[Any]"]


class Counted(NamedTuple):
    """A partition's rows, with their keys and what else it takes to put them in groups."""

    portion: Portion
    keys: Keys
    setup: Setup
    is_gapless: bool

    def groups(self) -> Groups:
        """Its own."""
        rows, hours = self.portion.rows, self.portion.hours
        observed = Coverage.of(rows, self.is_gapless).observed
        weights = np.where(observed, 1.0 if hours is None else hours, 0.0)
        animals = rows.in_table_order(rows.animal_of_each())
        return Groups(self.keys, self.setup.structure.states, weights, animals)

    def probabilities(self, values: Floats) -> Floats:
        """By state and row."""
        rows, labels = self.portion.rows, self.portion.labels
        return decode_table(self.setup, values, rows, labels, False).probabilities


class SummedGroups(Groups):
    """The groups of all partitions, with their `viterbi` and `smoothed` shares."""

    def __init__(self, parts: Partitions[Counted], states: Sequence[str], values: Floats) -> None:
        self.parts = parts
        labels, sizes, viterbi, smoothed = zip(*parts.gather(_shares, values), strict=True)
        keys = [column for _, column in pd.concat(labels, ignore_index=True).items()]
        super().__init__(keys, states, np.concatenate(sizes), None)
        self._places = np.split(self._numbers, np.cumsum([*map(len, sizes)])[:-1])
        self._own_sizes = sizes
        self.viterbi, self.smoothed = self.mean(viterbi), self.mean(smoothed)

    def mean(self, shares: Sequence[Floats]) -> Floats:
        """Of each partition's array, whose last axes are its own groups and the states."""
        total = np.zeros((*shares[0].shape[:-2], len(self.labels), len(self.states)))
        for places, sizes, own in zip(self._places, self._own_sizes, shares, strict=True):
            total[..., places, :] += np.nan_to_num(own) * sizes[:, None]
        return total / self._totals

    def uncertainty(self, estimates: Estimates, drawn_at: Floats, n_rows: int) -> Uncertainty:
        """As `uncertainty_of_fit`. A partition draws its states with random numbers of its own."""
        numbers = range(len(self.parts))
        found = self.parts.gather(_uncertainty, estimates, drawn_at, n_rows, each=numbers)
        states, coefficients = (
            Spread(self.mean([each.deviations for each in own]), own[0].freedom)
            for own in zip(*((each.states, each.coefficients) for each in found), strict=True)
        )
        return Uncertainty(self.smoothed, states, coefficients)

    def across_animals(self, estimates: Estimates) -> list[Spread]:
        """As `between_animals`."""
        counts, gains, slopes = zip(*self.parts.gather(_of_animals, estimates), strict=True)
        own = [np.zeros((len(each), len(self.labels), len(self.states))) for each in counts]
        for whole, places, each in zip(own, self._places, counts, strict=True):
            whole[:, places] = each
        pulls = intervals.pulls_of_animals(np.hstack(gains), self.mean(slopes))
        return intervals.between_animals(np.concatenate(own), pulls)


@in_task
def _shares(part: Counted, values: Floats) -> tuple[pd.DataFrame, Floats, Floats, Floats]:
    groups, portion = part.groups(), part.portion
    found = decode_table(part.setup, values, portion.rows, portion.labels, False)
    labels = groups.labels.to_frame(index=False).iloc[:, : len(part.keys)]
    return (
        labels,
        groups.sizes.astype(float),
        groups.shares(found.path),
        groups.expected(found.probabilities),
    )


@in_task
def _uncertainty(
    part: Counted, number: int, estimates: Estimates, drawn_at: Floats, n_rows: int
) -> Uncertainty:
    chances, rows = part.probabilities(estimates.values), part.portion.rows
    groups = part.groups()
    return intervals.uncertainty_of_fit(estimates, drawn_at, rows, chances, groups, n_rows, number)


@in_task
def _of_animals(part: Counted, estimates: Estimates) -> tuple[Floats, Floats, Floats]:
    chances, groups = part.probabilities(estimates.values), part.groups()
    leverage = intervals.leverage_of_animals(estimates, part.portion.rows, chances, groups)
    return groups.by_animal(chances), *leverage


def keyed(
    rows: PartitionedRows, by: By, bins: Any, setup: Setup, is_gapless: bool
) -> Partitions[Counted]:
    """The partitions with the keys of ``by=``: columns, or dask Series made from the table."""
    if not (wanted := listed(by)):
        binned([], bins)
        return rows.parts.map(Counted, setup, is_gapless, each=[[]] * len(rows.parts))
    steps, names = rows.steps, []
    for key in wanted:
        if isinstance(key, str) and key not in steps.columns:
            raise unknown("column", key, steps.columns, "by=")
        if not isinstance(key, str) and not (is_partitioned(key) and key.ndim == 1):
            raise GeohmmError(
                "by= takes column names, or a dask Series of the fitted rows, such as "
                "by=fit.steps['time'].dt.month."
            )
        names.append(key if isinstance(key, str) else key.name)
    columns = {
        f"key{k}": steps[key] if isinstance(key, str) else key for k, key in enumerate(wanted)
    }
    given = tables_of(steps[["id"]].assign(**columns)).kept()
    types = common_types(given.gather(head_of))
    keys = rows.arrangement.apply(given).map(_keys, types, names, each=rows.parts).kept()
    if bins is not None:
        bins = bin_edges(pd.concat(keys.gather(_extremes)), bins)
    return rows.parts.map(Counted, setup, is_gapless, each=keys.map(binned, bins).kept())


def _keys(table: pd.DataFrame, portion: Portion, types: dict[Any, Any], names: list[Any]) -> Keys:
    if not table.index.equals(portion.labels):
        raise GeohmmError(
            "The dask DataFrame gives other rows now than when it was fitted. Write it to Parquet "
            "or persist() it, and fit it again."
        )
    table = with_types(table, types)
    return group_keys(table, [table[f"key{k}"].rename(name) for k, name in enumerate(names)])


def _extremes(keys: Keys) -> "pd.Series[Any]":
    last = keys[-1].dropna()
    return last.iloc[
        [last.argmin(), last.argmax()] if len(last) and last.dtype.kind in "iuf" else []
    ]
