"""The observed information at an optimum, split into directions that the data fix and flat ones."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from geohmm.fitting.objective import Objective
from geohmm.model.links import Array

# A direction is flat when its standard error on the link scale would pass 10, when it has lost
# nearly all its complete-data information, or when its curvature is within rounding. A probability
# whose logit has such an error is within 0.005 in log-likelihood of its boundary.
_FLAT, _LOST, _ROUNDING = 1e-2, 1e-5, 2e-8
_WELL_INFORMED = 30.0


@dataclass(frozen=True)
class Curvature:
    """All on the free vector, along the inequalities that hold with equality.

    `covariance` is the inverse information without the `flat` directions (unit columns). `upward`
    is a direction in which the objective curves up, if any. `metric` is the information made
    positive, for the optimiser. `active` holds the positions of those inequalities.
    """

    covariance: Array
    flat: Array
    upward: Array | None
    metric: Array
    active: list[int]


def retained_information(objective: Objective, free: Array) -> Array | None:
    """The share of the complete-data information that survives not knowing the states.

    With L L' that information, this is the Cholesky factor of L^-1 (observed) L^-T. It changes
    little from a sample to the whole table, so it makes the climb there nearly Newton's.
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


def curvature_at(objective: Objective, free: Array) -> Curvature:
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
