"""Moves of the slowest state's step parameters that take its steps with them.

Given the track those parameters are all but known. So where the error hides such steps, updates of
the track and of the parameters in turn would take thousands of iterations to cross the posterior.
"""

import numpy as np

from geohmm._types import Floats
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.likelihood.objective import Objective
from geohmm.joint import hamiltonian
from geohmm.joint.forms import GROWTH, SPREAD
from geohmm.joint.moves import rescale_bouts
from geohmm.joint.track_density import LOG_MEAN, LOG_SD, Density, Points
from geohmm.joint.walker import SHAPE, SIZE, SPIKE, Scenery, Walker

_HIDDEN_WIDTH, _HIDDEN_TRIES = 0.06, 4


def are_hidden(walker: Walker) -> bool:
    """Whether the error hides those steps, as wide proposals for their size show."""
    return bool(walker.place.widths[SIZE] > _HIDDEN_WIDTH)


def directions(setup: Setup, state: str) -> dict[int, Floats]:
    """The changes of the free vector for a state's steps: their size, spread, and its ratio."""
    structure, kind = setup.structure, type(setup.structure.model.streams["step"])
    found, ways = {}, {SIZE: GROWTH[kind]}
    own = structure.of_stream(next(s for s in structure.streams if s.name == "step"), state)
    if kind in SPREAD:
        ways[SHAPE] = ways[SPIKE] = {SPREAD[kind][0]: 1.0}
        if SPREAD[kind][0] in GROWTH[kind]:
            ways[SPIKE] = dict.fromkeys(GROWTH[kind], -1.0) | ways[SHAPE]
    for which, signs in ways.items():
        change = np.zeros(len(structure.names))
        for name, sign in signs.items():
            if design := own[name].design:
                change[own[name].span] = sign * design.level / own[name].unit
        free = setup.space.pull(change)
        # A constraint may fix these coefficients, or tie them to others.
        if free.any() and np.isclose(free @ free, change @ change):
            found[which] = free
    return found


def reshape_spike(walker: Walker, objective: Objective, direction: Floats) -> None:
    """Change the spread, and with it only the steps that are too short to be seen.

    Where the density has a spike at 0, those steps would pin the spread down. The states stay
    summed out, and the other coefficients follow the spread by their regression on it.
    """
    place, space, prior, rng = walker.place, walker.space, walker.target.prior, walker.rng

    def chances() -> Floats:  # a sharp limit would not choose the same steps on the way back
        return np.asarray(np.nan_to_num(1 / (1 + np.square((walker.lengths / place.short) ** 2))))

    def standing(objective: Objective, own: Floats) -> float:
        value = np.log(np.where(chosen, own, 1 - own)).sum() - walker.scenery.costs.sum()
        value += walker.of_fixes(place.z) + hamiltonian.log_prior(objective, prior, place.free)
        return float(value + objective.likelihood.value(space.to_engine(place.free)))

    def scores(free: Floats) -> Floats:
        spread = walker.proposer.step_fields(space.to_user(free))[LOG_SD][:, place.slowest].mean()
        return np.array([[np.log(place.short), spread]])

    chosen = rng.random(len(place.z)) < (own := chances())
    needed = standing(objective, own) - rng.standard_exponential()
    way = np.linalg.solve(hamiltonian.mass(objective, prior, place.information), direction)
    free = place.free + way * (place.widths[SPIKE] * rng.standard_normal() / (way @ direction))
    before, z = (place.z, place.free, walker.scenery), np.empty_like(place.z)
    old, new = scores(place.free), scores(free)
    needed -= rescale_bouts(walker.target.metric, place.z, chosen, walker.bounds, old, new, z)
    if accepted := bool(np.isfinite(needed)):
        place.z, place.free, walker.scenery = z, free, walker.look(z)
        accepted = standing(walker.objective(), chances()) > needed
    if not accepted:
        place.z, place.free, walker.scenery = before
    walker.adapt(SPIKE, accepted)


def rescale(
    walker: Walker, objective: Objective, scene: Density, ways: dict[int, Floats]
) -> Density:
    """Change the size or the spread, and with it all the steps that are in that state."""
    place, space, rng = walker.place, walker.space, walker.rng
    follows, turns = walker.follower is not None, [which for which in ways if which != SPIKE]
    if not turns:
        return scene

    def standing(scene: Density, scenery: Scenery, z: Points, free: Floats) -> float:
        by_row = walker.by_row(scene, z, walker.states, scenery.tabulator, free) - scenery.costs
        return float(by_row.sum()) + hamiltonian.log_prior(objective, walker.target.prior, free)

    here = standing(scene, walker.scenery, place.z, place.free)
    chosen, own = walker.states == place.slowest, np.s_[:, place.slowest, [LOG_MEAN, LOG_SD]]
    tries = _HIDDEN_TRIES if are_hidden(walker) and not follows else 1
    for which in np.resize(rng.permutation(turns), tries):
        free = place.free + place.widths[which] * rng.standard_normal() * ways[which]
        user, z = space.to_user(free), np.empty_like(place.z)
        forms = walker.proposer.forms(space.to_user(place.free)) if follows else scene.forms
        moved = scene._replace(forms=walker.proposer.forms(user, like=forms))
        old, new = (np.ascontiguousarray(each[own]) for each in (forms, moved.forms))
        jacobian = rescale_bouts(scene.metric, place.z, chosen, walker.bounds, old, new, z)
        if accepted := bool(np.isfinite(jacobian)):
            scenery = walker.look(z)
            moved = walker.scene(scenery.tabulator.tables(user)) if follows else moved
            there = standing(moved, scenery, z, free)
            if accepted := -rng.standard_exponential() < there + jacobian - here:
                place.z, place.free, walker.scenery, scene, here = z, free, scenery, moved, there
        walker.adapt(which, accepted)
    return scene
