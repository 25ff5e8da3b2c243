"""From a rough optimum to an exact one, with its curvature and the size of each penalty."""

from collections.abc import Callable

import numpy as np

from geohmm.fitting.curvature import Curvature, curvature_at
from geohmm.fitting.objective import Objective
from geohmm.fitting.optimiser import Summit, climb
from geohmm.model.links import Array

_NEGLIGIBLE_GAIN = 1e-4
_SMOOTHING_RANGE = (1e-8, 1e10)
_MOST_UPDATES = 60


def finish(
    objective: Objective, free: Array, revive: Callable[[Array], Array]
) -> tuple[Summit, Curvature]:
    """Climb until Newton's method agrees that this is a maximum; `settled` says if it does."""
    summit = climb(objective, free)
    revived = objective.space.nearest(revive(objective.space.to_engine(summit.free)))
    if _is_pulled_off_boundary(objective, summit.free, revived):
        summit = max(summit, climb(objective, revived), key=lambda each: each.value)
    while objective.likelihood.widen_dwell(objective.space.to_engine(summit.free)):
        summit = climb(objective, summit.free)
    for attempt in range(4):
        curvature = curvature_at(objective, summit.free)
        gradient = objective(summit.free).gradient
        is_top = gradient @ curvature.covariance @ gradient < _NEGLIGIBLE_GAIN
        if (is_top and curvature.upward is None) or attempt == 3:
            break
        better = _improved(objective, summit, curvature)
        if better.value < summit.value + 1e-9:
            break
        summit = better
    drifting = np.abs(gradient @ curvature.flat).max(initial=0.0) > 0.1 and not curvature.active
    settled = is_top and curvature.upward is None and not drifting
    return Summit(summit.free, summit.value, bool(settled)), curvature


def _is_pulled_off_boundary(objective: Objective, free: Array, revived: Array) -> bool:
    """Whether a vanishing probability would grow, though too slowly for a climb to notice."""
    toward = np.where(np.abs(revived - free) > 1e-6, revived - free, 0.0)
    return bool(toward.any() and (objective(free).gradient * toward > 0).any())


def _improved(objective: Objective, summit: Summit, curvature: Curvature) -> Summit:
    if curvature.upward is None:
        return climb(objective, climb(objective, summit.free, curvature=curvature.metric).free)
    # A saddle, as where two states or mixtures are the same: step off it on either side.
    sides = [objective.space.restore(summit.free + h * curvature.upward) for h in (0.3, -0.3)]
    return max((climb(objective, side) for side in sides), key=lambda each: each.value)


def effective_freedom(objective: Objective, curvature: Curvature) -> Array:
    """The effective degrees of freedom of each random effect and smooth."""
    space = objective.space
    lift = space.pull(np.eye(objective.likelihood.size))
    variances = np.einsum("fe,fe->e", lift, curvature.covariance @ lift)
    spent = objective.smoothing * [variances[columns].sum() for columns in objective.groups]
    return np.maximum([len(columns) for columns in objective.groups] - spent, 1e-6)


def choose_smoothing(objective: Objective, free: Array) -> tuple[Array, bool]:
    """Alternate climbs with the Fellner-Schall update (Wood and Fasiolo 2017) of the precisions.

    Its fixed point maximises the Laplace approximation to the marginal likelihood, with the
    information's own dependence on the precisions left out. Returns whether it was reached.
    """
    last_step = np.zeros(len(objective.groups))
    speed = np.ones(len(objective.groups))
    for _ in range(_MOST_UPDATES):
        free = climb(objective, free, 1e-6).free
        freedom = effective_freedom(objective, curvature_at(objective, free))
        engine = objective.space.to_engine(free)
        squares = np.array([engine[columns] @ engine[columns] for columns in objective.groups])
        step = np.log(freedom / (objective.smoothing * squares + 1e-300))
        # Twice the slope of the marginal log-likelihood in each log precision.
        slopes = freedom - objective.smoothing * squares
        vanished = (freedom < 5e-3) & (step > 0)
        if np.all((np.abs(step) < 5e-3) | vanished | (np.abs(slopes) < 5e-4)):
            return free, True
        # The update creeps where a variance tends to zero, so it speeds up while it keeps its way.
        creeping = (step * last_step > 0) & (np.abs(step) > 0.5 * np.abs(last_step))
        speed, last_step = np.where(creeping, np.minimum(2 * speed, 16), 1.0), step
        change = np.where(vanished, 0.0, np.clip(speed * step, -3, 3))
        objective.set_smoothing(np.clip(objective.smoothing * np.exp(change), *_SMOOTHING_RANGE))
    return free, False
