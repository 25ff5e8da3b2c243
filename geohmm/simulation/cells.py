"""The long-run share of each state in the cells of a grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geohmm.covariates import Evaluator
from geohmm.covariates.evaluation import Covariate
from geohmm.covariates.frames import Frame
from geohmm.fitting.estimates import evaluate_predictors
from geohmm.fitting.predictions import stationary_shares
from geohmm.fitting.setup import Setup
from geohmm.model.dwell import dwell_names
from geohmm.model.links import Array
from geohmm.model.structure import Predictor, Structure
from geohmm.simulation.states import chain_predictors
from geohmm.tracks import Surface


def long_run_predictors(structure: Structure) -> dict[str, Predictor]:
    """The predictors that the stationary distribution depends on."""
    names = [*chain_predictors(structure, with_initial=False), *structure.weights.free]
    names += [name for state in structure.dwell for name in dwell_names(structure, state)]
    return {name: structure.predictors[name] for name in names}


@dataclass(frozen=True)
class Cartographer:
    """All that a task needs to fill a block of the map.

    Sources are evaluated in the tracks' CRS, as they were for the fit. The `mapped` columns come
    from them; the other covariates are `held` at one value. A cell is left empty where a column
    lies outside its `ranges`.
    """

    setup: Setup
    values: Array
    grid: Any
    grid_crs: Any
    tracks_crs: Any
    sources: Mapping[str, Covariate]
    mapped: list[str]
    held: Mapping[str, Any]
    ranges: Mapping[str, tuple[float, float]]

    def block(self, time: Any, rows: Array, columns: Array) -> Array:
        """The shares at one time, by state, row and column."""
        centres = self.grid.centres(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))
        x, y = Frame(Surface(self.tracks_crs), self.grid_crs).back(*centres)
        found = visit_places(self.sources, self.tracks_crs, self.held, time, x, y).columns
        table = pd.DataFrame({name: found[name] for name in self.mapped})
        usable = self._usable(table)
        shares = np.full((len(self.setup.structure.states), len(x)), np.nan, np.float32)
        if usable.any():
            given = {name: value for name, value in self.held.items() if pd.notna(value)}
            shares[:, usable] = self._shares(
                self.setup.covariates(table[usable].assign(**given))[0]
            ).T
        return shares.reshape(-1, len(rows), len(columns))

    def _usable(self, table: pd.DataFrame) -> Array:
        usable = np.ones(len(table), bool)
        for name, values in table.items():
            levels = self.setup.levels.get(name)
            usable &= (np.isfinite(values) if levels is None else values.isin(levels)).to_numpy()
            if name in self.ranges:
                usable &= values.between(*self.ranges[name]).to_numpy()
        return usable

    def _shares(self, frame: pd.DataFrame) -> Array:
        """By row and state; over mixtures, the mean across animals."""
        structure = self.setup.structure
        linear = evaluate_predictors(long_run_predictors(structure), self.values, frame)
        by_mixture = [stationary_shares(structure, c, linear, len(frame)) for c in structure.chains]
        return np.tensordot(structure.weights.probabilities(linear, 1)[0], by_mixture, 1)


def visit_places(
    sources: Mapping[str, Covariate],
    crs: Any,
    held: Mapping[str, Any],
    time: Any,
    x: Array,
    y: Array,
) -> Any:
    """The covariates of an animal that has no id and no heading."""
    columns = {name: np.full(len(x), value) for name, value in held.items() if name != "id"}
    nowhere = np.full(len(x), np.nan)
    return Evaluator(sources, crs).at(np.zeros(len(x)), time, x, y, nowhere, columns=columns)
