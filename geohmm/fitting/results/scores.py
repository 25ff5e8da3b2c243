"""How probable rows are under a result, and what its states make of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geohmm._types import Floats, Integers, Mask
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.chunks import Chunk
from geohmm.fitting.likelihood.feasibility import check_possible
from geohmm.fitting.likelihood.log_likelihood import LARGEST_DWELL_SIZE, Likelihood
from geohmm.fitting.likelihood.threads import in_parallel, serial_blas
from geohmm.model.compiled.dwell import covering_size
from geohmm.model.compiled.linear_predictors import evaluate_predictors


def likelihood_at(setup: Setup, values: Floats, rows: Rows) -> tuple[Likelihood, Floats]:
    """The likelihood of rows, ready for the user's coefficients; and those as the engine's."""
    likelihood = Likelihood(setup.space, rows)
    return likelihood, made_ready(likelihood, setup, values)


def made_ready(likelihood: Likelihood, setup: Setup, values: Floats) -> Floats:
    """Give the likelihood the sub-states that these coefficients need; returns the engine's."""
    structure, sizes = setup.structure, likelihood.dwell_sizes
    # Rows that say little of the states leave the likelihood blind to a tail that is cut short.
    for state, keys in structure.dwell.items():
        predictors, k = [structure.predictors[key] for key in keys], structure.states.index(state)
        linear = evaluate_predictors(predictors, values, likelihood.rows.frame)
        sizes[k] = covering_size(list(linear.values()), sizes[k], LARGEST_DWELL_SIZE)
    engine = setup.space.from_user(values)
    likelihood.widen_dwell(engine)
    return engine


def animal_scores(likelihood: Likelihood, engine: Floats) -> "pd.Series[float]":
    """Each animal's log-likelihood, which is -inf where it cannot be computed."""

    def on_chunk(chunk: Chunk) -> Floats:
        with np.errstate(all="ignore"):
            return likelihood.start(chunk, engine).by_segment()

    rows = likelihood.rows
    with serial_blas:
        totals = np.bincount(rows.animals, np.concatenate(in_parallel(on_chunk, likelihood.chunks)))
    return pd.Series(totals, pd.Index(rows.ids, name="id"), name="log_likelihood")


def checked_scores(
    setup: Setup, values: Floats, rows: Rows, labels: pd.Index
) -> "pd.Series[float]":
    """`animal_scores` at the user's coefficients. Rows that are impossible are named."""
    likelihood, engine = likelihood_at(setup, values, rows)
    check_possible(likelihood, labels)
    return animal_scores(likelihood, engine)


def path_log_likelihood(
    setup: Setup, values: Floats, rows: Rows, path: Integers, observed: Mask
) -> float:
    """The log-probability of the data together with the states of the `observed` rows."""
    known = np.where(observed, path, -1).astype(np.int8)
    rows = replace(rows, known=known if rows.order is None else known[rows.order])
    with serial_blas, np.errstate(all="ignore"):
        likelihood, engine = likelihood_at(setup, values, rows)
        return likelihood.value(engine)


def drawn_states(
    likelihood: Likelihood, engine: Floats, rng: np.random.Generator, count: int
) -> Integers:
    """State sequences given the data, by draw and row of the user's table."""

    def on_chunk(item: tuple[Chunk, np.random.Generator]) -> Integers:
        run = likelihood.start(item[0], engine)
        with np.errstate(all="ignore"):
            run.run(False)
            return run.sample(item[1], count)

    with serial_blas:
        items = list(zip(likelihood.chunks, rng.spawn(len(likelihood.chunks)), strict=True))
        paths = np.concatenate(in_parallel(on_chunk, items))
    return likelihood.rows.in_table_order(paths.T)
