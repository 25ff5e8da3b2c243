"""The log-likelihood of all rows and its derivatives, in the engine's coefficients."""

import copy
import math
from typing import NamedTuple

import numpy as np

from geohmm._types import Floats
from geohmm.fitting.coefficients.space import Space
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.chunks import Chunk, Pass, chunk_ranges
from geohmm.fitting.likelihood.slots import Workspace
from geohmm.fitting.likelihood.threads import in_parallel
from geohmm.model.compiled.structure import Structure
from geohmm.partitions import InMemory, Partitions

FIRST_DWELL_SIZE, LARGEST_DWELL_SIZE = 24, 3072
_DWELL_TOLERANCE = 1e-7
_HESSIAN_STEP = 1e-6
ABSENT = np.zeros(0)


class Point(NamedTuple):
    """A value with its derivatives, which are `ABSENT` where it is -inf or they were not wanted."""

    value: float
    gradient: Floats = ABSENT
    information: Floats = ABSENT


def split_rows(structure: Structure, rows: Rows) -> list[Rows]:
    """The rows of each chunk."""
    ranges, bounds = chunk_ranges(structure, rows), rows.bounds
    if len(ranges) == 1:
        return [rows]
    return [rows.take(bounds[first:last], bounds[first + 1 : last + 1]) for first, last in ranges]


class Likelihood:
    """A model on some rows."""

    def __init__(self, space: Space, rows: Rows) -> None:
        structure, turning = space.structure, space.turning.tolist()
        self.structure, self.rows, self.size = structure, rows, len(structure.names)
        self.chunks = in_parallel(
            lambda r: Chunk(structure, r, turning), split_rows(structure, rows)
        )
        self.dwell_sizes = [FIRST_DWELL_SIZE] * len(structure.states)
        self._work = Workspace()
        self._last: tuple[tuple[bytes, list[int]], list[Point], Point] | None = None

    @property
    def partitions(self) -> Partitions["Likelihood"]:
        """That of each partition of the rows. A table in memory is one."""
        return InMemory([self])

    def with_chunks(self, chunks: list[Chunk]) -> "Likelihood":
        """The likelihood of altered copies of its chunks."""
        twin = copy.copy(self)
        twin.chunks, twin._last = chunks, None
        return twin

    def observe(self, rows: Rows) -> None:
        """Take rows that differ only in the values of compiled streams. It keeps the designs."""
        self.rows, self._last = rows, None
        for chunk, own in zip(self.chunks, split_rows(self.structure, rows), strict=True):
            chunk.observe(own)

    def start(self, chunk: Chunk, coefficients: Floats) -> Pass:
        """A pass over one chunk."""
        return Pass(chunk, coefficients[chunk.used], self._work, self.dwell_sizes)

    def value(self, coefficients: Floats) -> float:
        """The log-likelihood alone."""
        if self._last is not None and self._last[0] == self._key(coefficients):
            return self._last[2].value
        total = sum(in_parallel(lambda c: self.start(c, coefficients).run(False), self.chunks))
        return total if math.isfinite(total) else -math.inf

    def _on_chunk(self, chunk: Chunk, own: Floats, with_information: bool) -> Point:
        with np.errstate(all="ignore"):
            run = Pass(chunk, own, self._work, self.dwell_sizes)
            value = run.run(True)
            if not math.isfinite(value):
                return Point(-math.inf)
            return Point(value, *run.derivatives(with_information))

    def __call__(self, coefficients: Floats, with_information: bool = False) -> Point:
        """The value, the gradient and, on request, the complete-data information."""
        # The steps of a fit often ask again for the point where the last one ended.
        key = self._key(coefficients)
        is_known = self._last is not None and self._last[0] == key
        if (
            self._last is None
            or not is_known
            or (with_information and self._last[2].information is ABSENT)
        ):
            self._last = key, *self._evaluate(coefficients, with_information)
        return self._last[2]

    def _key(self, coefficients: Floats) -> tuple[bytes, list[int]]:
        return coefficients.tobytes(), list(self.dwell_sizes)

    def _evaluate(self, coefficients: Floats, with_information: bool) -> tuple[list[Point], Point]:
        parts = in_parallel(
            lambda chunk: self._on_chunk(chunk, coefficients[chunk.used], with_information),
            self.chunks,
        )
        value = math.fsum(part.value for part in parts) if len(parts) > 1 else parts[0].value
        if value == -math.inf:
            return parts, Point(value)
        gradient = self._sum([part.gradient for part in parts])
        if not math.isfinite(gradient.sum()):
            return parts, Point(-math.inf)
        information = (
            self._sum([part.information for part in parts]) if with_information else ABSENT
        )
        return parts, Point(value, gradient, information)

    def _sum(self, parts: list[Floats]) -> Floats:
        """Add up the chunks' vectors or matrices, each over its own coefficients."""
        if all(len(part) == self.size for part in parts):
            return sum(parts[1:], parts[0])
        total = np.zeros((self.size,) * parts[0].ndim)
        for chunk, part in zip(self.chunks, parts, strict=True):
            total[chunk.used if part.ndim == 1 else np.ix_(chunk.used, chunk.used)] += part
        return total

    def observed_information(self, coefficients: Floats, side: int) -> Floats:
        """Minus the Hessian, by differences of the analytic gradient to one `side` (1 or -1).

        Each chunk is differenced over its own coefficients only. The complete-data information
        shortens the step along coefficients that the data pin down sharply.
        """
        information = self(coefficients, True).information
        sharpness = np.sqrt(np.maximum(np.diag(information) / len(self.rows), 1.0))
        assert self._last is not None
        gradients = [part.gradient for part in self._last[1]]

        def on_chunk(number: int) -> Floats:
            chunk, here = self.chunks[number], gradients[number]
            own = coefficients[chunk.used]
            matrix = np.zeros((len(own), len(own)))
            for k, step in enumerate(_HESSIAN_STEP / sharpness[chunk.used]):
                moved = own.copy()
                moved[k] += side * max(step, 1e-12 * abs(own[k]))
                there = self._on_chunk(chunk, moved, False).gradient
                if there is not ABSENT:
                    matrix[k] = (here - there) / (moved[k] - own[k])
            return (matrix + matrix.T) / 2

        return self._sum(in_parallel(on_chunk, range(len(self.chunks))))

    def posterior(self, coefficients: Floats) -> Floats:
        """The smoothed probabilities, by state and row."""
        out = np.empty((len(self.structure.states), len(self.rows)))
        edges = np.cumsum([0, *(chunk.size for chunk in self.chunks)])

        def on_chunk(number: int) -> None:
            run = self.start(self.chunks[number], coefficients)
            run.run(True)
            out[:, edges[number] : edges[number + 1]] = run.swept.states

        in_parallel(on_chunk, range(len(self.chunks)))
        return out

    def widen_dwell(self, coefficients: Floats) -> bool:
        """Add sub-states until more would not change the value; returns whether any were added."""
        before = list(self.dwell_sizes)
        for state in map(self.structure.states.index, self.structure.dwell):
            value = self.value(coefficients)
            while self.dwell_sizes[state] < LARGEST_DWELL_SIZE:
                self.dwell_sizes[state] *= 2
                last, value = value, self.value(coefficients)
                if abs(value - last) < _DWELL_TOLERANCE + 1e-14 * abs(value):
                    self.dwell_sizes[state] //= 2
                    break
        return self.dwell_sizes != before
