"""Brownian displacements, with drift along vectors and up the gradients of rasters."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy import special

from geohmm._errors import GeohmmError
from geohmm._types import Floats, Numbers
from geohmm.engine import vector_formulas
from geohmm.engine.special import LOG_2PI
from geohmm.model.distributions.distribution import (
    Formula,
    Guesses,
    Parameters,
    check_formulas,
    for_state,
)
from geohmm.model.distributions.formula_based import _Pointwise
from geohmm.model.values import DURATION, summed_names

_KINDS = ("drift", "langevin")
_AXES = ("_dx", "_dy")


class RandomWalk(_Pointwise):
    """A displacement that is normal on each axis, with variance sd^2 d and mean d times a drift.

    In continuous time d is the row's ``duration``, so `sd` is per square root of an hour. In
    discrete time d is 1. A row has one pseudo-residual for all its axes.

    Parameters
    ----------
    columns : list of str
        The displacement along each of one to three axes.
    sd : str or dict, optional
        A formula, or a dict of them by state (log link).
    drift : str, list or dict, optional
        Names of vectors, as in ``"current + home"``, or a dict of such by state. A vector is two
        columns, ``<name>_dx`` and ``<name>_dy``, which `prepare` makes of a `Flow` and of anything
        else with a direction. Each has a weight ``drift_<name>`` in each state.
    langevin : str, list or dict, optional
        The same for the `Gradient` of rasters. They add sd^2 / 2 times their weighted sum to the
        drift. The weights ``langevin_<name>`` are then those of the utilisation distribution
        (Michelot et al. 2019), which `langevin_map` gives.
    error : float, bool or str, optional
        The sd of a fix on each axis: a number if it is known, or True or a formula to estimate it
        (log link), the same in all states. It adds 2 error^2 to the variance, so that scatter does
        not pass for movement. That neighbouring displacements share a fix's error is ignored.

    Examples
    --------
    >>> import geohmm as gh
    >>> move = gh.RandomWalk(drift={"travel": "current + home"})
    >>> model = gh.Model(["rest", "travel"], {"move": move}, time="continuous")
    """

    links: ClassVar = {"sd": "log"}
    _settings = ("columns", "error", *_KINDS)
    _accumulates = True
    _pointwise = vector_formulas.random_walk
    _against_collapse = "Give it the known error of the fixes, as in RandomWalk(error=10)"

    def __init__(
        self,
        columns: Sequence[str] = ("dx", "dy"),
        sd: Formula | None = None,
        drift: Any = None,
        langevin: Any = None,
        error: float | bool | str | None = None,
        **arguments: Any,
    ) -> None:
        names = [columns] if isinstance(columns, str) else columns
        is_text = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
        if not is_text or not 1 <= len(set(names)) == len(names) <= 3:
            raise GeohmmError(
                f"gh.RandomWalk takes 1 to 3 different columns, as in columns=['dx', 'dy'], not "
                f"{columns!r}."
            )
        error = "1" if error is True else error or None
        if isinstance(error, str):
            check_formulas(error, "error=")
            vars(self)["_shared"] = ("error",)
        elif error is not None and not (isinstance(error, Real) and 0 < error < np.inf):
            raise GeohmmError(
                f"error= takes a fix's sd in metres, True or a formula, not {error!r}."
            )
        error = error if isinstance(error, str | None) else float(error)
        pulls = {"drift": drift, "langevin": langevin}
        super().__init__(columns=list(names), sd=sd, **pulls, error=error, **arguments)
        self._error = error if isinstance(error, float) else 0.0
        # By parameter: whether it is a drift or a gradient, and the name of its vector.
        self.pulls = {
            f"{kind}_{name}": (kind, name)
            for kind, given in pulls.items()
            for each in (given.values() if isinstance(given, Mapping) else [given])
            for name in _vectors(kind, each)
        }
        if self.pulls and len(names) != len(_AXES):
            raise GeohmmError("drift= and langevin= act on a map, so they need two columns.")
        if not (self.pulls or error):
            vars(self)["_family"] = "normal"

    def _parameters(self) -> Mapping[str, str]:
        pulls = dict.fromkeys(self.pulls, "identity")
        return {**self.links, **pulls, **dict.fromkeys(self._shared, "log")}

    def _formula(self, parameter: str, state: str) -> str | None:
        if parameter not in self.pulls:
            return super()._formula(parameter, state)
        kind, name = self.pulls[parameter]
        own = _vectors(kind, for_state(self._arguments[kind], state, None))
        return "1" if name in own else None

    def _columns(self, name: str) -> list[str]:
        return list(self._arguments["columns"])

    def _neutral(self) -> Mapping[str, float]:
        vectors = {name + axis: 0.0 for _, name in self.pulls.values() for axis in _AXES}
        return {**super()._neutral(), **vectors}

    def _given(self) -> Mapping[str, str | float]:
        # A vector's own name could be that of a parameter.
        return {key if key == DURATION else f" {key}": key for key in self._neutral()}

    def _pull(self, parameter: str, p: Parameters) -> Floats:
        """The mean displacement for a weight of one, by axis and row."""
        kind, name = self.pulls[parameter]
        scale = p.get(DURATION, 1.0) * (p["sd"] ** 2 / 2 if kind == "langevin" else 1.0)
        return np.array([np.atleast_1d(scale * p[f" {name}{axis}"]) for axis in _AXES])

    def _mean(self, p: Parameters) -> Floats:
        return sum((p[key] * self._pull(key, p) for key in self.pulls), np.zeros((1, 1)))

    def _noise(self, x: Floats, p: Parameters) -> tuple[Floats, Floats]:
        """The displacements less their mean, by axis and row, and their variance."""
        axes = x.reshape(len(x), -1).T
        return axes - self._mean(p) if self.pulls else axes, self._variance(p)

    def _variance(self, p: Parameters) -> Floats:
        return p["sd"] ** 2 * p.get(DURATION, 1.0) + 2 * p.get("error", self._error) ** 2

    def _normal_axes(self, x: Floats, given: Parameters) -> tuple[Floats, Numbers] | None:
        scale = np.sqrt(given.get(DURATION, 1.0))
        return x.reshape(len(x), -1).T / scale, np.log(scale)

    def _innovations(self, x: Floats, p: Parameters) -> tuple[Floats, Floats]:
        noise, variance = self._noise(x, p)
        log_sd = np.broadcast_to(0.5 * np.log(variance), noise.shape)
        return (noise / np.sqrt(variance)).T, log_sd.T

    def log_density(self, x: Floats, p: Parameters) -> Floats:
        noise, variance = self._noise(x, p)
        return -0.5 * (_squares(noise) / variance + len(noise) * (np.log(variance) + LOG_2PI))

    def _data(self, x: Floats, given: Parameters) -> list[Numbers]:
        hours, names = given.get(DURATION, 1.0), [name for _, name in self.pulls.values()]
        vectors = [hours * given[f" {name}{axis}"] for name in names for axis in _AXES]
        return [hours, 2 * self._error**2, *x.reshape(len(x), -1).T, *vectors]

    def _layout(self) -> tuple[int, ...]:
        n_drifts = sum(kind == "drift" for kind, _ in self.pulls.values())
        return len(self._arguments["columns"]), n_drifts, len(self.pulls)

    def cdf(self, x: Floats, p: Parameters) -> Floats:
        noise, variance = self._noise(x, p)
        return special.chdtr(len(noise), _squares(noise) / variance)

    def sample(self, rng: Generator, p: Parameters, size: int) -> Floats:
        noise = rng.standard_normal((len(self._arguments["columns"]), size))
        values = self._mean(p) + noise * np.sqrt(self._variance(p))
        return values.T if len(values) > 1 else values[0]

    def guess(self, x: Floats, weights: Floats, **given: Floats) -> Guesses:
        # By the mean length: a few long moves would set a mean square, and repeated fixes a log.
        axes = x.reshape(len(x), -1).T
        length = weights @ np.sqrt(_squares(axes) / given.get(DURATION, 1.0))
        in_sds = np.sqrt(2) * special.poch(len(axes) / 2, 0.5)
        guesses = {"sd": length / in_sds or 1.0, **dict.fromkeys(self.pulls, 0.0)}
        if self._shared:
            squares = _squares(axes)
            guesses["error"] = np.quantile(squares[squares > 0] if squares.any() else 1, 0.1) ** 0.5
        return guesses

    def _features(self, x: Floats, given: Parameters) -> list[Floats] | None:
        axes = x.reshape(len(x), -1).T
        squares = _squares(axes) / given.get(DURATION, 1.0)
        features = [squares ** (1 / 6)]
        for key in self.pulls:
            pull = self._pull(key, {**given, "sd": np.ones(1)})
            sizes = np.sqrt(_squares(axes) * _squares(pull))
            features.append((axes * pull).sum(axis=0) / np.maximum(sizes, 1e-300))
        return features

    def _units(self, x: Floats, given: Parameters) -> Mapping[str, float]:
        """The weight at which a vector moves the animal about as far as chance does."""
        seen = ~np.isnan(x.reshape(len(x), -1)[:, 0])
        if not self.pulls or not seen.any():
            return {}
        p = {key: each[seen] for key, each in given.items()}
        p["sd"] = np.asarray(self.guess(x[seen], seen[seen] / seen.sum(), **p)["sd"])
        variance = self._variance(p)
        sizes = {key: np.mean(_squares(self._pull(key, p)) / variance) for key in self.pulls}
        return {key: float(size**-0.5) for key, size in sizes.items() if size > 0}

    def _checked(self, name: str, x: Floats) -> Floats:
        missing = np.isnan(x.reshape(len(x), -1))
        if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
            raise GeohmmError(
                f"The stream {name!r} has some of its columns but not all on {partial.sum():,} of "
                "its rows. Set all of a missing displacement to NaN."
            )
        return x

    def _collapsed(self, every: Floats, p: Parameters) -> bool | None:
        # Rest may be a ten-thousandth of flight, so the stream's spread is no measure.
        squares = _squares(every.reshape(len(every), -1).T)
        shortest = squares.min(where=squares > 0, initial=np.inf)
        return not self._error and bool(np.median(self._variance(p)) < 0.01 * shortest)

    def _unit_labels(self, units: Mapping[str, str]) -> Mapping[str, str]:
        length = units.get(self._arguments["columns"][0], "")
        labels = dict.fromkeys(self._shared, length)
        speed = f"{length}/h" if self._per_hour else length
        for key, (kind, name) in self.pulls.items():
            per = units.get(name + _AXES[0])
            labels[key] = "" if kind == "langevin" else f"{speed} per {per}" if per else speed
        return labels | {"sd": f"{length}/sqrt(h)" if self._per_hour else length} if length else {}

    def as_lengths(self, x: Floats) -> Floats:
        """The lengths of displacements."""
        return np.sqrt(_squares(x.reshape(len(x), -1).T))

    def length_parameters(self, p: Parameters) -> dict[str, Floats]:
        """The length of the mean displacement, and the sd on each axis about it."""
        return {"offset": np.sqrt(_squares(self._mean(p))), "sd": np.sqrt(self._variance(p))}

    def _centre(self, p: Parameters) -> Floats:
        return p["sd"]


def _squares(axes: Floats) -> Floats:
    return sum((axis * axis for axis in axes[1:]), axes[0] * axes[0])


def _vectors(kind: str, given: object) -> tuple[str, ...]:
    if (names := summed_names(() if given is None else given)) is None:
        raise GeohmmError(
            f"{kind}= takes the names that the covariates have in gh.prepare, such as "
            f"'current + home', not {given!r}."
        )
    return names
