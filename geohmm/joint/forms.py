"""A model at given coefficients, as the tables that the kernels read."""

from typing import NamedTuple

import numpy as np
from scipy import special

from geohmm._errors import GeohmmError, listing, option, worded
from geohmm._types import Floats
from geohmm.engine.special import LOG_2PI
from geohmm.fitting.data.covariate_table import model_formulas
from geohmm.fitting.data.rows import Rows
from geohmm.joint import track_density as field
from geohmm.joint.track_density import Points
from geohmm.model import Exponential, Gamma, LogNormal, Model, VonMises, Weibull, WrappedCauchy
from geohmm.model.compiled.linear_predictors import Matrices
from geohmm.model.compiled.structure import Structure
from geohmm.model.distributions.stream import Stream, as_streams
from geohmm.model.keys import Key

MOVEMENT = ("step", "angle")
# For each step distribution: how its predictors change when all steps grow by a factor e, and the
# predictor that then sets their spread, with its usual value.
GROWTH: dict[type, dict[str, float]] = {
    Gamma: {"mean": 1, "sd": 1},
    Weibull: {"scale": 1},
    LogNormal: {"location": 1},
    Exponential: {"rate": -1},
}
SPREAD: dict[type, tuple[str, float]] = {
    Gamma: ("sd", -0.3),
    Weibull: ("shape", 0.3),
    LogNormal: ("scale", -0.3),
}
_HONOURED = (
    "states", "streams", "transitions", "initial", "known_states", "constraints", "prior_sd",
    "mixtures", "dwell", "ordered",
)  # fmt: skip
_MOST_PERSISTENCE = 0.98


def unhonoured(model: Model) -> str | None:
    """The first part of a model that the sampler would not honour, in words."""
    if others := [f"{key}=" for key in model.to_dict() if key not in _HONOURED]:
        return f"a model with {listing(others)}"
    if any(formula.sums for formula in model_formulas(model)):
        return "formulas with cumulative()"
    if "step" not in model.streams:
        return "a model with no stream named 'step', which gives the track its density"
    kinds: dict[str, list[type]] = {"step": list(GROWTH), "angle": [VonMises, WrappedCauchy]}
    for stream in (each for each in as_streams(model.streams) if each.name in kinds):
        if (kind := type(stream.distribution)) not in kinds[stream.name]:
            taken = listing(each.__name__ for each in kinds[stream.name])
            return f"any distribution for {stream.name!r} but {taken}, so not {kind.__name__}"
        if stream.atoms:
            return "zero_mass, as it explains repeated positions by their error"
    return None


def other_route() -> str:
    """Advice for a model that cannot be fitted with the track."""
    route = worded("gh.fit_imputations", "--imputations 20", option("route", "imputations"))
    return f"Change the model, or use {route}."


def check_model(model: Model) -> None:
    """Refuse, by name, what is `unhonoured`."""
    if part := unhonoured(model):
        raise GeohmmError(f"A joint fit cannot take {part}. {other_route()}")


class Tables(NamedTuple):
    """As in `Density`, with `moves` and `start` for each mixture; and each one's share."""

    forms: Floats
    weights: Floats
    moves: list[Floats]
    start: list[Floats]
    shares: Floats
    stays: list[Floats]


class Tabulator:
    """Makes the tables of one set of rows, whose design matrices it keeps.

    With each row's `arrival` heading, a turn's bias keeps its direction on the map when
    the track moves. Without it, the bias keeps its angle to the arriving step.
    """

    def __init__(self, structure: Structure, rows: Rows, arrival: Points | None = None) -> None:
        self._structure, self._rows, self._matrices = structure, rows, Matrices(rows.frame)
        self._arrival = None if arrival is None else np.nan_to_num(arrival)
        self._streams = {each.name: each for each in structure.streams}
        self._given = {each.name: each.given(rows.frame) for each in structure.streams}
        self._picks: dict[tuple[str, str], tuple[Floats, Floats] | None] = {}
        self._allowed = np.ones((len(rows), len(structure.states)))
        if rows.known is not None:
            known = rows.known[:, None]
            self._allowed *= (known < 0) | (known == np.arange(len(structure.states)))

    def _linear(self, keys: list[Key], user: Floats) -> dict[Key, Floats]:
        predictors = map(self._structure.predictors.__getitem__, keys)
        return {each.key: each.at(user[each.span], self._matrices) for each in predictors}

    def _keys(self, stream: Stream, parameter: str) -> list[Key]:
        return [stream.key(parameter, state) for state in self._structure.states]

    def _constant(self, keys: list[Key]) -> tuple[Floats, Floats] | None:
        """If these predictors have no covariates, their offsets and what picks their intercepts."""
        predictors = [self._structure.predictors[key] for key in keys]
        if any(each.columns for each in predictors):
            return None
        picks = np.zeros((len(self._structure.names), len(keys)))
        for k, each in enumerate(predictors):
            picks[each.span, k] = 1.0
        return np.array([[each.offset for each in predictors]]), picks

    def _by_state(self, stream: Stream, parameter: str, user: Floats) -> Floats:
        if (own := (stream.name, parameter)) not in self._picks:
            self._picks[own] = self._constant(self._keys(stream, parameter))
        if constant := self._picks[own]:
            return np.asarray(constant[0] + user @ constant[1])
        values = list(self._linear(self._keys(stream, parameter), user).values())
        out = np.empty((max(map(len, values)), len(values)), np.result_type(*values))
        for k, each in enumerate(values):
            out[:, k] = each
        return out

    def step_fields(self, user: Floats) -> dict[int, Floats]:
        """The fields of the `forms` that describe the steps."""
        step = self._streams["step"]
        return _step_fields(step, {name: self._by_state(step, name, user) for name in step.links})

    def forms(self, user: Floats, like: Floats | None = None) -> Floats:
        """By row (or once for all), state and field. The turns may be taken from forms `like`."""
        fields, turn = self.step_fields(user), self._streams.get("angle")
        if like is None:
            fields |= self._turn_fields(turn, user) if turn else {}
            out = np.zeros((*np.broadcast(*fields.values()).shape, field.FORM_WIDTH))
            out[:, :, field.TURN] = -LOG_2PI
            out[:, :, field.SPREAD] = out[:, :, field.MEAN_X] = 1.0
        else:
            out = like.copy()
        for k, values in fields.items():
            out[:, :, k] = values
        return out

    def _turn_fields(self, turn: Stream, user: Floats) -> dict[int, Floats]:
        mean, eta = (self._by_state(turn, name, user) for name in ("mean", "concentration"))
        biased = np.array([bool(turn.toward(state)) for state in self._structure.states])
        vector = np.where(biased, mean, np.exp(2j * np.arctan(mean.real)))
        size = np.abs(vector)
        vector = np.where(size > 0, vector, 1.0) / np.where(size > 0, size, 1.0)
        if isinstance(turn.distribution, VonMises):
            kappa = np.exp(eta) * (size if turn.consensus else 1.0)
            scaled = special.i0e(kappa)
            fields = {field.TURN: -LOG_2PI - np.log(scaled) - kappa, field.KAPPA: kappa}
            resultant = special.i1e(kappa) / scaled
        else:
            resultant = special.expit(eta)
            fields = {field.TURN: np.log1p(-(resultant**2)) - LOG_2PI}
            fields |= {field.SPREAD: 1 + resultant**2, field.CAUCHY: 2 * resultant}
        fields[field.ONWARD] = np.minimum(resultant, _MOST_PERSISTENCE) * vector.real
        if biased.any() and self._arrival is not None:
            onward = np.array([turn.persistence(state) for state in self._structure.states])
            pull = np.where(biased, mean - onward, 0.0) * self._arrival[:, None]
            vector = np.where(pull != 0, onward, vector)
            fields |= {field.PULL_X: pull.real, field.PULL_Y: pull.imag}
        return fields | {field.MEAN_X: vector.real, field.MEAN_Y: vector.imag}

    def log_weights(self, user: Floats) -> Floats:
        """By row and state, the log-density of the other streams and of the known states."""
        with np.errstate(divide="ignore"):
            out = np.log(self._allowed)
        for name, stream in self._streams.items():
            x = self._rows.values[name]
            for k, state in enumerate(self._structure.states if name not in MOVEMENT else ()):
                linear = self._linear([stream.key(each, state) for each in stream.links], user)
                p = stream.natural({key.parameter: each for key, each in linear.items()})
                p, seen = p | self._given[name], stream.observed(x)
                own = {key: each[seen] if np.size(each) > 1 else each for key, each in p.items()}
                out[seen, k] += stream.log_density(x[seen], own)
        return out

    def tables(self, user: Floats) -> Tables:
        """All the tables at the user's coefficients."""
        structure, firsts = self._structure, self._rows.bounds[:-1]
        linear = self._linear([key for key in structure.predictors if key.kind != "stream"], user)
        at_first = {key: each[firsts] if len(each) > 1 else each for key, each in linear.items()}
        matrices, start = [], []
        for chain in structure.chains:
            size = max((len(linear[key]) for key in chain.moves), default=1)
            matrices.append(np.ascontiguousarray(chain.matrices(linear, size)))
            begin = chain.stationary if chain.initial is None else chain.initial.probabilities
            start.append(np.ascontiguousarray(begin(at_first, len(firsts))))
        weights = self._allowed
        if self._streams.keys() - MOVEMENT:
            logs = self.log_weights(user)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        shares = structure.weights.probabilities(linear, 1)[0] if len(start) > 1 else np.ones(1)
        stays = [np.array([linear[key][0] for key in own]) for own in structure.chains[0].stays]
        return Tables(self.forms(user), weights, matrices, start, shares, stays)


def _step_fields(stream: Stream, eta: dict[str, Floats]) -> dict[int, Floats]:
    kind = type(stream.distribution)
    if kind is LogNormal:
        location, scale = eta["location"], np.exp(eta["scale"])
        return {
            field.LEVEL: -0.5 * (LOG_2PI + (location / scale) ** 2) - eta["scale"],
            field.BY_LOG: location / scale**2 - 2,
            field.BY_SQUARE: -0.5 / scale**2,
            field.RMS: np.exp(location + np.minimum(scale**2, 2.0)),
            field.EVENNESS: np.exp(-np.minimum(scale**2, 2.0)),
            field.LOG_MEAN: location,
            field.LOG_SD: scale,
        }
    if kind is Weibull:
        shape, size = np.exp(eta["shape"]), eta["scale"]
        second = special.gammaln(1 + 2 / shape)
        return {
            field.LEVEL: eta["shape"] - shape * size,
            field.BY_LOG: shape - 2,
            field.HAZARD: -shape * size,
            field.SHAPE: shape,
            field.RMS: np.exp(size + second / 2),
            field.EVENNESS: np.exp(2 * special.gammaln(1 + 1 / shape) - second),
            field.LOG_MEAN: size - np.euler_gamma / shape,
            field.LOG_SD: np.pi / np.sqrt(6) / shape,
        }
    mean, sd = (eta["mean"], eta["sd"]) if kind is Gamma else (-eta["rate"], -eta["rate"])
    shape, log_rate = np.exp(2 * (mean - sd)), mean - 2 * sd
    return {
        field.LEVEL: shape * log_rate - special.gammaln(shape),
        field.BY_LOG: shape - 2,
        field.BY_LENGTH: -np.exp(log_rate),
        field.RMS: np.exp(mean) * np.sqrt(1 + 1 / shape),
        field.EVENNESS: shape / (1 + shape),
        # These two only shape a proposal, so short series do for digamma and trigamma.
        field.LOG_MEAN: np.log(shape + 0.55) - 1 / shape - log_rate,
        field.LOG_SD: np.sqrt(1 / shape**2 + 1 / (shape + 0.55)),
    }
