"""Parameters, transitions and stationary probabilities, with delta-method intervals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import Note, listing, warn
from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.results.delta_method import delta_method, log_odds
from geohmm.model.compiled.chains import Chain
from geohmm.model.compiled.linear_predictors import LinearValues, Matrices, Multinomial, Predictor
from geohmm.model.compiled.structure import Structure
from geohmm.model.keys import Key
from geohmm.model.links import LINKS, Link, shares, wrap

STATISTICS = ("estimate", "se", "lower", "upper")
_STEP = 1e-5


@dataclass(frozen=True)
class Group:
    """Quantities that one function gives, a column each, from the predictors named in `inputs`.

    One that `is_linear` is its one predictor on the scale of the `link`.
    """

    labels: list[dict[str, Any]]
    inputs: list[Key]
    link: Link
    function: Callable[[LinearValues, int], Floats]
    is_linear: bool = False


def _labels(key: Key) -> dict[str, Any]:
    """What describes a parameter in the table of all of them."""
    parameter = key.stem if key.kind == "dwell" else key.parameter or key.kind
    labels = {"name": str(key), "stream": key.stream, **_mixture(key), "parameter": parameter}
    labels["state"] = key.states[0] if key.states else ""
    return {name: value for name, value in labels.items() if value}


def _mixture(owner: Key | Chain) -> dict[str, int]:
    return {} if owner.mixture is None else {"mixture": owner.mixture + 1}


def _single(predictor: Predictor, label: Callable[[Key], dict[str, Any]] = _labels) -> Group:
    def function(linear: LinearValues, size: int) -> Floats:
        return np.broadcast_to(predictor.link.inverse(linear[predictor.key]), size)[:, None]

    link = predictor.link
    return Group([label(predictor.key)], [predictor.key], link, function, link.name != "angle")


def _joint(keys: list[Key]) -> Group:
    def function(linear: LinearValues, size: int) -> Floats:
        return np.column_stack(shares([np.broadcast_to(linear[key], size) for key in keys]))

    return Group(list(map(_labels, keys)), keys, LINKS["logit"], function)


def _shares(each: Multinomial, label: Callable[[Key], dict[str, Any]] = _labels) -> Group:
    return Group(list(map(label, each.keys)), each.free, LINKS["logit"], each.probabilities)


def move_labels(key: Key) -> dict[str, Any]:
    """What describes a transition in the table of those."""
    return {"name": str(key), **_mixture(key), "from": key.states[0], "to": key.states[1]}


def transition_groups(structure: Structure) -> Iterator[Group]:
    """Each row of each transition matrix, or each rate."""
    yield from (_shares(row, move_labels) for chain in structure.levels for row in chain.rows)
    yield from (_single(structure.predictors[key], move_labels) for key in structure.rates)


def stationary_groups(structure: Structure) -> Iterator[Group]:
    """The stationary distribution of each chain."""
    for chain in structure.chains:
        labels = _state_labels(structure, chain)
        yield Group(labels, chain.long_run, LINKS["logit"], chain.stationary)


def mean_stay_groups(structure: Structure) -> Iterator[Group]:
    """The mean stay in each state of each chain."""
    for chain in structure.chains:
        yield Group(_state_labels(structure, chain), chain.long_run, LINKS["log"], chain.mean_stays)


def _state_labels(structure: Structure, chain: Chain) -> list[dict[str, Any]]:
    return [{"name": state, **_mixture(chain), "state": state} for state in structure.states]


def parameter_groups(structure: Structure) -> Iterator[Group]:
    """Every parameter of the streams and of the chain."""
    for stream in structure.streams:
        for parameter, state in product(stream.links, stream.distinct(structure.states)):
            if len(stream.joint) < 2 or parameter not in stream.joint:
                yield _single(structure.predictors[stream.key(parameter, state)])
            elif parameter == stream.joint[0]:
                yield _joint([stream.key(each, state) for each in stream.joint])
    yield from (_single(structure.predictors[k]) for own in structure.dwell.values() for k in own)
    for chain in structure.levels:
        yield from (_single(structure.predictors[key]) for key in chain.rates)
        yield from map(_shares, [*chain.rows, *([chain.initial] if chain.initial else [])])
    if len(structure.chains) > 1:
        yield _shares(structure.weights)


def predict(
    estimates: Estimates, groups: Iterator[Group], frame: pd.DataFrame, given: list[str]
) -> pd.DataFrame:
    """For each quantity in turn, a row for each row of `frame`, with its `given` columns."""
    predictors, matrices = estimates.predictors(frame), Matrices(frame)
    labels, blocks = [], []
    for group in groups:
        labels += group.labels
        with np.errstate(all="ignore"):
            blocks.append(_with_intervals(estimates, group, predictors, matrices))
    return labelled(labels, np.concatenate(blocks, axis=1), frame, given)


def labelled(
    labels: list[dict[str, Any]], statistics: Floats, frame: pd.DataFrame, given: list[str]
) -> pd.DataFrame:
    """The table of `predict`, from its numbers by statistic, quantity and row.

    A covariate with the name of one of the result's own columns gets the ending ``_at``.
    """
    table = pd.DataFrame(labels).iloc[np.repeat(np.arange(len(labels)), len(frame))]
    if "mixture" in table:
        table = table.astype({"mixture": "Int64"})
    own = {*table, *STATISTICS}
    columns = {}
    for name in given:
        shown = name
        while shown in own or (shown != name and shown in given):
            shown += "_at"
        columns[shown] = np.tile(frame[name].to_numpy(), len(labels))
    columns |= dict(zip(STATISTICS, statistics.reshape(4, -1), strict=True))
    table = pd.concat([table.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
    return table.set_index("name")


def check_groups(structure: Structure, given: pd.DataFrame) -> None:
    """Warn of groups in ``at=`` that have no random effect, as a misspelt name has none."""
    effects = {each.term.columns[0]: each for each in structure.random_effects.values()}
    for name in (name for name in effects if name in given):
        if len(unseen := given[name][effects[name].positions(given[name]) < 0].unique()):
            text = (
                f"The fit never saw {listing(unseen)} in {name!r}, so this is the population "
                f"level. It knows {listing(effects[name].levels)}."
            )
            warn(Note(text, "unseen_group", covariate=name))


def without_errors(estimates: Estimates) -> dict[str, bool]:
    """The free coefficients without a standard error: is each of an initial distribution?"""
    keys, table = estimates.setup.structure.spellings.exact, estimates.table()
    return {name: keys[name].kind == "initial" for name in table.index[table["se"].isna()]}


def _with_intervals(
    estimates: Estimates, group: Group, linear: LinearValues, matrices: Matrices
) -> Floats:
    """Estimates, standard errors and both limits, by quantity and row."""
    size = len(matrices.frame)
    predictors = [estimates.setup.structure.predictors[key] for key in group.inputs]
    natural, centre = group.function(linear, size).T, _on_scale(group, linear, size)
    gradients = partial(_gradients, group, predictors, matrices)
    return delta_method(estimates, predictors, linear, group.link, natural, centre, gradients)


def _on_scale(group: Group, linear: LinearValues, size: int) -> Floats:
    """The quantities on the scale of their intervals."""
    if group.is_linear:
        return np.broadcast_to(linear[group.inputs[0]], (1, size))
    natural = group.function(linear, size).T
    if group.link.name != "logit":
        return natural if group.link.name == "angle" else group.link.apply(natural)
    # A stream's joint probabilities leave out their reference.
    rest = 1 - natural.sum(axis=0)
    return log_odds(np.vstack([natural, np.where(rest > 1e-14, rest, 0.0)]))[:-1]


def _gradients(
    group: Group, predictors: list[Predictor], matrices: Matrices, linear: LinearValues
) -> tuple[Floats, Integers]:
    """By quantity, row and coefficient; and which coefficients those are."""
    size = len(matrices.frame)
    blocks = [np.zeros((len(group.labels), size, 0))]
    columns: list[int] = []
    for predictor in predictors:
        if predictor.design is None:
            continue
        matrix, value = matrices[predictor.design], linear[predictor.key]
        step = _STEP * (np.abs(value) + 1) if group.link.name in ("identity", "angle") else _STEP
        block: Floats = np.zeros(())
        directions: tuple[Any, ...] = (1, 1j) if np.iscomplexobj(matrix) else (1,)
        for direction in directions:
            up, down = (
                _on_scale(group, {**linear, predictor.key: value + h * direction}, size)
                for h in (step, -step)
            )
            change = wrap(up - down) if group.link.name == "angle" else up - down
            block = block + (change / (2 * step))[:, :, None] * (matrix / direction).real
        blocks.append(block)
        columns += range(predictor.span.start, predictor.span.stop)
    return np.concatenate(blocks, axis=2), np.array(columns, np.intp)
