"""Habitat selection as an emission: the factor exp(b . x) / E[exp(b . x)] of each step.

The expectation is over the state's own steps and turns, as a self-normalised importance sum over
the row's available steps and the observed one. See `selection_kernels`.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.data.choices import ChoiceSets
from geohmm.fitting.likelihood.movement_weights import MovementWeights
from geohmm.fitting.likelihood.selection_kernels import Singles, visit_sets
from geohmm.fitting.likelihood.slots import Evaluation, SlotBuilder
from geohmm.model.formulas.design import Design

_BLOCK_CELLS, _FEW_COLUMNS = 500_000, 8
_NONE, _NO_TABLE = np.zeros(0), np.zeros((0, 0))
_FORWARD = _NONE, _NO_TABLE, _NO_TABLE, _NONE, _NO_TABLE


@dataclass(frozen=True)
class _Block:
    """A run of the rows that have a set, and the columns of their design that are not all zero."""

    span: slice
    columns: Integers
    design: Singles


def _blocks(choices: ChoiceSets, rows: Integers, animals: Integers, design: Design) -> list[_Block]:
    most = max(_BLOCK_CELLS // (choices.size * min(len(design.names), 50)), 1)
    edges = {*range(0, len(rows), most), len(rows)}
    if len(design.names) > _FEW_COLUMNS:  # an animal's own slopes are zero on all others' rows
        edges.update(np.flatnonzero(np.diff(animals, prepend=-1)).tolist())
    blocks = []
    for first, last in pairwise(sorted(edges)):
        ends = choices.ends(rows[first:last])
        matrix = design.matrix(choices.table(ends, design.columns))
        matrix = matrix.reshape(last - first, choices.size, -1)
        matrix = matrix - matrix[np.arange(last - first), ends.own][:, None]
        matrix = (matrix.reshape(-1, len(design.names)) @ design.whitening).reshape(matrix.shape)
        columns = np.flatnonzero(matrix.any(axis=(0, 1)))
        values = np.ascontiguousarray(matrix[:, :, columns].transpose(0, 2, 1), np.float32)
        blocks += [_Block(slice(first, last), columns, values)] if len(columns) else []
    return blocks


class Selection:
    """The `Emission` of the states that select. `rows` are those of the chunk that have a set."""

    constants: Floats = np.zeros(1)

    def __init__(self, builder: SlotBuilder) -> None:
        structure, choices = builder.structure, builder.rows.choices
        assert choices is not None
        self.rows = rows = np.flatnonzero(choices.sets >= 0)
        self.ends, self._available, self._jolts = choices.ends(rows), choices.available, _NONE
        states = list(structure.selection)
        self._states = list(map(structure.states.index, states))
        self._steps = MovementWeights(builder, "step", states, rows, self.ends.lengths)
        self._angles = MovementWeights(builder, "angle", states, rows, self.ends.turns)
        animals = builder.rows.animal_of_each()[rows]
        made: dict[Design, list[_Block]] = {}
        self._slots, self._blocks = [], []
        for predictor in structure.selection.values():
            design = predictor.design
            assert design is not None
            blocks = made[design] = made.get(design) or _blocks(choices, rows, animals, design)
            used = np.unique([k for block in blocks for k in block.columns]).astype(int)
            self._slots.append(builder.coefficients(predictor.first + used))
            self._blocks.append([(block, np.searchsorted(used, block.columns)) for block in blocks])

    def jolted(self, jolts: Floats) -> "Selection":
        """With the weights of alternate ends scaled up and down, by so much on each row."""
        twin = copy.copy(self)
        twin._jolts = jolts
        return twin

    def _visits(self, at: Evaluation, k: int) -> Iterator[tuple[slice, Integers, Any]]:
        """For each block of the k-th state that selects: its rows, coefficients and kernel."""
        steps, angles = self._steps, self._angles
        positions = at.slots.terms[slice(*at.slots.ranges[self._slots[k]]), 1]
        for block, columns in self._blocks[k]:
            span, own = block.span, positions[columns]
            yield span, own, partial(
                visit_sets, at.coefficients[own], block.design,
                steps.table(at)[k], steps.rows[span], steps.index[span],
                angles.table(at)[k], angles.rows[span], angles.index[span], self._jolts[span],
            )  # fmt: skip

    def add_log_densities(self, at: Evaluation, out: Floats) -> None:
        shares = np.empty((2, 1, self.ends.lengths.shape[1]))
        for k, state in enumerate(self._states):
            factors = np.zeros(len(self.rows))
            for span, _, visit in self._visits(at, k):
                visit(shares, factors[span], *_FORWARD)
            out[state, self.rows] += factors

    def add_derivatives(self, at: Evaluation, posterior: Floats) -> None:
        shares = np.empty((2, 1, self.ends.lengths.shape[1]))
        by_step, by_angle = (np.zeros(each.table(at).shape) for each in (self._steps, self._angles))
        for k, state in enumerate(self._states):
            weights = posterior[state, self.rows]
            for span, own, visit in self._visits(at, k):
                means, gradient = np.zeros((2, len(own)))
                information = np.zeros((len(own),) * 2) if len(at.information) else _NO_TABLE
                visit(shares, weights[span], means, by_step[k], by_angle[k], gradient, information)
                at.gradient[own] += gradient
                if len(information):
                    at.information[np.ix_(own, own)] += information
        self._steps.add_gradient(at, by_step)
        self._angles.add_gradient(at, by_angle)

    def shares(self, at: Evaluation, state: int) -> Iterator[tuple[slice, Floats]]:
        """For runs of `rows`: each end's probability by movement alone, and with selection."""
        visits = self._visits(at, self._states.index(state)) if state in self._states else ()
        for span, _, visit in visits:
            shares = np.empty((2, *self.ends.lengths[span].shape))
            visit(shares, np.empty(shares.shape[1]), *_FORWARD)
            yield span, shares / shares.sum(axis=2, keepdims=True)

    def tail_factors(self, at: Evaluation, state: int, stream: str, size: int) -> Floats:
        """How many times as likely selection makes values below, and above, each row's own."""
        factors = np.ones((2, size))
        cells = self.ends.lengths if stream == "step" else self.ends.turns
        for span, shares in self.shares(at, state):
            values = self._available.cells(stream)[0][cells[span]]
            own = np.take_along_axis(values, self.ends.own[span, None], axis=1)
            below = (values < own) + (values == own) / 2
            for factor, side in zip(factors, (below, 1 - below), strict=True):
                plain, tilted = np.vecdot(shares, side)
                factor[self.rows[span]] = (tilted + 1e-300) / (plain + 1e-300)
        return factors
