"""Linear predictors: one for each parameter, each with its own run of the coefficients."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.model.formulas.design import Design, learn_design, least_width
from geohmm.model.keys import Key
from geohmm.model.limits import MAX_COEFFICIENTS
from geohmm.model.links import LINKS, Link

# The values of linear predictors: one each, or one for each row.
LinearValues = Mapping[Key, Floats]
_NO_COVARIATES = pd.DataFrame()


class Matrices(dict[Design, Floats]):
    """Each design's matrix on one frame of covariates, made when first asked for."""

    def __init__(self, frame: pd.DataFrame | None) -> None:
        self.frame = _NO_COVARIATES if frame is None else frame

    def __missing__(self, design: Design) -> Floats:
        self[design] = design.matrix(self.frame)
        return self[design]


@dataclass(frozen=True)
class Predictor:
    """``offset + design @ coefficients[span]``; without a design it is fixed at `offset`.

    `unit` is the size of a natural step in it: 1, or the data's sd under an identity link.
    """

    key: Key
    link: Link
    design: Design | None = None
    first: int = 0
    offset: float = 0.0
    unit: float = 1.0

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of its design's columns."""
        return self.design.names if self.design else ()

    @cached_property
    def span(self) -> slice:
        """Where its coefficients are among all of them."""
        return slice(self.first, self.first + len(self.terms))

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that it uses."""
        return self.design.columns if self.design else ()

    def at(self, own: Floats, matrices: Matrices) -> Floats:
        """Its values at its `own` coefficients (the last axis), which may differ by row."""
        if self.design is None or not self.design.columns:
            return np.atleast_1d(self.offset + own.sum(axis=-1))
        matrix = matrices[self.design]
        return self.offset + (matrix @ own if own.ndim == 1 else np.vecdot(own, matrix))


# The logit of 0 that the others of a stream's joint probabilities are set against.
REFERENCE = Predictor(Key("stream"), LINKS["logit"])


def evaluate_predictors(
    predictors: Iterable[Predictor], values: Floats, frame: pd.DataFrame | None
) -> dict[Key, Floats]:
    """Linear predictors at all of the user's coefficients, on rows of covariates."""
    matrices = Matrices(frame)
    return {each.key: each.at(values[each.span], matrices) for each in predictors}


@dataclass(frozen=True)
class Multinomial:
    """Probabilities that sum to one: some `fixed`, the rest a multinomial logit of predictors.

    `fixed` is NaN where an entry is free. The `reference` is the free one without a design.
    """

    keys: tuple[Key, ...]
    fixed: Floats
    reference: Key | None = None

    @cached_property
    def free(self) -> list[Key]:
        """The entries that are not fixed."""
        return [key for key, value in zip(self.keys, self.fixed, strict=True) if np.isnan(value)]

    def probabilities(self, linear: LinearValues, size: int) -> Floats:
        """The entries on `size` rows, from their predictors."""
        values = self.fixed[:, None].repeat(size, axis=1)
        if self.free:  # by entry and then row, since NumPy is slow to reduce a short last axis
            own, is_free = [linear[key] for key in self.free], np.isnan(self.fixed)
            logits = np.empty((len(own), size if any(np.size(each) != 1 for each in own) else 1))
            for row, each in zip(logits, own, strict=True):
                row[:] = each
            odds = np.exp(logits - logits.max(axis=0))
            values[is_free] = (1 - self.fixed[~is_free].sum()) * odds / odds.sum(axis=0)
        return values.T

    def logits(self, shares: Floats) -> dict[Key, float]:
        """The predictors that make the free entries proportional to positive `shares`."""
        logs = dict(zip(self.keys, np.log(shares), strict=True))
        return {key: logs[key] - logs[self.reference or key] for key in self.free}


class Ledger:
    """Collects a model's predictors, and learns their designs once it knows that they will fit."""

    def __init__(self) -> None:
        self._planned: list[tuple[Key, Link, Design | str | None, float, float]] = []

    def add(
        self, key: Key, link: Link, design: Design | str | None, offset: float = 0, unit: float = 1
    ) -> None:
        """Plan a predictor with a design, a formula or neither."""
        self._planned.append((key, link, design, float(offset), float(unit)))

    def multinomial(
        self, keys: Sequence[Key], fixed: Floats, formulas: Sequence[str], first: int = 0
    ) -> Multinomial:
        """Plan the predictors of the free entries; `first` is the preferred reference."""
        free = np.flatnonzero(np.isnan(fixed)).tolist()
        reference = first if first in free or not len(free) else free[0]
        for k in free:
            self.add(keys[k], LINKS["logit"], None if k == reference else formulas[k])
        return Multinomial(tuple(keys), fixed, keys[reference] if len(free) else None)

    def predictors(self, frame: pd.DataFrame, designs: dict[str, Design]) -> dict[Key, Predictor]:
        """The predictors in the order planned. `designs` gains those of formulas that it lacks."""
        uses = [each[2] for each in self._planned if isinstance(each[2], str)]
        widths = {
            text: least_width(text, frame) for text in dict.fromkeys(uses) if text not in designs
        }
        _check_count(sum(widths.get(text, 0) for text in uses))
        designs.update({text: learn_design(text, frame) for text in widths})
        predictors, count = {}, 0
        for key, link, plan, offset, unit in self._planned:
            design = designs[plan] if isinstance(plan, str) else plan
            predictors[key] = Predictor(key, link, design, count, offset, unit)
            count = predictors[key].span.stop
        _check_count(count)
        return predictors


def _check_count(count: float) -> None:
    if count > MAX_COEFFICIENTS:
        raise GeohmmError(
            f"The model has more than {MAX_COEFFICIENTS:,} coefficients, which is the limit. "
            "Use fewer states, terms or factor levels."
        )
