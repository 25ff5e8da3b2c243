"""Random effects and smooths, each as columns whose coefficients are independent normal draws."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError
from geohmm._types import Floats, Integers
from geohmm.model.formulas.formula import PenalisedTerm
from geohmm.model.formulas.splines import roughness, spline_basis
from geohmm.model.values import as_numbers

SMOOTH_ROWS = 50_000  # on so many a smooth is centred and scaled

# What a formula learnt from more rows than it is given: see `learn_from_study`.
Learnt: TypeAlias = Mapping[str, Any]


def term_numbers(term: PenalisedTerm, frame: pd.DataFrame) -> Floats:
    """The values of a smooth's covariate, or of a random slope's."""
    column = term.columns[-1]
    return as_numbers(frame[column], f"The column {column!r} in {term.label}")


class RandomEffect:
    """One column for each group. A group that the fit never saw has none: the population level."""

    unpenalised = 0

    def __init__(self, term: PenalisedTerm, frame: pd.DataFrame, learnt: Learnt) -> None:
        self.term = term
        self.levels = pd.Index(np.asarray(frame[term.columns[0]].unique())).sort_values()
        if len(self.levels) < 2:
            raise GeohmmError(
                f"{term.label} needs at least two groups, but {term.columns[0]!r} has one value. "
                "Remove the term."
            )
        self.names = [f"{term.label}[{level}]" for level in self.levels]
        self.size = float(learnt.get("size", np.sqrt(np.mean(self._slope(frame) ** 2)))) or 1.0

    def _slope(self, frame: pd.DataFrame) -> Floats:
        return term_numbers(self.term, frame) if len(self.term.columns) > 1 else np.ones(len(frame))

    def positions(self, groups: "pd.Series[Any] | pd.Index") -> Integers:
        """Those of groups among the `levels`, or -1. The id 7 may come back from a file as text."""
        codes, labels = pd.factorize(groups)
        found = self.levels.get_indexer(labels)
        if (found < 0).any():
            found = np.where(found < 0, self.levels.map(str).get_indexer(labels.map(str)), found)
        return np.append(found, -1)[codes]

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """The columns on these rows."""
        groups = self.positions(frame[self.term.columns[0]])
        matrix, rows = np.zeros((len(frame), len(self.levels))), np.flatnonzero(groups >= 0)
        matrix[rows, groups[rows]] = self._slope(frame)[rows]
        return matrix


class Smooth:
    """A centred cubic regression spline, rotated so that its roughness is a sum of squares.

    The first column of a smooth that is not cyclic is the straight line, which has no roughness.
    """

    size = 1.0

    def __init__(self, term: PenalisedTerm, frame: pd.DataFrame, learnt: Learnt) -> None:
        self.term, self.cyclic = term, term.period is not None
        x = term_numbers(term, frame)
        distinct = np.array(learnt["distinct"]) if learnt else np.unique(x)
        sample = np.array(learnt["sample"]) if learnt else x[:: 1 + len(x) // SMOOTH_ROWS]
        if len(distinct) < 4:
            raise GeohmmError(
                f"{term.label} needs at least 4 different values, but has {len(distinct)}. Use a "
                "factor or a plain term."
            )
        count = min(term.k, len(distinct))
        if term.period is None:
            self.knots = np.quantile(distinct, np.linspace(0, 1, count))
        else:
            self.knots = np.linspace(0, term.period, count + 1)
        self.unpenalised = 0 if self.cyclic else 1
        self._rotate(spline_basis(self.knots, sample, self.cyclic))
        numbers = range(1, self.rotation.shape[1] + 1 - self.unpenalised)
        self.names = [f"{term.label}[{k}]" for k in ["linear"] * self.unpenalised + [*numbers]]

    def _rotate(self, basis: Floats) -> None:
        penalty = roughness(self.knots, self.cyclic)
        # Saved coefficients need the same vectors on every machine, smoothest first.
        if self.cyclic:
            # Its eigenvalues come in equal pairs, so a solver's choice of vectors would be free.
            orders = np.arange(1, len(penalty))
            phases = 2 * np.pi * np.outer(np.arange(len(penalty)), (orders + 1) // 2) / len(penalty)
            vectors = np.where(orders % 2, np.cos(phases), np.sin(phases))
        else:
            vectors = np.linalg.eigh(penalty)[1][:, 2:]
            vectors *= np.sign(np.cos(np.arange(len(vectors))) @ vectors)
        rotation = vectors / np.sqrt(np.einsum("ik,ik->k", vectors, penalty @ vectors))
        rotation /= np.sqrt((basis @ rotation).var(axis=0).sum())
        self.rotation = rotation if self.cyclic else np.column_stack([self.knots, rotation])
        self.centre = basis.mean(axis=0) @ self.rotation

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """The columns on these rows."""
        basis = spline_basis(self.knots, term_numbers(self.term, frame), self.cyclic)
        return basis @ self.rotation - self.centre
