"""The search for the best optimum: fresh starts and changes to the best, until none gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from geohmm._types import Floats
from geohmm.fitting.coefficients.symmetry import (
    SAME_STORY,
    match_states,
    reassignments,
    reordered,
    swapping,
)
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.optimise.degeneracy import faults
from geohmm.fitting.optimise.optimiser import NEAR, History, Optimum, Rivals, ascend
from geohmm.fitting.search.gates import Gates
from geohmm.fitting.search.roles import DEGENERATE, SOUND, Roles, Standing
from geohmm.fitting.search.slopes import is_rough, with_random_slopes
from geohmm.fitting.search.starts import Starts

SAME = 0.01  # optima whose values are this close count as one
_LOOSE = 1e-3
_USUAL_ITERATIONS, _FURTHER_ITERATIONS, _MOST_ITERATIONS = 45, 20, 200
_MOST_STARTS = 600
_MOST_REASSIGNMENTS, _MOST_RESUMED = 40, 12
_COLD = 0.2  # the share of splits that forget the transitions
_SHARED = 0.15  # of each half's rows, which its twin starts with too
_MOST_FINALISTS, _SURE = 8, 3.0  # the latter in standard errors
_DISTINCT = 0.5  # optima closer than this are variants of one
_SCOUTS = 6  # for each state
_SLOPED = 0.8  # the share of starts that have random slopes, where those matter
_SMALL = 6000  # rows times states


def sampling_margin(rows: int) -> float:
    """How far below the best of so many rows an optimum may lie, and be the best of them all."""
    return 2 * math.sqrt(rows) / 3


@dataclass
class Search:
    """Starts on one objective. `best` is the highest of the optima with the best `standing`.

    `optima` holds where each start ended, and `doubtful` the proper ones that were found wanting.
    On a sample, optima within the `margin` of the best may be higher on all rows.
    """

    starts: Starts
    objective: Objective
    roles: Roles
    rng: Generator
    tick: Callable[[], object]
    margin: float = 0.0
    optima: list[Optimum] = field(default_factory=list)
    doubtful: list[tuple[Optimum, Standing]] = field(default_factory=list)
    best: Optimum | None = None
    standing: Standing = DEGENERATE
    roughest: float = 3.0  # the most by which disagreeing starts lengthen it
    first_fresh: ClassVar[float] = 5  # after so many, fresh starts become rarer

    def __post_init__(self) -> None:
        self._count, classes = len(self.objective.structure.states), self.roles.classes
        self._distinct = [
            (a, b)
            for k, one in enumerate(classes)
            for other in classes[:k]
            for a in one
            for b in other
        ]
        self._reassignments = reassignments(classes, self.objective.rows.known)
        self._moves: list[Callable[[], Floats]] = []
        self._fresh_values: list[float] = []
        self._discarded: list[float] = []
        self._gates, self._has_gates = Gates(self.objective, self.starts), False
        self._is_rough = is_rough(self.objective.structure)
        self._pairs: list[list[int]] = []  # of states, that have yet to be merged and split
        # About what a gate is worth: by chance on few rows, and by a real effect on many.
        self._leeway = max(math.sqrt(len(self.objective.rows)) / 3, len(self.objective.rows) / 520)
        self._by_stretch: dict[float, Floats] = {}  # the parts of some optima's values
        self._shaken = -math.inf  # the last best value whose gates were all moved

    def attempt(self, engine: Floats, moves_gates: bool = True) -> bool:
        """Ascend from the engine's coefficients; returns whether that found a better optimum."""
        optimum = self._ascended(self.objective.space.nearest(engine))
        self.optima.append(self._with_gates_moved(optimum) if moves_gates else optimum)
        self.tick()
        return self._consider(len(self.optima) - 1)

    @property
    def _rival(self) -> float:
        """The value below which an optimum is of no use."""
        return self.best.value if self.best and self.standing == SOUND else -math.inf

    def _ascended(
        self, free: Floats, rivals: Rivals | None = None, history: History | None = None
    ) -> Optimum:
        objective, space = self.objective, self.objective.space
        rivals = rivals or Rivals(self._rival - self.margin, self._rival)
        rise = partial(ascend, objective, tolerance=_LOOSE, rivals=rivals)
        optimum = rise(free, most=_USUAL_ITERATIONS, history=history)
        if (flipped := self.starts.flipped(space.to_engine(optimum.free))) is not None:
            other = rise(space.nearest(flipped), most=_USUAL_ITERATIONS)
            optimum = max(optimum, other, key=lambda each: each.value)
        # A collapsing state would rise for ever, and a gate can go on narrowing for almost nothing.
        for _ in range(_MOST_ITERATIONS // _FURTHER_ITERATIONS):
            if not optimum.was_cut_short or faults(
                objective, optimum.free, objective.posterior(optimum.free)
            ):
                break
            enough = optimum.value + _DISTINCT
            optimum = rise(optimum.free, most=_FURTHER_ITERATIONS, history=optimum.history)
            if optimum.value < enough and self._gates.any_at(space.to_engine(optimum.free)):
                break
        return optimum

    def _with_gates_moved(self, optimum: Optimum) -> Optimum:
        """Follow promising leads for as long as they gain, and may lead beyond the best."""
        space, bar = self.objective.space, self._rival - self.margin
        leeway = self._leeway if self._has_gates else 0.0
        while optimum.value > bar - leeway and not -SAME < self._rival - optimum.value < _DISTINCT:
            leads = [e for e in self._gates.leads(space.to_engine(optimum.free)) if e.gain > 0]
            if optimum.value + 2 * sum(each.gain for each in leads) < bar:
                break
            rivals = Rivals(max(optimum.value, bar - leeway / 4), self._rival)
            ends = (self._ascended(space.nearest(each.engine), rivals) for each in leads)
            better = next((each for each in ends if each.value > optimum.value + _DISTINCT), None)
            if better is None:
                break
            optimum = better
        return optimum

    def shake_gates(self) -> None:
        """Try every other window of the best optimum's gates, and none, until none gains."""
        may_have = self._has_gates or (self.standing.is_proper and self._is_rough)
        while self.best and may_have and self.best.value > self._shaken + _DISTINCT:
            self._shaken, engine = self.best.value, self._engine()
            # A better optimum may lie two moves away, beyond one that is a little worse.
            rivals = Rivals(self._rival - self._leeway / 5, self._rival)
            for start in self._gates.changes(engine, self._leeway):
                optimum = self._ascended(self.objective.space.nearest(start), rivals)
                self.optima.append(self._with_gates_moved(optimum))
                self.tick()
                self._consider(len(self.optima) - 1)
                if self.best.value > self._shaken + _DISTINCT:
                    break

    def _consider(self, number: int) -> bool:
        """Judge one of `optima`; returns whether it is proper, and clearly the best so far."""
        optimum = self.optima[number]
        if not optimum.value > self._rival + SAME or self._is_discarded(optimum):
            return False
        posterior = self.objective.posterior(optimum.free)
        standing = self.roles.standing(self.objective, optimum.free, posterior)
        is_better = self.best is None or (
            (standing, optimum.value) > (self.standing, self.best.value + SAME)
        )
        is_news = is_better and (standing != self.standing or not self._is_variant(optimum))
        if is_news:
            self._moves, self._pairs = self._changes() if standing.is_proper else [], []
        if is_better:
            self.best, self.standing, self._posterior = optimum, standing, posterior
            self._has_gates = standing.is_proper and self._gates.any_at(self._engine())
        if not standing.is_proper:
            self.optima[number] = Optimum(optimum.free, -math.inf, False)
        elif standing != SOUND:
            is_new = all(abs(optimum.value - each.value) > SAME for each, _ in self.doubtful)
            self.doubtful.append((optimum, standing))
            if is_new and not standing.keeps_roles:
                weights = posterior[:, self.starts.clusterings.positions]
                self._moves.append(partial(self._named, weights))
        return is_news and standing.is_proper

    def _is_variant(self, optimum: Optimum) -> bool:
        """Whether it differs from the best by no more than one gate's place would make."""
        limit = self._leeway / 5 if self._has_gates else _DISTINCT
        return self.best is not None and abs(optimum.value - self.best.value) < limit

    def _is_discarded(self, optimum: Optimum) -> bool:
        return any(abs(optimum.value - value) < 5 * SAME for value in self._discarded)

    def discard_best(self) -> bool:
        """Go back to the runners-up, as the best came to a bad end; returns whether any is left."""
        assert self.best is not None
        self._discarded.append(self.best.value)
        self.best, self.standing, tried = None, DEGENERATE, [math.inf]
        doubtful = {id(each) for each, _ in self.doubtful}
        for number in np.argsort([-each.value for each in self.optima], kind="stable").tolist():
            optimum = self.optima[number]
            is_new = -math.inf < optimum.value < tried[-1] - SAME and id(optimum) not in doubtful
            if is_new and len(tried) <= _MOST_RESUMED and not self._is_discarded(optimum):
                tried.append(optimum.value)
                self.optima[number] = self._ascended(optimum.free)
                self._consider(number)
        return self.standing.is_proper

    def plainest_start(self) -> Floats:
        """The plainest clusterings, handed to distinct states in the way that starts highest."""
        space, best = self.objective.space, (-math.inf, np.zeros(0))

        def scored(weights: Floats) -> tuple[float, Floats]:
            engine = space.to_engine(space.nearest(self._named(weights)))
            return self.objective.likelihood.value(engine), engine

        clusterings = self.starts.clusterings.plainest()
        swaps = [pair for pair in self._distinct if not set(pair) <= set(self.roles.ranked)]
        if len(clusterings) == 1 and not swaps:
            return self._named(clusterings[0])
        for position, weights in enumerate(clusterings):
            own = scored(weights)
            for a, b in swaps[: 0 if position else 15]:
                swapped = self.starts.clusterings.respecting_known(
                    weights[swapping(self._count, a, b)]
                )
                if (trial := scored(swapped))[0] > own[0]:
                    own, weights = trial, swapped
            best = own if own[0] >= best[0] else best
        return best[1]

    def scout(self) -> None:
        """Make starts with random slopes, and move no gates. If all agree, half as many do."""
        self.margin = sampling_margin(len(self.objective.rows))  # a prior misleads as a sample does
        for number in range(1, _SCOUTS * self._count):
            if 2 * number > _SCOUTS * self._count and self.starts_at_best() == number:
                return
            make = self._blurred if number % 2 and self.standing.is_proper else self._fresh
            self.attempt(make(), False)

    def run(self, restarts: int | None, is_pilot: bool = False) -> None:
        """Make `restarts` more starts, or go on until many in a row have gained nothing.

        A pilot ends as soon as it is in doubt.
        """
        idle = done = 0
        while done < restarts if restarts is not None else idle < self._patience() or self._moves:
            if is_pilot and self.is_in_doubt():
                return
            done += 1
            make = self._kind_of_start(done)
            is_listed = bool(self._moves and done % 3)
            gained = self.attempt(self._moves.pop()() if is_listed else make())
            idle = 0 if gained else idle + (not is_listed)
            if make == self._fresh and not is_listed:
                self._fresh_values.append(self.optima[-1].value)
            if restarts is None and done >= _MOST_STARTS:
                break
        if restarts is None:
            self.shake_gates()

    def _kind_of_start(self, number: int) -> Callable[[], Floats]:
        """At first fresh starts tell how rough the likelihood is; later, changes find more."""
        if not self.standing.is_proper or self._count < 3:
            return self._fresh
        fresh, split = self._fresh, self._split_and_merge
        third = fresh if len(self._fresh_values) < self.first_fresh else split
        return (fresh, split, third, self._blurred, split)[number % 5]

    def _patience(self) -> float:
        """More starts for more states, where fresh starts disagree, and where starts are cheap."""
        usual = (0, 1, 4, 8, 10)[min(self._count, 4)] + 2 * max(self._count - 4, 0)
        if self.objective.structure.rates and not self.standing.is_proper:
            return 2 * usual  # each start that collapses costs as much as a whole search
        best = self.best.value if self.best else math.inf
        agreeing = sum(abs(value - best) < _DISTINCT for value in self._fresh_values)
        # The pairs of states to merge and split grow with the square of their number.
        pairs = max((self._count - 1) / 3, 1)
        roughest = self.roughest * pairs * len(self.objective.structure.chains)
        rough = min(max(0.7 * len(self._fresh_values) / max(agreeing, 0.1), 1), roughest)
        cheap = 2 if len(self.objective.rows) * self._count < _SMALL and not self.margin else 1
        return min(usual * rough * cheap * (1 if self.standing == SOUND else 2), 150)

    def finalists(self) -> list[Optimum]:
        """The best optimum, and those that may beat it on more rows."""
        assert self.best is not None
        found, doubtful, last = [self.best], {each.value for each, _ in self.doubtful}, self.best
        for optimum in sorted(self.optima, key=lambda each: -each.value) if self.margin else ():
            is_new = -math.inf < optimum.value < last.value - _DISTINCT
            if is_new and optimum.value not in doubtful and len(found) < _MOST_FINALISTS:
                found, last = found + [optimum] * self._may_win(optimum), optimum
        # A state that is a handful of the sample's rows may be a proper one on them all.
        higher = [o for o, s in self.doubtful if s.keeps_roles and o.value > self.best.value + SAME]
        return [*found, *sorted(higher, key=lambda each: each.value)[-1:]]

    def _may_win(self, optimum: Optimum) -> bool:
        """Whether its deficit is within the sampling error, which the stretches' own ones show."""
        assert self.best is not None
        for each in (self.best, optimum):
            if each.value not in self._by_stretch:
                self._by_stretch[each.value] = self.objective.by_segment(each.free)
        deficits = self._by_stretch[self.best.value] - self._by_stretch[optimum.value]
        error = math.sqrt(len(deficits)) * float(deficits.std())
        return self.best.value - optimum.value < max(self.margin, _SURE * error)

    def is_in_doubt(self) -> bool:
        """Whether more rows might have another best optimum, beyond the variants of this one."""
        if self.standing != SOUND or self._has_gates:
            return True
        posteriors = (self.objective.posterior(each.free) for each in self.finalists()[1:])
        matches = (match_states(self.roles.classes, self._posterior, p) for p in posteriors)
        return any(each.agreement < SAME_STORY for each in matches)

    def take_over(self, earlier: "Search", carried: Callable[[Optimum], Floats]) -> bool:
        """Go on from a search on fewer rows; returns whether that had misled.

        Its finalists ascend again, from where they are `carried` to. Its other optima keep their
        places below the best.
        """
        if earlier.best is None:
            self.optima = list(earlier.optima)
            return True
        finalists, again = earlier.finalists(), []
        for each in finalists:
            optimum = self._ascended(carried(each), history=each.history)
            again.append(optimum.value)
            self.optima.append(self._with_gates_moved(optimum))
            self._consider(len(self.optima) - 1)
        ends, ratio = self.optima, len(self.objective.rows) / len(earlier.objective.rows)
        top = earlier.best.value

        def placed(optimum: Optimum) -> Optimum:
            for each, end in zip(finalists, ends, strict=True):
                if abs(optimum.value - each.value) < NEAR:
                    return end
            value = again[0] + ratio * (optimum.value - top)
            return replace(optimum, value=value, settled=False)

        self.optima = list(map(placed, earlier.optima))
        self.doubtful += [(placed(o), s) for o, s in earlier.doubtful if not s.keeps_roles]
        return self.best is None or self.best.value > again[0] + _DISTINCT

    def starts_at_best(self) -> int:
        """How many starts reached the best optimum."""
        best = self.best.value if self.best else math.inf
        return max(
            sum(abs(each.value - best) < NEAR for each in self.optima), self.best is not None
        )

    def _engine(self) -> Floats:
        assert self.best is not None
        return self.objective.space.to_engine(self.best.free).copy()

    def _weights(self) -> Floats:
        return self._posterior[:, self.starts.clusterings.positions]

    def _fresh(self) -> Floats:
        return self._sloped(self._named(self.starts.clusterings.random(self.rng)))

    def _sloped(self, engine: Floats) -> Floats:
        if self._is_rough and self.rng.random() < _SLOPED:
            return with_random_slopes(self.objective.structure, engine, self.rng)
        return engine

    def _named(self, weights: Floats) -> Floats:
        """A start from a division of the rows, with the states that should ascend doing so."""
        engine, space = self.starts.from_weights(weights), self.objective.space
        if len(self.roles.ranked) < 2 or not self._distinct:
            return engine
        order = self.roles.restoring(self.roles.centres(space.to_user(space.pull(engine))))
        return engine if order == sorted(order) else self.starts.from_weights(weights[order])

    def _changes(self) -> list[Callable[[], Floats]]:
        """What to try from a new best optimum, last first."""
        swaps = [self._distinct[k] for k in self.rng.permutation(len(self._distinct))[:20]]
        wider = self.rng.permutation(len(self._reassignments))[:_MOST_REASSIGNMENTS]
        orders = [self._reassignments[k] for k in wider] + [
            swapping(self._count, *pair) for pair in swaps
        ]
        moves = [partial(self._reassign, order) for order in orders]
        chains = len(self.objective.structure.chains)
        return [*moves, *[self._regroup] * (15 * (chains - 1))]

    def _reassign(self, order: list[int]) -> Floats:
        """States that the model treats differently take each other's rows."""
        if self.rng.random() < 0.7:
            return self.starts.from_weights(
                self.starts.clusterings.respecting_known(self._weights()[order])
            )
        space = self.objective.space
        user = reordered(space.structure, space.to_user(space.pull(self._engine())), order)
        return self.starts.revived(space.from_user(user))

    def _split_and_merge(self) -> Floats:
        """One state gives up its rows, mostly to its likest, and takes part of another's."""
        weights, starts = self._weights(), self.starts
        if not self._pairs:
            self._pairs = self.rng.permutation([*permutations(range(self._count), 2)]).tolist()
        dropped, split = self._pairs.pop()
        overlap = weights @ weights[dropped] + 1e-9
        overlap[dropped] = 0.0
        heir = int(self.rng.choice(self._count, p=overlap / overlap.sum()))
        weights[heir] += weights[dropped]
        half = starts.clusterings.halves(weights[split], self.rng)
        are_exchangeable = any({dropped, split} <= set(each) for each in self.roles.classes)
        if not are_exchangeable or self.rng.random() < _COLD:
            weights[dropped], weights[split] = weights[split] * half, weights[split] * ~half
            return self._named(weights)
        # The transitions are kept: what their covariates do takes many iterations to learn again.
        share = np.where(half, 1 - _SHARED, _SHARED)
        weights[dropped], weights[split] = weights[split] * share, weights[split] * (1 - share)
        engine = starts.twinned(self._engine(), split, dropped)
        for state in {dropped, split, heir}:
            for stream in starts.structure.streams:
                starts.set_stream(engine, stream, starts.structure.states[state], weights[state])
        return starts.revived(engine)

    def _blurred(self) -> Floats:
        """Every state keeps most of its rows, and takes a share of a random clustering."""
        share, clusterings = self.rng.uniform(0.1, 0.5), self.starts.clusterings
        weights = (1 - share) * self._weights() + share * clusterings.random(self.rng)
        return self._sloped(self.starts.from_weights(weights))

    def _regroup(self) -> Floats:
        """The mixtures start from the transitions of randomly seeded groups of animals."""
        rows, structure, engine = self.objective.rows, self.objective.structure, self._engine()
        counts = np.zeros((len(rows.ids), self._count, self._count))
        for animal, first, last in zip(rows.animals, rows.bounds, rows.bounds[1:], strict=False):
            counts[animal] += (
                self._posterior[:, first : last - 1] @ self._posterior[:, first + 1 : last].T
            )
        chosen = np.resize(self.rng.permutation(np.unique(rows.animals)), len(structure.chains))
        for mixture, animal in enumerate(chosen):
            share = self.rng.uniform(0.05, 1.0) / len(counts)
            self.starts.set_chain(engine, mixture, counts[animal] + share * counts.sum(axis=0))
        self.starts.set_shares(engine, structure.weights, np.ones(len(chosen)))
        return self.starts.revived(engine)
