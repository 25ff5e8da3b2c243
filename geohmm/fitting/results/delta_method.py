"""Intervals on a link scale, and none for what rests on coefficients that the data do not bound."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.estimates import Errors, Estimates
from geohmm.model.compiled.linear_predictors import LinearValues, Predictor
from geohmm.model.links import Link

# On a bounded quantity's link scale: an error that is rounding, and a value that nears underflow.
_NO_ERROR, _UNDERFLOW = 1e-7, 500.0


def log_odds(shares: Floats) -> Floats:
    """Of shares that sum to one along the first axis, without the loss of 1 - p near 1."""
    return np.log(shares) - np.log(np.tensordot(1 - np.eye(len(shares)), shares, 1))


def delta_method(
    estimates: Estimates,
    predictors: Sequence[Predictor],
    linear: LinearValues,
    link: Link,
    natural: Floats,
    centre: Floats,
    gradients: Callable[[LinearValues], tuple[Floats, Integers]],
) -> Floats:
    """Quantities that depend on these `predictors`, then their standard errors and both limits.

    `centre` holds them on the scale of the `link`, or for angles as they are. `gradients` gives its
    derivatives, with a last axis of coefficients, and which coefficients those are.
    """

    def errors(at: LinearValues) -> Errors:
        slopes, columns = gradients(at)
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).reshape(centre.size, len(columns))
        return Errors(*(each.reshape(centre.shape) for each in estimates.errors(slopes, columns)))

    se, quantile = errors(linear)
    if link.name == "angle":
        half = np.minimum(quantile * se, np.pi)
        return np.array([natural, se, natural - half, natural + half])
    # At an end of its range a quantity has no derivative left, which is no sign of certainty. What
    # it depends on shows where the predictors are moderate.
    is_saturated = (link.name != "identity") & ((se < _NO_ERROR) | ~(np.abs(centre) < _UNDERFLOW))
    if is_saturated.any() and _lack_errors(estimates, predictors):
        moderate = {p.key: np.clip(linear[p.key], -1, 1) for p in predictors if p.design}
        se = np.where(is_saturated & np.isnan(errors({**linear, **moderate}).se), np.nan, se)
    limits = [np.where(se == 0, natural, link.inverse(centre + s * quantile * se)) for s in (-1, 1)]
    return np.array([natural, se * _slope(link, centre), *limits])


def _lack_errors(estimates: Estimates, predictors: Sequence[Predictor]) -> bool:
    columns = np.array([k for p in predictors for k in range(p.span.start, p.span.stop)], np.intp)
    return bool(np.isnan(estimates.errors(np.eye(len(columns)), columns).se).any())


def _slope(link: Link, centre: Floats) -> Floats:
    """That of the inverse link."""
    if link.name == "logit":
        return special.expit(centre) * special.expit(-centre)
    if link.name == "atanh":
        return np.cosh(centre) ** -2.0
    return np.ones(1) if link.name == "identity" else np.exp(centre)
