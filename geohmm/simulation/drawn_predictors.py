"""The linear predictors of simulated rows, with drawn coefficients and random effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from geohmm._errors import GeohmmError
from geohmm._types import Floats, Integers, Mask
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.covariate_table import as_covariate, running_sums
from geohmm.fitting.estimation import complete_coefficients
from geohmm.model.compiled.linear_predictors import LinearValues, Matrices, Predictor
from geohmm.model.formulas.penalised import RandomEffect
from geohmm.model.keys import Key

_MOST_REJECTIONS = 1000


@dataclass(frozen=True)
class Coefficients:
    """What to simulate from: all coefficients, and the sd of each random effect.

    With `uncertainty`, each simulation draws its own coefficients around those values.
    """

    setup: Setup
    values: Floats
    sds: Mapping[str, float]
    uncertainty: Estimates | None = None

    def draw(self, rng: Generator, count: int) -> Floats:
        """The coefficients of `count` simulations, a row each."""
        if self.uncertainty is None:
            return np.tile(self.values, (count, 1))
        covariance = self.uncertainty.covariance
        # On the scale of correlations, a slope per metre is not lost beside an intercept.
        scales = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        safe = np.where(scales > 0, scales, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
        root = scales[:, None] * axes * np.sqrt(np.where(variances > 1e-12, variances, 0.0))
        return np.array([self._draw_one(rng, root) for _ in range(count)])

    def _draw_one(self, rng: Generator, root: Floats) -> Floats:
        space = self.setup.space
        tangents = self.values[space.turning]
        for _ in range(_MOST_REJECTIONS):
            change = root @ rng.standard_normal(len(root))
            values = self.values + change
            # A mean angle is normal on the circle, not on its tangent, which is unbounded near pi.
            half_turns = np.arctan(tangents) + change[space.turning] / (1 + tangents**2)
            values[space.turning] = np.tan(half_turns)
            try:
                free = dict(zip(self.setup.names, values[space.free], strict=True))
                return complete_coefficients(self.setup, free)
            except GeohmmError:  # it breaks an inequality
                continue
        raise GeohmmError(
            f"None of {_MOST_REJECTIONS:,} draws of the parameters met the constraints. Simulate "
            "with draw_parameters=False."
        )


class Effect(NamedTuple):
    """A random effect's value on each row, and the column that it multiplies, if any."""

    name: str
    values: Floats
    slope: str | None


class Predictors:
    """The predictors on the rows of `count` simulations, laid end to end.

    `frame` holds the covariates of one simulation. Its `awaited` columns are stand-ins: their
    values come with each call. `effects` holds each predictor's random effects.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        frame: pd.DataFrame,
        awaited: Iterable[str],
        count: int,
        new_animals: bool,
        rng: Generator,
    ) -> None:
        self.structure, self._levels = coefficients.setup.structure, coefficients.setup.levels
        self.habitat_levels = habitat.levels if (habitat := coefficients.setup.habitat) else {}
        self._frame, self._awaited, self.size = frame, set(awaited), len(frame) * count
        self._known = {name: column.values for name, column in frame.items()}
        sums = running_sums(self.structure.model, frame)
        self.sums = [each for each in sums if self._awaited.intersection(each.design.columns)]
        self._totals = {each.name: np.zeros(self.size) for each in self.sums}
        self._awaited.update(self._totals)
        self._values = coefficients.draw(rng, count)
        self.effects: dict[Key, list[Effect]] = {key: [] for key in self.structure.predictors}
        for key, term in self.structure.random_effects.items():
            effect = self._effect(key, term, coefficients.sds, new_animals, rng)
            self.effects[key._replace(term="")].append(effect)
        matrices = Matrices(frame)
        self._in_bulk = {
            name: self._for_all_rows(each, matrices)
            for name, each in self.structure.predictors.items()
            if not self._awaited.intersection(each.columns) and name.kind != "selection"
        }

    def _effect(
        self,
        key: Key,
        effect: RandomEffect,
        sds: Mapping[str, float],
        new_animals: bool,
        rng: Generator,
    ) -> Effect:
        """Take a term out of the coefficients. Groups without a value of their own draw one."""
        name, (group, *slope) = str(key), effect.term.columns
        if group in self._awaited:
            raise GeohmmError(f"The groups of {name} must be known before the simulation starts.")
        codes, labels = pd.factorize(self._frame[group])
        columns = self.structure.penalties[key]
        found = effect.positions(labels)
        effects = self._values[:, columns[found]]
        # Coefficients that are all zero were given by their sd alone.
        new = (found < 0) | (new_animals and group == "id") | ~self._values[:, columns].any()
        if name in sds:
            effects[:, new] = rng.normal(0, sds[name], (len(effects), new.sum()))
        elif (found < 0).any():
            raise GeohmmError(
                f"New groups need the sd of their effects: parameters={{{name!r}: sd}}."
            )
        self._values[:, columns] = 0.0
        return Effect(name, effects[:, codes].ravel(), next(iter(slope), None))

    def _for_all_rows(self, predictor: Predictor, matrices: Matrices) -> Floats:
        linear = predictor.at(self._values[:, None, predictor.span], matrices)
        if linear.shape[1] == 1 and (linear == linear[0]).all() and not predictor.columns:
            return np.broadcast_to(linear[0], self.size)
        linear = np.broadcast_to(linear, (len(linear), len(self._frame))).ravel()
        return self._with_effects(predictor.key, linear, np.arange(self.size), {})

    def _with_effects(
        self, key: Key, linear: Floats, rows: Integers, columns: Mapping[str, Any]
    ) -> Floats:
        for effect in self.effects[key]:
            slope = np.asarray(self.column(effect.slope, rows, columns)) if effect.slope else 1
            linear = linear + effect.values[rows] * slope
        return linear

    def on(self, keys: Iterable[Key], rows: Integers, columns: Mapping[str, Any]) -> LinearValues:
        """Some predictors on some rows, given the awaited `columns` there."""
        linear, by_columns = {}, {}
        for key in keys:
            if key in self._in_bulk:
                linear[key] = self._in_bulk[key][rows]
                continue
            each = self.structure.predictors[key]
            if each.columns not in by_columns:
                by_columns[each.columns] = Matrices(self._table(each.columns, rows, columns))
            values = each.at(
                self._values[rows // len(self._frame), each.span], by_columns[each.columns]
            )
            linear[key] = self._with_effects(key, values, rows, columns)
        return linear

    def at_ends(self, key: Key, rows: Integers, ends: Mapping[str, Any]) -> Floats:
        """A state's selection for places that the animals on `rows` might go to."""
        each, levels = self.structure.predictors[key], self.habitat_levels
        columns = {
            name: self._known[name][rows % len(self._frame)]
            for name in each.columns
            if name not in ends
        }
        for name, values in ends.items():
            is_plain = levels.get(name) is None and values.dtype == np.float64
            columns[name] = values if is_plain else as_covariate(name, pd.Series(values), levels)
        own = self._values[rows // len(self._frame), each.span]
        linear = each.at(own, Matrices(pd.DataFrame(columns, copy=False)))
        return linear + sum(e.values[rows] * columns[e.slope or ""] for e in self.effects[key])

    def accumulate(self, rows: Integers, columns: Mapping[str, Any], going: Mask) -> None:
        """Carry the sums that follow the animal from `rows` on to the next, where it is `going`."""
        for each in self.sums if going.any() else ():
            awaited = self._awaited.intersection(each.design.columns)
            for name in awaited - columns.keys():
                raise GeohmmError(
                    f"{each.name} cannot be simulated, as {name!r} is not known on arrival. Sum a "
                    "stream, or a covariate of the place."
                )
            own = {name: columns[name][going] for name in awaited}
            added = each.increments(self._table(each.design.columns, rows[going], own))
            self._totals[each.name][rows[going] + 1] = self._totals[each.name][rows[going]] + added

    def _table(
        self, names: tuple[str, ...], rows: Integers, columns: Mapping[str, Any]
    ) -> pd.DataFrame:
        values = [self.column(name, rows, columns) for name in names]
        if all(each.dtype == np.float64 for each in values):  # ten times quicker to build
            return pd.DataFrame(np.column_stack(values), columns=_labels(names), copy=False)
        return pd.DataFrame(dict(zip(names, values, strict=True)), copy=False)

    def column(self, name: str, rows: Integers, columns: Mapping[str, Any]) -> Floats:
        """One covariate on some rows, as the designs take it."""
        if name not in self._awaited:
            return self._known[name][rows % len(self._frame)]
        values = self._totals[name][rows] if name in self._totals else columns[name]
        if pd.isna(values).any():
            raise GeohmmError(
                f"The covariate {name!r} has no value on a simulated row. A function sees one row "
                "of each animal at a time, so it cannot use shift(), and it cannot depend on the "
                "stream that it governs."
            )
        if self._levels.get(name) is None and getattr(values, "dtype", None) == np.float64:
            return values
        return as_covariate(name, pd.Series(values), self._levels)


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> "pd.Index":
    return pd.Index(names, dtype=object)
