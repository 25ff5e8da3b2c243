"""The effects of covariates on the transitions, which make a likelihood rough.

With three states or more, a state may be told from its neighbour by its steps or by its hours, and
each way has optima of its own. Starts without any such effect mostly slide into the same few.
"""

import numpy as np
from numpy.random import Generator

from geohmm._types import Floats
from geohmm.model.compiled.linear_predictors import Predictor
from geohmm.model.compiled.structure import Structure

_DRAWN_SDS = (1.0, 3.0)  # of a logit over the rows
_PRIOR_SD = 0.7  # of a whitened coefficient


def with_slopes(structure: Structure) -> list[Predictor]:
    """The transitions that have covariates, and no penalty to keep their effects small."""
    own = (structure.predictors[key] for chain in structure.levels for key in chain.moves)
    return [p for p in own if p.design and p.columns and not p.design.penalties]


def is_rough(structure: Structure) -> bool:
    """Whether the slopes can decide what the states are."""
    is_free = len(structure.states) > 2 and structure.chains[0].reach.all()
    return bool(is_free and not structure.model.coarse and with_slopes(structure))


def _without_level(predictor: Predictor) -> Floats:
    """The projection that takes the constant out of a predictor's whitened coefficients."""
    assert predictor.design is not None
    level = predictor.design.level
    return np.eye(len(level)) - np.outer(level, level) / (level @ level + 1e-12)


def with_random_slopes(structure: Structure, engine: Floats, rng: Generator) -> Floats:
    """The coefficients with a random effect of each transition's covariates added."""
    engine, sd = engine.copy(), rng.uniform(*_DRAWN_SDS)
    for predictor in with_slopes(structure):
        count = len(predictor.terms)
        draws = rng.normal(0, sd / np.sqrt(max(count - 1, 1)), count)
        engine[predictor.span] += _without_level(predictor) @ draws
    return engine


def slope_prior(structure: Structure) -> Floats:
    """The precision of a prior on the engine's coefficients, under which no gate forms."""
    precision = np.zeros((len(structure.names),) * 2)
    for predictor in with_slopes(structure):
        precision[predictor.span, predictor.span] = _without_level(predictor) / _PRIOR_SD**2
    return precision
