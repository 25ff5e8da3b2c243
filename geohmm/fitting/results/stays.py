"""What rates mean in hours: probabilities over a span, and rows too long for them."""

import math
from collections.abc import Iterator
from functools import partial
from numbers import Number
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, option
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.results.predictions import Group, move_labels
from geohmm.model.compiled.chains import Chain, chain_keys
from geohmm.model.compiled.linear_predictors import LinearValues
from geohmm.model.compiled.rates import RateChain
from geohmm.model.compiled.structure import Structure
from geohmm.model.links import LINKS
from geohmm.model.values import DURATION
from geohmm.partitions.order_statistics import quantiles

# Long rows are worth a warning when they are this share of the rows, or of the time.
_MANY_ROWS, _MUCH_TIME = 0.2, 0.3


def span_hours(span: Any) -> float:
    """A ``span=`` argument in hours."""
    try:
        is_bare = isinstance(span, Number) and not isinstance(span, np.timedelta64)
        hours = float(span) if is_bare else pd.Timedelta(span) / pd.Timedelta("1h")
    except (TypeError, ValueError):
        hours = np.nan
    if not 0 < hours < np.inf or (isinstance(span, str) and span.strip().isdigit()):
        raise GeohmmError(f"span= takes a time such as '30min' or a number of hours, not {span!r}.")
    return hours


def span_groups(hours: float, structure: Structure) -> Iterator[Group]:
    """Each row of each matrix of probabilities over so many hours."""
    if structure.model.time != "continuous":
        raise GeohmmError(
            "span= is for a model with time='continuous'. This one's transitions are over one step."
        )

    def row(chain: Chain, source: int, linear: LinearValues, size: int) -> Floats:
        return chain.over(hours).matrices(linear, size)[:, source]

    for chain in structure.chains:
        for k, keys in enumerate(chain_keys(structure.model, chain.mixture)[:-1]):
            labels = list(map(move_labels, keys))
            yield Group(labels, chain.moves, LINKS["logit"], partial(row, chain, k))


def long_rows_notes(likelihood: Likelihood, estimates: Estimates) -> list[Note]:
    """Says so if many rows outlast the stays: each has one state, for all that happened in it."""
    if not likelihood.structure.rates:
        return []
    found = likelihood.partitions.map(_row_lengths, estimates).kept()
    count, total, long_count, long_total = found.total(_counts_and_hours)
    rows, time = float(long_count / count), float(long_total / total)
    if rows < _MANY_ROWS and time < _MUCH_TIME:
        return []
    usual = float(quantiles(found.map(itemgetter(0)), 0.9))
    suited = f"{math.ceil(max(1 / float(quantiles(found.map(itemgetter(2)), 0.5)), usual))}h"
    text = (
        f"{rows:.1%} of the intervals, which cover {time:.0%} of the time, are longer than the "
        "mean stay in their state. A row has one state for all that happened in it, so the rates "
        "and the budget are less sure than their intervals say. If those are failed fixes, leave "
        f"them out with {option('max_gap', suited)}; not if the tag sleeps while the animal rests."
    )
    return [Note(text, "long_intervals", rows=rows, time=time)]


def _row_lengths(likelihood: Likelihood, estimates: Estimates) -> tuple[Floats, Floats, Floats]:
    """The hours of the rows with data; and the hours and rates of leaving of the long ones."""
    frame, seen = likelihood.rows.frame, likelihood.rows.observed()
    chains = [chain for chain in likelihood.structure.chains if isinstance(chain, RateChain)]
    linear = estimates.predictors(frame)
    leaving = np.mean([chain.intensities(linear, len(frame)).sum(axis=2) for chain in chains], 0)
    posterior = likelihood.posterior(estimates.setup.space.from_user(estimates.values))
    hours, rates = frame[DURATION].to_numpy()[seen], (posterior.T * leaving).sum(axis=1)[seen]
    long = hours * rates > 1
    return hours, hours[long], rates[long]


def _counts_and_hours(found: tuple[Floats, Floats, Floats]) -> Floats:
    return np.array([len(found[0]), found[0].sum(), len(found[1]), found[1].sum()])
