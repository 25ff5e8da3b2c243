"""Starting values from the user: an earlier fit, or a dict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, collected_warnings
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.given_values import sorted_out
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.search.starts import Starts
from geohmm.model.compiled.linear_predictors import Predictor
from geohmm.model.compiled.structure import Structure
from geohmm.model.keys import Key
from geohmm.partitions import is_partitioned


def from_dict(starts: Starts, start: Mapping[str, Any]) -> Floats:
    """The engine's coefficients for values by parameter or by coefficient; others are guessed."""
    structure, space = starts.structure, starts.space
    parameters, coefficients = sorted_out(structure, start, "start=")
    weights = _matching_clustering(starts, parameters)
    engine = starts.from_weights(weights)
    for stream in structure.streams:
        for state, own_rows in zip(structure.states, weights, strict=True):
            own = structure.of_stream(stream, state)
            given = {
                key: parameters[each.key] for key, each in own.items() if each.key in parameters
            }
            if stream.support == "positive" and given.keys() & {"mean", "sd"} == {"mean"}:
                # Beside another mean, a guessed sd would describe quite other rows.
                guess = starts.guesses(stream, own_rows)
                if {"mean", "sd"} <= guess.keys():
                    given["sd"] = guess["sd"] * given["mean"] / guess["mean"]
            for key, value in stream.predictors(given).items():
                starts.set_constant(engine, own[key], _moderate(own[key].link.name, value))
    for each in structure.multinomials:
        shares = np.array([parameters.get(name, np.nan) for name in each.keys])
        if not np.isnan(shares).all():
            rest = (1 - np.nansum(shares)) / max(np.isnan(shares).sum(), 1)
            starts.set_shares(engine, each, np.maximum(np.nan_to_num(shares, nan=rest), 1e-4))
    for stay in (structure.predictors[each] for each in parameters if each.kind == "dwell"):
        starts.set_constant(engine, stay, max(float(stay.link.apply(parameters[stay.key])), -8.0))
    for rate in (structure.predictors[each] for each in structure.rates if each in parameters):
        starts.set_constant(engine, rate, np.log(max(parameters[rate.key], 1e-8)))
    if not coefficients:
        return engine
    user = space.to_user(space.pull(engine))
    user[[structure.positions[each] for each in coefficients]] = list(coefficients.values())
    return space.from_user(user)


def _moderate(link: str, value: float) -> float:
    return value if link in ("identity", "angle") or abs(value) < 700 else np.sign(value) * 8.0


def _matching_clustering(starts: Starts, parameters: Mapping[Key, float]) -> Floats:
    """The plainest clustering, in the order of the first parameter that is given for all states."""
    weights, states = starts.clusterings.first(), starts.structure.states
    for stream in starts.structure.streams:
        for key in (key for key, link in stream.links.items() if link.name != "angle"):
            given = [parameters.get(stream.key(key, s)) for s in states]
            if None not in given and len(set(given)) > 1:
                guesses = [starts.guesses(stream, own).get(key, 0.0) for own in weights]
                return weights[np.argsort(guesses)][np.argsort(np.argsort(np.array(given)))]
    return weights


def from_fit(starts: Starts, earlier: Estimates, table: pd.DataFrame, rows: Rows) -> Floats:
    """The engine's coefficients nearest to an earlier fit, of this model or another."""
    old, new, space = earlier.setup.structure, starts.structure, starts.space
    same = all(
        type(old.model.streams.get(n)) is type(each) for n, each in new.model.streams.items()
    )
    if same and old.names == new.names:
        return starts.revived(space.from_user(earlier.values))
    weights = _earlier_clustering(starts, earlier, table, rows)
    user = space.to_user(space.pull(starts.from_weights(weights)))
    if len(old.states) != len(new.states):
        return space.from_user(user)
    typical = earlier.predictors(earlier.setup.covariates()[0])
    constants = []
    for key, predictor in new.predictors.items():
        source = _counterpart(key, new, old)
        if not (source and source.design and predictor.design):
            continue
        terms = dict(zip(source.terms, earlier.values[source.span], strict=True))
        if set(terms) <= set(predictor.terms):
            user[predictor.span] = [terms.get(term, 0.0) for term in predictor.terms]
        elif source.key in typical and not np.iscomplexobj(typical[source.key]):
            constants.append((predictor, float(typical[source.key][0])))
    engine = space.from_user(user)
    for predictor, value in constants:
        starts.set_constant(engine, predictor, value)
    return starts.revived(engine)


def _state_map(new: Structure, old: Structure) -> dict[str, str]:
    sources = new.states if set(new.states) == set(old.states) else old.states
    return dict(zip(new.states, sources, strict=False))


def _counterpart(key: Key, new: Structure, old: Structure) -> Predictor | None:
    """The earlier model's predictor of the same thing, if it means the same there."""
    kinds = [type(each.model.streams.get(key.stream)) for each in (new, old)]
    if kinds[0] is not kinds[1] or (key.kind != "stream" and new.dwell.keys() != old.dwell.keys()):
        return None
    key = key._replace(states=tuple(map(_state_map(new, old).get, key.states, key.states)))
    return old.predictors.get(key.unmixed if len(old.chains) == 1 else key)


def _same_rows(rows: Rows, setup: Setup, table: pd.DataFrame) -> Rows:
    """The stretches that `rows` are, as another model reads them."""
    if not is_partitioned(table):
        return rows.same_stretches(setup.read(table))
    from geohmm.fitting.data.partitioned_rows import PartitionedRows  # it loads dask

    assert rows.stretches is not None
    return PartitionedRows(setup.structure.model, table, setup.levels).take(*rows.stretches)


def _earlier_clustering(
    starts: Starts, earlier: Estimates, table: pd.DataFrame, rows: Rows
) -> Floats:
    """The earlier fit's states on these rows, merged or split to the new number of states."""
    old, new, setup = earlier.setup.structure, starts.structure, earlier.setup
    try:
        with collected_warnings():
            own_rows = _same_rows(rows, setup, table)
            likelihood = Likelihood(setup.space, own_rows)
    except GeohmmError:
        return starts.clusterings.first()  # the table lacks what the earlier model needs
    weights = likelihood.posterior(setup.space.from_user(earlier.values))
    weights = np.nan_to_num(weights[:, starts.clusterings.positions])
    if len(weights) == len(new.states):
        return weights[[old.states.index(state) for state in _state_map(new, old).values()]]
    rng = np.random.default_rng(0)
    while len(weights) < len(new.states):
        largest = weights.sum(axis=1).argmax()
        half = weights[largest] * starts.clusterings.halves(weights[largest], rng)
        weights[largest] -= half
        weights = np.insert(weights, largest, half, axis=0)
    return weights[np.sort(np.argsort(-weights.sum(axis=1))[: len(new.states)])]
