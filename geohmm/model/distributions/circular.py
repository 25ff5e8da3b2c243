"""Distributions of angles in radians, and their regression on other angles."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy import special

from geohmm._errors import GeohmmError
from geohmm._types import Floats, Numbers
from geohmm.engine.special import LOG_2PI
from geohmm.model.distributions.distribution import Distribution, Guesses, Parameters
from geohmm.model.links import wrap
from geohmm.model.values import summed_names

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def angle_columns(toward: object) -> tuple[str, ...]:
    """The columns that ``toward=`` names."""
    if (names := summed_names(toward)) is None:
        raise GeohmmError(
            f"toward= takes names of angle columns, such as 'home_angle + wind_angle', but got "
            f"{toward!r}."
        )
    return names


class _Circular(Distribution):
    """What the angle distributions share: the mean's forms, and a symmetric density."""

    support = "circle"
    _settings: ClassVar[tuple[str, ...]] = ("toward", "persistence")
    _may_vanish = ("concentration",)

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        toward, mean = self._arguments.get("toward"), self._arguments.get("mean")
        for each in toward.values() if isinstance(toward, Mapping) else [toward or ()]:
            angle_columns(each)
        if toward is None and ("persistence" in self._arguments or arguments.get("consensus")):
            raise GeohmmError("persistence= and consensus= need angle columns in toward=.")
        persistence = self._arguments.get("persistence", 1)
        for each in persistence.values() if isinstance(persistence, Mapping) else [persistence]:
            if not isinstance(each, int | float) or not 0 <= each < math.inf:
                raise GeohmmError(f"persistence= takes a number, usually 0 or 1, not {each!r}.")
        apart = isinstance(toward, Mapping) and not (
            isinstance(mean, Mapping) and set(mean) & set(toward)
        )
        if toward is not None and mean is not None and not apart:
            raise GeohmmError(
                "A state's mean angle takes either mean= or toward=, not both. Give each as a "
                "dict by state, or leave one out."
            )

    def _formula(self, parameter: str, state: str) -> str | None:
        if parameter == "mean" and "mean" not in self._arguments:
            return None
        return super()._formula(parameter, state)

    def _beyond(self, distance: Floats, concentration: Floats) -> Floats:
        """The probability between `distance` from the mean and the opposite direction."""
        return (np.pi - distance) / (2 * np.pi)

    def _tails(self, x: Floats, p: Parameters) -> tuple[Floats, Floats]:
        # Whole turns past the mode and the small signed tails are kept apart, for precision.
        def position(angle: Numbers) -> tuple[Floats, Floats]:
            turns, rest = np.divmod(angle - p["mean"], 2 * np.pi)
            tail = self._beyond(np.minimum(rest, 2 * np.pi - rest), p["concentration"])
            return turns, np.where(rest < np.pi, -tail, tail)

        (turns, tail), (first_turns, first_tail) = position(x), position(-np.pi)
        modes, rest = turns - first_turns, tail - first_tail
        return np.clip(modes + rest, 0, 1), np.clip(1 - modes - rest, 0, 1)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        """The probability between -pi and `x`."""
        return self._tails(x, p)[0]

    def _statistics(self, x: Floats) -> tuple[Floats, Floats]:
        tangent = np.tan(x / 2)
        sine = 2 * tangent / (1 + tangent * tangent)
        return sine * tangent, sine

    def _centre(self, p: Parameters) -> Floats:
        return p["concentration"]


def _resultant(x: Floats, weights: Floats) -> tuple[float, float]:
    """The mean direction and the mean resultant length, the latter kept off its limits."""
    cosine, sine = weights @ np.cos(x), weights @ np.sin(x)
    return math.atan2(sine, cosine), min(max(math.hypot(cosine, sine), 0.05), 0.99)


class VonMises(_Circular):
    """Angles in radians, nearly normal where they are concentrated.

    Parameters
    ----------
    mean : str or dict, optional
        A formula for the mean angle (2 atan link), or a dict of them by state. By default the mean
        is fixed at 0; ``"1"`` estimates it.
    concentration : str or dict, optional
        The same for the concentration (log link). By default each state has a constant.
    toward : str, list or dict, optional
        In place of `mean`: angle columns x, as in ``"home_angle + wind_angle"``, or a dict of such
        by state. The mean is then arg(`persistence` + sum of b exp(i x)).
    persistence : float or dict, optional
        The weight of going straight on in that sum, 1 by default.
    consensus : bool, optional
        Whether the sum's modulus multiplies the concentration.

    Examples
    --------
    >>> import geohmm as gh
    >>> model = gh.Model(2, {"angle": gh.VonMises(toward="home_angle", consensus=True)})
    """

    links: ClassVar = {"mean": "angle", "concentration": "log"}
    _settings = (*_Circular._settings, "consensus")
    _family = "von_mises"

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        kappa = p["concentration"]
        return -2 * kappa * np.sin((x - p["mean"]) / 2) ** 2 - np.log(special.i0e(kappa)) - LOG_2PI

    def scores(self, x: Floats, p: Parameters) -> Parameters:
        kappa, away = p["concentration"], x - p["mean"]
        by_size = kappa * (np.cos(away) - special.i1e(kappa) / special.i0e(kappa))
        return {"mean": kappa * np.sin(away) * (1 + np.cos(p["mean"])), "concentration": by_size}

    def sample(self, rng: Generator, p: Parameters, size: int) -> Floats:
        return wrap(rng.vonmises(p["mean"], p["concentration"], size))

    def guess(self, x: Floats, weights: Floats) -> Guesses:
        mean, length = _resultant(x, weights)
        return {"mean": mean, "concentration": length * (2 - length**2) / (1 - length**2)}

    def _beyond(self, distance: Floats, concentration: Floats) -> Floats:
        # Gauss-Legendre quadrature, up to where the density has fallen by a factor exp(-36).
        with np.errstate(divide="ignore"):
            reach = np.sin(distance / 2) ** 2 + 18 / np.asarray(concentration)
        half = (2 * np.arcsin(np.sqrt(np.minimum(reach, 1))) - distance) / 2
        total = 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            square = np.tan((distance + half * (1 + node)) / 2) ** 2
            total += weight * np.exp(-2 * concentration * square / (1 + square))
        return total * half / (2 * np.pi * special.i0e(concentration))


class WrappedCauchy(_Circular):
    """Angles in radians, with a sharp peak and heavy tails.

    Parameters
    ----------
    mean : str or dict, optional
        A formula for the mean angle (2 atan link), or a dict of them by state. By default the mean
        is fixed at 0; ``"1"`` estimates it.
    concentration : str or dict, optional
        The same for the concentration (0 to 1, logit link). By default each state has a constant.
    toward : str, list or dict, optional
        In place of `mean`: angle columns x, as in ``"home_angle + wind_angle"``, or a dict of such
        by state. The mean is then arg(`persistence` + sum of b exp(i x)).
    persistence : float or dict, optional
        The weight of going straight on in that sum, 1 by default.

    Examples
    --------
    >>> import geohmm as gh
    >>> model = gh.Model(2, {"angle": gh.WrappedCauchy(mean="1", concentration="temp")})
    """

    links: ClassVar = {"mean": "angle", "concentration": "logit"}
    _family = "wrapped_cauchy"

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        rho = p["concentration"]
        spread = (1 - rho) ** 2 + 4 * rho * np.sin((x - p["mean"]) / 2) ** 2
        return np.log((1 - rho) * (1 + rho) / spread) - LOG_2PI

    def scores(self, x: Floats, p: Parameters) -> Parameters:
        rho, away = p["concentration"], x - p["mean"]
        slope = 2 * rho / ((1 - rho) ** 2 + 4 * rho * np.sin(away / 2) ** 2)
        by_size = slope * (1 - rho) * (np.cos(away) - rho) - 2 * rho**2 / (1 + rho)
        return {"mean": slope * np.sin(away) * (1 + np.cos(p["mean"])), "concentration": by_size}

    def sample(self, rng: Generator, p: Parameters, size: int) -> Floats:
        width = (1 - p["concentration"]) / (1 + p["concentration"])
        return wrap(p["mean"] + 2 * np.arctan(width * rng.standard_cauchy(size)))

    def guess(self, x: Floats, weights: Floats) -> Guesses:
        return dict(zip(self.links, _resultant(x, weights), strict=True))

    def _beyond(self, distance: Floats, concentration: Floats) -> Floats:
        return np.arctan2(1 - concentration, (1 + concentration) * np.tan(distance / 2)) / np.pi
