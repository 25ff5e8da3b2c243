"""Constraints as equalities and inequalities on the coefficients, in the user's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geohmm._types import Floats, Integers
from geohmm.model.compiled.linear_predictors import Predictor
from geohmm.model.compiled.structure import Structure
from geohmm.model.constraints.fixing import contradiction
from geohmm.model.constraints.sentences import Comparison, refusal
from geohmm.model.formulas.design import Bearings, distinct_rows
from geohmm.model.keys import Key
from geohmm.model.links import HUGE, Link

_MOST_CELLS = 50_000_000
_HULL_DIMENSIONS = 4

Terms = list[tuple[Predictor, float]]


@dataclass(frozen=True)
class Linear:
    """``matrix @ coefficients[columns]`` equals, or is at most, `bounds`."""

    sentence: str
    columns: Integers
    matrix: Floats
    bounds: Floats

    def at(self, coefficients: Floats) -> "Linear":
        """Itself: it is its own tangent."""
        return self


@dataclass(frozen=True)
class ShareBound:
    """``sign * logit(share) <= limit`` for the first of three or more multinomial entries."""

    sentence: str
    columns: Integers
    matrices: Floats  # by entry, row and coefficient
    offsets: Floats
    sign: float
    limit: float

    def at(self, coefficients: Floats) -> Linear:
        """The tangent inequalities at these coefficients."""
        own = coefficients[self.columns]
        logits = self.matrices @ own + self.offsets[:, None]
        total = np.logaddexp.reduce(logits[1:])
        others = np.einsum("er,erc->rc", np.exp(logits[1:] - total), self.matrices[1:])
        slopes = self.sign * (self.matrices[0] - others)
        bounds = self.limit - self.sign * (logits[0] - total) + slopes @ own
        return Linear(self.sentence, self.columns, slopes, bounds)


@dataclass(frozen=True)
class _Form:
    """A parameter as ``scale * link.inverse(sum of terms)``, unless it has `rivals`."""

    terms: Terms
    link: Link
    scale: float = 1.0
    rivals: Sequence[Predictor] = ()


class Constraints:
    """The comparisons of a structure. Those on parameters hold on every row of `frame`."""

    def __init__(self, structure: Structure, frame: pd.DataFrame) -> None:
        self.equalities: list[Linear] = []
        self.inequalities: list[Linear | ShareBound] = []
        self._structure, self._frame = structure, frame
        self._constants = {
            name: value
            for each in structure.multinomials
            for name, value in zip(each.keys, each.fixed, strict=True)
            if not np.isnan(value)
        }
        for comparison in structure.comparisons:
            self._add(comparison)
        del self._structure, self._frame

    def _add(self, comparison: Comparison[Key]) -> None:
        sentence = comparison.sentence
        on_coefficients = [bool(key.term) for key in comparison.weights]
        if on_coefficients and all(on_coefficients):
            columns = np.array([self._structure.positions[key] for key in comparison.weights])
            self._check_unpenalised(columns, sentence)
            matrix = np.array([list(comparison.weights.values())])
            linear = Linear(sentence, columns, matrix, np.array([comparison.constant]))
            (self.equalities if comparison.equality else self.inequalities).append(linear)
        elif any(on_coefficients):
            raise refusal(sentence, "it mixes parameters (natural scale) with coefficients")
        else:
            self._add_on_parameters(comparison)

    def _check_unpenalised(self, columns: Integers, sentence: str) -> None:
        if any(np.isin(columns, each).any() for each in self._structure.penalties.values()):
            raise refusal(sentence, "the coefficients of re() and s() terms cannot be constrained")

    def _add_on_parameters(self, comparison: Comparison[Key]) -> None:
        sentence, constant, forms = comparison.sentence, comparison.constant, []
        for name, weight in comparison.weights.items():
            if name in self._constants:
                constant -= weight * self._constants[name]
            elif self._is_unset_angle(name):
                raise refusal(sentence, f"{name} is 0 unless the stream has mean= or toward=")
            else:
                form = self._form(name, sentence)
                forms.append((form, weight * form.scale))
        if not forms:
            if constant < -1e-12 or (comparison.equality and constant > 1e-12):
                raise contradiction([sentence])
        elif len(forms) == 1:
            self._add_bound(*forms[0], constant, comparison)
        else:
            self._add_linear(*_on_link_scale(forms, constant, sentence), comparison)

    def _is_unset_angle(self, name: Key) -> bool:
        predictor = self._structure.predictors[name]
        return predictor.link.name == "angle" and predictor.design is None

    def _form(self, name: Key, sentence: str) -> _Form:
        structure = self._structure
        predictor = structure.predictors[name]
        if isinstance(predictor.design, Bearings):
            raise refusal(sentence, f"{name} follows toward=, so constrain its coefficients")
        for members, share in structure.rivals:
            if any(member is predictor for member in members):
                rivals = [m for m in members if m is not predictor and m.offset > -HUGE]
                if len(rivals) == 1:
                    return _Form([(predictor, 1.0), (rivals[0], -1.0)], predictor.link, share)
                return _Form([(predictor, 1.0)], predictor.link, share, rivals)
        return _Form([(predictor, 1.0)], predictor.link)

    def _add_bound(
        self, form: _Form, weight: float, constant: float, comparison: Comparison[Key]
    ) -> None:
        value, sign, link = constant / weight, math.copysign(1, weight), form.link
        if not link.low < value < link.high:
            if comparison.equality or (value <= link.low) == (sign > 0):
                raise contradiction([comparison.sentence])
            return
        limit = sign * float(link.apply(value))
        if not form.rivals:
            self._add_linear([(p, sign * w) for p, w in form.terms], limit, comparison)
        elif comparison.equality:
            raise refusal(comparison.sentence, "set that probability to a number directly")
        else:
            entries = [form.terms[0][0], *form.rivals]
            columns, matrices = self._on_distinct_rows(entries, comparison.sentence)
            offsets = np.array([entry.offset for entry in entries])
            bound = ShareBound(comparison.sentence, columns, matrices, offsets, sign, limit)
            self.inequalities.append(bound)

    def _add_linear(self, terms: Terms, constant: float, comparison: Comparison[Key]) -> None:
        sentence = comparison.sentence
        constant -= sum(weight * predictor.offset for predictor, weight in terms)
        terms = [(predictor, weight) for predictor, weight in terms if predictor.design]
        if not comparison.equality:
            columns, matrices = self._on_distinct_rows([each for each, _ in terms], sentence)
            matrix = _extreme_rows(np.tensordot([weight for _, weight in terms], matrices, 1))
            self.inequalities.append(
                Linear(sentence, columns, matrix, np.full(len(matrix), constant))
            )
            return
        # Predictors agree on every row when the coefficients of each term do.
        by_term: dict[str, list[tuple[int, float]]] = {"Intercept": []}
        for predictor, weight in terms:
            for k, term in enumerate(predictor.terms):
                by_term.setdefault(term, []).append((predictor.first + k, weight))
        for term, entries in by_term.items():
            columns = np.array([column for column, _ in entries], np.intp)
            self._check_unpenalised(columns, sentence)
            bound = np.array([constant if term == "Intercept" else 0.0])
            matrix = np.array([[weight for _, weight in entries]])
            self.equalities.append(Linear(sentence, columns, matrix, bound))

    def _on_distinct_rows(
        self, predictors: list[Predictor], sentence: str
    ) -> tuple[Integers, Floats]:
        """The predictors' coefficients, and for each predictor its matrix over all of those."""
        covariates = list(dict.fromkeys(c for each in predictors for c in each.columns))
        firsts = distinct_rows(self._frame, covariates)[0] if covariates else [0]
        columns = np.unique([k for p in predictors for k in range(p.span.start, p.span.stop)])
        if len(predictors) * len(firsts) * len(columns) > _MOST_CELLS:
            raise refusal(
                sentence,
                f"it would have to hold on {len(firsts):,} different rows of covariates; constrain "
                "the coefficients instead, or round the covariates",
            )
        matrices = np.zeros((len(predictors), len(firsts), len(columns)))
        for matrix, predictor in zip(matrices, predictors, strict=True):
            if predictor.design:
                own = (columns >= predictor.span.start) & (columns < predictor.span.stop)
                matrix[:, own] = predictor.design.matrix(self._frame.iloc[firsts])
        return columns.astype(np.intp), matrices


def _on_link_scale(
    forms: list[tuple[_Form, float]], constant: float, sentence: str
) -> tuple[Terms, float]:
    """A comparison of several parameters as one of linear predictors, where it is one."""
    links = {form.link.name for form, _ in forms}
    if links == {"identity"}:
        return [(form.terms[0][0], weight) for form, weight in forms], constant
    (larger, large), (smaller, small) = sorted(forms, key=lambda each: -each[1])[:2]
    if len(forms) == 2 and len(links) == 1 and constant == 0 and large > 0 > small:
        ratio = math.log(-small / large)
        same_row = any(rival is smaller.terms[0][0] for rival in larger.rivals)
        plain = not larger.rivals and not smaller.rivals
        if same_row or (plain and (links == {"log"} or abs(ratio) < 1e-12)):
            return [*larger.terms, *((p, -w) for p, w in smaller.terms)], ratio
    raise refusal(
        sentence,
        "it is not linear on the link scale. Compare one parameter with a number, two with the "
        "same link with each other (multinomial probabilities within one row), or write it on the "
        "coefficients",
    )


def _extreme_rows(matrix: Floats) -> Floats:
    """Enough rows that a linear bound on them holds on all: the corners of their convex hull."""
    if len(matrix) <= 2:
        return matrix
    centred = matrix - matrix.mean(axis=0)
    sizes = np.abs(centred).max(axis=0)
    varying = sizes > 1e-14 * np.abs(matrix).max(axis=0)
    if not varying.any():
        return matrix[:1]
    points, spreads, _ = np.linalg.svd(centred[:, varying] / sizes[varying], full_matrices=False)
    points = points[:, spreads > 1e-12 * spreads[0]]
    if points.shape[1] == 1:
        return matrix[[points.argmin(), points.argmax()]]
    if points.shape[1] > _HULL_DIMENSIONS or len(matrix) < 100:
        return matrix
    from scipy.spatial import ConvexHull, QhullError

    try:
        return matrix[ConvexHull(points).vertices]
    except QhullError:
        return matrix
