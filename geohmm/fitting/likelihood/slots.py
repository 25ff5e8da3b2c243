"""A chunk's linear predictors as the engine's slots (see `engine.predictors`), and their values.

A chunk numbers only the coefficients that matter on its rows, so per-animal effects cost little in
the gradient and in the Hessian. Coefficients here are the engine's: whitened, and plain angles
where they are in `turning`.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.engine import scratch
from geohmm.fitting.data.rows import Rows
from geohmm.model.compiled.linear_predictors import Predictor
from geohmm.model.compiled.structure import Structure
from geohmm.model.formulas.design import Design, distinct, first_positions

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows on which predictors are evaluated, and each observation's position among them."""

    firsts: Integers
    index: Integers


@dataclass(frozen=True)
class Slots:
    """All slots of a chunk. `used` holds the positions of its coefficients among all."""

    offsets: Floats
    ranges: Integers
    terms: Integers
    design: Floats
    sizes: list[int]
    used: Integers


class _Stock:
    """What `Slots` holds, while it grows."""

    def __init__(self) -> None:
        self.offsets: list[float] = []
        self.ranges: list[tuple[int, int]] = []
        self.sizes: list[int] = []
        self.terms: list[tuple[int, int]] = []
        self.design, self.length = [np.zeros(0)], 0


class SlotBuilder:
    """Gives out slots to the parts of a chunk while they are made."""

    def __init__(self, structure: Structure, rows: Rows, turning: Iterable[int]) -> None:
        self.structure, self.rows, self.turning = structure, rows, set(turning)
        self.bounds = rows.bounds.astype(np.int64)
        self.every_row = Table(*[np.arange(len(rows))] * 2)
        self._stock = _Stock()
        self._tables: dict[frozenset[str], Table] = {}
        self._matrices: dict[str, tuple[Floats, Integers]] = {}
        self._stored: dict[tuple[str, Table, float, bool], list[tuple[int, int]]] = {}

    def finished(self) -> Slots:
        """The slots given out so far."""
        stock = self._stock
        ranges, terms = (np.array(a, np.int64).reshape(-1, 2) for a in (stock.ranges, stock.terms))
        used, terms[:, 1] = np.unique(terms[:, 1], return_inverse=True)
        offsets, design = np.array(stock.offsets, float), np.concatenate(stock.design)
        return Slots(offsets, ranges, terms, design, stock.sizes, used)

    def on(self, rows: Rows, bounds: Integers) -> "SlotBuilder":
        """A builder of the same slots, for a part with fewer rows or other restarts."""
        other = SlotBuilder(self.structure, rows, self.turning)
        other.bounds, other._stock = bounds.astype(np.int64), self._stock
        return other

    def table(self, predictors: Iterable[Predictor] = ()) -> Table:
        """The distinct rows of these predictors' covariates."""
        designs = {p.design.key: p.design for p in predictors if p.design and p.columns}
        key = frozenset(designs)
        if key not in self._tables:
            compressed = [self._compressed(designs[name]) for name in sorted(key)]
            if len(compressed) == 1:
                matrix, index = compressed[0]
                table = Table(first_positions(index, len(matrix)), index)
            else:
                table = Table(*distinct([index for _, index in compressed], len(self.rows)))
            self._tables[key] = self.every_row if len(table.firsts) == len(self.rows) else table
        return self._tables[key]

    def _compressed(self, design: Design) -> tuple[Floats, Integers]:
        if design.key not in self._matrices:
            matrix, index = design.compressed(self.rows.frame)
            self._matrices[design.key] = matrix @ design.whitening, index
        return self._matrices[design.key]

    def _matrix(self, design: Design, table: Table) -> Floats:
        if not design.columns:
            return np.ones((len(table.firsts), 1))
        matrix, index = self._compressed(design)
        return matrix[index[table.firsts]]

    def slot(self, predictor: Predictor, table: Table, imaginary: bool = False) -> int:
        """Add a slot for a predictor (or a vector sum's second coordinate) on a table's rows."""
        stock = self._stock
        first, design = len(stock.terms), predictor.design
        if design is not None:
            key = (design.key, table, predictor.unit, imaginary)
            if key not in self._stored:
                matrix = self._matrix(design, table) * predictor.unit
                self._stored[key] = self._store(matrix.imag if imaginary else matrix.real)
            stock.terms += [(position, predictor.first + k) for position, k in self._stored[key]]
        stock.ranges.append((first, len(stock.terms)))
        stock.sizes.append(len(table.firsts))
        stock.offsets.append(0.0 if imaginary else predictor.offset)
        return len(stock.ranges) - 1

    def coefficients(self, positions: Integers) -> int:
        """Add a slot that only lists coefficients, for an emission that keeps its own design."""
        stock = self._stock
        stock.ranges.append((len(stock.terms), len(stock.terms) + len(positions)))
        stock.terms += [(0, k) for k in positions.tolist()]
        stock.sizes.append(0)
        stock.offsets.append(0.0)
        return len(stock.ranges) - 1

    def _store(self, matrix: Floats) -> list[tuple[int, int]]:
        stock = self._stock
        kept, start = np.flatnonzero(matrix.any(axis=0)), stock.length
        stock.design.append(matrix.T[kept].ravel())
        stock.length += len(stock.design[-1])
        return [(start + n * len(matrix), k) for n, k in enumerate(kept.tolist())]


class Workspace(threading.local):
    """Each thread's buffers. Reusing them spares a page fault for every few hundred numbers."""

    def __init__(self) -> None:
        self.scratch = np.zeros(scratch.SIZE)
        self._buffers: dict[object, Floats] = {}
        self._views: dict[object, Floats] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def array(self, name: object, rows: int, columns: int) -> Floats:
        """An uninitialised array, valid until the same name is asked for again."""
        view = self._views.get(name)
        if view is not None and view.shape == (rows, columns):
            return view
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < rows * columns:
            buffer = self._buffers[name] = np.empty(rows * columns)
        view = self._views[name] = buffer[: rows * columns].reshape(rows, columns)
        return view


class Evaluation:
    """A chunk at its own coefficients. Its parts add their derivatives to the totals here.

    `dwell_sizes` is the number of sub-states of each semi-Markov state.
    """

    gradient, information = np.zeros(0), np.zeros((0, 0))  # until they are wanted

    def __init__(
        self, slots: Slots, coefficients: Floats, work: Workspace, dwell_sizes: Sequence[int]
    ) -> None:
        self.slots, self.coefficients, self.work = slots, coefficients, work
        self.dwell_sizes, self.layout = dwell_sizes, (slots.ranges, slots.terms, slots.design)
        self._known: dict[object, Any] = {}

    def once(self, name: object, make: "Callable[[Evaluation], _Value]") -> _Value:
        """What `make` gave when this name was first asked for."""
        if name not in self._known:
            self._known[name] = make(self)
        return self._known[name]

    def columns(self, slot: int) -> tuple[Integers, Floats]:
        """A slot's coefficients and, a row for each, its columns of the design."""
        terms = self.slots.terms[slice(*self.slots.ranges[slot])]
        start, size = (terms[0, 0] if len(terms) else 0), self.slots.sizes[slot]
        return terms[:, 1], self.slots.design[start : start + len(terms) * size].reshape(-1, size)

    def predictor(self, slot: int) -> Floats:
        """A slot's values."""
        own, columns = self.columns(slot)
        return self.slots.offsets[slot] + self.coefficients[own] @ columns
