"""The updates that make an iteration of a chain, and the tuning of their proposals."""

import numpy as np

from geohmm.fitting.coefficients.symmetry import exchangeable_classes, order_within, reordered
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.search.roles import Centres
from geohmm.joint import hamiltonian, hidden_steps
from geohmm.joint.stretches import update_track
from geohmm.joint.track_density import LOG_MEAN, RMS, XX
from geohmm.joint.walker import LEAP, SCATTER, SPIKE, Walker

_RARELY = 4


def iterate(walker: Walker, number: int) -> None:
    """Update the coefficients, the states, the slowest state's steps and the track.

    The fixes' scatter takes turns with the spike of short steps. A new walker begins at an even
    `number`, since that draws the fixes' phases and weights, which a `Place` does not keep.
    """
    place, objective = walker.place, walker.objective()
    ways = walker.target.ways[place.slowest]
    if not number % 2:
        steps = walker.target.scatter.update(
            place.logs, place.widths[SCATTER:], walker.fixes, place.z, walker.lengths, walker.rng
        )
        for k, accepted in steps.items():
            walker.adapt(SCATTER + k, accepted)
    _update_coefficients(walker, objective)
    if not hidden_steps.are_hidden(walker) and number % _RARELY != 1:
        ways = {}  # steps that the fixes show leave these moves little room
    if number % 2 and SPIKE in ways:
        hidden_steps.reshape_spike(walker, objective, ways[SPIKE])
    update_track(walker, hidden_steps.rescale(walker, objective, walker.draw_states(), ways))


def _update_coefficients(walker: Walker, objective: Objective) -> None:
    """Draw the coefficients with the states summed out, and the size of each penalty."""
    place, prior, rng = walker.place, walker.target.prior, walker.rng
    if objective.groups:
        place.smoothing = hamiltonian.draw_smoothing(objective, place.free, rng)
        objective.set_smoothing(place.smoothing)
    if len(old := place.free):
        curvature = hamiltonian.mass(objective, prior, place.information)
        place.free = hamiltonian.leap(objective, prior, old, curvature, place.widths[LEAP], rng)
        walker.adapt(LEAP, place.free is not old)
    if len(entries := walker.biases):
        place.free = hamiltonian.scale_biases(objective, prior, place.free, entries, rng)


def retune(walker: Walker) -> None:
    """Fit the proposals to where the chain is now."""
    place, space, structure = walker.place, walker.space, walker.structure
    if walker.tuning and walker.target.in_order:
        user = space.to_user(place.free)
        sizes = Centres(walker.target.setup)(user).tolist()
        order = order_within(exchangeable_classes(structure, walker.scenery.rows.known), sizes)
        if order != sorted(order):
            place.free = space.nearest(space.from_user(reordered(structure, user, order)))
    objective = walker.objective()
    objective.likelihood.widen_dwell(space.to_engine(place.free))
    place.dwell_sizes = np.array(objective.likelihood.dwell_sizes)
    # The mean with the last, since one point near a boundary would understate it.
    place.information = (place.information + hamiltonian.information(objective, place.free)) / 2
    forms = walker.scenery.tabulator.forms(space.to_user(place.free))
    place.slowest = np.array(forms[:, :, LOG_MEAN].mean(axis=0).argmin())
    error = np.sqrt(np.median(walker.fixes[:, XX]))
    place.short = np.minimum(np.median(forms[:, place.slowest, RMS]), 2 * error)
    walker.set_anchor(place.z)
