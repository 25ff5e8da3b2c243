"""One Markov chain: what it samples, where it stands, and the densities there."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.objective import Objective
from geohmm.joint import track_density
from geohmm.joint.backward_sampling import sample_backward
from geohmm.joint.following import Follower, Seen
from geohmm.joint.forms import MOVEMENT, Tables, Tabulator
from geohmm.joint.hamiltonian import bias_entries
from geohmm.joint.lattice import Lattice, steps_and_turns
from geohmm.joint.priors import Prior
from geohmm.joint.scatter import Scatter
from geohmm.joint.track_density import Density, Points
from geohmm.model.compiled import dwell

# The entries of `Place.widths`, of which the scatter's come last.
LEAP, SIZE, SHAPE, SPIKE, SCATTER = range(5)
_LEAP_RATE, _WALK_RATE = 0.8, 0.44  # the acceptance sought
_BARRED = 1e6  # what a row on land or off a cube costs: a chain leaves such rows, and never returns


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior that all chains sample. `rows` are those of a first track."""

    setup: Setup
    rows: Rows
    lattice: Lattice
    metric: Points
    scatter: Scatter
    prior: Prior
    in_order: bool  # whether exchangeable states are to ascend
    ways: list[dict[int, Floats]]  # by state, as `hidden_steps.directions` gives them


@dataclass
class Place:
    """Where a chain stands, and how it is tuned. It is all arrays, so that it can be stored.

    `anchor` is the track at which covariates are taken for proposing local moves. `short` is about
    the longest of the `slowest` state's steps that the error hides.
    """

    z: Points
    free: Floats
    logs: Floats
    smoothing: Floats
    anchor: Points
    widths: Floats
    information: Floats
    slowest: Integers
    short: Floats
    dwell_sizes: Integers


class Scenery(NamedTuple):
    """What a track meets, as the model's rows and their tables."""

    seen: Seen
    rows: Rows
    tabulator: Tabulator

    @property
    def costs(self) -> Floats:
        """What each row takes from the log-density for being barred."""
        return np.where(self.seen.barred, _BARRED, 0.0)


class Walker:
    """Holds a `Place` while it is moved. While `tuning`, it adapts the sizes of the proposals.

    `scenery` is that of the present track, and `proposer` makes the tables of the anchor's.
    """

    def __init__(
        self, target: Target, place: Place, follower: Follower | None, rng: np.random.Generator
    ) -> None:
        self.target, self.place, self.rng, self.follower = target, place, rng, follower
        self.tuning, self.bounds, count = False, target.lattice.bounds, len(place.z)
        self.structure, self.space = target.setup.structure, target.setup.space
        self.states, self.fixes = np.zeros(count, np.int8), target.scatter.table(place.logs)
        self.biases = bias_entries(self.space)
        self._slots = target.scatter.slots(count)
        self._objective: Objective | None = None
        self.proposer = Tabulator(self.structure, target.rows)
        self.scenery = Scenery(Seen({}, np.zeros(count, bool)), target.rows, self.proposer)
        self.scenery = self.look(place.z)
        self.set_anchor(place.anchor)

    def look(self, z: Points) -> Scenery:
        """The scenery of any track."""
        return self.scenery if self.follower is None else self.laid_out(self.follower.look(z))

    def laid_out(self, seen: Seen) -> Scenery:
        """The scenery in which these things are seen."""
        if not seen.columns or self.follower is None:
            return self.scenery._replace(seen=seen)
        rows = self.follower.rows_of(seen)
        return Scenery(seen, rows, Tabulator(self.structure, rows))

    def set_anchor(self, z: Points) -> None:
        """Take the covariates for proposals along this track."""
        self.place.anchor = z.copy()
        if self.follower is not None and self.follower.moving:
            rows, arrival = (
                self.look(z).rows,
                steps_and_turns(z, self.target.metric, self.bounds)[2],
            )
            if self.structure.model.known_states in self.follower.moving:
                rows = replace(rows, known=None)
            self.proposer = Tabulator(self.structure, rows, arrival)

    def adapt(self, which: int, accepted: bool) -> None:
        """Widen a proposal that was accepted, and narrow one that was not."""
        if self.tuning:
            widths, wanted = self.place.widths, _LEAP_RATE if which == LEAP else _WALK_RATE
            widths[which] = min(widths[which] * np.exp(0.15 * (accepted - wanted)), 1.0)

    def objective(self) -> Objective:
        """The likelihood of the present track's steps and turns. It also sets its `lengths`."""
        self.lengths, turns, _ = steps_and_turns(self.place.z, self.target.metric, self.bounds)
        measured = dict(zip(MOVEMENT, (self.lengths, turns), strict=True))
        values = {name: measured.get(name, x) for name, x in self.scenery.rows.values.items()}
        rows = replace(self.scenery.rows, values=values)
        if self._objective is None or self._objective.rows.frame is not rows.frame:
            self._objective = Objective(self.space, rows)
        else:
            self._objective.likelihood.observe(rows)
        objective = self._objective
        objective.likelihood.dwell_sizes = self.place.dwell_sizes.tolist()
        objective.set_smoothing(self.place.smoothing)
        return objective

    def scene(self, tables: Tables) -> Density:
        """The density of a track, with each segment in the mixture that was drawn for it."""
        return self._in_mixtures(tables, self._mixtures)

    def _in_mixtures(self, tables: Tables, mixtures: Integers) -> Density:
        matrices, start = tables.moves[mixtures[0]], tables.start[mixtures[0]]
        if np.ptp(mixtures):
            count, by_row = len(self.states), mixtures[self.target.lattice.segments]
            every = [np.broadcast_to(each, (count, *each.shape[1:])) for each in tables.moves]
            matrices = np.array(every)[by_row, np.arange(count)]
            start = np.array(tables.start)[mixtures, np.arange(len(mixtures))]
        ground = self.target.metric, self._slots, self.fixes
        return Density(*ground, tables.forms, matrices, tables.weights, start)

    def draw_states(self) -> Density:
        """Draw each animal's mixture and all its states."""
        tables = self.scenery.tabulator.tables(self.space.to_user(self.place.free))
        animals, bounds = self.scenery.rows.animals, self.bounds
        scene, densities = self._in_mixtures(tables, 0 * animals), np.empty(tables.weights.shape)
        track_density.fill_state_densities(scene, self.place.z, bounds, densities)
        edges, hazard, ages, _ = dwell.expand(tables.stays, self.place.dwell_sizes.tolist())
        self._leaving = np.add.reduceat(ages * hazard, edges[:-1])
        filtered = np.empty((np.diff(bounds).max() + 1, len(hazard)))
        paths = np.empty((len(tables.moves), len(densities)), np.int8)
        totals, uniforms = np.empty((len(paths), len(animals))), self.rng.random(len(densities))
        for chain in zip(tables.moves, tables.start, paths, totals, strict=True):
            sample_backward(
                densities, *chain[:2], bounds, edges, hazard, ages, uniforms, filtered, *chain[2:]
            )
        self._mixtures, self.states = 0 * animals, paths[0]
        if len(paths) == 1:
            return scene
        odds = np.array([np.bincount(animals, each) for each in totals], float)
        odds += np.log(tables.shares)[:, None] + self.rng.gumbel(size=odds.shape)
        self._mixtures = np.nan_to_num(odds, nan=-np.inf).argmax(axis=0)[animals]
        self.states = paths[self._mixtures[self.target.lattice.segments], np.arange(len(densities))]
        return self._in_mixtures(tables, self._mixtures)

    def of_fixes(self, z: Points) -> float:
        """What a track's log-density has beside the `objective`: the fixes, and 1 / step."""
        forms = np.zeros((1, len(self.structure.states), track_density.FORM_WIDTH))
        forms[..., track_density.BY_LOG], forms[..., track_density.SPREAD] = -1.0, 1.0
        unread = forms, forms[0], forms[0]
        scene = Density(self.target.metric, self._slots, self.fixes, forms, *unread)
        return float(self._densities(scene, z, self.states).sum())

    def _densities(self, scene: Density, z: Points, states: Integers) -> Floats:
        out = np.empty(len(z))
        track_density.fill_row_densities(scene, z, states, self.bounds, out)
        return out

    def by_row(
        self, scene: Density, z: Points, states: Integers, tabulator: Tabulator, free: Floats
    ) -> Floats:
        """Each row's log-density, short of what is the same at any place on the map."""
        out = self._densities(scene, z, states)
        if self.follower is None or not self.follower.moving:
            return out
        rows, firsts = np.arange(len(z)), self.bounds[:-1]
        out += tabulator.log_weights(self.space.to_user(free))[rows, states]
        index, before = np.minimum(rows, len(scene.moves) - 1), np.roll(states, 1)
        into = scene.moves[index, before, states]
        # A semi-Markov state goes on by its dwell time, which no covariate changes.
        timed = np.array([bool(own) for own in self.structure.chains[0].stays])
        into[timed[states] & (before == states)] = 1.0
        entering = scene.moves[index[firsts], :, states[firsts]]
        staying = (scene.start * (1 - self._leaving))[np.arange(len(firsts)), states[firsts]]
        into[firsts] = (scene.start * self._leaving * entering).sum(axis=1) + staying
        return np.asarray(out + np.log(into))
