"""Where a covariate separates the states completely, the estimate is surer of them than the data.

Its coefficients have run off toward infinity, so that the covariate alone decides each row's state.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.likelihood.threads import serial_blas

_RUN_OFF = 10.0  # on the link scale, with covariates standardised
_DROP = 1.92  # in log-likelihood, at the edge of an effect's 95% interval
_SHRINK, _STEP = 0.7, 1e-5


def least_steep(estimates: Estimates, likelihood_of: Callable[[], Likelihood]) -> Floats:
    """The engine's coefficients, with each such effect drawn back as far as the data allow.

    It moves along the flat directions alone. Most fits have none to draw back, and no likelihood is
    asked for.
    """
    space, values = estimates.setup.space, estimates.values
    engine = space.from_user(values)
    if not estimates.flat.size:
        return engine
    moved = np.array([space.from_user(values + _STEP * each) for each in estimates.flat.T])
    flat = linalg.orth((moved - engine).T / _STEP, 1e-4)
    spans = [each.span for each in space.structure.predictors.values() if each.columns]
    excesses = [flat @ (engine[span] @ flat[span]) for span in spans]
    if not (excesses := [each for each in excesses if np.linalg.norm(each) > _RUN_OFF]):
        return engine
    with serial_blas, np.errstate(all="ignore"):
        likelihood = likelihood_of()
        likelihood.widen_dwell(engine)
        for excess in excesses:
            least = likelihood.value(engine) - _DROP
            while np.linalg.norm(excess) > 1:
                if not likelihood.value(trial := engine - (1 - _SHRINK) * excess) > least:
                    break
                engine, excess = trial, _SHRINK * excess
    return engine
