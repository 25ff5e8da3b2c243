"""The log-likelihood of rows in partitions: coefficients go out, and sums come back in order."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.space import Space
from geohmm.fitting.data.partitioned_rows import PartitionedRows, Portion
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.feasibility import check_possible
from geohmm.fitting.likelihood.log_likelihood import ABSENT, FIRST_DWELL_SIZE, Likelihood, Point
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.likelihood.slots import Workspace
from geohmm.fitting.likelihood.threads import in_task
from geohmm.partitions import Partitions

_WORK = Workspace()  # one for each of a worker's threads, and not for each partition too


class SummedLikelihood(Likelihood):
    """It answers what an ascent and its finish ask, and has no chunks or posterior of its own."""

    def __init__(self, space: Space, rows: PartitionedRows) -> None:
        self.structure, self.size = space.structure, len(space.structure.names)
        self.rows, self._last = cast(Rows, rows), None
        self.dwell_sizes = [FIRST_DWELL_SIZE] * len(self.structure.states)
        self._parts = rows.parts.map(_likelihood, space).kept()
        self._used = self._parts.gather(_used)

    @property
    def partitions(self) -> Partitions[Likelihood]:
        return self._parts.map(_twin, self.dwell_sizes)

    def _gathered(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._parts.gather(_asked, function, self.dwell_sizes, arguments)

    def value(self, coefficients: Floats) -> float:
        if self._last is not None and self._last[0] == self._key(coefficients):
            return self._last[2].value
        return math.fsum(self._gathered(Likelihood.value, coefficients))

    def _evaluate(self, coefficients: Floats, with_information: bool) -> tuple[list[Point], Point]:
        parts = self._gathered(_point, coefficients, with_information)
        if (value := math.fsum(part.value for part in parts)) == -math.inf:
            return [], Point(value)
        gradient = self._spread([part.gradient for part in parts])
        information = self._spread([p.information for p in parts]) if with_information else ABSENT
        return [], Point(value, gradient, information)

    def observed_information(self, coefficients: Floats, side: int) -> Floats:
        return self._spread(self._gathered(_observed, coefficients, side))

    def _spread(self, parts: Sequence[Floats]) -> Floats:
        total = np.zeros((self.size,) * parts[0].ndim)
        for used, part in zip(self._used, parts, strict=True):
            total[np.ix_(*[used] * part.ndim)] += part
        return total


def summed_objective(space: Space, rows: PartitionedRows) -> Objective:
    """The objective of rows in partitions, once it is sure that the model can give them."""
    return Objective(space, cast(Rows, rows), likelihood=SummedLikelihood(space, rows))


@in_task
def _likelihood(portion: Portion, space: Space) -> Likelihood:
    likelihood = Likelihood(space, portion.rows)
    likelihood._work = _WORK
    check_possible(likelihood, portion.labels)
    return likelihood


def _used(likelihood: Likelihood) -> Integers:
    """The coefficients that matter on a partition. Only their derivatives are sent."""
    return np.unique(np.concatenate([chunk.used for chunk in likelihood.chunks]))


def _twin(shared: Likelihood, dwell_sizes: list[int]) -> Likelihood:
    """One for a single task, which may remember its last point."""
    own = shared.with_chunks(shared.chunks)
    own.dwell_sizes, own._work = list(dwell_sizes), _WORK
    return own


@in_task
def _asked(
    shared: Likelihood, function: Callable[..., Any], dwell_sizes: list[int], arguments: Any
) -> Any:
    return function(_twin(shared, dwell_sizes), *arguments)


def _point(likelihood: Likelihood, coefficients: Floats, with_information: bool) -> Point:
    value, gradient, information = likelihood(coefficients, with_information)
    used = _used(likelihood)
    if gradient is ABSENT:
        return Point(value)
    return Point(
        value, gradient[used], information[np.ix_(used, used)] if with_information else ABSENT
    )


def _observed(likelihood: Likelihood, coefficients: Floats, side: int) -> Floats:
    used = _used(likelihood)
    return likelihood.observed_information(coefficients, side)[np.ix_(used, used)]
