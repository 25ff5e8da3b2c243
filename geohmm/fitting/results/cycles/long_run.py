"""Long-run shares and dwell times through a chain's cycles, with delta-method intervals."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from geohmm._types import Floats, Integers
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.results.cycles.clocks import Clock, chain_inputs
from geohmm.fitting.results.cycles.cycle_runs import Runs, runs_for
from geohmm.fitting.results.delta_method import delta_method, log_odds
from geohmm.fitting.results.predictions import labelled, stationary_groups
from geohmm.model.compiled.chains import Chain
from geohmm.model.compiled.dwell import extra_steps
from geohmm.model.compiled.linear_predictors import LinearValues, Matrices
from geohmm.model.keys import Key
from geohmm.model.links import LINKS

_STEP = 1e-6


def with_intervals(
    estimates: Estimates,
    keys: Iterable[Key],
    frame: pd.DataFrame,
    function: Callable[[LinearValues], Floats],
    are_shares: bool = True,
) -> Floats:
    """Probabilities that depend on these predictors along many rows, then their se and limits.

    They sum to one along their last axis if they `are_shares`.
    """
    predictors, matrices = [estimates.setup.structure.predictors[k] for k in keys], Matrices(frame)
    linear = {each.key: each.at(estimates.values[each.span], matrices) for each in predictors}

    def logits(chances: Floats) -> Floats:
        return log_odds(chances.T).T if are_shares else special.logit(chances)

    def gradients(at: LinearValues) -> tuple[Floats, Integers]:
        here, slopes, columns = centre if at is linear else logits(function(at)), [], []
        for each in predictors:
            for k, column in enumerate(matrices[each.design].T if each.design else ()):
                if size := np.abs(column).max():
                    moved = function({**at, each.key: at[each.key] + _STEP / size * column})
                    slopes.append((logits(moved) - here).ravel() * size / _STEP)
                    columns.append(each.first + k)
        return np.reshape(slopes, (len(columns), here.size)).T, np.array(columns, np.intp)

    with np.errstate(all="ignore"):
        centre, link = logits(natural := function(linear)), LINKS["logit"]
        return delta_method(estimates, predictors, linear, link, natural, centre, gradients)


def periodic_shares(
    estimates: Estimates, clocks: Sequence[Clock], frame: pd.DataFrame, given: list[str]
) -> pd.DataFrame:
    """The table of `Result.stationary` for a chain that lives through its cycles."""
    structure, blocks = estimates.setup.structure, []
    for runs in runs_for(structure, estimates.values, clocks, frame, given):
        by_chain = [
            with_intervals(estimates, chain_inputs(chain), runs.frame, partial(runs.shares, chain))
            for chain in structure.chains
        ]
        blocks.append(np.concatenate(by_chain, axis=2))
    labels = [label for group in stationary_groups(structure) for label in group.labels]
    return labelled(labels, np.concatenate(blocks, axis=1).transpose(0, 2, 1), frame, given)


def stay_lengths(
    estimates: Estimates,
    clocks: Sequence[Clock],
    frame: pd.DataFrame,
    given: list[str],
    longest: int,
) -> pd.DataFrame:
    """The table of `Result.dwell_times`, for the one row of `frame`."""
    structure, chain = estimates.setup.structure, estimates.setup.structure.chains[0]
    (runs,) = runs_for(structure, estimates.values, clocks, frame, given, longest)
    stays = partial(_stay_lengths, runs, chain, longest)
    found = with_intervals(estimates, chain_inputs(chain), runs.frame, stays, are_shares=False)
    (chances, _, lower, upper), leaving = found[:, :, :-1], found[0, :, -1:]
    columns = {
        "state": np.repeat(structure.states, longest),
        "steps": np.tile(np.arange(1, longest + 1), len(chances)),
        "probability": chances,
        "geometric": leaving * (1 - leaving) ** np.arange(float(longest)),
    }
    return pd.DataFrame(
        {name: x.ravel() for name, x in (columns | {"lower": lower, "upper": upper}).items()}
    )


def _stay_lengths(runs: Runs, chain: Chain, longest: int, linear: LinearValues) -> Floats:
    """By state, the chance of each length of stay, and last 1 over the mean stay.

    Each row counts by the chance that a stay begins on it.
    """
    moves, stays = runs.moves(chain, linear), runs.stays(chain, linear)
    begins = np.arange(runs.shape[2])[runs.counted]
    weights = np.ones((1, len(chain.stays)))
    if len(runs.frame) > 1:
        weights = runs.follow(moves, stays)[1][0] + 1e-300
    later = (begins[:, None] + np.arange(1, longest + 1)) % runs.shape[2]
    extra, found = np.arange(float(longest)), []
    for state, (own, weight) in enumerate(zip(chain.stays, weights.T, strict=True)):
        if own:
            parameters = stays[:, begins, state, : len(own)].reshape(-1, len(own))
            kinds, which = np.unique(parameters, axis=0, return_inverse=True)
            logs = [kind.log_density(extra, p) for kind, p in map(extra_steps, kinds)]
            chances, means = np.exp(logs)[which.ravel()], 1 + np.exp(parameters[:, 0])
        else:
            staying = moves[:, :, state, state]
            chances, means = _markov_stays(staying[:, later].reshape(-1, longest), staying)
        found.append(np.append(weight @ chances / weight.sum(), weight.sum() / (weight @ means)))
    return np.array(found)


def _markov_stays(staying: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """The chances and the mean of a stay, which beyond these steps goes on at the `usual` rate."""
    lasting = np.cumprod(np.pad(staying, ((0, 0), (1, 0)), constant_values=1.0), axis=1)
    with np.errstate(divide="ignore"):
        means = lasting[:, :-1].sum(axis=1) + lasting[:, -1] / (1 - usual.mean())
    return lasting[:, :-1] * (1 - staying), means
