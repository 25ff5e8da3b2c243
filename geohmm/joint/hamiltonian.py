"""Updates of the coefficients given a track, with the states summed out by the engine."""

import numpy as np
from scipy import linalg

from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.space import Space
from geohmm.fitting.likelihood.log_likelihood import ABSENT
from geohmm.fitting.likelihood.objective import Objective
from geohmm.joint.priors import Prior

# A path of nearly half a period ends across the mean from where it began. Where the track holds a
# coefficient back, that carries it twice as far as a fresh draw would (overrelaxation).
_DURATION, _MOST_LEAPS = (2.1, 3.0), 6
_BIAS_TRIES, _BIAS_WIDTHS = 3, (0.3, 1.0)
# The precision of a random effect or smooth has a gamma prior: its sd is half the time over 0.15.
_SMOOTHING_SHAPE, _SMOOTHING_RATE = 0.5, 0.005


def information(objective: Objective, free: Floats) -> Floats:
    """What one track says of the free vector, without any penalty, made positive.

    Away from a maximum the observed information may not be, so it is kept between a quarter and
    one and a half times the complete-data information.
    """
    observed, complete = (each - _penalty(objective) for each in objective.curvatures(free))
    complete = complete + np.diag(1e-3 + 1e-8 * np.abs(complete.diagonal()))
    try:
        shares, vectors = linalg.eigh(observed, complete)
    except (linalg.LinAlgError, ValueError):
        return np.diag(np.abs(np.nan_to_num(complete.diagonal())))
    back = complete @ vectors
    return np.asarray(back * shares.clip(0.25, 1.5) @ back.T)


def _penalty(objective: Objective) -> Floats | float:
    return 0.0 if objective.penalty is None else objective.space.pull_matrix(objective.penalty)


def mass(objective: Objective, prior: Prior, informed: Floats) -> Floats:
    """The curvature of the log-density of the coefficients, given a track."""
    return informed + prior.precision + _penalty(objective)


def log_prior(objective: Objective, prior: Prior, free: Floats) -> float:
    """The weak prior with the model's own and its penalties; -inf outside the constraints."""
    if not is_feasible(objective.space, free):
        return -np.inf
    engine, penalty = objective.space.to_engine(free), objective.penalty
    return prior(free)[0] - (0.0 if penalty is None else float(engine @ penalty @ engine) / 2)


def is_feasible(space: Space, free: Floats) -> bool:
    """Whether the inequalities hold."""
    return not space.inequalities or bool(space.bounds(free)[1].min(initial=0.0) > -1e-9)


def leap(
    objective: Objective, prior: Prior, free: Floats, curvature: Floats, width: float,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """One step of Hamiltonian Monte Carlo (Neal 2011). Returns `free` itself if it is refused."""
    root = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def at(point: Floats) -> tuple[float, Floats]:
        value, gradient, _ = objective(point)
        if gradient is ABSENT:
            return -np.inf, gradient
        own, slope = prior(point)
        return value + own, (gradient + slope) @ root

    momentum, point = rng.standard_normal(len(free)), free
    width *= rng.uniform(0.7, 1.2)
    count = min(round(rng.uniform(*_DURATION) / width), _MOST_LEAPS)
    value, slope = at(point)
    least = value - momentum @ momentum / 2 - rng.standard_exponential()
    for _ in range(count if np.isfinite(value) else 0):
        momentum = momentum + width / 2 * slope
        point = point + width * root @ momentum
        value, slope = at(point)
        if not np.isfinite(value):
            return free
        momentum = momentum + width / 2 * slope
    is_taken = value - momentum @ momentum / 2 > least and is_feasible(objective.space, point)
    return point if is_taken else free


def bias_entries(space: Space) -> Integers:
    """The entries of the free vector that weigh a turn's biases."""
    structure, chosen = space.structure, np.zeros(len(space.structure.names))
    for stream in (each for each in structure.streams if each.name == "angle"):
        for state in filter(stream.toward, structure.states):
            chosen[structure.predictors[stream.key("mean", state)].span] = 1.0
    return np.flatnonzero(space.pull(chosen))


def scale_biases(
    objective: Objective, prior: Prior, free: Floats, entries: Integers, rng: np.random.Generator
) -> Floats:
    """Metropolis steps that multiply the weight of a bias.

    The greater that weight, the less a change in it turns the mean direction. So its density can
    have a long, flat tail, which leaps of one size would take very long to cross.
    """

    def standing(point: Floats) -> float:
        value = objective.likelihood.value(objective.space.to_engine(point))
        return value + log_prior(objective, prior, point)

    here = standing(free)
    for entry in rng.choice(entries, _BIAS_TRIES):
        point, growth = free.copy(), rng.standard_normal() * rng.choice(_BIAS_WIDTHS)
        point[entry] *= np.exp(growth)
        if (there := standing(point)) + growth - here > -rng.standard_exponential():
            free, here = point, there
    return free


def draw_smoothing(objective: Objective, free: Floats, rng: np.random.Generator) -> Floats:
    """The precision of each random effect and smooth, given its coefficients."""
    engine = objective.space.to_engine(free)
    shapes = [_SMOOTHING_SHAPE + len(own) / 2 for own in objective.groups]
    rates = [_SMOOTHING_RATE + engine[own] @ engine[own] / 2 for own in objective.groups]
    return np.asarray(rng.standard_gamma(shapes) / rates)
