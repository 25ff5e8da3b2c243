"""From a rough optimum to an exact one, with its curvature and the size of each penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from geohmm._types import Floats
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.optimise.optimiser import History, Optimum, ascend

# A direction is flat when its standard error on the link scale would pass 10, when it has lost
# nearly all its complete-data information, or when its curvature is within rounding. A probability
# whose logit has such an error is within 0.005 in log-likelihood of its boundary.
_FLAT, _LOST, _ROUNDING = 1e-2, 1e-5, 2e-8
_WELL_INFORMED = 30.0
_NEGLIGIBLE_GAIN = 1e-4
_SMOOTHING_RANGE = (1e-8, 1e10)
_MOST_UPDATES = 60


@dataclass(frozen=True)
class Curvature:
    """All on the free vector, along the inequalities that hold with equality.

    `covariance` is the inverse information without the `flat` directions (unit columns). `upward`
    is a direction in which the objective curves up, if any. `metric` is the information made
    positive, for the optimiser. `active` holds the positions of those inequalities.
    """

    covariance: Floats
    flat: Floats
    upward: Floats | None
    metric: Floats
    active: list[int]


def retained_information(objective: Objective, free: Floats) -> Floats | None:
    """The share of the complete-data information that survives not knowing the states.

    With L L' that information, this is the Cholesky factor of L^-1 (observed) L^-T. It changes
    little from a sample to the whole table, so it makes the ascent there nearly Newton's.
    """
    observed, complete = objective.curvatures(free)
    # What the sample hardly informs, such as the initial distribution, would not carry over.
    informed = complete.diagonal() > _WELL_INFORMED
    observed = np.where(np.outer(informed, informed), observed, complete)
    ridge = np.diag(0.01 + 1e-8 * np.abs(complete.diagonal()))
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(complete + ridge))
        shares, vectors = np.linalg.eigh(inverse @ (observed + ridge) @ inverse.T)
        return np.linalg.cholesky(vectors * shares.clip(0.03, 1) @ vectors.T)
    except np.linalg.LinAlgError:
        return None


def curvature_at(objective: Objective, free: Floats) -> Curvature:
    """The curvature of the objective."""
    observed, complete = objective.curvatures(free)
    normals, active = objective.space.active(free)
    least = np.where(objective.is_penalised, _FLAT * 1e-4, _FLAT)  # a prior identifies
    floor = _LOST * complete + np.diag(least + _ROUNDING * np.abs(complete.diagonal()))
    face = linalg.null_space(normals, rcond=1e-9) if len(normals) else None
    if (
        not np.isfinite(observed + floor).all()
        or not len(free)
        or (face is not None and not face.size)
    ):
        flat = np.eye(len(free))[:, : 0 if face is not None else None]
        return Curvature(np.zeros_like(floor), flat, None, np.eye(len(free)), active)
    pair = (observed, floor) if face is None else (face.T @ observed @ face, face.T @ floor @ face)
    try:
        values, vectors = linalg.eigh(*pair)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(pair[0], np.diag(np.abs(pair[1].diagonal())))
    vectors = vectors if face is None else face @ vectors
    firm = values > 1
    covariance = vectors[:, firm] / values[firm] @ vectors[:, firm].T
    weak = floor @ vectors[:, ~firm]
    metric = observed + (weak * (np.abs(values) + 1 - values)[~firm]) @ weak.T
    directions = vectors / np.linalg.norm(vectors, axis=0)
    upward = directions[:, 0] if values[0] < -30 else None
    if face is not None:
        metric = metric + normals.T @ normals * np.abs(complete.diagonal()).max()
    return Curvature(covariance, directions[:, ~firm], upward, metric, active)


def finish(
    objective: Objective,
    free: Floats,
    revive: Callable[[Floats, bool], Floats],
    history: History | None,
) -> tuple[Optimum, Curvature]:
    """Ascend until Newton's method agrees that this is a maximum; `settled` says if it does."""
    optimum, space = ascend(objective, free, history=history), objective.space
    # Constants are also revived alone, since a gate that is opened may close on a lower optimum.
    engine = space.to_engine(optimum.free)
    revivals = {each.tobytes(): each for each in (revive(engine, False), revive(engine, True))}
    pulled = partial(_is_pulled_off_boundary, objective, optimum.free)
    for revived in [*filter(pulled, map(space.nearest, revivals.values()))]:
        optimum = max(optimum, ascend(objective, revived), key=lambda each: each.value)
    while objective.likelihood.widen_dwell(objective.space.to_engine(optimum.free)):
        optimum = ascend(objective, optimum.free)
    for attempt in range(4):
        curvature = curvature_at(objective, optimum.free)
        gradient = objective(optimum.free).gradient
        is_top = gradient @ curvature.covariance @ gradient < _NEGLIGIBLE_GAIN
        if (is_top and curvature.upward is None) or attempt == 3:
            break
        better = _improved(objective, optimum, curvature)
        if better.value < optimum.value + 1e-9:
            break
        optimum = better
    drifting = np.abs(gradient @ curvature.flat).max(initial=0.0) > 0.1 and not curvature.active
    settled = is_top and curvature.upward is None and not drifting
    return Optimum(optimum.free, optimum.value, bool(settled)), curvature


def _is_pulled_off_boundary(objective: Objective, free: Floats, revived: Floats) -> bool:
    """Whether a vanishing probability would grow, though too slowly for an ascent to notice."""
    toward = np.where(np.abs(revived - free) > 1e-6, revived - free, 0.0)
    return bool(toward.any() and (objective(free).gradient * toward > 0).any())


def _improved(objective: Objective, optimum: Optimum, curvature: Curvature) -> Optimum:
    if curvature.upward is None:
        return ascend(objective, ascend(objective, optimum.free, curvature=curvature.metric).free)
    # A saddle, as where two states or mixtures are the same: step off it on either side.
    sides = [objective.space.restore(optimum.free + h * curvature.upward) for h in (0.3, -0.3)]
    return max((ascend(objective, side) for side in sides), key=lambda each: each.value)


def effective_freedom(objective: Objective, curvature: Curvature) -> Floats:
    """The effective degrees of freedom of each random effect and smooth."""
    space = objective.space
    lift = space.pull(np.eye(objective.likelihood.size))
    variances = np.einsum("fe,fe->e", lift, curvature.covariance @ lift)
    spent = objective.smoothing * [variances[columns].sum() for columns in objective.groups]
    return np.maximum([len(columns) for columns in objective.groups] - spent, 1e-6)


def choose_smoothing(objective: Objective, free: Floats) -> tuple[Floats, bool]:
    """Alternate ascents with the Fellner-Schall update (Wood and Fasiolo 2017) of the precisions.

    Its fixed point maximises the Laplace approximation to the marginal likelihood, with the
    information's own dependence on the precisions left out. Returns whether it was reached.
    """
    last_step = np.zeros(len(objective.groups))
    speed = np.ones(len(objective.groups))
    for _ in range(_MOST_UPDATES):
        free = ascend(objective, free, 1e-6).free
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
