"""Starting values from a division of the rows among the states."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from geohmm._types import Floats
from geohmm.fitting.coefficients.symmetry import reordered
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.search.clusterings import Clusterings
from geohmm.model.compiled.linear_predictors import Multinomial, Predictor
from geohmm.model.distributions.stream import Stream
from geohmm.model.formulas.design import Bearings
from geohmm.model.links import wrap
from geohmm.model.values import DURATION

_EXTREME_LOGIT = 6.0
_STEEPEST_TANGENT = 8.0
_BETWEEN_TWINS = -1.0


class Starts:
    """Makes the engine's coefficients. Weights are by state, on the rows of `clusterings`."""

    def __init__(self, objective: Objective, clusterings: Clusterings | None = None) -> None:
        self.space, self.structure, rows = objective.space, objective.structure, objective.rows
        self.clusterings = clusterings or Clusterings(self.structure, rows)
        self._values = {name: x[self.clusterings.positions] for name, x in rows.values.items()}
        self._frame = rows.frame.iloc[self.clusterings.positions]
        self._given = {s.name: s.given(self._frame) for s in self.structure.streams}
        self._hours = (
            float(np.median(self._frame.get(DURATION, 1.0))) if self.structure.rates else 1.0
        )
        self._turning = set(self.space.turning.tolist())
        self._tangents = [
            each
            for each in self.structure.predictors.values()
            if each.link.name == "angle" and each.first not in self._turning
            if each.design and not isinstance(each.design, Bearings)
        ]
        self._matrices: dict[str, Floats] = {}

    def matrix(self, predictor: Predictor) -> Floats:
        """A predictor's whitened design on the sampled rows."""
        design = predictor.design
        assert design is not None
        if design.key not in self._matrices:
            self._matrices[design.key] = design.matrix(self._frame) @ design.whitening
        return self._matrices[design.key]

    def set_constant(self, engine: Floats, predictor: Predictor, value: float) -> None:
        """Make a predictor equal `value` on every row."""
        if predictor.design is None or isinstance(predictor.design, Bearings):
            return
        if predictor.first in self._turning:
            value = 2 * math.atan(value)
        elif predictor.link.name != "identity":
            limit = _STEEPEST_TANGENT if predictor.link.name == "angle" else 600.0
            value = 0.0 if math.isnan(value) else min(max(value, -limit), limit)
        engine[predictor.span] = predictor.design.level * value / predictor.unit

    def set_shares(self, engine: Floats, multinomial: Multinomial, counts: Floats) -> None:
        """Make free probabilities proportional to `counts`."""
        for key, logit in multinomial.logits(counts).items():
            self.set_constant(engine, self.structure.predictors[key], logit)

    def set_chain(self, engine: Floats, mixture: int, counts: Floats) -> None:
        """Set a mixture's transitions, and the dwell times, from counts of transitions."""
        counts = counts + 0.1 + 0.002 * counts.sum(axis=1, keepdims=True)
        for key, value in self.structure.chains[mixture].matching(counts, self._hours).items():
            self.set_constant(engine, self.structure.predictors[key], value)

    def guesses(
        self, stream: Stream, weights: Floats, angles: Floats | None = None
    ) -> Mapping[str, float]:
        """A stream's rough natural parameters under one state's weights."""
        x = self._values[stream.name] if angles is None else angles
        # A little of every row keeps a small state from starting collapsed.
        weights = weights + (0.5 + 0.002 * weights.sum()) / len(weights)
        return stream.guess(x, weights, self._given[stream.name])

    def set_stream(self, engine: Floats, stream: Stream, state: str, own: Floats) -> None:
        """Match a stream's parameters in a state to its rows, which have these weights."""
        predictors = self.structure.of_stream(stream, state)
        turns = self._aim(engine, stream, predictors.get("mean"), own)
        for key, value in stream.predictors(self.guesses(stream, own, turns)).items():
            self.set_constant(engine, predictors[key], value)

    def from_weights(self, weights: Floats) -> Floats:
        """Parameters that match each state's moments, and a chain that persists."""
        engine, count = np.zeros(len(self.structure.names)), len(weights)
        for stream in self.structure.streams:
            for state, own in zip(self.structure.states, weights, strict=True):
                self.set_stream(engine, stream, state, own)
        # Where a state cannot be returned to, leaving it too readily costs every later row.
        leaving = 0.01 if self.clusterings.is_one_way else 0.15
        counts = 1000 * ((1 - leaving) * np.eye(count) + leaving / count)
        for mixture in range(len(self.structure.chains)):
            self.set_chain(engine, mixture, counts)
        return engine

    def twinned(self, engine: Floats, state: int, twin: int) -> Floats:
        """The coefficients with `twin` a copy of `state`, and both sharing the moves into it."""
        structure, space = self.structure, self.space
        order = [state if k == twin else k for k in range(len(structure.states))]
        user = reordered(structure, space.to_user(space.pull(engine)), order)
        engine, pair = space.from_user(user), {structure.states[k] for k in (state, twin)}
        for key in (key for chain in structure.chains for key in chain.moves):
            predictor, (source, target) = structure.predictors[key], key.states
            if {source, target} == pair:
                self.set_constant(engine, predictor, _BETWEEN_TWINS - math.log(self._hours))
            elif target in pair and predictor.design:
                engine[predictor.span] -= math.log(2) * predictor.design.level
        return engine

    def _aim(
        self, engine: Floats, stream: Stream, mean: Predictor | None, weights: Floats
    ) -> Floats | None:
        """Set the pull of each target of a biased walk; returns the turns less their mean."""
        if mean is None or not isinstance(mean.design, Bearings):
            return None
        x, targets = self._values[stream.name], self.matrix(mean)
        turns = np.nan_to_num(np.exp(1j * x)) * weights / (weights.sum() + 1e-9)
        pulls = (turns @ targets.conj()).real
        if mean.offset:
            engine[mean.span] = np.clip(0.3 * pulls / max(turns.sum().real, 0.2), -0.5, 0.5)
        else:
            engine[mean.span] = np.copysign(np.abs(pulls) + 0.1, pulls)
        return wrap(x - np.angle(mean.offset + targets @ engine[mean.span]))

    def flipped(self, engine: Floats) -> Floats | None:
        """The coefficients with mean angles that are stuck at pi moved to its other side, if any.

        With covariates the tangent link cannot pass through pi: it runs off to infinity instead.
        """
        flipped = engine.copy()
        for predictor in self._tangents:
            values = self.matrix(predictor) @ engine[predictor.span]
            stuck = np.abs(values) > 2 * _STEEPEST_TANGENT
            if stuck.mean() > 0.01:
                wanted = np.where(stuck, -np.sign(values) * _STEEPEST_TANGENT, values)
                flipped[predictor.span] = np.linalg.lstsq(self.matrix(predictor), wanted)[0]
        return None if np.array_equal(flipped, engine) else flipped

    @cached_property
    def _may_vanish(self) -> list[Predictor]:
        structure = self.structure
        keys = [key for each in structure.multinomials for key in each.free] + structure.rates
        keys += [
            s.key(p, k) for s in structure.streams for p in s.may_vanish for k in structure.states
        ]
        return [p for p in map(structure.predictors.__getitem__, dict.fromkeys(keys)) if p.design]

    def revived(self, engine: Floats, with_slopes: bool = True) -> Floats:
        """The coefficients with vanishing probabilities and rates drawn back, so they can grow.

        On a boundary the gradient is all but zero, so an ascent could never leave it.
        """
        revived = engine.copy()
        for predictor in self._may_vanish:
            highest = _EXTREME_LOGIT if predictor.link.name == "logit" else np.inf
            if not predictor.columns:
                value = engine[predictor.first]
                inside = min(max(value, -_EXTREME_LOGIT), highest)
                revived[predictor.first] = inside if abs(value - inside) > 1 else value
            elif with_slopes:
                matrix = self.matrix(predictor)
                values = matrix @ engine[predictor.span]
                excess = values - values.clip(-_EXTREME_LOGIT, highest)
                if np.abs(excess).mean() > 1:
                    revived[predictor.span] -= np.linalg.lstsq(matrix, excess)[0]
        return revived
