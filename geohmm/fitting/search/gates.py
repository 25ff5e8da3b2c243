"""Moves of the rare transitions, in which the optima of a model with covariates mostly differ.

A rare transition tends to become a *gate*: shut, but for a narrow window of its covariates, such as
two hours of the day. Elsewhere its gradient vanishes, so no ascent can move that window.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.likelihood.processes import MoveOdds
from geohmm.fitting.search.samples import scattered
from geohmm.fitting.search.slopes import with_slopes
from geohmm.fitting.search.starts import Starts
from geohmm.model.compiled.linear_predictors import Predictor
from geohmm.model.formulas.design import Design

_RARE = -3.0  # the median logit of a rare transition, and that of one which is opened again
_OCCASIONAL = -1.5  # that of one which may do better as a gate
_STEEP, _NARROWED = 2.5, 10.0  # the least sd of a gate's logit, and that of a new one
_CELLS, _BLOCK = 160, 4096
_WIDTHS = np.array([0.25, 0.14, 0.07, 0.035])  # shares of the rows
_LEVELS = np.array([0.04, 0.15, 0.5])  # probabilities within a window
_WINDOWS_EACH, _MOST_OVERLAP = 3, 0.1
_MADE_UP, _MOST_MADE_UP = 0.3, 20.0  # of a lost window's worth, by the other coefficients


class Lead(NamedTuple):
    """A start with one transition open in another window, and roughly what that would gain."""

    gain: float
    predictor: Predictor
    engine: Floats


class _Windows:
    """Windows of one design: the rows that lie furthest in some direction of its columns.

    Rows are lumped into cells, each around one of a few rows. `inside` is by window and cell.
    """

    def __init__(self, design: Design, objective: Objective) -> None:
        matrix, index = design.compressed(objective.rows.frame)
        matrix = matrix @ design.whitening
        centres = np.unique(matrix[index[(scattered(_CELLS) * len(index)).astype(np.intp)]], axis=0)
        halves = 0.5 * (centres * centres).sum(axis=1)
        blocks = np.split(matrix, range(_BLOCK, len(matrix), _BLOCK))
        nearest = np.concatenate([(each @ centres.T - halves).argmax(axis=1) for each in blocks])
        self.cells: Integers = nearest[index]
        self.sizes = np.bincount(self.cells, minlength=len(centres)) + 1e-9
        outward = centres - np.average(centres, axis=0, weights=self.sizes)
        directions = outward / (np.linalg.norm(outward, axis=1, keepdims=True) + 1e-12)
        along = directions @ centres.T
        edges = np.quantile(along, 1 - _WIDTHS, axis=1, method="lower")[:, :, None]
        inside = (along > edges) * self.sizes
        middles = (inside * along).sum(axis=2, keepdims=True) / inside.sum(axis=2, keepdims=True)
        # The coefficients of a logit that is 0 in the middle of a window, and falls off beyond it.
        # A narrow one starts wider, as an ascent can narrow it more easily than it can move it.
        reach = middles - edges[np.minimum(np.arange(len(_WIDTHS)), 1)]
        slopes = 2 * (directions - middles * design.level) / reach
        is_window = (middles - edges > 1e-4).ravel()
        self.slopes = slopes.reshape(len(is_window), -1)[is_window]
        self.inside = np.sign(inside).reshape(len(is_window), -1)[is_window]


class Gates:
    """The transitions of an objective that may become gates."""

    def __init__(self, objective: Objective, starts: Starts) -> None:
        self._objective, self._starts = objective, starts
        self._predictors = with_slopes(objective.structure)
        self._windows: dict[str, _Windows] = {}

    def _rare(self, engine: Floats) -> Iterator[tuple[Predictor, bool]]:
        """The rare transitions, and whether each is a gate."""
        for predictor in self._predictors:
            logits = self._starts.matrix(predictor)[::8] @ engine[predictor.span]
            if np.median(logits) < _RARE and _has_windows(predictor, logits):
                yield predictor, bool(logits.std() > _STEEP)

    def any_at(self, engine: Floats) -> bool:
        """Whether some transition is a gate."""
        return any(is_gate for _, is_gate in self._rare(engine))

    def changes(self, engine: Floats, most_lost: float) -> list[Floats]:
        """Starts with a gate moved, given to another source, made a constant, or newly formed."""
        rare, leads = list(self._rare(engine)), self.leads(engine)
        found = [each.engine for each in leads if each.gain > -most_lost]
        found += self._narrowed(engine)
        for predictor, is_gate in rare:
            own = predictor.span
            windows = [each.engine[own] for each in leads if each.predictor is predictor][:1]
            # What one transition into a state explains, another may explain better.
            for other in (p for p, _ in rare if p is not predictor and _are_rivals(p, predictor)):
                found += [_with(engine, other, window) for window in windows]
                if is_gate and other.first > predictor.first:
                    found.append(
                        _with(_with(engine, other, engine[own]), predictor, engine[other.span])
                    )
            if is_gate:
                found.append(engine.copy())
                self._starts.set_constant(found[-1], predictor, _RARE)
        return found

    def _narrowed(self, engine: Floats) -> Iterator[Floats]:
        """Starts with an occasional transition shut, but for where it is most open."""
        for predictor in self._predictors:
            logits = self._starts.matrix(predictor) @ engine[predictor.span]
            is_smooth = 0 < logits.std() < _STEEP and _has_windows(predictor, logits)
            if is_smooth and np.median(logits) < _OCCASIONAL:
                assert predictor.design is not None
                top = np.quantile(logits, 0.95) * predictor.design.level
                steep = top + (engine[predictor.span] - top) * _NARROWED / logits.std()
                yield _with(engine, predictor, steep)

    def leads(self, engine: Floats) -> list[Lead]:
        """The best other windows of each rare transition, the most promising first.

        One pass gives the exact effect of changing any one row's matrix. The sum of those effects
        over a window stands for the effect of changing them all.
        """
        likelihood, states = self._objective.likelihood, self._objective.structure.states
        rare = [] if self._objective.structure.rates else [p for p, _ in self._rare(engine)]
        tables: list[Floats | float] = [0.0] * len(rare)
        first = 0
        for chunk in likelihood.chunks if rare else ():
            if (odds := likelihood.start(chunk, engine).odds()) is None:
                return []
            for k, predictor in enumerate(rare):
                windows = self._windows_of(predictor)
                source, target = map(states.index, predictor.key.states)
                cells = windows.cells[first : first + chunk.size]
                tables[k] += _effects(odds, source, target, cells, len(windows.sizes))
            first += chunk.size
        found = [
            lead
            for predictor, table in zip(rare, tables, strict=True)
            for lead in self._best_windows(predictor, np.asarray(table), engine)
        ]
        return sorted(found, key=lambda each: -each.gain)

    def _windows_of(self, predictor: Predictor) -> _Windows:
        assert predictor.design is not None
        if predictor.design.key not in self._windows:
            self._windows[predictor.design.key] = _Windows(predictor.design, self._objective)
        return self._windows[predictor.design.key]

    def _best_windows(self, predictor: Predictor, table: Floats, engine: Floats) -> Iterator[Lead]:
        windows, (worth, present, seen, *effects) = self._windows_of(predictor), table
        gains, sizes = windows.inside @ np.transpose(effects), windows.inside @ windows.sizes
        levels = _LEVELS[gains.argmax(axis=1)]
        open_now = windows.inside @ present / (windows.inside @ seen + 1e-9)
        best = np.where(open_now < 0.3 * levels, gains.max(axis=1), 0.0)
        lost = worth.sum() - min(_MADE_UP * worth.sum(), _MOST_MADE_UP)
        for _ in range(_WINDOWS_EACH):
            if not best.max(initial=0.0) > 0:
                return
            k, moved = int(best.argmax()), engine.copy()
            self._starts.set_constant(moved, predictor, np.log(levels[k] / (1 - levels[k])))
            moved[predictor.span] += windows.slopes[k]
            yield Lead(float(best[k] - lost), predictor, moved)
            shared = windows.inside @ (windows.inside[k] * windows.sizes)
            best[shared > _MOST_OVERLAP * np.minimum(sizes, sizes[k])] = 0.0


def _has_windows(predictor: Predictor, logits: Floats) -> bool:
    """A factor has a coefficient for each of its values, which is no window."""
    return len(np.unique(logits)) > len(predictor.terms)


def _are_rivals(first: Predictor, second: Predictor) -> bool:
    same_target = first.key.states[1] == second.key.states[1]
    return same_target and first.design is second.design and first.key.mixture == second.key.mixture


def _with(engine: Floats, predictor: Predictor, own: Floats) -> Floats:
    changed = engine.copy()
    changed[predictor.span] = own
    return changed


def _effects(odds: MoveOdds, source: int, target: int, cells: Integers, count: int) -> Floats:
    """Sums by cell for one transition, over the rows on which the chain may be in its source.

    They are what it adds to the log-likelihood now, its probability, 1, and what it would add at
    each of the `_LEVELS`.
    """
    rows = np.flatnonzero(odds.before[source] > 1e-3)
    before, after = odds.before[source].take(rows), odds.after.take(rows, axis=1)
    matrix = odds.matrices[source].take(odds.entries.take(rows), axis=1)
    present, taken = matrix[target].copy(), before * after[target]
    matrix[target] = 0.0
    others = before * (matrix * after).sum(axis=0)
    instead = others / (matrix.sum(axis=0) + 1e-300)
    shut = np.maximum(1 - others - present * taken + instead, 1e-12)
    slope = np.maximum((taken - instead) / shut, -1.0)
    terms = [-np.log(shut), present, None, *np.log1p(_LEVELS[:, None] * slope)]
    own = cells.take(rows)
    return np.array([np.bincount(own, each, count) for each in terms])
